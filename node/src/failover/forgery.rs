//! What a catalog may not lose, since a hostile quorum can certify a snapshot with anything in it.

use datacube_protocol::catalog::{Entry, Operation, State, Tables};
use datacube_protocol::messages::Offence;
use datacube_protocol::records::{Upload, UploadOutcome};
use datacube_protocol::{Error, Refusal};

use crate::context::Context;

/// Fails if `current` no longer has an upload as bound that `entry` of `old` shows to be. Only its owner's
/// release ends that. `is_shared` says that `current` has the very same entry.
pub(super) fn require_bound(
    node: &Context,
    (old, current): (&State, &State),
    entry: &Entry,
    is_shared: bool,
) -> Result<(), Error> {
    let of_name = |operation: &Operation| match operation {
        Operation::Merge(record) => Upload::of_name(record),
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
            Some(UploadOutcome::Aborted(_)) => false,
            // A successor may have begun from an earlier catalog, and then the name is merged.
            None => !is_shared && !follows(old, current),
        };
        if !is_sound {
            convict(node, old, current);
            return Err(Error::Forged);
        }
    }
    Ok(())
}

/// `current` lacks something of `old` that nothing within an era can take back. The voters of a
/// later term may only have inherited that.
pub(super) fn convict(node: &Context, old: &State, current: &State) {
    if follows(old, current)
        && current.view().term() == old.view().term()
        && let Some(certificate) = &current.tip.certificate
        && current.is_intact()
    {
        node.suspicions.convict_signers(certificate, Offence::Forgery);
    }
}

fn follows(old: &State, current: &State) -> bool {
    current.view().era() == old.view().era() && current.height() > old.height()
}
