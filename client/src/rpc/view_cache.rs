//! The views that a node or a client has verified, and how recently each was found to be current.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use datacube_overlay::{Era, Id, PublicKey, Span, Term, View, encoding};
use datacube_protocol::keyspace;
use datacube_protocol::sync::lock;
use datacube_protocol::timers::Timers;
use datacube_protocol::views::{Cluster, Link, Network};
use datacube_storage::{Batch, Error, Reader, Store};
use tokio::time::Instant;

use crate::runtime::Signal;

/// So many times in as many membership timeouts, a cluster moves to a new era for a rival that has
/// too few followers to be sure of. It takes an honest node that long to become one.
const CONCESSIONS: u32 = 4;

pub struct ViewCache {
    /// With a number that goes up whenever anything has changed shape.
    known: Signal<(u64, Network)>,
    pub(crate) notes: Signal<BTreeMap<Span, Note>>,
    /// A node keeps every link that it has verified, and so can prove every view that it has.
    pub(crate) archive: Option<Arc<dyn Store>>,
    /// The terms that this node has seen fall for itself.
    pub failed: Mutex<BTreeMap<Term, FailureSeen>>,
    /// This node's last few terms that had a rival of a later era and fewer followers, and when that
    /// was last found.
    outranked: Mutex<Vec<(Term, Instant)>>,
    /// Held while histories are compared.
    pub(crate) contest: tokio::sync::Mutex<()>,
    adopting: Mutex<()>,
}

/// What a node knows of a cluster that it has seen fall.
pub struct FailureSeen {
    /// Of its own copy.
    pub catalog_hash: [u8; 32],
    /// If it is the node's own cluster: the members that could be seated.
    pub fit: Vec<PublicKey>,
}

#[derive(Default, Clone, Copy)]
pub(crate) struct Note {
    /// Decisions up to here are known to have been made, in this era.
    height: (Era, u64),
    /// When an answer of its voters was last compared with its guardians'.
    pub(super) compared: Option<Instant>,
    /// Its voters of this term have been caught serving what is out of date.
    pub(super) distrusted: Option<Term>,
    /// When the last lookup that has ended began, and whether it reached a quorum.
    pub(crate) checked: Option<(Instant, bool)>,
    /// When the lookup in progress began.
    pub(crate) checking: Option<Instant>,
}

impl ViewCache {
    pub fn new(network: Network, archive: Option<Arc<dyn Store>>) -> Self {
        let (notes, failed, outranked, contest, adopting) = Default::default();
        Self {
            known: Signal::new((0, network)),
            notes,
            archive,
            failed,
            outranked,
            contest,
            adopting,
        }
    }

    pub fn network(&self) -> Network {
        self.known.read(|(_, network)| network.clone())
    }

    pub fn cluster_of(&self, position: &Id) -> Cluster {
        self.known.read(|(_, network)| network.cluster_of(position).clone())
    }

    /// Waits until `look` finds something.
    pub async fn wait_for<R>(&self, mut look: impl FnMut(&Network) -> Option<R>) -> R {
        self.known.wait_for(|(_, network)| look(network)).await
    }

    pub fn version(&self) -> u64 {
        self.known.read(|(version, _)| *version)
    }

    pub async fn changed_since(&self, seen: u64) {
        self.known.wait_for(|(version, _)| (*version != seen).then_some(())).await;
    }

    /// Wakes those who wait for a change of shape, such as a log that has begun or ended.
    pub fn notify(&self) {
        self.known.update(|(version, _)| *version += 1);
    }

    /// Takes up what `network` adds, after keeping the `links` that led to it. This may block.
    pub fn adopt(&self, network: &Network, links: &[(Term, Link)]) -> Result<(), Error> {
        // If a later era has been taken up meanwhile, these links would lead away from it.
        let _alone = lock(&self.adopting);
        let is_news = self.known.read(|(_, known)| known.union(network) != *known);
        if let Some(archive) = self.archive.as_ref().filter(|_| is_news && !links.is_empty()) {
            let mut batch = Batch::new();
            for (term, link) in links {
                batch.put(keyspace::link(term), encoding::encode(link));
            }
            archive.write(batch)?;
        }
        self.change(|known| known.union(network));
        Ok(())
    }

    pub fn change(&self, next: impl Fn(&Network) -> Network) {
        if self.known.read(|(_, known)| next(known) == *known) {
            return;
        }
        self.known.update(|(version, known)| (*version, *known) = (*version + 1, next(known)));
        let network = self.network();
        self.notes.update(|notes| {
            notes.retain(|span, _| network.cluster_of(&span.first()).view().span() == *span);
        });
    }

    /// The height that members should have reached before they answer about `position`.
    pub fn height(&self, position: &Id) -> u64 {
        let cluster = self.cluster_of(position);
        let (era, height) = self.note(cluster.view().span()).height;
        cluster.since().max(if era == cluster.view().era() { height } else { 0 })
    }

