//! Finds out whether this node can be called, by having other members try. Also makes such tries for others.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use datacube_client::rpc::likely_relays;
use datacube_overlay::traversal::{Traversal, looks_public};
use datacube_overlay::{Contact, Id};
use datacube_protocol::Refusal;
use datacube_protocol::messages::{Call, CallAnyWay, CallBack, CallSource, Exposure};
use datacube_protocol::views::Network;
use futures_util::future::join_all;
use tokio::time::{sleep, timeout};

use super::state::Relays;
use crate::context::{Context, Incoming, Serve};

const CALLERS: usize = 3;
const PERIOD: Duration = Duration::from_secs(60);
const RETRY: Duration = Duration::from_secs(5);
const NEWCOMER_POLL: Duration = Duration::from_millis(500);

pub(crate) async fn run(relays: Arc<Relays>) {
    let Ok(traversal) = relays.traversal() else { return };
    // The first relays show whether a router translates this node's address.
    relays.own.wait_for(|own| (!own.attachments.is_empty()).then_some(())).await;
    loop {
        let moves = relays.own.read(|own| own.moves);
        let address_in = |network: &Network| {
            network.member(&relays.node.id).map(|me| me.contact.address.clone())
        };
        let listed = address_in(&relays.node.views().network());
        let Some(exposure) = find(&relays, traversal).await else {
            sleep(RETRY).await;
            continue;
        };
        let before = relays.own.update(|own| std::mem::replace(&mut own.exposure, exposure));
        if exposure == Exposure::Hidden && before != exposure {
            tracing::info!(
                "this node is behind a router or a firewall, so others reach it with the help of relays"
            );
        }
        tokio::select! {
            biased;
            () = relays.own.wait_for(|own| (own.moves != moves).then_some(())) => {}
            () = relays.node.views().wait_for(|network| (address_in(network) != listed).then_some(())) => {}
            () = sleep(PERIOD) => {}
        }
    }
}

/// `None` if no other member could try.
async fn find(relays: &Relays, traversal: &dyn Traversal) -> Option<Exposure> {
    let me = relays.member()?;
    let network = relays.node.views().network();
    let mut callers = likely_relays(&network, &me.id);
    // A member with a private address may be behind the same router.
    if callers.iter().any(|member| looks_public(&member.contact.address)) {
        callers.retain(|member| looks_public(&member.contact.address));
    }
    callers.retain(|member| traversal.is_connected(&member.contact));
    let callers = Vec::from_iter(callers.into_iter().take(CALLERS).map(|member| &member.contact));
    if all_succeed(relays, traversal, &callers, CallBack(me.id)).await? {
        return Some(Exposure::Listed);
    }
    let port = traversal.local_addresses().first().map(SocketAddr::port);
    let is_forwarded = match port.filter(|_| relays.own.read(|own| own.is_translated)) {
        Some(port) => all_succeed(relays, traversal, &callers, CallSource(port)).await?,
        None => false,
    };
    Some(if is_forwarded { Exposure::Forwarded } else { Exposure::Hidden })
}

/// One failure counts, since relays that a node does not need cost little. `None` if no caller answers.
async fn all_succeed<C: Call<Reply = bool>>(
    relays: &Relays,
    traversal: &dyn Traversal,
    callers: &[&Contact],
    request: C,
) -> Option<bool> {
    let peers = &relays.node.peers;
    let calls = callers.iter().map(|caller| peers.ask_relay(traversal, caller, request.clone()));
    join_all(calls).await.into_iter().flatten().map(|(reached, _)| reached).min()
}

impl Serve for CallBack {
    type Role = Context;

    async fn serve(self, node: &Arc<Context>, incoming: &mut Incoming) -> Result<bool, Refusal> {
        Ok(call_afresh(incoming, &listed(node, &self.0)?).await)
    }
}

impl Serve for CallSource {
    type Role = Context;

    async fn serve(self, _: &Arc<Context>, incoming: &mut Incoming) -> Result<bool, Refusal> {
        let source = incoming.exchange.source().ok_or(Refusal::OutOfStep)?;
        let address = SocketAddr::new(source.ip(), self.0).into();
        Ok(call_afresh(incoming, &Contact { key: incoming.peer, address }).await)
    }
}

impl Serve for CallAnyWay {
    type Role = Context;

    async fn serve(self, node: &Arc<Context>, incoming: &mut Incoming) -> Result<bool, Refusal> {
        let member = &listed(node, &self.0)?;
        // A newcomer may not be attached yet.
        let by_relay = async {
            while !node.peers.can_be_introduced_to(member).await {
                sleep(NEWCOMER_POLL).await;
            }
        };
        Ok(tokio::select! {
            biased;
            true = call_afresh(incoming, member) => true,
            Ok(()) = timeout(RETRY, by_relay) => true,
            else => false,
        })
    }
}

fn listed(node: &Context, id: &Id) -> Result<Contact, Refusal> {
    node.views().network().member(id).map(|member| member.contact.clone()).ok_or(Refusal::Behind)
}

/// Calls from a socket that `to` has never heard from.
fn call_afresh<'a>(incoming: &Incoming, to: &'a Contact) -> impl Future<Output = bool> + use<'a> {
    let node = incoming.node.clone();
    let allowance = incoming.allowance.clone();
    async move {
        let _permit = allowance.calling_back.take(1).await;
        node.peers.transport().reaches_afresh(to).await
    }
}
