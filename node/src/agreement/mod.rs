//! Drives this node's replica of its cluster's log, over the store and the transport.

mod downloads;
mod driver;
mod ledger;
mod machine;
mod outbox;
mod snapshot;

pub(crate) use driver::run;
pub(crate) use ledger::load_state;

use crate::Refusal;
use crate::error::require;
use crate::serve::{Context, Serve};
use crate::shared::Event;
use crate::wire::{Agreement, MESSAGES_PER_CALL};

impl Serve for Agreement {
    async fn serve(self, context: &mut Context) -> Result<(), Refusal> {
        require(self.0.len() <= MESSAGES_PER_CALL, Refusal::MALFORMED)?;
        let bytes = context.exchange.head().len() + size_of_val(&self.0[..]);
        let room = context.allowance.agreement.try_take(bytes).ok_or(Refusal::Busy)?;
        let (from, _held) = (context.peer, (room, context.allowance.clone()));
        context.node.log.send(Event::Messages { from, messages: self.0, _held }).await;
        Ok(())
    }
}
