//! Finding out what another cluster's catalog says, from its voters or else from its guardians.

use std::sync::Arc;
use std::time::Duration;

use datacube_overlay::PublicKey;
use tokio::time::Instant;

use crate::Refusal;
use crate::catalog::Fact;
use crate::error::require;
use crate::network::Cluster;
use crate::runtime::lock;
use crate::serve::{CATCH_UP_PATIENCE, Context, Serve};
use crate::shared::Shared;
use crate::wire::{Health, Inquire, Round};

const MAX_REMEMBERED_OWNERS: usize = 16_384;
/// How long the home has to itself, before its guardians are asked too.
const HOME_HEAD_START: Duration = Duration::from_millis(500);
const ATTEMPTS: usize = 3;

impl Serve for Inquire {
    async fn serve(self, context: &mut Context) -> Result<bool, Refusal> {
        context.consult(move |_, state| Ok(state.shows(&self.0)?)).await
    }
}

pub(crate) async fn require_owner(node: Arc<Shared>, key: PublicKey) -> Result<(), Refusal> {
    if key != node.genesis.first_owner && !lock(&node.owners).contains(&key) {
        require(holds(&node, Fact::Owner(key)).await?, Refusal::Stranger)?;
        let owners = &mut *lock(&node.owners);
        if owners.len() == MAX_REMEMBERED_OWNERS {
            owners.pop_first();
        }
        owners.insert(key);
    }
    Ok(())
}

/// Whether `fact` holds. It fails if too few answer to tell.
pub(crate) async fn holds(node: &Arc<Shared>, fact: Fact) -> Result<bool, Refusal> {
    let position = fact.position();
    for _ in 0..ATTEMPTS {
        let (held, asked) = (node.logs.at(&position), fact.clone());
        let own = node
            .runtime
            .offload(move || held.and_then(|held| Some((held.state.shows(&asked).ok()?, held))));
        let own = own.await;
        if own.as_ref().is_some_and(|(is_shown, _)| *is_shown) {
            return Ok(true);
        }
        let home = node.atlas().owner(&position);
        let is_current =
            own.is_some_and(|(_, held)| held.state.view().term() == home.view().term());
        tokio::select! {
            biased;
            Some(verdict) = poll(node, &home, &fact, is_current) => return Ok(verdict),
            _ = tokio::time::timeout(CATCH_UP_PATIENCE, node.peers.superseded(position, &home)) => {}
        }
    }
    Err(Refusal::Behind)
}

/// Yes takes one honest member of the home or of a guardian. No takes a quorum of the home, since
/// whatever has been acknowledged is with one.
async fn poll(node: &Shared, home: &Cluster, fact: &Fact, denies: bool) -> Option<bool> {
    let network = node.atlas().network();
    let mut round = Round::new(&node.peers);
    let (mut ayes, mut noes) = (Vec::new(), Vec::from_iter(denies.then_some(node.key)));
    let mut clusters = Vec::new();
    for asked in [vec![home], network.guardians(home.view().span())] {
        for voter in asked
            .iter()
            .flat_map(|cluster| cluster.view().voters())
            .filter(|m| m.contact.key != node.key)
        {
            round.add(
                &voter.contact,
                node.peers.exchange(&voter.contact, Inquire(fact.clone()), Default::default()),
            );
        }
        let is_first = clusters.is_empty();
        clusters.extend(asked);
        let is_up = |key: &&PublicKey| node.peers.health(key) != Health::Down;
        let up =
            home.view().count_voters(home.view().voters().map(|m| &m.contact.key).filter(is_up));
        let deadline = Instant::now()
            + if !is_first {
                CATCH_UP_PATIENCE
            } else if up > home.tolerated_liars() {
                HOME_HEAD_START
            } else {
                Duration::ZERO
            };
        loop {
            if clusters
                .iter()
                .any(|cluster| cluster.view().count_voters(&ayes) > cluster.tolerated_liars())
            {
                return Some(true);
            }
            if home.view().count_voters(&noes) >= home.quorum() {
                return Some(false);
            }
            match tokio::time::timeout_at(deadline, round.next()).await {
                Ok(Some((voter, Ok(reply)))) if reply.result == Ok(true) => ayes.push(voter.key),
                Ok(Some((voter, Ok(reply))))
                    if reply.result == Ok(false)
                        && reply.stamp.term == Some(home.view().term()) =>
                {
                    noes.push(voter.key)
                }
                Ok(Some(_)) => {}
                Ok(None) | Err(_) => break,
            }
        }
    }
    None
}
