//! Making and checking Ed25519 signatures, for `datacube-consensus` and `datacube-overlay`. It is a part of those.
//!
//! A signature often arrives several times, alone and then in a batch or a certificate, and it is
//! checked the first time.

use std::collections::BTreeSet;
use std::sync::{Mutex, MutexGuard, PoisonError};

use ed25519_dalek::{Signature, Signer, SigningKey, VerifyingKey};

const MAX_REMEMBERED: usize = 8192;

/// The hash of each key, signature and message that has lately been made, or found good.
static GOOD: Mutex<BTreeSet<[u8; 32]>> = Mutex::new(BTreeSet::new());

/// Signs `message`. The signature is remembered, because it will come back in a certificate or a
/// list of receipts.
pub fn sign(secret: &SigningKey, message: &[u8]) -> Signature {
    let signature = secret.sign(message);
    remember(hash(secret.verifying_key().as_bytes(), message, &signature));
    signature
}

/// Whether `key` made `signature` for `message`, by the strict rules that every node must share.
pub fn is_signed(key: &[u8; 32], message: &[u8], signature: &Signature) -> bool {
    let hash = hash(key, message, signature);
    if good().contains(&hash) {
        return true;
    }
    let is_good =
        VerifyingKey::from_bytes(key).and_then(|key| key.verify_strict(message, signature)).is_ok();
    if is_good {
        remember(hash);
    }
    is_good
}

fn hash(key: &[u8; 32], message: &[u8], signature: &Signature) -> [u8; 32] {
    blake3::Hasher::new()
        .update(key)
        .update(&signature.to_bytes())
        .update(message)
        .finalize()
        .into()
}

fn good() -> MutexGuard<'static, BTreeSet<[u8; 32]>> {
    GOOD.lock().unwrap_or_else(PoisonError::into_inner)
}

fn remember(hash: [u8; 32]) {
    let mut good = good();
    if good.len() == MAX_REMEMBERED {
        good.clear();
    }
    good.insert(hash);
}

#[cfg(test)]
mod tests {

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

    #[test]
    fn a_signature_that_is_made_here_passes_the_strict_rules_and_is_good_for_nothing_else() {
        let signer = SigningKey::from_bytes(&[3; 32]);
        let (key, signature) = (signer.verifying_key(), sign(&signer, b"this"));
        assert!(key.verify_strict(b"this", &signature).is_ok());
        assert!(!is_signed(key.as_bytes(), b"that", &signature));
    }
}
