//! The tracing span of one operation on an object. Every call that it makes is logged inside it.

use datacube_protocol::records::ObjectName;
use tracing::Span;

pub(super) fn span(operation: &'static str, name: &ObjectName) -> Span {
    // A key may have any characters in it, so it is quoted.
    tracing::debug_span!("object", %operation, bucket = %name.bucket(), key = ?name.key())
}
