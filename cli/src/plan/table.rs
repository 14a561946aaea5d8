//! Reading a table of nodes as people and spreadsheets save it.

use anyhow::{Context, Result, anyhow, bail, ensure};

const DELIMITERS: [u8; 3] = [b',', b';', b'\t'];
const COLUMNS: [&str; 3] = ["name", "availability", "bandwidth_mbps"];

#[derive(Debug, PartialEq)]
pub(super) struct Row {
    pub(super) name: String,
    pub(super) availability: f64,
    pub(super) megabits: f64,
}

/// The cells of a row that is not blank, and the line that it starts on.
type Record = (usize, Vec<String>);

pub(super) fn parse(text: &str) -> Result<Vec<Row>> {
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let (records, start) = find_header(&text)?;
    let ((line, header), records) = (&records[start], &records[start + 1..]);
    let place = |column: usize| match Vec::from_iter(
        (0..header.len()).filter(|at| column_of(&header[*at]) == Some(column)),
    )[..]
    {
        [at] => Ok(at),
        [] => bail!("line {line}: the header has no column {}", COLUMNS[column]),
        _ => bail!("line {line}: the header has the column {} twice", COLUMNS[column]),
    };
    let [name, availability, bandwidth] = [place(0)?, place(1)?, place(2)?];
    ensure!(!records.is_empty(), "line {line}: there are no nodes under the header");

    let cells = |at: usize| records.iter().filter_map(move |(_, cells)| cells.get(at));
    let decimal = match cells(availability).any(|cell| cell.contains(',')) {
        true => Some(','),
        false => cells(availability).any(|cell| cell.contains('.')).then_some('.'),
    };
    let row = |cells: &[String]| {
        let is_spilt = cells.iter().skip(header.len()).any(|cell| !cell.is_empty());
        ensure!(
            !is_spilt,
            "it has more cells than the header; put a number with a comma in quotes"
        );
        let cell = |at: usize, column: usize| {
            cells
                .get(at)
                .filter(|cell| !cell.is_empty())
                .with_context(|| format!("its {} is missing", COLUMNS[column]))
        };
        Ok(Row {
            name: cells.get(name).cloned().unwrap_or_default(),
            availability: share(cell(availability, 1)?, header[availability].contains('%'))?,
            megabits: megabits(cell(bandwidth, 2)?, decimal)?,
        })
    };
    records.iter().map(|(line, cells)| row(cells).with_context(|| format!("line {line}"))).collect()
}

/// The records under the delimiter that shows most of a header, and which of them that is.
fn find_header(text: &str) -> Result<(Vec<Record>, usize)> {
    let known = |(_, cells): &Record| {
        (0..COLUMNS.len())
            .filter(|column| cells.iter().any(|cell| column_of(cell) == Some(*column)))
            .count()
    };
    let mut best = None;
    for delimiter in DELIMITERS {
        let records = records(text, delimiter)?;
        let header = records.iter().map(known).enumerate().rev().max_by_key(|(_, known)| *known);
        if let Some((start, known)) =
            header.filter(|(_, known)| *known > best.as_ref().map_or(0, |(most, _)| *most))
        {
            best = Some((known, (records, start)));
        }
    }
    let first =
        text.lines().position(|line| !line.trim().is_empty()).context("line 1: it is empty")?;
    best.map(|(_, found)| found).ok_or_else(|| {
        anyhow!("line {}: there is no header; it should be {}", first + 1, COLUMNS.join(","))
    })
}

fn records(text: &str, delimiter: u8) -> Result<Vec<Record>> {
    let mut reader = csv::ReaderBuilder::new()
        .delimiter(delimiter)
        .has_headers(false)
        .flexible(true)
        .from_reader(text.as_bytes());
    let mut records = Vec::new();
    for record in reader.records() {
        let record = record?;
        // Its position is before any empty lines.
        let (line, byte) =
            record.position().map_or((1, 0), |at| (at.line() as usize, at.byte() as usize));
        let line = line + text.as_bytes()[byte..].iter().take_while(|byte| **byte == b'\n').count();
        let cells =
            Vec::from_iter(record.iter().map(|cell| cell.trim().trim_matches('"').to_owned()));
        records.extend(cells.iter().any(|cell| !cell.is_empty()).then_some((line, cells)));
    }
    Ok(records)
}

/// Which of [`COLUMNS`] a heading names.
fn column_of(heading: &str) -> Option<usize> {
    match heading.to_lowercase().replace(|c: char| !c.is_alphanumeric(), "").as_str() {
        "name" => Some(0),
        "availability" => Some(1),
        "bandwidthmbps" | "bandwidthmbits" | "bandwidth" => Some(2),
        _ => None,
    }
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
