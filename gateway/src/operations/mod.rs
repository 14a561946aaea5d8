//! The operations that are supported, each with the query parameters and whatever else it takes.
//! s3s answers `NotImplemented` to the rest.

mod acl;
mod buckets;
mod complete;
mod copy;
mod delete;
mod lifecycle;
mod list;
mod multipart;
mod read;
mod retention;
mod tags;
mod versioning;
mod write;

use std::sync::Arc;

use s3s::{S3Error, S3ErrorCode, S3Request, S3Response, S3Result, dto};

use crate::call::{Call, lock};
use crate::failure::{Failure, Result, fail};
use crate::support::{self, Content};

pub(crate) struct Operations;

/// What only some operations take.
#[derive(PartialEq)]
enum Extra {
    /// The headers that make a write conditional.
    Conditions,
    /// An XML body.
    Xml,
}

fn check(call: &Call, parameters: &str, extras: &[Extra]) -> Result<()> {
    support::check_query(call, parameters)?;
    if !extras.contains(&Extra::Conditions) {
        support::refuse_conditions(call)?;
    }
    match (call.content, extras.contains(&Extra::Xml)) {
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

macro_rules! operations {
    ($($method:ident($input:ident) -> $output:ident = $handler:path, $parameters:expr $(, $extra:ident)*;)*) => {
        #[async_trait::async_trait]
        impl s3s::S3 for Operations {
            $(async fn $method(&self, request: S3Request<dto::$input>) -> S3Result<S3Response<dto::$output>> {
                let call: &Arc<Call> = request.extensions.get().ok_or(S3ErrorCode::InternalError)?;
                let outcome = async {
                    check(call, $parameters, &[$(Extra::$extra),*])?;
                    $handler(call, request.input).await
                };
                outcome.await.map(S3Response::new).map_err(|failure| set_aside(call, failure))
            })*
        }
    };
}

operations! {
    create_bucket(CreateBucketInput) -> CreateBucketOutput = buckets::create, "", Xml;
    delete_bucket(DeleteBucketInput) -> DeleteBucketOutput = buckets::delete, "";
    head_bucket(HeadBucketInput) -> HeadBucketOutput = buckets::head, "";
    list_buckets(ListBucketsInput) -> ListBucketsOutput = buckets::list, "bucket-region continuation-token max-buckets prefix";
    get_bucket_location(GetBucketLocationInput) -> GetBucketLocationOutput = buckets::location, "location";
    get_bucket_versioning(GetBucketVersioningInput) -> GetBucketVersioningOutput = versioning::get, "versioning";
    put_bucket_versioning(PutBucketVersioningInput) -> PutBucketVersioningOutput = versioning::put, "versioning", Xml;
    get_object_lock_configuration(GetObjectLockConfigurationInput) -> GetObjectLockConfigurationOutput = versioning::get_locking, "object-lock";
    put_object_lock_configuration(PutObjectLockConfigurationInput) -> PutObjectLockConfigurationOutput = versioning::put_locking, "object-lock", Xml;
    get_bucket_lifecycle_configuration(GetBucketLifecycleConfigurationInput) -> GetBucketLifecycleConfigurationOutput = lifecycle::get, "lifecycle";
    put_bucket_lifecycle_configuration(PutBucketLifecycleConfigurationInput) -> PutBucketLifecycleConfigurationOutput = lifecycle::put, "lifecycle", Xml;
    delete_bucket_lifecycle(DeleteBucketLifecycleInput) -> DeleteBucketLifecycleOutput = lifecycle::delete, "lifecycle";
    get_object_retention(GetObjectRetentionInput) -> GetObjectRetentionOutput = retention::get, "retention versionId";
    put_object_retention(PutObjectRetentionInput) -> PutObjectRetentionOutput = retention::put, "retention versionId", Xml;
    get_object_legal_hold(GetObjectLegalHoldInput) -> GetObjectLegalHoldOutput = retention::get_hold, "legal-hold versionId";
    put_object_legal_hold(PutObjectLegalHoldInput) -> PutObjectLegalHoldOutput = retention::put_hold, "legal-hold versionId", Xml;
    get_bucket_acl(GetBucketAclInput) -> GetBucketAclOutput = acl::get_for_bucket, "acl";
    put_bucket_acl(PutBucketAclInput) -> PutBucketAclOutput = acl::put_for_bucket, "acl", Xml;
    get_object_acl(GetObjectAclInput) -> GetObjectAclOutput = acl::get_for_object, "acl versionId";
    put_object_acl(PutObjectAclInput) -> PutObjectAclOutput = acl::put_for_object, "acl versionId", Xml;
    list_objects(ListObjectsInput) -> ListObjectsOutput = list::v1, "delimiter encoding-type marker max-keys prefix";
    list_objects_v2(ListObjectsV2Input) -> ListObjectsV2Output = list::v2, "list-type continuation-token delimiter encoding-type fetch-owner max-keys prefix start-after";
    list_object_versions(ListObjectVersionsInput) -> ListObjectVersionsOutput = list::versions, "versions delimiter encoding-type key-marker max-keys prefix version-id-marker";
    list_multipart_uploads(ListMultipartUploadsInput) -> ListMultipartUploadsOutput = list::uploads, "uploads delimiter encoding-type key-marker max-uploads prefix upload-id-marker";
    get_object(GetObjectInput) -> GetObjectOutput = read::get, read::PARAMETERS;
    head_object(HeadObjectInput) -> HeadObjectOutput = read::head, read::PARAMETERS;
    get_object_attributes(GetObjectAttributesInput) -> GetObjectAttributesOutput = read::describe, "attributes versionId";
    put_object(PutObjectInput) -> PutObjectOutput = write::put, "", Conditions;
    copy_object(CopyObjectInput) -> CopyObjectOutput = copy::object, "", Conditions;
    delete_object(DeleteObjectInput) -> DeleteObjectOutput = delete::one, "versionId", Conditions;
    delete_objects(DeleteObjectsInput) -> DeleteObjectsOutput = delete::many, "delete", Conditions, Xml;
    get_object_tagging(GetObjectTaggingInput) -> GetObjectTaggingOutput = tags::get, "tagging versionId";
    put_object_tagging(PutObjectTaggingInput) -> PutObjectTaggingOutput = tags::put, "tagging versionId", Xml;
    delete_object_tagging(DeleteObjectTaggingInput) -> DeleteObjectTaggingOutput = tags::delete, "tagging versionId";
    // Some clients send a condition here as well as to the completion, so it is not refused.
    create_multipart_upload(CreateMultipartUploadInput) -> CreateMultipartUploadOutput = multipart::create, "uploads", Conditions;
    upload_part(UploadPartInput) -> UploadPartOutput = multipart::put_part, "partNumber uploadId";
    upload_part_copy(UploadPartCopyInput) -> UploadPartCopyOutput = copy::part, "partNumber uploadId";
    list_parts(ListPartsInput) -> ListPartsOutput = multipart::list_parts, "uploadId max-parts part-number-marker";
    abort_multipart_upload(AbortMultipartUploadInput) -> AbortMultipartUploadOutput = multipart::abort, "uploadId";
    complete_multipart_upload(CompleteMultipartUploadInput) -> CompleteMultipartUploadOutput = complete::complete, "uploadId", Conditions, Xml;
}
