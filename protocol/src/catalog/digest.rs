//! A hash of the whole catalog that each change updates in constant time.
//!
//! It is the elliptic-curve multiset hash of Maitin-Shepard, Tibouchi and Aranha: the sum of one
//! Ristretto point for each entry. With it in every certificate, a node can take a snapshot from a
//! single peer that it does not trust.

use curve25519_dalek::ristretto::{CompressedRistretto, RistrettoPoint};
use datacube_overlay::View;
use serde::{Deserialize, Serialize};

use crate::views::Part;

/// The multiset hash of some catalog entries, and their total size in bytes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "([u8; 32], u64)", into = "([u8; 32], u64)")]
pub struct Digest {
    sum: RistrettoPoint,
    bytes: u64,
}

impl Digest {
    pub fn of(part: &Part) -> Option<Self> {
        (part.catalog_hash, part.catalog_bytes).try_into().ok()
    }

    pub fn part(self, view: &View, height: u64) -> Part {
        let (catalog_hash, catalog_bytes) = self.into();
        Part { view_hash: view.digest(), height, catalog_hash, catalog_bytes }
    }

    /// The digest of two catalogs together.
    pub fn plus(self, other: Self) -> Self {
        Self { sum: self.sum + other.sum, bytes: self.bytes.wrapping_add(other.bytes) }
    }

    /// The digest of what is left when the entries of `part` are removed.
    pub fn minus(self, part: Self) -> Self {
        Self { sum: self.sum - part.sum, bytes: self.bytes.wrapping_sub(part.bytes) }
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn add(&mut self, key: &[u8], value: &[u8]) {
        self.sum += point(key, value);
        self.bytes = self.bytes.wrapping_add((key.len() + value.len()) as u64);
    }

    pub fn remove(&mut self, key: &[u8], value: &[u8]) {
        self.sum -= point(key, value);
        self.bytes = self.bytes.wrapping_sub((key.len() + value.len()) as u64);
    }
}

impl TryFrom<([u8; 32], u64)> for Digest {
    type Error = datacube_overlay::Error;

    fn try_from((hash, bytes): ([u8; 32], u64)) -> Result<Self, Self::Error> {
        let sum = CompressedRistretto(hash).decompress().ok_or(Self::Error::Malformed)?;
        Ok(Self { sum, bytes })
    }
}

impl From<Digest> for ([u8; 32], u64) {
    fn from(digest: Digest) -> Self {
        (digest.sum.compress().0, digest.bytes)
    }
}

fn point(key: &[u8], value: &[u8]) -> RistrettoPoint {
    let mut hasher = blake3::Hasher::new_keyed(b"datacube catalog 1: an entry    ");
    hasher.update(&(key.len() as u64).to_le_bytes()).update(key).update(value);
    let mut uniform = [0; 64];
    hasher.finalize_xof().fill(&mut uniform);
    RistrettoPoint::from_uniform_bytes(&uniform)
}
