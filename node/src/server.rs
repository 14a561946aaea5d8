//! Takes each request, decides whether its caller may make it, and hands it to the role that serves
//! it.

use std::sync::Arc;

use datacube_overlay::transport::Frame;
use datacube_overlay::{Id, encoding};
use serde::Serialize;
use tokio::time::{Instant, timeout};

use crate::Refusal;
use crate::callers::Callers;
use crate::error::require;
use crate::runtime::Budget;
use crate::serve::{CATCH_UP_PATIENCE, Context, Serve};
use crate::shared::{Shared, Standing};
use crate::wire::{BULK, Envelope, PROTOCOL_VERSION, Request};

/// Nodes are bounded by their number and their allowances, so neither of these can lock them out.
const REQUESTS_OF_OWNERS: usize = 4096;
const REQUESTS_OF_STRANGERS: usize = 256;

struct Door {
    callers: Callers,
    owners: Budget,
    strangers: Budget,
}

/// Who may make a request.
#[derive(PartialEq, Eq)]
enum Audience {
    /// Anyone who knows the network's id. It is how the invited, and nodes that were away, get in.
    Anyone,
    OwnersAndNodes,
    Nodes,
}

pub(crate) async fn run(node: Arc<Shared>) {
    let (owners, strangers) = (Budget::new(REQUESTS_OF_OWNERS), Budget::new(REQUESTS_OF_STRANGERS));
    let door = Arc::new(Door { callers: Callers::default(), owners, strangers });
    while let Some(exchange) = node.peers.transport().accept().await {
        let (allowance, door) = (door.callers.allowance(exchange.peer()), door.clone());
        let mut context = Context::new(node.clone(), allowance, exchange);
        node.runtime.spawn(async move {
            let head = handle(&door, &mut context).await;
            let head = head.unwrap_or_else(|refusal| reply_head::<()>(&context, Err(refusal)));
            // The state is let go first, since a slow caller may take long to read the reply.
            let Context {
                exchange, reply_body: body, shares: _shares, allowance: _allowance, ..
            } = { context };
            let _ = timeout(BULK, exchange.reply(Frame { head: head.into(), body })).await;
        });
    }
}

impl Door {
    /// Finds room for the request, and makes sure that its caller is of the `audience`.
    async fn enter(
        &self,
        context: &mut Context,
        sender: Option<(Id, u64)>,
        audience: Audience,
    ) -> Result<(), Refusal> {
        context.shares.push(context.allowance.requests.try_take(1).ok_or(Refusal::Busy)?);
        let (node, peer) = (context.node.clone(), context.peer);
        let listed = || node.atlas().owner(&sender?.0).view().member(&peer).cloned();
        context.sender = listed();
        if context.sender.is_some() {
            return Ok(());
        }
        let is_owner = peer == node.genesis.first_owner
            || matches!(node.owners.get(&peer), Some(Standing::Admitted(_)));
        let pool = if is_owner { &self.owners } else { &self.strangers };
        context.shares.push(pool.try_take(1).ok_or(Refusal::Busy)?);
        match sender {
            _ if audience == Audience::Anyone => Ok(()),
            None if audience == Audience::OwnersAndNodes => context.require_owner().await,
            Some((id, epoch)) if epoch > node.atlas().owner(&id).view().epoch() => {
                node.peers.find(id, Instant::now(), CATCH_UP_PATIENCE).await;
                context.sender = listed();
                require(context.sender.is_some(), Refusal::Behind)
            }
            _ => Err(Refusal::Stranger),
        }
    }
}

async fn handle(door: &Door, context: &mut Context) -> Result<Vec<u8>, Refusal> {
    use Request::*;
    let Envelope { network, min_height, sender, request } =
        encoding::decode_versioned(PROTOCOL_VERSION, context.exchange.head())?;
    require(network == context.node.network_id, Refusal::ForeignNetwork)?;
    context.position = request.position().unwrap_or(context.node.id);
    context.held = context.node.logs.at(&context.position);
    let audience = match request {
        // An operation carries its own authority, which `Submit` looks into.
        Ping(_) | GetGenesis(_) | GetViews(_) | Vouch(_) | Submit(_) | Poll(_) | Ban(_) => {
            Audience::Anyone
        }
        Agreement(_) | GetSnapshot(_) | Settle(_) | Cached(_) | GetHelp(_) | Endorse(_)
        | Inquire(_) | Reseat(_) | Concur(_) | Collect(_) | GetSample(_) | GetHead(_)
        | Accuse(_) | Alert(_) | Expose(_) => Audience::Nodes,
        _ => Audience::OwnersAndNodes,
    };
    door.enter(context, sender, audience).await?;
    if request.waits_for_caller() {
        context.catch_up(min_height).await?;
    }
    match request {
        Ping(request) => respond(request, context).await,
        GetGenesis(request) => respond(request, context).await,
        GetViews(request) => respond(request, context).await,
        GetReport(request) => respond(request, context).await,
        Vouch(request) => respond(request, context).await,
        Agreement(request) => respond(request, context).await,
        GetSnapshot(request) => respond(request, context).await,
        Submit(request) => respond(request, context).await,
        Ask(request) => respond(request, context).await,
        StoreCopy(request) => respond(request, context).await,
        Disperse(request) => respond(request, context).await,
        StoreShare(request) => respond(request, context).await,
        GetRecord(request) => respond(request, context).await,
        GetCopy(request) => respond(request, context).await,
        GetBlocks(request) => respond(request, context).await,
        GetShards(request) => respond(request, context).await,
        GetBody(request) => respond(request, context).await,
        GetHoldings(request) => respond(request, context).await,
        Offer(request) => respond(request, context).await,
        Endorse(request) => respond(request, context).await,
        Inquire(request) => respond(request, context).await,
        Poll(request) => respond(request, context).await,
        Reseat(request) => respond(request, context).await,
        Witness(request) => respond(request, context).await,
        GetFates(request) => respond(request, context).await,
        Concur(request) => respond(request, context).await,
        Collect(request) => respond(request, context).await,
        Prove(request) => respond(request, context).await,
        GetSample(request) => respond(request, context).await,
        GetHead(request) => respond(request, context).await,
        Accuse(request) => respond(request, context).await,
        Alert(request) => respond(request, context).await,
        Ban(request) => respond(request, context).await,
        Expose(request) => respond(request, context).await,
        Settle(request) => respond(request, context).await,
        Relay(request) => respond(request, context).await,
        Cached(request) => respond(request, context).await,
        GetReader(request) => respond(request, context).await,
        GetHelp(request) => respond(request, context).await,
    }
}

async fn respond<S: Serve>(request: S, context: &mut Context) -> Result<Vec<u8>, Refusal> {
    let reply = Box::pin(request.serve(context)).await?;
    Ok(reply_head(context, Ok(reply)))
}

fn reply_head<T: Serialize>(context: &Context, result: Result<T, Refusal>) -> Vec<u8> {
    let stamp = context.signed_stamp.unwrap_or_else(|| context.stamp());
    encoding::encode_versioned(PROTOCOL_VERSION, &(stamp, result))
}
