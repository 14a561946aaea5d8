//! The decisions of garbage collection, as pure functions of what a node has observed. Nothing here
//! reads a clock, a disk or the network.

use std::time::Duration;

use datacube_protocol::records::MAX_SEALED_BYTES;
use datacube_protocol::timers::Timers;
use serde::{Deserialize, Serialize};

/// With less free space than this, a node counts as nearly full. It then skips the grace period,
/// and compacts even when that copies a lot of data to gain a little space.
pub(super) const TIGHT_BYTES: usize = 4 * MAX_SEALED_BYTES;
/// A node is also low on space if its free bytes are fewer than its used bytes divided by this.
const USED_PER_FREE: u64 = 8;
/// If the end of an upload is still not confirmed this many grace periods after its deletion was
/// due, the node stops asking. Repair finds the segments again later.
const GRACES_TO_CONFIRM: u32 = 6;

/// Where an upload stands in its bucket's catalog.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    Open { renewals: u64 },
    Ended { is_overwritten: bool },
}

/// What a voter does about one upload in its catalog.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum UploadStep {
    Wait,
    /// The lease has lapsed. The abort takes effect only if the lease still has this number of
    /// `renewals` when the abort is committed.
    Abort {
        renewals: u64,
    },
    NotifyHolders,
}

/// What a voter should do about an upload that has been at `stage` for the time `age`.
pub(super) fn for_upload(stage: Stage, age: Duration, timers: Timers) -> UploadStep {
    match stage {
        Stage::Open { renewals } if age >= timers.lease() => UploadStep::Abort { renewals },
        Stage::Open { .. } => UploadStep::Wait,
        Stage::Ended { is_overwritten: true } if age < timers.audit_interval() => UploadStep::Wait,
        Stage::Ended { .. } => UploadStep::NotifyHolders,
    }
}

/// How the voters of one cluster have answered a question about an upload's outcome.
#[derive(Debug, Clone, Copy)]
pub(super) struct Votes {
    /// How many voters have shown the owner's release.
    pub(super) released: usize,
    /// How many voters have said that the upload was aborted.
    pub(super) aborted: usize,
    /// How many voters have said that the upload's last version was removed.
    pub(super) removed: usize,
    /// How many of the voters may be malicious.
    pub(super) tolerated: usize,
    pub(super) quorum: usize,
}

/// Every answer that a node has about the outcome of one upload.
#[derive(Debug, Clone)]
pub(super) struct Evidence {
    /// This node's own copy of the catalog has the owner's release.
    pub(super) is_released_here: bool,
    /// The answers from the bucket's home cluster, and then from each of its guardians.
    pub(super) clusters: Vec<Votes>,
    /// In a network of one cluster, the spares stand in for guardians. In any other network, this
    /// count and the next are zero.
    pub(super) spares: usize,
    /// Those that have said that the upload was aborted or removed.
    pub(super) spares_that_saw_end: usize,
    /// The network is at a level whose buckets can have versions.
    pub(super) may_have_versions: bool,
    /// A quorum of the home cluster's voters have answered with no end to the upload.
    pub(super) is_denied_by_quorum: bool,
    /// A merge could undo the release, and the log is at a level whose rules do that.
    pub(super) is_revocable: bool,
    /// The members of the home cluster that have not shown the release could appoint a new core.
    pub(super) could_others_recover: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Verdict {
    /// The upload's data may be deleted.
    Ended,
    Live,
    /// More answers are needed. Without them, the data stays.
    Unknown,
}

/// Decides whether an upload has ended.
///
/// A release has the owner's signature, so no core can forge one. But an overwrite or deletion that
/// failed carries a signed release too, so at least one honest node must say that the release was
/// committed. An abort has no owner's signature, so an honest voter of the home cluster and an
/// honest voter of every guardian must all report it.
///
/// A stolen key can sign a release of a locked version, which no honest voter of the home cluster
/// will commit. So where there may be versions, a guardian's word is not enough for a release. The
/// removal of a version takes a quorum of the home cluster, and an honest voter of every guardian.
pub(super) fn verdict(seen: &Evidence) -> Verdict {
    let Some((home, guardians)) = seen.clusters.split_first() else { return Verdict::Unknown };
    let has_release = |it: &Votes| it.released > it.tolerated;
    let is_released = match seen.is_revocable {
        // Whoever could continue the log without the release could also complete the upload.
        true => !seen.could_others_recover && seen.clusters.iter().all(has_release),
        false if seen.is_released_here || has_release(home) => true,
        false => !seen.may_have_versions && guardians.iter().any(has_release),
    };
    let do_spares_agree = seen.spares == 0 || 2 * seen.spares_that_saw_end > seen.spares;
    let is_aborted = do_spares_agree && seen.clusters.iter().all(|it| it.aborted > it.tolerated);
    let is_removed = do_spares_agree
        && home.removed >= home.quorum
        && guardians.iter().all(|it| it.removed > it.tolerated);
    if is_released || is_aborted || is_removed {
        Verdict::Ended
    } else if seen.is_denied_by_quorum {
        Verdict::Live
    } else {
        Verdict::Unknown
    }
}

/// A period in which the released parts of earlier multipart uploads are not erased, nor the removed versions
/// of a bucket that allows locks. It begins when nodes are lost, since they may be only cut off, and
/// may complete an upload with those parts or lock those versions. Both
/// ends are times since 1970.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct PartsHold {
    from: Duration,
    until: Duration,
}

