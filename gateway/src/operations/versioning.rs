//! A bucket's versioning, and its Object Lock configuration.

use std::time::Duration;

use datacube_client::{BucketRules, Error, Versioning};
use s3s::S3ErrorCode as Code;
use s3s::dto::*;

use crate::call::{Call, bucket};
use crate::failure::{Failure, Result, fail, invalid_argument, require};
use crate::locks;

pub(super) const DAY_SECONDS: u64 = 86_400;
const ENABLED: &str = "Enabled";
const SUSPENDED: &str = "Suspended";

pub(super) async fn get(
    call: &Call,
    input: GetBucketVersioningInput,
) -> Result<GetBucketVersioningOutput> {
    let status = match call.client.bucket_rules(&bucket(&input.bucket)?).await?.versioning {
        Versioning::Off => None,
        Versioning::Enabled => Some(ENABLED),
        Versioning::Suspended => Some(SUSPENDED),
    };
    Ok(GetBucketVersioningOutput {
        status: status.map(BucketVersioningStatus::from_static),
        mfa_delete: None,
    })
}

pub(super) async fn put(
    call: &Call,
    input: PutBucketVersioningInput,
) -> Result<PutBucketVersioningOutput> {
    let versioning = match input.versioning_configuration.status.as_ref().map(|it| it.as_str()) {
        Some(ENABLED) => Versioning::Enabled,
        Some(SUSPENDED) => Versioning::Suspended,
        Some(_) => return Err(fail(Code::MalformedXML, "the Status is Enabled or Suspended")),
        None => {
            return Err(fail(
                Code::IllegalVersioningConfigurationException,
                "the Status is missing",
            ));
        }
    };
    let change = |rules: &mut BucketRules| {
        rules.versioning = versioning;
        Ok(())
    };
    call.client.change_bucket_rules(&bucket(&input.bucket)?, change).await.map_err(as_bad_state)?;
    Ok(Default::default())
}

pub(super) async fn get_locking(
    call: &Call,
    input: GetObjectLockConfigurationInput,
) -> Result<GetObjectLockConfigurationOutput> {
    let rules = call.client.bucket_rules(&bucket(&input.bucket)?).await?;
    let message = "the bucket has no Object Lock configuration";
    require(rules.allows_locks, Code::ObjectLockConfigurationNotFoundError, message)?;
    let rule = rules.default_retention.map(|it| {
        // The command line can set less than a day, which S3 cannot show.
        let days = it.period.as_secs().div_ceil(DAY_SECONDS) as i32;
        let default_retention = Some(DefaultRetention {
            mode: Some(ObjectLockRetentionMode::from_static(locks::name_of(it.mode))),
            days: (!it.is_in_years).then_some(days),
            years: it.is_in_years.then_some(days / 365),
        });
        ObjectLockRule { default_retention }
    });
    let object_lock_enabled = Some(ObjectLockEnabled::from_static(ENABLED));
    let object_lock_configuration = Some(ObjectLockConfiguration { object_lock_enabled, rule });
    Ok(GetObjectLockConfigurationOutput { object_lock_configuration })
}

pub(super) async fn put_locking(
    call: &Call,
    input: PutObjectLockConfigurationInput,
) -> Result<PutObjectLockConfigurationOutput> {
    let ObjectLockConfiguration { object_lock_enabled, rule } =
        input.object_lock_configuration.unwrap_or_default();
    let is_enabled = object_lock_enabled.is_some_and(|it| it.as_str() == ENABLED);
    require(is_enabled, Code::MalformedXML, "ObjectLockEnabled must be Enabled")?;
    let default_retention = rule.map(default_retention).transpose()?;
    let change = |rules: &mut BucketRules| {
        if rules.versioning != Versioning::Enabled {
            return Err(Error::Invalid(
                "Object Lock needs the bucket's versioning to be enabled".into(),
            ));
        }
        (rules.allows_locks, rules.default_retention) = (true, default_retention);
        Ok(())
    };
    call.client.change_bucket_rules(&bucket(&input.bucket)?, change).await.map_err(as_bad_state)?;
    Ok(Default::default())
}

fn default_retention(rule: ObjectLockRule) -> Result<datacube_client::DefaultRetention> {
    let DefaultRetention { days, mode, years } = rule.default_retention.unwrap_or_default();
    let malformed = || {
        let message =
            "a default retention has a Mode, GOVERNANCE or COMPLIANCE, and either Days or Years";
        fail(Code::MalformedXML, message)
    };
    let mode = mode.and_then(|it| locks::mode_named(it.as_str())).ok_or_else(malformed)?;
    let whole_days = match (days, years) {
        (Some(days @ 1..=36_500), None) => days as u64,
        // With as many leap days as those years can have.
        (None, Some(years @ 1..=100)) => 365 * years as u64 + (years as u64).div_ceil(4),
        (Some(days), None) => {
            return Err(invalid_argument("Days", days, "Days is from 1 to 36500"));
        }
        (None, Some(years)) => {
            return Err(invalid_argument("Years", years, "Years is from 1 to 100"));
        }
        _ => return Err(malformed()),
    };
    let mut retention =
        datacube_client::DefaultRetention::new(mode, Duration::from_secs(whole_days * DAY_SECONDS));
    retention.is_in_years = years.is_some();
    Ok(retention)
}

fn as_bad_state(error: Error) -> Failure {
    match error {
        Error::Invalid(message) => fail(Code::InvalidBucketState, message),
        other => other.into(),
    }
}
