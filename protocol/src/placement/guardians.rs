//! Which nodes keep a cluster's catalog beside the cluster itself.

use datacube_overlay::{Member, PublicKey, View};

use crate::views::{Cluster, Network};

/// Those whose copy of a batch lets it outlive the core of `view`: enough of a neighbour's seats
/// for one to be honest, or in a network of one cluster any spare.
pub fn witnesses(network: &Network, view: &View) -> Witnesses {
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

/// Groups of followers, each with how many of it must have a batch for that to count as registered.
pub type Witnesses = Vec<(Vec<PublicKey>, usize)>;
