//! What a request may ask for. All else is refused, since passing over it would be a silent success.

use s3s::S3ErrorCode as Code;

use crate::call::Call;
use crate::failure::{Result, invalid_argument, require, unsupported};

/// After `x-amz-`: those that are acted on, and then those that ask for nothing here.
const HEADERS: &[&str] = &[
    "checksum-algorithm",
    "checksum-crc32",
    "checksum-crc32c",
    "checksum-crc64nvme",
    "checksum-mode",
    "checksum-sha1",
    "checksum-sha256",
    "checksum-type",
    "content-sha256",
    "copy-source",
    "copy-source-if-match",
    "copy-source-if-modified-since",
    "copy-source-if-none-match",
    "copy-source-if-unmodified-since",
    "date",
    "decoded-content-length",
    "if-match-last-modified-time",
    "if-match-size",
    "max-parts",
    "metadata-directive",
    "mp-object-size",
    "object-attributes",
    "part-number-marker",
    "sdk-checksum-algorithm",
    "storage-class",
    "tagging",
    "tagging-directive",
    "trailer",
    "api-version",
    "bypass-governance-retention",
    "optional-object-attributes",
    "request-payer",
    "te",
    "user-agent",
];

pub(crate) fn check_headers(call: &Call) -> Result<()> {
    // The range would take the place of the whole object.
    if call.headers.contains_key("content-range") && call.query.get("uploadId").is_none() {
        return Err(unsupported("writing a range of an object"));
    }
    for (name, value) in call.query.0.iter().filter(|(name, _)| name.starts_with("response-")) {
        let is_header = http::HeaderValue::from_bytes(value.as_bytes()).is_ok();
        if !is_header {
            return Err(invalid_argument(name, value, format!("{name:?} cannot be a header")));
        }
    }
    for name in call.headers.keys() {
        let Some(rest) = name.as_str().strip_prefix("x-amz-") else { continue };
        let value = call.header(name.as_str()).unwrap_or_default();
        let is_supported = match rest {
            // These say only what is so of every object.
            "acl" => {
                ["", "private", "bucket-owner-read", "bucket-owner-full-control"].contains(&value)
            }
            "copy-source-range" => call.query.get("uploadId").is_some(),
            "server-side-encryption" => value == "AES256",
            "object-ownership" => value == "BucketOwnerEnforced",
            "bucket-object-lock-enabled" => value.eq_ignore_ascii_case("false"),
            "expected-bucket-owner" | "source-expected-bucket-owner" => {
                require(
                    call.owner().id.as_deref() == Some(value),
                    Code::AccessDenied,
                    "the bucket has another owner",
                )?;
                true
            }
            _ => rest.starts_with("meta-") || HEADERS.contains(&rest),
        };
        if !is_supported {
            return Err(unsupported(format_args!("the header {name}, or that value for it,")));
        }
    }
    Ok(())
}

/// s3s routes a subresource that it does not know as if it were absent, which could turn an unknown
/// request into a put or a deletion. AWS leaves names that start with `x-` to the caller.
pub(crate) fn check_query(call: &Call, known: &str) -> Result<()> {
    let is_known =
        |name: &str| name.starts_with("x-") || known.split(' ').any(|known| known == name);
    call.query.0.iter().find(|(name, _)| !is_known(name)).map_or(Ok(()), |(name, _)| {
        Err(unsupported(format_args!("the parameter {name:?}, in this request,")))
    })
}