impl PartsHold {
    const TIMEOUTS: u32 = 10;

    /// The hold that a loss at `now` begins. It never ends before the `earlier` one would have.
    pub(crate) fn after_loss(earlier: Option<Self>, now: Duration, timers: Timers) -> Self {
        let until = now + timers.timeout() * Self::TIMEOUTS;
        Self { from: now, until: earlier.map_or(until, |it| it.until.max(until)) }
    }

    pub(super) fn end_millis(self) -> u64 {
        self.until.as_millis() as u64
    }

    /// Whether the hold keeps the parts of an upload that was `begun` at this time.
    pub(super) fn keeps(self, begun: Duration, now: Duration) -> bool {
        begun <= self.from && now < self.until
    }
}

/// Whether a node erases an ended upload at once, without a grace period for readers.
pub(super) fn skips_grace(used_bytes: u64, free_bytes: Option<u64>, is_leaving: bool) -> bool {
    let least_free = (used_bytes / USED_PER_FREE).max(TIGHT_BYTES as u64);
    is_leaving || free_bytes.is_some_and(|free| free < least_free)
}

/// What a holder does about a deletion that it has postponed for the grace period.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum DeletionStep {
    Erase,
    AskAgainLater,
    /// Keeps the data, and stops asking.
    Forget,
}

/// Decides what to do about a postponed deletion. `has_ended` must come from asking again now,
/// because a merge after a partition can revive an upload. `overdue` is how long ago the grace
/// period ended, or `None` if it has not ended.
pub(super) fn for_deletion(
    has_ended: bool,
    overdue: Option<Duration>,
    timers: Timers,
) -> DeletionStep {
    if has_ended {
        DeletionStep::Erase
    } else if overdue > Some(timers.read_grace() * GRACES_TO_CONFIRM) {
        DeletionStep::Forget
    } else {
        DeletionStep::AskAgainLater
    }
}

#[cfg(test)]
mod tests {
    use datacube_overlay::Settings;

    use super::*;

    const HOUR: u64 = 3600;

    /// The timers for the default membership timeout, which is three days.
    fn timers() -> Timers {
        Timers::of(&Settings::default())
    }

    const SILENCE: Votes = Votes { released: 0, aborted: 0, removed: 0, tolerated: 1, quorum: 3 };

    /// Evidence of nothing but the answers of these `clusters`.
    fn only(clusters: Vec<Votes>) -> Evidence {
        Evidence {
            is_released_here: false,
            clusters,
            spares: 0,
            spares_that_saw_end: 0,
            may_have_versions: false,
            is_denied_by_quorum: false,
            is_revocable: false,
            could_others_recover: false,
        }
    }

    #[test]
    fn no_guardian_and_no_minority_of_the_home_cluster_can_end_a_version() {
        use Verdict::*;
        for (released, removed, expected) in [
            ([1, 4, 1], [0, 0, 0], Unknown),
            ([2, 0, 0], [0, 0, 0], Ended),
            ([0, 0, 0], [2, 4, 4], Unknown),
            ([0, 0, 0], [4, 4, 1], Unknown),
            ([0, 0, 0], [3, 2, 2], Ended),
        ] {
            let votes = |(released, removed)| Votes { released, removed, ..SILENCE };
            let clusters = released.into_iter().zip(removed).map(votes).collect();
            let seen = Evidence { may_have_versions: true, ..only(clusters) };
            assert_eq!(verdict(&seen), expected, "{seen:?}");
        }
    }

    #[test]
    fn a_lease_lapses_after_two_timeouts_and_an_overwrite_waits_for_one_audit_interval() {
        let open = Stage::Open { renewals: 7 };
        let [deleted, overwritten] =
            [false, true].map(|is_overwritten| Stage::Ended { is_overwritten });
        for (stage, seconds, expected) in [
            (open, 144 * HOUR - 1, UploadStep::Wait),
            (open, 144 * HOUR, UploadStep::Abort { renewals: 7 }),
            (deleted, 0, UploadStep::NotifyHolders),
            (overwritten, 29, UploadStep::Wait),
            (overwritten, 30, UploadStep::NotifyHolders),
        ] {
            assert_eq!(
                for_upload(stage, Duration::from_secs(seconds), timers()),
                expected,
                "{stage:?} for {seconds} s"
            );
        }
    }

