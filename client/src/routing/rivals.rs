//! Decides whether to adopt a history that displaces clusters that we know.
//!
//! Signatures cannot settle that question. A guardian can certify the failover of a neighbour that
//! is still alive, and after a partition both sides have done so. So [the nodes nearby are
//! polled](super::poll).
//!
//! A node never goes back to an earlier era. So if the side that wins the poll has the earlier era,
//! it moves to a new era, which the losing side can then adopt.

use std::collections::BTreeSet;
use std::time::Duration;

use datacube_overlay::Contact;
use datacube_protocol::Refusal;
use datacube_protocol::messages::ReportRival;
use datacube_protocol::sync::lock;
use datacube_protocol::views::{Cluster, Network};
use datacube_storage::Store;
use futures_util::future::BoxFuture;
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::history::History;
use super::poll::Dispute;
use crate::rpc::{Peers, replay};

const CONTEST_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_RIVALS: usize = 16;

impl Peers {
    /// Adopts `history`, which extends the known views. If this node has not seen the failures
    /// behind its failovers and they lose the poll, adopts only the part before the first failover.
    pub fn adopt_if_followed(&self, mut history: History) -> BoxFuture<'_, Result<(), Refusal>> {
        Box::pin(async move {
            if let Some(first) = history.failovers.first() {
                let displaced =
                    history.failovers.iter().map(|failover| failover.cluster.clone()).collect();
                let dispute = Dispute {
                    admin: self.admin(),
                    own: &first.before.0,
                    displaced,
                    claim: &history,
                };
                if !self.has_seen_failures(&history) && !self.settle(&dispute).await {
                    history.undo(0);
                }
            }
            self.adopt(history).await
        })
    }

    /// Compares the whole history that `peer` has with ours, and switches to the peer's if that one
    /// wins.
    pub fn contest<'a>(&'a self, peer: &'a Contact) -> BoxFuture<'a, ()> {
        Box::pin(async move {
            if !self.may_contest(&peer.key) {
                return;
            }
            // Spawn the comparison, so that it continues if the caller stops waiting.
            let peers = self.clone();
            let peer = peer.clone();
            let (done, ended) = oneshot::channel::<()>();
            self.runtime().spawn(async move {
                let _ = timeout(CONTEST_TIMEOUT, Box::pin(peers.compare_with(&peer))).await;
                drop(done);
            });
            let _ = ended.await;
        })
    }

    async fn compare_with(&self, peer: &Contact) {
        let Ok(history) = History::whole(self, peer).await else { return };
        let alone = self.views().contest.lock().await;
        let peers = self.clone();
        let own = self.views().network();
        let known = own.clone();
        let (history, displaced) = self
            .runtime()
            .offload(move || lay_over(peers.views().archive.as_deref(), history, &known))
            .await;
        let dispute = Dispute { admin: self.admin(), own: &own, displaced, claim: &history };
        let is_later = |old: &Cluster| {
            history
                .network
                .overlapping(old.view().span())
                .all(|new| new.view().era() > old.view().era())
        };
        if dispute.displaced.is_empty()
            || (self.settle(&dispute).await && dispute.displaced.iter().all(is_later))
        {
            if !dispute.displaced.is_empty() {
                tracing::info!(
                    "switching to another history of the network, which more nodes follow"
                );
            }
            let _ = self.adopt(history).await;
        } else {
            let spans = dispute.displaced.iter().map(|cluster| cluster.view().span());
            let clusters = spans.flat_map(|span| history.network.overlapping(span));
            let voters = clusters.flat_map(|cluster| cluster.view().voters());
            let others = voters.map(|it| &it.contact).filter(|it| it.key != peer.key);
            let rivals = std::iter::once(peer).chain(others).take(MAX_RIVALS);
            *lock(&self.views().rivals) = rivals.cloned().collect();
            drop(alone);
            self.report_rival(peer, &dispute.displaced).await;
        }
    }

    /// Tells the voters of the other `displaced` clusters about `rival`. It cannot adopt our history
    /// until each of them has moved to a later era, and they may know of no node that follows it.
    async fn report_rival(&self, rival: &Contact, displaced: &[Cluster]) {
        let Some((id, _)) = self.member() else { return };
        let others = displaced.iter().map(Cluster::view).filter(|it| !it.span().contains(&id));
        let voters = others.flat_map(|view| view.voters()).collect();
        self.ask_all(voters, ReportRival(rival.clone())).await;
    }

    /// Adds `rival` to the nodes that are called until they follow our history, if there is room.
    pub fn note_rival(&self, rival: Contact) {
        let rivals = &mut *lock(&self.views().rivals);
        if rivals.len() < MAX_RIVALS && rivals.iter().all(|known| known.key != rival.key) {
            rivals.push(rival);
        }
    }

    /// Whether this node has itself seen the failure behind every failover in `history`, and so can
    /// adopt them without a poll.
    fn has_seen_failures(&self, history: &History) -> bool {
        let seen = lock(&self.views().failed);
        let seats = history.network.settings().core_size;
        history.failovers.iter().all(|failover| {
            let Some(seen) = seen.get(&failover.cluster.view().term()) else { return false };
            let successor =
                history.network.cluster_of(&failover.cluster.view().span().first()).view();
            let is_member = self.member().is_some_and(|(_, key)| successor.member(&key).is_some());
            // A single spare may be enough to sign a forced reconfiguration. It must not make
            // itself the core while leaving out other members that are fit.
            let is_fair = seen.fit.is_empty()
                || (is_member
                    && successor.count_voters(&seen.fit) >= seen.fit.len().min(seats.into()));
            // A member of the new cluster must have the catalog that the cluster starts from.
            // Otherwise the failover could be adopted with no node able to serve that catalog.
            (!is_member || seen.catalog_hash == failover.catalog_hash)
                && (!failover.is_forced || is_fair)
        })
    }

    /// Polls the nodes nearby, and returns whether the claim wins. If a claim against this node's
    /// own cluster loses, but has followers and an era at least as late, asks the cluster to move
    /// to a new era.
    async fn settle(&self, dispute: &Dispute<'_>) -> bool {
        let (followers, objectors) = self.poll(dispute).await;
        let wins = dispute.is_won(followers, objectors);
        tracing::debug!(followers, objectors, wins, "polled the nearby nodes about a failover");
        if let Some(own) = self
            .member()
            .map(|(id, _)| self.views().cluster_of(&id))
            .filter(|_| !wins && followers > 0)
        {
            let view = own.view();
            let mut rivals = dispute.claim.network.overlapping(own.view().span());
            if dispute.displaced.iter().any(|cluster| cluster.view().span().overlaps(&view.span()))
                && rivals.any(|rival| rival.view().era() >= view.era())
            {
                self.views().outrank(view.term(), followers > own.tolerated_liars());
            }
        }
        wins
    }
}

