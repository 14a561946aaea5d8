//! Planning how an object's segments are spread over the cloud and peers, and planning again when
//! the transfers show that a holder has slowed, failed or filled up.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use datacube_codec::{Scheme, lt};
use datacube_overlay::Id;
use datacube_planner::upload::{Holder, Problem};
use datacube_planner::{nines_of, risk_of};
use datacube_protocol::error::require;
use datacube_protocol::records::{Kind, MAX_SHARDS, Recipe, SegmentRecord};
use datacube_protocol::sync::lock;
use datacube_protocol::{Error, Refusal};
use tokio::time::{Instant, sleep};

use crate::client::Client;
use crate::measurement::Measurement;
use crate::rpc::Failure;
use crate::runtime::Runtime;
use crate::transfer::delivery;

/// How many peers the first plan considers, and how many more are added each time those cannot meet
/// the target.
const PEERS_PER_STEP: usize = 10;
/// A holder counts as slowed if a transfer takes this many times as long as expected. Real
/// transfers vary too much for the paper's threshold of 5%.
const SLOWDOWN: f64 = 3.0;
/// A transfer is abandoned if it takes this many times as long as the median holder would.
const STALL: f64 = 50.0;
/// The solver's search budget. This is enough to improve a plan, and takes a few milliseconds.
const EFFORT: u64 = 20_000;
/// The assumed transfer rate, in bits per second, until rates have been measured. The value does
/// not matter, as long as it is the same for every holder.
const NOMINAL_RATE: f64 = 1e8;

/// A holder: a peer's id, or `None` for the cloud.
type Who = Option<Id>;

pub(crate) struct UploadPlanner {
    runtime: Runtime,
    nines: u8,
    replans: bool,
    /// The cloud, and then the peers in the random order in which plans consider them.
    candidates: Mutex<Vec<Candidate>>,
    /// The number of shards for each candidate that the current plan considers, in the order of
    /// `candidates`.
    plan: tokio::sync::Mutex<Vec<u32>>,
    /// A lock for each holder. A holder gets one transfer at a time, so that each transfer can be
    /// timed.
    lanes: Mutex<BTreeMap<Who, Arc<tokio::sync::Mutex<()>>>>,
}

struct Candidate {
    who: Who,
    availability: f64,
    free_bytes: u64,
    has_failed: bool,
    /// The holder's measured transfer time per byte.
    seconds_per_byte: Option<f64>,
    /// The same measurement, as it was when the current plan was made.
    planned_seconds_per_byte: Option<f64>,
}

impl UploadPlanner {
    /// Makes the first plan. Fails if no cloud bucket is set up, or if no plan meets the target.
    pub(super) async fn new(client: &Client, nines: u8, replans: bool) -> Result<Self, Error> {
        let (_, availability) = client.cloud_access()?;
        let mut peers = client.measure().await?.to_vec();
        let seed = client.runtime().environment.random();
        peers.sort_by_cached_key(|peer| *blake3::keyed_hash(&seed, &peer.id.0).as_bytes());
        let candidate = |who, availability, free_bytes| Candidate {
            who,
            availability,
            free_bytes,
            has_failed: false,
            seconds_per_byte: None,
            planned_seconds_per_byte: None,
        };
        let peers = peers.into_iter().map(|Measurement { id, availability, free_bytes }| {
            candidate(Some(id), availability, free_bytes)
        });
        let candidates = Mutex::new(
            [candidate(None, availability, u64::MAX)].into_iter().chain(peers).collect(),
        );
        let planner = Self {
            runtime: client.runtime().clone(),
            nines,
            replans,
            candidates,
            plan: Default::default(),
            lanes: Mutex::default(),
        };
        planner.next(0).await.map(|_| planner)
    }

