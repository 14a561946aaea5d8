//! Checking signatures. One often arrives several times, alone and then in a batch or a certificate,
//! and it is checked the first time.

use std::collections::BTreeSet;
use std::sync::{Mutex, PoisonError};

use ed25519_dalek::{Signature, VerifyingKey};

const MAX_REMEMBERED: usize = 8192;

/// The hash of each key, signature and message that has lately been found good.
static GOOD: Mutex<BTreeSet<[u8; 32]>> = Mutex::new(BTreeSet::new());

pub(crate) fn is_signed(key: &[u8; 32], message: &[u8], signature: &Signature) -> bool {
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
