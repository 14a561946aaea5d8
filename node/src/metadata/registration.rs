//! Who keeps a cluster's records beside the cluster itself.

use datacube_overlay::Id;
use datacube_protocol::placement::witnesses;

use crate::context::{Held, Shared};

/// Whether a guardian has the catalog for `position` as of `held`, or there is none that could.
pub(crate) async fn is_registered(node: &Shared, position: Id, held: &Held) -> bool {
    let current = || {
        let log = node.logs.at(&position).map_or(held.log.clone(), |heir| heir.log);
        (witnesses(&node.atlas().network(), log.state().view()), log)
    };
    loop {
        let (mut seen, (witnesses, log)) = (node.atlas().version(), current());
        // The cluster or its guardians may change meanwhile, and then it is others who will have
        // it.
        let reshaped = async {
            loop {
                node.atlas().changed_since(seen).await;
                seen = node.atlas().version();
                let (now, heir) = current();
                if now != witnesses || heir.id != log.id {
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
