//! Peers that come and go, reading files and repairing their shards. The model uses the node's own
//! cache, and its rules for where a read goes and how a shard is rebuilt. No bytes are moved.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use datacube_planner::regenerating::{Way, relays};
use datacube_rig::SeededRng;
use datacube_storage::Cache;

pub(super) const NEEDED: u32 = 7;
pub(super) const HELPERS: u32 = 13;
const BLOCK_BYTES: usize = 1 << 20;
/// The paper's 280 blocks.
const READS_PER_PEER: f64 = 40.0;
/// The mean, with cores of four.
const CLUSTER_SIZE: usize = 9;
const CORE_SIZE: usize = 4;

/// Who keeps a file that has been read.
#[derive(Clone, Copy, PartialEq, serde::Serialize)]
pub(super) enum Rule {
    /// A client reads through a node, and that node keeps it.
    DataCube,
    /// Every reader is a peer, and keeps it. The paper's caches can also hold part of a file.
    #[serde(rename = "paper")]
    Paper,
}

#[derive(Clone, Copy, serde::Serialize)]
pub(super) struct Setting {
    pub(super) rule: Rule,
    pub(super) peers: usize,
    pub(super) files: usize,
    pub(super) availability: f64,
    pub(super) shards: usize,
    pub(super) cache_blocks: usize,
    /// A peer that leaves loses all that it had.
    pub(super) mean_session_hours: f64,
    /// How long its shards wait for it.
    pub(super) timeout_seconds: f64,
}

/// Over the second half of a run.
#[derive(Default)]
pub(super) struct Counts {
    pub(super) reads: u32,
    pub(super) reads_from_last_reader: u32,
    pub(super) reads_from_own_cache: u32,
    pub(super) connections: u32,
    pub(super) repairs: Vec<Way>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    /// This peer leaves, or comes back as a new one.
    Turn(usize),
    Read,
    /// A shard of this file is due to be repaired.
    Repair(usize),
}

struct Peer {
    is_up: bool,
    cache: Cache<usize, ()>,
    /// The files that it has a shard of.
    holds: Vec<usize>,
    /// The files for which it has a seat in the home cluster.
    seats: Vec<usize>,
}

#[derive(Default)]
struct File {
    holders: Vec<usize>,
    last_reader: Option<usize>,
    core: Vec<usize>,
    /// Those of the core that were told who that is.
    told: Vec<usize>,
}

struct World {
    setting: Setting,
    rng: SeededRng,
    hour: f64,
    /// By the bits of their hours, which sort as those do.
    events: BinaryHeap<Reverse<(u64, Event)>>,
    peers: Vec<Peer>,
    files: Vec<File>,
    counts: Counts,
}

pub(super) fn run(setting: Setting, seed: u64) -> Counts {
    let (mut world, hours) = (World::new(setting, seed), 6.0 * 0.9 / setting.availability);
    let between_reads = hours / (READS_PER_PEER * setting.peers as f64);
    world.after(0.0, Event::Read);
    for end in [hours / 2.0, hours] {
        world.counts = Counts::default();
        while world.hour < end
            && let Some(Reverse((bits, event))) = world.events.pop()
        {
            world.hour = f64::from_bits(bits);
            match event {
                Event::Turn(peer) => world.turn(peer),
                Event::Repair(file) => world.repair(file),
                Event::Read => {
                    world.read();
                    let wait = world.rng.exponential(between_reads);
                    world.after(wait, Event::Read);
                }
            }
        }
    }
    world.counts
}

impl Peer {
    fn new(is_up: bool, setting: &Setting) -> Self {
        Self {
            is_up,
            cache: Cache::new(setting.cache_blocks * BLOCK_BYTES),
            holds: Vec::new(),
            seats: Vec::new(),
        }
    }
}

impl World {
    fn new(setting: Setting, seed: u64) -> Self {
        let mut rng = SeededRng::new(seed);
        let peers = (0..setting.peers)
            .map(|_| Peer::new(rng.fraction() < setting.availability, &setting))
            .collect();
        let files = (0..setting.files).map(|_| File::default()).collect();
        let mut world = Self {
            setting,
            rng,
            hour: 0.0,
            events: BinaryHeap::new(),
            peers,
            files,
            counts: Counts::default(),
        };
        (0..setting.peers).for_each(|peer| world.plan_turn(peer));
        for file in 0..setting.files {
            (0..CORE_SIZE).for_each(|_| world.seat_someone(file));
            for _ in 0..setting.shards {
                let holder = world.new_holder(file);
                world.give_shard(holder, file);
            }
        }
        world
    }

    fn after(&mut self, hours: f64, event: Event) {
        self.events.push(Reverse(((self.hour + hours).to_bits(), event)));
    }

