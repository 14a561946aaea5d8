//! Keeps this node's entry in the view correct. The node announces that it is present, its address,
//! that it is ready, and finally, when it leaves, that it has handed over all of its data.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use datacube_client::quorum::Session;
use datacube_client::routing::{Reach, reach};
use datacube_overlay::{Exit, Member, Role};
use datacube_protocol::catalog::{News, Tables};
use datacube_protocol::messages::{CallAnyWay, CallBack};
use datacube_protocol::views::Cluster;
use datacube_protocol::{Error, Level, Refusal};
use tokio::time::{sleep, timeout};

use super::state::Membership;
use crate::context::{Context, Event};
use crate::repair;
use crate::replication::wanted;
use crate::store::Refill;

const RETRY: Duration = Duration::from_secs(1);
const DRAIN_POLL: Duration = Duration::from_millis(100);

/// Returns once the node has left. `is_newcomer` says that the node was still joining, according to
/// the views that it was started with.
pub(crate) async fn run(membership: Arc<Membership>, is_newcomer: bool) {
    let node = &membership.node;
    let mut has_fetched = false;
    let mut is_draining = false;
    let mut reached_at = None;
    loop {
        let seen = node.views().version();
        let cluster = node.cluster();
        let epoch = cluster.view().epoch();
        let Some(me) = cluster.view().member(&node.key) else {
            // The node is not a member and so follows no log. It has to submit its announcement as
            // a client would.
            let Some(address) = membership.address.clone() else {
                return std::future::pending().await;
            };
            match Session(node.peers.clone())
                .submit(&node.announce(epoch, News::Here(address)))
                .await
            {
                Err(Error::Refused(Refusal::Retired)) => {
                    return membership.has_left.update(|left| *left = true);
                }
                Err(Error::Refused(Refusal::Evicted)) => {
                    tracing::error!(
                        "this node has been evicted, and needs a new invitation to join again"
                    );
                    return membership.has_left.update(|left| *left = true);
                }
                Err(error) => {
                    tracing::warn!("this node was away too long, and cannot rejoin yet: {error}")
                }
                Ok(_) => tracing::info!(
                    "this node had been dropped from its cluster while it was away, and has rejoined"
                ),
            }
            let _ = timeout(RETRY, node.views().changed_since(seen)).await;
            (has_fetched, reached_at) = (false, None);
            continue;
        };
        let held =
            node.logs.at(&node.id).filter(|held| held.state.view().member(&node.key).is_some());
        let address = membership
            .address
            .clone()
            .filter(|address| *address != me.contact.address || me.exit == Some(Exit::Silent));
        let news = match (address, me.role) {
            _ if held.is_none() => None,
            (Some(address), _) => Some(News::Here(address)),
            // Check first that the voters can call this node. An unreachable voter would raise the
            // size of the quorum, and never be part of one.
            (_, Role::Joining) if reached_at.as_ref() != Some(&me.contact.address) => {
                drop(held);
                reached_at =
                    is_reached(&membership, &cluster, me).await.then(|| me.contact.address.clone());
                continue;
            }
            (_, Role::Joining) if !has_fetched => {
                // Fetch the existing copies before taking a seat, so that a core of four also means
                // four copies of the data that was stored earlier.
                repair::prepare_for_seat(&membership.repair).await;
                has_fetched = true;
                continue;
            }
            (_, Role::Joining) => {
                // A newcomer needs no refill. It has never held data, and the present holders are
                // about to hand over the data that is assigned to it.
                if is_newcomer {
                    node.disk.refill().update(|refill| *refill = Refill::Done);
                }
                Some(News::Ready)
            }
            // A merge may record segments that only this node has, so hand over only after it.
            (_, Role::Leaving) if !wanted::is_settled(node) || node.is_merging().await => {
                is_draining = false;
                drop(held);
                sleep(DRAIN_POLL).await;
                continue;
            }
            (_, Role::Leaving) if !std::mem::replace(&mut is_draining, true) => {
                if is_declared_dead(node).await {
                    tracing::warn!(
                        "this node was declared dead, so it hands its data over and leaves; to use this machine again, delete its store afterwards and join with a new invitation"
                    );
                }
                node.repair_queue.walk(Duration::ZERO);
                continue;
            }
            (_, Role::Leaving) if node.repair_queue.is_empty() => {
                // Flush the deletions first. A node that has left runs no repair, so it would never
                // again drop data that a crash brought back.
                node.disk.sync().await.ok().map(|()| News::Gone)
            }
            (_, Role::Leaving) => {
                sleep(DRAIN_POLL).await;
                continue;
            }
            _ => None,
        };
        match news.zip(held) {
            Some((news, held)) => {
                let epoch = held.state.view().epoch();
                held.log.send(Event::Submit(node.announce(epoch, news).to_bytes())).await;
                drop(held);
                let _ = timeout(RETRY, node.views().changed_since(seen)).await;
            }
            None => node.views().changed_since(seen).await,
        }
    }
}

async fn is_declared_dead(node: &Context) -> bool {
    let Some(held) = node.logs.at(&node.id) else { return false };
    let id = node.id;
    matches!(node.runtime.offload(move || held.state.is_declared_dead(&id)).await, Ok(true))
}

/// Whether the voters can call this node. If they cannot, this waits until it is worth asking again
/// before it returns.
async fn is_reached(membership: &Membership, cluster: &Cluster, me: &Member) -> bool {
    let node = &membership.node;
    let seen = node.views().version();
    let has_relays = node.level_at(&node.id).max(node.peers.admin().settings().level) >= Level::TWO;
    let found = match has_relays {
        true => reach::by_voters(&node.peers, cluster, CallAnyWay(node.id)).await,
        false => reach::by_voters(&node.peers, cluster, CallBack(node.id)).await,
    };
    let relays = if has_relays { " or through a relay" } else { "" };
    match found {
        Reach::Reached => membership.is_unreachable.store(false, Relaxed),
        Reach::Blocked if !membership.is_unreachable.swap(true, Relaxed) => tracing::warn!(
            "other nodes cannot reach this one at {}{relays}, so it waits to take its place; correct `advertise` in datacube.toml or --advertise, or open and forward that UDP port",
            me.contact.address
        ),
        _ => {}
    }
    if found != Reach::Reached {
        let _ = timeout(RETRY, node.views().changed_since(seen)).await;
    }
    found == Reach::Reached
}
