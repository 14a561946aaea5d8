//! Admission control. Accepts each request, decides whether its caller may make it, and hands it to
//! the role that serves it.
//!
//! A *stranger* is a caller that is not yet known to be a node or an owner.

use std::sync::Arc;

use datacube_client::rpc::RequestId;
use datacube_client::runtime::{Budget, waiting_on_peer};
use datacube_overlay::transport::{Frame, MAX_UNREAD_BYTES};
use datacube_overlay::{Id, Member};
use datacube_protocol::Refusal;
use datacube_protocol::error::require;
use datacube_protocol::messages::{Audience, BULK, CatalogUse, Envelope, QUICK};
use tokio::time::{Instant, timeout};
use tracing::field::{Empty, display};
use tracing::{Instrument, Span, debug_span};

use super::dispatch::{Dispatch, reply_head};
use super::roles::Roles;
use crate::context::{
    CATCH_UP_TIMEOUT, Callers, Incoming, Load, Queue, SLOW_TRANSFER, ServerBudgets,
};
use crate::metadata;

/// Owners share one queue, and strangers share another. Nodes use neither queue, so owners and
/// strangers cannot lock them out. The load from nodes is bounded by their number and their
/// allowances.
const QUEUE_OF_OWNERS: Load = Load { requests: 4096, head_bytes: 64 << 20, body_bytes: 512 << 20 };
/// The transport buffers too little of a stranger's body for those bytes to be worth counting.
const QUEUE_OF_STRANGERS: Load = Load { requests: 256, head_bytes: 8 << 20, body_bytes: 0 };
const REPLY_BYTES_OF_STRANGERS: usize = 8 << 20;
/// A reply to a stranger needs no budget for its first bytes, up to this many, so a short reply is
/// always sent. The transport bounds the number of such replies.
const SHORT_REPLY_BYTES: usize = 4 << 10;

struct AdmissionControl {
    roles: Arc<Roles>,
    callers: Callers,
    owners: Queue,
    strangers: Queue,
    strangers_replies: Budget,
}

pub(crate) async fn run(roles: Arc<Roles>) {
    let node = &roles.node;
    let [owners, strangers] = [QUEUE_OF_OWNERS, QUEUE_OF_STRANGERS].map(Queue::new);
    let strangers_replies = Budget::new(REPLY_BYTES_OF_STRANGERS);
    let admission = Arc::new(AdmissionControl {
        roles: roles.clone(),
        callers: Callers::default(),
        owners,
        strangers,
        strangers_replies,
    });
    let budgets = Arc::new(ServerBudgets::default());
    while let Some(exchange) = node.peers.transport().accept().await {
        let allowance = admission.callers.allowance(exchange.peer());
        let admission = admission.clone();
        let incoming = Incoming::new(node.clone(), allowance, budgets.clone(), exchange);
        let span = debug_span!("serve", request = Empty, id = %RequestId(incoming.exchange.head()), from = %format_args!("{:.8}", incoming.peer));
        node.runtime.spawn(async move { admission.answer(incoming).await }.instrument(span));
    }
}

impl AdmissionControl {
    async fn answer(&self, mut incoming: Incoming) {
        let head = handle(self, &mut incoming).await;
        match &head {
            Ok(_) => tracing::trace!("served"),
            Err(refusal) => tracing::trace!("refused: {refusal}"),
        }
        let mut head = head.unwrap_or_else(|refusal| reply_head::<()>(&incoming, Err(refusal)));
        // A stranger that is slow to read its reply must not lock other callers out. So it gives up
        // its place in the queues, and its reply draws on a separate budget.
        if !incoming.is_recognised {
            incoming.permits.clear();
            match self.strangers_replies.try_take(head.len().saturating_sub(SHORT_REPLY_BYTES)) {
                Some(permit) => incoming.permits.push(permit),
                None => head = reply_head::<()>(&incoming, Err(Refusal::Busy)),
            }
        }
        let time_limit = if incoming.is_recognised { BULK } else { QUICK };
        // Drop the catalog's state before sending, since a slow caller may take a long time to read
        // the reply.
        let Incoming {
            exchange,
            reply_body: body,
            permits: _permits,
            allowance: _allowance,
            mut lane_permits,
            ..
        } = { incoming };
        let sending = timeout(time_limit, exchange.reply(Frame { head: head.into(), body }));
        let _ = waiting_on_peer(&mut lane_permits, SLOW_TRANSFER, sending).await;
    }

    /// Reserves room for the request in the queues, and checks that its caller belongs to the
    /// `audience`.
    async fn enter(
        &self,
        incoming: &mut Incoming,
        sender: Option<(Id, u64)>,
        audience: Audience,
    ) -> Result<(), Refusal> {
        let load = Load {
            requests: 1,
            head_bytes: incoming.exchange.head().len(),
            body_bytes: incoming.exchange.body_bytes().min(MAX_UNREAD_BYTES),
        };
        incoming.permits.extend(incoming.allowance.requests.join(load)?);
        incoming.sender = listed(incoming, sender);
        if incoming.sender.is_none() {
            let is_owner = self.roles.metadata.is_known_owner(&incoming.peer);
            let place = if is_owner { &self.owners } else { &self.strangers }.join(load)?;
            if audience != Audience::Anyone {
                vet(&self.roles, incoming, sender, audience).await?;
            } else if !is_owner {
                incoming.permits.extend(place);
                return Ok(());
            }
            incoming.permits.extend(if is_owner { place } else { self.owners.join(load)? });
        }
        if incoming.sender.is_some() && incoming.peer != incoming.node.key {
            self.roles.health.note_call();
        }
        incoming.is_recognised = true;
        incoming.exchange.recognise();
        Ok(())
    }
}

/// The caller's entry in this node's views, if the cluster at the id that the caller claims lists
/// it as a member.
fn listed(incoming: &Incoming, sender: Option<(Id, u64)>) -> Option<Member> {
    incoming.node.views().cluster_of(&sender?.0).view().member(&incoming.peer).cloned()
}

/// Finds out whether a caller that is not [`listed`] is an owner, or a node in a later view.
async fn vet(
    roles: &Roles,
    incoming: &mut Incoming,
    sender: Option<(Id, u64)>,
    audience: Audience,
) -> Result<(), Refusal> {
    let node = &roles.node;
    match sender {
        None if audience == Audience::OwnersAndNodes => {
            metadata::require_owner(&roles.metadata, incoming.peer).await
        }
        Some((id, epoch)) if epoch > node.views().cluster_of(&id).view().epoch() => {
            node.peers.find(id, Instant::now(), CATCH_UP_TIMEOUT).await;
            incoming.sender = listed(incoming, sender);
            require(incoming.sender.is_some(), Refusal::Behind)
        }
        _ => Err(Refusal::Stranger),
    }
}

async fn handle(admission: &AdmissionControl, incoming: &mut Incoming) -> Result<Vec<u8>, Refusal> {
    let highest = incoming.node.peers.highest_level();
    let (level, Envelope { network, min_height, sender, request }) =
        highest.decode(incoming.exchange.head())?;
    incoming.level = level;
    Span::current().record("request", display(request.name()));
    require(network == incoming.node.network_id, Refusal::ForeignNetwork)?;
    incoming.position = request.catalog_use().position().unwrap_or(incoming.node.id);
    incoming.held = incoming.node.logs.at(&incoming.position);
    admission.enter(incoming, sender, request.audience()).await?;
    if let CatalogUse::CaughtUp(_) = request.catalog_use() {
        incoming.catch_up(min_height).await?;
    }
    request.dispatch(Dispatch { roles: &admission.roles, incoming }).await
}
