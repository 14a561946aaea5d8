//! The rule, applied to headers.

use http::Method;
use s3s::S3ErrorCode as Code;

use super::{asks_for_nothing, can_ignore};
use crate::call::{CONDITIONS, Call};
use crate::failure::{Failure, Result, require, unsupported};

/// After `x-amz-`: those that the rule would refuse, but that are acted on or that ask only for what
/// is so already.
const HONOURED: [&str; 19] = [
    "bucket-object-lock-enabled",
    "bypass-governance-retention",
    "checksum-algorithm",
    "checksum-crc32",
    "checksum-crc32c",
    "checksum-crc64nvme",
    "checksum-mode",
    "checksum-sha1",
    "checksum-sha256",
    "checksum-type",
    "copy-source-if-match",
    "copy-source-if-modified-since",
    "copy-source-if-none-match",
    "copy-source-if-unmodified-since",
    "object-lock-legal-hold",
    "object-lock-mode",
    "object-lock-retain-until-date",
    "sdk-checksum-algorithm",
    // It means something only with a KMS key, and that is refused.
    "server-side-encryption-bucket-key-enabled",
];

/// With one owner, these access lists are all the private one.
const PRIVATE_ACLS: [&str; 3] = ["private", "bucket-owner-read", "bucket-owner-full-control"];

pub(crate) fn check_headers(call: &Call) -> Result<()> {
    let is_of_upload = call.query.get("uploadId").is_some();
    // The range would take the place of the whole object.
    if call.headers.contains_key("content-range") && !is_of_upload {
        return Err(unsupported("writing a range of an object").with("Header", "Content-Range"));
    }
    for (name, value) in &call.headers {
        let name = name.as_str();
        let Some(rest) = name.strip_prefix("x-amz-") else { continue };
        let value = &String::from_utf8_lossy(value.as_bytes())[..];
        let is_accepted = match rest {
            _ if rest.starts_with("meta-") || HONOURED.contains(&rest) => true,
            "acl" => PRIVATE_ACLS.contains(&value) || asks_for_nothing(name, value),
            "bucket-namespace" => ["", "global"].contains(&value),
            "copy-source-range" => is_of_upload || value.is_empty(),
            "if-match-last-modified-time" | "if-match-size" => {
                call.method == Method::DELETE || value.is_empty()
            }
            "server-side-encryption" => ["", "AES256"].contains(&value),
            "expected-bucket-owner" | "source-expected-bucket-owner" => {
                let is_owner = value.is_empty() || call.owner().id.as_deref() == Some(value);
                require(is_owner, Code::AccessDenied, "the bucket has another owner")?;
                true
            }
            _ => can_ignore(name, value),
        };
        if !is_accepted {
            return Err(refusal(name));
        }
    }
    Ok(())
}

/// For an operation that evaluates no conditions. If it is a write, it would go ahead regardless.
pub(crate) fn refuse_conditions(call: &Call) -> Result<()> {
    let is_sent = |name: &&str| call.header(name).is_some_and(|value| !value.is_empty());
    match CONDITIONS.into_iter().find(is_sent) {
        Some(name) if !call.method.is_safe() => Err(refusal(name)),
        _ => Ok(()),
    }
}

fn refusal(name: &str) -> Failure {
    unsupported(format_args!("the header {name}, with that value and in this request,"))
        .with("Header", name)
}
