//! Polls the nodes in and beside the disputed spans about a claim: a history of views that would
//! displace clusters that we know.
//!
//! Each node must show its invitation, so only the holder of the admission key can add votes. The
//! claim wins if more nodes follow it than follow the clusters that it would displace. A tie goes
//! to the later era. However many nodes one site has, it loses to two other sites.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use datacube_overlay::{Id, Member, PublicKey, Role};
use datacube_protocol::Level;
use datacube_protocol::messages::{Poll, PollReply};
use datacube_protocol::placement::Site;
use datacube_protocol::views::{Cluster, Network, is_invited};
use futures_util::future::join;
use tokio::time::{Instant, timeout_at};

use super::history::History;
use crate::rpc::{AdminCache, FanOut, Health, Peers};

const TIMEOUT: Duration = Duration::from_millis(1500);
/// The number of nodes to poll. It is divided among the clusters, so that a cluster with invented
/// members cannot crowd out the others.
const MAX_POLLED: usize = 512;
const LEAST_POLLED_PER_CLUSTER: usize = 24;

pub(super) struct Dispute<'a> {
    /// The views that we held before the claim.
    pub(super) own: &'a Network,
    /// The clusters that the claim would displace.
    pub(super) displaced: Vec<Cluster>,
    pub(super) claim: &'a History,
    /// Has the nodes' sites.
    pub(super) admin: &'a AdminCache,
}

/// A node to ask.
struct Respondent<'a> {
    member: &'a Member,
    /// The displaced clusters that this node is asked about, by index, each with whether the node
    /// may object. It may if it is a member or a guardian of that cluster. Any other node that does
    /// not follow the claim may simply not have heard of it yet.
    subjects: BTreeMap<usize, bool>,
}

/// The answers of the nodes in and beside one displaced cluster.
#[derive(Default)]
struct Tally {
    followers: BTreeSet<Id>,
    objectors: BTreeSet<Id>,
    /// The nodes that may object and have not answered yet.
    undecided: BTreeSet<Id>,
}

impl Peers {
    /// Returns how many nodes follow the claim, and how many object to it.
    pub(super) async fn poll(&self, dispute: &Dispute<'_>) -> (usize, usize) {
        let respondents = dispute.respondents();
        let mut calls = FanOut::new(self);
        let mut tallies = dispute.tallies(&respondents);
        let questions = Vec::from_iter(dispute.displaced.iter().map(|cluster| {
            let position = cluster.view().span().first();
            (position, dispute.claim.first_term_of_era(&position))
        }));
        for respondent in &respondents {
            let poll =
                Poll(respondent.subjects.keys().map(|subject| questions[*subject]).collect());
            calls.add(&respondent.member.contact, async move {
                (respondent, self.stance(respondent.member, poll).await)
            });
        }
        let deadline = Instant::now() + TIMEOUT;
        while !dispute.is_certain(&tallies)
            && let Ok(Some((_, (respondent, stance)))) = timeout_at(deadline, calls.next()).await
        {
            let is_self =
                self.member().is_some_and(|(_, key)| key == respondent.member.contact.key);
            dispute.hear(&mut tallies, respondent, stance, is_self);
            // Once the claim has a follower and only nodes that are marked as down have yet to
            // answer, wait only briefly.
            if tallies.iter().any(|tally| !tally.followers.is_empty())
                && calls.unanswered().all(|peer| self.health(&peer.key) == Health::Down)
            {
                calls.wind_down_for(Health::Down, Duration::from_millis(100));
            }
        }
        dispute.count(&tallies, |tally| tally.objectors.clone())
    }

    async fn stance(&self, member: &Member, poll: Poll) -> Option<PollReply> {
        if self.member().is_some_and(|(_, key)| key == member.contact.key) {
            let era =
                |(position, _): &(Id, _)| (self.views().cluster_of(position).view().era(), false);
            return Some(PollReply { sides: poll.0.iter().map(era).collect(), credential: None });
        }
        // A node has the labels of the clusters nearby. Anyone else needs them to count the sites.
        let is_near = self.member().is_some_and(|(id, _)| {
            self.views().network().followers_of(&member.id).any(|follower| follower.id == id)
        });
        let labels = async {
            if !is_near && self.admin().label(&member.id).is_none() {
                let _ = self.learn_labels_from(&member.contact).await;
            }
        };
        let (reply, ()) =
            join(self.exchange_only(&member.contact, poll, Bytes::new()), labels).await;
        reply.ok()?.result.ok()
    }
}

