//! Snapshot staging: tracks which generations of a catalog are still being downloaded, so that the
//! [sweep](super::sweep) does not delete them.

use std::collections::BTreeSet;
use std::sync::Arc;

use datacube_client::runtime::Signal;
use datacube_protocol::catalog::Generation;

#[derive(Default, Clone)]
pub(super) struct SnapshotStaging(Arc<Signal<Reservations>>);

#[derive(Default)]
struct Reservations {
    reserved: BTreeSet<Generation>,
    is_sweep_due: bool,
}

/// Keeps a generation from being swept. Hold it until a tip that names the generation is written.
pub(super) struct Reservation {
    pub(super) generation: Generation,
    staging: SnapshotStaging,
}

impl SnapshotStaging {
    pub(super) fn reserve(&self, generation: Generation) -> Reservation {
        self.0.update(|reservations| reservations.reserved.insert(generation));
        Reservation { generation, staging: self.clone() }
    }

    /// Runs `look` on the reserved generations. No generation can be reserved or released
    /// meanwhile.
    pub(super) fn inspect<R>(&self, look: impl FnOnce(&BTreeSet<Generation>) -> R) -> R {
        self.0.read(|reservations| look(&reservations.reserved))
    }

    pub(super) fn ask_for_sweep(&self) {
        self.0.update(|reservations| reservations.is_sweep_due = true);
    }

    pub(super) async fn until_sweep_is_due(&self) {
        self.0.wait_for(|reservations| reservations.is_sweep_due.then_some(())).await;
        self.0.update(|reservations| reservations.is_sweep_due = false);
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.staging.0.update(|reservations| {
            reservations.reserved.remove(&self.generation);
            reservations.is_sweep_due = true;
        });
    }
}
