//! An object's encrypted metadata: its MD5 and its attributes. Nodes see only the length.

use std::collections::BTreeMap;

use bytes::Bytes;
use datacube_overlay::encoding;
use datacube_protocol::Error;
use datacube_protocol::records::MAX_ATTRIBUTE_BYTES;
use serde::{Deserialize, Serialize};

use super::cipher::ObjectKey;

/// User-defined names and values that are stored, encrypted, with an object. Their total size may
/// be at most [`MAX_ATTRIBUTE_BYTES`], where each pair counts as its length plus 16 bytes.
pub type Attributes = BTreeMap<String, String>;

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Description {
    pub(crate) md5: Option<[u8; 16]>,
    pub(crate) attributes: Attributes,
}

impl Description {
    pub(crate) fn check(attributes: &Attributes) -> Result<(), Error> {
        match attributes.iter().map(|(name, value)| name.len() + value.len() + 16).sum() {
            ..=MAX_ATTRIBUTE_BYTES => Ok(()),
            bytes => Err(Error::Invalid(format!(
                "an object's attributes may add up to {MAX_ATTRIBUTE_BYTES} bytes, not {bytes}"
            ))),
        }
    }

    /// Encrypts the description. `salt` must be fresh, because one object's description may be
    /// encrypted many times.
    pub(crate) fn seal(&self, key: &ObjectKey, salt: [u8; 16]) -> Result<Bytes, Error> {
        Self::check(&self.attributes)?;
        Ok(key.seal_salted(salt, &encoding::encode(self)))
    }

    pub(crate) fn open(key: &ObjectKey, sealed: &[u8]) -> Result<Self, Error> {
        encoding::decode(&key.open_salted(sealed)?).map_err(|_| Error::Forged)
    }
}

#[cfg(test)]
mod tests {
    use datacube_overlay::{Id, Identity};
    use datacube_protocol::records::{MAX_DESCRIPTION_BYTES, ObjectId};

    use super::*;

    #[test]
    fn the_largest_fits_in_a_record_and_its_bytes_are_pinned() {
        let key = ObjectKey::new(&Identity::from_secret([1; 32]), &ObjectId([2; 16]));
        let of = |bytes| Description {
            md5: Some([3; 16]),
            attributes: [("a".into(), "b".repeat(bytes))].into(),
        };
        let sealed = of(MAX_ATTRIBUTE_BYTES - 17).seal(&key, [4; 16]).unwrap();
        assert!(
            sealed.len() <= MAX_DESCRIPTION_BYTES
                && of(MAX_ATTRIBUTE_BYTES - 16).seal(&key, [4; 16]).is_err()
        );
        assert_eq!(Description::open(&key, &sealed).unwrap().md5, Some([3; 16]));
        assert!((0..40).all(|bytes| Description::open(&key, &sealed[..bytes]).is_err()));
        assert_eq!(format!("{:.16}", Id::of(&sealed)), "c85352e5842253ae");
    }
}
