//! One request whose caller is known, and what its reply has beside its XML.

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, LazyLock, Mutex, MutexGuard, OnceLock, PoisonError};

use datacube_client::{
    BucketName, Client, Entry, Error, Found, MAX_PARTS, Object, ObjectName, Which,
};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header};
use s3s::S3ErrorCode as Code;
use s3s::dto::{Owner, Timestamp};
use tokio::time::Instant;

use crate::access::{Action, Caller, gate};
use crate::backend::Backend;
use crate::failure::{Failure, Result, fail, invalid_argument};
use crate::head::{Query, Target, check_key, text};
use crate::payload::Payload;
use crate::serving::Peer;
use crate::settings::BucketConfig;
use crate::signature::{FIRST_REGION, Signature, Signing};
use crate::support::Content;

/// The headers that make a write conditional, as AWS spells them in an error.
pub(crate) const CONDITIONS: [&str; 5] = [
    "If-Match",
    "If-None-Match",
    "If-Unmodified-Since",
    "x-amz-if-match-last-modified-time",
    "x-amz-if-match-size",
];

const VERSION_ID: &str = "x-amz-version-id";

pub(crate) struct Call {
    pub(crate) backend: Arc<Backend>,
    pub(crate) client: Client,
    pub(crate) caller: Caller,
    pub(crate) signing: Option<Signing>,
    pub(crate) peer: Peer,
    pub(crate) began: Instant,
    pub(crate) region: String,
    pub(crate) method: Method,
    pub(crate) target: Target,
    /// What was asked for, without the query.
    pub(crate) url: String,
    /// With those that a presigned URL carries in its query.
    pub(crate) headers: HeaderMap,
    pub(crate) query: Query,
    /// The body of an object or a part. Any other has been read and checked already.
    pub(crate) payload: Mutex<Option<Payload>>,
    /// What any other body held.
    pub(crate) content: Content,
    /// That body, with only the elements that are acted on.
    pub(crate) body: String,
    pub(crate) is_for_website: bool,
    /// Whether an object with no content type gets the one that its name suggests. The command line stores none.
    pub(crate) guesses_type: bool,
    /// Its name in AWS's reference, once the request has been routed.
    pub(crate) operation: OnceLock<&'static str>,
    /// What access was decided for, and by which settings.
    pub(crate) admitted: OnceLock<(Action, Arc<BucketConfig>)>,
    /// The object, if it was looked up for that decision and the operation has yet to take it.
    pub(crate) opened: Mutex<Option<Object>>,
    /// The body of a reply that s3s cannot write.
    pub(crate) own_xml: Mutex<Option<String>>,
    pub(crate) reply: Mutex<(Option<StatusCode>, HeaderMap)>,
    /// Whether the status 200 has gone out already, to keep the client waiting.
    pub(crate) has_sent_status: AtomicBool,
    /// Why the operation failed. It bypasses s3s, whose errors have no fields.
    pub(crate) failure: Mutex<Option<Failure>>,
}

impl Call {
    /// One from no one, with no headers, parameters or body.
    pub(crate) fn new(
        backend: Arc<Backend>,
        peer: Peer,
        method: Method,
        target: Target,
        url: String,
    ) -> Self {
        Self {
            client: backend.client.clone(),
            backend,
            caller: Caller::Anonymous,
            signing: None,
            peer,
            began: Instant::now(),
            region: FIRST_REGION.into(),
            method,
            target,
            url,
            headers: HeaderMap::new(),
            query: Query::default(),
            payload: None.into(),
            content: Content::Nothing,
            body: String::new(),
            is_for_website: false,
            guesses_type: false,
            operation: OnceLock::new(),
            admitted: OnceLock::new(),
            opened: None.into(),
            own_xml: None.into(),
            reply: Default::default(),
            has_sent_status: false.into(),
            failure: None.into(),
        }
    }

    /// `signature` must have been checked.
    pub(crate) fn sign_in(&mut self, caller: Caller, signature: &Signature) {
        (self.caller, self.signing) = (caller, Some(signature.signing.clone()));
        self.region.clone_from(&signature.region);
    }

    /// The bucket's settings, by which the request was admitted. They may be some seconds old.
    pub(crate) fn config(&self) -> &BucketConfig {
        static NONE: LazyLock<BucketConfig> = LazyLock::new(BucketConfig::default);
        self.admitted.get().map_or(&NONE, |(_, config)| config)
    }

