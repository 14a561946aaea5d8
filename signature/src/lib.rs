//! Checking Ed25519 signatures, for `datacube-consensus` and `datacube-overlay`. It is a part of those.
//!
//! A signature often arrives several times, alone and then in a batch or a certificate, and it is
//! checked the first time.

use std::collections::BTreeSet;
use std::sync::{Mutex, PoisonError};

use ed25519_dalek::{Signature, VerifyingKey};

const MAX_REMEMBERED: usize = 8192;

/// The hash of each key, signature and message that has lately been found good.
static GOOD: Mutex<BTreeSet<[u8; 32]>> = Mutex::new(BTreeSet::new());

/// Whether `key` made `signature` for `message`, by the strict rules that every node must share.
pub fn is_signed(key: &[u8; 32], message: &[u8], signature: &Signature) -> bool {
    let good = || GOOD.lock().unwrap_or_else(PoisonError::into_inner);
    let hash = blake3::Hasher::new()
        .update(key)
        .update(&signature.to_bytes())
        .update(message)
        .finalize()
        .into();
    if good().contains(&hash) {
        return true;
    }
    let is_good =
        VerifyingKey::from_bytes(key).and_then(|key| key.verify_strict(message, signature)).is_ok();
    if is_good {
        let good = &mut *good();
        if good.len() == MAX_REMEMBERED {
            good.clear();
        }
        good.insert(hash);
    }
    is_good
}

#[cfg(test)]
mod tests {
    use ed25519_dalek::{Signer, SigningKey};

    use super::*;

    #[test]
    fn a_remembered_signature_is_good_for_no_other_key_or_message() {
        let [signer, other] = [1, 2].map(|secret| SigningKey::from_bytes(&[secret; 32]));
        let (key, signature) = (signer.verifying_key().to_bytes(), signer.sign(b"this"));
        for _ in 0..2 {
            assert!(is_signed(&key, b"this", &signature));
            assert!(!is_signed(&key, b"that", &signature));
            assert!(!is_signed(&key, b"this", &other.sign(b"this")));
            assert!(!is_signed(other.verifying_key().as_bytes(), b"this", &signature));
        }
    }
}
