//! The only source of threads, wall-clock time and randomness, so that a simulation can replace
//! all three. Other time comes from tokio's clock, which a simulation pauses.

mod budget;
mod lanes;
mod signal;
mod tempo;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime};

use rand_chacha::ChaCha20Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};
use tokio::time::Instant;
use tokio_util::sync::{CancellationToken, DropGuard};
use tokio_util::task::{AbortOnDropHandle, TaskTracker};
use tracing::Instrument;

pub(crate) use self::budget::{Budget, Share};
pub(crate) use self::lanes::{Lanes, Permit, waiting_on_peer};
pub(crate) use self::signal::Signal;
pub(crate) use self::tempo::Tempo;

/// Where a simulation's wall clock starts.
const SIMULATED_EPOCH: Duration = Duration::from_secs(1_800_000_000);
/// The longest that a simulated flush takes, which is the window for a crash to lose writes.
const SIMULATED_FLUSH_MILLIS: u8 = 4;

/// The world that a node or client runs in.
#[derive(Clone)]
pub struct Environment(Arc<World>);

enum World {
    System,
    Simulated { random: Box<Mutex<ChaCha20Rng>>, start: Instant },
}

impl Environment {
    /// The real one.
    pub fn system() -> Self {
        Self(Arc::new(World::System))
    }

    /// One that `seed` decides, for a single-threaded tokio runtime with a paused clock. It uses no
    /// other thread. Its keys are predictable, so it is for tests only.
    pub fn simulated(seed: u64) -> Self {
        let random = ChaCha20Rng::from_seed(blake3::hash(&seed.to_le_bytes()).into());
        Self(Arc::new(World::Simulated {
            random: Box::new(Mutex::new(random)),
            start: Instant::now(),
        }))
    }

    /// Random bytes, fit for secrets.
    pub fn random<const N: usize>(&self) -> [u8; N] {
        let mut bytes = [0; N];
        match &*self.0 {
            #[allow(clippy::disallowed_methods)]
            World::System => getrandom::fill(&mut bytes).expect("the system has random numbers"),
            World::Simulated { random, .. } => lock(random).fill_bytes(&mut bytes),
        }
        bytes
    }

    /// The time since 1970. It expires invitations and labels objects, and never orders anything.
    pub fn wall_clock(&self) -> Duration {
        match &*self.0 {
            #[allow(clippy::disallowed_methods)]
            World::System => {
                SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default()
            }
            World::Simulated { start, .. } => SIMULATED_EPOCH + start.elapsed(),
        }
    }

    fn is_simulated(&self) -> bool {
        matches!(*self.0, World::Simulated { .. })
    }
}

/// The tasks of one node or client, which all end together.
#[derive(Clone)]
pub(crate) struct Runtime {
    pub(crate) environment: Environment,
    stop: CancellationToken,
    tasks: TaskTracker,
}

impl Runtime {
    pub(crate) fn new(environment: Environment) -> Self {
        Self { environment, stop: CancellationToken::new(), tasks: TaskTracker::new() }
    }

    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let (stop, task) = (self.stop.clone(), Box::pin(task));
        self.tasks.spawn(async move { stop.run_until_cancelled(task).await }.in_current_span());
    }

    /// Spawns a task that may end, but without which the rest must not go on if it panics.
    pub(crate) fn spawn_sturdy(&self, task: impl Future<Output = ()> + Send + 'static) {
        let guard = self.guard();
        self.spawn(async move {
            task.await;
            guard.disarm();
        });
    }

    /// Spawns a task that also ends when the returned guard is dropped.
    pub(crate) fn spawn_guarded(
        &self,
        task: impl Future<Output = ()> + Send + 'static,
    ) -> DropGuard {
        let dropped = CancellationToken::new();
        let guard = dropped.clone().drop_guard();
        self.spawn(async move { dropped.run_until_cancelled(task).await.unwrap_or_default() });
        guard
    }

    /// Spawns a task without which the rest must not go on.
    pub(crate) fn spawn_essential(&self, task: impl Future<Output = ()> + Send + 'static) {
        let guard = self.guard();
        self.spawn(async move {
            let _guard = guard;
            task.await;
        });
    }

    /// Runs `work` where it may block on the disk or take a while.
    pub(crate) async fn offload<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> T {
        if self.environment.is_simulated() {
            return work();
        }
        joined(self.tasks.spawn_blocking(work).await).await
    }

    /// Like [`offload`](Self::offload), for work that flushes a disk.
    pub(crate) async fn flush<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> T {
        if self.environment.is_simulated() {
            let [roll] = self.environment.random();
            tokio::time::sleep(Duration::from_millis((1 + roll % SIMULATED_FLUSH_MILLIS).into()))
                .await;
        }
        self.offload(work).await
    }

    /// Ends every task when dropped.
    pub(crate) fn guard(&self) -> DropGuard {
        self.stop.clone().drop_guard()
    }

    pub(crate) fn cancel(&self) {
        self.stop.cancel();
    }

    pub(crate) async fn cancelled(&self) {
        self.stop.cancelled().await;
    }

    /// Ends every task, and returns when all have let go of what they held.
    pub(crate) async fn stop(&self) {
        self.cancel();
        self.tasks.close();
        self.tasks.wait().await;
    }
}

/// Work that goes on while its owner does something else, and ends if its owner drops it.
pub(crate) struct Job<T>(AbortOnDropHandle<T>);

impl<T: Send + 'static> Job<T> {
    pub(crate) fn start(work: impl Future<Output = T> + Send + 'static) -> Self {
        Self(AbortOnDropHandle::new(tokio::spawn(work)))
    }

    pub(crate) fn is_finished(&self) -> bool {
        self.0.is_finished()
    }

    pub(crate) async fn finish(self) -> T {
        joined(self.0.await).await
    }
}

async fn joined<T>(result: Result<T, tokio::task::JoinError>) -> T {
    match result.map_err(tokio::task::JoinError::try_into_panic) {
        Ok(value) => value,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        // tokio is shutting down, and is about to drop the waiting task too.
        Err(Err(_)) => std::future::pending().await,
    }
}

/// Locks a mutex whose contents stay sound even if a holder panicked.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The moment this long before now, or now on a clock that does not reach back so far.
pub(crate) fn ago(time: Duration) -> Instant {
    Instant::now().checked_sub(time).unwrap_or_else(Instant::now)
}
