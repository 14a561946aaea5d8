//! Passing another node's agreement messages to the replica of their log.

use std::sync::Arc;

use datacube_consensus::Message;
use datacube_protocol::Refusal;
use datacube_protocol::error::require;
use datacube_protocol::messages::{Agreement, MESSAGES_PER_CALL};

use super::forks;
use crate::context::{Context, Event, HeldCatalog, Incoming, Serve};

impl Serve for Agreement {
    type Role = Context;

    async fn serve(self, node: &Arc<Context>, incoming: &mut Incoming) -> Result<(), Refusal> {
        let Self(log, mut messages) = self;
        require(messages.len() <= MESSAGES_PER_CALL, Refusal::MALFORMED)?;
        require(!node.suspicions.is_guilty(&incoming.peer), Refusal::Evicted)?;
        let log = node.logs.get(&log).ok_or(Refusal::Behind)?;
        let is_fenced = node.declarations.is_fenced(&log.id, &incoming.peer);
        if is_fenced && log.state().view().is_voter(&incoming.peer) {
            // Its votes are refused. But if it is alive and has a quorum without this node, this node must
            // be able to follow its decisions.
            messages.retain(|it| {
                matches!(
                    it,
                    Message::Status { .. }
                        | Message::Fetch(_)
                        | Message::Decisions(_)
                        | Message::Cut(_)
                )
            });
        }
        // Look for a fork first. The replica would silently drop a decision that does not follow
        // from its own last one.
        for message in &messages {
            let Message::Decisions(decisions) = message else { continue };
            let held = HeldCatalog { state: log.state(), log: log.clone() };
            let last =
                held.state.tip.certificate.as_ref().map(|certificate| certificate.header().id());
            let mut next = decisions.iter().map(|decision| &decision.certificate);
            let next = next.find(|next| next.header().height == held.state.height() + 1).cloned();
            if let Some(next) = next.filter(|next| Some(next.header().parent) != last) {
                forks::examine(node, &held, next).await;
            }
        }
        let bytes = incoming.exchange.head().len() + size_of_val(&messages[..]);
        let room = incoming.allowance.agreement.try_take(bytes).ok_or(Refusal::Busy)?;
        let from = incoming.peer;
        let _held = (room, incoming.allowance.clone());
        log.send(Event::Messages { from, messages, _held }).await;
        Ok(())
    }
}
