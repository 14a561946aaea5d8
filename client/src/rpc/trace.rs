//! The id by which one request can be found in the logs of both its caller and its server.

use std::fmt;

use datacube_overlay::Id;

/// The first digits of the hash of a request's head. Both ends can compute the id, so it is not
/// sent. The hash is computed only if the id is logged.
pub struct RequestId<'a>(pub &'a [u8]);

impl fmt::Display for RequestId<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.8}", Id::of(self.0))
    }
}
