//! Reading and changing the catalog on a caller's behalf.

pub(crate) mod facts;
mod owners;
mod read;
mod registration;
mod state;
mod submit;

pub(crate) use self::facts::require_genuine;
pub(crate) use self::owners::require_owner;
pub(crate) use self::state::Metadata;
