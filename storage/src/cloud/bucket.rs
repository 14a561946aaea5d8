//! Reading, writing and listing the bucket, with retries and timeouts.

#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::fmt;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use futures_util::TryStreamExt;
use object_store::aws::{AmazonS3, AmazonS3Builder};
use object_store::client::{HttpError, HttpErrorKind};
use object_store::list::{PaginatedListOptions, PaginatedListResult, PaginatedListStore};
use object_store::path::Path;
use object_store::{BackoffConfig, ClientOptions, ObjectStore, ObjectStoreExt, RetryConfig};
use tokio::time::Instant;

use super::error::{Error, RETRIES};

const FIRST_BACKOFF: Duration = Duration::from_millis(200);
const LONGEST_BACKOFF: Duration = Duration::from_secs(4);
/// object_store makes no retry once this long has passed since a request was first sent.
const RETRY_TIMEOUT: Duration = Duration::from_secs(30);
/// How often a transfer is begun, if each attempt fails too late for object_store to retry it.
const SLOW_ATTEMPTS: usize = 3;
/// Long enough for a few megabytes on a slow link.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(300);
/// For a request that carries no value, with its retries. Each page of a listing is one request.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(35);
/// A page has up to a thousand names.
const MAX_PAGES: usize = 100_000;
/// Of what the cloud says, no more is passed on.
const MAX_QUOTED_CHARS: usize = 200;

/// Where a bucket is, and the keys to it.
#[derive(Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Settings {
    /// Like `https://s3.example.org`. Without it, the bucket is in AWS.
    pub endpoint: Option<String>,
    /// Needed if there is no endpoint.
    pub region: Option<String>,
    /// A bucket that exists.
    pub bucket: String,
    /// The key's name.
    pub access_key: String,
    /// Its secret.
    pub secret_key: String,
}

/// A bucket. Clones share their connections.
#[derive(Clone)]
pub struct Cloud(Arc<Inner>);

struct Inner {
    builder: AmazonS3Builder,
    /// Made at first use, since that reads the system's certificates.
    store: OnceLock<Result<Backend, Error>>,
}

enum Backend {
    S3(AmazonS3),
    Memory(object_store::memory::InMemory),
}

