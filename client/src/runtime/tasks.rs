//! The tasks of one node or client, and work that may block.

use std::any::Any;
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::task::JoinHandle;
use tokio::time::Instant;
use tokio_util::sync::{CancellationToken, DropGuard};
use tokio_util::task::{AbortOnDropHandle, TaskTracker};
use tracing::{Instrument, Span};

use super::environment::Environment;

/// The longest that a simulated flush takes. A simulated crash during that time can lose writes.
const SIMULATED_FLUSH_MILLIS: u8 = 4;

/// Hashing or encrypting this much takes about as long as waking another thread and being woken by it.
const INLINE_WORK_BYTES: usize = 256 << 10;

type AnyOutput = Box<dyn Any + Send>;

/// The tasks of one node or client, which all stop together. Each task runs in the tracing span of
/// the code that spawned it.
#[derive(Clone)]
pub struct Runtime {
    pub environment: Environment,
    stop: CancellationToken,
    tasks: TaskTracker,
}

impl Runtime {
    pub fn new(environment: Environment) -> Self {
        Self { environment, stop: CancellationToken::new(), tasks: TaskTracker::new() }
    }

    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.spawn_boxed(Box::pin(task));
    }

    /// Takes a box, so that tokio's task machinery is compiled once and not for every caller.
    fn spawn_boxed(&self, task: BoxFuture<'static, ()>) {
        let stop = self.stop.clone();
        self.tasks.spawn(async move { stop.run_until_cancelled(task).await }.in_current_span());
    }

    /// Spawns a task that may finish normally. If the task panics, every other task is stopped.
    pub fn spawn_sturdy(&self, task: impl Future<Output = ()> + Send + 'static) {
        let guard = self.guard();
        self.spawn(async move {
            task.await;
            guard.disarm();
        });
    }

    /// Spawns a task that also ends when the returned guard is dropped.
    pub fn spawn_guarded(&self, task: impl Future<Output = ()> + Send + 'static) -> DropGuard {
        let dropped = CancellationToken::new();
        let guard = dropped.clone().drop_guard();
        self.spawn(async move { dropped.run_until_cancelled(task).await.unwrap_or_default() });
        guard
    }

    /// Spawns a task that must keep running. If the task finishes or panics, every other task is
    /// stopped.
    pub fn spawn_essential(&self, task: impl Future<Output = ()> + Send + 'static) {
        let guard = self.guard();
        self.spawn(async move {
            let _guard = guard;
            task.await;
        });
    }

    /// Runs `work` on a blocking thread, so it may wait for the disk or compute for a while. A
    /// simulation runs it inline.
    pub async fn offload<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> T {
        if self.environment.is_simulated() {
            return work();
        }
        let output = joined(self.spawn_blocking(Box::new(|| Box::new(work()))).await).await;
        *output.downcast().expect("the output has the type that `work` returns")
    }

    /// Like [`offload`](Self::offload), for `work` that only computes, on about this many `bytes`. Little
    /// work is done in place.
    pub async fn compute<T: Send + 'static>(
        &self,
        bytes: usize,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> T {
        if bytes <= INLINE_WORK_BYTES { work() } else { self.offload(work).await }
    }

    fn spawn_blocking(&self, work: Box<dyn FnOnce() -> AnyOutput + Send>) -> JoinHandle<AnyOutput> {
        let span = Span::current();
        self.tasks.spawn_blocking(move || span.in_scope(work))
    }

    /// Like [`offload`](Self::offload), for work that flushes a disk.
    pub async fn flush<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> T {
        if self.environment.is_simulated() {
            let [roll] = self.environment.random();
            tokio::time::sleep(Duration::from_millis((1 + roll % SIMULATED_FLUSH_MILLIS).into()))
                .await;
        }
        self.offload(work).await
    }

    /// Returns a guard that stops every task when it is dropped.
    pub fn guard(&self) -> DropGuard {
        self.stop.clone().drop_guard()
    }

    pub fn cancel(&self) {
        self.stop.cancel();
    }

    pub async fn cancelled(&self) {
        self.stop.cancelled().await;
    }

    /// Stops every task, and returns once all of them have released their resources.
    pub async fn stop(&self) {
        self.cancel();
        self.tasks.close();
        self.tasks.wait().await;
    }
}

/// A background task that is cancelled when this handle is dropped.
pub struct Job<T>(AbortOnDropHandle<T>);

impl<T: Send + 'static> Job<T> {
    pub fn start(work: impl Future<Output = T> + Send + 'static) -> Self {
        let work: BoxFuture<'static, T> = Box::pin(work.in_current_span());
        Self(AbortOnDropHandle::new(tokio::spawn(work)))
    }

    pub fn is_finished(&self) -> bool {
        self.0.is_finished()
    }

    pub async fn finish(self) -> T {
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

/// The instant that is `time` before now, or now if the clock does not reach that far back.
pub fn ago(time: Duration) -> Instant {
    Instant::now().checked_sub(time).unwrap_or_else(Instant::now)
}
