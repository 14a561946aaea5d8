//! Replicas of `datacube-consensus` on a virtual clock.
//!
//! A run has a stormy phase, with loss, delay, partitions and the scenario's own fault. Then the
//! network heals, and the run ends only when every replica has fallen silent. By then each must
//! have every operation.

mod checker;
mod equivocator;
mod host;
mod ledger;

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use datacube_consensus::{Action, LogId, MemberKey, Message, Signer};
use datacube_rig::{SeededRng, Trace};

use self::checker::Checker;
use self::equivocator::Equivocator;
use self::host::Host;
use self::ledger::Ledger;

const LOG: LogId = LogId([42; 32]);
const STORM: Duration = Duration::from_secs(20);
/// Replicas that still send messages this long after the storm are taken never to stop.
const SETTLING_TIMEOUT: Duration = Duration::from_secs(600);

/// What goes wrong, besides the faults of the network.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Scenario {
    /// One member signs conflicting proposals and votes, for ever.
    Equivocator,
    /// One member never says anything.
    Silent,
    /// Two replicas, each honest alone, share one member's key.
    Twins,
    /// Any replica may lose power after any write to its log.
    RandomCrashes,
    /// In a short run, the replica that makes this write, counting all of them, loses power.
    CrashAtWrite(u64),
    /// Seven replicas, with different members at every height, and crashes.
    RotatingMembers,
}

/// What happened in a run that broke no rule.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Report {
    /// The hash of every event.
    pub trace: [u8; 32],
    /// Heights decided.
    pub heights: u64,
    /// Appends, commits and syncs, by all replicas.
    pub writes: u64,
    /// Power cuts.
    pub crashes: u64,
    /// Unsynced writes that they lost.
    pub lost_writes: u64,
    /// Statements sent that contradict earlier ones under the same key.
    pub contradictions: u64,
    /// Proofs of equivocation that honest replicas produced.
    pub convictions: u64,
    /// Messages that the silent member did not send.
    pub withheld: u64,
    /// Snapshots installed.
    pub snapshots: u64,
    /// Votes cast after the first round of their height.
    pub later_round_votes: u64,
}

#[derive(Debug)]
enum Event {
    Deliver {
        from: MemberKey,
        to: usize,
        message: Box<Message>,
    },
    Submit(Bytes),
    Restart(usize),
    /// Each bit puts a host on one side.
    Partition(u64),
    Heal,
}

struct World {
    scenario: Scenario,
    rng: SeededRng,
    now: Duration,
    events: BTreeMap<(Duration, u64), Event>,
    scheduled: u64,
    keys: Vec<MemberKey>,
    hosts: Vec<Host>,
    /// The key that misbehaves, if one does.
    faulty: Option<MemberKey>,
    equivocator: Equivocator,
    loss_percent: usize,
    sides: u64,
    operations: Vec<Bytes>,
    checker: Checker,
    trace: Trace,
    report: Report,
}

/// Runs `scenario` under `seed`.
///
/// # Panics
/// If the log forks, an honest member equivocates or is accused, an operation is never decided, or
/// the replicas never fall silent.
pub fn run(scenario: Scenario, seed: u64) -> Report {
    let mut world = World::new(scenario, seed);
    while world.step() {
        assert!(world.now < STORM + SETTLING_TIMEOUT, "the replicas never fell silent");
    }
    for host in world.hosts.iter().filter(|host| Some(host.signer.key()) != world.faulty) {
        let ledger = &host.disk.ledger;
        assert_eq!(ledger.height(), world.checker.height(), "a replica was left behind");
        assert!(world.operations.iter().all(|op| ledger.applied.contains(op)), "agreement stalled");
    }
    Report { trace: world.trace.hash().into(), heights: world.checker.height(), ..world.report }
}

