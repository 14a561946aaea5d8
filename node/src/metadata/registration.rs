//! Who keeps a cluster's records beside the cluster itself.

use datacube_overlay::Id;
use datacube_protocol::placement::witnesses;

use crate::context::{Context, HeldCatalog};

/// Whether a guardian has the catalog for `position` as of `held`, or there is none that could.
pub(crate) async fn is_registered(node: &Context, position: Id, held: &HeldCatalog) -> bool {
    let current = || {
        let log = node.logs.at(&position).map_or(held.log.clone(), |successor| successor.log);
        (witnesses(&node.views().network(), log.state().view()), log)
    };
    loop {
        let mut seen = node.views().version();
        let (witnesses, log) = current();
        // The cluster or its guardians may change meanwhile, and then it is others who will have
        // it.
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
