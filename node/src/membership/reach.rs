//! Calls a member back on a new connection, so that the member can learn whether other nodes can
//! reach it.

use std::sync::Arc;

use datacube_protocol::Refusal;
use datacube_protocol::messages::CallBack;

use crate::context::{Context, Incoming, Serve};

impl Serve for CallBack {
    type Role = Context;

    async fn serve(self, node: &Arc<Context>, incoming: &mut Incoming) -> Result<bool, Refusal> {
        let network = node.views().network();
        let member = network.member(&self.0).ok_or(Refusal::Behind)?;
        let _permit = incoming.allowance.calling_back.take(1).await;
        Ok(node.peers.transport().reaches_afresh(&member.contact).await)
    }
}
