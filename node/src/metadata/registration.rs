//! Registration: waiting until nodes outside a cluster's core have committed a batch, so that its
//! records survive the loss of that core.

use datacube_overlay::Id;
use datacube_protocol::placement::witnesses;

use crate::context::{Context, HeldCatalog};

/// Waits until a guardian, or a spare in a network of one cluster, has the catalog for `position`
/// at the height of `held`. Returns false if none confirms in time. Returns true at once if the
/// network has no such node.
pub(crate) async fn is_registered(node: &Context, position: Id, held: &HeldCatalog) -> bool {
    let current = || {
        let log = node.logs.at(&position).map_or(held.log.clone(), |successor| successor.log);
        (witnesses(&node.views().network(), log.state().view()), log)
    };
    loop {
        let mut seen = node.views().version();
        let (witnesses, log) = current();
        // The cluster or its guardians may change during the wait. Other nodes must then confirm
        // the batch, so start again.
        let reshaped = async {
            loop {
                node.views().changed_since(seen).await;
                seen = node.views().version();
                let (now, successor) = current();
                if now != witnesses || successor.id != log.id {
                    return;
                }
            }
        };
        if witnesses.is_empty() {
            return true;
        }
        tokio::select! {
            biased;
            is_witnessed = log.is_witnessed(&witnesses, held.state.height()) => return is_witnessed,
            () = reshaped => {}
        }
    }
}
