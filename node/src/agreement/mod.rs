//! Drives this node's replica of its cluster's log, over the store and the transport.

mod driver;
mod ledger;
mod outbox;
mod snapshot;

pub(crate) use driver::run;
pub(crate) use ledger::load_state;

use crate::Refusal;
use crate::serve::{Context, Serve};
use crate::shared::Event;
use crate::wire::Agreement;

impl Serve for Agreement {
    async fn serve(self, context: &mut Context) -> Result<(), Refusal> {
        context.node.log.send(Event::Messages(context.peer, self.0)).await;
        Ok(())
    }
}
