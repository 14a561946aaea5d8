//! Reading and changing the catalog through its core, across lost messages and changes of view.

use std::collections::BTreeSet;
use std::sync::Mutex;
use std::time::Duration;

use bytes::Bytes;
use datacube_overlay::Contact;
use tokio::time::{Instant, sleep};

use super::quorum::{Tally, ask_core, describe};
use crate::catalog::{Answer, Operation, Query};
use crate::network::Network;
use crate::runtime::lock;
use crate::wire::{Ask, Attestation, Failure, Health, Peers, Round, Submit};
use crate::{Error, Refusal};

/// How long to keep trying: when enough nodes answer, when too few do, and when none has.
const PATIENCE: Duration = Duration::from_secs(20);
const PATIENCE_WITHOUT_QUORUM: Duration = Duration::from_secs(9);
const PATIENCE_WITH_SILENCE: Duration = Duration::from_secs(4);
/// One slow attempt can use up all the time, and should still not be the only one.
const LEAST_ATTEMPTS: u32 = 2;
const FIRST_GRACE: Duration = Duration::from_millis(250);
const FIRST_PAUSE: Duration = Duration::from_millis(10);
const MAX_DOUBLINGS: u32 = 7;

pub(super) struct Session {
    pub(super) peers: Peers,
    network: Mutex<Network>,
}

/// The attempts at one thing.
pub(super) struct Attempts {
    started: Instant,
    failed: u32,
    has_heard: bool,
}

impl Attempts {
    pub(super) fn new() -> Self {
        Self { started: Instant::now(), failed: 0, has_heard: false }
    }

    /// It grows, so that a liar who replies first cannot keep cutting off the honest.
    pub(super) fn grace(&self) -> Duration {
        FIRST_GRACE * (1 << self.failed.min(MAX_DOUBLINGS))
    }
}

impl Session {
    pub(super) fn new(peers: Peers, network: Network) -> Self {
        peers.expect_height(network.since());
        Self { peers, network: Mutex::new(network) }
    }

    pub(super) fn network(&self) -> Network {
        lock(&self.network).clone()
    }

    /// Asks `nodes` for a newer view than that of `known`.
    pub(super) async fn refresh(&self, known: &Network, nodes: &[Contact], grace: Duration) {
        let is_newer = |network: &Network| network.view().epoch() > known.view().epoch();
        let mut round =
            Round::each(&self.peers, nodes, |node| self.peers.latest_view(node, known.clone()));
        round.wind_down_for(Health::Slow, grace);
        while !is_newer(&self.network())
            && let Some((_, result)) = round.next().await
        {
            result.into_iter().for_each(|network| self.adopt(network));
        }
    }

    /// Takes up a verified view, if it is newer.
    pub(super) fn adopt(&self, network: Network) {
        let current = &mut *lock(&self.network);
        if network.view().epoch() > current.view().epoch() {
            self.peers.expect_height(network.since());
            *current = network;
        }
    }

    /// What the quorum in `tally` said, unless that was a refusal which `is_passing`. From then on,
    /// peers are expected to have whatever the quorum had.
    pub(super) async fn conclude<T: PartialEq>(
        &self,
        network: &Network,
        tally: &mut Tally<T>,
        is_passing: impl Fn(&Refusal) -> bool,
    ) -> Option<Result<T, Error>> {
        let (verdict, height) = tally.verdict(network, is_passing)?;
        self.peers.expect_height(height);
        // A node has joined or moved. That did not matter this time, but may the next.
        if tally.ahead.len() > network.tolerated_liars() {
            self.refresh(network, &tally.ahead, FIRST_GRACE).await;
        }
        Some(verdict.map_err(Error::Refused))
    }

