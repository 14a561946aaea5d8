//! Seeds, the randomness drawn from them, and the trace that shows two runs to be the same.

use std::fmt::Debug;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::time::Duration;

use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::time::FormatTime;
use tracing_subscriber::prelude::*;

/// Runs `run` for each of `seeds`, or for those in `DATACUBE_SEEDS` (`17` or `0..5000`) if that is
/// set. On a failure, prints the command that replays it.
pub fn for_each_seed(seeds: Range<u64>, mut run: impl FnMut(u64)) {
    let seeds = std::env::var("DATACUBE_SEEDS")
        .map_or(Ok(seeds), |text| parse_seeds(&text))
        .expect("DATACUBE_SEEDS is valid");
    for seed in seeds {
        if let Err(panic) = catch_unwind(AssertUnwindSafe(|| run(seed))) {
            let test = std::thread::current().name().unwrap_or_default().to_owned();
            eprintln!("replay with: DATACUBE_SEEDS={seed} cargo test -p datacube-tests {test}");
            resume_unwind(panic);
        }
    }
}

/// Reads `17` or `0..5000`.
pub fn parse_seeds(text: &str) -> Result<Range<u64>, &'static str> {
    let number = |text: &str| text.trim().parse::<u64>().ok();
    let seeds = || match text.split_once("..") {
        Some((start, end)) => Some(number(start)?..number(end)?),
        None => Some(number(text)?..number(text)?.checked_add(1)?),
    };
    seeds()
        .filter(|seeds| !seeds.is_empty())
        .ok_or("seeds are a number like 17, or a range like 0..5000 that ends above its start")
}

/// Prints the nodes' logs on this thread, by the virtual clock, if `DATACUBE_LOG` names a level.
pub(crate) fn log_if_asked() -> Option<impl Sized> {
    struct Since(tokio::time::Instant);
    impl FormatTime for Since {
        fn format_time(&self, to: &mut Writer<'_>) -> std::fmt::Result {
            write!(to, "{:8.3}", self.0.elapsed().as_secs_f64())
        }
    }
    let targets: Targets = std::env::var("DATACUBE_LOG").ok()?.parse().ok()?;
    let layer = tracing_subscriber::fmt::layer()
        .with_timer(Since(tokio::time::Instant::now()))
        .with_writer(std::io::stderr);
    Some(tracing_subscriber::registry().with(layer.with_filter(targets)).set_default())
}

/// A seeded random generator. The same seed gives the same sequence.
#[derive(Debug)]
pub struct SeededRng(ChaCha8Rng);

impl SeededRng {
    /// A generator that starts from `seed`.
    pub fn new(seed: u64) -> Self {
        Self(ChaCha8Rng::from_seed(blake3::hash(&seed.to_le_bytes()).into()))
    }

    /// Any `u64`, with equal chance.
    pub fn next_u64(&mut self) -> u64 {
        self.0.next_u64()
    }

    /// A number in `0..bound`.
    pub fn below(&mut self, bound: usize) -> usize {
        (self.next_u64() % bound as u64) as usize
    }

    /// True `percent` times in a hundred.
    pub fn percent(&mut self, percent: usize) -> bool {
        self.below(100) < percent
    }

    /// A number from 0 up to 1.
    pub fn fraction(&mut self) -> f64 {
        (self.next_u64() >> 11) as f64 / (1u64 << 53) as f64
    }

    /// A wait drawn from the exponential distribution with this `mean`.
    pub fn exponential(&mut self, mean: f64) -> f64 {
        -mean * (1.0 - self.fraction()).ln()
    }

    /// A whole number of milliseconds in `range`.
    pub fn millis(&mut self, range: Range<u64>) -> Duration {
        Duration::from_millis(range.start + self.next_u64() % (range.end - range.start))
    }

    /// `length` random bytes.
    pub fn bytes(&mut self, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        self.0.fill_bytes(&mut bytes);
        bytes
    }
}

/// A running hash of everything that happened. `DATACUBE_TRACE=1` prints the events too.
#[derive(Debug)]
pub struct Trace {
    hasher: blake3::Hasher,
    is_printed: bool,
}

impl Default for Trace {
    fn default() -> Self {
        let is_printed = std::env::var_os("DATACUBE_TRACE").is_some();
        Self { hasher: blake3::Hasher::new(), is_printed }
    }
}

impl Trace {
    /// Adds an event.
    pub fn note(&mut self, event: impl Debug) {
        let line = format!("{event:?}");
        if self.is_printed {
            eprintln!("{line}");
        }
        self.hasher.update(line.as_bytes());
    }

    /// The same, without the cost of writing the event out unless it is printed.
    pub(crate) fn note_hashed(&mut self, event: impl Debug + Hash) {
        if self.is_printed {
            eprintln!("{event:?}");
        }
        let mut hasher = DefaultHasher::new();
        event.hash(&mut hasher);
        self.hasher.update(&hasher.finish().to_le_bytes());
    }

    /// The hash so far.
    pub fn hash(&self) -> blake3::Hash {
        self.hasher.finalize()
    }
}
