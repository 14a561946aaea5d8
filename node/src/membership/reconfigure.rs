//! A voter's part in reconfiguring its cluster: changing the core, removing members, splitting and
//! merging.
//!
//! These changes depend on clocks and on what each voter has observed, and the log's rules may
//! depend on neither. So a voter that wants a change asks the other voters to sign it. Each signs
//! only if it wants the same change, and the change enters the log with a quorum of signatures.

use std::sync::Arc;
use std::time::Duration;

use datacube_client::rpc::collect_signatures;
use datacube_overlay::policy::{self, Observer};
use datacube_overlay::{Change, Id, Member, Signature, SiteName, View};
use datacube_protocol::Refusal;
use datacube_protocol::catalog::{Effect, News, Operation, Reconfiguration, Vote};
use datacube_protocol::error::require;
use datacube_protocol::messages::SignReconfiguration;
use datacube_protocol::placement::{Site, Traits};
use datacube_protocol::sync::lock;
use tokio::time::{Instant, sleep, timeout};

use super::state::Membership;
use crate::context::{Context, Event, HeldCatalog, Incoming, Serve};
use crate::failover;

/// A follower this close to the tip has the catalog, and can catch up from the log in a moment.
const READY_WITHIN_HEIGHTS: u64 = 16;
/// The pause before looking for changes to propose. After a change, the members need a moment to
/// report that they have caught up with it.
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const ENDORSEMENT_TIMEOUT: Duration = Duration::from_secs(2);
const CHANGES_TRIED: usize = 4;
/// Clusters merge for their sites only when those have not changed for this many heartbeat intervals.
/// The neighbour's voters must have seen the reason, and an operator may be labelling more nodes.
const HEARTBEATS_FOR_SITES: u32 = 4;

/// What this node has seen, as of one state of its cluster's catalog.
struct Observations<'a> {
    node: &'a Context,
    membership: &'a Membership,
    held: &'a HeldCatalog,
    traits: Arc<Traits>,
}

impl<'a> Observations<'a> {
    fn new(membership: &'a Membership, held: &'a HeldCatalog) -> Self {
        Self {
            node: &membership.node,
            membership,
            held,
            traits: membership.node.peers.admin().traits(),
        }
    }

    fn right_neighbour(&self) -> Option<HeldCatalog> {
        let [_, after] = self.held.state.view().span().borders();
        let right = self.node.logs.at(&after)?;
        let is_sound = !right.log.is_damaged.load(std::sync::atomic::Ordering::SeqCst);
        (is_sound && *right.state.cluster() == self.node.views().cluster_of(&after))
            .then_some(right)
    }

    fn reconfigurations(&self) -> Vec<Reconfiguration> {
        let view = self.held.state.view();
        // Propose nothing if the catalog is out of date: its log has ended, or this node knows of a
        // later term.
        let is_current =
            self.held.state.tip.is_open() && self.node.cluster().view().term() == view.term();
        let changes =
            policy::wanted(view, &self.node.settings(), self).into_iter().filter(|_| is_current);
        let reconfiguration = |change| {
            let absorbed = match &change {
                Change::Absorb(other) | Change::Succeed(other) => {
                    self.node.logs.at(&other.span().first())
                }
                _ => None,
            };
            let absorbed = absorbed.map(|held| held.state.tip.part());
            Reconfiguration {
                position: view.span().first(),
                term: view.term(),
                epoch: view.epoch(),
                change,
                absorbed,
            }
        };
        changes.map(reconfiguration).collect()
    }
}

