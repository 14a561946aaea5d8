//! Calling a member back, so that it can learn whether others reach it.

use datacube_protocol::Refusal;
use datacube_protocol::messages::CallBack;

use crate::context::{Context, Serve};

impl Serve for CallBack {
    async fn serve(self, context: &mut Context) -> Result<bool, Refusal> {
        let network = context.node.views().network();
        let member = network.member(&self.0).ok_or(Refusal::Behind)?;
        let _permit = context.allowance.calling_back.take(1).await;
        Ok(context.node.peers.transport().reaches_afresh(&member.contact).await)
    }
}
