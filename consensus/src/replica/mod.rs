//! One participant in a log: its interface, and the loop that turns inputs into actions.

mod catch_up;
mod held;
mod inbox;
mod peers;
mod pool;
mod voting;

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use bytes::Bytes;

use self::held::Held;
use self::inbox::Inbox;
use self::peers::Peers;
use self::pool::Pool;
use crate::engine::Entry;
use crate::engine::{Ballot, Engine};
use crate::{
    Application, Certificate, Decision, Equivocation, Error, MemberKey, Members, Message, Record,
    Signer, Timing,
};

/// Where a replica's log stands.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Start {
    /// Nothing is decided yet, and these are the first members.
    Genesis(Members),
    /// The application's state is the one after this batch.
    After(Certificate),
    /// Nothing is decided in this log yet, but it carries on from others that reached this height.
    Inherited(u64, Members),
}

/// Something for the caller to do. Perform actions in order, each before polling for the next.
///
/// If an `Append`, `Commit` or `Sync` fails, drop the replica and start a new one from the disk.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Action {
    /// Add this to the write-ahead log.
    Append(Record),
    /// Apply this decision, keep it for [`Application::decision`], and empty the write-ahead log,
    /// all in one atomic write.
    Commit(Decision),
    /// Make every earlier `Append` and `Commit` durable before performing any later `Send`, or
    /// letting anyone see the effects of a later `Commit`.
    Sync,
    /// Send a message. It may be lost, but the receiver must know truly who sent it.
    Send {
        /// The receivers. This replica is never among them.
        to: Vec<MemberKey>,
        /// What to send.
        message: Message,
    },
    /// This operation is no longer waiting, because the application does not find it valid.
    Refused(Bytes),
    /// This peer has cut the decisions that we lack. Copy its application's state, check that
    /// against the summary in a certificate, and start a new replica [`After`](Start::After) it.
    FetchSnapshot(MemberKey),
    /// A member has been caught saying two things.
    Evidence(Equivocation),
}

/// One participant in a log. It votes at the heights where it is a member, and otherwise follows.
///
/// Times are durations since any fixed moment, on a clock that never goes back.
pub struct Replica {
    signer: Signer,
    timing: Timing,
    /// The height to be decided next.
    ballot: Ballot,
    /// `None` while there is nothing to decide.
    engine: Option<Engine>,
    /// What was logged for this height before a restart, until it is replayed.
    recovered: Vec<Entry>,
    is_abstaining: bool,
    /// Members heard voting while we were idle.
    voters_heard: BTreeSet<MemberKey>,
    /// The ballot just decided and who wrote its batch, until the others have been told.
    untold: Option<(Ballot, MemberKey)>,
    retry_at: Option<Duration>,
    pool: Pool,
    held: Held,
    followers: Vec<MemberKey>,
    peers: Peers,
    inbox: Inbox,
    arrived: VecDeque<Decision>,
    actions: VecDeque<Action>,
    needs_sync: bool,
}

impl Replica {
    /// A replica at `start`. After a restart, pass the write-ahead log's `records` in order.
    pub fn new(
        signer: Signer,
        timing: Timing,
        start: Start,
        records: impl IntoIterator<Item = Record>,
    ) -> Self {
        let ballot = match start {
            Start::Genesis(members) => Ballot::first(*signer.log(), members),
            Start::Inherited(height, members) => {
                Ballot { height: height.saturating_add(1), ..Ballot::first(*signer.log(), members) }
            }
            Start::After(certificate) => Ballot::after(*signer.log(), certificate.header()),
        };
        let records = records.into_iter().filter(|record| record.height == ballot.height);
        let mut replica = Self {
            recovered: records.map(|record| record.entry).collect(),
            signer,
            timing,
            ballot,
            engine: None,
            is_abstaining: false,
            voters_heard: BTreeSet::new(),
            untold: None,
            retry_at: None,
            pool: Pool::default(),
            held: Held::default(),
            followers: Vec::new(),
            peers: Peers::new(timing.retry),
            inbox: Inbox::default(),
            arrived: VecDeque::new(),
            actions: VecDeque::new(),
            // What the caller read back may have been written and never flushed.
            needs_sync: true,
        };
        replica.set_followers([]);
        replica
    }

    /// Makes a new replica only follow until the next decision. Call it if part of the write-ahead
    /// log was unreadable, for the replica may then have forgotten what it is locked on.
    pub fn abstain(&mut self) {
        (self.is_abstaining, self.engine) = (true, None);
        self.recovered.clear();
    }

    /// The height of the last decision, or 0.
    pub fn height(&self) -> u64 {
        self.ballot.height - 1
    }

    /// Who votes on the next decision.
    pub fn members(&self) -> &Members {
        &self.ballot.members
    }

    /// Who is first to propose the next decision.
    pub fn proposer(&self) -> MemberKey {
        self.ballot.proposer(0)
    }

    /// The height that `peer` has said it has durably committed.
    pub fn confirmed_height(&self, peer: &MemberKey) -> u64 {
        self.peers.confirmed(peer).unwrap_or(0)
    }

