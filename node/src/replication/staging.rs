//! Which generations of the catalog are still being downloaded, and so are not yet litter.

use std::collections::BTreeSet;
use std::sync::Arc;

use datacube_client::runtime::Signal;
use datacube_protocol::catalog::Generation;

#[derive(Default, Clone)]
pub(crate) struct SnapshotStaging(Arc<Signal<Reservations>>);

#[derive(Default)]
struct Reservations {
    reserved: BTreeSet<Generation>,
    is_untidy: bool,
}

/// Keeps a generation from being swept. Hold it until a tip that names the generation is written.
pub(crate) struct Reservation {
    pub(crate) generation: Generation,
    staging: SnapshotStaging,
}

impl SnapshotStaging {
    pub(crate) fn reserve(&self, generation: Generation) -> Reservation {
        self.0.update(|locations| locations.reserved.insert(generation));
        Reservation { generation, staging: self.clone() }
    }

    /// Runs `look` on the reserved generations, while none can be reserved or let go.
    pub(crate) fn inspect<R>(&self, look: impl FnOnce(&BTreeSet<Generation>) -> R) -> R {
        self.0.read(|locations| look(&locations.reserved))
    }

    pub(crate) fn ask_for_sweep(&self) {
        self.0.update(|locations| locations.is_untidy = true);
    }

    pub(crate) async fn until_untidy(&self) {
        self.0.wait_for(|locations| locations.is_untidy.then_some(())).await;
        self.0.update(|locations| locations.is_untidy = false);
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.staging.0.update(|locations| {
            locations.reserved.remove(&self.generation);
            locations.is_untidy = true;
        });
    }
}