impl Cloud {
    /// Checks `settings`, and makes no connection.
    pub fn new(settings: &Settings) -> Result<Self, Error> {
        let Settings { endpoint, region, bucket, access_key, secret_key } = settings;
        let require =
            |holds: bool, rule: &str| holds.then_some(()).ok_or(Error::Settings(rule.into()));
        let is_word = |text: &str| {
            !text.is_empty()
                && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte))
        };
        let is_key = |text: &str| text.bytes().all(|byte| byte.is_ascii_graphic());
        require(
            !access_key.is_empty() && !secret_key.is_empty(),
            "the cloud's access key or secret key is missing",
        )?;
        require(
            is_key(access_key) && is_key(secret_key),
            "the cloud's keys cannot have spaces or other than ASCII in them",
        )?;
        require(
            is_word(bucket),
            "the cloud's bucket has a name of letters, digits, '.', '_' and '-'",
        )?;
        require(
            endpoint.is_some() || region.is_some(),
            "the cloud needs an endpoint, or for AWS a region",
        )?;
        require(
            region.as_deref().is_none_or(is_word),
            "the cloud's region is a word like eu-west-1",
        )?;
        let url =
            endpoint.as_deref().map(|text| reqwest::Url::parse(text).ok().filter(is_endpoint));
        require(url != Some(None), "the cloud's endpoint is a URL like https://s3.example.org")?;

        let backoff =
            BackoffConfig { init_backoff: FIRST_BACKOFF, max_backoff: LONGEST_BACKOFF, base: 2.0 };
        let mut builder = AmazonS3Builder::new()
            .with_client_options(
                ClientOptions::new().with_timeout(REQUEST_TIMEOUT).with_allow_http(true),
            )
            .with_retry(RetryConfig { backoff, max_retries: RETRIES, retry_timeout: RETRY_TIMEOUT })
            .with_disable_bulk_delete(true)
            .with_bucket_name(bucket)
            .with_region(region.as_deref().unwrap_or("us-east-1"))
            .with_access_key_id(access_key)
            .with_secret_access_key(secret_key);
        if let Some(url) = url.flatten() {
            builder = builder.with_endpoint(url.as_str().trim_end_matches('/'));
        }
        Ok(Self(Arc::new(Inner { builder, store: OnceLock::new() })))
    }

    /// One that lives in this process, for tests.
    pub fn in_memory() -> Self {
        let store = Backend::Memory(object_store::memory::InMemory::new());
        Self(Arc::new(Inner { builder: AmazonS3Builder::new(), store: Ok(store).into() }))
    }

    /// Stores `value` under `path`, whose parts are separated by `/`.
    pub async fn put(&self, path: &str, value: Bytes) -> Result<(), Error> {
        let (store, path) = (self.store()?, &Path::from(path));
        let send = || {
            let payload = value.clone().into();
            async move { Ok(store.put(path, payload).await) }
        };
        transfer(send).await?.map(drop).map_err(explain)
    }

    /// The value under `path`, if there is one of exactly so many `bytes`.
    pub async fn get(&self, path: &str, bytes: u64) -> Result<Option<Bytes>, Error> {
        let (store, path) = (self.store()?, &Path::from(path));
        let fetch = || async move {
            Ok(match soon(store.get(path)).await? {
                Ok(value) if value.meta.size == bytes => value.bytes().await.map(Some),
                other => other.map(|_| None),
            })
        };
        let fetched = found(transfer(fetch).await?)?;
        if fetched.is_none() {
            self.require_bucket(path).await?;
        }
        Ok(fetched.flatten())
    }

    /// The length of the value under `path`, if there is one.
    pub async fn length(&self, path: &str) -> Result<Option<u64>, Error> {
        let path = Path::from(path);
        let meta = found(soon(self.store()?.head(&path)).await?)?;
        if meta.is_none() {
            self.require_bucket(&path).await?;
        }
        Ok(meta.map(|meta| meta.size))
    }

    /// object_store calls every 404 `NotFound`, and the answer to a HEAD has no body to say what is
    /// missing. A listing fails only if the bucket is.
    async fn require_bucket(&self, path: &Path) -> Result<(), Error> {
        let Backend::S3(s3) = self.backend()? else { return Ok(()) };
        let options = PaginatedListOptions { max_keys: Some(1), ..Default::default() };
        list_page(s3, path.as_ref(), options).await.map(drop)
    }

    /// The names of the folders directly under `folder`.
    pub async fn folders(&self, folder: &str) -> Result<Vec<String>, Error> {
        let folder = Path::from(folder);
        let folders = match self.backend()? {
            Backend::S3(s3) => list_folders(s3, &folder).await?,
            Backend::Memory(memory) => {
                memory.list_with_delimiter(Some(&folder)).await.map_err(explain)?.common_prefixes
            }
        };
        Ok(folders.iter().filter_map(Path::filename).map(Into::into).collect())
    }

    /// Deletes everything under `folder`, and returns how many bytes that was.
    pub async fn clear(&self, folder: &str) -> Result<u64, Error> {
        let (store, mut bytes) = (self.store()?, 0u64);
        let (mut listed, mut paths) = (store.list(Some(&Path::from(folder))), Vec::new());
        while let Some(meta) = soon(listed.try_next()).await?.map_err(explain)? {
            bytes = bytes.saturating_add(meta.size);
            paths.push(Ok(meta.location));
        }
        let delete = async |path| found(soon(store.delete(&path)).await?).map(drop);
        futures_util::stream::iter(paths).try_for_each_concurrent(16, delete).await.map(|()| bytes)
    }

    fn store(&self) -> Result<&dyn ObjectStore, Error> {
        Ok(match self.backend()? {
            Backend::S3(s3) => s3,
            Backend::Memory(memory) => memory,
        })
    }

    fn backend(&self) -> Result<&Backend, Error> {
        let build = || {
            // It fails only if the program has chosen a provider already. This one is deprecated for
            // having no post-quantum key exchange.
            #[allow(deprecated)]
            let _ = rustls::crypto::ring::default_provider().install_default();
            let store = self
                .0
                .builder
                .clone()
                .build()
                .map_err(|error| Error::Settings(root_cause(&error)))?;
            Ok(Backend::S3(store))
        };
        self.0.store.get_or_init(build).as_ref().map_err(Clone::clone)
    }
}

fn is_endpoint(url: &reqwest::Url) -> bool {
    matches!(url.scheme(), "http" | "https")
        && url.username().is_empty()
        && (url.password(), url.query(), url.fragment()) == (None, None, None)
        && url.as_str().parse::<http::Uri>().is_ok()
}

