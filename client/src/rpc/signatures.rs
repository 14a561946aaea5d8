//! Collecting signatures from those who each judge a matter for themselves.

use std::time::Duration;

use datacube_overlay::{Member, Signable, Signature};
use datacube_protocol::catalog::Vote;
use datacube_protocol::messages::Call;

use super::fan_out::FanOut;
use super::peers::Peers;

/// More than enough are taken if they come soon, since one may be taken back.
const GRACE: Duration = Duration::from_millis(50);

/// Sends `request` to `members`, and returns their signatures of `value` if that `is_enough`. A
/// caller that has given its `own` is not asked.
pub async fn collect_signatures<'a>(
    peers: &'a Peers,
    members: impl Iterator<Item = &'a Member>,
    request: impl Call<Reply = Signature>,
    value: &impl Signable,
    own: Option<Vote>,
    is_enough: impl Fn(&[Vote]) -> bool,
) -> Option<Vec<Vote>> {
    let network = *peers.views().network().id();
    let mut votes = Vec::from_iter(own);
    let others = members
        .map(|member| &member.contact)
        .filter(|peer| own.is_none_or(|(key, _)| key != peer.key));
    let mut calls = FanOut::each(peers, others, |peer| peers.call(peer, request.clone()));
    while let Some((peer, reply)) = calls.next().await {
        let vote = reply.ok().filter(|(vote, _)| peer.key.verify(&network, value, vote).is_ok());
        votes.extend(vote.map(|(vote, _)| (peer.key, vote)));
        if is_enough(&votes) {
            calls.wind_down(GRACE);
        }
    }
    is_enough(&votes).then_some(votes)
}
