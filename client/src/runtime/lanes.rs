//! Memory budgets for work that waits on a peer, divided so that a slow peer cannot hold memory
//! that other work needs.
//!
//! Work starts in one of two fast lanes, one for small transfers and one for large ones. If the
//! peer keeps the work waiting, the work moves to the slow lane and frees its memory in the fast
//! lane. If the slow lane is full, the work stays in its fast lane, so the three lanes together
//! bound the memory.

use std::time::Duration;

use tokio::time::sleep;

use super::budget::{Budget, Permit};

/// A transfer up to this size never waits behind a larger one.
const SMALL_BYTES: usize = 256 << 10;
/// The size of the lane for large transfers, as a multiple of the lane for small ones.
const LARGE_PER_SMALL: usize = 4;

pub struct Lanes {
    small: Budget,
    large: Budget,
    slow: Budget,
}

/// Part of some [`Lanes`], returned when dropped.
pub struct LanePermit {
    _permit: Permit,
    bytes: usize,
    /// The slow lane to move to. `None` once the permit has moved there.
    slow_lane: Option<Budget>,
}

impl Lanes {
    pub fn new(fast_bytes: usize, slow_bytes: usize) -> Self {
        Self {
            small: Budget::new(fast_bytes / LARGE_PER_SMALL),
            large: Budget::new(fast_bytes),
            slow: Budget::new(slow_bytes),
        }
    }

    pub async fn take(&self, bytes: usize) -> LanePermit {
        let lane = if bytes <= SMALL_BYTES { &self.small } else { &self.large };
        LanePermit { _permit: lane.take(bytes).await, bytes, slow_lane: Some(self.slow.clone()) }
    }
}

/// Runs `work`, and moves `permits` to their slow lanes if the work takes longer than `time_limit`.
pub async fn waiting_on_peer<T>(
    permits: &mut [LanePermit],
    time_limit: Duration,
    work: impl Future<Output = T>,
) -> T {
    let make_way = async {
        if !permits.is_empty() {
            sleep(time_limit).await;
        }
        for permit in permits {
            if let Some(slow_lane) = &permit.slow_lane {
                permit._permit = slow_lane.take(permit.bytes).await;
                permit.slow_lane = None;
            }
        }
        std::future::pending().await
    };
    tokio::select! {
        biased;
        outcome = work => outcome,
        never = make_way => never,
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    const LARGE: usize = 4 * SMALL_BYTES;

    #[tokio::test(start_paused = true)]
    async fn stalled_work_makes_way_until_the_slow_lane_is_full() {
        let lanes = Lanes::new(LARGE, LARGE);
        let time_limit = Duration::from_secs(1);
        let mut stalled = Vec::new();
        for has_room in [true, false] {
            let mut permit = [lanes.take(LARGE).await];
            assert!(lanes.take(LARGE).now_or_never().is_none());
            waiting_on_peer(&mut permit, time_limit, sleep(2 * time_limit)).await;
            assert_eq!(lanes.take(LARGE).now_or_never().is_some(), has_room);
            assert!(lanes.take(SMALL_BYTES).now_or_never().is_some());
            stalled.push(permit);
        }
    }
}