/// A page at a time, since `list_with_delimiter` fetches them all in one call.
async fn list_folders(s3: &AmazonS3, folder: &Path) -> Result<Vec<Path>, Error> {
    let prefix = if folder.as_ref().is_empty() { String::new() } else { format!("{folder}/") };
    let mut folders = BTreeSet::new();
    let mut options = PaginatedListOptions { delimiter: Some("/".into()), ..Default::default() };
    for _ in 0..MAX_PAGES {
        let page = list_page(s3, &prefix, options.clone()).await?;
        folders.extend(page.result.common_prefixes);
        match page.page_token.filter(|token| !token.is_empty()) {
            None => return Ok(folders.into_iter().collect()),
            same if same == options.page_token => break,
            next => options.page_token = next,
        }
    }
    Err(Error::Failed("its listing does not end".into()))
}

async fn list_page(
    s3: &AmazonS3,
    prefix: &str,
    options: PaginatedListOptions,
) -> Result<PaginatedListResult, Error> {
    soon(s3.list_paginated(Some(prefix), options)).await?.map_err(explain)
}

/// Begins a transfer again if it failed too late for object_store to. A longer [`RETRY_TIMEOUT`]
/// would not do: its retries reuse one signature, so it must stay under five minutes, and a single
/// attempt can take that long.
async fn transfer<T, F>(attempt: impl Fn() -> F) -> Result<object_store::Result<T>, Error>
where
    F: Future<Output = Result<object_store::Result<T>, Error>>,
{
    for _ in 1..SLOW_ATTEMPTS {
        let began = Instant::now();
        match attempt().await? {
            Err(error) if began.elapsed() >= RETRY_TIMEOUT && is_transient(&error) => {}
            outcome => return Ok(outcome),
        }
    }
    attempt().await
}

/// A failure to connect takes seconds, so object_store has retried that already.
fn is_transient(error: &object_store::Error) -> bool {
    match code_and_status(&root_cause(error)) {
        (Some("RequestTimeout"), _) => true,
        (_, Some(status)) => ["5", "408", "429"].iter().any(|start| status.starts_with(start)),
        _ => http_error(error).is_some_and(|it| it.kind() != HttpErrorKind::Connect),
    }
}

async fn soon<T>(request: impl Future<Output = T>) -> Result<T, Error> {
    let silence = |_| {
        Error::Unreachable(format!("it did not answer in {} seconds", ANSWER_TIMEOUT.as_secs()))
    };
    tokio::time::timeout(ANSWER_TIMEOUT, request).await.map_err(silence)
}

fn found<T>(result: object_store::Result<T>) -> Result<Option<T>, Error> {
    match result {
        Err(error @ object_store::Error::NotFound { .. })
            if !root_cause(&error).contains("NoSuchBucket") =>
        {
            Ok(None)
        }
        result => result.map(Some).map_err(explain),
    }
}

/// The library gives the S3 error and the status only as text.
fn code_and_status(cause: &str) -> (Option<&str>, Option<&str>) {
    let after = |start: &str| Some(cause.split_once(start)?.1);
    let code = after("<Code>").and_then(|rest| rest.split('<').next());
    let status = after("status code: ").and_then(|rest| rest.split(':').next());
    (code, status)
}

fn http_error(error: &object_store::Error) -> Option<&HttpError> {
    let first: &(dyn std::error::Error + 'static) = error;
    std::iter::successors(Some(first), |error| error.source()).find_map(|it| it.downcast_ref())
}

/// A 404 about one value has been through [`found`] by now.
fn explain(error: object_store::Error) -> Error {
    let cause = root_cause(&error);
    let (code, status) = code_and_status(&cause);
    let quoted: String = code.or(status).unwrap_or(&cause).chars().take(MAX_QUOTED_CHARS).collect();
    match (code, status.and_then(|status| status.get(..3))) {
        (Some("NoSuchBucket"), _) | (None, Some("404")) => Error::NoBucket,
        (Some("SlowDown"), _) | (_, Some("429")) => Error::Throttled,
        (_, Some("401" | "403")) => Error::Denied(quoted),
        _ if http_error(&error).is_some() => Error::Unreachable(quoted),
        _ => Error::Failed(quoted),
    }
}

fn root_cause(error: &dyn std::error::Error) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}

impl fmt::Debug for Settings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Settings")
            .field("endpoint", &self.endpoint)
            .field("bucket", &self.bucket)
            .finish_non_exhaustive()
    }
}

impl fmt::Debug for Cloud {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cloud").finish_non_exhaustive()
    }
}
