//! Deleting objects. Deleting what is not there succeeds.

use datacube_node::{Entry, Error};
use futures_util::{StreamExt, stream};
use s3s::S3ErrorCode as Code;
use s3s::dto::{self, *};

use crate::call::{Call, name, require_null, timestamp};
use crate::conditions;
use crate::failure::{Result, require};

const MAX_OBJECTS: usize = 1000;
/// Enough for agreement to batch them well.
const AT_ONCE: usize = 48;

pub(super) async fn one(call: &Call, input: DeleteObjectInput) -> Result<DeleteObjectOutput> {
    let DeleteObjectInput {
        bucket,
        key,
        version_id,
        if_match_last_modified_time: last_modified_time,
        if_match_size: size,
        ..
    } = input;
    let object = ObjectIdentifier { key, version_id, last_modified_time, size, e_tag: None };
    delete(call, &bucket, &object).await.map(|()| Default::default())
}

pub(super) async fn many(call: &Call, input: DeleteObjectsInput) -> Result<DeleteObjectsOutput> {
    let (Delete { objects, quiet }, bucket) = (input.delete, &input.bucket[..]);
    require(
        (1..=MAX_OBJECTS).contains(&objects.len()),
        Code::MalformedXML,
        "a request deletes from 1 to 1000 objects",
    )?;
    let mut outcomes = stream::iter(objects)
        .map(|object| async move { (delete(call, bucket, &object).await, object) })
        .buffer_unordered(AT_ONCE);
    let (mut deleted, mut errors) = (Vec::new(), Vec::new());
    while let Some((outcome, ObjectIdentifier { key, version_id, .. })) = outcomes.next().await {
        match outcome {
            Ok(()) if quiet == Some(true) => {}
            Ok(()) => {
                deleted.push(DeletedObject { key: Some(key), version_id, ..Default::default() })
            }
            // The rest would fail in the same way, and a retry of them all does no harm.
            Err(failure)
                if [
                    Code::NoSuchBucket,
                    Code::InvalidBucketName,
                    Code::AccessDenied,
                    Code::ServiceUnavailable,
                ]
                .iter()
                .any(|code| failure.is(code)) =>
            {
                return Err(failure);
            }
            Err(failure) => errors.push(dto::Error {
                code: Some(failure.error.code().as_str().into()),
                key: Some(key),
                message: Some(failure.message().into()),
                version_id,
            }),
        }
    }
    Ok(DeleteObjectsOutput { deleted: Some(deleted), errors: Some(errors), ..Default::default() })
}

async fn delete(call: &Call, bucket: &str, object: &ObjectIdentifier) -> Result<()> {
    let (ObjectIdentifier { key, version_id, e_tag, last_modified_time, size }, in_headers) =
        (object, conditions::of_write(call));
    require_null(version_id.as_deref())?;
    let holds = |entry: &Entry| {
        in_headers.as_ref().is_none_or(|holds| holds(Some(entry)))
            && e_tag.as_ref().is_none_or(|tag| conditions::matches(tag.value(), entry, false))
            && size.is_none_or(|size| size as u64 == entry.size)
            && (last_modified_time.is_none() || *last_modified_time == timestamp(entry.written))
    };
    let outcome = match (&in_headers, e_tag, last_modified_time, size) {
        (None, None, None, None) => call.client.delete(&name(bucket, key)?).await,
        _ => call.client.delete_if(&name(bucket, key)?, holds).await,
    };
    match outcome {
        Err(Error::NotFound) => Ok(()),
        outcome => Ok(outcome?),
    }
}