impl Observer for Observations<'_> {
    fn silence(&self, member: &Member) -> Duration {
        self.membership.health.failure_detector.silence(&member.contact.key)
    }

    fn is_ready(&self, member: &Member) -> bool {
        let Self { node, held, .. } = self;
        let key = &member.contact.key;
        let floor = held.state.height().saturating_sub(READY_WITHIN_HEIGHTS).max(1);
        *key == node.key
            || (node.peers.may_be_up(&member.contact)
                && self.traits.site(&member.id) != Site::Unknown
                && node.suspicions.unfit_for(key).is_zero()
                && !node.declarations.is_declared(key)
                && self.silence(member) <= node.heartbeat_interval()
                && held.log.confirmed_height(key) >= floor)
    }

    fn ready_left_neighbour(&self) -> Option<View> {
        let [before, _] = self.held.state.view().span().borders();
        let left = self.node.views().cluster_of(&before);
        let ready = left.view().voters().filter(|member| self.is_ready(member));
        (ready.count() >= left.quorum()).then(|| left.view().clone())
    }

    fn ready_right_neighbour(&self) -> Option<View> {
        self.right_neighbour().map(|right| right.state.view().clone())
    }

    fn was_lately_small(&self) -> bool {
        lock(&self.membership.last_small)
            .get(&self.held.state.view().span().last())
            .is_some_and(|when| when.elapsed() < self.node.timers().timeout())
    }

    fn is_guilty(&self, member: &Member) -> bool {
        self.node.suspicions.is_guilty(&member.contact.key)
    }

    fn fallen_neighbour(&self) -> Option<View> {
        failover::neighbour_to_take_over(&self.membership.failover, self.held.state.view())
    }

    fn is_outranked(&self) -> bool {
        self.node.views().is_outranked(self.held.state.view().term(), self.node.audit_interval())
    }

    fn site(&self, member: &Member) -> Option<SiteName> {
        self.traits.site_name(&member.id).cloned()
    }

    fn are_sites_settled(&self) -> bool {
        lock(&self.membership.sites_changed).elapsed()
            >= self.node.heartbeat_interval() * HEARTBEATS_FOR_SITES
    }

    fn is_short_of_room(&self, member: &Member) -> bool {
        self.traits.disk(&member.id).is_short_of_room
    }

    fn capacity_bytes(&self, member: &Member) -> Option<u64> {
        self.traits.disk(&member.id).capacity_bytes
    }
}

/// Records when each nearby cluster was last small. A cluster can grow after its neighbour has
/// yielded to it and before it has absorbed that neighbour, and it must still complete the merge.
async fn remember_small(membership: Arc<Membership>) {
    let node = &membership.node;
    let mut before = node.views().network();
    loop {
        let now = node.views().wait_for(|now| (*now != before).then(|| now.clone())).await;
        {
            let small = &mut *lock(&membership.last_small);
            small.retain(|_, when| when.elapsed() < node.timers().timeout());
            let near = before.near(before.cluster_of(&node.id).view().span()).map(|c| c.view());
            let were_small = near.filter(|view| policy::is_small(view, &node.genesis.settings));
            small.extend(were_small.map(|view| (view.span().last(), Instant::now())));
        }
        before = now;
    }
}

/// Notes when the sites nearby change, and whether this cluster has fewer than the next. `known` has
/// each member's site as of the last call.
fn watch_sites(membership: &Membership, known: &mut Vec<(Id, Site)>) {
    let node = &membership.node;
    let Some(held) = node.logs.at(&node.id) else { return };
    let seen = Observations::new(membership, &held);
    let network = node.views().network();
    let view = held.state.view();
    let members = network.near(view.span()).flat_map(|cluster| cluster.view().members());
    let sites = Vec::from_iter(
        members.filter(|it| it.is_staying()).map(|it| (it.id, seen.traits.site(&it.id))),
    );
    if std::mem::replace(known, sites) != *known {
        *lock(&membership.sites_changed) = Instant::now();
    }
    let right = network.cluster_of(&view.span().borders()[1]).view();
    if policy::has_fewer_sites(view, right, &node.genesis.settings, &seen) {
        lock(&membership.last_small).insert(view.span().last(), Instant::now());
    }
}

pub(crate) async fn run(membership: Arc<Membership>) {
    let node = &membership.node;
    node.runtime.spawn_essential(remember_small(membership.clone()));
    let mut pause = FIRST_PAUSE;
    let mut sites = Vec::new();
    loop {
        let seen = node.views().version();
        sleep(FIRST_PAUSE).await;
        watch_sites(&membership, &mut sites);
        if let Some(held) =
            node.logs.at(&node.id).filter(|held| held.state.view().is_voter(&node.key))
        {
            let wanted = Observations::new(&membership, &held).reconfigurations();
            withdraw_votes(&membership, &held, &wanted).await;
            for reconfiguration in wanted.into_iter().take(CHANGES_TRIED) {
                if let Ok(Some(votes)) =
                    timeout(ENDORSEMENT_TIMEOUT, gather(&membership, &held, &reconfiguration)).await
                {
                    held.log
                        .send(Event::Submit(
                            Operation::Reconfigure { reconfiguration, votes }.to_bytes(),
                        ))
                        .await;
                    break;
                }
            }
        }
        let has_changed = timeout(pause, node.views().changed_since(seen)).await.is_ok();
        pause = if has_changed { FIRST_PAUSE } else { node.heartbeat_interval().min(pause * 2) };
    }
}

