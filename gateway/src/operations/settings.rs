//! A bucket's settings that the gateway itself carries out. Each is stored as it is given, once it has been checked.

use s3s::S3ErrorCode as Code;
use s3s::dto::*;
use s3s::xml::{Deserialize, Serialize};

use crate::access::gate::denied;
use crate::attributes::{self, MAX_BUCKET_TAGS};
use crate::browser::{cors, website};
use crate::call::{Call, bucket};
use crate::failure::{Failure, Result, fail, fail_as, require};
use crate::policy::Policy as ParsedPolicy;
use crate::settings::{self, Kind, OWNER_ENFORCED, from_xml, to_xml};

const OWNERSHIPS: [&str; 3] = [OWNER_ENFORCED, "BucketOwnerPreferred", "ObjectWriter"];

pub(super) async fn read(call: &Call, kind: Kind) -> Result<Option<String>> {
    Ok(settings::read(&call.client, &bucket(&call.target.bucket)?, kind).await?)
}

/// `code` is the error for a bucket that has no such setting, and `what` is its name in the message.
async fn get<T: for<'a> Deserialize<'a>>(
    call: &Call,
    kind: Kind,
    code: &'static str,
    what: &str,
) -> Result<T> {
    let xml = read(call, kind).await?.ok_or_else(|| not_found(call, code, what))?;
    from_xml(&xml).ok_or_else(|| {
        fail(Code::InternalError, format!("the bucket's {what} cannot be read; put or delete it"))
    })
}

pub(super) async fn put<T: Default>(call: &Call, kind: Kind, value: &impl Serialize) -> Result<T> {
    write(call, kind, Some(&to_xml(value))).await
}

pub(super) async fn write<T: Default>(call: &Call, kind: Kind, text: Option<&str>) -> Result<T> {
    call.backend.settings.write(&call.target.bucket, kind, text).await.map(|()| T::default())
}

macro_rules! deletions {
    ($($name:ident: $kind:ident;)*) => {
        $(pub(super) async fn $name<I, T: Default>(call: &Call, _: I) -> Result<T> {
            write(call, Kind::$kind, None).await
        })*
    };
}

deletions! {
    delete_policy: Policy;
    delete_block: PublicAccessBlock;
    delete_ownership: Ownership;
    delete_cors: Cors;
    delete_website: Website;
    delete_tags: Tags;
}

pub(super) async fn get_policy(
    call: &Call,
    _: GetBucketPolicyInput,
) -> Result<GetBucketPolicyOutput> {
    let policy = read(call, Kind::Policy)
        .await?
        .ok_or_else(|| not_found(call, "NoSuchBucketPolicy", "policy"))?;
    call.reply_with("content-type", "application/json");
    Ok(GetBucketPolicyOutput { policy: Some(policy) })
}

pub(super) async fn put_policy(
    call: &Call,
    input: PutBucketPolicyInput,
) -> Result<PutBucketPolicyOutput> {
    let config = call.current_config().await?;
    if ParsedPolicy::parse(&input.policy, &input.bucket)?.is_public && config.blocks_public_policy()
    {
        return Err(denied("the bucket's public access block refuses public policies"));
    }
    write(call, Kind::Policy, Some(&input.policy)).await
}

pub(super) async fn get_status(
    call: &Call,
    _: GetBucketPolicyStatusInput,
) -> Result<GetBucketPolicyStatusOutput> {
    let config = call.current_config().await?;
    let is_public = config.policy.as_ref().is_some_and(|it| it.is_public)
        || (config.acl.is_public() && config.honours_public_acls());
    Ok(GetBucketPolicyStatusOutput {
        policy_status: Some(PolicyStatus { is_public: Some(is_public) }),
    })
}

pub(super) async fn get_block(
    call: &Call,
    _: GetPublicAccessBlockInput,
) -> Result<GetPublicAccessBlockOutput> {
    let block = get(
        call,
        Kind::PublicAccessBlock,
        "NoSuchPublicAccessBlockConfiguration",
        "public access block",
    )
    .await?;
    Ok(GetPublicAccessBlockOutput { public_access_block_configuration: Some(block) })
}

pub(super) async fn put_block(
    call: &Call,
    input: PutPublicAccessBlockInput,
) -> Result<PutPublicAccessBlockOutput> {
    let mut block = input.public_access_block_configuration;
    for field in [
        &mut block.block_public_acls,
        &mut block.block_public_policy,
        &mut block.ignore_public_acls,
        &mut block.restrict_public_buckets,
    ] {
        field.get_or_insert(false);
    }
    put(call, Kind::PublicAccessBlock, &block).await
}

