//! Calling a member back, so that it can learn whether others reach it.

use datacube_protocol::Refusal;
use datacube_protocol::messages::CallBack;

use crate::context::{Incoming, Serve};

impl Serve for CallBack {
    async fn serve(self, incoming: &mut Incoming) -> Result<bool, Refusal> {
        let network = incoming.node.views().network();
        let member = network.member(&self.0).ok_or(Refusal::Behind)?;
        let _permit = incoming.allowance.calling_back.take(1).await;
        Ok(incoming.node.peers.transport().reaches_afresh(&member.contact).await)
    }
}