    /// Returns how to encode the next segment, whose size is `bytes`, and the holder of each shard.
    pub(super) async fn next(&self, bytes: usize) -> Result<(Recipe, Vec<Option<Id>>), Error> {
        let mut plan = self.plan.lock().await;
        let shard_bytes = Scheme::lt().shard_bytes(bytes) as u64;
        let fits = lock(&self.candidates)
            .iter()
            .zip(&*plan)
            .all(|(it, shards)| u64::from(*shards) * shard_bytes <= it.free_bytes);
        if plan.is_empty() || !fits || (self.replans && self.has_slowed(&plan)) {
            *plan = self.solve(&plan, shard_bytes).await?;
        }
        let mut holders = Vec::new();
        for (candidate, shards) in lock(&self.candidates).iter_mut().zip(&*plan) {
            candidate.free_bytes =
                candidate.free_bytes.saturating_sub(u64::from(*shards) * shard_bytes);
            holders.extend((0..*shards).map(|_| candidate.who));
        }
        Ok((
            Recipe {
                kind: Kind::Private { in_cloud: plan[0] as u8 },
                shards: holders.len() as u32,
            },
            holders,
        ))
    }

    /// Runs and times a `transfer` of size `bytes` to the cloud.
    pub(super) async fn to_cloud(
        &self,
        bytes: usize,
        transfer: impl Future<Output = Result<(), Error>>,
    ) -> Result<(), Error> {
        let lane = lock(&self.lanes).entry(None).or_default().clone();
        let _alone = lane.lock().await;
        let started = Instant::now();
        transfer.await.inspect(|()| self.note(None, Some((bytes, started.elapsed()))))
    }

    /// Runs and times a `transfer` to a peer. Fails if the peer has failed before, or if the
    /// transfer stalls.
    pub(super) async fn to_peer<T>(
        &self,
        peer: Id,
        bytes: usize,
        transfer: impl Future<Output = Result<T, Failure>>,
    ) -> Result<T, Failure> {
        let lane = lock(&self.lanes).entry(Some(peer)).or_default().clone();
        let _alone = lane.lock().await;
        let started = Instant::now();
        require(
            !lock(&self.candidates).iter().any(|it| it.who == Some(peer) && it.has_failed),
            Refusal::Busy,
        )?;
        let stalls = async {
            let limit = || {
                usual_seconds_per_byte(&lock(&self.candidates))
                    .map_or(f64::INFINITY, |usual| usual * bytes as f64 * STALL)
            };
            while {
                sleep(delivery::TIMEOUT).await;
                started.elapsed().as_secs_f64() < limit()
            } {}
        };
        let outcome = tokio::select! {
            biased;
            outcome = transfer => outcome,
            () = stalls => Err(Refusal::Busy.into()),
        };
        self.note(Some(peer), outcome.is_ok().then_some((bytes, started.elapsed())));
        outcome
    }

    /// Records the size and duration of a transfer, or with `None` that the transfer failed.
    fn note(&self, who: Who, transfer: Option<(usize, Duration)>) {
        for candidate in lock(&self.candidates).iter_mut().filter(|candidate| candidate.who == who)
        {
            match transfer.map(|(bytes, time)| (time.as_secs_f64() / bytes as f64).max(1e-12)) {
                Some(seconds_per_byte) => {
                    candidate.seconds_per_byte = Some(
                        seconds_per_byte
                            .midpoint(candidate.seconds_per_byte.unwrap_or(seconds_per_byte)),
                    )
                }
                None => (candidate.has_failed, candidate.free_bytes) = (true, 0),
            }
        }
    }

    /// Whether the final holders in `record` meet the availability target.
    pub(super) fn is_met_by(&self, record: &SegmentRecord) -> bool {
        let candidates = lock(&self.candidates);
        let worst = candidates.iter().map(|it| it.availability).fold(1.0, f64::min);
        let holder = |who: Who| {
            Holder::new(
                candidates.iter().find(|it| it.who == who).map_or(worst, |it| it.availability),
                NOMINAL_RATE,
            )
        };
        let peers = record
            .shares()
            .into_iter()
            .map(|(id, share)| (holder(Some(id)), share.shards.len() as u32));
        let (holders, shards): (_, Vec<_>) =
            peers.chain([(holder(None), record.kind.in_cloud())]).unzip();
        let problem = self.problem(holders, NOMINAL_RATE);
        problem.risk_of(&shards) <= problem.risk * (1.0 + 1e-6)
    }

