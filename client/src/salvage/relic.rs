//! An object that salvage has found.

use std::time::SystemTime;

use datacube_protocol::records::{Class, KeptVersion, Manifest, ObjectName, time_of};

/// An object whose name record was found by [`Salvage`](crate::Salvage). Its data may or may not be
/// readable.
#[derive(Debug, Clone)]
pub struct Relic {
    pub(super) kept: KeptVersion,
    pub(super) manifest: Manifest,
    pub(super) is_conflict: bool,
}

impl Relic {
    /// The object's bucket and key.
    pub fn name(&self) -> &ObjectName {
        self.kept.name()
    }

    /// The object's length in bytes.
    pub fn size(&self) -> u64 {
        self.manifest.size
    }

    /// The object's storage class.
    pub fn class(&self) -> Class {
        self.manifest.class
    }

    /// When the object was written, by the writer's clock, or with versioning enabled by the nodes'.
    pub fn written(&self) -> SystemTime {
        self.manifest.written()
    }

    /// The unique id of this version, as in [`Object::version`](crate::Object::version).
    pub fn version(&self) -> String {
        self.manifest.id.to_string()
    }

    /// Its id among the versions of its key, as in [`Version::id`](crate::Version::id).
    pub fn version_id(&self) -> String {
        crate::objects::id_of(&self.kept)
    }

    /// For an old version, when a newer one or a delete marker took its place.
    pub fn replaced(&self) -> Option<SystemTime> {
        self.kept.replaced_millis.map(time_of)
    }

    /// Whether this is a conflict: a version that was written on one side of a partition, and lost
    /// to a write of the same name on the other side.
    pub fn is_conflict(&self) -> bool {
        self.is_conflict
    }
}
