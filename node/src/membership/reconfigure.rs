//! A voter's part in reseating, splitting and merging its cluster.
//!
//! Clocks and sightings have no place in the log. So a voter that wants a change asks the others to
//! sign for it, each does so only if it wants the same, and a quorum of signatures goes in instead.

use std::sync::Arc;
use std::time::Duration;

use datacube_client::rpc::collect_signatures;
use datacube_overlay::policy::{self, Observer};
use datacube_overlay::{Change, Member, Signature, View};
use datacube_protocol::Refusal;
use datacube_protocol::catalog::{Effect, News, Operation, Reconfiguration, Vote};
use datacube_protocol::error::require;
use datacube_protocol::messages::SignReconfiguration;
use datacube_protocol::sync::lock;
use tokio::time::{Instant, sleep, timeout};

use crate::context::{Event, HeldCatalog, Incoming, Serve, Shared};
use crate::failover;

/// A follower this close to the tip has the catalog, and can catch up from the log in a moment.
const READY_WITHIN_HEIGHTS: u64 = 16;
/// After a change, members need a moment to say that they have followed it.
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const ENDORSEMENT_TIMEOUT: Duration = Duration::from_secs(2);
const CHANGES_TRIED: usize = 4;

/// What this node has seen, as of one state of its cluster's catalog.
struct Observations<'a>(&'a Shared, &'a HeldCatalog);

