//! The rule, applied to a query.

use http::HeaderValue;

use super::can_ignore;
use crate::call::Call;
use crate::failure::{Result, invalid_argument, unsupported};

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
        if !is_known && (is_subresource(name, value) || !can_ignore(name, value)) {
            return Err(unsupported(format_args!("the parameter {name:?}, in this request,")));
        }
    }
    Ok(())
}

/// s3s routes a subresource that it does not know as if it were absent, which could turn a new
/// operation into a put or a deletion of the object. A new one is told by having no value.
fn is_subresource(name: &str, value: &str) -> bool {
    value.is_empty() || is_listed(SUBRESOURCES, name)
}

fn is_listed(list: &str, name: &str) -> bool {
    list.split_whitespace().any(|listed| listed == name)
}
