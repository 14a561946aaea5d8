//! A stateright model of split and merge. It tries every order of joins, leaves, writes, crashes
//! and the steps of a handover, on the shipping rules of `View` and `policy`.
//!
//! Agreement is one atomic step here, so a core of one does for any core, and its crash stops the
//! cluster. Wanting a change, deciding it, copying a neighbour's catalog and starting a successor's log
//! are each a step of their own, with anything at all in between.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use datacube_overlay::policy::{self, Observer};
use datacube_overlay::{
    Change, Contact, Genesis, Id, Member, PublicKey, Role, Settings, Span, View,
};
use stateright::{Checker, Expectation, Model, Property};

/// One in each quarter of the space.
const KEYS: [u8; 4] = [0x10, 0x50, 0x90, 0xd0];

/// How many writes of each key a catalog has.
type Catalog = BTreeMap<u8, u8>;
type Name = (Span, u64);

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
struct Log {
    view: View,
    catalog: Catalog,
    /// What its last batch named, until their logs are started.
    successors: Vec<(View, Catalog)>,
    /// The change that a quorum has signed at this epoch. It is kept in memory only.
    reconfiguration: Option<(View, Change, Catalog)>,
    /// Its copy of the neighbour after it.
    mirror: Option<(View, Catalog)>,
    is_down: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
struct World {
    logs: BTreeMap<Name, Log>,
    acknowledged: Catalog,
    /// The first bytes of the ids that have yet to join, and to leave.
    joiners: Vec<u8>,
    leavers: Vec<u8>,
    crashes: u8,
    writes: u8,
    /// Whether a crash has come between the decision to hand keys over and their new log's start.
    was_interrupted: bool,
}

#[derive(Debug, Clone, PartialEq)]
enum Step {
    Admit(u8),
    Ready(PublicKey),
    Leave(u8),
    Write(u8),
    Endorse(Change),
    Decide,
    Mirror,
    HandOffCatalog,
    Crash,
    Restart,
}

/// Mistakes that the checks must catch, or they would show nothing.
#[derive(Clone, Copy, PartialEq)]
enum Mistake {
    WritesAfterYielding,
    KeepsWritingAfterSplitting,
    ForgetsSuccessorsInACrash,
}

struct Reshaping {
    start: World,
    mistake: Option<Mistake>,
}

fn settings() -> Settings {
    let mut settings = Settings::default();
    (settings.core_size, settings.holders_per_shard) = (1, 1);
    settings
}

fn node(byte: u8) -> (Id, Contact) {
    (Id([byte; 32]), Contact { key: PublicKey([byte; 32]), address: "a:1".parse().unwrap() })
}

struct Sees([Option<View>; 2]);

impl Observer for Sees {
    fn silence(&self, _: &Member) -> Duration {
        Duration::ZERO
    }
    fn is_ready(&self, _: &Member) -> bool {
        true
    }
    fn ready_left_neighbour(&self) -> Option<View> {
        self.0[0].clone()
    }
    /// Only honest clusters yield here, so a voter that remembers always finds it so.
    fn was_lately_small(&self) -> bool {
        true
    }

    fn ready_right_neighbour(&self) -> Option<View> {
        self.0[1].clone()
    }
}

impl World {
    /// The clusters that `members` settle into.
    fn of(members: &[u8], joiners: &[u8], leavers: &[u8]) -> Self {
        let key = node(0).1.key;
        let first = Genesis::new(key, node(members[0]), key, settings(), 0).first_view();
        let join = |view: View, byte: &u8| {
            let (id, contact) = node(*byte);
            view.admit(id, contact.clone(), 0).unwrap().ready(&contact.key, &settings()).unwrap()
        };
        let (logs, acknowledged) = (BTreeMap::new(), KEYS.map(|key| (key, 0)).into());
        let (joiners, leavers) = (joiners.into(), leavers.into());
        let mut world = Self {
            logs,
            acknowledged,
            joiners,
            leavers,
            crashes: 1,
            writes: 1,
            was_interrupted: false,
        };
        let mut views = vec![members[1..].iter().fold(first, join)];
        while let Some(view) = views.pop() {
            match policy::wanted(&view, &settings(), &Sees([None, None])).first() {
                Some(change) => views.extend(view.apply(change).unwrap()),
                None => world.start(part(&world.acknowledged, view)),
            }
        }
        world
    }

    fn start(&mut self, (view, catalog): (View, Catalog)) {
        let log = Log {
            view,
            catalog,
            successors: Vec::new(),
            reconfiguration: None,
            mirror: None,
            is_down: false,
        };
        self.logs.insert((log.view.span(), log.view.incarnation()), log);
    }

