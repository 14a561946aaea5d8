//! What a command on a tree changes, which `--dry-run` prints in place of doing it.

use std::cell::RefCell;
use std::fmt::Display;

use anyhow::Result;
use serde_json::{Value, json};

use crate::output::{Output, printable};

pub(super) struct Changes {
    pub(super) is_dry_run: bool,
    /// In a dry run: each key or path, and what would be done to it.
    planned: RefCell<Vec<(String, &'static str)>>,
}

impl Changes {
    pub(super) fn new(is_dry_run: bool) -> Self {
        Self { is_dry_run, planned: RefCell::default() }
    }

    /// Whether to go ahead with an `action`, such as "store", on what has this `name`.
    pub(super) fn allow(&self, action: &'static str, name: impl Display) -> bool {
        if self.is_dry_run {
            self.planned.borrow_mut().push((name.to_string(), action));
        }
        !self.is_dry_run
    }

    /// Prints a command's result. `text` starts with a verb in the past tense.
    pub(super) fn report(
        &self,
        out: Output,
        mut document: Value,
        text: impl Display,
    ) -> Result<()> {
        if !self.is_dry_run {
            return out.result(document, text);
        }
        let mut planned = self.planned.take();
        planned.sort();
        document["dry_run"] = true.into();
        document["changes"] = planned
            .iter()
            .map(|(name, action)| json!({ "action": action, "name": name }))
            .collect();
        let lines =
            planned.iter().map(|(name, action)| format!("would {action} {}\n", printable(name)));
        out.result(
            document,
            format!(
                "{}this dry run changed nothing; a real one would have {text}",
                String::from_iter(lines)
            ),
        )
    }
}

/// The end of a result, if any were `deleted`.
pub(super) fn and_deleted(deleted: u64) -> String {
    if deleted == 0 { String::new() } else { format!(", and deleted {deleted}") }
}
