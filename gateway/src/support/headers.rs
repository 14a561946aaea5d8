//! The rule, applied to headers.

use http::Method;
use s3s::S3ErrorCode as Code;

use super::can_ignore;
use crate::call::{CONDITIONS, Call};
use crate::checksum::Algorithm;
use crate::encryption;
use crate::failure::{Failure, Result, require, unsupported};

/// After `x-amz-`: those that the rule would refuse, but that are acted on or that ask only for what
/// is so already.
const HONOURED: [&str; 28] = [
    "acl",
    "bucket-object-lock-enabled",
    // AWS once asked for this before it would add locks to a bucket.
    "bucket-object-lock-token",
    "bypass-governance-retention",
    "checksum-algorithm",
    "checksum-mode",
    "checksum-type",
    // The owner can always change a policy.
    "confirm-remove-self-bucket-access",
    "copy-source-if-match",
    "copy-source-if-modified-since",
    "copy-source-if-none-match",
    "copy-source-if-unmodified-since",
    "copy-source-server-side-encryption-customer-algorithm",
    "copy-source-server-side-encryption-customer-key",
    "copy-source-server-side-encryption-customer-key-md5",
    "grant-full-control",
    "grant-read",
    "grant-read-acp",
    "grant-write",
    "grant-write-acp",
    "object-lock-legal-hold",
    "object-lock-mode",
    "object-lock-retain-until-date",
    "sdk-checksum-algorithm",
    "server-side-encryption-customer-algorithm",
    "server-side-encryption-customer-key",
    "server-side-encryption-customer-key-md5",
    "website-redirect-location",
];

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
            _ if rest.strip_prefix("checksum-").is_some_and(|it| Algorithm::named(it).is_ok()) => {
                true
            }
            "bucket-namespace" => ["", "global"].contains(&value),
            "copy-source-range" => is_of_upload || value.is_empty(),
            "if-match-last-modified-time" | "if-match-size" => {
                call.method == Method::DELETE || value.is_empty()
            }
            "if-match-initiated-time" => {
                (is_of_upload && call.method == Method::DELETE) || value.is_empty()
            }
            "server-side-encryption" => encryption::check_algorithm(name, value).map(|()| true)?,
            // It means something only with a KMS key.
            "server-side-encryption-bucket-key-enabled" => true,
            "server-side-encryption-aws-kms-key-id" | "server-side-encryption-context"
                if !value.is_empty() =>
            {
                return Err(encryption::no_kms().with("Header", name));
            }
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
