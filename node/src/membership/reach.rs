//! Finding out whether a cluster's voters can call a node, which one behind a router cannot assume.

use datacube_overlay::Id;

use crate::Refusal;
use crate::network::Cluster;
use crate::serve::{Context, Serve};
use crate::wire::{CallBack, Peers, Round};

/// What the voters have found.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reach {
    /// A quorum of them got through.
    Reached,
    /// So many did not that the rest are no quorum.
    Blocked,
    /// Too few have said.
    Unknown,
}

/// Has each voter of `cluster` call the member with `id`, from a socket that it has never heard from.
pub(crate) async fn by_voters(peers: &Peers, cluster: &Cluster, id: Id) -> Reach {
    let voters = cluster.view().voters().map(|voter| &voter.contact);
    let spare_votes = cluster.view().voters().count() - cluster.quorum();
    let mut round = Round::each(peers, voters, |voter| peers.call(voter, CallBack(id)));
    let (mut reached, mut blocked) = (0, 0);
    while let Some((_, reply)) = round.next().await {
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

impl Serve for CallBack {
    async fn serve(self, context: &mut Context) -> Result<bool, Refusal> {
        let network = context.node.atlas().network();
        let member = network.member(&self.0).ok_or(Refusal::Behind)?;
        let _turn = context.allowance.calling_back.take(1).await;
        Ok(context.node.peers.transport().reaches_afresh(&member.contact).await)
    }
}
