//! The views that a node or a client has verified, and when each was last confirmed to be current.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use datacube_overlay::{Contact, Era, Id, PublicKey, Span, Term, View, encoding};
use datacube_protocol::keyspace;
use datacube_protocol::placement::{Fleet, PlanCache};
use datacube_protocol::sync::lock;
use datacube_protocol::views::{Cluster, Link, Network};
use datacube_storage::{Batch, Error, Reader, Store};
use tokio::time::Instant;

use super::admin_cache::AdminCache;
use crate::runtime::Signal;

/// Limits the era changes that a weak rival history can force. A rival is weak if it has so few
/// followers that all of them could be malicious. A cluster moves to a new era for such rivals at
/// most this many times in this many membership timeouts. An honest node needs that long to become
/// a rival.
const CONCESSIONS: u32 = 4;

pub struct ViewCache {
    pub admin: Arc<AdminCache>,
    /// The verified views, with a version that goes up on every change and on every `notify`.
    known: Signal<(u64, Network)>,
    pub(crate) notes: Signal<BTreeMap<Span, Note>>,
    /// A node stores every link that it has verified here, so that it can prove each of its views
    /// to others. A client has no archive.
    pub(crate) archive: Option<Arc<dyn Store>>,
    /// The terms in which this node has itself seen a cluster lose its quorum.
    pub failed: Mutex<BTreeMap<Term, FailureSeen>>,
    /// The last few terms of this node's cluster that won a poll against a rival history of the
    /// same or a later era, each with the time of the latest such poll.
    outranked: Mutex<Vec<(Term, Instant)>>,
    /// Held while a peer's history is compared with ours, so that one comparison runs at a time.
    pub(crate) contest: tokio::sync::Mutex<()>,
    /// The voters of the last rival history that this node has compared with its own and not adopted.
    pub rivals: Mutex<Vec<Contact>>,
    adopting: Mutex<()>,
    /// Held while labels and weights are fetched, so that concurrent callers fetch them once.
    pub(crate) fetching_traits: tokio::sync::Mutex<()>,
    plans: Arc<PlanCache>,
}

/// What a node knows about a cluster that it has seen lose its quorum.
pub struct FailureSeen {
    /// The hash of this node's own copy of that cluster's catalog.
    pub catalog_hash: [u8; 32],
    /// The members that are fit to join a new core. Empty unless this is the node's own cluster.
    pub fit: Vec<PublicKey>,
}

#[derive(Default, Clone, Copy)]
pub(crate) struct Note {
    /// The highest log height that the cluster is known to have decided, and the era of that log.
    height: (Era, u64),
    /// When an answer from the cluster's voters was last compared with an answer from its
    /// guardians.
    pub(super) compared: Option<Instant>,
    /// The term whose voters have been caught serving stale records.
    pub(super) distrusted: Option<Term>,
    /// When the last finished lookup began, and whether that lookup reached a quorum.
    pub(crate) checked: Option<(Instant, bool)>,
    /// When the lookup in progress began.
    pub(crate) checking: Option<Instant>,
    /// When the members' labels and weights were last asked for, and the view's epoch then.
    pub(crate) traits: Option<(Instant, u64)>,
}

impl ViewCache {
    pub fn new(network: Network, archive: Option<Arc<dyn Store>>) -> Self {
        let (notes, failed, outranked, contest, adopting) = Default::default();
        Self {
            admin: Arc::new(AdminCache::new(network.genesis().clone())),
            known: Signal::new((0, network)),
            notes,
            archive,
            failed,
            outranked,
            contest,
            rivals: Mutex::default(),
            adopting,
            fetching_traits: Default::default(),
            plans: Arc::default(),
        }
    }

    pub fn network(&self) -> Network {
        self.known.read(|(_, network)| network.clone())
    }

    /// The views, with the labels and weights that are known now.
    pub fn fleet(&self) -> Fleet {
        let level = self.admin.settings().level;
        Fleet {
            network: self.network(),
            traits: self.admin.traits(),
            level,
            plans: self.plans.clone(),
        }
    }

    pub fn cluster_of(&self, position: &Id) -> Cluster {
        self.known.read(|(_, network)| network.cluster_of(position).clone())
    }

    /// The address of `node`, after its name if it has one.
    pub fn describe(&self, node: &Contact) -> String {
        let network = self.network();
        let member = network.member_with(&node.key);
        match member.and_then(|member| self.admin.name(&member.id)) {
            Some(name) => format!("{name} at {}", node.address),
            None => node.address.to_string(),
        }
    }

    /// Waits until `look` returns `Some` for the known views.
    pub async fn wait_for<R>(&self, mut look: impl FnMut(&Network) -> Option<R>) -> R {
        self.known.wait_for(|(_, network)| look(network)).await
    }

    pub fn version(&self) -> u64 {
        self.known.read(|(version, _)| *version)
    }

    pub async fn changed_since(&self, seen: u64) {
        self.known.wait_for(|(version, _)| (*version != seen).then_some(())).await;
    }

    /// Wakes the tasks in [`changed_since`](Self::changed_since) although no view has changed, for
    /// example because a log has been opened or closed.
    pub fn notify(&self) {
        self.known.update(|(version, _)| *version += 1);
    }

    /// Stores the `links` that prove `network`, and then adopts whatever is new in `network`. This
    /// may block.
    pub fn adopt(&self, network: &Network, links: &[(Term, Link)]) -> Result<(), Error> {
        // Adopt one history at a time. If a later era was adopted meanwhile, storing these links
        // would make the archive lead away from that era.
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

    /// Records that `cluster` has reached `height`. The caller must be sure that this height has
    /// been decided.
    pub fn expect_height(&self, cluster: &Cluster, height: u64) {
        self.notes.update(|notes| {
            let note = notes.entry(cluster.view().span()).or_default();
            note.height = note.height.max((cluster.view().era(), height));
        });
    }

    /// Whether it is time to compare an answer from `cluster` with an answer from its guardians. If
    /// so, the next comparison is due after `pause`.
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

    /// Whether the span of `view` reached the clusters that own it today through a failover, or
    /// through a different branch of history. This may block.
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

    /// Whether the chain of links from `term` leads to the current view of the cluster that owns
    /// `position`. This may block.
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

    /// Records that the cluster should leave `term` for a new era, so that a rival history's
    /// followers can come over. If the rival is not `certain` to have an honest follower, the
    /// request is rate-limited.
    pub(crate) fn outrank(&self, term: Term, certain: bool) {
        let outranked = &mut *lock(&self.outranked);
        let now = Instant::now();
        let window = self.admin.timers().timeout() * CONCESSIONS;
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

/// Advances `network` as far as the links in `archive` lead, and calls `visit` with each term on
/// the way.
pub fn replay(archive: &dyn Reader, mut network: Network, mut visit: impl FnMut(Term)) -> Network {
    loop {
        let before = network.clone();
        for term in before.clusters().iter().map(|cluster| cluster.view().term()) {
            visit(term);
            // A damaged link is treated as missing, and will be fetched again.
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
