//! Access control lists. There is one, in which the owner alone may do anything.

use s3s::S3ErrorCode;
use s3s::dto::*;

use crate::call::{Call, bucket, name};
use crate::failure::{Result, fail, unsupported};

pub(super) async fn get_for_bucket(
    call: &Call,
    input: GetBucketAclInput,
) -> Result<GetBucketAclOutput> {
    call.client.bucket(&bucket(&input.bucket)?).await?;
    Ok(GetBucketAclOutput { grants: Some(vec![grant(call)]), owner: Some(call.owner()) })
}

pub(super) async fn get_for_object(
    call: &Call,
    input: GetObjectAclInput,
) -> Result<GetObjectAclOutput> {
    call.open(&name(&input.bucket, &input.key)?, input.version_id.as_deref()).await?;
    Ok(GetObjectAclOutput {
        grants: Some(vec![grant(call)]),
        owner: Some(call.owner()),
        ..Default::default()
    })
}

pub(super) async fn put_for_bucket(
    call: &Call,
    input: PutBucketAclInput,
) -> Result<PutBucketAclOutput> {
    call.client.bucket(&bucket(&input.bucket)?).await?;
    require_private(call, input.access_control_policy).map(|()| Default::default())
}

pub(super) async fn put_for_object(
    call: &Call,
    input: PutObjectAclInput,
) -> Result<PutObjectAclOutput> {
    call.open(&name(&input.bucket, &input.key)?, input.version_id.as_deref()).await?;
    require_private(call, input.access_control_policy).map(|()| Default::default())
}

fn grant(call: &Call) -> Grant {
    let (Owner { display_name, id }, type_) =
        (call.owner(), Type::from_static(Type::CANONICAL_USER));
    let grantee = Some(Grantee { display_name, id, type_, email_address: None, uri: None });
    Grant { grantee, permission: Some(Permission::from_static(Permission::FULL_CONTROL)) }
}

/// Any other list in a header has been refused already.
fn require_private(call: &Call, policy: Option<AccessControlPolicy>) -> Result<()> {
    if policy.is_none() && call.header("x-amz-acl").is_none() {
        return Err(fail(S3ErrorCode::MissingSecurityHeader, "the request has no access list")
            .with("MissingHeaderName", "x-amz-acl"));
    }
    let essence = |grant: Grant| (grant.grantee.map(|it| (it.type_, it.id)), grant.permission);
    let is_private = policy.is_none_or(|policy| {
        let owner = policy.owner.and_then(|owner| owner.id);
        let keeps_owner = owner.is_none() || owner == call.owner().id;
        keeps_owner && policy.grants.into_iter().flatten().map(essence).eq([essence(grant(call))])
    });
    is_private.then_some(()).ok_or_else(|| unsupported("access for anyone but the owner"))
}
