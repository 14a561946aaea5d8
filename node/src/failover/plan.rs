//! The decisions of failover, as functions of what a node has seen. Nothing here reads a clock, a
//! disk or the network. Who gets which seat is decided by [`datacube_overlay::policy`].

use std::time::Duration;

use datacube_protocol::Refusal;
use datacube_protocol::catalog::{Effect, Operation};
use datacube_protocol::timers::Timers;

/// Time for every survivor and guardian to reach the highest decision that any of them has.
const HEARTBEATS_TO_SETTLE: u32 = 4;

/// What a member has seen of its own cluster.
#[derive(Debug, Clone, Copy)]
pub(super) struct OwnCluster {
    /// For how long it has been without a quorum beyond the membership timeout, if it has.
    pub(super) failed_for: Option<Duration>,
    /// This node has the cluster's catalog, undamaged.
    pub(super) has_catalog: bool,
    /// The members that are up: those that pass their challenges, and those that fail them.
    pub(super) fit: usize,
    pub(super) suspect: usize,
}

/// Whether a member signs for a forced reconfiguration of its own cluster. Against a core that still
/// answers, that is no use unless enough members would follow it.
pub(super) fn should_force_reconfiguration(seen: &OwnCluster, timers: Timers) -> bool {
    seen.failed_for >= Some(timers.heartbeat_interval())
        && seen.has_catalog
        && seen.fit >= seen.suspect
}

/// What a guardian has seen of a cluster that it guards.
#[derive(Debug, Clone, Copy)]
pub(super) struct Neighbour {
    /// As in [`OwnCluster`].
    pub(super) failed_for: Option<Duration>,
    pub(super) has_catalog: bool,
    /// Its range of keys can be joined to the guardian's.
    pub(super) is_adjacent: bool,
    /// Enough of its members are fit for them to force a reconfiguration themselves.
    pub(super) can_recover: bool,
    /// Of its two guardians, this one goes first.
    pub(super) is_first_in_line: bool,
    /// An honest member of its other guardian still sees a quorum in it.
    pub(super) is_vouched_for: bool,
}

/// Whether the guardian takes the neighbour's keys over now. The neighbour's own members go first,
/// and then the first guardian. Each gets a membership timeout in which to act.
pub(super) fn should_take_over(seen: &Neighbour, timers: Timers) -> bool {
    let settling = timers.heartbeat_interval() * HEARTBEATS_TO_SETTLE;
    let ahead_in_line = u32::from(seen.can_recover) + u32::from(!seen.is_first_in_line);
    let wait = settling + (timers.timeout() + settling) * ahead_in_line;
    seen.failed_for >= Some(wait) && seen.is_adjacent && seen.has_catalog && !seen.is_vouched_for
}

/// The kinds of operation that a merge of two catalogs treats differently.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Merged {
    Bucket,
    Name,
    MultipartUpload,
    Part,
    Release,
    Other,
}

impl Merged {
    pub(super) fn of(operation: &Operation) -> Self {
        match operation {
            Operation::Claim(_) => Self::Bucket,
            Operation::Merge(_) => Self::Name,
            Operation::Open(_) => Self::MultipartUpload,
            Operation::Part(_) => Self::Part,
            Operation::Release(_) => Self::Release,
            _ => Self::Other,
        }
    }

    /// Lower phases are submitted first. A name needs its bucket, a part needs its multipart upload,
    /// and a release needs the name to have moved on.
    pub(super) fn phase(self) -> u8 {
        match self {
            Self::Bucket => 0,
            Self::Name | Self::MultipartUpload | Self::Other => 1,
            Self::Part | Self::Release => 2,
        }
    }
}

/// What to do with an entry of a former catalog.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum MergeStep {
    /// The current catalog has it, or has settled the matter the other way.
    Skip,
    Submit,
    /// The current catalog has lost something that the name depends on, so it may be forged.
    SuspectAndSubmit,
}

