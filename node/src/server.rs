//! Takes each request, decides whether its caller may make it, and hands it to the role that serves it.

use std::sync::Arc;

use datacube_overlay::transport::{Exchange, Frame};
use datacube_overlay::{Application, encoding};
use serde::Serialize;
use tokio::sync::Semaphore;

use crate::Refusal;
use crate::catalog::Tables;
use crate::error::require;
use crate::serve::{Context, Serve};
use crate::shared::Shared;
use crate::wire::{Envelope, PROTOCOL_VERSION, Request};

const MAX_REQUESTS_IN_PROGRESS: usize = 4096;

pub(crate) async fn run(node: Arc<Shared>) {
    let slots = Arc::new(Semaphore::new(MAX_REQUESTS_IN_PROGRESS));
    while let Some(exchange) = node.peers.transport().accept().await {
        let (slot, serving) = (slots.clone().try_acquire_owned(), node.clone());
        node.runtime.spawn(async move {
            let mut context = context(serving, exchange);
            let head = match slot.is_ok() {
                true => handle(&mut context).await,
                false => Err(Refusal::Busy),
            };
            let head = head.unwrap_or_else(|refusal| reply_head::<()>(&context, Err(refusal)));
            // The state is let go first, since a slow caller may take long to read the reply.
            let Context { exchange, reply_body: body, shares: _shares, .. } = { context };
            let _ = tokio::time::timeout(
                crate::wire::BULK,
                exchange.reply(Frame { head: head.into(), body }),
            )
            .await;
        });
    }
}

fn context(node: Arc<Shared>, exchange: Box<dyn Exchange>) -> Context {
    let (peer, state) = (exchange.peer(), node.log.state());
    Context {
        node,
        peer,
        state,
        exchange,
        applicant: None,
        reply_body: Default::default(),
        shares: Vec::new(),
    }
}

async fn handle(context: &mut Context) -> Result<Vec<u8>, Refusal> {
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
    admit(context, application.map(|boxed| *boxed), &request).await?;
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
    if context.consult(move |_, state| Ok(state.is_owner(&peer)?)).await? {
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
