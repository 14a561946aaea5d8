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
    /// From members that are at the view that was asked: each with its height.
    votes: Vec<(u64, Result<T, Refusal>)>,
    /// Each member that did not give an acceptable value, and why.
    pub(super) failures: Vec<(Contact, Failure)>,
    /// Members that say that there is a newer view.
    pub(super) ahead: Vec<Contact>,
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
        let mut tally =
            Self { votes: Vec::new(), failures: Vec::new(), ahead: Vec::new(), winner: None };
        let mut silent = 0;
        while let Some((member, reply)) = round.next().await {
            match reply.map(|reply| (reply.stamp, read(&member, reply))) {
                Ok((stamp, result)) => tally.count(network, member, stamp, result),
                Err(failure) => {
                    silent += 1;
                    tally.failures.push((member, failure));
                }
            }
            tally.winner = tally.votes.len().checked_sub(1).filter(|&last| {
                let vote = &tally.votes[last].1;
                // So many full nodes leave no quorum, and one of them at least is telling the truth.
                let needed = if *vote == Err(Refusal::Full) { core - quorum + 1 } else { quorum };
                tally.votes.iter().filter(|(_, other)| other == vote).count() >= needed
            });
            if tally.winner.is_some() {
                break;
            }
            if tally.votes.len() >= quorum || !tally.ahead.is_empty() || silent > core - quorum {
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
        let epoch = network.view().epoch();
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
        if stamp.epoch == epoch || is_at_the_door {
            self.votes.push((stamp.height, vote));
        } else if stamp.epoch > epoch {
            self.ahead.push(member);
        }
    }

    /// The `rank`th lowest height among the votes, counting from 1.
    pub(super) fn height_at_rank(&self, rank: usize) -> Option<u64> {
        let mut heights: Vec<u64> = self.votes.iter().map(|(height, _)| *height).collect();
        heights.sort_unstable();
        heights.get(rank.checked_sub(1)?).copied()
    }

    /// What the quorum said, unless that was a refusal which `is_passing`. From then on, peers are
    /// expected to have whatever the quorum had.
    pub(super) fn verdict(
        &mut self,
        peers: &Peers,
        network: &Network,
        is_passing: impl Fn(&Refusal) -> bool,
    ) -> Option<Result<T, Error>> {
        let winner =
            self.winner.filter(|&at| !self.votes[at].1.as_ref().is_err_and(&is_passing))?;
        // The highest that an honest member has certainly reached, whatever liars have claimed.
        let honest =
            self.height_at_rank(self.votes.len().saturating_sub(network.tolerated_liars()));
        if self.votes[winner].1 != Err(Refusal::ForeignNetwork) {
            peers.expect_height(honest.unwrap_or(0));
        }
        Some(self.votes.swap_remove(winner).1.map_err(Error::Refused))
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
