//! Decisions about uploads that the rules cannot check, and that a quorum therefore signs.

use datacube_overlay::{Id, Signable, Term};
use serde::{Deserialize, Serialize};

use crate::records::Upload;

/// The most that one resolution may list.
pub const MAX_RESOLVED: usize = 256;

/// What rests on a clock or on another cluster's catalog, and so on a quorum's word.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Resolution {
    /// This upload's lease has lapsed, after this many renewals.
    Abort(Upload, u64),
    /// The holders of these uploads have been told that they have ended.
    Forget(Vec<Upload>),
    /// These segments are of uploads that have ended.
    Drop(Vec<Id>),
}

impl Resolution {
    pub fn is_well_formed(&self) -> bool {
        match self {
            Self::Abort(..) => true,
            Self::Forget(uploads) => uploads.len() <= MAX_RESOLVED,
            Self::Drop(segments) => segments.len() <= MAX_RESOLVED,
        }
    }
}

/// A resolution, for the voters that own `position` in this term.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Resolved {
    pub position: Id,
    pub term: Term,
    pub resolution: Resolution,
}

impl Signable for Resolved {
    const PURPOSE: &'static str = "resolution";
}
