//! The event loop that feeds one replica and performs its actions.
//!
//! Each *turn* of the loop takes the waiting events, writes what the replica asks for, and flushes
//! once. Only then does it publish states and send messages. So a crash can never make the node
//! forget something that it has told another node.

use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use datacube_consensus::MemberKey;
use datacube_overlay::{Member, PublicKey, Span};
use datacube_protocol::catalog::{Former, State, Tip};
use datacube_protocol::records::Item;
use datacube_protocol::sync::lock;
use datacube_protocol::{Error, keyspace};
use datacube_storage::{Batch, Error as StoreError};
use tokio::sync::mpsc::Receiver;
use tokio::time::{Instant, timeout_at};

use super::downloads::Downloads;
use super::machine::{Machine, Turn};
use super::outbox::Outbox;
use super::snapshot;
use super::state::Replication;
use crate::context::{Context, Event, Log};

const EVENTS_PER_TURN: usize = 512;
/// How long to wait after an error before loading the replica from the disk again.
const RECOVERY_PAUSE: Duration = Duration::from_secs(2);
/// How long repair waits before it checks a new segment, because the writer is still distributing
/// the copies and shards.
const WRITER_HEAD_START: Duration = Duration::from_secs(5);

/// Why a replica was stopped.
#[derive(PartialEq, Eq)]
enum Stop {
    /// The log's state on disk has changed, or may have, so the replica must be loaded again.
    Reload,
    Retire,
    /// Keep the catalog as a [`Former`]. The flag says whether the log was replaced by a failover.
    SetAside(bool),
}

/// Runs agreement on `log` until it is retired, or its tip is no longer in the store.
pub(super) async fn run(replication: Arc<Replication>, log: Arc<Log>, events: Receiver<Event>) {
    let node = &replication.node;
    let outbox = Outbox::new(replication.clone(), log.clone());
    let downloads = Downloads::new(replication.clone(), log.clone());
    let mut driver = Driver {
        node: node.clone(),
        replication: replication.clone(),
        log: log.clone(),
        events,
        outbox,
        downloads,
        has_installed: false,
    };
    let stop = loop {
        let stop = match driver.run_replica().await {
            Ok(stop) => stop,
            // After any error, the replica must send nothing more until it has been reloaded from
            // the disk.
            Err(error) => {
                tracing::error!("agreement is paused on this node: {error}");
                driver.pause().await
            }
        };
        if stop != Stop::Reload {
            break stop;
        }
    };
    let deleting = node.clone();
    let key = keyspace::of_log(keyspace::TIP, &log.id);
    let deleted = node.runtime.offload(move || {
        let store = deleting.disk.store();
        let mut batch = Batch::new();
        if let Stop::SetAside(was_failed_over) = stop {
            let tip = match keyspace::load::<Tip>(store, &key) {
                Err(StoreError::Corrupt) => Some(driver.log.state().tip.clone()),
                tip => tip?,
            };
            tip.into_iter().for_each(|tip| Former { tip, was_failed_over }.write(&mut batch));
        }
        store.write(batch.delete(key).clone())
    });
    if let Err(error) = deleted.await {
        tracing::warn!("a log that is no longer needed could not be deleted: {error}");
    }
    node.logs.remove(&log.id);
    replication.staging.ask_for_sweep();
    node.views().notify();
}

struct Driver {
    node: Arc<Context>,
    replication: Arc<Replication>,
    log: Arc<Log>,
    events: Receiver<Event>,
    outbox: Outbox,
    downloads: Downloads,
    has_installed: bool,
}

impl Driver {
    /// Loads a replica from the disk, and runs it until it must stop.
    async fn run_replica(&mut self) -> Result<Stop, Error> {
        let replication = self.replication.clone();
        let log = self.log.clone();
        let Some(mut machine) =
            self.node.runtime.offload(move || Machine::load(&replication, log)).await?
        else {
            return Ok(Stop::Retire);
        };
        self.publish(machine.ledger.state.clone());
        // Clear these flags only after the snapshot's state is published. Otherwise a reader could
        // take the damaged state for a sound one.
        if std::mem::take(&mut self.has_installed) {
            self.log.is_damaged.store(false, SeqCst);
            self.log.is_doubted.store(false, SeqCst);
        }
        self.node.repair_queue.walk(Duration::ZERO);
        self.replication.invalidate_pending();
        let origin = Instant::now();
        let mut events = Vec::new();
        loop {
            if let Break(stop) = self.handle_control_events(&mut events).await? {
                return Ok(stop);
            }
            let node = self.node.clone();
            let now = origin.elapsed();
            let is_frozen = self.log.is_frozen();
            let turn;
            (machine, turn) = self
                .node
                .runtime
                .offload(move || {
                    let turn = machine.turn(&node, now, events, is_frozen);
                    (machine, turn)
                })
                .await;
            self.finish(turn?, &machine).await?;
            self.downloads.advance();
            events = self
                .receive(machine.replica.next_deadline().map(|deadline| origin + deadline))
                .await;
        }
    }

