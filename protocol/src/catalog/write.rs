//! The rules for a write in the `erasure` class, whose segments are recorded with their name.
//!
//! Such an upload needs no lease. It is open while it has no outcome, in the era that its segments name.
//! One log then decides between binding it and aborting it, as for an upload with a lease.

use bytes::Bytes;

use super::draft::Draft;
use super::rules::{Effect, Verdict};
use super::table::{self, Tables};
use crate::error::{Refusal, require};
use crate::records::{End, Item, Manifest, Profile, UploadOutcome, Write, WritePath};

/// What the rule for a name or a part needs to know about the segments that come with it.
#[derive(Clone, Copy)]
pub(super) struct Run {
    is_open: bool,
    /// Whether they are of a whole object, and not of a multipart upload.
    pub(super) is_whole: bool,
}

impl Draft<'_> {
    pub(super) fn apply_write(&mut self, write: &Write) -> Verdict {
        let upload = write.upload().ok_or(Refusal::MALFORMED)?;
        let mut new = Vec::new();
        for signed in &write.segments {
            let key = signed.unverified().key;
            require(self.span().contains(&key), Refusal::OutOfStep)?;
            new.extend(self.segment(&key)?.is_none().then_some((key, signed)));
        }
        let outcome = self.upload_outcome(&upload)?;
        let era = write.segments[0].unverified().kind.lease().map(|(era, _)| era);
        let is_open = outcome.is_none() && era == Some(self.era());
        let run = Some(Run { is_open, is_whole: upload.part == 0 });
        let effect = match &write.end {
            None => require(is_open || new.is_empty(), Refusal::NoLease).map(|()| Effect::Settled),
            Some(End::Name(record, release)) => {
                self.bind(record, &Bytes::new(), release.as_deref(), run)
            }
            Some(End::Version(new)) => {
                self.atomically(|draft| draft.add_version(new, &Bytes::new(), run))
            }
            Some(End::Part(part)) => self.add_part(part, run),
        }?;
        // A merge can bind the name before its segments arrive.
        if new.is_empty() || !(is_open || outcome == Some(UploadOutcome::Bound)) {
            return Ok(effect);
        }
        for (key, signed) in new {
            self.put(table::segment(&key), signed);
            self.items.push(Item::Segment(key));
        }
        Ok(Effect::Applied)
    }

    /// Checks that the segments of `manifest` are recorded, or are about to be in this `run`. Otherwise
    /// any node could take a name out of its write, and bind it alone.
    pub(super) fn require_segments(
        &self,
        manifest: &Manifest,
        run: Option<Run>,
    ) -> Result<(), Refusal> {
        let come_with_name =
            Profile::of(manifest.class).is_some_and(|it| it.write_path == WritePath::WithName);
        match (run, manifest.last_segment().filter(|_| come_with_name)) {
            (Some(run), _) => require(run.is_open, Refusal::NoLease),
            (None, Some(last)) => require(self.segment(&last)?.is_some(), Refusal::OutOfStep),
            (None, None) => Ok(()),
        }
    }
}
