//! A bucket's lifecycle rules.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, UNIX_EPOCH};

use datacube_client::{BucketRules, LifecycleRule as Rule};
use s3s::S3ErrorCode as Code;
use s3s::dto::*;

use super::versioning::DAY_SECONDS;
use crate::attributes::{MAX_TAGS, checked_tags};
use crate::call::{Call, bucket};
use crate::failure::{Result, fail, invalid_argument, require};
use crate::locks::system_time;
use crate::reply::random_id;

/// AWS's limits.
const MAX_RULES: usize = 1000;
const MAX_ID_CHARS: usize = 255;

pub(super) async fn get(
    call: &Call,
    input: GetBucketLifecycleConfigurationInput,
) -> Result<GetBucketLifecycleConfigurationOutput> {
    let rules = call.client.bucket_rules(&bucket(&input.bucket)?).await?.lifecycle;
    require(
        !rules.is_empty(),
        Code::NoSuchLifecycleConfiguration,
        "the bucket has no lifecycle rules",
    )?;
    let rules = Some(rules.into_iter().map(show).collect());
    Ok(GetBucketLifecycleConfigurationOutput { rules, ..Default::default() })
}

pub(super) async fn put(
    call: &Call,
    input: PutBucketLifecycleConfigurationInput,
) -> Result<PutBucketLifecycleConfigurationOutput> {
    let given = input.lifecycle_configuration.map(|it| it.rules).unwrap_or_default();
    require(
        !given.is_empty(),
        Code::MalformedXML,
        "a lifecycle configuration has at least one Rule",
    )?;
    require(
        given.len() <= MAX_RULES,
        Code::MalformedXML,
        "a lifecycle configuration has at most 1000 rules",
    )?;
    let rules = given.into_iter().map(read).collect::<Result<Vec<_>>>()?;
    let mut ids = BTreeSet::new();
    if let Some(rule) = rules.iter().find(|rule| !ids.insert(&rule.id)) {
        return Err(invalid_argument("ID", &rule.id, "two rules have the same ID"));
    }
    replace(call, &input.bucket, rules).await.map(|()| Default::default())
}

pub(super) async fn delete(
    call: &Call,
    input: DeleteBucketLifecycleInput,
) -> Result<DeleteBucketLifecycleOutput> {
    // That needs no protocol level.
    if call.client.bucket_rules(&bucket(&input.bucket)?).await?.lifecycle.is_empty() {
        return Ok(Default::default());
    }
    replace(call, &input.bucket, Vec::new()).await.map(|()| Default::default())
}

async fn replace(call: &Call, name: &str, lifecycle: Vec<Rule>) -> Result<()> {
    let change = |rules: &mut BucketRules| {
        rules.lifecycle.clone_from(&lifecycle);
        Ok(())
    };
    let outcome = call.client.change_bucket_rules(&bucket(name)?, change).await;
    call.backend.settings.note_change(name);
    Ok(outcome.map(drop)?)
}

fn read(given: LifecycleRule) -> Result<Rule> {
    let mut rule = Rule::default();
    rule.id = given.id.filter(|id| !id.is_empty()).unwrap_or_else(random_id);
    if rule.id.chars().count() > MAX_ID_CHARS {
        return Err(invalid_argument("ID", &rule.id, "a rule's ID is at most 255 characters"));
    }
    rule.is_disabled = match given.status.as_str() {
        ExpirationStatus::ENABLED => false,
        ExpirationStatus::DISABLED => true,
        _ => return Err(fail(Code::MalformedXML, "a rule's Status is Enabled or Disabled")),
    };
    let has_both = given.prefix.is_some() && given.filter.is_some();
    require(!has_both, Code::MalformedXML, "a rule has a Prefix or a Filter, and not both")?;
    read_filter(
        given.filter.unwrap_or(LifecycleRuleFilter { prefix: given.prefix, ..Default::default() }),
        &mut rule,
    )?;

    let has_expiration = given.expiration.is_some();
    if let Some(LifecycleExpiration { date, days, expired_object_delete_marker }) = given.expiration
    {
        let is_one = match (&date, days, expired_object_delete_marker) {
            (None, None, marker) => marker.is_some(),
            (date, days, marker) => date.is_some() != days.is_some() && marker != Some(true),
        };
        require(
            is_one,
            Code::MalformedXML,
            "an Expiration has one of Date, Days and ExpiredObjectDeleteMarker",
        )?;
        rule.expire_after = days.map(|days| age("Days", days)).transpose()?;
        rule.expire_from = date.map(system_time);
        rule.removes_lone_markers = expired_object_delete_marker == Some(true);
        let since =
            rule.expire_from.map_or(Ok(Duration::ZERO), |date| date.duration_since(UNIX_EPOCH));
        let is_midnight =
            since.is_ok_and(|it| it.subsec_nanos() == 0 && it.as_secs() % DAY_SECONDS == 0);
        require(
            is_midnight,
            Code::InvalidArgument,
            "an Expiration's Date must be at midnight UTC",
        )?;
    }
    if let Some(NoncurrentVersionExpiration { newer_noncurrent_versions, noncurrent_days }) =
        given.noncurrent_version_expiration
    {
        rule.keep_versions_for = Some(age("NoncurrentDays", noncurrent_days.unwrap_or(0))?);
        rule.keep_versions = match newer_noncurrent_versions {
            None => 0,
            Some(count @ 1..=100) => count as u8,
            Some(count) => {
                return Err(invalid_argument(
                    "NewerNoncurrentVersions",
                    count,
                    "that is from 1 to 100",
                ));
            }
        };
    }
    if let Some(abort) = given.abort_incomplete_multipart_upload {
        rule.abort_uploads_after =
            Some(age("DaysAfterInitiation", abort.days_after_initiation.unwrap_or(0))?);
    }

    let has_action =
        has_expiration || rule.keep_versions_for.or(rule.abort_uploads_after).is_some();
    require(has_action, Code::InvalidRequest, "a rule must have at least one action")?;
    let is_by_prefix = rule.tags.is_empty() && rule.larger_than.or(rule.smaller_than).is_none();
    require(
        is_by_prefix || (rule.abort_uploads_after.is_none() && !rule.removes_lone_markers),
        Code::InvalidRequest,
        "a rule for unfinished uploads or for delete markers cannot filter by tag or by size",
    )?;
    Ok(rule)
}

