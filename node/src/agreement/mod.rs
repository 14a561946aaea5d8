//! Drives this node's replicas over the store and the transport: one of its cluster's log, and
//! while it has a seat one of each neighbour's, which only follows. That makes it their guardian.

pub(crate) mod custody;
mod downloads;
mod driver;
mod ledger;
mod machine;
mod outbox;
mod snapshot;
mod sweep;

use crate::Refusal;
use crate::error::require;
use crate::serve::{Context, Serve};
use crate::shared::Event;
use crate::wire::{Agreement, MESSAGES_PER_CALL};

impl Serve for Agreement {
    async fn serve(self, context: &mut Context) -> Result<(), Refusal> {
        let Self(log, messages) = self;
        require(messages.len() <= MESSAGES_PER_CALL, Refusal::MALFORMED)?;
        let log = context.node.logs.get(&log).ok_or(Refusal::Behind)?;
        let bytes = context.exchange.head().len() + size_of_val(&messages[..]);
        let room = context.allowance.agreement.try_take(bytes).ok_or(Refusal::Busy)?;
        let (from, _held) = (context.peer, (room, context.allowance.clone()));
        log.send(Event::Messages { from, messages, _held }).await;
        Ok(())
    }
}