impl World {
    fn new(scenario: Scenario, seed: u64) -> Self {
        let mut rng = SeededRng::new(seed);
        let rotates = scenario == Scenario::RotatingMembers;
        let count = if rotates || seed % 8 == 7 { 7 } else { 4 };
        let secret = |rng: &mut SeededRng| blake3::hash(&rng.bytes(32)).into();
        let mut signers: Vec<_> = (0..count).map(|_| Signer::new(LOG, &secret(&mut rng))).collect();
        let keys: Vec<_> = signers.iter().map(Signer::key).collect();
        signers.extend((scenario == Scenario::Twins).then(|| signers[0].clone()));
        let has_faulty =
            matches!(scenario, Scenario::Equivocator | Scenario::Silent | Scenario::Twins);
        let ledger = Ledger::new(keys.clone(), rotates);
        let mut world = Self {
            scenario,
            now: Duration::ZERO,
            events: BTreeMap::new(),
            scheduled: 0,
            hosts: signers.into_iter().map(|signer| Host::new(signer, ledger.clone())).collect(),
            faulty: has_faulty.then_some(keys[0]),
            keys,
            equivocator: Equivocator::default(),
            loss_percent: rng.below(30),
            sides: 0,
            operations: Vec::new(),
            checker: Checker::default(),
            trace: Trace::default(),
            report: Report::default(),
            rng,
        };
        world.plan();
        world
    }

    fn plan(&mut self) {
        (0..self.hosts.len()).for_each(|host| self.hosts[host].start(&self.keys));
        let is_short = matches!(self.scenario, Scenario::CrashAtWrite(_));
        for number in 0..if is_short { 2 } else { 16 } {
            let (operation, at) = (Bytes::from(format!("op {number}")), self.rng.millis(0..20_000));
            self.operations.push(operation.clone());
            self.schedule(at, Event::Submit(operation));
        }
        for _ in 0..self.rng.below(6) {
            let (at, sides) = (self.rng.millis(0..20_000), self.rng.next_u64());
            self.schedule(at, Event::Partition(sides));
        }
        self.schedule(STORM, Event::Heal);
    }

    fn schedule(&mut self, after: Duration, event: Event) {
        self.scheduled += 1;
        self.events.insert((self.now + after, self.scheduled), event);
    }

    /// Moves on to the next event or deadline. Returns false if there is none.
    fn step(&mut self) -> bool {
        let deadline =
            |(at, host): (usize, &Host)| Some((host.replica.as_ref()?.next_deadline()?, at));
        let timer = self.hosts.iter().enumerate().filter_map(deadline).min();
        let event =
            self.events.first_entry().filter(|next| timer.is_none_or(|(at, _)| next.key().0 <= at));
        if let Some(((at, _), event)) = event.map(|entry| entry.remove_entry()) {
            self.now = at;
            self.trace.note((at, &event));
            self.handle(event);
        } else if let Some((at, host)) = timer {
            self.now = self.now.max(at);
            self.drive(host);
        } else {
            return false;
        }
        true
    }

    fn handle(&mut self, event: Event) {
        match event {
            Event::Deliver { from, to, message } => {
                self.hosts[to]
                    .replica
                    .iter_mut()
                    .for_each(|r| r.handle_message(from, (*message).clone()));
                self.drive(to);
            }
            Event::Submit(operation) => {
                let host = self.rng.below(self.hosts.len());
                self.submit(host, operation);
            }
            Event::Restart(host) => {
                self.hosts[host].start(&self.keys);
                self.drive(host);
                self.reconnect(host);
            }
            Event::Partition(sides) => self.sides = sides,
            Event::Heal => {
                (self.sides, self.loss_percent) = (0, 0);
                (0..self.hosts.len()).for_each(|host| self.reconnect(host));
            }
        }
    }

    fn submit(&mut self, host: usize, operation: Bytes) {
        if let Some(replica) = &mut self.hosts[host].replica {
            replica.submit(operation).expect("the pool has room");
            self.drive(host);
        }
    }

    /// After the storm, does what a caller does when links come back: compares heights, and offers
    /// again what a crash may have lost. Only one honest host is asked, and must wake the rest.
    fn reconnect(&mut self, host: usize) {
        if self.now < STORM {
            return;
        }
        for other in (0..self.hosts.len()).filter(|&other| other != host) {
            for (from, to) in [(host, other), (other, host)] {
                self.hosts[from].sync();
                let height = self.hosts[from].disk.ledger.height();
                let key = self.hosts[to].signer.key();
                self.send(from, key, &Message::Status { height, reply: false });
            }
        }
        if host == 1 {
            self.operations.clone().into_iter().for_each(|operation| self.submit(host, operation));
        }
    }

