//! A hash of the whole catalog that each change updates in constant time.
//!
//! It is the elliptic-curve multiset hash of Maitin-Shepard, Tibouchi and Aranha: the sum of one
//! Ristretto point for each entry. With it in every certificate, a node can take a snapshot from a
//! single peer that it does not trust.

use curve25519_dalek::ristretto::{CompressedRistretto, RistrettoPoint};
use datacube_overlay::View;

use crate::network::Summary;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Digest {
    sum: RistrettoPoint,
    bytes: u64,
}

impl Digest {
    pub(crate) fn of(summary: &Summary) -> Option<Self> {
        let sum = CompressedRistretto(summary.catalog_hash).decompress()?;
        Some(Self { sum, bytes: summary.catalog_bytes })
    }

    pub(crate) fn summary(&self, view: &View) -> Summary {
        Summary::new(view, self.sum.compress().0, self.bytes)
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.bytes
    }

    pub(crate) fn add(&mut self, key: &[u8], value: &[u8]) {
        self.sum += point(key, value);
        self.bytes = self.bytes.wrapping_add((key.len() + value.len()) as u64);
    }

    pub(crate) fn remove(&mut self, key: &[u8], value: &[u8]) {
        self.sum -= point(key, value);
        self.bytes = self.bytes.wrapping_sub((key.len() + value.len()) as u64);
    }
}

fn point(key: &[u8], value: &[u8]) -> RistrettoPoint {
    let mut hasher = blake3::Hasher::new_keyed(b"datacube catalog 1: an entry    ");
    hasher.update(&(key.len() as u64).to_le_bytes()).update(key).update(value);
    let mut uniform = [0; 64];
    hasher.finalize_xof().fill(&mut uniform);
    RistrettoPoint::from_uniform_bytes(&uniform)
}
