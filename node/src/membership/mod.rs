//! Being a member: letting others in, taking one's own place, keeping in touch, and changing the
//! cluster's shape when it needs it.

mod admission;
pub(crate) mod archive;
pub(crate) mod attendance;
pub(crate) mod heartbeat;
pub(crate) mod motions;
mod reach;
pub(crate) mod routes;
pub(crate) mod standing;
