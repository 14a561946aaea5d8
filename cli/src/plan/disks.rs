//! The table of disks that `plan capacity` takes.

use anyhow::{Result, anyhow, bail, ensure};
use icu_normalizer::ComposingNormalizer;

use crate::sheet::{Column, Sheet};

const UNITS: [(&str, u64); 16] = [
    ("bytes", 1),
    ("b", 1),
    ("kb", 1000),
    ("kib", 1 << 10),
    ("m", 1_000_000),
    ("mb", 1_000_000),
    ("mib", 1 << 20),
    ("g", 1_000_000_000),
    ("gb", 1_000_000_000),
    ("gib", 1 << 30),
    ("t", TERABYTE),
    ("tb", TERABYTE),
    ("tib", 1 << 40),
    ("p", 1000 * TERABYTE),
    ("pb", 1000 * TERABYTE),
    ("pib", 1 << 50),
];
const TERABYTE: u64 = 1_000_000_000_000;
const COLUMNS: [Column; 4] = [
    Column::optional(&["node", "name", "host", "hostname", "machine", "server"]),
    Column::optional(&["site", "location", "rack", "house", "building"]),
    Column {
        units: &["bytes", "mb", "mib", "gb", "gib", "tb", "tib", "pb", "pib"],
        ..Column::named(&["capacity", "size", "disk size", "space"])
    },
    Column::optional(&["count", "quantity", "qty", "disks"]),
];
const MAX_NODES: usize = 10_000;
const MAX_COUNT: u32 = 1000;

#[derive(Debug, PartialEq)]
pub(super) struct Node {
    pub(super) name: Option<String>,
    pub(super) site: Option<String>,
    pub(super) bytes: u64,
}

/// The nodes in the table, and the headings of the columns that it ignores. Rows with one name are
/// the disks of one node.
pub(super) fn parse(text: &str) -> Result<(Vec<Node>, Vec<String>)> {
    let sheet = Sheet::parse(text, COLUMNS, "disks")?;
    let [name, site, capacity, count] = [0, 1, 2, 3];
    let unit = COLUMNS[capacity].unit_in(sheet.heading(capacity)).unwrap_or_default();
    let nodes = std::cell::RefCell::new(Vec::<Node>::new());
    sheet.rows(|cells| {
        let [name, site] = [name, site].map(|column| cells.get(column).ok().map(plain));
        if let (Some(label), None) | (None, Some(label)) = (&name, &site)
            && is_total(label)
        {
            return Ok(());
        }
        let bytes = size(cells.get(capacity)?, unit)?;
        let count = cells.get(count).map_or(Ok(1), disks)?;
        let node = Node { name, site, bytes: bytes.saturating_mul(count.into()) };
        ensure!(
            !is_sum_of(&node, &nodes.borrow()),
            "it has no node or site, and its capacity is the sum of the lines above; call it total, or give it a name"
        );
        add(&mut nodes.borrow_mut(), node)
    })?;
    let nodes = nodes.into_inner();
    ensure!(!nodes.is_empty(), "it has no disks");
    Ok((nodes, sheet.other_headings().cloned().collect()))
}

/// Whether `label` is that of a row of totals, like `Grand Total` or `attic Total`.
fn is_total(label: &str) -> bool {
    let is_word = |word: &str| ["total", "totals", "subtotal", "sum"].contains(&word);
    label.to_lowercase().split(' ').any(is_word)
}

/// Whether `node` looks like a row of totals that has no label.
fn is_sum_of(node: &Node, earlier: &[Node]) -> bool {
    let is_labelled = |node: &Node| node.name.is_some() || node.site.is_some();
    !is_labelled(node) && earlier.len() > 1 && earlier.iter().all(is_labelled) && {
        let sum = earlier.iter().map(|node| node.bytes).fold(0, u64::saturating_add);
        node.bytes.abs_diff(sum) <= sum / 100
    }
}

/// A name without the differences that do not show, so that one site is not counted as two.
fn plain(name: &str) -> String {
    let name = ComposingNormalizer::new_nfkc().normalize(name);
    Vec::from_iter(name.trim_end_matches(['.', ',', ':']).split_whitespace()).join(" ")
}

fn add(nodes: &mut Vec<Node>, node: Node) -> Result<()> {
    let same = |one: &Option<String>, other: &Option<String>| {
        one.as_ref().map(|it| it.to_lowercase()) == other.as_ref().map(|it| it.to_lowercase())
    };
    match nodes.iter_mut().find(|other| node.name.is_some() && same(&other.name, &node.name)) {
        Some(other) if node.site.is_none() || same(&other.site, &node.site) => {
            other.bytes = other.bytes.saturating_add(node.bytes);
        }
        Some(_) => bail!(
            "an earlier line puts this node in another site; give each node a name of its own"
        ),
        None => nodes.push(node),
    }
    ensure!(nodes.len() <= MAX_NODES, "a table has at most {MAX_NODES} nodes");
    Ok(())
}

