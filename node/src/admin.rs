//! What a node tells its operator.

use std::sync::atomic::Ordering::Relaxed;

use datacube_overlay::{MAX_CLUSTER_MEMBERS, PublicKey};

use crate::runtime::lock;
use crate::serve::{Context, Serve};
use crate::wire::{GetReport, NodeReport};
use crate::{Refusal, keyspace};

impl Serve for GetReport {
    async fn serve(self, context: &mut Context) -> Result<NodeReport, Refusal> {
        let report = context.offload(|node, state| {
            let evidence = node.disk.store().keys(keyspace::EVIDENCE, None, MAX_CLUSTER_MEMBERS)?;
            Ok(NodeReport {
                height: state.height(),
                proposer: *lock(&node.log.proposer),
                used_bytes: node.disk.store().used_bytes(),
                capacity_bytes: node.disk.capacity_bytes(),
                is_moving_data: !node.backlog.is_empty(),
                agreement_messages: node.log.messages_sent.load(Relaxed),
                equivocators: evidence
                    .iter()
                    .filter_map(|key| key.last_chunk().copied().map(PublicKey))
                    .collect(),
            })
        });
        report.await
    }
}
