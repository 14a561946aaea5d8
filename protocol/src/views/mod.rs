//! What is known of a network, verified back to its genesis.
//!
//! Every batch's certificate carries a [`Summary`] that names the view after it. The certificates
//! of the batches that ended a term form a chain, each signed by the voters of that term. The chain
//! forks at a split and joins at a merge. A succession ends a term without its voters, so a link
//! that verifies may yet have a rival. Choosing between them is not done here.

mod cluster;
mod link;
mod network;
mod summary;

pub use self::cluster::{Cluster, voters};
pub use self::link::{ForcedReconfiguration, Link, Reseating, Seal, is_invited};
pub(crate) use self::link::{founders, is_founded};
pub use self::network::Network;
pub use self::summary::{Part, Summary};