    fn drive(&mut self, at: usize) {
        loop {
            let host = &mut self.hosts[at];
            let Some(replica) = &mut host.replica else { return };
            let Some(action) = replica.poll_action(self.now, &mut host.disk.ledger) else { return };
            let is_write = matches!(action, Action::Append(_) | Action::Commit(_) | Action::Sync);
            match action {
                Action::Append(record) => host.append(record),
                Action::Sync => host.sync(),
                Action::Commit(decision) => {
                    let is_alone =
                        host.disk.ledger.members_at(host.disk.ledger.height() + 1).keys()
                            == [host.signer.key()];
                    assert!(
                        !is_alone || host.has_flushed_log(),
                        "a sole member decided on votes that a crash could undo"
                    );
                    let members = host.disk.ledger.members_at(host.disk.ledger.height() + 1);
                    self.trace.note((
                        self.now,
                        at,
                        "commits",
                        decision.certificate.header().height,
                    ));
                    self.checker.committed(&decision, &LOG, &members);
                    host.commit(decision);
                }
                Action::Send { to, message } => {
                    to.iter().for_each(|&to| self.send(at, to, &message))
                }
                Action::FetchSnapshot(from) => self.fetch_snapshot(at, from),
                Action::Evidence(proof) => {
                    assert_eq!(
                        proof.verify(&LOG).ok(),
                        self.faulty,
                        "an honest member was accused"
                    );
                    self.report.convictions += 1;
                }
                _ => {}
            }
            if is_write {
                self.report.writes += 1;
                self.maybe_crash(at);
            }
        }
    }

    fn fetch_snapshot(&mut self, at: usize, from: MemberKey) {
        let source =
            self.hosts.iter().find(|host| host.signer.key() == from).expect("it is a host");
        let ledger = source.disk.ledger.clone();
        if ledger.height() > self.hosts[at].disk.ledger.height() {
            self.report.snapshots += 1;
            self.hosts[at].install(ledger);
            self.hosts[at].start(&self.keys);
            self.reconnect(at);
        }
    }

    fn maybe_crash(&mut self, at: usize) {
        let crashes = match self.scenario {
            Scenario::CrashAtWrite(write) => write == self.report.writes,
            Scenario::RandomCrashes | Scenario::RotatingMembers => {
                self.now < STORM && self.rng.percent(3)
            }
            _ => false,
        };
        if crashes {
            let unsynced = self.hosts[at].unsynced_writes();
            let surviving = self.rng.below(unsynced + 1);
            self.report.crashes += 1;
            self.report.lost_writes += (unsynced - surviving) as u64;
            self.hosts[at].crash(surviving);
            let down = self.rng.millis(1..2000);
            self.schedule(down, Event::Restart(at));
        }
    }

    fn send(&mut self, from: usize, to: MemberKey, message: &Message) {
        let sender = self.hosts[from].signer.key();
        let is_faulty = Some(sender) == self.faulty;
        let messages = match self.scenario {
            Scenario::Silent if is_faulty => {
                self.report.withheld += 1;
                // It would otherwise talk to itself for ever about operations that only it has.
                self.hosts[from].replica.take_if(|_| self.now >= STORM);
                Vec::new()
            }
            Scenario::Equivocator if is_faulty => {
                self.equivocator.rewrite(&self.hosts[from], message, &mut self.rng)
            }
            _ => vec![message.clone()],
        };
        for message in messages {
            if self.checker.contradicts(sender, &message) {
                assert!(is_faulty, "an honest member equivocated: {message:?}");
                self.report.contradictions += 1;
            }
            self.report.later_round_votes +=
                u64::from(matches!(&message, Message::Vote(vote) if vote.claim.round > 0));
            for to in (0..self.hosts.len())
                .filter(|&at| self.hosts[at].signer.key() == to)
                .collect::<Vec<_>>()
            {
                self.transmit(from, to, &message);
            }
        }
    }

    fn transmit(&mut self, from: usize, to: usize, message: &Message) {
        if (self.sides >> from ^ self.sides >> to) & 1 == 1 || self.rng.percent(self.loss_percent) {
            return;
        }
        let is_stormy = self.now < STORM;
        for _ in 0..1 + usize::from(is_stormy && self.rng.percent(5)) {
            let longest = if is_stormy && self.rng.percent(10) { 3000 } else { 40 };
            let (delay, from) = (self.rng.millis(1..longest), self.hosts[from].signer.key());
            self.schedule(delay, Event::Deliver { from, to, message: Box::new(message.clone()) });
        }
    }
}
