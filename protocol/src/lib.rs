//! What DataCube's nodes and clients must agree on: records, messages, the catalog's rules and
//! placement. It opens no socket, starts no task and reads no clock.
//!
//! Applications import `datacube-client`, which re-exports the stable types. Everything else here
//! is shared between DataCube's own crates, and may change in any release.
//!
//! | Module | Describes |
//! | --- | --- |
//! | [`records`] | What owners sign and nodes store |
//! | [`views`] | Which nodes form each cluster, verified back to the genesis |
//! | [`placement`] | Which nodes should hold each copy and shard |
//! | [`catalog`] | A cluster's agreed state, and the operations that change it |
//! | [`messages`] | Every request and its reply |
//! | [`levels`] | Which of these a network of mixed releases may use |
//! | [`keyspace`] | The layout of keys in a node's store |
//! | [`timers`] | The periods that follow from the membership timeout |

#![expect(missing_docs, reason = "fields and accessors whose names say all have no comment")]

pub mod catalog;
pub mod error;
#[cfg(any(test, feature = "fixtures"))]
pub mod fixtures;
pub mod keyspace;
pub mod levels;
pub mod messages;
pub mod placement;
pub mod records;
pub mod sync;
pub mod timers;
pub mod views;

pub use self::error::{Error, Refusal};
pub use self::levels::Level;