async fn gather(
    membership: &Membership,
    held: &HeldCatalog,
    reconfiguration: &Reconfiguration,
) -> Option<Vec<Vote>> {
    let node = &membership.node;
    let cluster = held.state.cluster();
    assert!(cluster.view().is_voter(&node.key), "only a voter signs a reconfiguration");
    let own = (node.key, endorse(membership, reconfiguration));
    let is_enough = |votes: &[Vote]| votes.len() >= cluster.quorum();
    collect_signatures(
        &node.peers,
        cluster.view().voters(),
        SignReconfiguration(reconfiguration.clone()),
        reconfiguration,
        Some(own),
        is_enough,
    )
    .await
}

fn endorse(membership: &Membership, reconfiguration: &Reconfiguration) -> Signature {
    let node = &membership.node;
    if let Change::Succeed(failed) = &reconfiguration.change {
        node.logs.at(&failed.span().first()).inspect(|held| held.log.freeze());
    }
    let endorsed = &mut *lock(&membership.endorsed);
    match endorsed.iter_mut().find(|earlier| earlier.change == reconfiguration.change) {
        Some(earlier) if earlier.epoch > reconfiguration.epoch => {}
        Some(earlier) => *earlier = reconfiguration.clone(),
        None => endorsed.push(reconfiguration.clone()),
    }
    node.sign(reconfiguration)
}

/// Withdraws this node's votes, if any of them is for a reconfiguration that could still take
/// effect and is no longer in `wanted`. Otherwise a member that had saved the votes could use them
/// to remove a once-silent member long after that member had come back.
///
/// A voter withdraws its votes by committing an announcement, which here repeats its address.
async fn withdraw_votes(
    membership: &Arc<Membership>,
    held: &HeldCatalog,
    wanted: &[Reconfiguration],
) {
    let node = &membership.node;
    let view = held.state.view();
    let latest_unwanted = {
        let endorsed = &mut *lock(&membership.endorsed);
        endorsed.retain(|reconfiguration| {
            reconfiguration.epoch > view.epoch() || reconfiguration.outcome(view).is_some()
        });
        let unwanted = endorsed.iter().filter(|old| {
            wanted.iter().all(|reconfiguration| reconfiguration.change != old.change)
        });
        unwanted
            .map(|reconfiguration| reconfiguration.epoch)
            .filter(|epoch| *epoch <= view.epoch())
            .max()
    };
    let Some((epoch, me)) = latest_unwanted.zip(view.member(&node.key)) else { return };
    let news = News::Here(me.contact.address.clone());
    let operation = node.announce(epoch, news).to_bytes();
    let trying = node.clone();
    let state = held.state.clone();
    let bytes = operation.clone();
    let verdict = move || trying.dry_run(&state, &bytes);
    match node.runtime.offload(verdict).await {
        Ok(Effect::Settled) => {
            lock(&membership.endorsed).retain(|reconfiguration| reconfiguration.epoch > epoch)
        }
        _ => held.log.send(Event::Submit(operation)).await,
    }
}

impl Serve for SignReconfiguration {
    type Role = Membership;

    async fn serve(
        self,
        membership: &Arc<Membership>,
        incoming: &mut Incoming,
    ) -> Result<Signature, Refusal> {
        let node = &membership.node;
        let Self(reconfiguration) = self;

        let held = incoming.held()?;
        let view = held.state.view();
        require(reconfiguration.is_in_step(view) && view.is_voter(&node.key), Refusal::OutOfStep)?;
        let is_wanted = |own: Reconfiguration| {
            Reconfiguration { epoch: reconfiguration.epoch, ..own } == reconfiguration
        };
        require(
            Observations::new(membership, &held).reconfigurations().into_iter().any(is_wanted),
            Refusal::OutOfStep,
        )?;
        Ok(endorse(membership, &reconfiguration))
    }
}
