//! Rebuilding an owner's objects from nodes' stores, with no network and none of their indexes.
//!
//! The stores are trusted no more than their nodes were. A name counts only under the owner's signature, and
//! bytes only if they decrypt. What no store has cannot be known, so stores that all missed a write give
//! the version before it.

mod register;
mod relic;
mod stores;

pub use self::relic::Relic;
pub use self::stores::Salvage;
