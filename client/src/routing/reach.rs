//! Finding out whether a cluster's voters can call a node, which one behind a router cannot assume.

use datacube_overlay::Id;
use datacube_protocol::messages::CallBack;
use datacube_protocol::views::Cluster;

use crate::rpc::{FanOut, Peers};

/// What the voters have found.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reach {
    /// A quorum of them got through.
    Reached,
    /// So many did not that the rest are no quorum.
    Blocked,
    /// Too few have said.
    Unknown,
}

/// Has each voter of `cluster` call the member with `id`, from a socket that it has never heard from.
pub async fn by_voters(peers: &Peers, cluster: &Cluster, id: Id) -> Reach {
    let voters = cluster.view().voters().map(|voter| &voter.contact);
    let spare_votes = cluster.view().voters().count() - cluster.quorum();
    let mut calls = FanOut::each(peers, voters, |voter| peers.call(voter, CallBack(id)));
    let mut reached = 0;
    let mut blocked = 0;
    while let Some((_, reply)) = calls.next().await {
        match reply {
            Ok((true, _)) => reached += 1,
            Ok((false, _)) => blocked += 1,
            Err(_) => {}
        }
        if reached >= cluster.quorum() {
            return Reach::Reached;
        }
        if blocked > spare_votes {
            return Reach::Blocked;
        }
    }
    Reach::Unknown
}
