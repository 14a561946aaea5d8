//! Finding out what another cluster's catalog says, from its voters or else from its guardians.

use std::sync::Arc;
use std::time::Duration;

use datacube_client::rpc::{FanOut, Health};
use datacube_protocol::Refusal;
use datacube_protocol::catalog::{Fact, Vote, verify_each};
use datacube_protocol::error::require;
use datacube_protocol::messages::CheckFact;
use datacube_protocol::records::{CopyReceipt, VerifiedRecord};
use datacube_protocol::views::Cluster;
use tokio::time::{Instant, timeout, timeout_at};

use crate::context::{CATCH_UP_TIMEOUT, Context, Incoming, Serve, known_record};

/// How long only the home cluster is asked, before its guardians are asked too.
const HOME_HEAD_START: Duration = Duration::from_millis(500);
const ATTEMPTS: usize = 3;

impl Serve for CheckFact {
    type Role = Context;

    async fn serve(self, _: &Arc<Context>, incoming: &mut Incoming) -> Result<bool, Refusal> {
        incoming.consult(move |_, state| Ok(state.shows(&self.0)?)).await
    }
}

/// Whether `fact` holds. Fails if too few nodes answer to settle the question.
pub(crate) async fn holds(node: &Arc<Context>, fact: Fact) -> Result<bool, Refusal> {
    let position = fact.position();
    for _ in 0..ATTEMPTS {
        let held = node.logs.at(&position);
        let asked = fact.clone();
        let own = node
            .runtime
            .offload(move || held.and_then(|held| Some((held.state.shows(&asked).ok()?, held))));
        let own = own.await;
        if own.as_ref().is_some_and(|(is_shown, _)| *is_shown) {
            return Ok(true);
        }
        let home = node.views().cluster_of(&position);
        let is_current =
            own.is_some_and(|(_, held)| held.state.view().term() == home.view().term());
        tokio::select! {
            biased;
            Some(verdict) = poll(node, &home, &fact, is_current) => return Ok(verdict),
            _ = timeout(CATCH_UP_TIMEOUT, node.peers.superseded(position, &home)) => {}
        }
    }
    Err(Refusal::Behind)
}

/// Asks the voters of the `home` cluster, and if they do not settle the question, the voters of its
/// guardians too. `denies` says whether this node's own copy of the catalog is of the current term
/// and lacks the fact.
async fn poll(node: &Context, home: &Cluster, fact: &Fact, denies: bool) -> Option<bool> {
    let network = node.views().network();
    let guardians = network.guardians(home.view().span());
    let mut calls = FanOut::new(&node.peers);
    let mut ayes = Vec::new();
    let mut noes = Vec::from_iter(denies.then_some(node.key));
    let up =
        home.view().voters().filter(|voter| node.peers.health(&voter.contact.key) != Health::Down);
    let head_start =
        if up.count() > home.tolerated_liars() { HOME_HEAD_START } else { Duration::ZERO };
    for (asked, time_limit) in [(&[home][..], head_start), (&guardians, CATCH_UP_TIMEOUT)] {
        let voters =
            asked.iter().flat_map(|cluster| cluster.view().voters()).map(|voter| &voter.contact);
        for voter in voters.filter(|voter| voter.key != node.key) {
            calls.add(
                voter,
                node.peers.exchange(voter, CheckFact(fact.clone()), Default::default()),
            );
        }
        let deadline = Instant::now() + time_limit;
        loop {
            // A yes needs `f + 1` voters of one cluster, so that one of them is honest. A no needs
            // a quorum of the home cluster, because every acknowledged write is on a quorum, and
            // any two quorums overlap.
            let is_sure =
                |cluster: &Cluster| cluster.view().count_voters(&ayes) > cluster.tolerated_liars();
            if is_sure(home) || guardians.iter().copied().any(is_sure) {
                return Some(true);
            }
            if home.view().count_voters(&noes) >= home.quorum() {
                return Some(false);
            }
            let Ok(Some((voter, reply))) = timeout_at(deadline, calls.next()).await else { break };
            match reply.map(|reply| (reply.result, reply.stamp.term == Some(home.view().term()))) {
                Ok((Ok(true), _)) => ayes.push(voter.key),
                Ok((Ok(false), true)) => noes.push(voter.key),
                _ => {}
            }
        }
    }
    None
}

/// Checks that `record` is the one that its home cluster has agreed, so that no single node can
/// plant a record with a different roster. Enough valid `receipts` from the home cluster's voters
/// prove this without a call.
pub(crate) async fn require_genuine(
    node: &Arc<Context>,
    record: &VerifiedRecord,
    receipts: Vec<Vote>,
) -> Result<(), Refusal> {
    let checking = node.clone();
    let claimed = record.clone();
    let is_shown = node.runtime.offload(move || {
        let home = checking.views().cluster_of(&claimed.key);
        let signers = home.view().count_voters(receipts.iter().map(|(voter, _)| voter));
        known_record(&checking, &claimed.key).as_ref() == Some(claimed.signed())
            || (signers > home.tolerated_liars()
                && verify_each(&checking.network_id, &CopyReceipt(claimed.signed()), &receipts)
                    .is_ok())
    });
    require(is_shown.await || holds(node, Fact::recorded(record.signed())).await?, Refusal::Missing)
}
