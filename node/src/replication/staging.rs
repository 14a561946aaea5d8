//! Which generations of the catalog are still being downloaded, and so are not yet litter.

use std::collections::BTreeSet;
use std::sync::Arc;

use datacube_client::runtime::Signal;
use datacube_protocol::catalog::Generation;

#[derive(Default, Clone)]
pub(crate) struct Shelving(Arc<Signal<Shelves>>);

#[derive(Default)]
struct Shelves {
    reserved: BTreeSet<Generation>,
    is_untidy: bool,
}

/// Keeps a generation from being swept. Hold it until a tip that names the generation is written.
pub(crate) struct Reservation {
    pub(crate) generation: Generation,
    shelving: Shelving,
}

impl Shelving {
    pub(crate) fn reserve(&self, generation: Generation) -> Reservation {
        self.0.update(|shelves| shelves.reserved.insert(generation));
        Reservation { generation, shelving: self.clone() }
    }

    /// Runs `look` on the reserved generations, while none can be reserved or let go.
    pub(crate) fn inspect<R>(&self, look: impl FnOnce(&BTreeSet<Generation>) -> R) -> R {
        self.0.read(|shelves| look(&shelves.reserved))
    }

    pub(crate) fn ask_for_sweep(&self) {
        self.0.update(|shelves| shelves.is_untidy = true);
    }

    pub(crate) async fn until_untidy(&self) {
        self.0.wait_for(|shelves| shelves.is_untidy.then_some(())).await;
        self.0.update(|shelves| shelves.is_untidy = false);
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.shelving.0.update(|shelves| {
            shelves.reserved.remove(&self.generation);
            shelves.is_untidy = true;
        });
    }
}
