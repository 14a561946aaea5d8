//! What a listing shows of an object, or of one of its versions.

use std::time::SystemTime;

use datacube_protocol::Error;
use datacube_protocol::records::{
    Aspect, Change, Class, KeptVersion, Lock, Manifest, ObjectName, Origin, time_of,
};

use crate::encryption::{Attributes, Description, ObjectKey, has_customer_key, is_amendable};

/// The id of the version that was written while its bucket's versioning was not enabled.
pub(super) const NULL: &str = "null";

/// One object in a listing.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// The object's key, without the bucket's name.
    pub key: String,
    /// The object's length in bytes.
    pub size: u64,
    /// The object's storage class.
    pub class: Class,
    /// When the object was written, by the writer's clock, or with versioning enabled by the nodes'.
    pub written: SystemTime,
    /// The MD5 of the object's bytes, or `None` if the object was assembled from parts. Reads are
    /// verified by stronger means, and do not depend on the MD5. With a customer key, it is a keyed hash of the MD5.
    pub md5: Option<[u8; 16]>,
    /// The attributes that are stored with the object.
    pub attributes: Attributes,
}

impl Entry {
    /// Whether reading the object takes a [`CustomerKey`](crate::CustomerKey).
    pub fn has_customer_key(&self) -> bool {
        has_customer_key(&self.attributes)
    }

    pub(super) fn of(
        name: &ObjectName,
        manifest: &Manifest,
        key: &ObjectKey,
    ) -> Result<Self, Error> {
        Ok(Self::described(name, manifest, Description::open(key, &manifest.description)?))
    }

    fn described(name: &ObjectName, manifest: &Manifest, description: Description) -> Self {
        Self {
            key: name.key().into(),
            size: manifest.size,
            class: manifest.class,
            written: manifest.written(),
            md5: description.md5,
            attributes: description.attributes,
        }
    }
}

/// One version of a key, or a delete marker.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Version {
    /// The key, without the bucket's name.
    pub key: String,
    /// The version's id: 16 hexadecimal digits, or `null` if it was written while versioning was not enabled.
    pub id: String,
    /// When it was written. With versioning enabled, that is by the nodes' clocks.
    pub written: SystemTime,
    /// Whether it is its key's current version.
    pub is_latest: bool,
    /// The object, or `None` for a delete marker.
    pub entry: Option<Entry>,
    /// What keeps it from being deleted.
    pub lock: Lock,
}

impl Version {
    /// `key` is that of the version's object, if it has one. Anyone with the owner's key can add a version whose
    /// description does not decrypt. That must not hide the others, so it is shown with no attributes.
    pub(crate) fn of(kept: &KeptVersion, key: Option<&ObjectKey>) -> Self {
        let manifest = dated_manifest(kept);
        let entry = manifest.as_ref().zip(key).map(|(manifest, key)| {
            let mut description = Description::open(key, &manifest.description).unwrap_or_default();
            if let Some(Change::Tags { sealed, .. }) =
                kept.amendment(Aspect::Tags).map(|it| &it.change)
            {
                let tags = Description::open(key, sealed).unwrap_or_default().attributes;
                description.attributes.retain(|name, _| !is_amendable(name));
                description
                    .attributes
                    .extend(tags.into_iter().filter(|(name, _)| is_amendable(name)));
            }
            Entry::described(kept.name(), manifest, description)
        });
        Self {
            key: kept.name().key().into(),
            id: id_of(kept),
            written: manifest.map_or(time_of(kept.created_millis()), |it| it.written()),
            is_latest: kept.is_current(),
            entry,
            lock: kept.lock(),
        }
    }
}

pub(crate) fn id_of(kept: &KeptVersion) -> String {
    if kept.is_null { NULL.into() } else { kept.id().to_string() }
}

/// The manifest of `kept`, with the time of writing that readers are shown. A version that was written without
/// versioning keeps its writer's, which a conversion leaves as it was.
pub(crate) fn dated_manifest(kept: &KeptVersion) -> Option<Manifest> {
    let manifest = kept.manifest()?.clone();
    Some(match &kept.origin {
        Origin::Written(signed) if !signed.unverified().is_null => {
            Manifest { written_millis: kept.created_millis(), ..manifest }
        }
        _ => manifest,
    })
}
