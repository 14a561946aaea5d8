//! Which nodes outside a cluster's core must have a batch before the batch counts as registered.

use datacube_overlay::{Member, PublicKey, View};

use crate::views::{Cluster, Network};

/// The followers whose copy of a batch lets the batch survive the loss of the core of `view`. Each
/// guardian gives one group: its core and stand-ins, of which enough are needed to include an
/// honest node. In a network of one cluster, any one spare is enough.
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

/// Groups of followers, each with a threshold. A batch is registered once that many members of any
/// one group have it.
pub type Witnesses = Vec<(Vec<PublicKey>, usize)>;
