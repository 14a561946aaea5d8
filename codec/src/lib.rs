//! Erasure codes and the hashes that make them checkable. No I/O, no async, no network.
//!
//! - [`reed_solomon`]: a systematic code, of which any `k` shards decode.
//! - [`online`]: Maymounkov's rateless Online codes, and ways to choose which shards to fetch.
//! - [`lt`]: Luby's LT codes.
//! - [`regenerating`]: a code that repairs a shard from a fraction of the data.
//! - [`Scheme`]: any of the four, behind one set of methods.
//! - [`merkle`]: Merkle trees, with proofs for a run of leaves.
//! - [`frame`]: shards that describe themselves, for keeping in plain files.
//! - [`xor`]: the SIMD kernel under the rateless codes.
//!
//! A decoder trusts the blocks that it is given. Check each shard against its
//! [`fingerprint`](Scheme::fingerprint) first if it came from a node that may be malicious.
//!
//! ```
#![doc = include_str!("../examples/lose_shards.rs")]
//! ```
//!
//! # Departures from the papers
//!
//! The published settings suit thousands of blocks. At about a hundred, peeling alone needs twice
//! as many check blocks as there are inputs. So degrees are capped at half the composite length,
//! the [standard code](online::Code::standard) has more auxiliary blocks, and the decoder finishes
//! by elimination when peeling stalls.
//!
//! Chen and Yuan mix packets with random coefficients. Such a shard matches no fingerprint, so one
//! malicious helper would spoil every later repair. The code here costs the same, and repairs
//! exactly.

mod bits;
mod error;
pub mod frame;
mod gf256;
pub mod lt;
pub mod merkle;
pub mod online;
pub mod reed_solomon;
pub mod regenerating;
mod sampler;
mod scheme;
pub mod xor;

pub use error::Error;
pub use scheme::Scheme;

/// A BLAKE3 hash.
pub type Hash = [u8; 32];
