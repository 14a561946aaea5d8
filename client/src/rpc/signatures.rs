//! Collects signatures from members, each of which decides for itself whether to sign.

use std::time::Duration;

use datacube_overlay::{Member, Signable, Signature};
use datacube_protocol::catalog::Vote;
use datacube_protocol::messages::Call;

use super::fan_out::FanOut;
use super::peers::Peers;

/// How long to keep collecting once there are enough signatures. Extra signatures are useful,
/// because a signer may withdraw its own.
const GRACE: Duration = Duration::from_millis(50);

/// Sends `request` to `members`, and returns their signatures of `value` if `is_enough` accepts
/// them. If the caller supplies its `own` signature, that one counts and the caller is not asked.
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
