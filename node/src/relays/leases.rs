//! Counts the circuits that each peer has, so that none can crowd out the others'.

use std::collections::BTreeMap;
use std::sync::Mutex;

use datacube_overlay::traversal::{CIRCUIT_LEASE, Circuit};
use datacube_protocol::sync::lock;
use tokio::time::Instant;

/// When each circuit of each holder was last renewed, and when the lapsed ones were last removed.
pub(super) struct Leases<H>(Mutex<(BTreeMap<H, Held>, Instant)>);

type Held = BTreeMap<Circuit, Instant>;

impl<H: Ord> Leases<H> {
    pub(super) fn new() -> Self {
        Self(Mutex::new((BTreeMap::new(), Instant::now())))
    }

    /// Takes or renews a circuit. Returns false if that would give `holder` more than the `most`.
    pub(super) fn take(&self, holder: H, circuit: Circuit, most: usize) -> bool {
        let (holders, swept) = &mut *lock(&self.0);
        if swept.elapsed() >= CIRCUIT_LEASE / 10 {
            *swept = Instant::now();
            holders.retain(|_, held| {
                held.retain(|_, renewed| renewed.elapsed() < CIRCUIT_LEASE);
                !held.is_empty()
            });
        }
        let held = holders.entry(holder).or_default();
        let has_room = held.len() < most || held.contains_key(&circuit);
        held.extend(has_room.then(|| (circuit, Instant::now())));
        has_room
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_holder_at_its_limit_can_renew_and_stops_no_other() {
        let leases = Leases::new();
        let take = |holder, label| leases.take(holder, Circuit(label), 2);
        assert_eq!(
            [take(1, 1), take(1, 2), take(1, 3), take(1, 1), take(2, 3)],
            [true, true, false, true, true]
        );
        tokio::time::advance(CIRCUIT_LEASE).await;
        assert!(take(1, 3));
    }
}
