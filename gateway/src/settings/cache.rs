//! Values that are read from the network, each with the time at which its read began.

use std::num::NonZeroUsize;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use datacube_client::Error;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use lru::LruCache;
use s3s::S3ErrorCode as Code;
use tokio::time::{Instant, timeout};

use crate::call::lock;
use crate::failure::{Result, fail};

const MAX_ENTRIES: NonZeroUsize = NonZeroUsize::new(4096).expect("it is not zero");
/// A value that is used at this age is read again in the background, so that steady traffic never waits.
const REFRESH_AGE: Duration = Duration::from_secs(5);
/// A read that has taken this long is overdue.
const USUAL_READ: Duration = Duration::from_secs(3);
const READ_TIMEOUT: Duration = Duration::from_secs(20);

type Reading = Shared<BoxFuture<'static, std::result::Result<(), String>>>;

pub(super) struct Cache<V>(Mutex<LruCache<String, Arc<Mutex<Entry<V>>>>>);

struct Entry<V> {
    value: Option<Arc<V>>,
    /// `None` if the value is known to be out of date.
    read_at: Option<Instant>,
    /// All who need a newer value wait for this one read.
    reading: Option<(Instant, Reading)>,
    has_failed: bool,
}

impl<V: Send + Sync + 'static> Cache<V> {
    pub(super) fn new() -> Self {
        Self(Mutex::new(LruCache::new(MAX_ENTRIES)))
    }

    /// A value whose read began no more than `max_age` before it was `asked` for. `load` gets the last value.
    pub(super) async fn get<F>(
        &self,
        name: &str,
        asked: Instant,
        max_age: Duration,
        load: impl Fn(Option<Arc<V>>) -> F,
    ) -> Result<Arc<V>>
    where
        F: Future<Output = std::result::Result<V, Error>> + Send + 'static,
    {
        let shared = lock(&self.0).get_or_insert_ref(name, || Entry::with(None)).clone();
        loop {
            let reading = {
                let entry = &mut *lock(&shared);
                if entry.reading.is_none()
                    && entry.read_at.is_none_or(|it| it + max_age.min(REFRESH_AGE) < asked)
                {
                    entry.reading = Some(start(shared.clone(), load(entry.value.clone())));
                }
                match (entry.value.as_ref().zip(entry.read_at), &entry.reading) {
                    (Some((value, read_at)), _) if read_at + max_age >= asked => {
                        return Ok(value.clone());
                    }
                    (_, reading) => reading.clone(),
                }
            };
            let (_, reading) = reading.expect("a value that is too old is being read");
            let unavailable = |cause| {
                fail(
                    Code::ServiceUnavailable,
                    format!("the access settings cannot be read: {cause}"),
                )
            };
            reading.await.map_err(unavailable)?;
        }
    }

    /// However old it is.
    pub(super) fn last(&self, name: &str) -> Option<Arc<V>> {
        lock(&self.0).peek(name).and_then(|entry| lock(entry).value.clone())
    }

    /// Whether the last read failed, or the present one is overdue.
    pub(super) fn is_failing(&self, name: &str) -> bool {
        lock(&self.0).peek(name).is_some_and(|entry| {
            let entry = lock(entry);
            entry.has_failed
                || entry.reading.as_ref().is_some_and(|(began, _)| began.elapsed() >= USUAL_READ)
        })
    }

    /// A read that is in progress may be from before the change, so its result is not kept.
    pub(super) fn expire(&self, name: &str) {
        if let Some(entry) = lock(&self.0).peek_mut(name) {
            let last = lock(entry).value.clone();
            *entry = Entry::with(last);
        }
    }
}

impl<V> Entry<V> {
    fn with(value: Option<Arc<V>>) -> Arc<Mutex<Self>> {
        Arc::new(Mutex::new(Self { value, read_at: None, reading: None, has_failed: false }))
    }
}

fn start<V: Send + Sync + 'static>(
    entry: Arc<Mutex<Entry<V>>>,
    load: impl Future<Output = std::result::Result<V, Error>> + Send + 'static,
) -> (Instant, Reading) {
    let began = Instant::now();
    let task = tokio::spawn(async move {
        let outcome = timeout(READ_TIMEOUT, load).await;
        let outcome = outcome.map_or(Err("the network does not answer".into()), |it| {
            it.map_err(|error| error.to_string())
        });
        let entry = &mut *lock(&entry);
        if let (Err(cause), false) = (&outcome, entry.has_failed) {
            tracing::warn!(
                "the access settings cannot be read, so only the gateway's own keys work: {cause}"
            );
        }
        (entry.reading, entry.has_failed) = (None, outcome.is_err());
        outcome.map(|value| (entry.value, entry.read_at) = (Some(Arc::new(value)), Some(began)))
    });
    (
        began,
        task.map(|outcome| outcome.unwrap_or_else(|error| Err(error.to_string()))).boxed().shared(),
    )
}
