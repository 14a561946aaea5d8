//! The views that a node or a client has verified, and how recently each was found to be current.

use std::collections::BTreeMap;
use std::sync::Arc;

use datacube_overlay::{Id, Span, Term, encoding};
use datacube_storage::{Batch, Error, Store};
use tokio::time::Instant;

use crate::keyspace;
use crate::network::{Cluster, Link, Network};
use crate::runtime::Signal;

pub(crate) struct Atlas {
    /// With a number that goes up whenever anything has changed shape.
    known: Signal<(u64, Network)>,
    pub(super) notes: Signal<BTreeMap<Span, Note>>,
    /// A node keeps every link that it has verified, and so can prove every view that it has.
    archive: Option<Arc<dyn Store>>,
}

#[derive(Default, Clone, Copy)]
pub(super) struct Note {
    /// Decisions up to here are known to have been made.
    height: u64,
    /// When the last lookup that has ended began, and whether it reached a quorum.
    pub(super) checked: Option<(Instant, bool)>,
    /// When the lookup in progress began.
    pub(super) checking: Option<Instant>,
}

impl Atlas {
    pub(crate) fn new(network: Network, archive: Option<Arc<dyn Store>>) -> Self {
        Self { known: Signal::new((0, network)), notes: Signal::default(), archive }
    }

    pub(crate) fn network(&self) -> Network {
        self.known.read(|(_, network)| network.clone())
    }

    pub(crate) fn owner(&self, position: &Id) -> Cluster {
        self.known.read(|(_, network)| network.owner(position).clone())
    }

    /// Waits until `look` finds something.
    pub(crate) async fn wait_for<R>(&self, mut look: impl FnMut(&Network) -> Option<R>) -> R {
        self.known.wait_for(|(_, network)| look(network)).await
    }

    pub(crate) fn version(&self) -> u64 {
        self.known.read(|(version, _)| *version)
    }

    pub(crate) async fn changed_since(&self, seen: u64) {
        self.known.wait_for(|(version, _)| (*version != seen).then_some(())).await;
    }

    /// Wakes those who wait for a change of shape, such as a log that has begun or ended.
    pub(crate) fn stir(&self) {
        self.known.update(|(version, _)| *version += 1);
    }

    /// Takes up what `network` adds, after keeping the `links` that led to it. This may block.
    pub(crate) fn adopt(&self, network: &Network, links: &[(Term, Link)]) -> Result<(), Error> {
        if let Some(archive) = self.archive.as_ref().filter(|_| !links.is_empty()) {
            let mut batch = Batch::new();
            for (term, link) in links {
                batch.put(keyspace::link(term), encoding::encode(link));
            }
            archive.write(batch)?;
        }
        self.change(|known| known.union(network));
        Ok(())
    }

    pub(crate) fn change(&self, next: impl Fn(&Network) -> Network) {
        if self.known.read(|(_, known)| next(known) == *known) {
            return;
        }
        self.known.update(|(version, known)| (*version, *known) = (*version + 1, next(known)));
        let network = self.network();
        self.notes.update(|notes| {
            notes.retain(|span, _| network.owner(&span.first()).view().span() == *span);
        });
    }

    /// The height that members should have reached before they answer about `position`.
    pub(super) fn height(&self, position: &Id) -> u64 {
        let cluster = self.owner(position);
        self.note(cluster.view().span()).height.max(cluster.since())
    }

    /// Notes that `cluster` has reached `height`, which must truly have been decided.
    pub(crate) fn expect_height(&self, cluster: &Cluster, height: u64) {
        self.notes.update(|notes| {
            let note = notes.entry(cluster.view().span()).or_default();
            note.height = note.height.max(height);
        });
    }

    pub(super) fn note(&self, span: Span) -> Note {
        self.notes.read(|notes| notes.get(&span).copied().unwrap_or_default())
    }
}