impl Observations<'_> {
    fn right_neighbour(&self) -> Option<HeldCatalog> {
        let [_, after] = self.1.state.view().span().borders();
        let right = self.0.logs.at(&after)?;
        let is_sound = !right.log.is_damaged.load(std::sync::atomic::Ordering::SeqCst);
        (is_sound && *right.state.cluster() == self.0.views().cluster_of(&after)).then_some(right)
    }

    fn reconfigurations(&self) -> Vec<Reconfiguration> {
        let view = self.1.state.view();
        // A node that knows of later voters than its catalog does has nothing useful to say.
        let is_current =
            self.1.state.tip.is_open() && self.0.cluster().view().term() == view.term();
        let changes =
            policy::wanted(view, &self.0.genesis.settings, self).into_iter().filter(|_| is_current);
        let reconfiguration = |change| {
            let absorbed = match &change {
                Change::Absorb(other) | Change::Succeed(other) => {
                    self.0.logs.at(&other.span().first())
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
        self.0.health.failure_detector.silence(&member.contact.key)
    }

    fn is_ready(&self, member: &Member) -> bool {
        let Self(node, held) = self;
        let key = &member.contact.key;
        let floor = held.state.height().saturating_sub(READY_WITHIN_HEIGHTS).max(1);
        *key == node.key
            || (node.peers.may_be_up(&member.contact)
                && node.suspicions.unfit_for(key).is_zero()
                && self.silence(member) <= node.heartbeat_interval()
                && held.log.confirmed_height(key) >= floor)
    }

    fn ready_left_neighbour(&self) -> Option<View> {
        let [before, _] = self.1.state.view().span().borders();
        let left = self.0.views().cluster_of(&before);
        let ready = left.view().voters().filter(|member| self.is_ready(member));
        (ready.count() >= left.quorum()).then(|| left.view().clone())
    }

    fn ready_right_neighbour(&self) -> Option<View> {
        self.right_neighbour().map(|right| right.state.view().clone())
    }

    fn was_lately_small(&self) -> bool {
        lock(&self.0.small)
            .get(&self.1.state.view().span().last())
            .is_some_and(|when| when.elapsed() < self.0.timers().timeout())
    }

    fn is_guilty(&self, member: &Member) -> bool {
        self.0.suspicions.is_guilty(&member.contact.key)
    }

    fn fallen_neighbour(&self) -> Option<View> {
        failover::neighbour_to_take_over(&self.0.failover, self.1.state.view())
    }

    fn is_outranked(&self) -> bool {
        self.0.views().is_outranked(self.1.state.view().term(), self.0.audit_interval())
    }
}

/// A cluster can grow between its neighbour's yielding and its own absorbing, and must absorb it
/// all the same.
async fn remember_small(node: Arc<Shared>) {
    let mut before = node.views().network();
    loop {
        let now = node.views().wait_for(|now| (*now != before).then(|| now.clone())).await;
        {
            let small = &mut *lock(&node.small);
            small.retain(|_, when| when.elapsed() < node.timers().timeout());
            let near = before.near(before.cluster_of(&node.id).view().span()).map(|c| c.view());
            let were_small = near.filter(|view| policy::is_small(view, &node.genesis.settings));
            small.extend(were_small.map(|view| (view.span().last(), Instant::now())));
        }
        before = now;
    }
}

pub(crate) async fn run(node: Arc<Shared>) {
    node.runtime.spawn_essential(remember_small(node.clone()));
    let mut pause = FIRST_PAUSE;
    loop {
        let seen = node.views().version();
        sleep(FIRST_PAUSE).await;
        if let Some(held) =
            node.logs.at(&node.id).filter(|held| held.state.view().is_voter(&node.key))
        {
            let wanted = Observations(&node, &held).reconfigurations();
            take_back(&node, &held, &wanted).await;
            for reconfiguration in wanted.into_iter().take(CHANGES_TRIED) {
                if let Ok(Some(votes)) =
                    timeout(ENDORSEMENT_TIMEOUT, gather(&node, &held, &reconfiguration)).await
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
    node: &Shared,
    held: &HeldCatalog,
    reconfiguration: &Reconfiguration,
) -> Option<Vec<Vote>> {
    let cluster = held.state.cluster();
    let own = (node.key, endorse(node, reconfiguration));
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

fn endorse(node: &Shared, reconfiguration: &Reconfiguration) -> Signature {
    if let Change::Succeed(failed) = &reconfiguration.change {
        node.logs.at(&failed.span().first()).inspect(|held| held.log.freeze());
    }
    let endorsed = &mut *lock(&node.endorsed);
    match endorsed.iter_mut().find(|earlier| earlier.change == reconfiguration.change) {
        Some(earlier) if earlier.epoch > reconfiguration.epoch => {}
        Some(earlier) => *earlier = reconfiguration.clone(),
        None => endorsed.push(reconfiguration.clone()),
    }
    node.sign(reconfiguration)
}

/// Voids this node's votes, if any is for a motion that could still be carried and is no longer
/// `wanted`. Otherwise a member that had collected them could unseat another long after its return.
async fn take_back(node: &Arc<Shared>, held: &HeldCatalog, wanted: &[Reconfiguration]) {
    let view = held.state.view();
    let regret = {
        let endorsed = &mut *lock(&node.endorsed);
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
    let Some((epoch, me)) = regret.zip(view.member(&node.key)) else { return };
    let news = News::Here(me.contact.address.clone());
    let operation = node.announce(epoch, news).to_bytes();
    let trying = node.clone();
    let state = held.state.clone();
    let bytes = operation.clone();
    let verdict = move || trying.dry_run(&state, &bytes);
    match node.runtime.offload(verdict).await {
        Ok(Effect::Settled) => {
            lock(&node.endorsed).retain(|reconfiguration| reconfiguration.epoch > epoch)
        }
        _ => held.log.send(Event::Submit(operation)).await,
    }
}

impl Serve for SignReconfiguration {
    type Role = Shared;

    async fn serve(
        self,
        node: &Arc<Shared>,
        incoming: &mut Incoming,
    ) -> Result<Signature, Refusal> {
        let Self(reconfiguration) = self;

        let held = incoming.held()?;
        let view = held.state.view();
        require(reconfiguration.is_in_step(view) && view.is_voter(&node.key), Refusal::OutOfStep)?;
        let is_wanted = |own: Reconfiguration| {
            Reconfiguration { epoch: reconfiguration.epoch, ..own } == reconfiguration
        };
        require(
            Observations(node, &held).reconfigurations().into_iter().any(is_wanted),
            Refusal::OutOfStep,
        )?;
        Ok(endorse(node, &reconfiguration))
    }
}
