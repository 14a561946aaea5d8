//! Encrypting an object's data under a second key, which its writer keeps. S3 calls this SSE-C.

use std::fmt;

use data_encoding::HEXLOWER;
use datacube_protocol::Error;

use super::cipher::ObjectKey;
use super::description::Attributes;

/// The attribute that marks such an object. Its value tells the right key from a wrong one.
const CHECK: &str = "customer-key-check";

/// A key that is needed to read an object, beside the owner's. It is stored nowhere, so an object whose key is lost
/// cannot be read. It covers the object's data, and not its name, size or attributes.
#[derive(Clone, PartialEq, Eq)]
pub struct CustomerKey([u8; 32]);

impl CustomerKey {
    /// The bytes should be random.
    pub fn new(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }
}

impl fmt::Debug for CustomerKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CustomerKey").finish_non_exhaustive()
    }
}

/// The key of an object's data. Its attributes and its lists of segments are always under the object's own key, so
/// that it can be listed, verified and repaired with no customer key.
#[derive(Clone)]
pub(crate) struct DataKey {
    /// `None` until the customer key has been given.
    key: Option<ObjectKey>,
    check: Option<String>,
}

impl DataKey {
    /// For a new object.
    pub(crate) fn new(own: &ObjectKey, customer: Option<&CustomerKey>) -> Self {
        let Some(customer) = customer else { return Self { key: Some(own.clone()), check: None } };
        let key = own.mixed_with(&customer.0);
        Self { check: Some(HEXLOWER.encode(&key.digest(b""))), key: Some(key) }
    }

    /// For a stored object that has these `attributes`.
    pub(crate) fn of(own: &ObjectKey, attributes: &Attributes) -> Self {
        let check = attributes.get(CHECK).cloned();
        Self { key: check.is_none().then(|| own.clone()), check }
    }

    /// Returns whether `customer` is the object's key.
    pub(crate) fn unlock(&mut self, own: &ObjectKey, customer: &CustomerKey) -> bool {
        let given = Self::new(own, Some(customer));
        let is_right = given.check == self.check;
        if is_right {
            *self = given;
        }
        is_right
    }

    pub(crate) fn get(&self) -> Result<&ObjectKey, Error> {
        let message = "it is encrypted under a customer key (SSE-C), which has not been given";
        self.key.as_ref().ok_or_else(|| Error::Invalid(message.into()))
    }

    /// What is stored for data with this `md5`. The MD5 itself would let anyone who can list the object test a
    /// guess at its contents.
    pub(crate) fn stored_md5(&self, md5: [u8; 16]) -> [u8; 16] {
        self.key.as_ref().filter(|_| self.check.is_some()).map_or(md5, |key| key.digest(&md5))
    }

    /// Whatever a caller has put there, the mark then says how the data is really encrypted.
    pub(crate) fn mark(&self, attributes: &mut Attributes) {
        attributes.remove(CHECK);
        attributes.extend(self.check.clone().map(|check| (CHECK.into(), check)));
    }
}

impl fmt::Debug for DataKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DataKey").finish_non_exhaustive()
    }
}

pub(crate) fn has_customer_key(attributes: &Attributes) -> bool {
    attributes.contains_key(CHECK)
}

#[cfg(test)]
mod tests {
    use datacube_overlay::Identity;
    use datacube_protocol::records::ObjectId;

    use super::*;

    #[test]
    fn the_owners_key_alone_opens_nothing_and_the_derivation_is_pinned() {
        let own = ObjectKey::new(&Identity::from_secret([1; 32]), &ObjectId([2; 16]));
        let written = DataKey::new(&own, Some(&CustomerKey::new([3; 32])));
        let sealed = written.get().unwrap().seal(&[4; 16], b"data");
        assert!(own.open_chunk(&[4; 16], &sealed).is_err());

        let mut attributes = Attributes::new();
        written.mark(&mut attributes);
        assert_eq!(attributes[CHECK], "519b4e4266bf77ea28375086fb9335f5");
        let mut read = DataKey::of(&own, &attributes);
        assert!(!read.unlock(&own, &CustomerKey::new([5; 32])) && read.get().is_err());
        assert!(read.unlock(&own, &CustomerKey::new([3; 32])));
        assert_eq!(read.get().unwrap().open_chunk(&[4; 16], &sealed).unwrap(), "data");
    }
}
