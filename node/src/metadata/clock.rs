//! Signing the time, for the operations that depend on it.

use std::sync::Arc;

use datacube_protocol::Refusal;
use datacube_protocol::messages::ReadClock;
use datacube_protocol::records::{ClockReading, Timed};

use crate::context::{Context, Incoming, Serve};

impl Serve for ReadClock {
    type Role = Context;

    async fn serve(
        self,
        node: &Arc<Context>,
        incoming: &mut Incoming,
    ) -> Result<ClockReading, Refusal> {
        incoming.as_voter().await?;
        let millis = node.now_millis();
        Ok(ClockReading {
            voter: node.key,
            millis,
            signature: node.sign(&Timed(self.subject, millis)),
        })
    }
}
