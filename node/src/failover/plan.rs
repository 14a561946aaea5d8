//! The decisions of failover, as pure functions of what a node has observed. Nothing here reads a
//! clock, a disk or the network. The members of the new core are chosen by
//! [`datacube_overlay::policy`].

use std::time::Duration;

use datacube_protocol::Refusal;
use datacube_protocol::catalog::{Effect, Operation};
use datacube_protocol::timers::Timers;

/// How many heartbeat intervals a guardian allows for every surviving member and guardian to catch
/// up with the highest decision that any of them has.
const HEARTBEATS_TO_SETTLE: u32 = 4;

/// How many heartbeat intervals a member waits to catch up with a survivor that is ahead of it. The
/// wait is bounded because that survivor may be lying.
const HEARTBEATS_TO_CATCH_UP: u32 = 10;
/// After the operator has declared a cluster's voters dead, each turn to fail it over lasts at most
/// this many heartbeat intervals.
const HEARTBEATS_PER_DECLARED_TURN: u32 = 20;

/// What a member has seen of its own cluster.
#[derive(Debug, Clone, Copy)]
pub(super) struct OwnCluster {
    /// How long ago the cluster failed, or `None` if it has not. A cluster has failed once it has
    /// had no quorum for the membership timeout.
    pub(super) failed_for: Option<Duration>,
    /// This node has the cluster's catalog, undamaged.
    pub(super) has_catalog: bool,
    /// A member or a guardian that is up says that it has decisions which this node lacks.
    pub(super) is_behind: bool,
    /// How many members are up and pass their challenges.
    pub(super) fit: usize,
    /// How many members are up and fail their challenges.
    pub(super) suspect: usize,
}

/// Whether a member should sign a forced reconfiguration of its own cluster.
///
/// If the old core is faulty but still answers, a new core is accepted only if enough members
/// follow it. So there is no point in signing while the suspects outnumber the fit members.
pub(super) fn should_force_reconfiguration(seen: &OwnCluster, timers: Timers) -> bool {
    let wait =
        timers.heartbeat_interval() * if seen.is_behind { HEARTBEATS_TO_CATCH_UP } else { 1 };
    seen.failed_for >= Some(wait) && seen.has_catalog && seen.fit >= seen.suspect
}

/// Whether the survivors may leave the members that were declared dead out of their count. Clients
/// of release 0.1 cannot follow such a failover, so both guardians get their turns first.
pub(super) fn may_leave_out_the_dead(
    failed_for: Option<Duration>,
    has_guardians: bool,
    timers: Timers,
) -> bool {
    failed_for >= Some(turn(true, timers) * 3 * u32::from(has_guardians))
}

/// How long each party has to fail a cluster over, before the next may try.
fn turn(is_declared: bool, timers: Timers) -> Duration {
    let limit = if is_declared {
        timers.heartbeat_interval() * HEARTBEATS_PER_DECLARED_TURN
    } else {
        Duration::MAX
    };
    timers.timeout().min(limit) + timers.heartbeat_interval() * HEARTBEATS_TO_SETTLE
}

/// What a guardian has seen of a cluster that it guards.
#[derive(Debug, Clone, Copy)]
pub(super) struct Neighbour {
    /// As in [`OwnCluster`].
    pub(super) failed_for: Option<Duration>,
    pub(super) has_catalog: bool,
    /// The neighbour has failed because the operator declared its voters dead.
    pub(super) is_declared: bool,
    /// The neighbour's span can be joined to the guardian's.
    pub(super) is_adjacent: bool,
    /// Enough of the neighbour's members are fit to make a forced reconfiguration themselves.
    pub(super) can_recover: bool,
    /// This guardian has priority over the neighbour's other guardian.
    pub(super) is_first_in_line: bool,
    /// At least one honest member of the other guardian has not seen the neighbour fail.
    pub(super) is_vouched_for: bool,
}

/// Whether the guardian should take over the neighbour's span now. The neighbour's own members have
/// the first turn, then the guardian with priority, and then the other guardian. Each turn lasts a
/// little over one membership timeout. The members get no turn if too few are fit.
pub(super) fn should_take_over(seen: &Neighbour, timers: Timers) -> bool {
    let settling = timers.heartbeat_interval() * HEARTBEATS_TO_SETTLE;
    let ahead_in_line = u32::from(seen.can_recover) + u32::from(!seen.is_first_in_line);
    let wait = settling + turn(seen.is_declared, timers) * ahead_in_line;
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
    Removal,
    Other,
}

