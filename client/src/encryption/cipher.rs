//! Encryption in chunks. Each chunk is authenticated separately, so reading a range needs only the
//! chunks that cover it.
//!
//! Each object has an encryption key that is derived from the owner's secret and the object's
//! random id. Each segment has a key that is derived from the object's key and a random salt, so a
//! chunk's number is a safe nonce.

use std::ops::Range;

use bytes::{Bytes, BytesMut};
use datacube_overlay::Identity;
use datacube_protocol::Error;
use datacube_protocol::records::ObjectId;
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use serde::{Deserialize, Serialize};

const CHUNK_BYTES: usize = 64 << 10;
const TAG_BYTES: usize = 16;
const SEALED_CHUNK_BYTES: usize = CHUNK_BYTES + TAG_BYTES;

/// The salt of an inline body. A fixed salt is safe, because an object has at most one inline body
/// and everything else under its key has a random salt.
pub(crate) const INLINE_SALT: [u8; 16] = [0; 16];

/// The encryption key of one object. It decrypts no other object, so it can go into a share token.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct ObjectKey([u8; 32]);

impl ObjectKey {
    pub(crate) fn new(owner: &Identity, object: &ObjectId) -> Self {
        Self(blake3::derive_key(
            "datacube object key 1",
            &[&owner.secret()[..], &object.0].concat(),
        ))
    }

    /// The key of the owner's lifecycle rules.
    pub(crate) fn of_rules(owner: &Identity) -> Self {
        Self(blake3::derive_key("datacube rules key 1", &owner.secret()[..]))
    }

    /// A key that takes both this one and `other` to make.
    pub(super) fn mixed_with(&self, other: &[u8; 32]) -> Self {
        Self(blake3::derive_key("datacube customer key 1", &[self.0, *other].concat()))
    }

    /// A hash of `bytes` that only a holder of this key can make.
    pub(super) fn digest(&self, bytes: &[u8]) -> [u8; 16] {
        let hash = blake3::derive_key("datacube customer digest 1", &[&self.0[..], bytes].concat());
        std::array::from_fn(|at| hash[at])
    }

    /// Encrypts less than a chunk, and puts `salt` in front. The salt must be fresh.
    pub(crate) fn seal_salted(&self, salt: [u8; 16], plain: &[u8]) -> Bytes {
        [&salt[..], &self.seal(&salt, plain)].concat().into()
    }

    pub(crate) fn open_salted(&self, sealed: &[u8]) -> Result<Bytes, Error> {
        let (salt, sealed) = sealed.split_first_chunk().ok_or(Error::Forged)?;
        self.open_chunk(salt, sealed)
    }

    pub(crate) fn seal(&self, salt: &[u8; 16], plain: &[u8]) -> Vec<u8> {
        let key = self.salted(salt);
        let mut sealed = Vec::with_capacity(sealed_bytes(plain.len()));
        for (number, chunk) in plain.chunks(CHUNK_BYTES).enumerate() {
            let start = sealed.len();
            sealed.extend_from_slice(chunk);
            let tag =
                key.seal_in_place_separate_tag(nonce(number), Aad::empty(), &mut sealed[start..]);
            sealed
                .extend_from_slice(tag.expect("a chunk is far below the cipher's limit").as_ref());
        }
        sealed
    }

    /// Decrypts the plaintext range `wanted`. `sealed` must be exactly the bytes that [`covering`]
    /// gives for that range. They are decrypted in place, unless their buffer is shared.
    pub(crate) fn open(
        &self,
        salt: &[u8; 16],
        sealed: impl Into<BytesMut>,
        wanted: Range<usize>,
    ) -> Result<Bytes, Error> {
        let key = self.salted(salt);
        let mut buffer = sealed.into();
        let mut opened = 0;
        let first = wanted.start / CHUNK_BYTES;
        let sealed_bytes = buffer.len();
        for (number, start) in (first..).zip((0..sealed_bytes).step_by(SEALED_CHUNK_BYTES)) {
            let window = &mut buffer[opened..sealed_bytes.min(start + SEALED_CHUNK_BYTES)];
            let plain = key.open_within(nonce(number), Aad::empty(), window, start - opened..);
            opened += plain.map_err(|_| Error::Forged)?.len();
        }
        let within = wanted.start - first * CHUNK_BYTES..wanted.end - first * CHUNK_BYTES;
        (within.end <= opened).then(|| buffer.freeze().slice(within)).ok_or(Error::Forged)
    }

