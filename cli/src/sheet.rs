//! Reading a table as people and spreadsheets save it.

use anyhow::{Context, Result, anyhow, bail, ensure};

const DELIMITERS: [u8; 3] = [b',', b';', b'\t'];
/// So many rows may come before the header.
const MAX_TITLE_ROWS: usize = 1000;

/// A column of interest. In its heading, case and punctuation do not count.
#[derive(Clone, Copy)]
pub(crate) struct Column {
    /// What it may be called, its usual name first.
    pub(crate) names: &'static [&'static str],
    /// The units that may follow the name in its heading.
    pub(crate) units: &'static [&'static str],
    pub(crate) is_optional: bool,
}

impl Column {
    pub(crate) const fn named(names: &'static [&'static str]) -> Self {
        Self { names, units: &[], is_optional: false }
    }

    pub(crate) const fn optional(names: &'static [&'static str]) -> Self {
        Self { is_optional: true, ..Self::named(names) }
    }

    /// The unit in `heading`, which may be empty, if that is this column's heading.
    pub(crate) fn unit_in(&self, heading: &str) -> Option<&'static str> {
        let bare = |text: &str| text.to_lowercase().replace(|c: char| !c.is_alphanumeric(), "");
        let heading = bare(heading);
        self.names.iter().filter_map(|name| heading.strip_prefix(&bare(name))).find_map(|rest| {
            let is_unit = |unit: &&str| bare(unit) == rest.strip_prefix("in").unwrap_or(rest);
            if rest.is_empty() { Some("") } else { self.units.iter().copied().find(is_unit) }
        })
    }
}

/// The cells of a row that is not blank, and the line that it starts on.
type Record = (usize, Vec<String>);

/// A table that has `N` columns of interest, in any order, and at least one row.
pub(crate) struct Sheet<const N: usize> {
    columns: [Column; N],
    places: [Option<usize>; N],
    header: Vec<String>,
    records: Vec<Record>,
}

/// One row of a [`Sheet`].
pub(crate) struct Cells<'a, const N: usize>(&'a Sheet<N>, &'a [String]);

impl<const N: usize> Sheet<N> {
    /// Its rows are each one of these `things`.
    pub(crate) fn parse(text: &str, columns: [Column; N], things: &str) -> Result<Self> {
        let text = text.replace("\r\n", "\n").replace('\r', "\n");
        let (mut records, start) = find_header(&text, &columns)?;
        let (line, header) = records.drain(..=start).next_back().unwrap_or_default();
        let mut places = [None; N];
        for (place, column) in places.iter_mut().zip(columns) {
            *place = match Vec::from_iter(
                (0..header.len()).filter(|at| column.unit_in(&header[*at]).is_some()),
            )[..]
            {
                [at] => Some(at),
                [] if column.is_optional => None,
                [] => bail!("line {line}: the header has no column {}", column.names[0]),
                [one, other, ..] => bail!(
                    "line {line}: the header has the column {} twice, as {:?} and {:?}",
                    column.names[0],
                    header[one],
                    header[other]
                ),
            };
        }
        ensure!(!records.is_empty(), "line {line}: there are no {things} under the header");
        Ok(Self { columns, places, header, records })
    }

    pub(crate) fn heading(&self, column: usize) -> &str {
        self.places[column].map_or("", |place| &self.header[place])
    }

    /// The headings that belong to no column of interest.
    pub(crate) fn other_headings(&self) -> impl Iterator<Item = &String> {
        let others =
            self.header.iter().enumerate().filter(|(at, _)| !self.places.contains(&Some(*at)));
        others.map(|(_, heading)| heading).filter(|heading| !heading.is_empty())
    }

    pub(crate) fn column(&self, column: usize) -> impl Iterator<Item = &String> {
        self.records.iter().filter_map(move |(_, cells)| cells.get(self.places[column]?))
    }

    /// What `read` makes of each row. Its error gets the row's line.
    pub(crate) fn rows<T>(&self, read: impl Fn(Cells<'_, N>) -> Result<T>) -> Result<Vec<T>> {
        let row = |cells: &[String]| {
            let is_spilt = cells.iter().skip(self.header.len()).any(|cell| !cell.is_empty());
            ensure!(
                !is_spilt,
                "it has more cells than the header; put a number with a comma in quotes"
            );
            read(Cells(self, cells))
        };
        self.records
            .iter()
            .map(|(line, cells)| row(cells).with_context(|| format!("line {line}")))
            .collect()
    }
}

impl<const N: usize> Cells<'_, N> {
    /// It fails if the cell is empty.
    pub(crate) fn get(&self, column: usize) -> Result<&str> {
        let cell = self.0.places[column]
            .and_then(|place| self.1.get(place))
            .filter(|cell| !cell.is_empty());
        cell.map(String::as_str)
            .with_context(|| format!("its {} is missing", self.0.columns[column].names[0]))
    }
}

/// The records under the delimiter that shows most of a header, and which of them that is.
fn find_header(text: &str, columns: &[Column]) -> Result<(Vec<Record>, usize)> {
    let known = |(_, cells): &Record| {
        columns
            .iter()
            .filter(|column| cells.iter().any(|cell| column.unit_in(cell).is_some()))
            .count()
    };
    let mut best = None;
    for delimiter in DELIMITERS {
        let records = records(text, delimiter)?;
        let header = records
            .iter()
            .take(MAX_TITLE_ROWS + 1)
            .map(known)
            .enumerate()
            .rev()
            .max_by_key(|(_, known)| *known);
        if let Some((start, known)) =
            header.filter(|(_, known)| *known > best.as_ref().map_or(0, |(most, _)| *most))
        {
            best = Some((known, (records, start)));
        }
    }
    let first =
        text.lines().position(|line| !line.trim().is_empty()).context("line 1: it is empty")?;
    best.map(|(_, found)| found).ok_or_else(|| {
        let header = Vec::from_iter(columns.iter().map(|column| column.names[0])).join(",");
        anyhow!("line {}: there is no header; it should be {header}", first + 1)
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