impl Merged {
    pub(super) fn of(operation: &Operation) -> Self {
        match operation {
            Operation::Claim(_) => Self::Bucket,
            Operation::Merge(_) | Operation::MergeVersion { .. } => Self::Name,
            Operation::Remove { .. } => Self::Removal,
            Operation::Open(_) => Self::MultipartUpload,
            Operation::Part(_) => Self::Part,
            Operation::Release(_) => Self::Release,
            _ => Self::Other,
        }
    }

    /// Operations of a lower phase are submitted first. A name needs its bucket to exist, a part
    /// needs its multipart upload, and a release needs the name to have stopped referring to the
    /// object.
    pub(super) fn phase(self) -> u8 {
        match self {
            Self::Bucket => 0,
            Self::Name | Self::MultipartUpload | Self::Other => 1,
            Self::Part | Self::Release | Self::Removal => 2,
        }
    }
}

/// What to do with an entry of a former catalog.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum MergeStep {
    /// The current catalog already has the entry, or has made a final decision against it.
    Skip,
    Submit,
    /// The current catalog has lost something that the name depends on, so it may be forged.
    SuspectAndSubmit,
}

/// Decides what to do with one entry of a former catalog. `dry_run` is the result that the entry's
/// operation would have on the current catalog.
pub(super) fn merge_step(kind: Merged, dry_run: &Result<Effect, Refusal>) -> MergeStep {
    use Merged::*;
    match (kind, dry_run) {
        (_, Ok(Effect::Applied)) => MergeStep::Submit,
        (_, Ok(Effect::Settled)) => MergeStep::Skip,
        (Name, Err(Refusal::OutOfStep | Refusal::NoSuchBucket)) => MergeStep::SuspectAndSubmit,
        // The entries that are submitted before this one may remove the cause of the refusal.
        (Bucket | MultipartUpload | Part, Err(Refusal::NoLease | Refusal::NotEmpty)) => {
            MergeStep::Submit
        }
        // The version has been removed in some other way.
        (Removal, Err(Refusal::Superseded)) => MergeStep::Skip,
        (_, Err(refusal)) if is_final(refusal) => MergeStep::Skip,
        (_, Err(_)) => MergeStep::Submit,
    }
}

/// Whether a refusal shows that the current catalog has made a final decision against the
/// operation, so that retrying is pointless.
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
    fn members_force_a_reconfiguration_only_with_the_catalog_and_enough_fit_members() {
        let due = OwnCluster {
            failed_for: seconds(3),
            has_catalog: true,
            is_behind: false,
            fit: 3,
            suspect: 3,
        };
        for (seen, expected) in [
            (due, true),
            (OwnCluster { failed_for: None, ..due }, false),
            (OwnCluster { failed_for: seconds(2), ..due }, false),
            (OwnCluster { has_catalog: false, ..due }, false),
            (OwnCluster { suspect: 4, ..due }, false),
            (OwnCluster { is_behind: true, ..due }, false),
            (OwnCluster { is_behind: true, failed_for: seconds(30), ..due }, true),
        ] {
            assert_eq!(should_force_reconfiguration(&seen, timers()), expected, "{seen:?}");
        }
    }

    #[test]
    fn a_guardian_waits_a_timeout_for_each_that_is_ahead_of_it() {
        for (is_declared, can_recover, is_first_in_line, wait) in [
            (false, false, true, 12),
            (false, true, true, TIMEOUT + 24),
            (false, false, false, TIMEOUT + 24),
            (false, true, false, 2 * TIMEOUT + 36),
            (true, false, true, 12),
            (true, true, true, 84),
            (true, true, false, 156),
        ] {
            let due = Neighbour {
                failed_for: seconds(wait),
                has_catalog: true,
                is_declared,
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
    fn survivors_leave_out_the_dead_only_after_both_guardians_have_had_their_turns() {
        for (failed_for, has_guardians, expected) in [
            (None, false, false),
            (seconds(0), false, true),
            (seconds(215), true, false),
            (seconds(216), true, true),
        ] {
            assert_eq!(may_leave_out_the_dead(failed_for, has_guardians, timers()), expected);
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
