//! The rule, applied to a query.

use http::HeaderValue;
use s3s::S3ErrorCode as Code;

use super::can_ignore;
use crate::call::Call;
use crate::failure::{Result, invalid_argument, require, unsupported};
use crate::head::Query;

/// AWS's names for what a request acts on, in place of its bucket or object.
const SUBRESOURCES: &str = "abac accelerate acl analytics annotation attributes cors delete \
    encryption intelligent-tiering inventory legal-hold lifecycle list-type location logging \
    metadataAnnotationTable metadataConfiguration metadataInventoryTable metadataJournalTable \
    metadataTable metrics notification object-lock ownershipControls partNumber policy \
    policyStatus publicAccessBlock renameObject replication requestPayment restore retention \
    select session tagging torrent uploadId uploads versionId versioning versions website";

/// `known` has the parameters that the operation acts on, with spaces between.
pub(crate) fn check_query(call: &Call, known: &str) -> Result<()> {
    for (name, value) in &call.query.0 {
        if name.starts_with("response-") && HeaderValue::from_bytes(value.as_bytes()).is_err() {
            return Err(invalid_argument(name, value, format!("{name:?} cannot be a header")));
        }
        // AWS leaves names that start with `x-` to the caller.
        let is_known = is_listed(known, name) || name.starts_with("x-");
        // s3s routes a subresource that it does not know as if it were absent, which could turn a new
        // operation into a put or a deletion of the object. A new one is told by having no value.
        if !is_known && (value.is_empty() || is_subresource(name) || !can_ignore(name, value)) {
            return Err(unsupported(format_args!("the parameter {name:?}, in this request,")));
        }
    }
    Ok(())
}

/// For an anonymous read of an object. Web pages add parameters such as `?1706745600` to get past caches, and a
/// read that passes over one misleads no one.
pub(crate) fn drop_cache_busters(query: &mut Query) -> Result<()> {
    // Otherwise anyone could have a public picture served as a page.
    let overrides = query.0.iter().any(|(name, _)| name.starts_with("response-"));
    require(
        !overrides,
        Code::InvalidRequest,
        "only a signed request can change the headers of its reply",
    )?;
    query.0.retain(|(name, _)| {
        is_subresource(name) || ["max-parts", "part-number-marker"].contains(&&name[..])
    });
    Ok(())
}

pub(crate) fn is_subresource(name: &str) -> bool {
    is_listed(SUBRESOURCES, name)
}

fn is_listed(list: &str, name: &str) -> bool {
    list.split_whitespace().any(|listed| listed == name)
}
