//! The loop that feeds the replica and performs its actions.
//!
//! Each turn takes every waiting event, writes what the replica asks for, flushes once, and only
//! then publishes states and sends messages. So nothing is ever said that a crash could unsay.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use datacube_consensus::{
    Action, Equivocation, MemberKey, Message, Replica, Signer, Start, Timing,
};
use datacube_overlay::{Id, PublicKey, encoding};
use datacube_storage::Batch;
use tokio::sync::mpsc::Receiver;
use tokio::time::{Instant, timeout_at};

use super::ledger::Ledger;
use super::outbox::Outbox;
use super::snapshot;
use crate::catalog::State;
use crate::network::voters;
use crate::runtime::lock;
use crate::shared::{Chore, Event, Shared};
use crate::{Error, keyspace};

const EVENTS_PER_TURN: usize = 512;
/// How long to rest after the store has failed, and between snapshots that mend a damaged catalog.
const RECOVERY_PAUSE: Duration = Duration::from_secs(2);
/// A new segment's writer is still handing out its copies and shards, so upkeep waits a while.
const WRITER_HEAD_START: Duration = Duration::from_secs(5);

/// Runs agreement for ever. The log keeps `kept_decisions` for peers that are behind.
pub(crate) async fn run(node: Arc<Shared>, events: Receiver<Event>, kept_decisions: u64) {
    let outbox = Outbox::new(node.clone());
    let mut driver = Driver {
        node,
        events,
        outbox,
        kept_decisions,
        is_downloading: false,
        mend_after: Instant::now(),
        mends: 0,
    };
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
    is_downloading: bool,
    mend_after: Instant,
    mends: usize,
}

impl Driver {
    /// Runs one replica from what is on disk, until a snapshot replaces that.
    async fn run_replica(&mut self) -> Result<(), Error> {
        let (node, kept_decisions) = (self.node.clone(), self.kept_decisions);
        let mut machine =
            self.node.runtime.offload(move || Machine::load(node, kept_decisions)).await?;
        self.publish(machine.ledger.state.clone());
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
            self.mend();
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
        turn.snapshot_from.into_iter().for_each(|peer| self.download(peer));
        Ok(())
    }

    fn publish(&self, state: Arc<State>) {
        let holders = |state: &State| {
            let members = state.view().core().chain(state.view().spares());
            members.map(|member| (member.id, member.role)).collect::<Vec<_>>()
        };
        let has_changed = holders(&self.node.log.state()) != holders(&state);
        self.node.learn(&state.network);
        self.node.peers.expect_height(state.height());
        self.node.log.publish(state);
        if has_changed {
            self.node.backlog.walk(Duration::ZERO);
        }
    }

    /// Waits out a failure with no replica. A snapshot may still arrive, and may be the cure.
    async fn rest(&mut self) {
        let until = Instant::now() + RECOVERY_PAUSE;
        while Instant::now() < until {
            self.mend();
            let mut events = self.receive(Some(until)).await;
            if matches!(self.take_download(&mut events).await, Ok(true)) {
                return;
            }
        }
    }

    /// If the catalog is damaged, asks the next member in turn for a snapshot.
    fn mend(&mut self) {
        if self.node.log.is_damaged.load(SeqCst)
            && !self.is_downloading
            && Instant::now() >= self.mend_after
        {
            (self.mend_after, self.mends) = (Instant::now() + RECOVERY_PAUSE, self.mends + 1);
            let network = self.node.newest();
            let others = network
                .view()
                .members()
                .iter()
                .map(|member| member.contact.key)
                .filter(|key| *key != self.node.key);
            others
                .cycle()
                .nth(self.mends % network.view().members().len())
                .into_iter()
                .for_each(|peer| self.download(peer));
        }
    }

    /// The replica goes on meanwhile, or a peer could stall it by offering a snapshot slowly.
    fn download(&mut self, from: PublicKey) {
        if !std::mem::replace(&mut self.is_downloading, true) {
            let node = self.node.clone();
            self.node.runtime.spawn(async move {
                let downloaded = snapshot::download(&node, from).await;
                let downloaded = downloaded.inspect_err(|cause| {
                    tracing::warn!("a snapshot from {from:.8} failed: {cause}")
                });
                node.log.send(Event::Downloaded(downloaded.ok())).await;
            });
        }
    }

