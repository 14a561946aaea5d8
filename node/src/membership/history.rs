//! The history of views: the chain of links with which a node can prove any of its views to anyone.
//!
//! So that the chain has no gaps, a node accepts only the views that it has followed link by link
//! from the genesis. The views that the node was started with are trusted, and serve to tell the
//! true history from one that the founder has forged since. The node is *anchored* once its chain
//! passes through the trusted term of its own cluster.

use std::sync::Arc;
use std::time::Duration;

use datacube_client::routing::History;
use datacube_client::rpc::{Failure, Health, Hedge, race, replay};
use datacube_overlay::{Id, encoding, routing};
use datacube_protocol::catalog::{Former, State};
use datacube_protocol::error::require;
use datacube_protocol::messages::{GetViews, Poll, PollReply};
use datacube_protocol::views::{Link, Network};
use datacube_protocol::{Level, Refusal, keyspace};
use datacube_storage::Reader;
use tokio::time::sleep;

use super::routes;
use crate::context::{Context, Incoming, Serve};

/// A reply stops growing at this size. Even with one more link of the largest kind, it still fits
/// in a frame.
const REPLY_BYTES: usize = 256 << 10;
const RETRY: Duration = Duration::from_secs(1);

impl Serve for GetViews {
    type Role = Context;

    async fn serve(
        self,
        node: &Arc<Context>,
        incoming: &mut Incoming,
    ) -> Result<(Vec<Link>, bool), Refusal> {
        let Self { toward, mut term, mut epoch } = self;
        let latest = node.views().cluster_of(&toward);
        let links = incoming.offload(move |node| {
            let mut links = Vec::new();
            let mut bytes = 0;
            while term != latest.view().term()
                && let Some(link) =
                    keyspace::load::<Link>(node.disk.store(), &keyspace::link(&term))?
                && let Some(next) = link.views.iter().find(|view| view.span().contains(&toward))
            {
                if bytes >= REPLY_BYTES {
                    return Ok((links, true));
                }
                (term, epoch, bytes) =
                    (next.term(), next.epoch(), bytes + encoding::encode(&link).len());
                links.push(link);
            }
            links.extend(
                latest
                    .link()
                    .filter(|_| latest.view().term() == term && latest.view().epoch() > epoch),
            );
            Ok((links, false))
        });
        let (links, more): (Vec<Link>, _) =
            links.await.map_err(|error: datacube_storage::Error| Refusal::from(error))?;
        let level = links.iter().map(Link::level).max().unwrap_or(Level::ONE);
        incoming.require_level(level).map(|()| (links, more))
    }
}

impl Serve for Poll {
    type Role = Context;

    async fn serve(self, _: &Arc<Context>, incoming: &mut Incoming) -> Result<PollReply, Refusal> {
        require(self.0.len() <= Self::MAX_QUESTIONS, Refusal::MALFORMED)?;
        let reply = incoming.offload(move |node| {
            let side = |(position, term): &(Id, _)| {
                (
                    node.views().cluster_of(position).view().era(),
                    node.views().has_passed(position, *term),
                )
            };
            // Look for the credential in the former catalogs too. While a node switches to the
            // other side of a failover, it may have no current catalog.
            let reader = node.disk.store().snapshot()?;
            let formers = Former::all(&*reader)?.into_iter();
            let formers = formers.map(|former| {
                Arc::new(State::new(node.genesis.clone(), former.tip, reader.clone()))
            });
            let mut states =
                node.logs.at(&node.id).map(|held| held.state).into_iter().chain(formers);
            let credential = states.find_map(|state| state.credential(&node.id).ok()?);
            Ok(PollReply { sides: self.0.iter().map(side).collect(), credential })
        });
        reply.await
    }
}

/// Rebuilds the network's views from the links in `store`. Also returns whether the node is
/// anchored: whether those links pass through the term that `trusted` has for `id`.
pub(crate) fn restore(store: &dyn Reader, trusted: &Network, id: &Id) -> (Network, bool) {
    let pin = trusted.cluster_of(id).view();
    let mut is_anchored = false;
    let first = Network::new(Clone::clone(trusted.genesis()));
    let known = replay(store, first, |term| is_anchored |= term == pin.term());
    // In a later era, the node may have left the branch of history that it was started with. It can
    // have done that only after it was anchored.
    is_anchored |= known.cluster_of(id).view().era() > pin.era();
    (trusted.clusters().iter().fold(known, |known, c| known.within_term(c)), is_anchored)
}

/// Anchors this node, by fetching the links that lead to the view that `trusted` has of the node's
/// cluster. Retries until it succeeds.
pub(crate) async fn anchor(node: &Arc<Context>, trusted: &Network) {
    let own = trusted.cluster_of(&node.id);
    let everyone = trusted.clusters().iter().flat_map(|cluster| cluster.view().members());
    let others =
        routing::nearest(everyone, &node.id).into_iter().map(|member| member.contact.clone());
    let others = Vec::from_iter(others.filter(|peer| peer.key != node.key));
    let hedge = Hedge::default();
    if others.is_empty() {
        return node.views().change(|known| known.union(trusted));
    }
    loop {
        let history = race(&node.peers, &hedge, &others, |peer| async move {
            let mut history = History::after(node.views().network());
            history.extend_past(&node.peers, peer, (own.view().term(), node.id)).await?;
            Ok::<_, Failure>(history)
        });
        if let Ok(history) = history.await
            && node.peers.adopt(history).await.is_ok()
        {
            return node.views().change(|known| known.within_term(own));
        }
        // This node's links may belong to the losing side of a failover, and then they lead to no
        // term of the winning side. So compare the whole histories.
        if let Some(peer) = others.iter().find(|peer| node.peers.health(&peer.key) == Health::Up) {
            node.peers.contest(peer).await;
            if node.cluster().view().era() >= own.view().era() && own.view().era().number() > 0 {
                return;
            }
        }
        tracing::warn!("{}", routes::ALONE);
        sleep(RETRY.max(node.heartbeat_interval())).await;
    }
}
