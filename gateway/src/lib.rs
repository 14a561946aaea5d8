//! The S3 API over DataCube's client library.
//!
//! ```no_run
#![doc = include_str!("../examples/serve_s3.rs")]
//! ```
//!
//! A [`Gateway`] runs on the owner's side and holds the owner's key, so nodes still see only
//! ciphertext. It keeps no state: any number of them, and any other client of that owner, agree at
//! once. It trusts whoever signs with its [`Keys`], and no one else.
//!
//! Without the default `node` feature, this crate has no node in it. Get the client from
//! [`client::ClientHome`] then.
//!
//! s3s checks a request's signature, routes it, and reads and writes its XML. Bodies are decoded and
//! checked here, and nothing is committed until one has been read to its end.

mod attributes;
mod call;
mod checksum;
mod conditions;
mod failure;
mod front;
mod head;
mod keep_alive;
mod keys;
mod locks;
mod operations;
mod payload;
mod reply;
mod serving;
mod signature;
mod support;

/// The client library, whose [`Client`](client::Client) a [`Gateway`] is made from.
pub use datacube_client as client;
/// The node, for a program that runs one in its own process. It needs the default `node` feature.
#[cfg(feature = "node")]
pub use datacube_node as node;
pub use keys::Keys;
pub use serving::Gateway;

/// Why a gateway could not be set up.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The keys cannot be used.
    #[error("{0}")]
    Keys(&'static str),
    /// The certificate or its key cannot be used.
    #[error("{0}")]
    Tls(String),
}