pub(super) async fn get_ownership(
    call: &Call,
    _: GetBucketOwnershipControlsInput,
) -> Result<GetBucketOwnershipControlsOutput> {
    let controls =
        get(call, Kind::Ownership, "OwnershipControlsNotFoundError", "ownership controls").await?;
    Ok(GetBucketOwnershipControlsOutput { ownership_controls: Some(controls) })
}

pub(super) async fn put_ownership(
    call: &Call,
    input: PutBucketOwnershipControlsInput,
) -> Result<PutBucketOwnershipControlsOutput> {
    let [rule] = &input.ownership_controls.rules[..] else {
        return Err(fail(Code::MalformedXML, "ownership controls have one Rule"));
    };
    let is_private = call.current_config().await?.acl.is_only_for_owner();
    check_ownership(rule.object_ownership.as_str(), is_private, Code::MalformedXML)?;
    put(call, Kind::Ownership, &input.ownership_controls).await
}

/// `is_private` is about the bucket's ACL. `code` is the error for a name that is not known.
pub(super) fn check_ownership(name: &str, is_private: bool, code: Code) -> Result<()> {
    require(
        OWNERSHIPS.contains(&name),
        code,
        &format!("the object ownership is one of {}", OWNERSHIPS.join(", ")),
    )?;
    let message = "a bucket that does not allow ACLs must have a private one";
    require(
        is_private || name != OWNER_ENFORCED,
        Code::InvalidBucketAclWithObjectOwnership,
        message,
    )
}

pub(super) async fn get_cors(call: &Call, _: GetBucketCorsInput) -> Result<GetBucketCorsOutput> {
    let CORSConfiguration { cors_rules } =
        get(call, Kind::Cors, "NoSuchCORSConfiguration", "CORS configuration").await?;
    Ok(GetBucketCorsOutput { cors_rules: Some(cors_rules) })
}

pub(super) async fn put_cors(
    call: &Call,
    input: PutBucketCorsInput,
) -> Result<PutBucketCorsOutput> {
    cors::check(&input.cors_configuration, call.body.len())?;
    put(call, Kind::Cors, &input.cors_configuration).await
}

pub(super) async fn get_website(
    call: &Call,
    _: GetBucketWebsiteInput,
) -> Result<GetBucketWebsiteOutput> {
    let WebsiteConfiguration {
        error_document,
        index_document,
        redirect_all_requests_to,
        routing_rules,
    } = get(call, Kind::Website, "NoSuchWebsiteConfiguration", "website configuration").await?;
    Ok(GetBucketWebsiteOutput {
        error_document,
        index_document,
        redirect_all_requests_to,
        routing_rules,
    })
}

pub(super) async fn put_website(
    call: &Call,
    input: PutBucketWebsiteInput,
) -> Result<PutBucketWebsiteOutput> {
    website::check(&input.website_configuration, call.body.len())?;
    put(call, Kind::Website, &input.website_configuration).await
}

pub(super) async fn get_tags(
    call: &Call,
    _: GetBucketTaggingInput,
) -> Result<GetBucketTaggingOutput> {
    let Tagging { tag_set } = get(call, Kind::Tags, "NoSuchTagSet", "tags").await?;
    Ok(GetBucketTaggingOutput { tag_set })
}

pub(super) async fn put_tags(
    call: &Call,
    input: PutBucketTaggingInput,
) -> Result<PutBucketTaggingOutput> {
    call.reply_as(http::StatusCode::NO_CONTENT);
    write(call, Kind::Tags, stored_tags(input.tagging.tag_set)?.as_deref()).await
}

/// `None` if there are none.
pub(super) fn stored_tags(tags: Vec<Tag>) -> Result<Option<String>> {
    let tag_set =
        attributes::tag_set(attributes::checked_tags(attributes::pairs_of(tags), MAX_BUCKET_TAGS)?);
    Ok((!tag_set.is_empty()).then(|| to_xml(&Tagging { tag_set })))
}

pub(super) fn not_found(call: &Call, code: &'static str, what: &str) -> Failure {
    fail_as(code, http::StatusCode::NOT_FOUND, format!("the bucket has no {what}"))
        .with("BucketName", &call.target.bucket)
}