/// Advances `history`, which starts at the genesis, as far as our `own` views agree with it. Also
/// returns the clusters that the history would displace.
pub(super) fn lay_over(
    archive: Option<&dyn Store>,
    mut history: History,
    own: &Network,
) -> (History, Vec<Cluster>) {
    let mut terms = BTreeSet::from_iter(history.links.iter().map(|(term, _)| *term));
    if let Some(archive) = archive {
        history.network = replay(archive, history.network, |term| _ = terms.insert(term));
    }
    history.network = own.clusters().iter().fold(history.network, |all, own| all.within_term(own));
    let has_parted = |cluster: &&Cluster| {
        let view = cluster.view();
        let mut theirs = history.network.overlapping(cluster.view().span());
        // A client has no archive, so it cannot tell a fork from being ahead of the peer, except by
        // epoch.
        let may_be_ahead = archive.is_none()
            && theirs.all(|other| {
                other.view().epoch() < view.epoch() || other.view().term() == view.term()
            });
        !terms.contains(&view.term()) && !may_be_ahead
    };
    let is_news = |failed: &&Cluster| {
        let known = own.cluster_of(&failed.view().span().first()).view();
        known.term() == failed.view().term()
            || (terms.contains(&known.term()) && known.epoch() < failed.view().epoch())
    };
    let failed = history.failovers.iter().map(|failover| &failover.cluster).filter(is_news);
    let displaced = own.clusters().iter().filter(has_parted).chain(failed).cloned().collect();
    (history, displaced)
}
