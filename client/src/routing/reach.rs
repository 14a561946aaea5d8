//! Checks whether a cluster's voters can call a node. A node behind NAT cannot assume that they
//! can.

use datacube_protocol::messages::Call;
use datacube_protocol::views::Cluster;
use futures_util::future::BoxFuture;

use crate::rpc::{FanOut, Peers};

/// The result of the voters' attempts to call a node.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reach {
    /// A quorum of the voters reached the node.
    Reached,
    /// Too many voters failed to reach the node for the rest to make a quorum.
    Blocked,
    /// Too few voters reported a result.
    Unknown,
}

/// Asks each voter of `cluster` to call a member, as the `request` says.
pub fn by_voters<'a>(
    peers: &'a Peers,
    cluster: &'a Cluster,
    request: impl Call<Reply = bool>,
) -> BoxFuture<'a, Reach> {
    Box::pin(async move {
        let voters = cluster.view().voters().map(|voter| &voter.contact);
        let spare_votes = cluster.view().voters().count() - cluster.quorum();
        let mut calls = FanOut::each(peers, voters, |voter| peers.call(voter, request.clone()));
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
    })
}
