//! Finding the current view of the cluster that owns a position.
//!
//! The lookup is iterative: the caller makes every hop itself, and verifies the views that each hop
//! returns. So a malicious node can waste a hop, but cannot misdirect the lookup. No node is asked
//! twice about one term. When a node is slow or unhelpful, the next hop goes to another cluster,
//! which makes the routes disjoint.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use datacube_overlay::{Contact, Id, Member, PublicKey, Term, routing};
use datacube_protocol::placement::{self, Choice};
use datacube_protocol::records::SegmentRecord;
use datacube_protocol::views::Cluster;
use futures_util::future::{BoxFuture, join, join_all};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use crate::rpc::{Failure, FanOut, Health, Peers};

/// How long one hop may take before another route is tried in parallel.
const HOP_TIMEOUT: Duration = Duration::from_millis(300);
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(15);
/// How long other work waits for a cluster that is slow to confirm its view.
pub const VIEW_TIMEOUT: Duration = Duration::from_secs(3);
/// The most passes that `survey_all` makes. Each pass follows every known cluster to at least one
/// of the clusters that have replaced it.
const MAX_PASSES: usize = 64;
const VOTERS_HEAD_START: Duration = Duration::from_millis(700);
const MAX_ASKED: usize = 64;
/// How many other clusters to start from, in case the target's last known members have all gone.
const OTHER_STARTS: usize = 8;
/// How many members of one lead to try. The limit does not apply to the target's own cluster. Nor
/// does it apply until some node has answered, since any one node is enough to reach the network
/// again.
const TRIES_PER_LEAD: u32 = 3;

/// The outcome of a lookup.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Route {
    /// The cluster that owns the position, as just confirmed by a quorum of its voters.
    pub cluster: Cluster,
    /// The length of the chain of nodes that were asked to reach a member of that cluster.
    pub hops: u32,
}

/// A cluster whose members may know more about the target, identified by a position in its span.
#[derive(Clone, Copy)]
struct Lead {
    position: Id,
    hops: u32,
    tries: u32,
}

struct Lookup<'a> {
    peers: &'a Peers,
    target: Id,
    leads: VecDeque<Lead>,
    /// The number of hops to the clusters that the latest answer revealed.
    reach: u32,
    asked: BTreeSet<PublicKey>,
    /// For each node that answered: the term in which it says that it serves the target, and the
    /// number of hops that led to the node.
    answers: BTreeMap<PublicKey, (Option<Term>, u32)>,
    failures: Vec<(Contact, Failure)>,
}

impl Peers {
    /// Looks up `target` now. If the lookup fails, returns the failure of each call that failed.
    pub async fn look_up(&self, target: Id) -> Result<Route, Vec<(Contact, Failure)>> {
        let started = Instant::now();
        let network = self.views().network();
        let mut others = Vec::from_iter(network.clusters().iter().map(|c| c.view().span()));
        others.retain(|span| !span.contains(&target));
        let checked = |span| self.views().note(span).checked.filter(|(_, was_up)| *was_up);
        others.sort_by_cached_key(|span| std::cmp::Reverse(checked(*span)));
        let entry = self.member().map(|(id, _)| routing::next_hop(&id, &target));
        let starts = [target].into_iter().chain(entry);
        let starts = starts.chain(others.iter().take(OTHER_STARTS).map(|span| span.first()));
        let leads = starts.map(|position| Lead { position, hops: 1, tries: 0 }).collect();

        let (asked, answers, failures) = Default::default();
        let mut lookup = Lookup { peers: self, target, leads, reach: 1, asked, answers, failures };
        let was_known = checked(network.cluster_of(&target).view().span()).is_some();
        let route = timeout(LOOKUP_TIMEOUT, lookup.run(was_known)).await.ok().flatten();
        let span = self.views().cluster_of(&target).view().span();
        self.views().notes.update(|notes| {
            let note = notes.entry(span).or_default();
            note.checked = note.checked.max(Some((started, route.is_some())));
        });
        route.ok_or(lookup.failures)
    }