    /// Decrypts the whole of a ciphertext that is a single chunk.
    pub(crate) fn open_chunk(&self, salt: &[u8; 16], sealed: &[u8]) -> Result<Bytes, Error> {
        self.open(salt, sealed, 0..sealed.len().saturating_sub(TAG_BYTES))
    }

    fn salted(&self, salt: &[u8; 16]) -> LessSafeKey {
        let key = UnboundKey::new(&AES_256_GCM, blake3::keyed_hash(&self.0, salt).as_bytes());
        LessSafeKey::new(key.expect("the key has the cipher's length"))
    }
}

pub(crate) fn sealed_bytes(plain_bytes: usize) -> usize {
    plain_bytes + plain_bytes.div_ceil(CHUNK_BYTES) * TAG_BYTES
}

/// The range of ciphertext that is needed to decrypt `wanted`, in a plaintext of `plain_bytes`.
pub(crate) fn covering(plain_bytes: usize, wanted: &Range<usize>) -> Range<usize> {
    let end = wanted.end.div_ceil(CHUNK_BYTES) * SEALED_CHUNK_BYTES;
    wanted.start / CHUNK_BYTES * SEALED_CHUNK_BYTES..end.min(sealed_bytes(plain_bytes))
}

fn nonce(chunk: usize) -> Nonce {
    let mut nonce = [0; 12];
    nonce[..8].copy_from_slice(&(chunk as u64).to_le_bytes());
    Nonce::assume_unique_for_key(nonce)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(object: u8) -> ObjectKey {
        ObjectKey::new(&Identity::from_secret([1; 32]), &ObjectId([object; 16]))
    }

    #[test]
    fn any_range_opens_from_just_the_chunks_that_cover_it() {
        let plain: Vec<u8> = (0..2 * CHUNK_BYTES + 9).map(|n| (n % 251) as u8).collect();
        let sealed = key(2).seal(&[3; 16], &plain);
        assert_eq!(&blake3::hash(&sealed).to_hex()[..16], "12f28ddc495eec8d");
        let edges =
            [0, 1, CHUNK_BYTES - 1, CHUNK_BYTES, CHUNK_BYTES + 1, plain.len() - 1, plain.len()];
        for wanted in
            edges.iter().flat_map(|&a| edges.iter().filter(move |&&b| a < b).map(move |&b| a..b))
        {
            let part = &sealed[covering(plain.len(), &wanted)];
            assert!(part.len() < wanted.len() + 2 * SEALED_CHUNK_BYTES);
            assert!(key(2).open(&[3; 16], part, wanted.clone()).unwrap() == plain[wanted]);
        }
    }

    #[test]
    fn a_chunk_opens_only_whole_in_its_place_under_its_own_key() {
        let sealed = key(2).seal(&[3; 16], &[0; 2 * CHUNK_BYTES]);
        let (first, second) = sealed.split_at(SEALED_CHUNK_BYTES);
        assert!(key(2).open(&[3; 16], first, 0..1).is_ok());
        assert!(key(2).open(&[3; 16], second, 0..1).is_err());
        assert!(key(2).open(&[3; 16], &first[1..], 0..1).is_err());
        assert!(key(2).open(&[3; 16], first, 0..CHUNK_BYTES + 1).is_err());
        assert!(key(2).open(&[4; 16], first, 0..1).is_err());
        assert!(key(5).open(&[3; 16], first, 0..1).is_err());
    }
}
