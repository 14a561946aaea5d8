//! Getting and putting the access control list of a bucket or an object.

use s3s::S3ErrorCode as Code;
use s3s::dto::*;

use super::tags::amend;
use crate::access::acl::Acl;
use crate::call::{Call, name};
use crate::failure::{Result, fail, require};
use crate::settings::{BucketConfig, Kind};

pub(super) async fn get_for_bucket(
    call: &Call,
    _: GetBucketAclInput,
) -> Result<GetBucketAclOutput> {
    let config = call.current_config().await?;
    Ok(GetBucketAclOutput { grants: Some(config.acl.show(call)), owner: Some(call.owner()) })
}

pub(super) async fn get_for_object(
    call: &Call,
    input: GetObjectAclInput,
) -> Result<GetObjectAclOutput> {
    let object = call.open(&name(&input.bucket, &input.key)?, input.version_id.as_deref()).await?;
    let acl = if call.config().disables_acls() {
        Acl::default()
    } else {
        Acl::of(&object.entry().attributes)
    };
    Ok(GetObjectAclOutput {
        grants: Some(acl.show(call)),
        owner: Some(call.owner()),
        ..Default::default()
    })
}

pub(super) async fn put_for_bucket(
    call: &Call,
    input: PutBucketAclInput,
) -> Result<PutBucketAclOutput> {
    let acl = given(call, input.access_control_policy, &*call.current_config().await?)?;
    call.backend
        .settings
        .write(&input.bucket, Kind::Acl, acl.stored().as_deref())
        .await
        .map(|()| Default::default())
}

pub(super) async fn put_for_object(
    call: &Call,
    input: PutObjectAclInput,
) -> Result<PutObjectAclOutput> {
    let acl = given(call, input.access_control_policy, call.config())?;
    acl.prepare_for_object(call).await?;
    amend(call, name(&input.bucket, &input.key)?, input.version_id, |it| acl.record_in(it))
        .await
        .map(|()| Default::default())
}

fn given(call: &Call, body: Option<AccessControlPolicy>, config: &BucketConfig) -> Result<Acl> {
    let missing = || {
        fail(Code::MissingSecurityHeader, "the request has no access list")
            .with("MissingHeaderName", "x-amz-acl")
    };
    let acl = Acl::requested(call, body)?.ok_or_else(missing)?;
    require(
        !config.disables_acls(),
        Code::AccessControlListNotSupported,
        "the bucket does not allow ACLs",
    )?;
    acl.check(config).map(|()| acl)
}
