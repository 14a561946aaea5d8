//! Ordered key-value stores for blocks large and small. Knows nothing of peers or codes.
//!
//! A [`Store`] applies a [`Batch`] atomically and makes it durable on [`Store::sync`].
//! [`PackStore`] is the one on disk. [`MemoryStore`] behaves the same in memory, and can be made to
//! lose what was not synced. There is also a [`Cache`], and with the `cloud` feature an S3 bucket.
//!
//! Power may fail at any moment and stored bytes may rot. A read returns what was written or
//! [`Error::Corrupt`]. The checksums detect accidents, not forgery.
//!
//! ```
#![doc = include_str!("../examples/keep_blocks.rs")]
//! ```

mod cache;
pub mod cloud;
mod error;
mod memory;
mod pack;
mod store;

pub use bytes::Bytes;
pub use cache::Cache;
pub use error::Error;
pub use memory::MemoryStore;
pub use pack::{Footprint, PackStore, Recovery};
pub use store::{Batch, Change, MAX_BATCH_BYTES, MAX_KEY_BYTES, MAX_VALUE_BYTES, Reader, Store};
