//! A write that takes one agreement: the records of some segments, and the name or the part that they
//! complete.

use datacube_overlay::{NetworkId, PublicKey, Signable, Signed};
use serde::{Deserialize, Serialize};

use super::multipart::PartRecord;
use super::name::NameRecord;
use super::segment::SegmentRecord;
use super::upload::{Release, Upload};
use super::verified::VerifiedRecord;
use super::version::NewVersion;
use crate::error::{Refusal, require};

/// Its owner's signature covers the segments' first rosters, which their own signatures leave out.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Write {
    /// A run of one upload's segments, in the `erasure` class. There is at least one.
    pub segments: Vec<Signed<SegmentRecord>>,
    /// `None` if more segments follow.
    pub end: Option<End>,
}

/// What the last segments of an upload come with.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum End {
    /// The name to bind, and the release of the object that it replaces.
    Name(Signed<NameRecord>, Option<Box<Signed<Release>>>),
    Part(Signed<PartRecord>),
    /// The version to add, in a bucket that has rules.
    Version(Box<NewVersion>),
}

impl Signable for Write {
    const PURPOSE: &'static str = "write";
}

impl Write {
    /// The encoded records in one write may be this long, which leaves room for the longest version.
    pub const MAX_SEGMENTS_BYTES: usize = 24 << 10;

    /// The upload that it is part of. `None` if the write is malformed.
    pub fn upload(&self) -> Option<Upload> {
        self.segments.first().map(Upload::of_segment)
    }

    /// Checks that everything in the write is well formed, is of one upload, and is signed by `owner`.
    pub(crate) fn verify(&self, owner: &PublicKey, network: &NetworkId) -> Result<(), Refusal> {
        let upload = self.upload().filter(|it| it.owner == *owner).ok_or(Refusal::MALFORMED)?;
        let kind = self.segments[0].unverified().kind;
        for signed in &self.segments {
            let record = VerifiedRecord::new(signed.clone(), network)?;
            let is_first = record.kind.lease().is_some() && record.roster.revision == 0;
            require(
                is_first && (record.upload(), record.kind) == (upload, kind),
                Refusal::MALFORMED,
            )?;
        }
        let is_sound = match &self.end {
            None => true,
            Some(End::Name(signed, release)) => {
                release.iter().try_for_each(|release| release.verify(network).map(drop))?;
                let record = signed.verify(network)?;
                record.is_well_formed()
                    && !record.is_amended()
                    && Upload::of_name(signed) == Some(upload.whole())
            }
            Some(End::Version(new)) => {
                let record = new.verify(network)?;
                let manifest = record.manifest.as_ref();
                let manifest = manifest.filter(|it| !it.is_amended && it.body_hash().is_none());
                let of = |id| Upload::new(record.name.bucket(), id, new.record.signer());
                manifest.map(|it| of(it.id)) == Some(upload.whole())
            }
            Some(End::Part(signed)) => {
                let part = signed.verify(network)?;
                let whole = Upload::new(part.name.bucket(), part.manifest.id, signed.signer());
                part.is_well_formed() && Upload { part: part.tag, ..whole } == upload
            }
        };
        require(is_sound, Refusal::MALFORMED)
    }
}
