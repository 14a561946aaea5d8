//! The operations that are supported, each with the action that its caller must be allowed, and with the query
//! parameters and whatever else it takes.
//! s3s answers `NotImplemented` to the rest.

mod absent;
mod acl;
mod buckets;
mod complete;
mod copy;
mod delete;
mod encryption;
mod lifecycle;
mod list;
mod multipart;
mod read;
mod retention;
mod router;
mod settings;
mod tags;
mod versioning;
mod write;

use std::sync::Arc;

use futures_util::future::BoxFuture;
use s3s::{S3Error, S3ErrorCode, S3Request, S3Response, S3Result, dto};

pub(crate) use self::router::Router;
use crate::access::{Action, gate};
use crate::call::{Call, lock};
use crate::failure::{Failure, Result, fail};
use crate::support::{self, Content};

struct Operations;

/// What only some operations take.
#[derive(PartialEq)]
enum Extra {
    /// The headers that make a write conditional.
    Conditions,
    /// An XML body.
    Xml,
    /// A body of JSON.
    Json,
}

fn check(call: &Call, parameters: &str, extras: &[Extra]) -> Result<()> {
    support::check_query(call, parameters)?;
    if !extras.contains(&Extra::Conditions) {
        support::refuse_conditions(call)?;
    }
    match (call.content, extras.contains(&Extra::Xml)) {
        (Content::Unchecked, _) if extras.contains(&Extra::Json) => Ok(()),
        (Content::Nothing, _) | (Content::Xml, true) => Ok(()),
        // s3s passes over text before the root element, and would then drop what it does not know.
        (Content::Unchecked, true) => {
            Err(fail(S3ErrorCode::MalformedXML, "the body does not start with its root element"))
        }
        (_, false) => Err(fail(S3ErrorCode::UnexpectedContent, "this operation takes no body")),
    }
}

/// Keeps `failure` for the reply, and gives s3s an error that stands for it.
fn set_aside(call: &Call, failure: Failure) -> S3Error {
    let code = failure.error.code().clone();
    *lock(&call.failure) = Some(failure);
    code.into()
}

/// No operation can be listed without an action, and none runs until the [gate] has allowed that.
macro_rules! operations {
    ($($method:ident($input:ident) -> $output:ident = $handler:path, $action:ident, $parameters:expr $(, $extra:ident)*;)*) => {
        /// The names of those that s3s routes, as in AWS's reference.
        pub fn names() -> Vec<&'static str> {
            vec![$(name_of(stringify!($input))),*]
        }

        #[async_trait::async_trait]
        impl s3s::S3 for Operations {
            $(async fn $method(&self, request: S3Request<dto::$input>) -> S3Result<S3Response<dto::$output>> {
                let call: &Arc<Call> = request.extensions.get().ok_or(S3ErrorCode::InternalError)?;
                let _ = call.operation.set(name_of(stringify!($input)));
                let outcome = async {
                    begin(call, Action::$action, $parameters, &[$(Extra::$extra),*]).await?;
                    $handler(call, request.input).await
                };
                outcome.await.map(S3Response::new).map_err(|failure| set_aside(call, failure))
            })*
        }
    };
}

fn name_of(input: &'static str) -> &'static str {
    input.trim_end_matches("Input")
}

/// It is boxed so that each operation does not have a copy of the gate's code.
fn begin<'a>(
    call: &'a Call,
    action: Action,
    parameters: &'a str,
    extras: &'a [Extra],
) -> BoxFuture<'a, Result<()>> {
    Box::pin(async move {
        gate::admit(call, action).await?;
        check(call, parameters, extras)
    })
}