    fn neighbour(&self, log: &Log, side: usize) -> Option<&Log> {
        let border = log.view.span().borders()[side];
        let owners = self.logs.values().filter(|other| other.view.span().contains(&border));
        owners
            .max_by_key(|other| other.view.epoch())
            .filter(|other| !other.is_down && other.view != log.view)
    }
}

fn part(catalog: &Catalog, view: View) -> (View, Catalog) {
    let mut own = catalog.clone();
    own.retain(|key, _| view.span().contains(&Id([*key; 32])));
    (view, own)
}

impl Reshaping {
    fn takes_writes(&self, log: &Log) -> bool {
        (!log.view.has_yielded() || self.mistake == Some(Mistake::WritesAfterYielding))
            && log.successors.is_empty()
    }

    /// Those that would take a write of `key`, if they were up.
    fn owners<'a>(&self, world: &'a World, key: u8) -> Vec<&'a Log> {
        let logs = world.logs.values().filter(|log| log.view.span().contains(&Id([key; 32])));
        logs.filter(|log| self.takes_writes(log)).collect()
    }

    fn steps(&self, world: &World, log: &Log) -> Vec<Step> {
        if log.is_down {
            return vec![Step::Restart];
        }
        let mut steps = Vec::from_iter((world.crashes > 0).then_some(Step::Crash));
        steps.extend((!log.successors.is_empty()).then_some(Step::HandOffCatalog));
        if !self.takes_writes(log) {
            return steps;
        }
        let own = |bytes: &[u8]| {
            Vec::from_iter(
                bytes.iter().copied().filter(|b| log.view.span().contains(&Id([*b; 32]))),
            )
        };
        steps.extend(own(&world.joiners).into_iter().map(Step::Admit));
        steps.extend(own(&world.leavers).into_iter().map(Step::Leave));
        steps.extend(own(&KEYS).into_iter().filter(|_| world.writes > 0).map(Step::Write));
        steps.extend(
            log.view.with_role(Role::Joining).map(|member| Step::Ready(member.contact.key)),
        );
        let right = world.neighbour(log, 1).filter(|right| right.view.has_yielded());
        steps.extend(right.filter(|_| log.mirror.is_none()).map(|_| Step::Mirror));
        let left = world.neighbour(log, 0).map(|left| left.view.clone());
        let sees = Sees([left, log.mirror.clone().map(|(view, _)| view)]);
        match log.reconfiguration {
            Some(_) => steps.push(Step::Decide),
            None => steps.extend(
                policy::wanted(&log.view, &settings(), &sees).into_iter().map(Step::Endorse),
            ),
        }
        steps
    }
}

impl Model for Reshaping {
    type State = World;
    type Action = (Name, Step);

    fn init_states(&self) -> Vec<World> {
        vec![self.start.clone()]
    }

    fn actions(&self, world: &World, actions: &mut Vec<Self::Action>) {
        for (name, log) in &world.logs {
            actions.extend(self.steps(world, log).into_iter().map(|step| (*name, step)));
        }
    }