    /// The same as they are now. Fails if there is no such bucket.
    pub(crate) async fn current_config(&self) -> Result<Arc<BucketConfig>> {
        let config = self.backend.settings.current_bucket(&self.target.bucket).await?;
        if !config.exists() {
            self.client.bucket(&bucket(&self.target.bucket)?).await?;
        }
        Ok(config)
    }

    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        text(&self.headers, name)
    }

    pub(crate) fn part_number(&self) -> Result<Option<u32>> {
        let Some(text) = self.query.get("partNumber") else { return Ok(None) };
        match text.parse() {
            Ok(number @ 1..=MAX_PARTS) => Ok(Some(number)),
            _ => {
                let message = format!("a part's number is from 1 to {MAX_PARTS}");
                Err(invalid_argument("partNumber", text, message))
            }
        }
    }

    /// Adds the fields that follow from the code and the request alone.
    pub(crate) fn explain(&self, failure: Failure) -> Failure {
        let field = match failure.error.code() {
            Code::NoSuchUpload | Code::InvalidPart | Code::InvalidPartOrder => {
                self.query.get("uploadId").map(|id| ("UploadId", id))
            }
            Code::PreconditionFailed => {
                let sent = CONDITIONS.into_iter().find(|name| self.headers.contains_key(*name));
                sent.map(|name| ("Condition", name))
            }
            _ => None,
        };
        match field {
            Some((name, value)) => failure.with(name, value),
            None => failure.about(&self.target.bucket, &self.target.key),
        }
    }

    pub(crate) fn take_payload(&self) -> Result<Payload> {
        lock(&self.payload)
            .take()
            .ok_or_else(|| fail(Code::InvalidRequest, "this request cannot carry an object"))
    }

    /// What cannot be a header is left out. Only another kind of client could have stored it.
    pub(crate) fn reply_with(&self, name: &str, value: impl AsRef<str>) {
        if let (Ok(name), Ok(value)) =
            (HeaderName::try_from(name), HeaderValue::from_bytes(value.as_ref().as_bytes()))
        {
            lock(&self.reply).1.insert(name, value);
        }
    }

    pub(crate) fn reply_as(&self, status: StatusCode) {
        lock(&self.reply).0 = Some(status);
    }

    pub(crate) fn owner(&self) -> Owner {
        let id = self.client.owner().to_string();
        Owner { display_name: Some(format!("{id:.16}")), id: Some(id) }
    }

    /// Looks up the object that the request is about, and names its version in the reply.
    pub(crate) async fn open(&self, name: &ObjectName, version: Option<&str>) -> Result<Object> {
        let object = gate::open_target(self, name, version).await?;
        self.reply_with_version(object.version_id());
        Ok(object)
    }

    /// Only the [gate] calls this, since the caller may not be allowed the object.
    pub(crate) async fn look_up(&self, name: &ObjectName, version: Option<&str>) -> Result<Object> {
        let about = |error| Failure::from(error).about(name.bucket().as_str(), name.key());
        let which = version.map_or(Which::Latest, Which::Id);
        match (self.client.look_up(name, which).await, version) {
            (Ok(Found::Object(object)), _) => Ok(*object),
            (Ok(Found::Marker(marker)), _) => {
                let failure = match version {
                    None => about(Error::NotFound),
                    Some(_) => fail(Code::MethodNotAllowed, "that version is a delete marker")
                        .with("Method", &self.method)
                        .with("ResourceType", "DeleteMarker")
                        .with_header(header::ALLOW, "DELETE")
                        .with_header(
                            header::LAST_MODIFIED,
                            &httpdate::fmt_http_date(marker.written),
                        ),
                };
                Err(failure
                    .with_header(HeaderName::from_static("x-amz-delete-marker"), "true")
                    .with_header(HeaderName::from_static(VERSION_ID), &marker.id))
            }
            (Err(Error::NotFound), Some(id)) => {
                Err(fail(Code::NoSuchVersion, "there is no such version")
                    .with("Key", name.key())
                    .with("VersionId", id))
            }
            (Err(Error::Invalid(message)), Some(id)) => {
                Err(invalid_argument("versionId", id, message))
            }
            (Err(error), _) => Err(about(error)),
        }
    }

    pub(crate) fn reply_with_version(&self, id: Option<String>) {
        id.inspect(|id| self.reply_with(VERSION_ID, id));
    }
}

pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Any bucket that the command line can make is in reach, though S3 could not have made it.
pub(crate) fn bucket(name: &str) -> Result<BucketName> {
    name.parse().map_err(|error: Error| {
        fail(Code::InvalidBucketName, error.to_string()).with("BucketName", name)
    })
}

pub(crate) fn name(bucket_name: &str, key: &str) -> Result<ObjectName> {
    check_key(key)?;
    Ok(ObjectName::new(bucket(bucket_name)?, key)?)
}

/// In whole seconds, so that listings and headers agree.
pub(crate) fn modified(entry: &Entry) -> std::time::SystemTime {
    httpdate::HttpDate::from(entry.written).into()
}

pub(crate) fn timestamp(time: std::time::SystemTime) -> Option<Timestamp> {
    Some(std::time::SystemTime::from(httpdate::HttpDate::from(time)).into())
}
