//! Being a member: letting others in, taking one's own place, and keeping in touch.

mod admission;
pub(crate) mod heartbeat;
pub(crate) mod standing;
