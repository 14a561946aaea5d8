//! Moving segments to and from their holders, with every byte verified. Clients and repairing nodes
//! both use this code.

pub mod challenge;
pub mod delivery;
mod erasure;
mod fetch;
mod roster;
mod search;
mod shards;
mod verified;

pub use self::delivery::{Delivery, Receipt};
pub use self::fetch::{FetchTarget, Fetcher};
pub use self::verified::VerifiedShards;
