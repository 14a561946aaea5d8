//! A running count of each bucket's objects, so that its size can be read without listing it.
//!
//! A bucket that is created at level 2 has a tally from the start. An older one gets its tally when
//! someone first asks: [`Count`](super::Operation::Count) operations go through its names a page at
//! a time, while writes to the names that have been counted keep the tally current.

use serde::{Deserialize, Serialize};

use crate::records::NameRecord;

/// The number and the total size of a bucket's current objects.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tally {
    pub objects: u64,
    /// An owner can sign any size, so this wraps instead of overflowing.
    pub bytes: u64,
    /// How many pages have been counted.
    pub pages: u64,
    /// While the count is unfinished, the last key that it has covered.
    pub counted_to: Option<String>,
}

impl Tally {
    /// Accounts for `new` replacing `old` as the record of one name.
    pub(super) fn replace(&mut self, old: Option<&NameRecord>, new: &NameRecord) {
        if self.counted_to.as_deref().is_some_and(|last| new.name.key() > last) {
            return;
        }
        if let Some(manifest) = old.and_then(|old| old.manifest.as_ref()) {
            self.objects = self.objects.wrapping_sub(1);
            self.bytes = self.bytes.wrapping_sub(manifest.size);
        }
        if let Some(manifest) = &new.manifest {
            self.objects = self.objects.wrapping_add(1);
            self.bytes = self.bytes.wrapping_add(manifest.size);
        }
    }
}
