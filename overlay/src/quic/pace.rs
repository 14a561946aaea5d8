//! Bandwidth limits. A frame is sent or read a piece at a time, and each piece books a slot on the
//! limits that apply to it.
//!
//! The head of a request and the first piece of a reply never wait, so no limit delays a ping or an
//! agreement. The rest of a reply's head, and a small body, wait only for each other. Large bodies get
//! what is left.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use super::admission_control::source_of;

const LEAST_PIECE_BYTES: usize = 16 << 10;
/// At a high rate the pieces are larger, so that there are at most this many each second.
const PIECES_PER_SECOND: u64 = 500;
/// QUIC, UDP, IP and Ethernet add about this much to the bytes of a stream.
const OVERHEAD: f64 = 1.05;
/// Unused time can be made up for this long. That covers timers which fire late.
const CREDIT: Duration = Duration::from_millis(50);
/// Traffic that does not wait delays large bodies by at most this long.
const MAX_DEBT: Duration = Duration::from_secs(2);
/// Under a limit, a peer may send only this far ahead of the reader, on each stream.
const WINDOW: Duration = Duration::from_millis(100);

/// Each sender of relayed packets is assured one part in this many of a limit, so that one who floods it cannot
/// stop the others' pings and votes. Their packets may run this far ahead of the limit.
const ASSURED_SHARES: u32 = 16;
const ASSURED_DEBT: Duration = Duration::from_secs(1);
const MAX_SENDERS: usize = 1024;

/// An endpoint's bandwidth limits, each in bytes a second. `None` is no limit.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct RateLimits {
    /// On everything that it sends.
    pub upload: Option<u64>,
    /// On everything that it receives.
    pub download: Option<u64>,
    /// On the bodies of the replies that it gets, and separately on the bodies of the replies that it
    /// [marks as repair](crate::transport::Exchange::mark_as_repair).
    pub repair: Option<u64>,
}

/// How a piece of a frame waits for its slot.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Priority {
    Immediate,
    Urgent,
    Bulk,
}

/// One limit, in one direction.
struct Limit {
    bytes_per_second: u64,
    /// When all booked pieces, and the urgent ones alone, will have crossed.
    booked: Mutex<(Instant, Instant)>,
    relayed: Mutex<Relayed>,
}

struct Relayed {
    /// When the next packet may go.
    next: Instant,
    /// When each sender will be within its assured share again.
    senders: BTreeMap<IpAddr, Instant>,
}

impl Limit {
    fn time_for(&self, bytes: usize) -> Duration {
        Duration::from_secs_f64(bytes as f64 * OVERHEAD / self.bytes_per_second as f64)
    }

    /// Books `bytes` of relayed packets, if they can go now. They cannot wait, so they get up to half of
    /// the limit while the endpoint's own transfers want it too.
    fn admit(&self, sender: IpAddr, bytes: usize) -> bool {
        let time = self.time_for(bytes);
        let now = Instant::now();
        let earliest = now.checked_sub(CREDIT).unwrap_or(now);
        let Relayed { next, senders } =
            &mut *self.relayed.lock().unwrap_or_else(PoisonError::into_inner);
        if senders.len() >= MAX_SENDERS {
            senders.retain(|_, until| *until > earliest);
        }
        let own = senders.get(&sender).map_or(earliest, |until| earliest.max(*until));
        let is_assured = own <= now && *next <= now + ASSURED_DEBT && senders.len() < MAX_SENDERS;
        if is_assured {
            senders.insert(sender, own + time * ASSURED_SHARES);
        } else if *next > now {
            return false;
        }
        let (all, _) = &mut *self.booked.lock().unwrap_or_else(PoisonError::into_inner);
        *next = earliest.max(*next) + if *all > now { 2 * time } else { time };
        *all = earliest.max(*all) + time;
        true
    }

    /// Books `bytes`, and returns when they may go.
    fn book(&self, bytes: usize, priority: Priority) -> Instant {
        let time = self.time_for(bytes);
        let now = Instant::now();
        let earliest = now.checked_sub(CREDIT).unwrap_or(now);
        let (all, urgent) = &mut *self.booked.lock().unwrap_or_else(PoisonError::into_inner);
        let free = earliest.max(*all);
        *all = free + time;
        match priority {
            Priority::Bulk => free,
            Priority::Urgent => {
                let start = earliest.max(*urgent);
                *urgent = start + time;
                start
            }
            Priority::Immediate => {
                *all = free.max((free + time).min(now + MAX_DEBT));
                now
            }
        }
    }
}

/// The limits that apply to one part of a frame.
#[derive(Clone, Default)]
pub(super) struct Pace(Vec<Arc<Limit>>);

impl Pace {
    fn and(&self, bytes_per_second: Option<u64>) -> Self {
        let limit = |rate: u64| {
            Arc::new(Limit {
                bytes_per_second: rate.max(1),
                booked: Mutex::new((Instant::now(), Instant::now())),
                relayed: Mutex::new(Relayed { next: Instant::now(), senders: BTreeMap::new() }),
            })
        };
        Self(self.0.iter().cloned().chain(bytes_per_second.map(limit)).collect())
    }

    fn lowest_rate(&self) -> Option<u64> {
        self.0.iter().map(|limit| limit.bytes_per_second).min()
    }

    pub(super) fn is_limited(&self) -> bool {
        !self.0.is_empty()
    }

