//! What is known of a network, verified back to its genesis.
//!
//! Every batch's certificate carries a [`Summary`] that names the view after that batch. A term is
//! the time for which the same voters own the same keys. The certificates of the batches that ended
//! each term form a chain, each signed by the voters of the term that it ended. The chain forks at
//! a split and joins at a merge.
//!
//! A failover ends a term without its voters' signatures, so two conflicting links may both verify.
//! This module does not choose between them.

mod cluster;
mod link;
mod network;
mod summary;

pub use self::cluster::{Cluster, voters};
pub use self::link::{ForcedReconfiguration, Link, Reseating, Seal, is_invited};
pub(crate) use self::link::{founders, is_founded};
pub use self::network::Network;
pub use self::summary::{Part, Summary};
