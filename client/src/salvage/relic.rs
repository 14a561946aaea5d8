//! An object that salvage has found.

use std::time::SystemTime;

use datacube_protocol::records::{Class, Manifest, NameRecord, ObjectName};

/// An object whose name has survived.
#[derive(Debug, Clone)]
pub struct Relic {
    pub(super) record: NameRecord,
    pub(super) manifest: Manifest,
    pub(super) is_conflict: bool,
}

impl Relic {
    /// Its name.
    pub fn name(&self) -> &ObjectName {
        &self.record.name
    }

    /// Its length in bytes.
    pub fn size(&self) -> u64 {
        self.manifest.size
    }

    /// How it was kept.
    pub fn class(&self) -> Class {
        self.manifest.class
    }

    /// When it was written, by the writer's clock.
    pub fn written(&self) -> SystemTime {
        self.manifest.written()
    }

    /// As [`Object::version`](crate::Object::version).
    pub fn version(&self) -> String {
        self.manifest.id.to_string()
    }

    /// Whether it was written beside the current version, on the other side of a partition.
    pub fn is_conflict(&self) -> bool {
        self.is_conflict
    }
}
