//! A version's retention and its legal hold.

use datacube_client::{Lock, Object};
use s3s::S3ErrorCode as Code;
use s3s::dto::*;

use crate::call::{Call, name};
use crate::failure::{Failure, Result, fail};
use crate::locks;

pub(super) async fn get(
    call: &Call,
    input: GetObjectRetentionInput,
) -> Result<GetObjectRetentionOutput> {
    let (_, lock) = open(call, &input.bucket, &input.key, input.version_id).await?;
    let missing = || fail(Code::NoSuchObjectLockConfiguration, "the version has no retention");
    let retention = lock.retention.ok_or_else(missing)?;
    let retention = Some(ObjectLockRetention {
        mode: Some(ObjectLockRetentionMode::from_static(locks::name_of(retention.mode()))),
        retain_until_date: Some(retention.until().into()),
    });
    Ok(GetObjectRetentionOutput { retention })
}

pub(super) async fn put(
    call: &Call,
    input: PutObjectRetentionInput,
) -> Result<PutObjectRetentionOutput> {
    let malformed = || {
        malformed(
            "a retention has both a Mode, GOVERNANCE or COMPLIANCE, and a RetainUntilDate, or neither",
        )
    };
    let ObjectLockRetention { mode, retain_until_date } = input.retention.ok_or_else(malformed)?;
    let retention = match (mode, retain_until_date) {
        (None, None) => None,
        (Some(mode), Some(until)) => {
            let mode = locks::mode_named(mode.as_str()).ok_or_else(malformed)?;
            Some(locks::retention(mode, until, "RetainUntilDate")?)
        }
        _ => return Err(malformed()),
    };
    let (object, _) = open(call, &input.bucket, &input.key, input.version_id).await?;
    call.client
        .set_retention(&object, retention, locks::bypasses_governance(call, &input.key)?)
        .await?;
    Ok(Default::default())
}

pub(super) async fn get_hold(
    call: &Call,
    input: GetObjectLegalHoldInput,
) -> Result<GetObjectLegalHoldOutput> {
    let (_, lock) = open(call, &input.bucket, &input.key, input.version_id).await?;
    let status = Some(ObjectLockLegalHoldStatus::from_static(locks::name_of_hold(lock.is_held)));
    Ok(GetObjectLegalHoldOutput { legal_hold: Some(ObjectLockLegalHold { status }) })
}

pub(super) async fn put_hold(
    call: &Call,
    input: PutObjectLegalHoldInput,
) -> Result<PutObjectLegalHoldOutput> {
    let is_held = input.legal_hold.and_then(|it| locks::hold_named(it.status?.as_str()));
    let is_held = is_held.ok_or_else(|| malformed("a legal hold's Status is ON or OFF"))?;
    let (object, _) = open(call, &input.bucket, &input.key, input.version_id).await?;
    call.client.set_legal_hold(&object, is_held).await?;
    Ok(Default::default())
}

async fn open(
    call: &Call,
    bucket: &str,
    key: &str,
    version: Option<String>,
) -> Result<(Object, Lock)> {
    let object = call.open(&name(bucket, key)?, version.as_deref()).await?;
    let lock = object.lock().ok_or_else(locks::not_allowed)?;
    Ok((object, lock))
}

fn malformed(message: &str) -> Failure {
    fail(Code::MalformedXML, message)
}