    /// The cluster that owns `position`, after a lookup that began no earlier than `since`.
    /// Concurrent callers share one lookup. Once that lookup has run for `time_limit`, the cached
    /// view is returned instead.
    pub fn find(
        &self,
        position: Id,
        since: Instant,
        time_limit: Duration,
    ) -> BoxFuture<'_, Cluster> {
        Box::pin(async move {
            loop {
                let cluster = self.views().cluster_of(&position);
                let span = cluster.view().span();
                let started = self.views().notes.update(|notes| {
                    let note = notes.entry(span).or_default();
                    if note.checked.is_some_and(|(started, _)| started >= since) {
                        return None;
                    }
                    Some(*note.checking.get_or_insert_with(|| {
                        let peers = self.clone();
                        self.runtime().spawn(async move {
                            let _ = Box::pin(peers.look_up(position)).await;
                            peers
                                .views()
                                .notes
                                .update(|notes| notes.get_mut(&span).map(|n| n.checking.take()));
                        });
                        Instant::now()
                    }))
                });
                let Some(started) = started else { return cluster };
                let ended = self.views().notes.wait_for(|notes| {
                    notes.get(&span).is_none_or(|note| note.checking != Some(started)).then_some(())
                });
                if timeout_at(started + time_limit, ended).await.is_err() {
                    return self.views().cluster_of(&position);
                }
            }
        })
    }

    /// Returns once `position` is known to have different voters from those of `cluster`. Run this
    /// concurrently with calls to the voters of `cluster`. It gives them a moment to answer before
    /// it starts a lookup.
    pub fn superseded<'a>(&'a self, position: Id, cluster: &'a Cluster) -> BoxFuture<'a, ()> {
        Box::pin(async move {
            let started = Instant::now();
            let term = cluster.view().term();
            let changed = self
                .views()
                .wait_for(|now| (now.cluster_of(&position).view().term() != term).then_some(()));
            let look = async {
                sleep(VOTERS_HEAD_START).await;
                self.find(position, started, LOOKUP_TIMEOUT).await;
                std::future::pending().await
            };
            tokio::select! {
                biased;
                () = changed => {}
                () = look => {}
            }
        })
    }

    /// Like [`find`](Self::find), for many positions. A node skips its own cluster, whose view its
    /// heartbeats keep current.
    pub async fn survey(
        &self,
        positions: impl IntoIterator<Item = Id>,
        since: Instant,
        time_limit: Duration,
    ) {
        let own = self.member().map(|(id, _)| self.views().cluster_of(&id).view().span());
        let foreign = positions.into_iter().filter(|at| own.is_none_or(|own| !own.contains(at)));
        join_all(foreign.map(|position| self.find(position, since, time_limit))).await;
    }

    /// Refreshes the views of the clusters that hold a segment. It makes two passes, because the
    /// first may reveal splits that change which clusters those are. For a roster, it refreshes their
    /// members' sites and weights too.
    pub fn survey_holders<'a>(
        &'a self,
        record: &'a SegmentRecord,
        since: Instant,
    ) -> BoxFuture<'a, ()> {
        Box::pin(async move {
            let places = || placement::places(&self.views().network(), record, Choice::First);
            for _ in 0..2 {
                let traits = async {
                    if record.kind.has_roster() {
                        self.survey_traits(places(), since).await;
                    }
                };
                join(self.survey(places(), since, VIEW_TIMEOUT), traits).await;
            }
            if record.kind.has_roster() {
                self.survey_traits(places(), since).await;
            }
        })
    }

    /// Like [`survey`](Self::survey), for every cluster there is.
    pub fn survey_all(&self, since: Instant) -> BoxFuture<'_, ()> {
        Box::pin(async move {
            let spans = || {
                Vec::from_iter(self.views().network().clusters().iter().map(|c| c.view().span()))
            };
            for _ in 0..MAX_PASSES {
                let before = spans();
                self.survey(before.iter().map(|span| span.first()), since, VIEW_TIMEOUT).await;
                if spans() == before {
                    break;
                }
            }
        })
    }

    /// Asks one node about `target`. If the node's cluster does not own `target`, also learns the
    /// entry of the node's routing table that leads toward `target`, and returns that entry's
    /// position.
    async fn hop(&self, member: &Member, target: Id) -> Hop {
        let stamp = self.learn_from(&member.contact, target).await?;
        if self.views().cluster_of(&target).view().span().contains(&member.id) {
            return Ok((stamp.term, None));
        }
        let entry = routing::next_hop(&member.id, &target);
        self.learn_from(&member.contact, entry).await.map(|_| (None, Some(entry)))
    }
}

/// A node's answer about the target: the term in which it serves the target, or the position to try
/// next.
type Hop = Result<(Option<Term>, Option<Id>), Failure>;