    /// Names the replicas that get every decision without voting. It does no harm to list members
    /// too. Messages from anyone who is neither are ignored.
    pub fn set_followers(&mut self, followers: impl IntoIterator<Item = MemberKey>) {
        self.followers = followers.into_iter().collect();
        self.update_peers();
    }

    /// Offers an operation. It will be decided or [`Refused`](Action::Refused), unless this replica
    /// crashes first.
    pub fn submit(&mut self, operation: Bytes) -> Result<(), Error> {
        self.pool.add(operation, true)
    }

    /// Takes in a message. One that is malformed or forged is dropped.
    pub fn handle_message(&mut self, from: MemberKey, message: Message) {
        if self.peers.confirmed(&from).is_some() {
            self.inbox.push(from, message);
        }
    }

    /// Takes in a height that `peer` has durably committed, learnt outside the log. Report heights
    /// whenever a link comes back, for nothing else tells an idle replica that it fell behind.
    pub fn handle_height(&mut self, peer: MemberKey, height: u64) {
        self.handle_message(peer, Message::Status { height, reply: false });
    }

    /// When to poll again if no input comes first. Valid once polling has returned `None`.
    pub fn next_deadline(&self) -> Option<Duration> {
        let timeout = self.engine.as_ref().and_then(Engine::next_timeout).map(|(at, _)| at);
        [timeout, self.retry_at, self.peers.next_deadline()].into_iter().flatten().min()
    }

    /// Does the work that inputs and the time call for, up to the next action. Call it until it
    /// returns `None`.
    pub fn poll_action(
        &mut self,
        now: Duration,
        application: &mut impl Application,
    ) -> Option<Action> {
        while self.actions.is_empty() && self.step(now, application) {}
        self.actions.pop_front()
    }

    /// Does one piece of work. A `Commit` is always the last action of its step, so the application
    /// is never consulted before it has caught up.
    fn step(&mut self, now: Duration, application: &mut impl Application) -> bool {
        if !self.recovered.is_empty() {
            self.resume(now);
        } else if let Some(decision) = self.arrived.pop_front() {
            self.adopt(decision);
        } else if let Some((decided, author)) = self.untold.take() {
            self.tell(now, &decided, author, application);
        } else if self.pool.has_unchecked() {
            self.check_pool(now, application);
        } else if let Some((from, message)) = self.inbox.pop() {
            self.receive(now, from, message, application);
        } else {
            return self.advance_voting(now, application) || self.advance_catch_up(now);
        }
        true
    }

    fn receive(
        &mut self,
        now: Duration,
        from: MemberKey,
        message: Message,
        application: &mut impl Application,
    ) {
        match message {
            Message::Operations(operations) if self.is_member() => {
                for operation in pool::within_a_batch(operations) {
                    // If there is no room, the sender still has it and will offer it again.
                    let _ = self.pool.add(operation, false);
                }
            }
            Message::Operations(_) => {}
            Message::Status { height, reply } => self.receive_status(from, height, reply),
            Message::Fetch(after) => self.serve(from, after, application),
            Message::Decisions(decisions) => self.arrived.extend(decisions),
            Message::Cut(after) => self.receive_cut(from, after),
            voting => self.receive_voting(now, from, voting, application),
        }
    }

    fn commit(&mut self, decision: Decision) {
        let header = decision.certificate.header();
        let next = Ballot::after(self.ballot.log, header);
        self.untold = Some((std::mem::replace(&mut self.ballot, next), header.author));
        (self.engine, self.retry_at, self.needs_sync) = (None, None, true);
        self.is_abstaining = false;
        self.voters_heard.clear();
        self.pool.decided(&decision.operations);
        self.peers.progressed();
        self.update_peers();
        self.release_held();
        self.actions.push_back(Action::Commit(decision));
    }

    fn is_member(&self) -> bool {
        self.ballot.members.contains(&self.signer.key()) && !self.is_abstaining
    }

    fn update_peers(&mut self) {
        let me = self.signer.key();
        let keys = self.ballot.members.keys().iter().chain(&self.followers);
        self.peers.replace(keys.copied().filter(|key| *key != me));
    }

    fn release_held(&mut self) {
        for (from, message) in self.held.release(self.ballot.height) {
            self.inbox.push(from, message);
        }
    }

    fn append(&mut self, entry: Entry) {
        self.needs_sync = true;
        self.actions.push_back(Action::Append(Record { height: self.ballot.height, entry }));
    }

    fn sync(&mut self) {
        if std::mem::take(&mut self.needs_sync) {
            self.actions.push_back(Action::Sync);
        }
    }

    fn send(&mut self, to: impl IntoIterator<Item = MemberKey>, message: Message) {
        let to: Vec<_> = to.into_iter().filter(|key| *key != self.signer.key()).collect();
        if to.is_empty() {
            return;
        }
        // Passing operations on promises nothing. Every other message speaks for our disk.
        if !matches!(message, Message::Operations(_)) {
            self.sync();
        }
        self.actions.push_back(Action::Send { to, message });
    }

    fn send_to_members(&mut self, message: Message) {
        self.send(self.ballot.members.keys().to_vec(), message);
    }
}
