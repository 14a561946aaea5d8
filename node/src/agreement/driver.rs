//! The loop that feeds the replica and performs its actions.
//!
//! Each turn takes every waiting event, writes what the replica asks for, flushes once, and only
//! then publishes states and sends messages. So nothing is ever said that a crash could unsay.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use datacube_consensus::{MemberKey, Replica};
use datacube_overlay::PublicKey;
use tokio::sync::mpsc::Receiver;
use tokio::time::{Instant, timeout_at};

use super::downloads::Downloads;
use super::machine::{Machine, Turn};
use super::outbox::Outbox;
use super::snapshot;
use crate::Error;
use crate::catalog::State;
use crate::runtime::lock;
use crate::shared::{Chore, Event, Shared};

const EVENTS_PER_TURN: usize = 512;
/// How long to go without a replica before trying the disk again.
const RECOVERY_PAUSE: Duration = Duration::from_secs(2);
/// A new segment's writer is still handing out its copies and shards, so upkeep waits a while.
const WRITER_HEAD_START: Duration = Duration::from_secs(5);

/// Runs agreement for ever. The log keeps `kept_decisions` for peers that are behind.
pub(crate) async fn run(node: Arc<Shared>, events: Receiver<Event>, kept_decisions: u64) {
    let outbox = Outbox::new(node.clone());
    let mut driver =
        Driver { downloads: Downloads::new(node.clone()), node, events, outbox, kept_decisions };
    loop {
        // Whatever went wrong, the replica must not speak again until it has reread the disk.
        if let Err(error) = driver.run_replica().await {
            tracing::error!("agreement is paused on this node: {error}");
            driver.rest().await;
        }
    }
}

struct Driver {
    node: Arc<Shared>,
    events: Receiver<Event>,
    outbox: Outbox,
    kept_decisions: u64,
    downloads: Downloads,
}

impl Driver {
    /// Runs one replica from what is on disk, until a snapshot replaces that.
    async fn run_replica(&mut self) -> Result<(), Error> {
        let (node, kept_decisions) = (self.node.clone(), self.kept_decisions);
        let mut machine =
            self.node.runtime.offload(move || Machine::load(node, kept_decisions)).await?;
        // The first decisions were the founder's alone, so replaying them would mean trusting it, or
        // for the founder deciding them afresh. A node with no catalog starts from a snapshot.
        if machine.ledger.state.tip.is_none() && self.node.newest().view().epoch() > 0 {
            self.node.log.is_damaged.store(true, SeqCst);
            self.rest().await;
            return Ok(());
        }
        self.publish(machine.ledger.state.clone());
        self.node.log.is_doubted.fetch_and(self.node.log.is_damaged.load(SeqCst), SeqCst);
        self.node.backlog.walk(Duration::ZERO);
        let (origin, mut events) = (Instant::now(), Vec::new());
        loop {
            if self.take_download(&mut events).await? {
                return Ok(());
            }
            let (node, now) = (self.node.clone(), origin.elapsed());
            let turn;
            (machine, turn) = self
                .node
                .runtime
                .offload(move || {
                    let turn = machine.turn(&node, now, events);
                    (machine, turn)
                })
                .await;
            self.finish(turn?, &machine.replica).await?;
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

    async fn finish(&mut self, turn: Turn, replica: &Replica) -> Result<(), Error> {
        if turn.needs_sync {
            self.node.disk.sync().await?;
        }
        turn.states.into_iter().for_each(|state| self.publish(state));
        self.outbox.send(turn.messages);
        for segment in turn.segments {
            self.node.backlog.add(Chore::Segment(segment), WRITER_HEAD_START);
        }
        let state = self.node.log.state();
        let keys = state.view().members().iter().map(|member| member.contact.key);
        let heights = keys.map(|key| (key, replica.confirmed_height(&MemberKey(key.0))));
        self.node.log.confirm(heights.collect(), state.height());
        *lock(&self.node.log.proposer) = PublicKey(replica.proposer().0);
        turn.snapshot_from.into_iter().for_each(|peer| self.downloads.offer(peer));
        Ok(())
    }

    fn publish(&self, state: Arc<State>) {
        let has_changed = self.node.log.state().view().roles_epoch() != state.view().roles_epoch();
        self.node.learn(&state.network);
        self.node.peers.expect_height(state.height());
        self.node.log.publish(state);
        if has_changed {
            self.node.backlog.walk(Duration::ZERO);
        }
    }

    /// Waits a while with no replica. A snapshot may still arrive, and may be the cure.
    async fn rest(&mut self) {
        let until = Instant::now() + RECOVERY_PAUSE;
        while Instant::now() < until {
            self.downloads.advance();
            let mut events = self.receive(Some(until)).await;
            match self.take_download(&mut events).await {
                Ok(true) => return,
                Ok(false) => {}
                Err(error) => tracing::error!("a snapshot could not be installed: {error}"),
            }
        }
    }

    /// Deals with the end of a download, if that is among `events`. Returns whether it installed one.
    async fn take_download(&mut self, events: &mut Vec<Event>) -> Result<bool, Error> {
        let Some(Event::Downloaded(downloaded)) =
            events.extract_if(.., |event| matches!(event, Event::Downloaded(_))).next()
        else {
            return Ok(false);
        };
        self.downloads.finished(downloaded.is_some());
        let Some((tip, links)) = downloaded else { return Ok(false) };
        let node = self.node.clone();
        self.node.runtime.flush(move || snapshot::install(&node, tip, &links)).await
    }
}
