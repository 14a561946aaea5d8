//! Being a member: letting others in, taking one's own place, keeping in touch, and changing the
//! cluster's shape when it needs it.

mod admission;
pub(crate) mod history;
mod reach;
pub(crate) mod reconfigure;
pub(crate) mod routes;
pub(crate) mod standing;
mod state;

pub(crate) use self::state::Membership;
