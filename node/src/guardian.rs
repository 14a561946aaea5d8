//! Who keeps a cluster's records beside the cluster itself.

use datacube_overlay::{Id, Member, View};

use crate::network::{Cluster, Network};
use crate::shared::{Held, Shared, Witnesses};

/// Those whose copy of a batch lets it outlive the core of `view`: enough of a neighbour's seats
/// for one to be honest, or in a network of one cluster any spare.
pub(crate) fn witnesses(network: &Network, view: &View) -> Witnesses {
    let key = |member: &Member| member.contact.key;
    let group = |guardian: &Cluster| {
        (Vec::from_iter(guardian.view().seated().map(key)), guardian.tolerated_liars() + 1)
    };
    match &network.guardians(view.span())[..] {
        [] => {
            let spares = Vec::from_iter(view.spares().map(key));
            Vec::from_iter((!spares.is_empty()).then_some((spares, 1)))
        }
        guardians => guardians.iter().copied().map(group).collect(),
    }
}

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
