//! What a check of `datacube doctor` finds.

use serde::Serialize;

/// The outcome of one check.
#[derive(Debug, Serialize)]
pub struct Finding {
    /// What was checked, in a word.
    pub check: &'static str,
    /// How bad it is.
    pub verdict: Verdict,
    /// What was found, and what to do about it.
    pub message: String,
}

/// How bad a [`Finding`] is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    /// Nothing is wrong.
    Ok,
    /// The check could not be made, or what it found is not this home directory's fault.
    Note,
    /// The operator should act.
    Problem,
}

pub(super) type Outcome = (Verdict, String);
