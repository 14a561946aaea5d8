//! Submitting an operation or a query, with retries, until a quorum of voters give the same answer.

use std::collections::BTreeSet;
use std::time::Duration;

use bytes::Bytes;
use datacube_overlay::{Id, PublicKey};
use datacube_protocol::catalog::{Answer, Operation, Query};
use datacube_protocol::messages::{Attestation, ReadCatalog, Submit, Submitted};
use datacube_protocol::views::Cluster;
use datacube_protocol::{Error, Refusal};
use futures_util::future::BoxFuture;
use tokio::time::{Instant, sleep};

use super::attempts::{Attempts, MAX_DOUBLINGS};
use super::tally::{Tally, VoterCalls, ask_voters, describe, to_error};
use crate::routing::Route;
use crate::rpc::{Failure, Health, MAX_RECONNECTIONS, Peers, Reply};

/// How long to keep retrying while enough voters answer.
const TIMEOUT: Duration = Duration::from_secs(20);
/// How long to keep retrying while too few voters answer to make a quorum.
const TIMEOUT_WITHOUT_QUORUM: Duration = Duration::from_secs(9);
/// How long to keep retrying if no voter has answered at all.
const TIMEOUT_WITH_SILENCE: Duration = Duration::from_secs(4);
/// One slow attempt can use up the whole timeout, and should still be followed by another.
const LEAST_ATTEMPTS: u32 = 2;
const FIRST_PAUSE: Duration = Duration::from_millis(10);
/// The most times that a request restarts because the voters changed. Voters change only by a
/// quorum's decision, so only a malicious core could reach this limit.
const MAX_CHANGES_OF_VOTERS: u32 = 100;

pub struct Session(pub Peers);

pub fn locate(peers: &Peers, position: Id) -> BoxFuture<'_, Result<Route, Error>> {
    Box::pin(async move {
        peers.look_up(position).await.map_err(|failures| match to_error(peers, &failures) {
            Error::Unavailable(causes) => {
                unavailable(peers, &peers.views().cluster_of(&position), causes)
            }
            refusal => refusal,
        })
    })
}

pub(crate) fn unavailable(peers: &Peers, cluster: &Cluster, causes: String) -> Error {
    let quorum = cluster.quorum();
    let voters = cluster.view().voters().count();
    let causes = if causes.is_empty() { "they were slow, or did not agree".into() } else { causes };
    let causes = peers.missing_relays().unwrap_or(causes);
    let whose = match peers.views().network().clusters().len() {
        1 if voters == 1 => {
            return Error::Unavailable(format!("it takes its only node, but {causes}"));
        }
        1 => format!("its {voters} core nodes"),
        _ => format!("the {voters} core nodes of cluster {}", cluster.view().label()),
    };
    Error::Unavailable(format!("it takes {quorum} of {whose}, but {causes}"))
}

/// After a failed submission, a voter may still hold `operation` and commit it once there is a
/// quorum again. Adds that warning to `error`, if the operation has an effect that the user would
/// see.
fn as_pending(operation: &Operation, error: Error) -> Error {
    let is_unseen = match operation {
        Operation::Write(signed) => signed.unverified().end.is_none(),
        other => {
            matches!(other, Operation::Lease(_) | Operation::Record { .. } | Operation::Release(_))
        }
    };
    match error {
        Error::Unavailable(cause) if !is_unseen => Error::Unavailable(format!(
            "{cause}; the change is pending, and may take effect when enough nodes are back"
        )),
        other => other,
    }
}

/// Whether the voter that sent `reply` has accepted the operation for agreement.
fn has_taken(reply: &Reply<Submitted>) -> bool {
    matches!(reply.result, Ok(_) | Err(Refusal::Stalled))
}

/// Whether any voter that has yet to answer in `calls` accepts the operation, or may have accepted
/// it.
async fn any_other_takes(calls: &mut VoterCalls<'_, Submit>) -> bool {
    calls.wind_down_for(Health::Slow, TIMEOUT_WITHOUT_QUORUM);
    while let Some((_, reply)) = calls.next().await {
        if reply.is_ok_and(|reply| has_taken(&reply)) {
            return true;
        }
    }
    calls.unanswered().any(|voter| calls.peers().health(&voter.key) != Health::Down)
}

impl Session {
    /// The quorum's answer in `tally`, unless it is a refusal that `is_transient` accepts. Also
    /// records the quorum's height, which later requests require of the members that they ask.
    pub fn conclude<T: PartialEq>(
        &self,
        cluster: &Cluster,
        tally: &mut Tally<T>,
        is_transient: impl Fn(&Refusal) -> bool,
    ) -> Option<Result<T, Error>> {
        let (verdict, height) = tally.verdict(cluster, is_transient)?;
        self.0.views().expect_height(cluster, height);
        Some(verdict.map_err(Error::Refused))
    }

