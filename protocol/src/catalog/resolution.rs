//! Decisions about uploads that the rules cannot check, and that a quorum therefore signs.

use datacube_overlay::{Id, Signable, Signed, Term};
use serde::{Deserialize, Serialize};

use crate::levels::Level;
use crate::records::{SegmentRecord, Upload};

/// The most uploads or segments that one resolution may list.
pub const MAX_RESOLVED: usize = 256;

/// A decision that depends on a clock or on another cluster's catalog. The rules can check neither,
/// so they require the signatures of a quorum.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Resolution {
    /// Aborts this upload, whose lease expired after this many renewals.
    Abort(Upload, u64),
    /// Removes the pending deletions of these uploads, whose holders have been told.
    Forget(Vec<Upload>),
    /// Removes the records of these segments, whose uploads were released or aborted.
    Drop(Vec<Id>),
    /// Aborts the upload of this `erasure` segment, whose deadline has passed.
    Expire(Box<Signed<SegmentRecord>>),
}

impl Resolution {
    pub fn is_well_formed(&self) -> bool {
        match self {
            Self::Abort(..) => true,
            Self::Forget(uploads) => uploads.len() <= MAX_RESOLVED,
            Self::Drop(segments) => segments.len() <= MAX_RESOLVED,
            Self::Expire(record) => record.unverified().kind.lease().is_some(),
        }
    }

    /// The protocol level that introduced this kind of resolution.
    pub fn level(&self) -> Level {
        match self {
            Self::Abort(..) | Self::Forget(_) | Self::Drop(_) => Level::ONE,
            Self::Expire(_) => Level::TWO,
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
