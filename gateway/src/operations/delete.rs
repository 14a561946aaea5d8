//! Deleting objects and versions. Deleting what is not there succeeds.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering;

use datacube_client::{DeleteOptions, Deleted, Entry, Error, Refusal};
use futures_util::{StreamExt, stream};
use s3s::S3ErrorCode as Code;
use s3s::dto::{self, *};

use crate::access::{Action, gate};
use crate::call::{Call, name, timestamp};
use crate::failure::{Failure, Result, invalid_argument, require};
use crate::{conditions, locks};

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
    let Deleted { version_id, is_marker, .. } = delete(call, &bucket, &object).await?;
    Ok(DeleteObjectOutput {
        version_id,
        delete_marker: is_marker.then_some(true),
        request_charged: None,
    })
}

pub(super) async fn many(call: &Call, input: DeleteObjectsInput) -> Result<DeleteObjectsOutput> {
    let (Delete { objects, quiet }, bucket) = (input.delete, &input.bucket[..]);
    require(
        (1..=MAX_OBJECTS).contains(&objects.len()),
        Code::MalformedXML,
        "a request deletes from 1 to 1000 objects",
    )?;
    let objects = &objects;
    let mut outcomes = stream::iter(0..objects.len())
        .map(|index| async move { (index, delete(call, bucket, &objects[index]).await) })
        .buffer_unordered(AT_ONCE);
    let mut pending = BTreeSet::from_iter(0..objects.len());
    let (mut deleted, mut errors) = (Vec::new(), Vec::new());
    while let Some((index, outcome)) = outcomes.next().await {
        match outcome {
            Ok(_) if quiet == Some(true) => {}
            Ok(done) => {
                let ObjectIdentifier { key, version_id, .. } = objects[index].clone();
                deleted.push(DeletedObject {
                    key: Some(key),
                    version_id,
                    delete_marker: done.is_marker.then_some(true),
                    delete_marker_version_id: done.version_id.filter(|_| done.is_marker),
                });
            }
            Err(failure) if !is_shared(&failure) => errors.push(error(&objects[index], &failure)),
            // A retry of them all does no harm.
            Err(failure) if !call.has_sent_status.load(Ordering::Relaxed) => return Err(failure),
            // After a 200, a client may look for errors only among the keys.
            Err(failure) => {
                errors.extend(pending.iter().map(|index| error(&objects[*index], &failure)));
                break;
            }
        }
        pending.remove(&index);
    }
    Ok(DeleteObjectsOutput { deleted: Some(deleted), errors: Some(errors), ..Default::default() })
}

/// Whether the other objects would fail in the same way.
fn is_shared(failure: &Failure) -> bool {
    let codes =
        [Code::NoSuchBucket, Code::InvalidBucketName, Code::AccessDenied, Code::ServiceUnavailable];
    codes.contains(failure.error.code())
        && failure.fields.iter().all(|(name, _)| !["Key", "VersionId"].contains(name))
}

fn error(object: &ObjectIdentifier, failure: &Failure) -> dto::Error {
    dto::Error {
        code: Some(failure.error.code().as_str().into()),
        key: Some(object.key.clone()),
        message: Some(failure.message().into()),
        version_id: object.version_id.clone(),
    }
}

async fn delete(call: &Call, bucket: &str, object: &ObjectIdentifier) -> Result<Deleted> {
    let (ObjectIdentifier { key, version_id, e_tag, last_modified_time, size }, in_headers) =
        (object, conditions::of_write(call));
    let holds = |entry: &Entry| {
        in_headers.as_ref().is_none_or(|holds| holds(Some(entry)))
            && e_tag.as_ref().is_none_or(|tag| conditions::matches(tag.value(), entry, false))
            && size.is_none_or(|size| size as u64 == entry.size)
            && (last_modified_time.is_none() || *last_modified_time == timestamp(entry.written))
    };
    let is_conditional =
        in_headers.is_some() || e_tag.is_some() || last_modified_time.is_some() || size.is_some();
    let of_key = |failure: Failure| failure.with("Key", key);
    gate::require_also(call, Action::DeleteObject.of_version(version_id.as_deref()), key)
        .map_err(of_key)?;
    let mut options = DeleteOptions::default();
    options.version_id.clone_from(version_id);
    options.bypasses_governance = locks::bypasses_governance(call, key).map_err(of_key)?;
    options.marks_missing = true;
    let name = name(bucket, key)?;
    match (
        call.client.delete_with(&name, &options, is_conditional.then_some(&holds)).await,
        version_id,
    ) {
        (Err(Error::NotFound), _) => {
            let mut deleted = Deleted::default();
            deleted.version_id = options.version_id;
            Ok(deleted)
        }
        (Err(Error::Invalid(message)), Some(id)) => Err(invalid_argument("versionId", id, message)),
        (Err(error @ Error::Refused(Refusal::Locked)), Some(id)) => {
            Err(Failure::from(error).with("VersionId", id))
        }
        (outcome, _) => Ok(outcome?),
    }
}
