//! What an experiment gives: tables, a plot, and its figures beside the paper's.

use std::fmt::Display;

use anyhow::Result;
use serde::Serialize;
use serde_json::{Map, Value};

use crate::Experiment;
use crate::figures::rounded;
use crate::plot::{self, Panel};

/// The outcome of a run.
#[derive(Debug)]
pub struct Report {
    /// Its figures.
    pub claims: Vec<Claim>,
    /// The name and the contents of its plot, and of each of its tables.
    pub files: Vec<(String, String)>,
}

/// One figure, twice.
#[derive(Debug, Serialize)]
pub struct Claim {
    /// What it is of.
    pub about: String,
    /// As the paper has it.
    pub paper: String,
    /// As this run has it.
    pub ours: String,
}

/// A [`Report`] in the making.
#[derive(Default)]
pub(crate) struct Findings {
    claims: Vec<Claim>,
    tables: Vec<(&'static str, String)>,
    panels: Vec<Panel>,
}

impl Findings {
    pub(crate) fn claim(&mut self, about: impl Display, paper: impl Display, ours: impl Display) {
        self.claims.push(Claim {
            about: about.to_string(),
            paper: paper.to_string(),
            ours: ours.to_string(),
        });
    }

    /// Adds a table, with a column for each field of the `rows`. Its file is called after the
    /// experiment, and then `suffix`.
    pub(crate) fn table(&mut self, suffix: &'static str, rows: &[impl Serialize]) -> Result<()> {
        let rows: Vec<Map<String, Value>> = serde_json::from_value(serde_json::to_value(rows)?)?;
        let mut writer = csv::Writer::from_writer(Vec::new());
        writer.write_record(rows.iter().take(1).flat_map(Map::keys))?;
        rows.iter().try_for_each(|row| writer.write_record(row.values().map(cell)))?;
        self.tables.push((suffix, String::from_utf8(writer.into_inner()?)?));
        Ok(())
    }

    pub(crate) fn panel(&mut self, panel: Panel) {
        self.panels.push(panel);
    }

    pub(crate) fn report(self, experiment: &Experiment) -> Result<Report> {
        let Experiment { name, about, .. } = experiment;
        let plot = (format!("{name}.svg"), plot::draw(about, &self.panels)?);
        let tables =
            self.tables.into_iter().map(|(suffix, csv)| (format!("{name}{suffix}.csv"), csv));
        Ok(Report { claims: self.claims, files: [plot].into_iter().chain(tables).collect() })
    }
}

fn cell(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        _ => value.as_f64().filter(|_| value.is_f64()).map_or(value.to_string(), rounded),
    }
}