    fn next_state(&self, before: &World, (name, step): Self::Action) -> Option<World> {
        let mut world = before.clone();
        let log = world.logs.get_mut(&name)?;
        match step {
            Step::Admit(byte) => {
                world.joiners.retain(|other| *other != byte);
                log.view = log.view.admit(node(byte).0, node(byte).1, 0).ok()?;
            }
            Step::Ready(key) => log.view = log.view.ready(&key, &settings()).ok()?,
            Step::Leave(byte) => {
                world.leavers.retain(|other| *other != byte);
                log.view = log.view.leaving(&node(byte).1.key).ok()?;
            }
            Step::Write(key) => {
                world.writes -= 1;
                *log.catalog.get_mut(&key)? += 1;
                *world.acknowledged.get_mut(&key)? += 1;
            }
            Step::Mirror => {
                log.mirror = before
                    .neighbour(log, 1)
                    .map(|right| (right.view.clone(), right.catalog.clone()))
            }
            Step::Endorse(change) => {
                let absorbed = log.mirror.clone().filter(|_| matches!(change, Change::Absorb(_)));
                log.reconfiguration = Some((
                    log.view.clone(),
                    change,
                    absorbed.map(|(_, catalog)| catalog).unwrap_or_default(),
                ));
            }
            Step::Decide => {
                let (seen, change, mut catalog) = log.reconfiguration.take()?;
                if (seen.term(), seen.roles_epoch()) == (log.view.term(), log.view.roles_epoch()) {
                    catalog.extend(&log.catalog);
                    match log.view.apply(&change).ok()? {
                        next if next[0].span() == log.view.span() => log.view = next[0].clone(),
                        next => {
                            log.successors =
                                next.into_iter().map(|view| part(&catalog, view)).collect()
                        }
                    }
                }
            }
            Step::HandOffCatalog => {
                let successors = std::mem::take(&mut log.successors);
                let span = successors[0]
                    .0
                    .span()
                    .join(&successors[successors.len() - 1].0.span())
                    .unwrap_or(successors[0].0.span());
                if successors.len() == 1
                    || self.mistake != Some(Mistake::KeepsWritingAfterSplitting)
                {
                    world.logs.remove(&name);
                }
                // The side that yielded cannot be told at once, so its log stays as it is.
                world.logs.retain(|_, old| {
                    !old.view.span().overlaps(&span)
                        || self.mistake.is_some()
                        || !old.view.has_yielded()
                });
                successors.into_iter().for_each(|successor| world.start(successor));
            }
            Step::Crash => {
                (world.crashes, log.is_down, log.reconfiguration) = (world.crashes - 1, true, None);
                world.was_interrupted = !log.successors.is_empty() || log.mirror.is_some();
                if self.mistake == Some(Mistake::ForgetsSuccessorsInACrash)
                    && !log.successors.is_empty()
                {
                    world.logs.remove(&name);
                }
            }
            Step::Restart => log.is_down = false,
        }
        Some(world)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always("no key has two writable owners", |model: &Self, world| {
                KEYS.iter().all(|key| model.owners(world, *key).len() <= 1)
            }),
            Property::always(
                "a writable owner has every acknowledged write",
                |model: &Self, world: &World| {
                    let has_all = |key| {
                        model
                            .owners(world, key)
                            .iter()
                            .all(|log| log.catalog.get(&key) == world.acknowledged.get(&key))
                    };
                    KEYS.into_iter().all(has_all)
                },
            ),
            // Every step uses something up or raises an epoch, so every run comes to such a rest.
            Property::always("no key ends with no owner", |model: &Self, world: &World| {
                let mut steps = world.logs.values().flat_map(|log| model.steps(world, log));
                steps.any(|step| !matches!(step, Step::Crash | Step::Write(_)))
                    || KEYS.iter().all(|key| model.owners(world, *key).len() == 1)
            }),
            Property::sometimes("a crash interrupts a handover", |_, world: &World| {
                world.was_interrupted
            }),
            Property::sometimes("a cluster splits", |_, world: &World| {
                world.logs.values().any(|log| log.successors.len() == 2)
            }),
            Property::sometimes("clusters merge", |_, world: &World| {
                world.logs.values().any(|log| log.successors.len() == 1)
            }),
        ]
    }
}

/// One cluster that splits and merges again, and three of which any may merge with a neighbour,
/// adopt a label or stand it up again.
fn starts() -> [World; 3] {
    [
        World::of(&[0x00, 0x40, 0x80], &[0xc0, 0x20], &[0x00, 0x80]),
        World::of(&[0x00, 0x40, 0x80, 0xa0, 0xc0, 0xe0], &[0x20, 0x60], &[0x00, 0x40]),
        World::of(&[0x00, 0x40, 0x80, 0xa0, 0xc0, 0xe0], &[0x60], &[0x00, 0x40, 0xa0, 0xe0]),
    ]
}

#[test]
fn no_key_ever_has_two_writable_owners_or_ends_with_none() {
    let mut examples = BTreeSet::new();
    for start in starts() {
        let checker = Reshaping { start, mistake: None }.checker().spawn_dfs().join();
        for property in checker
            .model()
            .properties()
            .into_iter()
            .filter(|p| p.expectation == Expectation::Always)
        {
            checker.assert_no_discovery(property.name);
        }
        examples.extend(checker.discoveries().into_keys());
        println!("{} states", checker.unique_state_count());
    }
    assert_eq!(examples.len(), 3, "only {examples:?} came about");
}

#[test]
fn the_model_catches_a_handover_that_is_done_wrong() {
    for (mistake, property) in [
        (Mistake::WritesAfterYielding, "no key has two writable owners"),
        (Mistake::WritesAfterYielding, "a writable owner has every acknowledged write"),
        (Mistake::KeepsWritingAfterSplitting, "no key has two writable owners"),
        (Mistake::ForgetsSuccessorsInACrash, "no key ends with no owner"),
    ] {
        let [start, ..] = starts();
        let checker = Reshaping { start, mistake: Some(mistake) }.checker();
        let finish = stateright::HasDiscoveries::AnyOf([property].into());
        checker.finish_when(finish).spawn_bfs().join().assert_any_discovery(property);
    }
}
