//! Takes each request, decides whether its caller may make it, and hands it to the role that serves
//! it.

use std::sync::Arc;

use datacube_client::rpc::RequestId;
use datacube_client::runtime::{Budget, waiting_on_peer};
use datacube_overlay::transport::{Frame, MAX_UNREAD_BYTES};
use datacube_overlay::{Id, Member, encoding};
use datacube_protocol::Refusal;
use datacube_protocol::error::require;
use datacube_protocol::messages::{
    Audience, BULK, CatalogUse, Envelope, Handle, PROTOCOL_VERSION, QUICK,
};
use datacube_protocol::sync::lock;
use futures_util::future::BoxFuture;
use serde::Serialize;
use tokio::time::{Instant, timeout};
use tracing::field::{Empty, display};
use tracing::{Instrument, Span, debug_span};

use crate::context::{
    CATCH_UP_TIMEOUT, Callers, Context, Load, Queue, SLOW_TRANSFER, Serve, Shared,
};
use crate::metadata::{Standing, facts};

/// Nodes are bounded by their number and their allowances, so neither of these can lock them out.
const QUEUE_OF_OWNERS: Load = Load { requests: 4096, head_bytes: 64 << 20, body_bytes: 512 << 20 };
/// The transport takes in too little of a stranger's body to count.
const QUEUE_OF_STRANGERS: Load = Load { requests: 256, head_bytes: 8 << 20, body_bytes: 0 };
const REPLY_BYTES_OF_STRANGERS: usize = 8 << 20;
/// So much of a reply to a stranger is always sent. The transport bounds how many there are.
const SHORT_REPLY_BYTES: usize = 4 << 10;

struct AdmissionControl {
    callers: Callers,
    owners: Queue,
    strangers: Queue,
    strangers_replies: Budget,
}

pub(crate) async fn run(node: Arc<Shared>) {
    let [owners, strangers] = [QUEUE_OF_OWNERS, QUEUE_OF_STRANGERS].map(Queue::new);
    let strangers_replies = Budget::new(REPLY_BYTES_OF_STRANGERS);
    let admission = Arc::new(AdmissionControl {
        callers: Callers::default(),
        owners,
        strangers,
        strangers_replies,
    });
    while let Some(exchange) = node.peers.transport().accept().await {
        let allowance = admission.callers.allowance(exchange.peer());
        let admission = admission.clone();
        let context = Context::new(node.clone(), allowance, exchange);
        let span = debug_span!("serve", request = Empty, id = %RequestId(context.exchange.head()), from = %format_args!("{:.8}", context.peer));
        node.runtime.spawn(async move { admission.answer(context).await }.instrument(span));
    }
}

impl AdmissionControl {
    async fn answer(&self, mut context: Context) {
        let head = handle(self, &mut context).await;
        match &head {
            Ok(_) => tracing::trace!("served"),
            Err(refusal) => tracing::trace!("refused: {refusal}"),
        }
        let mut head = head.unwrap_or_else(|refusal| reply_head::<()>(&context, Err(refusal)));
        // A stranger that is slow to take its reply must not keep others from the door.
        if !context.is_recognised {
            context.permits.clear();
            match self.strangers_replies.try_take(head.len().saturating_sub(SHORT_REPLY_BYTES)) {
                Some(permit) => context.permits.push(permit),
                None => head = reply_head::<()>(&context, Err(Refusal::Busy)),
            }
        }
        let time_limit = if context.is_recognised { BULK } else { QUICK };
        // The state is let go first, since a slow caller may take long to read the reply.
        let Context {
            exchange,
            reply_body: body,
            permits: _permits,
            allowance: _allowance,
            mut lane_permits,
            ..
        } = { context };
        let sending = timeout(time_limit, exchange.reply(Frame { head: head.into(), body }));
        let _ = waiting_on_peer(&mut lane_permits, SLOW_TRANSFER, sending).await;
    }

