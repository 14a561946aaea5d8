//! One request whose signature has been checked, and what its reply has beside its XML.

use std::sync::{Mutex, MutexGuard, PoisonError};

use datacube_node::{BucketName, Client, Entry, Object, ObjectName};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use s3s::S3ErrorCode as Code;
use s3s::dto::{Owner, Timestamp};

use crate::failure::{Result, fail, require};
use crate::head::{Query, text};
use crate::payload::Payload;

pub(crate) struct Call {
    pub(crate) client: Client,
    pub(crate) region: String,
    /// What was asked for, without the query.
    pub(crate) url: String,
    /// With those that a presigned URL carries in its query.
    pub(crate) headers: HeaderMap,
    pub(crate) query: Query,
    /// The body of an object or a part. Any other has been read and checked already.
    pub(crate) payload: Mutex<Option<Payload>>,
    pub(crate) reply: Mutex<(Option<StatusCode>, HeaderMap)>,
}

impl Call {
    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        text(&self.headers, name)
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

    pub(crate) async fn open(&self, name: &ObjectName, version: Option<&str>) -> Result<Object> {
        require_null(version)?;
        Ok(self.client.open(name).await?)
    }
}

pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Any bucket that the command line can make is in reach, though S3 could not have made it.
pub(crate) fn bucket(name: &str) -> Result<BucketName> {
    name.parse()
        .map_err(|error: datacube_node::Error| fail(Code::InvalidBucketName, error.to_string()))
}

pub(crate) fn name(bucket_name: &str, key: &str) -> Result<ObjectName> {
    require(
        key.len() <= datacube_node::MAX_KEY_BYTES,
        Code::KeyTooLongError,
        "a key is at most 1024 bytes",
    )?;
    Ok(ObjectName::new(bucket(bucket_name)?, key)?)
}

pub(crate) fn require_null(version: Option<&str>) -> Result<()> {
    require(
        version.is_none_or(|it| it == "null"),
        Code::InvalidArgument,
        "buckets are not versioned, so the only version is null",
    )
}

/// In whole seconds, so that listings and headers agree.
pub(crate) fn modified(entry: &Entry) -> std::time::SystemTime {
    httpdate::HttpDate::from(entry.written).into()
}

pub(crate) fn timestamp(time: std::time::SystemTime) -> Option<Timestamp> {
    Some(std::time::SystemTime::from(httpdate::HttpDate::from(time)).into())
}
