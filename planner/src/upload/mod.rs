//! How many packets of a fountain code to send to each holder, so that the upload is quickest, the
//! data can be retrieved, and no one holder can decode it. After a paper on hybrid P2P and cloud
//! storage with fountain codes.

mod branch;
mod local;
mod timing;

pub use self::timing::Timing;
use crate::error::{require, require_availability, require_risk};
use crate::{Error, meets};

const MAX_HOLDERS: usize = 1000;
const MAX_NEEDED: u32 = 256;

/// The chance that a peer which has been there for `stayed` stays for `wanted` more, if lifetimes
/// have a Pareto distribution of this `shape`.
pub fn pareto_availability(stayed: f64, wanted: f64, shape: f64) -> f64 {
    if wanted == 0.0 { 1.0 } else { (stayed / (stayed + wanted)).powf(shape) }
}

/// Kmin: how many symbols of an LT code of `source_symbols` decode, but for a chance of `failure`,
/// by Luby's bound. `omega` is the robust soliton's constant.
pub fn least_symbols(source_symbols: u32, failure: f64, omega: f64) -> f64 {
    let k = f64::from(source_symbols);
    let ripple = omega * (k / failure).ln() * k.sqrt();
    k + 2.0 * ripple * (ripple / failure).ln()
}

/// A peer, or a cloud.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Holder {
    /// The chance that it is there when it is wanted.
    pub availability: f64,
    /// The bits a second that it takes.
    pub bandwidth: f64,
    /// The packets that it has room for.
    pub room: u32,
}

impl Holder {
    /// One with room to spare.
    pub fn new(availability: f64, bandwidth: f64) -> Self {
        Self { availability, bandwidth, room: u32::MAX }
    }
}

/// The upload of one source block. [`Problem::new`] gives it the paper's shape.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Problem {
    /// Who can take packets.
    pub holders: Vec<Holder>,
    /// The chance of losing the block that is allowed: one less the target retrievability.
    pub risk: f64,
    /// The bits a second that the sender has.
    pub uplink: f64,
    /// How transfers use that.
    pub timing: Timing,
    /// The length of a packet.
    pub packet_bytes: u32,
    /// So many packets decode, but for a chance of `decoding_failure`.
    pub needed: u32,
    /// See `needed`.
    pub decoding_failure: f64,
    /// No holder gets more. It is less than the block, so that none can decode.
    pub cap: u32,
    /// How many partial plans the search may look at, once it has a good one.
    pub effort: u64,
}

/// Who gets how much.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Plan {
    /// For each holder, in order.
    pub packets: Vec<u32>,
    /// How long that takes.
    pub seconds: f64,
    /// The chance of losing the block.
    pub risk: f64,
    /// Whether the search has shown that no plan is quicker.
    pub is_optimal: bool,
    /// How many plans, whole or partial, the search looked at.
    pub examined: u64,
}

impl Problem {
    /// A block of 33 packets of 1,024 bytes, of which 35 decode, with transfers sharing the uplink.
    pub fn new(holders: Vec<Holder>, risk: f64, uplink: f64) -> Self {
        let (timing, decoding_failure, effort) = (Timing::Shared, 9e-10, 2_000_000);
        Self {
            holders,
            risk,
            uplink,
            timing,
            packet_bytes: 1024,
            needed: 35,
            decoding_failure,
            cap: 32,
            effort,
        }
    }

    /// The chance of losing the block, if the holders get these `packets`. It is exact.
    pub fn risk_of(&self, packets: &[u32]) -> f64 {
        let shares =
            self.holders.iter().zip(packets).map(|(holder, count)| (holder.availability, *count));
        self.with_decoding(shortfall(shares, self.needed))
    }

    /// How long it takes to send them.
    pub fn seconds(&self, packets: &[u32]) -> f64 {
        self.timing.seconds(self, packets)
    }

    /// The quickest plan that the search finds. If there is none, more holders are needed.
    ///
    /// A local search gives a first plan. Branch and bound then improves it, on a coarse grid of
    /// counts and on ever finer ones around the best so far, and at last on all of them.
    pub fn solve(&self) -> Result<Plan, Error> {
        self.check()?;
        let most = self.limits(f64::INFINITY);
        if !self.is_feasible(&most) {
            return Err(Error::Unreachable { least_risk: self.risk_of(&most) });
        }
        let mut examined = 0;
        let start = local::search(self, most, &mut examined);
        let (packets, is_optimal) = branch::improve(self, start, &mut examined);
        let packets = self.trimmed(packets);
        Ok(Plan {
            seconds: self.seconds(&packets),
            risk: self.risk_of(&packets),
            packets,
            is_optimal,
            examined,
        })
    }