    /// Finds room for the request, and makes sure that its caller is of the `audience`.
    async fn enter(
        &self,
        context: &mut Context,
        sender: Option<(Id, u64)>,
        audience: Audience,
    ) -> Result<(), Refusal> {
        let load = Load {
            requests: 1,
            head_bytes: context.exchange.head().len(),
            body_bytes: context.exchange.body_bytes().min(MAX_UNREAD_BYTES),
        };
        context.permits.extend(context.allowance.requests.join(load)?);
        context.sender = listed(context, sender);
        if context.sender.is_none() {
            let is_owner = is_known_owner(context);
            let place = if is_owner { &self.owners } else { &self.strangers }.join(load)?;
            if audience != Audience::Anyone {
                vet(context, sender, audience).await?;
            } else if !is_owner {
                context.permits.extend(place);
                return Ok(());
            }
            context.permits.extend(if is_owner { place } else { self.owners.join(load)? });
        }
        if context.sender.is_some() && context.peer != context.node.key {
            *lock(&context.node.last_called) = Some(Instant::now());
        }
        context.is_recognised = true;
        context.exchange.recognise();
        Ok(())
    }
}

/// The caller, if this node's views have it where it says that it is.
fn listed(context: &Context, sender: Option<(Id, u64)>) -> Option<Member> {
    context.node.views().cluster_of(&sender?.0).view().member(&context.peer).cloned()
}

fn is_known_owner(Context { node, peer, .. }: &Context) -> bool {
    *peer == node.genesis.first_owner
        || matches!(node.owners.get(peer), Some(Standing::Admitted(_)))
}

/// Finds out whether a caller that is not [`listed`] is an owner, or a node in a later view.
async fn vet(
    context: &mut Context,
    sender: Option<(Id, u64)>,
    audience: Audience,
) -> Result<(), Refusal> {
    let node = context.node.clone();
    match sender {
        None if audience == Audience::OwnersAndNodes => {
            facts::require_owner(node, context.peer).await
        }
        Some((id, epoch)) if epoch > node.views().cluster_of(&id).view().epoch() => {
            node.peers.find(id, Instant::now(), CATCH_UP_TIMEOUT).await;
            context.sender = listed(context, sender);
            require(context.sender.is_some(), Refusal::Behind)
        }
        _ => Err(Refusal::Stranger),
    }
}

async fn handle(admission: &AdmissionControl, context: &mut Context) -> Result<Vec<u8>, Refusal> {
    let Envelope { network, min_height, sender, request } =
        encoding::decode_versioned(PROTOCOL_VERSION, context.exchange.head())?;
    Span::current().record("request", display(request.name()));
    require(network == context.node.network_id, Refusal::ForeignNetwork)?;
    context.position = request.catalog_use().position().unwrap_or(context.node.id);
    context.held = context.node.logs.at(&context.position);
    admission.enter(context, sender, request.audience()).await?;
    if let CatalogUse::CaughtUp(_) = request.catalog_use() {
        context.catch_up(min_height).await?;
    }
    request.dispatch(Dispatch(context)).await
}

/// Passes a request of any kind to its handler.
struct Dispatch<'a>(&'a mut Context);

/// The work of serving a request, which gives the head of the reply.
type Serving<'a> = BoxFuture<'a, Result<Vec<u8>, Refusal>>;

impl<'a, S: Serve> Handle<S, Serving<'a>> for Dispatch<'a> {
    fn handle(self, request: S) -> Serving<'a> {
        Box::pin(async move {
            let reply = request.serve(self.0).await?;
            Ok(reply_head(self.0, Ok(reply)))
        })
    }
}

fn reply_head<T: Serialize>(context: &Context, result: Result<T, Refusal>) -> Vec<u8> {
    let stamp = context.signed_stamp.unwrap_or_else(|| context.stamp());
    encoding::encode_versioned(PROTOCOL_VERSION, &(stamp, result))
}