fn read_filter(filter: LifecycleRuleFilter, rule: &mut Rule) -> Result<()> {
    let LifecycleRuleFilter { and, object_size_greater_than, object_size_less_than, prefix, tag } =
        filter;
    let given = [
        and.is_some(),
        object_size_greater_than.is_some(),
        object_size_less_than.is_some(),
        prefix.is_some(),
        tag.is_some(),
    ];
    let is_single = given.into_iter().filter(|it| *it).count() <= 1;
    require(
        is_single,
        Code::MalformedXML,
        "a Filter with several conditions must have them in an And",
    )?;
    let tags = tag.map(|tag| vec![tag]);
    let all = and.unwrap_or(LifecycleRuleAndOperator {
        object_size_greater_than,
        object_size_less_than,
        prefix,
        tags,
    });

    rule.prefix = all.prefix.unwrap_or_default();
    let pairs = all
        .tags
        .into_iter()
        .flatten()
        .map(|it| (it.key.unwrap_or_default(), it.value.unwrap_or_default()));
    rule.tags = checked_tags(pairs.collect(), MAX_TAGS)?;
    let size = |name, size: i64| {
        size.try_into().map_err(|_| invalid_argument(name, size, "a size cannot be negative"))
    };
    rule.larger_than =
        all.object_size_greater_than.map(|it| size("ObjectSizeGreaterThan", it)).transpose()?;
    rule.smaller_than =
        all.object_size_less_than.map(|it| size("ObjectSizeLessThan", it)).transpose()?;
    let is_range = rule.larger_than.zip(rule.smaller_than).is_none_or(|(least, most)| least < most);
    require(
        is_range,
        Code::InvalidRequest,
        "ObjectSizeGreaterThan must be less than ObjectSizeLessThan",
    )
}

fn age(name: &str, days: i32) -> Result<Duration> {
    match days {
        1.. => Ok(Duration::from_secs(days as u64 * DAY_SECONDS)),
        _ => Err(invalid_argument(name, days, format!("{name} must be at least 1"))),
    }
}

/// The command line can set less than a day, which is shown as a whole one.
fn days(age: Duration) -> i32 {
    age.as_secs().div_ceil(DAY_SECONDS).try_into().unwrap_or(i32::MAX)
}

fn show(rule: Rule) -> LifecycleRule {
    let expiration = LifecycleExpiration {
        date: rule
            .expire_from
            .filter(|it| *it < UNIX_EPOCH + Duration::from_secs(253_402_300_800))
            .map(Into::into),
        days: rule.expire_after.map(days),
        expired_object_delete_marker: rule.removes_lone_markers.then_some(true),
    };
    let status =
        if rule.is_disabled { ExpirationStatus::DISABLED } else { ExpirationStatus::ENABLED };
    LifecycleRule {
        abort_incomplete_multipart_upload: rule
            .abort_uploads_after
            .map(|age| AbortIncompleteMultipartUpload { days_after_initiation: Some(days(age)) }),
        expiration: Some(expiration).filter(|it| *it != LifecycleExpiration::default()),
        noncurrent_version_expiration: rule.keep_versions_for.map(|age| {
            NoncurrentVersionExpiration {
                newer_noncurrent_versions: Some(rule.keep_versions.into()).filter(|it| *it > 0),
                noncurrent_days: Some(days(age)),
            }
        }),
        filter: Some(show_filter(rule.prefix, rule.tags, [rule.larger_than, rule.smaller_than])),
        id: Some(rule.id),
        noncurrent_version_transitions: None,
        prefix: None,
        status: ExpirationStatus::from_static(status),
        transitions: None,
    }
}

fn show_filter(
    prefix: String,
    tags: BTreeMap<String, String>,
    sizes: [Option<u64>; 2],
) -> LifecycleRuleFilter {
    let conditions = usize::from(!prefix.is_empty()) + tags.len() + sizes.iter().flatten().count();
    let prefix = Some(prefix).filter(|it| !it.is_empty() || conditions == 0);
    let mut tags = Vec::from_iter(
        tags.into_iter().map(|(key, value)| Tag { key: Some(key), value: Some(value) }),
    );
    let [object_size_greater_than, object_size_less_than] =
        sizes.map(|it| it.map(|size| size as i64));
    if conditions <= 1 {
        return LifecycleRuleFilter {
            and: None,
            object_size_greater_than,
            object_size_less_than,
            prefix,
            tag: tags.pop(),
        };
    }
    let and = LifecycleRuleAndOperator {
        object_size_greater_than,
        object_size_less_than,
        prefix,
        tags: Some(tags),
    };
    LifecycleRuleFilter { and: Some(and), ..Default::default() }
}