    #[test]
    fn an_upload_has_ended_only_on_the_word_of_enough_voters() {
        use Verdict::*;
        // Each cluster has a core of four, and is listed as (voters that said released, voters that
        // said aborted). The next column is (spares that saw the abort, all spares).
        #[rustfmt::skip]
        let cases: [(&str, &[_], _, _); 9] = [
            ("silence",                        &[(0, 0), (0, 0), (0, 0)], (0, 0), Unknown),
            ("one release in each cluster",    &[(1, 0), (1, 0), (1, 0)], (0, 0), Unknown),
            ("two releases at a guardian",     &[(0, 0), (2, 0), (0, 0)], (0, 0), Ended),
            ("an abort by a hostile core",     &[(0, 4), (0, 0), (0, 0)], (0, 0), Unknown),
            ("an abort that a guardian lacks", &[(0, 4), (0, 4), (0, 1)], (0, 0), Unknown),
            ("an abort that all have",         &[(0, 2), (0, 2), (0, 2)], (0, 0), Ended),
            ("one cluster with no spares",     &[(0, 2)],                 (0, 0), Ended),
            ("half of the spares",             &[(0, 4)],                 (2, 4), Unknown),
            ("most of the spares",             &[(0, 2)],                 (3, 4), Ended),
        ];
        for (case, clusters, (spares_that_saw_end, spares), expected) in cases {
            let votes = |&(released, aborted)| Votes { released, aborted, ..SILENCE };
            let seen = Evidence {
                spares,
                spares_that_saw_end,
                ..only(clusters.iter().map(votes).collect())
            };
            assert_eq!(verdict(&seen), expected, "{case}");
            let denied = verdict(&Evidence { is_denied_by_quorum: true, ..seen.clone() });
            assert_eq!(denied, if expected == Ended { Ended } else { Live }, "{case}");
            assert_eq!(verdict(&Evidence { is_released_here: true, ..seen }), Ended, "{case}");
        }
    }

    #[test]
    fn only_a_node_that_is_leaving_or_low_on_room_skips_the_grace_period() {
        for (used_mib, free_mib, is_leaving, expected) in [
            (800, None, false, false),
            (800, None, true, true),
            (800, Some(100), false, false),
            (800, Some(99), false, true),
            (0, Some(17), false, false),
            (0, Some(16), false, true),
        ] {
            let free_bytes = free_mib.map(|mib: u64| mib << 20);
            assert_eq!(
                skips_grace(used_mib << 20, free_bytes, is_leaving),
                expected,
                "{used_mib} {free_mib:?}"
            );
        }
    }

    #[test]
    fn a_deletion_that_is_not_confirmed_never_erases() {
        use DeletionStep::*;
        for (has_ended, overdue, expected) in [
            (true, None, Erase),
            (true, Some(2 * HOUR), Erase),
            (false, None, AskAgainLater),
            (false, Some(HOUR), AskAgainLater),
            (false, Some(HOUR + 1), Forget),
        ] {
            assert_eq!(
                for_deletion(has_ended, overdue.map(Duration::from_secs), timers()),
                expected,
                "{overdue:?}"
            );
        }
    }

    #[test]
    fn the_abort_of_a_multipart_upload_must_reach_everyone_who_could_complete_it() {
        for (released, could_others_recover, expected) in [
            ([2, 2, 2], false, Verdict::Ended),
            ([4, 4, 1], false, Verdict::Unknown),
            ([3, 4, 4], true, Verdict::Unknown),
        ] {
            let seen = Evidence {
                is_released_here: true,
                is_revocable: true,
                could_others_recover,
                ..only(released.map(|released| Votes { released, ..SILENCE }).into())
            };
            assert_eq!(verdict(&seen), expected, "{seen:?}");
        }
    }

    #[test]
    fn parts_are_held_for_ten_timeouts_after_a_loss_that_came_after_their_upload_began() {
        let hours = |count| Duration::from_secs(count * HOUR);
        let first = PartsHold::after_loss(None, hours(2), timers());
        let second = PartsHold::after_loss(Some(first), hours(5), timers().changed_to(hours(1)));
        for (hold, begun, now, expected) in [
            (first, 1, 721, true),
            (first, 1, 722, false),
            (first, 3, 4, false),
            (second, 3, 721, true),
        ] {
            assert_eq!(hold.keeps(hours(begun), hours(now)), expected, "{hold:?} {begun} {now}");
        }
    }
}