impl Lookup<'_> {
    /// If `was_known` is set, an earlier lookup confirmed the cached view, so its voters are asked
    /// straight away.
    async fn run(&mut self, mut was_known: bool) -> Option<Route> {
        let peers = self.peers;
        let target = self.target;
        let mut calls = FanOut::new(peers);
        let mut term = peers.views().cluster_of(&target).view().term();
        loop {
            let cluster = peers.views().cluster_of(&target);
            if std::mem::replace(&mut term, cluster.view().term()) != term {
                self.start_over(term);
                was_known = false;
            }
            let hops = self.hops_to(&cluster);
            if cluster.view().count_voters(&self.agreeing(term)) >= cluster.quorum() {
                return Some(Route { cluster, hops: hops.unwrap_or(0) });
            }

            // Once there is reason to think that this view is current, ask all its voters at once.
            let voters = cluster
                .view()
                .voters()
                .filter(|member| (was_known || hops.is_some()) && self.is_unasked(member));
            let mut next = Vec::from_iter(voters.map(|member| (member.clone(), hops.unwrap_or(1))));
            if next.is_empty() && self.asked.len() < MAX_ASKED {
                next.extend(self.next_lead());
            }
            let is_exhausted = next.is_empty();
            for (member, hops) in next {
                self.asked.insert(member.contact.key);
                calls.add(&member.contact.clone(), async move {
                    (peers.hop(&member, target).await, hops)
                });
            }

            let time_limit = if is_exhausted { LOOKUP_TIMEOUT } else { HOP_TIMEOUT };
            while let Ok(done) = timeout(time_limit, calls.next()).await {
                match done {
                    Some((contact, (hop, hops))) => self.note(contact, hop, hops),
                    None if is_exhausted => return None,
                    None => {}
                }
                // Do not try another route while the voters could still confirm the view.
                if !self.is_awaiting_voters(&calls, term) {
                    break;
                }
            }
        }
    }

    /// Restarts the lookup for a new `term`. Nodes that did not answer with that term may know more
    /// by now, so they may be asked again.
    fn start_over(&mut self, term: Term) {
        self.asked.retain(|key| self.answers.get(key).is_none_or(|(said, _)| *said == Some(term)));
        self.leads.retain(|lead| lead.position != self.target);
        self.leads.push_front(Lead { position: self.target, hops: self.reach, tries: 0 });
    }

    fn note(&mut self, from: Contact, hop: Hop, hops: u32) {
        match hop {
            Err(failure) => self.failures.push((from, failure)),
            Ok((said, entry)) => {
                self.answers.insert(from.key, (said, hops));
                self.reach = hops + 1;
                if let Some(position) = entry {
                    self.leads.push_front(Lead { position, hops: self.reach, tries: 0 });
                }
            }
        }
    }

    /// How many hops it took to reach a member of `cluster`, if one has been reached.
    fn hops_to(&self, cluster: &Cluster) -> Option<u32> {
        let is_member =
            self.peers.member().is_some_and(|(_, key)| cluster.view().member(&key).is_some());
        let agreeing =
            self.answers.values().filter(|(said, _)| *said == Some(cluster.view().term()));
        agreeing.map(|(_, hops)| *hops).chain(is_member.then_some(0)).min()
    }

    /// The nodes that say that `term` is current, including the caller if it is a node.
    fn agreeing(&self, term: Term) -> Vec<PublicKey> {
        let others = self.answers.iter().filter(|(_, (said, _))| *said == Some(term));
        others.map(|(key, _)| *key).chain(self.peers.member().map(|(_, key)| key)).collect()
    }

    /// Whether the open calls could complete a quorum for `term`, which does not have one yet.
    fn is_awaiting_voters<T>(&self, calls: &FanOut<'_, T>, term: Term) -> bool {
        let cluster = self.peers.views().cluster_of(&self.target);
        let agreeing = self.agreeing(term);
        let open = calls.unanswered().map(|contact| &contact.key);
        cluster.view().term() == term
            && cluster.view().count_voters(&agreeing) < cluster.quorum()
            && cluster.view().count_voters(agreeing.iter().chain(open)) >= cluster.quorum()
    }

    fn is_unasked(&self, member: &Member) -> bool {
        let key = member.contact.key;
        !self.asked.contains(&key) && self.peers.member().is_none_or(|(_, own)| own != key)
    }

    /// The best member that has not been asked, from the first lead that has one. That lead then
    /// moves to the back of the queue.
    fn next_lead(&mut self) -> Option<(Member, u32)> {
        while let Some(lead) = self.leads.pop_front() {
            let cluster = self.peers.views().cluster_of(&lead.position);
            let mut members = routing::nearest(cluster.view().members(), &self.target);
            members.retain(|member| self.is_unasked(member));
            members.sort_by_key(|member| self.peers.health(&member.contact.key) == Health::Down);
            if let Some(member) = members.first()
                && (lead.position == self.target
                    || lead.tries < TRIES_PER_LEAD
                    || self.answers.is_empty())
            {
                self.leads.push_back(Lead { tries: lead.tries + 1, ..lead });
                return Some(((*member).clone(), lead.hops));
            }
        }
        None
    }
}
