//! Takes each request, decides whether its caller may make it, and hands it to the role that serves it.

use std::sync::Arc;

use datacube_overlay::transport::Frame;
use datacube_overlay::{Application, encoding};
use serde::Serialize;
use tokio::time::timeout;

use crate::Refusal;
use crate::callers::Callers;
use crate::error::require;
use crate::runtime::Budget;
use crate::serve::{Context, Serve};
use crate::shared::Shared;
use crate::wire::{BULK, Envelope, PROTOCOL_VERSION, Request};

/// Members are bounded by their number and their allowances, so neither of these can lock them out.
const REQUESTS_OF_OWNERS: usize = 4096;
const REQUESTS_OF_STRANGERS: usize = 256;

struct Door {
    callers: Callers,
    owners: Budget,
    strangers: Budget,
}

pub(crate) async fn run(node: Arc<Shared>) {
    let (owners, strangers) = (Budget::new(REQUESTS_OF_OWNERS), Budget::new(REQUESTS_OF_STRANGERS));
    let door = Arc::new(Door { callers: Callers::default(), owners, strangers });
    while let Some(exchange) = node.peers.transport().accept().await {
        let (peer, state, door) = (exchange.peer(), node.log.state(), door.clone());
        let (allowance, (applicant, reply_body, shares)) =
            (door.callers.allowance(peer), Default::default());
        let mut context = Context {
            node: node.clone(),
            peer,
            allowance,
            state,
            exchange,
            applicant,
            reply_body,
            shares,
        };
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
    /// Finds room for the request. Returns whether the caller is known, as a member or an owner.
    async fn enter(&self, context: &mut Context) -> Result<bool, Refusal> {
        context.shares.push(context.allowance.requests.try_take(1).ok_or(Refusal::Busy)?);
        if context.caller_is_member() {
            return Ok(true);
        }
        let is_owner = context.caller_is_owner().await?;
        let pool = if is_owner { &self.owners } else { &self.strangers };
        context.shares.push(pool.try_take(1).ok_or(Refusal::Busy)?);
        Ok(is_owner)
    }
}

async fn handle(door: &Door, context: &mut Context) -> Result<Vec<u8>, Refusal> {
    let is_known = door.enter(context).await?;
    let Envelope { network, min_height, application, request } =
        encoding::decode_versioned(PROTOCOL_VERSION, context.exchange.head())?;
    require(network == *context.state.network.id(), Refusal::ForeignNetwork)?;
    // These are how a node that is behind stops being so, or finds out who is up.
    if !matches!(
        request,
        Request::Ping(_) | Request::Agreement(_) | Request::GetViews(_) | Request::GetReport(_)
    ) {
        context.catch_up(min_height).await?;
    }
    admit(context, is_known, application.map(|boxed| *boxed), &request).await?;
    match request {
        Request::Ping(request) => respond(request, context).await,
        Request::GetGenesis(request) => respond(request, context).await,
        Request::GetViews(request) => respond(request, context).await,
        Request::GetReport(request) => respond(request, context).await,
        Request::Vouch(request) => respond(request, context).await,
        Request::Agreement(request) => respond(request, context).await,
        Request::GetSnapshot(request) => respond(request, context).await,
        Request::Submit(request) => respond(request, context).await,
        Request::Ask(request) => respond(request, context).await,
        Request::StoreCopy(request) => respond(request, context).await,
        Request::Disperse(request) => respond(request, context).await,
        Request::StoreShards(request) => respond(request, context).await,
        Request::GetRecords(request) => respond(request, context).await,
        Request::GetCopy(request) => respond(request, context).await,
        Request::GetBlocks(request) => respond(request, context).await,
        Request::GetShards(request) => respond(request, context).await,
        Request::GetBody(request) => respond(request, context).await,
        Request::GetHoldings(request) => respond(request, context).await,
        Request::Confirm(request) => respond(request, context).await,
    }
}

/// Members may ask anything, owners what it takes to store and fetch, and the invited what it takes
/// to join.
async fn admit(
    context: &mut Context,
    is_known: bool,
    application: Option<Application>,
    request: &Request,
) -> Result<(), Refusal> {
    use Request::*;
    let peer = context.peer;
    if let Some(application) = application {
        let admission = application.verify(context.state.network.genesis())?;
        require(admission.owner == peer, Refusal::Stranger)?;
        context.applicant = Some((application, admission));
    }
    if context.caller_is_member() {
        return Ok(());
    }
    require(
        !matches!(request, Agreement(_) | GetSnapshot(_) | StoreShards(_) | Confirm(_)),
        Refusal::Stranger,
    )?;
    // One who was admitted a moment ago is known only now that this node has caught up.
    if is_known || context.caller_is_owner().await? {
        return Ok(());
    }
    let (_, admission) = context.applicant.as_ref().ok_or(Refusal::Stranger)?;
    admission.grant.check_time(context.node.runtime.environment.wall_clock().as_secs())?;
    require(
        matches!(request, Ping(_) | GetGenesis(_) | GetViews(_) | Vouch(_) | Submit(_)),
        Refusal::Stranger,
    )
}

async fn respond<S: Serve>(request: S, context: &mut Context) -> Result<Vec<u8>, Refusal> {
    let reply = Box::pin(request.serve(context)).await?;
    Ok(reply_head(context, Ok(reply)))
}

fn reply_head<T: Serialize>(context: &Context, result: Result<T, Refusal>) -> Vec<u8> {
    encoding::encode_versioned(PROTOCOL_VERSION, &(context.stamp(), result))
}
