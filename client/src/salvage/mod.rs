//! Rebuilding an owner's objects from nodes' stores, without a network and without the stores'
//! indexes.
//!
//! The stores are trusted no more than their nodes were. A name record counts only if the owner
//! signed it, and data counts only if it decrypts. If every store missed a write, that cannot be
//! detected, and salvage returns the previous version.

mod register;
mod relic;
mod stores;

pub use self::relic::Relic;
pub use self::stores::Salvage;