operations! {
    create_bucket(CreateBucketInput) -> CreateBucketOutput = buckets::create, CreateBucket, "", Xml;
    delete_bucket(DeleteBucketInput) -> DeleteBucketOutput = buckets::delete, DeleteBucket, "";
    head_bucket(HeadBucketInput) -> HeadBucketOutput = buckets::head, HeadBucket, "";
    list_buckets(ListBucketsInput) -> ListBucketsOutput = buckets::list, ListAllMyBuckets, "bucket-region continuation-token max-buckets prefix";
    get_bucket_location(GetBucketLocationInput) -> GetBucketLocationOutput = buckets::location, GetBucketLocation, "location";
    get_bucket_versioning(GetBucketVersioningInput) -> GetBucketVersioningOutput = versioning::get, GetBucketVersioning, "versioning";
    put_bucket_versioning(PutBucketVersioningInput) -> PutBucketVersioningOutput = versioning::put, PutBucketVersioning, "versioning", Xml;
    get_object_lock_configuration(GetObjectLockConfigurationInput) -> GetObjectLockConfigurationOutput = versioning::get_locking, GetBucketObjectLockConfiguration, "object-lock";
    put_object_lock_configuration(PutObjectLockConfigurationInput) -> PutObjectLockConfigurationOutput = versioning::put_locking, PutBucketObjectLockConfiguration, "object-lock", Xml;
    get_bucket_lifecycle_configuration(GetBucketLifecycleConfigurationInput) -> GetBucketLifecycleConfigurationOutput = lifecycle::get, GetLifecycleConfiguration, "lifecycle";
    put_bucket_lifecycle_configuration(PutBucketLifecycleConfigurationInput) -> PutBucketLifecycleConfigurationOutput = lifecycle::put, PutLifecycleConfiguration, "lifecycle", Xml;
    delete_bucket_lifecycle(DeleteBucketLifecycleInput) -> DeleteBucketLifecycleOutput = lifecycle::delete, PutLifecycleConfiguration, "lifecycle";
    get_object_retention(GetObjectRetentionInput) -> GetObjectRetentionOutput = retention::get, GetObjectRetention, "retention versionId";
    put_object_retention(PutObjectRetentionInput) -> PutObjectRetentionOutput = retention::put, PutObjectRetention, "retention versionId", Xml;
    get_object_legal_hold(GetObjectLegalHoldInput) -> GetObjectLegalHoldOutput = retention::get_hold, GetObjectLegalHold, "legal-hold versionId";
    put_object_legal_hold(PutObjectLegalHoldInput) -> PutObjectLegalHoldOutput = retention::put_hold, PutObjectLegalHold, "legal-hold versionId", Xml;
    get_bucket_acl(GetBucketAclInput) -> GetBucketAclOutput = acl::get_for_bucket, GetBucketAcl, "acl";
    put_bucket_acl(PutBucketAclInput) -> PutBucketAclOutput = acl::put_for_bucket, PutBucketAcl, "acl", Xml;
    get_bucket_policy(GetBucketPolicyInput) -> GetBucketPolicyOutput = settings::get_policy, GetBucketPolicy, "policy";
    put_bucket_policy(PutBucketPolicyInput) -> PutBucketPolicyOutput = settings::put_policy, PutBucketPolicy, "policy", Json;
    delete_bucket_policy(DeleteBucketPolicyInput) -> DeleteBucketPolicyOutput = settings::delete_policy, DeleteBucketPolicy, "policy";
    get_bucket_policy_status(GetBucketPolicyStatusInput) -> GetBucketPolicyStatusOutput = settings::get_status, GetBucketPolicyStatus, "policyStatus";
    get_public_access_block(GetPublicAccessBlockInput) -> GetPublicAccessBlockOutput = settings::get_block, GetBucketPublicAccessBlock, "publicAccessBlock";
    put_public_access_block(PutPublicAccessBlockInput) -> PutPublicAccessBlockOutput = settings::put_block, PutBucketPublicAccessBlock, "publicAccessBlock", Xml;
    delete_public_access_block(DeletePublicAccessBlockInput) -> DeletePublicAccessBlockOutput = settings::delete_block, PutBucketPublicAccessBlock, "publicAccessBlock";
    get_bucket_ownership_controls(GetBucketOwnershipControlsInput) -> GetBucketOwnershipControlsOutput = settings::get_ownership, GetBucketOwnershipControls, "ownershipControls";
    put_bucket_ownership_controls(PutBucketOwnershipControlsInput) -> PutBucketOwnershipControlsOutput = settings::put_ownership, PutBucketOwnershipControls, "ownershipControls", Xml;
    delete_bucket_ownership_controls(DeleteBucketOwnershipControlsInput) -> DeleteBucketOwnershipControlsOutput = settings::delete_ownership, PutBucketOwnershipControls, "ownershipControls";
    get_bucket_cors(GetBucketCorsInput) -> GetBucketCorsOutput = settings::get_cors, GetBucketCors, "cors";
    put_bucket_cors(PutBucketCorsInput) -> PutBucketCorsOutput = settings::put_cors, PutBucketCors, "cors", Xml;
    delete_bucket_cors(DeleteBucketCorsInput) -> DeleteBucketCorsOutput = settings::delete_cors, PutBucketCors, "cors";
    get_bucket_website(GetBucketWebsiteInput) -> GetBucketWebsiteOutput = settings::get_website, GetBucketWebsite, "website";
    put_bucket_website(PutBucketWebsiteInput) -> PutBucketWebsiteOutput = settings::put_website, PutBucketWebsite, "website", Xml;
    delete_bucket_website(DeleteBucketWebsiteInput) -> DeleteBucketWebsiteOutput = settings::delete_website, DeleteBucketWebsite, "website";
    get_bucket_tagging(GetBucketTaggingInput) -> GetBucketTaggingOutput = settings::get_tags, GetBucketTagging, "tagging";
    put_bucket_tagging(PutBucketTaggingInput) -> PutBucketTaggingOutput = settings::put_tags, PutBucketTagging, "tagging", Xml;
    delete_bucket_tagging(DeleteBucketTaggingInput) -> DeleteBucketTaggingOutput = settings::delete_tags, PutBucketTagging, "tagging";
    get_bucket_encryption(GetBucketEncryptionInput) -> GetBucketEncryptionOutput = encryption::get, GetEncryptionConfiguration, "encryption";
    put_bucket_encryption(PutBucketEncryptionInput) -> PutBucketEncryptionOutput = encryption::put, PutEncryptionConfiguration, "encryption", Xml;
    delete_bucket_encryption(DeleteBucketEncryptionInput) -> DeleteBucketEncryptionOutput = encryption::delete, PutEncryptionConfiguration, "encryption";
    get_bucket_accelerate_configuration(GetBucketAccelerateConfigurationInput) -> GetBucketAccelerateConfigurationOutput = absent::off, GetAccelerateConfiguration, "accelerate";
    get_bucket_logging(GetBucketLoggingInput) -> GetBucketLoggingOutput = absent::off, GetBucketLogging, "logging";
    get_bucket_notification_configuration(GetBucketNotificationConfigurationInput) -> GetBucketNotificationConfigurationOutput = absent::off, GetBucketNotification, "notification";
    get_bucket_request_payment(GetBucketRequestPaymentInput) -> GetBucketRequestPaymentOutput = absent::payment, GetBucketRequestPayment, "requestPayment";
    get_bucket_replication(GetBucketReplicationInput) -> GetBucketReplicationOutput = absent::replication, GetReplicationConfiguration, "replication";
    get_object_acl(GetObjectAclInput) -> GetObjectAclOutput = acl::get_for_object, GetObjectAcl, "acl versionId";
    put_object_acl(PutObjectAclInput) -> PutObjectAclOutput = acl::put_for_object, PutObjectAcl, "acl versionId", Xml;
    list_objects(ListObjectsInput) -> ListObjectsOutput = list::v1, ListBucket, "delimiter encoding-type marker max-keys prefix";
    list_objects_v2(ListObjectsV2Input) -> ListObjectsV2Output = list::v2, ListBucket, "list-type continuation-token delimiter encoding-type fetch-owner max-keys prefix start-after";
    list_object_versions(ListObjectVersionsInput) -> ListObjectVersionsOutput = list::versions, ListBucketVersions, "versions delimiter encoding-type key-marker max-keys prefix version-id-marker";
    list_multipart_uploads(ListMultipartUploadsInput) -> ListMultipartUploadsOutput = list::uploads, ListBucketMultipartUploads, "uploads delimiter encoding-type key-marker max-uploads prefix upload-id-marker";
    get_object(GetObjectInput) -> GetObjectOutput = read::get, GetObject, read::PARAMETERS;
    head_object(HeadObjectInput) -> HeadObjectOutput = read::head, GetObject, read::PARAMETERS;
    get_object_attributes(GetObjectAttributesInput) -> GetObjectAttributesOutput = read::describe, GetObject, "attributes versionId";
    put_object(PutObjectInput) -> PutObjectOutput = write::put, PutObject, "", Conditions;
    copy_object(CopyObjectInput) -> CopyObjectOutput = copy::object, PutObject, "", Conditions;
    delete_object(DeleteObjectInput) -> DeleteObjectOutput = delete::one, DeleteObject, "versionId", Conditions;
    delete_objects(DeleteObjectsInput) -> DeleteObjectsOutput = delete::many, DeleteObjects, "delete", Conditions, Xml;
    get_object_tagging(GetObjectTaggingInput) -> GetObjectTaggingOutput = tags::get, GetObjectTagging, "tagging versionId";
    put_object_tagging(PutObjectTaggingInput) -> PutObjectTaggingOutput = tags::put, PutObjectTagging, "tagging versionId", Xml;
    delete_object_tagging(DeleteObjectTaggingInput) -> DeleteObjectTaggingOutput = tags::delete, DeleteObjectTagging, "tagging versionId";
    // Some clients send a condition here as well as to the completion, so it is not refused.
    create_multipart_upload(CreateMultipartUploadInput) -> CreateMultipartUploadOutput = multipart::create, PutObject, "uploads", Conditions;
    upload_part(UploadPartInput) -> UploadPartOutput = multipart::put_part, ContinueUpload, "partNumber uploadId";
    upload_part_copy(UploadPartCopyInput) -> UploadPartCopyOutput = copy::part, ContinueUpload, "partNumber uploadId";
    list_parts(ListPartsInput) -> ListPartsOutput = multipart::list_parts, ListMultipartUploadParts, "uploadId max-parts part-number-marker";
    abort_multipart_upload(AbortMultipartUploadInput) -> AbortMultipartUploadOutput = multipart::abort, AbortMultipartUpload, "uploadId";
    complete_multipart_upload(CompleteMultipartUploadInput) -> CompleteMultipartUploadOutput = complete::complete, ContinueUpload, "uploadId", Conditions, Xml;
}
