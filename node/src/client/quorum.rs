//! Counting a core's replies until a quorum say the same.

use std::time::Duration;

use bytes::Bytes;
use datacube_overlay::Contact;

use crate::network::Network;
use crate::wire::{Call, Failure, Health, Peers, Reply, Round};
use crate::{Error, Refusal};

pub(super) type CoreRound<'a, C> = Round<'a, Result<Reply<<C as Call>::Reply>, Failure>>;

/// Sends `request` to every member of the core.
pub(super) fn ask_core<'a, C: Call>(
    peers: &'a Peers,
    network: &'a Network,
    request: &C,
    body: &Bytes,
) -> CoreRound<'a, C> {
    let core = network.view().core().map(|member| &member.contact);
    Round::each(peers, core, |member| peers.exchange(member, request.clone(), body.clone()))
}

/// What one round of replies came to.
pub(super) struct Tally<T> {
    /// From members who agree with the caller on who the core is: each with its height.
    votes: Vec<(u64, Result<T, Refusal>)>,
    /// Each member that did not give an acceptable value, and why.
    pub(super) failures: Vec<(Contact, Failure)>,
    /// Members that say that there is a newer view.
    pub(super) ahead: Vec<Contact>,
    /// So many were silent that the rest could not have made a quorum.
    pub(super) lacks_quorum: bool,
    winner: Option<usize>,
}

impl<T: PartialEq> Tally<T> {
    /// Reads `round` until it is decided or cannot be. `read` checks one reply, and reduces it to
    /// what must match. Once a quorum has replied without matching, the rest get `grace`.
    pub(super) async fn of<R>(
        round: &mut Round<'_, Result<Reply<R>, Failure>>,
        network: &Network,
        grace: Duration,
        mut read: impl FnMut(&Contact, Reply<R>) -> Result<T, Failure>,
    ) -> Self {
        let (quorum, core) = (network.quorum(), network.view().core().count());
        let mut tally = Self {
            votes: Vec::new(),
            failures: Vec::new(),
            ahead: Vec::new(),
            lacks_quorum: false,
            winner: None,
        };
        let (mut replies, mut silent) = (0, 0);
        while let Some((member, reply)) = round.next().await {
            match reply.map(|reply| (reply.stamp, read(&member, reply))) {
                Ok((stamp, result)) => {
                    replies += 1;
                    tally.count(network, member, stamp, result);
                }
                Err(failure) => {
                    silent += 1;
                    tally.failures.push((member, failure));
                }
            }
            tally.winner = tally.votes.len().checked_sub(1).filter(|&last| {
                let vote = &tally.votes[last].1;
                let needed = match vote {
                    // So many full nodes leave no quorum, and one at least is telling the truth.
                    Err(Refusal::Full) => core - quorum + 1,
                    // One honest member's word settles this for good.
                    Err(Refusal::UsedInvitation) => network.tolerated_liars() + 1,
                    _ => quorum,
                };
                tally.votes.iter().filter(|(_, other)| other == vote).count() >= needed
            });
            if tally.winner.is_some() {
                break;
            }
            tally.lacks_quorum = silent > core - quorum;
            if replies >= quorum || tally.lacks_quorum || !tally.ahead.is_empty() {
                round.wind_down_for(Health::Slow, grace);
            }
        }
        tally
    }

    fn count(
        &mut self,
        network: &Network,
        member: Contact,
        stamp: crate::wire::Stamp,
        result: Result<T, Failure>,
    ) {
        let view = network.view();
        if let Err(failure) = &result {
            self.failures.push((member.clone(), failure.clone()));
        }
        let vote = match result {
            Ok(value) => Ok(value),
            Err(Failure::Refused(refusal)) => Err(refusal),
            Err(_) => return,
        };
        // Someone who is turned away at the door cannot fetch the newer view either.
        let is_at_the_door =
            matches!(vote, Err(Refusal::Stranger | Refusal::ForeignNetwork | Refusal::Invalid(_)));
        if stamp.roles_epoch == view.roles_epoch() || is_at_the_door {
            self.votes.push((stamp.height, vote));
        }
        if stamp.epoch > view.epoch() && !is_at_the_door {
            self.ahead.push(member);
        }
    }

    /// The `rank`th lowest height among the votes, counting from 1.
    pub(super) fn height_at_rank(&self, rank: usize) -> Option<u64> {
        let mut heights: Vec<u64> = self.votes.iter().map(|(height, _)| *height).collect();
        heights.sort_unstable();
        heights.get(rank.checked_sub(1)?).copied()
    }

    /// What the quorum said, unless that was a refusal which `is_passing`, and a height that an
    /// honest member has certainly reached.
    pub(super) fn verdict(
        &mut self,
        network: &Network,
        is_passing: impl Fn(&Refusal) -> bool,
    ) -> Option<(Result<T, Refusal>, u64)> {
        let winner =
            self.winner.filter(|&at| !self.votes[at].1.as_ref().is_err_and(&is_passing))?;
        let honest =
            self.height_at_rank(self.votes.len().saturating_sub(network.tolerated_liars()));
        let (_, verdict) = self.votes.swap_remove(winner);
        let is_ours = verdict != Err(Refusal::ForeignNetwork);
        Some((verdict, honest.filter(|_| is_ours).unwrap_or(0)))
    }

    pub(super) fn has_replies(&self) -> bool {
        !self.votes.is_empty() || !self.ahead.is_empty()
    }
}

/// Says, for a person, what went wrong with each node.
pub(super) fn describe(failures: &[(Contact, Failure)]) -> String {
    let mut lines: Vec<_> =
        failures.iter().map(|(node, failure)| format!("{}: {failure}", node.address)).collect();
    lines.sort();
    lines.join("; ")
}

/// The error for when no node gave what was asked: a lasting refusal if there was one.
pub(super) fn to_error(failures: &[(Contact, Failure)]) -> Error {
    let refusal = failures.iter().find_map(|(_, failure)| match failure {
        Failure::Refused(refusal) if !refusal.is_passing() => Some(refusal.clone()),
        _ => None,
    });
    refusal.map_or_else(|| Error::Unavailable(describe(failures)), Error::Refused)
}
