//! Whether to take up a history that puts out clusters of one's own.
//!
//! Signatures cannot settle that: a guardian can certify the succession of a neighbour that is
//! alive, and after a partition both sides have. So it is [put to the nodes nearby](super::poll).
//!
//! A node never goes back to an earlier era. So a side that finds that it has won, and yet has the
//! earlier one, moves on to the next, and then the other side comes over.

use std::collections::BTreeSet;
use std::time::Duration;

use datacube_overlay::Contact;
use datacube_protocol::Refusal;
use datacube_protocol::sync::lock;
use datacube_protocol::views::{Cluster, Network};
use datacube_storage::Store;
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::history::History;
use super::poll::Dispute;
use crate::rpc::{Peers, replay};

const CONTEST_TIMEOUT: Duration = Duration::from_secs(30);

impl Peers {
    /// Takes up `history`, which goes on from what is known, or else the part of it that has no
    /// succession.
    pub async fn adopt_if_followed(&self, mut history: History) -> Result<(), Refusal> {
        if let Some(first) = history.failovers.first() {
            let displaced =
                history.failovers.iter().map(|failover| failover.cluster.clone()).collect();
            let dispute = Dispute { own: &first.before.0, displaced, claim: &history };
            if !self.has_seen_failures(&history) && !self.settle(&dispute).await {
                history.undo(0);
            }
        }
        self.adopt(history).await
    }

    /// Compares the whole history that `peer` has with this one, and changes sides if need be.
    pub async fn contest(&self, peer: &Contact) {
        if !self.may_contest(&peer.key) {
            return;
        }
        // It goes on if the caller stops waiting.
        let peers = self.clone();
        let peer = peer.clone();
        let (done, ended) = oneshot::channel::<()>();
        self.runtime().spawn(async move {
            let _ = timeout(CONTEST_TIMEOUT, Box::pin(peers.compare_with(&peer))).await;
            drop(done);
        });
        let _ = ended.await;
    }

    async fn compare_with(&self, peer: &Contact) {
        let Ok(history) = History::whole(self, peer).await else { return };
        let _alone = self.views().contest.lock().await;
        let peers = self.clone();
        let own = self.views().network();
        let known = own.clone();
        let (history, displaced) = self
            .runtime()
            .offload(move || lay_over(peers.views().archive.as_deref(), history, &known))
            .await;
        let dispute = Dispute { own: &own, displaced, claim: &history };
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
                    "more nodes follow another history of the network, so this one does too"
                );
            }
            let _ = self.adopt(history).await;
        }
    }

    /// Whether this node can take the successions up on its own sightings.
    fn has_seen_failures(&self, history: &History) -> bool {
        let seen = lock(&self.views().failed);
        let seats = history.network.settings().core_size;
        history.failovers.iter().all(|failover| {
            let Some(seen) = seen.get(&failover.cluster.view().term()) else { return false };
            let successor =
                history.network.cluster_of(&failover.cluster.view().span().first()).view();
            let is_member = self.member().is_some_and(|(_, key)| successor.member(&key).is_some());
            // One spare can be a mandate, and must not seat itself over the heads of the others.
            let is_fair = seen.fit.is_empty()
                || (is_member
                    && successor.count_voters(&seen.fit) >= seen.fit.len().min(seats.into()));
            // Without the catalog that it starts from, it could be taken up with no one to serve it.
            (!is_member || seen.catalog_hash == failover.catalog_hash)
                && (!failover.is_forced || is_fair)
        })
    }

    /// Whether the claim wins.
    async fn settle(&self, dispute: &Dispute<'_>) -> bool {
        let (followers, objectors) = self.poll(dispute).await;
        let wins = dispute.is_won(followers, objectors);
        tracing::debug!(followers, objectors, wins, "a succession was put to the nodes near it");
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

/// `history`, which is from the genesis, taken on as far as `own` agrees with it. Also returns
/// the clusters that it would put out.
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
        // A client has no archive to tell it where it is merely ahead.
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