    fn has_slowed(&self, plan: &[u32]) -> bool {
        let candidates = lock(&self.candidates);
        let usual = usual_seconds_per_byte(&candidates);
        let is_slow = |it: &Candidate| {
            it.seconds_per_byte
                .zip(it.planned_seconds_per_byte.or(usual))
                .is_some_and(|(seconds_per_byte, expected)| seconds_per_byte > expected * SLOWDOWN)
        };
        candidates.iter().zip(plan).any(|(candidate, shards)| *shards > 0 && is_slow(candidate))
    }

    /// Finds a plan that considers more peers than the `last` one, and keeps adding peers until a
    /// plan meets the target.
    async fn solve(&self, last: &[u32], shard_bytes: u64) -> Result<Vec<u32>, Error> {
        let (holders, uplink) = {
            let candidates = &mut *lock(&self.candidates);
            let usual = usual_seconds_per_byte(candidates).filter(|_| self.replans);
            let holders = Vec::from_iter(candidates.iter_mut().map(|it| {
                it.planned_seconds_per_byte = it.seconds_per_byte;
                let rate =
                    usual.map_or(NOMINAL_RATE, |usual| 8.0 / it.seconds_per_byte.unwrap_or(usual));
                let mut holder = Holder::new(it.availability, rate);
                holder.room = (it.free_bytes / shard_bytes).min(MAX_SHARDS.into()) as u32;
                holder
            }));
            // The uplink can carry at least the combined rate of the last plan's holders.
            let used =
                holders.iter().zip(last).filter(|(_, shards)| **shards > 0 && usual.is_some());
            let uplink = used.map(|(holder, _)| holder.bandwidth).reduce(|a, b| a + b);
            (holders, uplink.unwrap_or(NOMINAL_RATE))
        };
        let mut in_play = last.len().max(1);
        loop {
            in_play = holders.len().min(in_play + PEERS_PER_STEP);
            let problem = self.problem(holders[..in_play].to_vec(), uplink);
            let least_risk = match self.runtime.offload(move || problem.solve()).await {
                Ok(plan) if plan.packets.iter().sum::<u32>() <= MAX_SHARDS => {
                    return Ok(plan.packets);
                }
                Ok(_) => None,
                Err(datacube_planner::Error::Unreachable { least_risk }) => Some(least_risk),
                Err(error) => return Err(invalid(error)),
            };
            if in_play == holders.len() {
                let peers = holders[1..].iter().filter(|holder| holder.room > 0).count();
                let best = least_risk.map_or(
                    format!("it would take more than {MAX_SHARDS} shards a segment"),
                    |risk| {
                        format!(
                            "the best that they give is {:.1}",
                            (nines_of(risk) * 10.0).floor() / 10.0
                        )
                    },
                );
                return Err(Error::Invalid(format!(
                    "the private class cannot reach {} nines with the cloud and the nodes that answer and have room, of which there are {peers}: {best}; add nodes, or ask for fewer nines",
                    self.nines
                )));
            }
        }
    }

    fn problem(&self, holders: Vec<Holder>, uplink: f64) -> Problem {
        let mut problem = Problem::new(holders, risk_of(self.nines.into()), uplink);
        (problem.needed, problem.decoding_failure) = (lt::STANDARD_NEEDED, lt::STANDARD_FAILURE);
        (problem.cap, problem.effort) = (Scheme::lt().least_shards() - 1, EFFORT);
        problem
    }
}

/// The median transfer time per byte, over the candidates that have been measured.
fn usual_seconds_per_byte(candidates: &[Candidate]) -> Option<f64> {
    let mut measured =
        Vec::from_iter(candidates.iter().filter_map(|candidate| candidate.seconds_per_byte));
    measured.sort_by(f64::total_cmp);
    measured.get(measured.len().saturating_sub(1) / 2).copied()
}

pub(super) fn invalid(error: datacube_planner::Error) -> Error {
    Error::Invalid(error.to_string())
}