    /// Notes that `cluster` has reached `height`, which must truly have been decided.
    pub fn expect_height(&self, cluster: &Cluster, height: u64) {
        self.notes.update(|notes| {
            let note = notes.entry(cluster.view().span()).or_default();
            note.height = note.height.max((cluster.view().era(), height));
        });
    }

    /// Whether it is time to compare an answer of `cluster` with its guardians'. If so, the next is
    /// due after `pause`.
    pub fn should_compare(&self, cluster: &Cluster, pause: Duration) -> bool {
        self.notes.update(|notes| {
            let compared = &mut notes.entry(cluster.view().span()).or_default().compared;
            let is_due = compared.is_none_or(|last| last.elapsed() >= pause);
            *compared = is_due.then(Instant::now).or(*compared);
            is_due
        })
    }

    pub fn distrust(&self, view: &View) {
        self.notes
            .update(|notes| notes.entry(view.span()).or_default().distrusted = Some(view.term()));
    }

    pub fn is_distrusted(&self, view: &View) -> bool {
        self.note(view.span()).distrusted == Some(view.term())
    }

    /// Whether the keys of `view` have come to their present owners by way of a succession, or of
    /// another branch. This may block.
    pub fn was_failed_over(&self, view: &View) -> bool {
        let Some(archive) = &self.archive else { return false };
        [view.span().first(), view.span().last()].iter().any(|position| {
            let latest = self.cluster_of(position);
            let mut term = view.term();
            while latest.view().era() > view.era() && term != latest.view().term() {
                let link =
                    keyspace::load::<Link>(&**archive, &keyspace::link(&term)).ok().flatten();
                let views =
                    link.filter(|link| link.failed_term() != Some(term)).map(|link| link.views);
                match views.iter().flatten().find(|next| next.span().contains(position)) {
                    Some(next) => term = next.term(),
                    None => return true,
                }
            }
            false
        })
    }

    /// Whether the way to the present owner of `position` has led through `term`. This may block.
    pub fn has_passed(&self, position: &Id, mut term: Term) -> bool {
        let latest = self.cluster_of(position).view().term();
        while term != latest {
            let link = self.archive.as_ref().and_then(|archive| {
                keyspace::load::<Link>(&**archive, &keyspace::link(&term)).ok()?
            });
            match link
                .iter()
                .flat_map(|link| &link.views)
                .find(|next| next.span().contains(position))
            {
                Some(next) => term = next.term(),
                None => return false,
            }
        }
        true
    }

    /// Notes that `term` should give way to a new era. If that is not `certain`, because liars alone
    /// may be the rival, it is done only now and then.
    pub(crate) fn outrank(&self, term: Term, certain: bool) {
        let outranked = &mut *lock(&self.outranked);
        let now = Instant::now();
        let window = Timers::of(self.network().settings()).timeout() * CONCESSIONS;
        outranked.retain(|(other, when)| *other != term && now - *when < window);
        if certain || outranked.len() < CONCESSIONS as usize {
            outranked.drain(..outranked.len().saturating_sub(CONCESSIONS as usize));
            outranked.push((term, now));
        }
    }

    pub fn is_outranked(&self, term: Term, within: Duration) -> bool {
        lock(&self.outranked).iter().any(|(other, when)| *other == term && when.elapsed() < within)
    }

    pub(crate) fn note(&self, span: Span) -> Note {
        self.notes.read(|notes| notes.get(&span).copied().unwrap_or_default())
    }
}

/// `network`, as far on as the links in `archive` lead. Each term on the way goes to `visit`.
pub fn replay(archive: &dyn Reader, mut network: Network, mut visit: impl FnMut(Term)) -> Network {
    loop {
        let before = network.clone();
        for term in before.clusters().iter().map(|cluster| cluster.view().term()) {
            visit(term);
            // One that has rotted is fetched again, like one that was never there.
            let link = keyspace::load::<Link>(archive, &keyspace::link(&term)).ok().flatten();
            if let Some(next) = link.and_then(|link| network.trusting(&link)) {
                next.clusters().iter().for_each(|cluster| visit(cluster.view().term()));
                network = next;
            }
        }
        if network == before {
            return network;
        }
    }
}

#[cfg(test)]
mod tests {
    use datacube_protocol::fixtures::network;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_lone_rival_cannot_keep_a_cluster_changing_eras() {
        let views = ViewCache::new(network(), None);
        let second = Duration::from_secs(1);
        let gives_way = |term: u8, certain| {
            views.outrank(Term([term; 32]), certain);
            views.is_outranked(Term([term; 32]), second)
        };
        assert_eq!(
            [1, 2, 3, 4, 5].map(|term| gives_way(term, false)),
            [true, true, true, true, false]
        );
        assert!(gives_way(5, true));
        tokio::time::advance(network().settings().membership_timeout * CONCESSIONS).await;
        assert!(gives_way(6, false));
    }
}
