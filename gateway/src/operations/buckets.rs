//! Buckets.

use datacube_client::{BucketRules, Error, Refusal, Versioning};
use s3s::S3ErrorCode as Code;
use s3s::dto::*;

use crate::call::{Call, bucket, timestamp};
use crate::failure::{Result, fail, invalid_argument, require};

/// It goes without a name in a bucket's location.
const FIRST_REGION: &str = "us-east-1";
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
    let location_constraint =
        input.create_bucket_configuration.and_then(|it| it.location_constraint);
    let region = location_constraint
        .as_ref()
        .map(|it| it.as_str())
        .filter(|it| *it != FIRST_REGION)
        .unwrap_or_default();
    let name = bucket(&input.bucket)?;
    let settings = call.client.new_bucket_settings(&name).await;
    let allows_locks = match call.header(LOCK_ENABLED).map(str::to_ascii_lowercase).as_deref() {
        None | Some("" | "false") => false,
        Some("true") => true,
        Some(other) => return Err(invalid_argument(LOCK_ENABLED, other, "it is true or false")),
    };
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
    // never locked in passing.
    let is_as_asked = is_new
        || (region.is_empty()
            && call.region == FIRST_REGION
            && (!allows_locks || call.client.bucket_rules(&name).await?.allows_locks));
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

pub(super) async fn delete(call: &Call, input: DeleteBucketInput) -> Result<DeleteBucketOutput> {
    Ok(call.client.delete_bucket(&bucket(&input.bucket)?).await.map(|()| Default::default())?)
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
        it.name.as_str().starts_with(input.prefix.as_deref().unwrap_or_default())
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