    async fn receive(&mut self, deadline: Option<Instant>) -> Vec<Event> {
        let mut events = Vec::new();
        let receiving = self.events.recv_many(&mut events, EVENTS_PER_TURN);
        match deadline {
            Some(deadline) => drop(timeout_at(deadline, receiving).await),
            None => drop(receiving.await),
        }
        events
    }

    async fn finish(&mut self, turn: Turn, machine: &Machine) -> Result<(), Error> {
        if turn.needs_sync {
            self.node.disk.sync().await?;
        }
        turn.states.into_iter().for_each(|state| self.publish(state));
        assert_eq!(
            self.log.state().height(),
            machine.ledger.state.height(),
            "no vote is sent before the state that it follows from is durable"
        );
        self.outbox.send(turn.messages, &machine.audience);
        let state = self.log.state();
        let replica = &machine.replica;
        // Spares hold shards of their own cluster's segments only while the network has no other
        // cluster.
        let has_share =
            |me: &Member| me.is_seated() || (me.is_staying() && state.view().span() == Span::WHOLE);
        let has_share = state.view().member(&self.node.key).is_some_and(has_share);
        for item in turn.items.into_iter().filter(|item| has_share || matches!(item, Item::Body(_)))
        {
            self.node.repair_queue.add(item, WRITER_HEAD_START);
        }
        if state.view().span().contains(&self.node.id) {
            self.replication.note_pending(turn.pending);
        }
        let heights =
            machine.audience.keys().map(|key| (*key, replica.confirmed_height(&MemberKey(key.0))));
        self.log.confirm(heights.collect(), state.height());
        *lock(&self.log.proposer) = Some(PublicKey(replica.proposer().0));
        turn.snapshot_from.into_iter().for_each(|peer| self.downloads.offer(peer));
        Ok(())
    }

    fn publish(&self, state: Arc<State>) {
        let views = self.node.views();
        let tip = &state.tip;
        // A failover's link is not applied here. It is adopted only once enough nodes follow it.
        let link = tip
            .ending
            .clone()
            .or_else(|| tip.cluster.link())
            .filter(|link| link.failed_term().is_none());
        let has_changed = self.log.state().cluster() != state.cluster() || tip.ending.is_some();
        self.node.logs.publish(&self.log, state.clone());
        if has_changed {
            let view = state.view();
            tracing::debug!(span = ?view.span(), epoch = view.epoch(), has_ended = tip.ending.is_some(), "a log has a new view");
        }
        if has_changed
            || views.cluster_of(&tip.cluster.view().span().first()).view().epoch()
                < state.view().epoch()
        {
            // The ledger has already stored the link. The link of a merge is not applied until the
            // other side of the merge has been verified too.
            views.change(|known| {
                let next = link.as_ref().and_then(|link| known.trusting(link));
                next.unwrap_or_else(|| known.within_term(&tip.cluster))
            });
            views.notify();
        }
        views.expect_height(state.cluster(), state.height());
    }

    /// Waits for [`RECOVERY_PAUSE`] with no replica running. Snapshots are still downloaded and
    /// installed meanwhile, because one may fix the error.
    async fn pause(&mut self) -> Stop {
        let until = Instant::now() + RECOVERY_PAUSE;
        while Instant::now() < until {
            self.downloads.advance();
            let mut events = self.receive(Some(until)).await;
            match self.handle_control_events(&mut events).await {
                Ok(Break(stop)) => return stop,
                Ok(Continue(())) => {}
                Err(error) => tracing::error!("a snapshot could not be installed: {error}"),
            }
        }
        Stop::Reload
    }

    /// Handles the events that are for the driver and not for the replica. Returns `Break` if the
    /// replica must stop.
    async fn handle_control_events(
        &mut self,
        events: &mut Vec<Event>,
    ) -> Result<ControlFlow<Stop>, Error> {
        for event in events.iter() {
            match event {
                Event::Retire => return Ok(Break(Stop::Retire)),
                Event::SetAside { was_failed_over } => {
                    return Ok(Break(Stop::SetAside(*was_failed_over)));
                }
                _ => {}
            }
        }
        let Some(Event::Downloaded(downloaded)) =
            events.extract_if(.., |event| matches!(event, Event::Downloaded(_))).next()
        else {
            return Ok(Continue(()));
        };
        self.downloads.finished(downloaded.is_some());
        let Some(snapshot) = downloaded else { return Ok(Continue(())) };
        let node = self.node.clone();
        let log = self.log.clone();
        self.has_installed |=
            self.node.runtime.flush(move || snapshot::install(&node, &log, &snapshot)).await?;
        Ok(if self.has_installed { Break(Stop::Reload) } else { Continue(()) })
    }
}