impl Dispute<'_> {
    pub(super) fn is_won(&self, followers: usize, objectors: usize) -> bool {
        let era = |network: &Network| {
            let spans = self.displaced.iter().map(|cluster| cluster.view().span());
            spans.flat_map(|span| network.overlapping(span)).map(|c| c.view().era()).max()
        };
        followers > 0 && (followers, era(&self.claim.network)) > (objectors, era(self.own))
    }

    fn respondents<'a>(&'a self) -> Vec<Respondent<'a>> {
        let mut respondents = BTreeMap::<(Id, PublicKey), Respondent<'_>>::new();
        let share = LEAST_POLLED_PER_CLUSTER.max(MAX_POLLED / 4 / self.displaced.len().max(1));
        for (subject, displaced) in self.displaced.iter().enumerate() {
            let span = displaced.view().span();
            let mut add = |cluster: &'a Cluster, can_object: fn(&Member) -> bool| {
                for member in foremost(cluster, share) {
                    let new = Respondent { member, subjects: BTreeMap::new() };
                    let respondent =
                        respondents.entry((member.id, member.contact.key)).or_insert(new);
                    if respondent.subjects.len() < Poll::MAX_QUESTIONS {
                        *respondent.subjects.entry(subject).or_default() |= can_object(member);
                    }
                }
            };
            // A member that is handing its data over has no vote, and so cannot help its history on.
            match self.admin.settings().level >= Level::TWO {
                true => add(displaced, |member| member.role != Role::Leaving),
                false => add(displaced, |_| true),
            }
            self.own.near(span).for_each(|cluster| add(cluster, Member::is_seated));
            // Ask the claim's clusters in this span, but not their neighbours, whose members the
            // claim could draw from anywhere.
            self.claim.network.overlapping(span).for_each(|cluster| add(cluster, |_| false));
        }
        respondents.into_values().collect()
    }

    fn tallies(&self, respondents: &[Respondent<'_>]) -> Vec<Tally> {
        let tally = |subject| {
            let can_object = respondents
                .iter()
                .filter(|respondent| respondent.subjects.get(&subject) == Some(&true));
            Tally {
                undecided: can_object.map(|respondent| respondent.member.id).collect(),
                ..Tally::default()
            }
        };
        (0..self.displaced.len()).map(tally).collect()
    }

    fn hear(
        &self,
        tallies: &mut [Tally],
        respondent: &Respondent<'_>,
        stance: Option<PollReply>,
        is_self: bool,
    ) {
        let id = respondent.member.id;
        let genesis = self.own.genesis();
        let stance = stance.filter(|stance| {
            is_self || is_invited(respondent.member, stance.credential.as_ref(), genesis)
        });
        let mut sides = stance.into_iter().flat_map(|stance| stance.sides);
        for (subject, can_object) in &respondent.subjects {
            let tally = &mut tallies[*subject];
            let view = self.displaced[*subject].view();
            tally.undecided.remove(&id);
            let own = [view.era(), self.own.cluster_of(&view.span().first()).view().era()];
            match sides.next() {
                Some((era, _)) if own.contains(&era) => {
                    tally.objectors.extend(can_object.then_some(id))
                }
                Some((_, true)) => _ = tally.followers.insert(id),
                _ => {}
            }
        }
    }

    /// Whether the claim wins even if every undecided node objects.
    fn is_certain(&self, tallies: &[Tally]) -> bool {
        let (followers, objectors) =
            self.count(tallies, |tally| &tally.objectors | &tally.undecided);
        followers > objectors
    }

    /// Counts the followers and the objectors over all contested spans. The spans are counted
    /// together, so that both sides of a partition reach the same verdict. If any span is
    /// contested, the uncontested ones are left out. Otherwise the followers of a legitimate
    /// failover could win the poll for a false one in the same claim.
    fn count(
        &self,
        tallies: &[Tally],
        objectors: impl Fn(&Tally) -> BTreeSet<Id>,
    ) -> (usize, usize) {
        let mut all = BTreeSet::<&Id>::new();
        let mut pro = BTreeSet::<&Id>::new();
        let mut contra = BTreeSet::new();
        for (tally, cluster) in tallies.iter().zip(&self.displaced) {
            let objectors = objectors(tally);
            all.extend(&tally.followers);
            if objectors.len()
                > cluster.tolerated_liars().min(tally.followers.len().saturating_sub(1))
            {
                pro.extend(&tally.followers);
                contra.extend(objectors);
            }
        }
        if contra.is_empty() {
            return (all.len(), 0);
        }
        let traits = self.admin.traits();
        // A node that hides its label must not make its site look like two.
        let sites = |ids: Vec<&Id>| {
            BTreeSet::from_iter(
                ids.into_iter().map(|id| traits.site(id)).filter(|it| *it != Site::Unknown),
            )
        };
        let for_sites = sites(pro.iter().copied().collect());
        let against_sites = sites(contra.iter().collect());
        let is_alone = |own: &BTreeSet<Site>, other: &BTreeSet<Site>| {
            own.len() <= 1 && other.difference(own).count() >= 2
        };
        match (is_alone(&for_sites, &against_sites), is_alone(&against_sites, &for_sites)) {
            (true, _) => (pro.len().min(contra.len() - 1), contra.len()),
            (_, true) => (pro.len(), contra.len().min(pro.len().saturating_sub(1))),
            _ => (pro.len(), contra.len()),
        }
    }
}

/// Up to `count` members of `cluster`, with voters and core members first.
fn foremost(cluster: &Cluster, count: usize) -> impl Iterator<Item = &Member> {
    let others = cluster.view().members().iter().filter(|member| !member.is_seated());
    cluster.view().seated().chain(others).take(count)
}

#[cfg(test)]
mod tests;