    pub(super) fn is_saturated(&self) -> bool {
        self.0.iter().any(|limit| {
            limit.booked.lock().unwrap_or_else(PoisonError::into_inner).0 > Instant::now()
        })
    }

    pub(super) fn piece_bytes(&self) -> usize {
        self.lowest_rate()
            .map_or(usize::MAX, |rate| ((rate / PIECES_PER_SECOND) as usize).max(LEAST_PIECE_BYTES))
    }

    /// The receive window of a stream that is read at this pace, where `usual` is that with no limit.
    pub(super) fn window_bytes(&self, usual: u32) -> u32 {
        let window = |rate: u64| {
            (rate as f64 * WINDOW.as_secs_f64()).max(2.0 * LEAST_PIECE_BYTES as f64) as u32
        };
        self.lowest_rate().map_or(usual, window).min(usual)
    }

    pub(super) async fn take(&self, bytes: usize, priority: Priority) {
        // One limit after another, so that a slot is never booked on one while another holds it up.
        for limit in self.0.iter().rev() {
            let start = limit.book(bytes, priority);
            if start > Instant::now() {
                sleep_until(start).await;
            }
        }
    }
}

/// All of an endpoint's limits.
#[derive(Default)]
pub(super) struct Paces {
    pub(super) sending: Pace,
    pub(super) receiving: Pace,
    pub(super) sending_repair: Pace,
    pub(super) receiving_repair: Pace,
}

impl Paces {
    pub(super) fn new(limits: RateLimits) -> Self {
        let sending = Pace::default().and(limits.upload);
        let receiving = Pace::default().and(limits.download);
        Self {
            sending_repair: sending.and(limits.repair),
            receiving_repair: receiving.and(limits.repair),
            sending,
            receiving,
        }
    }

    /// Whether the limits let this many bytes be relayed now.
    pub(super) fn admit_relayed(&self, sender: IpAddr, bytes: usize) -> bool {
        let mut limits = Vec::from_iter(self.sending.0.iter().chain(&self.receiving.0));
        // The lower limit first, so that the other is not charged for what that one drops.
        limits.sort_by_key(|limit| limit.bytes_per_second);
        limits.into_iter().all(|limit| limit.admit(source_of(sender), bytes))
    }
}

#[cfg(test)]
mod tests {
    use futures_util::future::{join, join_all};
    use tokio::time::sleep;

    use super::*;

    const RATE: u64 = 1 << 20;

    async fn send(pace: &Pace, bytes: usize, priority: Priority) -> f64 {
        let started = Instant::now();
        for _ in 0..bytes / pace.piece_bytes() {
            pace.take(pace.piece_bytes(), priority).await;
        }
        started.elapsed().as_secs_f64()
    }

    #[tokio::test(start_paused = true)]
    async fn many_transfers_share_a_limit_and_hold_up_nothing_urgent() {
        let pace = Pace::default().and(Some(RATE));
        let bulk = join_all((0..100).map(|_| send(&pace, 1 << 20, Priority::Bulk)));
        let urgent = async {
            sleep(Duration::from_secs(10)).await;
            (
                send(&pace, 16 << 10, Priority::Immediate).await,
                send(&pace, 1 << 20, Priority::Urgent).await,
            )
        };
        let (bulk, (immediate, urgent)) = join(bulk, urgent).await;
        assert!(immediate == 0.0 && urgent < 1.1, "{immediate} {urgent}");
        assert!((105.0..107.0).contains(&bulk[99]), "{}", bulk[99]);
    }

    #[tokio::test(start_paused = true)]
    async fn repair_obeys_the_lower_of_two_limits_and_slows_nothing_else() {
        for (upload, repair) in [(RATE, 4 * RATE), (4 * RATE, RATE)] {
            let paces = Paces::new(RateLimits {
                upload: Some(upload),
                download: None,
                repair: Some(repair),
            });
            assert_eq!(send(&paces.sending_repair, 4 << 20, Priority::Bulk).await.round(), 4.0);
            assert_eq!(
                send(&paces.sending, 4 * upload as usize, Priority::Bulk).await.round(),
                4.0
            );
            assert!(!paces.receiving.is_limited());
        }
    }

    #[tokio::test(start_paused = true)]
    async fn relaying_takes_a_whole_limit_or_shares_it_evenly_with_the_nodes_own_transfers() {
        let paces = Paces::new(RateLimits { upload: Some(RATE), ..RateLimits::default() });
        let relay_for_ten_seconds = async || {
            let mut bytes = 0;
            for _ in 0..10_000 {
                bytes +=
                    (0..4).filter(|_| paces.admit_relayed([192, 0, 2, 1].into(), 1200)).count()
                        * 1200;
                assert!(
                    paces.admit_relayed([192, 0, 2, 2].into(), 10),
                    "a flood stopped a trickle"
                );
                sleep(Duration::from_millis(1)).await;
            }
            bytes as f64 * OVERHEAD / (10 * RATE) as f64
        };
        let alone = relay_for_ten_seconds().await;
        assert!((0.95..1.02).contains(&alone), "{alone}");

        let own = join_all((0..4).map(|_| send(&paces.sending, 2 << 20, Priority::Bulk)));
        let (shared, own) = join(relay_for_ten_seconds(), own).await;
        assert!((0.45..0.55).contains(&shared) && own[3] > 13.0, "{shared} {own:?}");
    }
}
