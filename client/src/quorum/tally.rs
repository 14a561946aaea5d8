//! Counting the voters' replies until a quorum give the same answer.

use std::pin::pin;

use bytes::Bytes;
use datacube_overlay::Contact;
use datacube_overlay::Error::Version;
use datacube_protocol::messages::{Call, Stamp};
use datacube_protocol::views::Cluster;
use datacube_protocol::{Error, Refusal};

use super::attempts::Attempts;
use crate::rpc::{Failure, FanOut, Health, Peers, Reply};

pub(crate) type VoterCalls<'a, C> = FanOut<'a, Result<Reply<<C as Call>::Reply>, Failure>>;

/// Sends `request` to every voter.
pub(crate) fn ask_voters<'a, C: Call>(
    peers: &'a Peers,
    cluster: &'a Cluster,
    request: &C,
    body: &Bytes,
) -> VoterCalls<'a, C> {
    let voters = cluster.view().voters().map(|member| &member.contact);
    FanOut::each(peers, voters, |member| peers.exchange(member, request.clone(), body.clone()))
}

/// The result of one fan-out to a cluster's voters.
pub struct Tally<T> {
    /// The replies of members that agree with the caller on who the voters are, each with the
    /// member's log height.
    votes: Vec<(u64, Result<T, Refusal>)>,
    /// Each member that did not give an acceptable value, and why.
    pub(super) failures: Vec<(Contact, Failure)>,
    pub(super) has_replies: bool,
    /// Whether too many voters gave no reply for the rest to make a quorum.
    pub lacks_quorum: bool,
    winner: Option<usize>,
}

impl<T: PartialEq> Tally<T> {
    /// Reads `calls` until the result is decided, or cannot be decided, or `cluster` turns out to
    /// have different voters. `read` verifies one reply, and reduces it to the value that must
    /// match.
    pub async fn of<R>(
        calls: &mut FanOut<'_, Result<Reply<R>, Failure>>,
        cluster: &Cluster,
        attempts: &Attempts,
        mut read: impl FnMut(&Contact, Reply<R>) -> Result<T, Failure>,
    ) -> Self {
        let quorum = cluster.quorum();
        let voters = cluster.view().voters().count();
        let mut tally = Self {
            votes: Vec::new(),
            failures: Vec::new(),
            has_replies: false,
            lacks_quorum: false,
            winner: None,
        };
        let mut replies = 0;
        let mut silent = 0;
        let mut superseded = pin!(calls.peers().superseded(attempts.position, cluster));
        loop {
            let next = tokio::select! {
                biased;
                next = calls.next() => next,
                () = &mut superseded => None,
            };
            let Some((member, reply)) = next else { break };
            match reply.map(|reply| (reply.stamp, read(&member, reply))) {
                Ok((stamp, result)) => {
                    replies += 1;
                    tally.count(cluster, member, stamp, result);
                }
                Err(failure) => {
                    silent += 1;
                    tally.failures.push((member, failure));
                }
            }
            tally.winner = tally.votes.len().checked_sub(1).filter(|&last| {
                let vote = &tally.votes[last].1;
                let needed = match vote {
                    // With this many voters full, the rest are no quorum, and at least one of the
                    // full ones is honest.
                    Err(refusal) if refusal.is_full() => voters - quorum + 1,
                    // These refusals are permanent, so one honest member's reply is enough.
                    Err(Refusal::UsedInvitation | Refusal::Retired | Refusal::Evicted) => {
                        cluster.tolerated_liars() + 1
                    }
                    _ => quorum,
                };
                tally.votes.iter().filter(|(_, other)| other == vote).count() >= needed
            });
            if tally.winner.is_some() {
                break;
            }
            tally.lacks_quorum = silent > voters - quorum;
            // Once a quorum has replied without agreeing, or no quorum is possible, the remaining
            // voters get only a grace period.
            if replies >= quorum || tally.lacks_quorum {
                calls.wind_down_for(Health::Slow, attempts.grace());
            }
        }
        tally
    }

    fn count(
        &mut self,
        cluster: &Cluster,
        member: Contact,
        stamp: Stamp,
        result: Result<T, Failure>,
    ) {
        self.has_replies = true;
        if let Err(failure) = &result {
            self.failures.push((member, failure.clone()));
        }
        let vote = match result {
            Ok(value) => Ok(value),
            Err(Failure::Refused(refusal)) => Err(refusal),
            Err(_) => return,
        };
        // A node of another network or protocol version cannot report our term, so its refusal
        // counts without one.
        let is_foreign =
            matches!(vote, Err(Refusal::ForeignNetwork | Refusal::Invalid(Version(_))));
        if stamp.term == Some(cluster.view().term()) || is_foreign {
            self.votes.push((stamp.height, vote));
        }
    }

    /// Whether the result is a refusal by voters that have no room.
    pub(super) fn is_out_of_room(&self) -> bool {
        self.winner.is_some_and(|at| self.votes[at].1.as_ref().is_err_and(Refusal::is_full))
    }

    pub fn has_failures(&self) -> bool {
        !self.failures.is_empty()
    }

    /// Whether the cached view of `cluster` may be out of date: too few nodes answered as its
    /// voters, or the cluster has stopped for a merge.
    pub(super) fn lacks_voters(&self, cluster: &Cluster) -> bool {
        self.votes.len() < cluster.quorum() || cluster.view().has_yielded()
    }

    /// The `rank`th lowest height among the votes, counting from 1.
    pub(super) fn height_at_rank(&self, rank: usize) -> Option<u64> {
        let mut heights: Vec<u64> = self.votes.iter().map(|(height, _)| *height).collect();
        heights.sort_unstable();
        heights.get(rank.checked_sub(1)?).copied()
    }

    /// The quorum's answer, with a height that an honest member has certainly reached. `None` if
    /// there is no such answer, or if it is a refusal that `is_transient` accepts.
    pub(super) fn verdict(
        &mut self,
        cluster: &Cluster,
        is_transient: impl Fn(&Refusal) -> bool,
    ) -> Option<(Result<T, Refusal>, u64)> {
        let winner =
            self.winner.filter(|&at| !self.votes[at].1.as_ref().is_err_and(&is_transient))?;
        let honest =
            self.height_at_rank(self.votes.len().saturating_sub(cluster.tolerated_liars()));
        let (_, verdict) = self.votes.swap_remove(winner);
        let is_ours = verdict != Err(Refusal::ForeignNetwork);
        Some((verdict, honest.filter(|_| is_ours).unwrap_or(0)))
    }
}

/// Describes each node's failure, for an error message.
pub(super) fn describe(peers: &Peers, failures: &[(Contact, Failure)]) -> String {
    let mut lines: Vec<_> = failures
        .iter()
        .map(|(node, failure)| format!("{}: {failure}", peers.views().describe(node)))
        .collect();
    lines.sort();
    lines.join("; ")
}

/// The error to report when no node gave what was asked. A permanent refusal is preferred, if there
/// was one.
pub(crate) fn to_error(peers: &Peers, failures: &[(Contact, Failure)]) -> Error {
    let refusal = failures.iter().find_map(|(_, failure)| match failure {
        Failure::Refused(refusal) if !refusal.is_transient() => Some(refusal.clone()),
        _ => None,
    });
    refusal.map_or_else(|| Error::Unavailable(describe(peers, failures)), Error::Refused)
}
