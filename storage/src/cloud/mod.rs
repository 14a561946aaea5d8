//! A bucket of an S3-compatible cloud.
//!
//! It is given its keys and its address, and looks nowhere else for them: not in the environment,
//! and not at a machine's metadata service.

#[cfg(feature = "cloud")]
mod bucket;
mod error;

#[cfg(feature = "cloud")]
pub use self::bucket::{Cloud, Settings};
pub use self::error::Error;
