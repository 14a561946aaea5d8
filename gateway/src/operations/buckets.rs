//! Buckets.

use datacube_client::{BucketRules, Error, Refusal, Versioning};
use s3s::S3ErrorCode as Code;
use s3s::dto::*;

use super::settings::{check_ownership, stored_tags};
use crate::access::acl::Acl;
use crate::access::{Action, gate};
use crate::call::{Call, bucket, timestamp};
use crate::failure::{Result, fail, invalid_argument, require};
use crate::settings::{Kind, OWNER_ENFORCED, to_xml};
use crate::signature::FIRST_REGION;
use crate::support::Element;

const LOCK_ENABLED: &str = "x-amz-bucket-object-lock-enabled";
const MAX_BUCKETS: i32 = 10_000;

pub(super) async fn create(call: &Call, input: CreateBucketInput) -> Result<CreateBucketOutput> {
    let is_valid = s3s::path::check_bucket_name(&input.bucket)
        && !input.bucket.contains(".-")
        && !input.bucket.contains("-.");
    require(
        is_valid,
        Code::InvalidBucketName,
        "a new bucket's name is a host name of 3 to 63 lower-case letters, digits, '.' and '-'",
    )?;
    let body = Element::parse(&call.body)?;
    let region =
        body.text_of("LocationConstraint").filter(|it| *it != FIRST_REGION).unwrap_or_default();
    let first_settings = first_settings(call, &body)?;
    let name = bucket(&input.bucket)?;
    let settings = call.client.new_bucket_settings(&name).await;
    let allows_locks = match call.header(LOCK_ENABLED).map(str::to_ascii_lowercase).as_deref() {
        None | Some("" | "false") => false,
        Some("true") => true,
        Some(other) => return Err(invalid_argument(LOCK_ENABLED, other, "it is true or false")),
    };
    if allows_locks || !first_settings.is_empty() {
        gate::require_also(call, Action::ConfigureNewBucket, "")?;
    }
    if allows_locks {
        call.client.require_rules().await?;
    }
    let is_new = match call.client.create_bucket(&name, &settings, region).await {
        Err(Error::Refused(Refusal::NotOwner)) => {
            return Err(fail(Code::BucketAlreadyExists, "another owner has that bucket"));
        }
        outcome => outcome?,
    };
    // AWS lets this pass in its first region, and tools have come to rely on that. But a bucket that exists is
    // never locked or opened in passing.
    call.backend.settings.note_change(&input.bucket);
    let mut is_as_asked = is_new
        || (region.is_empty()
            && call.region == FIRST_REGION
            && (!allows_locks || call.client.bucket_rules(&name).await?.allows_locks));
    for (kind, text) in &first_settings {
        match is_new {
            true => call.backend.settings.write(&input.bucket, *kind, Some(text)).await?,
            // The other two kinds of ownership are alike here, and the same as none.
            false if matches!(kind, Kind::Ownership) && !text.contains(OWNER_ENFORCED) => {}
            false => {
                is_as_asked &= super::settings::read(call, *kind).await?.as_ref() == Some(text)
            }
        }
    }
    require(is_as_asked, Code::BucketAlreadyOwnedByYou, "you have that bucket already")?;
    if is_new && allows_locks {
        let change = |rules: &mut BucketRules| {
            (rules.versioning, rules.allows_locks) = (Versioning::Enabled, true);
            Ok(())
        };
        call.client.change_bucket_rules(&name, change).await?;
    }
    Ok(CreateBucketOutput { location: Some(format!("/{}", input.bucket)) })
}

/// The settings that a new bucket is asked to have, as they are stored.
fn first_settings(call: &Call, body: &Element) -> Result<Vec<(Kind, String)>> {
    let acl = Acl::requested(call, None)?.unwrap_or_default();
    let ownership = call.header("x-amz-object-ownership").filter(|it| !it.is_empty());
    ownership
        .map_or(Ok(()), |it| check_ownership(it, acl.is_only_for_owner(), Code::InvalidArgument))?;
    let ownership = ownership.map(|it| OwnershipControls {
        rules: vec![OwnershipControlsRule { object_ownership: it.to_owned().into() }],
    });
    let tag = |it: &Element| Tag {
        key: it.text_of("Key").map(Into::into),
        value: it.text_of("Value").map(Into::into),
    };
    let tags =
        stored_tags(body.child("Tags").iter().flat_map(|it| &it.children).map(tag).collect())?;
    let all = [
        (Kind::Ownership, ownership.as_ref().map(to_xml)),
        (Kind::Acl, acl.stored()),
        (Kind::Tags, tags),
    ];
    Ok(all.into_iter().filter_map(|(kind, text)| Some((kind, text?))).collect())
}

pub(super) async fn delete(call: &Call, input: DeleteBucketInput) -> Result<DeleteBucketOutput> {
    let outcome = call.client.delete_bucket(&bucket(&input.bucket)?).await;
    call.backend.settings.note_change(&input.bucket);
    Ok(outcome.map(|()| Default::default())?)
}

pub(super) async fn head(call: &Call, input: HeadBucketInput) -> Result<HeadBucketOutput> {
    let found = call.client.bucket(&bucket(&input.bucket)?).await?;
    Ok(HeadBucketOutput { bucket_region: Some(region(call, &found)), ..Default::default() })
}

pub(super) async fn location(
    call: &Call,
    input: GetBucketLocationInput,
) -> Result<GetBucketLocationOutput> {
    let region = call.client.bucket(&bucket(&input.bucket)?).await?.region;
    Ok(GetBucketLocationOutput { location_constraint: (!region.is_empty()).then(|| region.into()) })
}

pub(super) async fn list(call: &Call, input: ListBucketsInput) -> Result<ListBucketsOutput> {
    let limit = input.max_buckets.unwrap_or(MAX_BUCKETS);
    if !(1..=MAX_BUCKETS).contains(&limit) {
        return Err(invalid_argument("max-buckets", limit, "max-buckets must be from 1 to 10000"));
    }
    let mut buckets = call.client.buckets().await?;
    buckets.retain(|it| {
        call.caller.sees_bucket(it.name.as_str())
            && it.name.as_str().starts_with(input.prefix.as_deref().unwrap_or_default())
            && Some(it.name.as_str()) > input.continuation_token.as_deref()
            && input.bucket_region.as_ref().is_none_or(|wanted| *wanted == region(call, it))
    });
    let continuation_token =
        (buckets.len() > limit as usize).then(|| buckets[limit as usize - 1].name.to_string());
    let buckets = buckets.iter().take(limit as usize).map(|it| Bucket {
        bucket_region: Some(region(call, it)),
        creation_date: timestamp(it.created),
        name: Some(it.name.to_string()),
    });
    Ok(ListBucketsOutput {
        buckets: Some(buckets.collect()),
        continuation_token,
        owner: Some(call.owner()),
        prefix: input.prefix,
    })
}

/// One that was made with none is wherever its caller looks for it.
fn region(call: &Call, bucket: &datacube_client::Bucket) -> String {
    if bucket.region.is_empty() { call.region.clone() } else { bucket.region.clone() }
}