    /// Prepares for another attempt after `tally` decided nothing, or returns an error if it is
    /// time to give up.
    pub async fn recover<T: PartialEq>(
        &self,
        attempts: &mut Attempts,
        cluster: &Cluster,
        tally: &Tally<T>,
    ) -> Result<(), Error> {
        let peers = &self.0;
        let position = attempts.position;
        // A change of a voter's address counts as a change of voters.
        let contacts =
            |it: &Cluster| Vec::from_iter(it.view().voters().map(|it| it.contact.clone()));
        let has_changed = || {
            let now = peers.views().cluster_of(&position);
            now.view().term() != cluster.view().term() || contacts(&now) != contacts(cluster)
        };
        if !has_changed() && tally.lacks_voters(cluster) {
            peers.find(position, Instant::now(), attempts.grace() * 4).await;
        }
        if has_changed() && attempts.changes < MAX_CHANGES_OF_VOTERS {
            *attempts = Attempts { changes: attempts.changes + 1, ..Attempts::new(position) };
            return Ok(());
        }
        attempts.failed += 1;
        attempts.has_heard |= tally.has_replies;
        let time_limit = if tally.lacks_quorum { TIMEOUT_WITHOUT_QUORUM } else { TIMEOUT };
        let is_over = match attempts.has_heard {
            true => attempts.started.elapsed() >= time_limit && attempts.failed >= LEAST_ATTEMPTS,
            false => attempts.started.elapsed() >= TIMEOUT_WITH_SILENCE,
        };
        if is_over {
            let Attempts { changes, reconnections, started, .. } = *attempts;
            if reconnections < MAX_RECONNECTIONS && peers.has_reconnected(started).await {
                let reconnections = reconnections + 1;
                *attempts = Attempts { changes, reconnections, ..Attempts::new(position) };
                return Ok(());
            }
            return Err(unavailable(peers, cluster, describe(peers, &tally.failures)));
        }
        sleep(FIRST_PAUSE * (1 << (attempts.failed - 1).min(MAX_DOUBLINGS))).await;
        Ok(())
    }

    /// Returns once a quorum of voters have `operation`, or a later one that replaces it, in their
    /// catalogs on disk. The result says whether the operation is also registered at a guardian.
    pub fn submit<'a>(&'a self, operation: &'a Operation) -> BoxFuture<'a, Result<bool, Error>> {
        Box::pin(async move {
            let position = operation.position();
            let request = Submit { position, operation: operation.to_bytes() };
            let mut attempts = Attempts::new(position);
            loop {
                let cluster = self.0.views().cluster_of(&position);
                let mut registered_by = BTreeSet::new();
                let mut calls = ask_voters(&self.0, &cluster, &request, &Bytes::new());
                let mut is_taken = false;
                let tally = Tally::of(&mut calls, &cluster, &attempts, |member, reply| {
                    is_taken |= has_taken(&reply);
                    registered_by.extend(reply.result?.is_registered.then_some(member.key));
                    Ok(())
                });
                let mut tally = tally.await;
                // Full voters still vote, so one voter with room is enough to get the operation
                // committed. The others' refusal would then be wrong, so retry: they acknowledge a
                // committed operation when they are asked again.
                let may_land =
                    tally.is_out_of_room() && (is_taken || any_other_takes(&mut calls).await);
                drop(calls);
                // An operation that is out of step stays out of step, so retrying it is useless. The
                // caller has to build a new one.
                let is_transient = |refusal: &Refusal| {
                    may_land || (refusal.is_transient() && *refusal != Refusal::OutOfStep)
                };
                if let Some(verdict) = self.conclude(&cluster, &mut tally, is_transient) {
                    return verdict.map(|()| registered_by.len() > cluster.tolerated_liars());
                }
                let recovered = self.recover(&mut attempts, &cluster, &tally).await;
                recovered.map_err(|error| as_pending(operation, error))?;
            }
        })
    }

    /// The answer that a quorum gives to `asker`'s `query`, with every body that came with it.
    ///
    /// Any two quorums share an honest member. So the answer is no older than a write that a quorum
    /// has acknowledged, or than an answer that was returned before.
    pub fn ask<'a>(
        &'a self,
        asker: &'a PublicKey,
        query: Query,
        wants_body: bool,
    ) -> BoxFuture<'a, Result<(Answer, Vec<Bytes>), Error>> {
        Box::pin(async move {
            let position = query.position(asker);
            let mut attempts = Attempts::new(position);
            let mut at = None;
            loop {
                let cluster = self.0.views().cluster_of(&position);
                let mut bodies = Vec::new();
                let nonce = self.0.runtime().environment.random();
                let term = cluster.view().term();
                let height = at.filter(|(of, _)| *of == term).map(|(_, height)| height);
                let request = ReadCatalog {
                    position,
                    query: query.clone(),
                    nonce,
                    at: height,
                    wants_body,
                    is_for_witness: false,
                };
                let mut calls = ask_voters(&self.0, &cluster, &request, &Bytes::new());
                let tally = Tally::of(&mut calls, &cluster, &attempts, |member, reply| {
                    let attested = reply.result?;
                    let attestation = Attestation(&request, reply.stamp, &attested.answer);
                    member
                        .key
                        .verify(cluster.view().network(), &attestation, &attested.signature)
                        .map_err(|_| Failure::Lied)?;
                    bodies.push(reply.body);
                    Ok((attested.answer?, query.can_recur().then_some(reply.stamp.height)))
                });
                let mut tally = tally.await;
                drop(calls);
                if let Some(verdict) = self.conclude(&cluster, &mut tally, Refusal::is_transient) {
                    return verdict.map(|(answer, _)| (answer, bodies));
                }
                // While writes continue, the members are seldom all at one height, so the next attempt
                // asks about a fixed height. That height must be no lower than the heights that a whole
                // quorum has reported since this read began.
                at = tally
                    .height_at_rank(cluster.quorum())
                    .filter(|_| height.is_none())
                    .map(|height| (term, height));
                self.recover(&mut attempts, &cluster, &tally).await?;
            }
        })
    }
}
