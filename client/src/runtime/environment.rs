//! The wall clock and random numbers, real or simulated.

use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use datacube_protocol::sync::lock;
use rand_chacha::ChaCha20Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};
use tokio::time::Instant;

/// Where a simulation's wall clock starts.
const SIMULATED_EPOCH: Duration = Duration::from_secs(1_800_000_000);

/// The source of wall-clock time and random numbers for a node or a client.
#[derive(Clone)]
pub struct Environment(Arc<World>);

enum World {
    System,
    Simulated { random: Box<Mutex<ChaCha20Rng>>, start: Instant, skew_millis: Arc<AtomicI64> },
}

impl Environment {
    /// The operating system's clock and random numbers.
    pub fn system() -> Self {
        Self(Arc::new(World::System))
    }

    /// A deterministic environment that is derived from `seed`, for a single-threaded tokio runtime
    /// with a paused clock. It uses no other thread. The secret keys that it generates are
    /// predictable, so use it only in tests.
    pub fn simulated(seed: u64) -> Self {
        Self::simulated_since(seed, Instant::now(), Arc::default())
    }

    /// Like [`simulated`](Self::simulated). All that have the same `start` have the same clock, but for their skews.
    #[doc(hidden)]
    pub fn simulated_since(seed: u64, start: Instant, skew_millis: Arc<AtomicI64>) -> Self {
        let random = ChaCha20Rng::from_seed(blake3::hash(&seed.to_le_bytes()).into());
        Self(Arc::new(World::Simulated {
            random: Box::new(Mutex::new(random)),
            start,
            skew_millis,
        }))
    }

    /// Random bytes. Those of the [system](Self::system) environment are suitable for secrets.
    pub fn random<const N: usize>(&self) -> [u8; N] {
        let mut bytes = [0; N];
        match &*self.0 {
            #[allow(clippy::disallowed_methods)]
            World::System => getrandom::fill(&mut bytes).expect("the OS supplies random numbers"),
            World::Simulated { random, .. } => lock(random).fill_bytes(&mut bytes),
        }
        bytes
    }

    /// The time since the Unix epoch. It dates objects, and ends invitations and locks. It orders
    /// two writes only if neither could have seen the other.
    pub fn wall_clock(&self) -> Duration {
        match &*self.0 {
            #[allow(clippy::disallowed_methods)]
            World::System => {
                SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default()
            }
            World::Simulated { start, skew_millis, .. } => {
                let (now, skew) = (SIMULATED_EPOCH + start.elapsed(), skew_millis.load(Relaxed));
                let by = Duration::from_millis(skew.unsigned_abs());
                if skew < 0 { now.saturating_sub(by) } else { now + by }
            }
        }
    }

    pub(super) fn is_simulated(&self) -> bool {
        matches!(*self.0, World::Simulated { .. })
    }
}
