//! Keeps the names of nearby nodes at hand, for the log and for callers.

use std::sync::Arc;

use datacube_overlay::{NodeLabel, Signed};
use datacube_protocol::Refusal;
use datacube_protocol::catalog::{Operation, Tables};
use datacube_protocol::messages::GetLabels;

use crate::context::{Context, Event, Incoming, Serve};

/// Learns the labels in the catalogs that this node holds, and returns those of their members. This
/// may block.
fn learn(node: &Context) -> Vec<Signed<NodeLabel>> {
    let admin = node.peers.admin();
    let mut labels = Vec::new();
    for held in node.logs.held() {
        for member in held.state.view().members() {
            if let Ok(Some(signed)) = held.state.label(&member.id) {
                let _ = admin.learn_label(&signed);
            }
            labels.extend(admin.label(&member.id));
        }
    }
    labels
}

/// Learns new labels, and submits this node's own if the catalog lacks it.
pub(super) async fn spread(node: &Arc<Context>) {
    let reading = node.clone();
    let uncommitted = node.runtime.offload(move || {
        learn(&reading);
        let own = reading.logs.at(&reading.id)?;
        let label = reading.peers.admin().label(&reading.id)?;
        (own.state.label(&reading.id).ok()?.as_ref() != Some(&label)).then_some((own.log, label))
    });
    if let Some((log, label)) = uncommitted.await {
        log.send(Event::Submit(Operation::Label(label).to_bytes())).await;
    }
}

impl Serve for GetLabels {
    type Role = Context;

    async fn serve(
        self,
        _: &Arc<Context>,
        incoming: &mut Incoming,
    ) -> Result<Vec<Signed<NodeLabel>>, Refusal> {
        Ok(incoming.offload(learn).await)
    }
}