    fn check(&self) -> Result<(), Error> {
        let is_rate = |rate: f64| (1e-3..=1e18).contains(&rate);
        require(
            (1..=MAX_HOLDERS).contains(&self.holders.len()),
            "there must be from 1 to 1,000 holders",
        )?;
        self.holders.iter().try_for_each(|holder| require_availability(holder.availability))?;
        require(
            self.holders.iter().all(|holder| is_rate(holder.bandwidth)),
            "a bandwidth must be above zero",
        )?;
        require(is_rate(self.uplink), "the uplink must be above zero")?;
        require(
            (1..=MAX_NEEDED).contains(&self.needed)
                && self.cap <= MAX_NEEDED
                && self.packet_bytes > 0,
            "a block must be from 1 to 256 packets",
        )?;
        require(
            (0.0..1.0).contains(&self.decoding_failure),
            "the chance that decoding fails must be below 1",
        )?;
        require_risk(self.risk)
    }

    fn with_decoding(&self, shortfall: f64) -> f64 {
        shortfall + (1.0 - shortfall) * self.decoding_failure
    }

    fn allows(&self, shortfall: f64) -> bool {
        meets(self.with_decoding(shortfall), self.risk)
    }

    fn is_feasible(&self, packets: &[u32]) -> bool {
        meets(self.risk_of(packets), self.risk)
    }

    /// How long `packets` take at `rate`.
    fn time(&self, packets: u32, rate: f64) -> f64 {
        f64::from(packets) * f64::from(self.packet_bytes) * 8.0 / rate
    }

    /// How many packets take less than `seconds` at `rate`.
    fn within(&self, seconds: f64, rate: f64) -> u32 {
        (seconds / self.time(1, rate) * (1.0 - 1e-9)) as u32
    }

    /// The most that each holder can get in a plan that takes less than `seconds`.
    fn limits(&self, seconds: f64) -> Vec<u32> {
        let limit = |holder: &Holder| {
            self.within(seconds, holder.bandwidth.min(self.uplink)).min(holder.room).min(self.cap)
        };
        self.holders.iter().map(limit).collect()
    }

    /// Without the packets that it can do without, which cost space if not time.
    fn trimmed(&self, mut packets: Vec<u32>) -> Vec<u32> {
        let mut order = Vec::from_iter(0..packets.len());
        order.sort_by(|a, b| {
            self.holders[*a].availability.total_cmp(&self.holders[*b].availability)
        });
        for holder in order {
            while packets[holder] > 0 {
                let seconds = self.seconds(&packets);
                packets[holder] -= 1;
                if !self.is_feasible(&packets) || self.seconds(&packets) > seconds {
                    packets[holder] += 1;
                    break;
                }
            }
        }
        packets
    }
}

/// The chance that the holders that are up have fewer than `needed`, given each one's availability
/// and packets.
pub(crate) fn shortfall(shares: impl Iterator<Item = (f64, u32)>, needed: u32) -> f64 {
    let mut tail = Tail::new(needed);
    shares.for_each(|(availability, packets)| tail.add(availability, packets));
    tail.below(needed)
}

/// For each count up to the one needed, the chance that some holders have fewer packets up.
#[derive(Clone)]
struct Tail(Vec<f64>);

impl Tail {
    /// Of no holders.
    fn new(needed: u32) -> Self {
        Self((0..=needed).map(|count| f64::from(count > 0)).collect())
    }

    fn add(&mut self, availability: f64, packets: u32) {
        for count in (1..self.0.len()).rev().filter(|_| packets > 0) {
            let if_up = self.0[count.saturating_sub(packets as usize)];
            self.0[count] = availability * if_up + (1.0 - availability) * self.0[count];
        }
    }

    fn below(&self, count: u32) -> f64 {
        self.0[count as usize]
    }

    /// The chance that these holders and `others` together have fewer than `count`, if the others
    /// have no more than `most` in all.
    fn below_with(&self, others: &Self, count: u32, most: u32) -> f64 {
        let term = |own: u32| {
            let lacking = count - own;
            (self.below(own + 1) - self.below(own))
                * if lacking > most { 1.0 } else { others.below(lacking) }
        };
        (0..count).map(term).sum()
    }
}

/// For each place in `shares`, and the one after the last, the tail of those from there on.
fn suffixes(shares: &[(f64, u32)], needed: u32) -> Vec<Tail> {
    let mut tails = vec![Tail::new(needed)];
    for (availability, packets) in shares.iter().rev() {
        let mut tail = tails[tails.len() - 1].clone();
        tail.add(*availability, *packets);
        tails.push(tail);
    }
    tails.reverse();
    tails
}
