//! A bucket's encryption settings. The default is always AES256, so all that can be set is whether SSE-C is allowed.

use s3s::S3ErrorCode as Code;
use s3s::dto::*;

use super::settings::{read, write};
use crate::call::{Call, lock};
use crate::encryption::{CIPHER, check_algorithm, no_kms};
use crate::failure::{Result, fail, require};
use crate::reply::XML_DECLARATION;
use crate::settings::Kind;
use crate::support::Element;

const ROOT: &str = "ServerSideEncryptionConfiguration";

pub(super) async fn get(
    call: &Call,
    _: GetBucketEncryptionInput,
) -> Result<GetBucketEncryptionOutput> {
    let blocked = read(call, Kind::NoCustomerKeys).await?;
    let blocked = blocked.map_or("", |_| "<BlockedEncryptionTypes><EncryptionType>SSE-C</EncryptionType></BlockedEncryptionTypes>");
    *lock(&call.own_xml) = Some(format!(
        "{XML_DECLARATION}<{ROOT} xmlns=\"http://s3.amazonaws.com/doc/2006-03-01/\"><Rule><ApplyServerSideEncryptionByDefault>\
         <SSEAlgorithm>{CIPHER}</SSEAlgorithm></ApplyServerSideEncryptionByDefault><BucketKeyEnabled>false</BucketKeyEnabled>\
         {blocked}</Rule></{ROOT}>"
    ));
    Ok(Default::default())
}

pub(super) async fn put(
    call: &Call,
    _: PutBucketEncryptionInput,
) -> Result<PutBucketEncryptionOutput> {
    let root = Element::parse(&call.body)?;
    let [rule] = &root.children[..] else {
        return Err(fail(Code::MalformedXML, "an encryption configuration has one Rule"));
    };
    if let Some(default) = rule.child("ApplyServerSideEncryptionByDefault") {
        let algorithm = default
            .text_of("SSEAlgorithm")
            .ok_or_else(|| fail(Code::MalformedXML, "the SSEAlgorithm is missing"))?;
        check_algorithm("SSEAlgorithm", algorithm)?;
        default.text_of("KMSMasterKeyID").map_or(Ok(()), |_| Err(no_kms()))?;
    }
    let blocked = Vec::from_iter(
        rule.child("BlockedEncryptionTypes")
            .iter()
            .flat_map(|it| &it.children)
            .map(|it| &it.text[..]),
    );
    require(
        matches!(blocked[..], [] | ["NONE" | "SSE-C"]),
        Code::MalformedXML,
        "the blocked EncryptionType is SSE-C or NONE",
    )?;
    write(call, Kind::NoCustomerKeys, (blocked == ["SSE-C"]).then_some("true")).await
}

pub(super) async fn delete(
    call: &Call,
    _: DeleteBucketEncryptionInput,
) -> Result<DeleteBucketEncryptionOutput> {
    write(call, Kind::NoCustomerKeys, None).await
}
