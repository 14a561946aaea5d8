//! The table of nodes that `plan upload` takes.

use anyhow::{Result, anyhow, ensure};

use crate::sheet::{Column, Sheet};

const COLUMNS: [Column; 3] = [
    Column::named(&["name"]),
    Column::named(&["availability"]),
    Column::named(&["bandwidth_mbps", "bandwidth_mbits", "bandwidth"]),
];

#[derive(Debug, PartialEq)]
pub(super) struct Row {
    pub(super) name: String,
    pub(super) availability: f64,
    pub(super) megabits: f64,
}

pub(super) fn parse(text: &str) -> Result<Vec<Row>> {
    let (sheet, [name, availability, bandwidth]) =
        (Sheet::parse(text, COLUMNS, "nodes")?, [0, 1, 2]);
    let decimal = [',', '.']
        .into_iter()
        .find(|mark| sheet.column(availability).any(|cell| cell.contains(*mark)));
    sheet.rows(|cells| {
        Ok(Row {
            name: cells.get(name).unwrap_or_default().into(),
            availability: share(
                cells.get(availability)?,
                sheet.heading(availability).contains('%'),
            )?,
            megabits: megabits(cells.get(bandwidth)?, decimal)?,
        })
    })
}

fn share(cell: &str, is_percent: bool) -> Result<f64> {
    let text = if is_percent && !cell.contains('%') { format!("{cell}%") } else { cell.into() };
    crate::args::share(&text).map_err(|rule| anyhow!("its availability is {cell:?}, but {rule}"))
}

/// `decimal` is the mark that the table's other numbers have, if they show.
fn megabits(cell: &str, decimal: Option<char>) -> Result<f64> {
    let lower = cell.to_lowercase();
    let text =
        ["mbps", "mbit/s"].iter().find_map(|unit| lower.strip_suffix(unit)).unwrap_or(&lower);
    let text = text.replace(|c: char| c.is_whitespace() || c == '\'', "");
    let is_grouping = |mark: char| {
        let mut groups = text.split(mark);
        let is_later = text.rfind([',', '.']).is_some_and(|last| !text[last..].starts_with(mark));
        let has_shape = groups
            .next()
            .is_some_and(|first| (1..=3).contains(&first.len()) && !first.starts_with('0'))
            && groups.all(|group| group.bytes().take_while(u8::is_ascii_digit).count() == 3);
        text.contains(mark) && has_shape && (is_later || decimal.unwrap_or('.') != mark)
    };
    if let Some(mark) = [',', '.'].into_iter().find(|mark| is_grouping(*mark)) {
        ensure!(
            decimal.is_some() || text.contains('.'),
            "its bandwidth_mbps is {cell:?}, which could be thousands or a fraction; write it without the comma"
        );
        return megabits(&text.replace(mark, ""), None);
    }
    crate::args::positive(&text)
        .map_err(|rule| anyhow!("its bandwidth_mbps is {cell:?}, but {rule}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_reads_the_same_however_it_was_saved() {
        let row =
            |name: &str, availability, megabits| Row { name: name.into(), availability, megabits };
        for text in [
            "name,availability,bandwidth_mbps\na,0.999,51.5\nb,0.5,1000",
            "My nodes, 2026\r\n\r\nBandwidth (Mbps);NAME;Availability;Notes\r\n51,5;a;99,9 %;x\r\n;;;\r\n1.000;b;0,5\r\n",
            "sep=,\r\"Name\", Availability % ,bandwidth_mbps,\ra,99.9,51.5 Mbps,\r\rb,50,\"1,000\",\r",
            "name\tavailability\tbandwidth\na\t99.9%\t5.15e1\nb\t.5\t1 000\n",
        ] {
            assert_eq!(
                parse(text).unwrap(),
                [row("a", 0.999, 51.5), row("b", 0.5, 1000.0)],
                "{text}"
            );
        }
    }

    #[test]
    fn a_mistake_is_named_with_its_line() {
        for (rows, expected) in [
            ("\n\na,99.9,5", "line 4: its availability is \"99.9\""),
            ("a,0,9,5", "line 2: it has more cells"),
            ("a,0.9,5\nb,0.9", "line 3: its bandwidth_mbps is missing"),
            ("a,0.9,-5", "line 2: its bandwidth_mbps is \"-5\""),
            ("a,NaN,5", "line 2: its availability"),
            ("a,1,\"1,000\"", "could be thousands"),
            ("", "line 1: there are no nodes"),
        ] {
            let error = format!(
                "{:#}",
                parse(&format!("name,availability,bandwidth_mbps\n{rows}")).unwrap_err()
            );
            assert!(error.contains(expected), "{error}");
        }
        for (text, expected) in [
            ("\na,0.9,5", "line 2: there is no header"),
            ("name;availability;bandwidth_kbps", "no column bandwidth_mbps"),
            (" \n", "it is empty"),
        ] {
            assert!(parse(text).unwrap_err().to_string().contains(expected), "{text}");
        }
    }
}
