//! Limits on callers who have no keys, so that they cannot take every connection from those who have.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use http::header;
use s3s::S3ErrorCode as Code;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use crate::call::lock;
use crate::failure::{Result, fail};

pub(super) const DEFAULT_GUESTS: usize = 64;
/// With those that wait, this leaves a quarter of the connections to others.
pub(super) const MAX_GUESTS: usize = 256;
const MAX_WAITING: usize = 128;
const LONGEST_WAIT: Duration = Duration::from_secs(10);

pub(crate) struct GuestLimit {
    limit: usize,
    all: Arc<Share>,
    /// One address gets half of each.
    by_address: Mutex<BTreeMap<IpAddr, Weak<Share>>>,
}

struct Share {
    running: Arc<Semaphore>,
    /// Those that are running or waiting.
    admitted: Arc<Semaphore>,
}

/// Held until the last byte of the reply has been sent.
pub(crate) struct Seat {
    _permits: [OwnedSemaphorePermit; 4],
    _share: Arc<Share>,
}

impl Share {
    fn new(running: usize, waiting: usize) -> Arc<Self> {
        Arc::new(Self {
            running: Semaphore::new(running).into(),
            admitted: Semaphore::new(running + waiting).into(),
        })
    }
}

impl GuestLimit {
    pub(super) fn new(limit: usize) -> Self {
        Self { limit, all: Share::new(limit, MAX_WAITING), by_address: Mutex::default() }
    }

    pub(crate) async fn admit(&self, address: IpAddr) -> Result<Seat> {
        let share = self.share_of(address);
        let take = async {
            let own_place = share.admitted.clone().try_acquire_owned().ok()?;
            let place = self.all.admitted.clone().try_acquire_owned().ok()?;
            let own_turn = share.running.clone().acquire_owned().await.ok()?;
            Some([own_place, place, own_turn, self.all.running.clone().acquire_owned().await.ok()?])
        };
        match timeout(LONGEST_WAIT, take).await {
            Ok(Some(permits)) => Ok(Seat { _permits: permits, _share: share }),
            _ => Err(fail(
                Code::SlowDown,
                "too many requests from callers with no keys are in progress; try again soon",
            )
            .with_header(header::RETRY_AFTER, "1")
            .with_header(header::CONNECTION, "close")),
        }
    }

    fn share_of(&self, address: IpAddr) -> Arc<Share> {
        // One machine often has a whole /64.
        let address = match address {
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
            address => address,
        };
        let shares = &mut *lock(&self.by_address);
        shares.get(&address).and_then(Weak::upgrade).unwrap_or_else(|| {
            shares.retain(|_, share| share.strong_count() > 0);
            let share = Share::new(self.limit.div_ceil(2), MAX_WAITING / 2);
            shares.insert(address, Arc::downgrade(&share));
            share
        })
    }
}