    /// Gets ready to try again after `tally` settled nothing, or gives up.
    pub(super) async fn recover<T: PartialEq>(
        &self,
        attempts: &mut Attempts,
        network: &Network,
        tally: &Tally<T>,
    ) -> Result<(), Error> {
        let sources = match tally.has_replies() {
            true => tally.ahead.clone(),
            false => network.view().spares().map(|spare| spare.contact.clone()).collect(),
        };
        self.refresh(network, &sources, attempts.grace() * 4).await;
        // Roles change only when someone is let in, so no one can keep this up.
        if self.network().view().roles_epoch() > network.view().roles_epoch() {
            return Ok(());
        }
        attempts.failed += 1;
        attempts.has_heard |= tally.has_replies();
        let patience = if tally.lacks_quorum { PATIENCE_WITHOUT_QUORUM } else { PATIENCE };
        let is_over = match attempts.has_heard {
            true => attempts.started.elapsed() >= patience && attempts.failed >= LEAST_ATTEMPTS,
            false => attempts.started.elapsed() >= PATIENCE_WITH_SILENCE,
        };
        if is_over {
            let (quorum, core) = (network.quorum(), network.view().core().count());
            let causes = Some(describe(&tally.failures)).filter(|causes| !causes.is_empty());
            let causes = causes.unwrap_or_else(|| "they were slow, or did not agree".into());
            return Err(Error::Unavailable(format!(
                "it takes {quorum} of its {core} core nodes, but {causes}"
            )));
        }
        sleep(FIRST_PAUSE * (1 << (attempts.failed - 1).min(MAX_DOUBLINGS))).await;
        Ok(())
    }

    /// Returns once a quorum has `operation`, or something later in its place, in its catalog on
    /// disk. The result says whether a spare has too.
    pub(super) async fn submit(&self, operation: &Operation) -> Result<bool, Error> {
        let (request, mut attempts) = (Submit(operation.to_bytes()), Attempts::new());
        let mut registered_by = BTreeSet::new();
        loop {
            let network = self.network();
            let mut round = ask_core(&self.peers, &network, &request, &Bytes::new());
            let tally = Tally::of(&mut round, &network, attempts.grace(), |member, reply| {
                registered_by.extend(reply.result?.is_registered.then_some(member.key));
                Ok(())
            });
            let mut tally = tally.await;
            drop(round);
            // An operation that is out of step stays so. Its maker has to make another.
            let is_passing =
                |refusal: &Refusal| refusal.is_passing() && *refusal != Refusal::OutOfStep;
            if let Some(verdict) = self.conclude(&network, &mut tally, is_passing).await {
                return verdict.map(|()| registered_by.len() > network.tolerated_liars());
            }
            self.recover(&mut attempts, &network, &tally).await?;
        }
    }

    /// The answer that a quorum gives to `query`, with every body that came with it.
    ///
    /// Any two quorums share an honest member. So the answer is no older than a write that a quorum
    /// has acknowledged, or than an answer that was returned before.
    pub(super) async fn ask(
        &self,
        query: Query,
        wants_body: bool,
    ) -> Result<(Answer, Vec<Bytes>), Error> {
        let (mut attempts, mut at) = (Attempts::new(), None);
        loop {
            let (network, mut bodies) = (self.network(), Vec::new());
            let nonce = self.peers.runtime().environment.random();
            let request = Ask { query: query.clone(), nonce, at, wants_body };
            let mut round = ask_core(&self.peers, &network, &request, &Bytes::new());
            let tally = Tally::of(&mut round, &network, attempts.grace(), |member, reply| {
                let attested = reply.result?;
                let attestation = Attestation(&request, reply.stamp, &attested.answer);
                member
                    .key
                    .verify(network.id(), &attestation, &attested.signature)
                    .map_err(|_| Failure::Lied)?;
                bodies.push(reply.body);
                Ok((attested.answer?, query.can_recur().then_some(reply.stamp.height)))
            });
            let mut tally = tally.await;
            drop(round);
            if let Some(verdict) = self.conclude(&network, &mut tally, Refusal::is_passing).await {
                return verdict.map(|(answer, _)| (answer, bodies));
            }
            // While writes go on, members are seldom all at one height. Any height will do that is
            // no lower than those which a whole quorum has reported since this read began.
            at = tally.height_at_rank(network.quorum()).filter(|_| at.is_none());
            self.recover(&mut attempts, &network, &tally).await?;
        }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.peers.runtime().cancel();
    }
}