    /// Deals with the end of a download, if that is among `events`. Returns whether it installed one.
    async fn take_download(&mut self, events: &mut Vec<Event>) -> Result<bool, Error> {
        let Some(Event::Downloaded(downloaded)) =
            events.extract_if(.., |event| matches!(event, Event::Downloaded(_))).next()
        else {
            return Ok(false);
        };
        self.is_downloading = false;
        let Some((tip, links)) = downloaded else { return Ok(false) };
        let node = self.node.clone();
        self.node.runtime.flush(move || snapshot::install(&node, tip, &links)).await
    }
}

/// The replica and its ledger. They go to a thread that may block, and come back.
struct Machine {
    replica: Replica,
    ledger: Ledger,
    followers_epoch: Option<u64>,
}

/// What a turn has left to do once its writes are durable.
#[derive(Default)]
struct Turn {
    needs_sync: bool,
    states: Vec<Arc<State>>,
    messages: Vec<(Vec<MemberKey>, Message)>,
    segments: Vec<Id>,
    snapshot_from: Option<PublicKey>,
}

impl Machine {
    fn load(node: Arc<Shared>, kept_decisions: u64) -> Result<Box<Self>, Error> {
        let (ledger, records) = Ledger::load(node.clone(), kept_decisions)?;
        let state = &ledger.state;
        let start =
            state.tip.clone().map_or_else(|| Start::Genesis(voters(state.view())), Start::After);
        let signer = Signer::new(state.network.log_id(), node.identity.secret());
        let replica = Replica::new(signer, Timing::default(), start, records);
        Ok(Box::new(Self { replica, ledger, followers_epoch: None }))
    }

    fn turn(&mut self, node: &Shared, now: Duration, events: Vec<Event>) -> Result<Turn, Error> {
        self.update_followers(node);
        for event in events {
            match event {
                // If the pool is full, whoever is waiting offers it again at the next height.
                Event::Submit(operation) => drop(self.replica.submit(operation)),
                Event::Messages(from, messages) => {
                    messages.into_iter().for_each(|message| {
                        self.replica.handle_message(MemberKey(from.0), message)
                    });
                }
                Event::Height(peer, height) => {
                    self.replica.handle_height(MemberKey(peer.0), height)
                }
                Event::Downloaded(_) => {}
            }
        }
        let (mut turn, mut unwritten) = (Turn::default(), Batch::new());
        while let Some(action) = self.replica.poll_action(now, &mut self.ledger) {
            match action {
                Action::Append(record) => self.ledger.append(&record, &mut unwritten),
                Action::Commit(decision) => {
                    node.disk.store().write(std::mem::take(&mut unwritten))?;
                    turn.segments.extend(self.ledger.commit(decision)?);
                    turn.states.push(self.ledger.state.clone());
                    turn.needs_sync = true;
                    self.update_followers(node);
                }
                Action::Sync => turn.needs_sync = true,
                Action::Send { to, message } => turn.messages.push((to, message)),
                Action::FetchSnapshot(from) => turn.snapshot_from = Some(PublicKey(from.0)),
                Action::Evidence(proof) => keep_evidence(&proof, &mut unwritten),
                // Whoever submitted a refused operation finds out why from the next state.
                _ => {}
            }
        }
        node.disk.store().write(unwritten)?;
        Ok(turn)
    }

    fn update_followers(&mut self, node: &Shared) {
        let (newest, own) = (node.newest(), self.ledger.state.view());
        let view = if newest.view().epoch() > own.epoch() { newest.view() } else { own };
        if self.followers_epoch.replace(view.epoch()) != Some(view.epoch()) {
            self.replica
                .set_followers(view.members().iter().map(|member| MemberKey(member.contact.key.0)));
        }
    }
}

fn keep_evidence(proof: &Equivocation, batch: &mut Batch) {
    let culprit = PublicKey(proof.statements()[0].signer.0);
    tracing::warn!("the member with key {culprit:.8} has signed conflicting votes");
    batch.put(keyspace::evidence(&culprit), encoding::encode(proof));
}
