//! The tracing span of one operation on an object. Every call that the operation makes is logged
//! inside this span.

use datacube_protocol::records::ObjectName;
use tracing::Span;

pub(super) fn span(operation: &'static str, name: &ObjectName) -> Span {
    // An object's key may contain any character, so it is logged in quotes.
    tracing::debug_span!("object", %operation, bucket = %name.bucket(), key = ?name.key())
}
