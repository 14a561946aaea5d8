//! Ed25519 keys, and signatures that cannot be lifted out of their context.

use std::fmt;

use datacube_signature::is_signed;
use ed25519_dalek::SigningKey;
use serde::{Deserialize, Serialize};

use crate::id::display_as_hex;
use crate::{Error, NetworkId, encoding};

/// Something that can be signed.
pub trait Signable: Serialize {
    /// Sets this type apart from every other that the same key may sign.
    const PURPOSE: &'static str;

    /// What the signature covers, which is all of it unless the type says otherwise.
    fn covered(&self) -> impl Serialize {
        self
    }
}

/// A secret key: of a node, of an owner, or a network's admission key.
#[derive(Clone)]
pub struct Identity(SigningKey);

impl Identity {
    /// The identity with these 32 secret, random bytes.
    pub fn from_secret(secret: [u8; 32]) -> Self {
        Self(SigningKey::from_bytes(&secret))
    }

    /// The secret bytes.
    pub fn secret(&self) -> &[u8; 32] {
        self.0.as_bytes()
    }

    /// The key that others know this identity by.
    pub fn public_key(&self) -> PublicKey {
        PublicKey(self.0.verifying_key().to_bytes())
    }

    /// Signs `value` for use in `network`.
    pub fn sign(&self, network: &NetworkId, value: &impl Signable) -> Signature {
        let signature = datacube_signature::sign(&self.0, &signed_bytes(network, value));
        Signature(*signature.r_bytes(), *signature.s_bytes())
    }
}

impl fmt::Debug for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Identity({:?})", self.public_key())
    }
}

/// The public half of an [`Identity`].
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct PublicKey(pub [u8; 32]);
display_as_hex!(PublicKey);

impl PublicKey {
    /// Checks that this key signed `value` for use in `network`.
    pub fn verify(
        &self,
        network: &NetworkId,
        value: &impl Signable,
        signature: &Signature,
    ) -> Result<(), Error> {
        let signature = ed25519_dalek::Signature::from_components(signature.0, signature.1);
        self.verify_bytes(&signed_bytes(network, value), &signature)
    }

    pub(crate) fn verify_bytes(
        &self,
        bytes: &[u8],
        signature: &ed25519_dalek::Signature,
    ) -> Result<(), Error> {
        is_signed(&self.0, bytes, signature).then_some(()).ok_or(Error::Signature)
    }
}

/// An Ed25519 signature.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Signature([u8; 32], [u8; 32]);

/// A value with its signer and signature.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Signed<T> {
    value: T,
    signer: PublicKey,
    signature: Signature,
}

impl<T: Signable> Signed<T> {
    /// Signs `value` for use in `network`.
    pub fn new(value: T, signer: &Identity, network: &NetworkId) -> Self {
        Self { signature: signer.sign(network, &value), signer: signer.public_key(), value }
    }

    /// The value, if the signature holds. Whether the signer may say it is for the caller to judge.
    pub fn verify(&self, network: &NetworkId) -> Result<&T, Error> {
        self.signer.verify(network, &self.value, &self.signature).map(|()| &self.value)
    }

    /// The value, for when it has been verified before or does not need to be.
    pub fn unverified(&self) -> &T {
        &self.value
    }

    /// The same signature on another `value`, which holds if that differs only in what is not
    /// [covered](Signable::covered).
    pub fn amended(&self, value: T) -> Self {
        Self { value, signer: self.signer, signature: self.signature }
    }

    /// Who is said to have signed.
    pub fn signer(&self) -> &PublicKey {
        &self.signer
    }
}

fn signed_bytes<T: Signable>(network: &NetworkId, value: &T) -> Vec<u8> {
    [&b"datacube signed 1"[..], &network.0, &encoding::digest(T::PURPOSE, &value.covered())]
        .concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Serialize)]
    struct Receipt(u8);
    #[derive(Serialize)]
    struct Order(u8);

    impl Signable for Receipt {
        const PURPOSE: &'static str = "receipt";
    }
    impl Signable for Order {
        const PURPOSE: &'static str = "order";
    }

    #[test]
    fn a_signature_holds_for_one_value_purpose_and_network() {
        let (identity, network) = (Identity::from_secret([1; 32]), NetworkId([2; 32]));
        let (key, signature) = (identity.public_key(), identity.sign(&network, &Receipt(1)));
        assert_eq!(format!("{:?}", PublicKey(signature.1)), "89559856");
        assert_eq!(key.verify(&network, &Receipt(1), &signature), Ok(()));
        assert!(key.verify(&network, &Receipt(2), &signature).is_err());
        assert!(key.verify(&network, &Order(1), &signature).is_err());
        assert!(key.verify(&NetworkId([3; 32]), &Receipt(1), &signature).is_err());
    }
}