/// `dry_run` is what the entry's operation would do to the current catalog.
pub(super) fn merge_step(kind: Merged, dry_run: &Result<Effect, Refusal>) -> MergeStep {
    use Merged::*;
    match (kind, dry_run) {
        (_, Ok(Effect::Applied)) => MergeStep::Submit,
        (_, Ok(Effect::Settled)) => MergeStep::Skip,
        (Name, Err(Refusal::OutOfStep | Refusal::NoSuchBucket)) => MergeStep::SuspectAndSubmit,
        // The entries that are submitted before these may remove the cause.
        (Bucket | MultipartUpload | Part, Err(Refusal::NoLease | Refusal::NotEmpty)) => {
            MergeStep::Submit
        }
        (_, Err(refusal)) if is_final(refusal) => MergeStep::Skip,
        (_, Err(_)) => MergeStep::Submit,
    }
}

/// Whether a refusal shows that the current catalog has settled the matter the other way.
pub(super) fn is_final(refusal: &Refusal) -> bool {
    matches!(
        refusal,
        Refusal::NotOwner
            | Refusal::UsedInvitation
            | Refusal::NoLease
            | Refusal::NotEmpty
            | Refusal::Evicted
            | Refusal::Invalid(datacube_overlay::Error::LastNode)
    )
}

#[cfg(test)]
mod tests {
    use datacube_overlay::Settings;

    use super::*;

    /// The default membership timeout, in seconds.
    const TIMEOUT: u64 = 3 * 24 * 3600;

    fn timers() -> Timers {
        Timers::of(&Settings::default())
    }

    fn seconds(count: u64) -> Option<Duration> {
        Some(Duration::from_secs(count))
    }

    #[test]
    fn members_force_a_reconfiguration_only_with_the_catalog_and_a_following() {
        let due = OwnCluster { failed_for: seconds(3), has_catalog: true, fit: 3, suspect: 3 };
        for (seen, expected) in [
            (due, true),
            (OwnCluster { failed_for: None, ..due }, false),
            (OwnCluster { failed_for: seconds(2), ..due }, false),
            (OwnCluster { has_catalog: false, ..due }, false),
            (OwnCluster { suspect: 4, ..due }, false),
        ] {
            assert_eq!(should_force_reconfiguration(&seen, timers()), expected, "{seen:?}");
        }
    }

    #[test]
    fn a_guardian_waits_a_timeout_for_each_that_is_ahead_of_it() {
        for (can_recover, is_first_in_line, wait) in [
            (false, true, 12),
            (true, true, TIMEOUT + 24),
            (false, false, TIMEOUT + 24),
            (true, false, 2 * TIMEOUT + 36),
        ] {
            let due = Neighbour {
                failed_for: seconds(wait),
                has_catalog: true,
                is_adjacent: true,
                can_recover,
                is_first_in_line,
                is_vouched_for: false,
            };
            assert!(should_take_over(&due, timers()), "{due:?}");
            for seen in [
                Neighbour { failed_for: None, ..due },
                Neighbour { failed_for: seconds(wait - 1), ..due },
                Neighbour { has_catalog: false, ..due },
                Neighbour { is_adjacent: false, ..due },
                Neighbour { is_vouched_for: true, ..due },
            ] {
                assert!(!should_take_over(&seen, timers()), "{seen:?}");
            }
        }
    }

    #[test]
    fn a_merge_gives_an_entry_up_only_if_the_current_catalog_has_settled_it() {
        use MergeStep::*;
        for (kind, dry_run, expected) in [
            (Merged::Name, Ok(Effect::Applied), Submit),
            (Merged::Name, Ok(Effect::Settled), Skip),
            (Merged::Name, Err(Refusal::NoSuchBucket), SuspectAndSubmit),
            (Merged::Name, Err(Refusal::OutOfStep), SuspectAndSubmit),
            (Merged::Name, Err(Refusal::NoLease), Skip),
            (Merged::Name, Err(Refusal::Disk), Submit),
            (Merged::Bucket, Err(Refusal::NotEmpty), Submit),
            (Merged::Bucket, Err(Refusal::NotOwner), Skip),
            (Merged::Part, Err(Refusal::NoLease), Submit),
            (Merged::Release, Err(Refusal::OutOfStep), Submit),
            (Merged::Other, Err(Refusal::Evicted), Skip),
        ] {
            assert_eq!(merge_step(kind, &dry_run), expected, "{kind:?} {dry_run:?}");
        }
    }
}
