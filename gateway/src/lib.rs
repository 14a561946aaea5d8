//! The S3 API over DataCube's client library.
//!
//! ```no_run
#![doc = include_str!("../examples/serve_s3.rs")]
//! ```
//!
//! A [`Gateway`] runs on the owner's side and holds the owner's key, so nodes still see only
//! ciphertext. It keeps no state: any number of them, and any other client of that owner, agree at
//! once. Whoever signs with its [`Keys`] can do anything. Anyone else needs an access key or a link, which
//! [`Access`] makes, or can reach only what the owner has made public.
//!
//! Without the default `node` feature, this crate has no node in it. Get the client from
//! [`client::ClientHome`] then.
//!
//! s3s routes a request, and reads and writes its XML. Signatures and bodies are checked here,
//! and nothing is committed until one has been read to its end.

mod access;
mod attributes;
mod backend;
mod browser;
mod call;
mod checksum;
mod conditions;
#[doc(hidden)]
pub mod embedded;
mod encryption;
mod expiry;
mod failure;
mod front;
mod head;
mod keep_alive;
mod keys;
mod locks;
mod operations;
mod payload;
mod policy;
mod reply;
mod serving;
mod settings;
mod signature;
mod support;

pub use access::{Access, AccessKey, Exposure, KeyOptions, Link, Rights, Scope};
/// The client library, whose [`Client`](client::Client) a [`Gateway`] is made from.
pub use datacube_client as client;
/// The node, for a program that runs one in its own process. It needs the default `node` feature.
#[cfg(feature = "node")]
pub use datacube_node as node;
pub use keys::Keys;
pub use serving::Gateway;
#[doc(hidden)]
pub use {operations::names as operation_names, serving::Server};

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
    /// Another option cannot be used.
    #[error("{0}")]
    Option(String),
}