fn disks(cell: &str) -> Result<u32> {
    let count = cell.trim_end_matches(".0").parse().ok().filter(|it| (1..=MAX_COUNT).contains(it));
    count
        .ok_or_else(|| anyhow!("its count is {cell:?}, but a node has from 1 to {MAX_COUNT} disks"))
}

/// Reads a size like `8 TB`, `0,5 TiB` or `1,000 GB`. `unit` is the heading's, if that has one.
fn size(cell: &str, unit: &str) -> Result<u64> {
    let text = cell.to_lowercase().replace(|c: char| c.is_whitespace() || "'’".contains(c), "");
    let number = text.trim_end_matches(char::is_alphabetic);
    let unit = if number.len() < text.len() { &text[number.len()..] } else { unit };
    let wrong = || {
        anyhow!(
            "its capacity is {cell:?}, but a capacity is from 1 MB to 1 EB, like 500 GB or 1.5 TiB"
        )
    };
    if unit.is_empty() {
        bail!(
            "its capacity is {cell:?}, with no unit; write it like 8 TB, or name the column like `capacity (TB)`"
        );
    }
    let (_, scale) = UNITS.iter().find(|(name, _)| *name == unit).ok_or_else(wrong)?;
    // No disk is given to a thousandth of a gigabyte, and none has thousands of terabytes. So the unit
    // says whether a mark before three digits is a decimal one.
    let (whole, fraction) = number.rsplit_once([',', '.']).unwrap_or((number, ""));
    let is_grouped = fraction.len() == 3
        && *scale < TERABYTE
        && !whole.starts_with('0')
        && !fraction.contains('e');
    let groups_are_whole = whole.split([',', '.']).skip(1).all(|group| group.len() == 3);
    let whole = whole.replace([',', '.'], "");
    let number = match (fraction.is_empty(), is_grouped) {
        (false, false) => format!("{whole}.{fraction}"),
        _ => format!("{whole}{fraction}"),
    };
    let bytes = number.parse::<f64>().ok().map(|number| number * *scale as f64);
    let bytes = bytes.filter(|bytes| groups_are_whole && (1e6..=1e18).contains(bytes));
    bytes.map(|bytes| bytes.round() as u64).ok_or_else(wrong)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_reads_the_same_however_it_was_saved() {
        let node = |name: &str, site: &str, gigabytes: u64| Node {
            name: Some(name.into()),
            site: Some(site.into()),
            bytes: gigabytes * 1_000_000_000,
        };
        for text in [
            "node,site,capacity\na,attic.,500GB\nb,ｓｈｅｄ,8TB",
            "node,site,capacity\na,attic,500GB\n,attic Total,500GB\nb,shed,8TB\nGrand Total,,8.5TB",
            "My disks\r\n\r\nSize (TB);Location;Host;Price\r\n0,5;attic;a;20\r\n;;;\r\n8;shed;b\r\n8,5;;Total\r\n",
            "Name,Rack,capacity_gb\na,attic,500\nb,shed,\"4,000\"\nB,,4.000\n",
            "node\tsite\tcapacity in GB\tqty\na\tattic\t0.5 TB\nb\tshed\t2 000\t4\n",
            "node,site,capacity\na,attic,5E+11 bytes\nb,shed,\"8,000,000.0 MB\"",
        ] {
            assert_eq!(
                parse(text).unwrap().0,
                [node("a", "attic", 500), node("b", "shed", 8000)],
                "{text}"
            );
        }
        let (nodes, ignored) = parse("capacity,place\n1T,x\n1T,x").unwrap();
        assert_eq!((nodes.len(), ignored), (2, vec!["place".into()]));
    }

    #[test]
    fn a_mistake_is_named_with_its_line() {
        for (rows, expected) in [
            ("a,x,500", "line 2: its capacity is \"500\", with no unit"),
            ("a,x,1TB\nb,x,-1TB", "line 3: its capacity is"),
            ("a,x,1.2.3 TB", "line 2: its capacity is"),
            ("a,x,8 Tbit", "line 2: its capacity is"),
            ("a,x,NaN", "line 2: its capacity is"),
            ("a,x,", "line 2: its capacity is missing"),
            ("a,x,1TB\nb,y,2TB\n,,3TB", "line 4: it has no node or site"),
            ("a,x,1TB,0", "line 2: its count"),
            ("a,x,1TB\na,y,1TB", "line 3: an earlier line puts this node in another site"),
        ] {
            let error =
                format!("{:#}", parse(&format!("node,site,capacity,count\n{rows}")).unwrap_err());
            assert!(error.contains(expected), "{error}");
        }
    }
}