    fn plan_turn(&mut self, peer: usize) {
        let Setting { availability, mean_session_hours, .. } = self.setting;
        let sessions =
            if self.peers[peer].is_up { 1.0 } else { (1.0 - availability) / availability };
        let wait = self.rng.exponential(mean_session_hours * sessions);
        self.after(wait, Event::Turn(peer));
    }

    fn turn(&mut self, peer: usize) {
        let fresh = Peer::new(!self.peers[peer].is_up, &self.setting);
        let Peer { holds, seats, .. } = std::mem::replace(&mut self.peers[peer], fresh);
        for file in holds {
            self.files[file].holders.retain(|holder| *holder != peer);
            self.after(self.setting.timeout_seconds / 3600.0, Event::Repair(file));
        }
        for file in seats {
            let File { last_reader, core, told, .. } = &mut self.files[file];
            core.iter().position(|it| *it == peer).map(|seat| core.swap_remove(seat));
            told.retain(|it| *it != peer);
            // The paper's indexers are told at every read, and so all but never forget.
            last_reader.take_if(|_| told.is_empty() && self.setting.rule == Rule::DataCube);
            self.seat_someone(file);
        }
        self.files
            .iter_mut()
            .for_each(|file| _ = file.last_reader.take_if(|reader| *reader == peer));
        self.plan_turn(peer);
    }

    fn read(&mut self) {
        let (file, someone) = (self.rng.below(self.files.len()), self.any_peer());
        let last_reader = self.files[file].last_reader;
        let reader = match self.setting.rule {
            Rule::DataCube => relays(last_reader, [someone].into_iter()).next().unwrap_or(someone),
            Rule::Paper => someone,
        };
        let mut connections = NEEDED - u32::from(self.files[file].holders.contains(&reader));
        if self.has(Some(reader), file) {
            let is_last_reader = self.setting.rule == Rule::DataCube && last_reader == Some(reader);
            self.counts.reads_from_last_reader += u32::from(is_last_reader);
            self.counts.reads_from_own_cache += u32::from(!is_last_reader);
            connections = 0;
        } else {
            if self.has(last_reader, file) {
                self.counts.reads_from_last_reader += 1;
                connections = 1;
            }
            self.keep(reader, file);
        }
        self.counts.reads += 1;

        self.counts.connections += connections + u32::from(self.setting.rule == Rule::DataCube);
    }

    fn repair(&mut self, file: usize) {
        let (holder, last_reader) = (self.new_holder(file), self.files[file].last_reader);
        let left = self.files[file].holders.len() as u32;
        let way = Way::in_turn(NEEDED, HELPERS, 1).find(|way| match way {
            Way::OwnCache => self.has(Some(holder), file),
            Way::LastReader => self.has(last_reader, file),
            Way::Regeneration => left >= HELPERS,
            Way::Reconstruction => left >= NEEDED,
            _ => false,
        });
        if way == Some(Way::Reconstruction) && self.setting.rule == Rule::DataCube {
            self.keep(holder, file);
        }
        way.inspect(|_| self.give_shard(holder, file));
        self.counts.repairs.extend(way);
    }

    /// The last reader if it will do, as DataCube's rosters have it unless its cluster has a shard.
    fn new_holder(&mut self, file: usize) -> usize {
        let File { holders, last_reader, .. } = &self.files[file];
        let group = if self.setting.rule == Rule::DataCube { CLUSTER_SIZE } else { 1 };
        let mut choice =
            last_reader.filter(|reader| holders.iter().all(|it| it / group != reader / group));
        loop {
            match choice.filter(|peer| !self.files[file].holders.contains(peer)) {
                Some(peer) => return peer,
                None => choice = Some(self.any_peer()),
            }
        }
    }

    fn give_shard(&mut self, peer: usize, file: usize) {
        self.files[file].holders.push(peer);
        self.peers[peer].holds.push(file);
    }

    fn seat_someone(&mut self, file: usize) {
        let peer = self.any_peer();
        self.peers[peer].seats.push(file);
        self.files[file].core.push(peer);
    }

    fn has(&mut self, peer: Option<usize>, file: usize) -> bool {
        peer.is_some_and(|peer| self.peers[peer].cache.get(&file).is_some())
    }

    fn keep(&mut self, peer: usize, file: usize) {
        if self.peers[peer].cache.insert(file, (), NEEDED as usize * BLOCK_BYTES) {
            let file = &mut self.files[file];
            (file.last_reader, file.told) = (Some(peer), file.core.clone());
        }
    }

    fn any_peer(&mut self) -> usize {
        loop {
            let peer = self.rng.below(self.peers.len());
            if self.peers[peer].is_up {
                return peer;
            }
        }
    }
}
