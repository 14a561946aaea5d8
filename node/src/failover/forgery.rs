//! Checks that a current catalog has not lost entries that a former catalog had. The check is
//! needed because a malicious quorum can certify a snapshot with any contents.

use datacube_protocol::catalog::{Entry, Operation, State, Tables, Versions};
use datacube_protocol::messages::Offence;
use datacube_protocol::records::{Upload, UploadOutcome};
use datacube_protocol::{Error, Refusal};

use crate::context::Context;

/// Fails if `entry` of the catalog `old` shows an upload as bound, and `current` has undone that.
/// Only the owner's release may end a bound upload, or a removal under rules that the owner signed. `is_shared` says that `current` has the very
/// same entry.
pub(super) fn require_bound(
    node: &Context,
    (old, current): (&State, &State),
    entry: &Entry,
    is_shared: bool,
) -> Result<(), Error> {
    let of_name = |operation: &Operation| match operation {
        Operation::Merge(record) => Upload::of_name(record),
        Operation::MergeVersion { version, .. } => version.upload(),
        _ => None,
    };
    let uploads = match entry {
        Entry::Bound(upload) if !is_shared => vec![*upload],
        Entry::Operations(operations) if is_shared => {
            operations.iter().filter_map(of_name).collect()
        }
        _ => Vec::new(),
    };
    for upload in uploads {
        let is_sound = match current.upload_outcome(&upload).map_err(Refusal::from)? {
            Some(UploadOutcome::Bound) => true,
            Some(UploadOutcome::Released(release)) => {
                Upload::of_release(&release) == upload && release.verify(&node.network_id).is_ok()
            }
            Some(UploadOutcome::Removed { .. }) => !is_shared && has_rules(node, current, &upload)?,
            Some(UploadOutcome::Aborted(_)) => false,
            // After a failover, `current` may have started from an earlier catalog. Then the
            // missing outcome is no forgery, and merging the name restores it.
            None => !is_shared && !follows(old, current),
        };
        if !is_sound {
            convict(node, old, current);
            return Err(Error::Forged);
        }
    }
    Ok(())
}

/// Whether the owner of `upload` has signed rules for its bucket, or has deleted the bucket and so its rules.
fn has_rules(node: &Context, current: &State, upload: &Upload) -> Result<bool, Refusal> {
    let Some(rules) = current.rules(upload.bucket)? else {
        return Ok(current.version_settings(upload.bucket)?.is_some());
    };
    Ok(*rules.signer() == upload.owner && rules.verify(&node.network_id).is_ok())
}

/// Convicts the voters that certified `current`, which lacks an entry of `old` that cannot
/// legitimately be removed within one era. Voters of a later term than `old` are not convicted,
/// because they may merely have inherited the forged catalog.
pub(super) fn convict(node: &Context, old: &State, current: &State) {
    if follows(old, current)
        && current.view().term() == old.view().term()
        && let Some(certificate) = &current.tip.certificate
        && current.is_intact()
    {
        node.suspicions.convict_signers(certificate, Offence::Forgery);
    }
}

/// Whether `current` is a later state of the same era as `old`.
fn follows(old: &State, current: &State) -> bool {
    current.view().era() == old.view().era() && current.height() > old.height()
}
