//! The entries that keep the versions of a bucket with rules, and look-ups in them.
//!
//! A key stays in the table of names until its first change under the rules. Until then, its name record stands
//! for its version `null`.

use datacube_overlay::{Id, Signed};
use datacube_storage::Error;
use serde::{Deserialize, Serialize};

use super::table::{self, Key, Tables, key};
use crate::records::{
    BodyKey, BucketName, KeptVersion, NameRecord, ObjectName, Removal, RulesRecord, Seen,
    VersionId, VersionSettings,
};

/// Present from when a bucket first has rules, for good. Its keys then take versions, and no name records.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Ruled {
    pub(super) settings: VersionSettings,
    /// Rules up to this revision ended when the bucket was deleted.
    pub(super) void_to: u64,
}

/// Where one key stands. It outlasts the key's versions.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct History {
    /// See [`Head::top`].
    pub(super) top: VersionId,
    /// The last conditional write. No write may be put before it, since its condition would have been wrong.
    pub(super) fence: VersionId,
    pub(super) current: Option<VersionId>,
    pub(super) null: Option<VersionId>,
    pub(super) versions: u64,
    /// The key's last name record, without its manifest. It shows which name records had been overwritten.
    pub(super) lineage: Option<NameRecord>,
}

/// What is left of a version that was removed, so that no replay or merge brings it back.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Removed {
    /// `None` if a lifecycle rule removed it.
    pub(super) removal: Option<Signed<Removal>>,
    /// `None` if this catalog never had the version.
    pub(super) seen: Option<Seen>,
}

/// A running count of a bucket's versions. An owner can sign any size, so the sums wrap.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct VersionTally {
    pub objects: u64,
    pub bytes: u64,
    /// This leaves out delete markers.
    pub old_versions: u64,
    /// The size of all versions, current or old. An upload that several share counts once.
    pub stored_bytes: u64,
}

/// One of a key's versions.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Selector {
    Current,
    Null,
    Id(VersionId),
    /// The newest that had been written by this time, in milliseconds since 1970.
    At(u64),
}

/// A version, with what a writer needs to know of its key and its bucket.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Head {
    /// `None` if the bucket has never had rules.
    pub settings: Option<VersionSettings>,
    /// At least as high as every id that the key has had. It rises whenever a version is added or removed.
    pub top: VersionId,
    pub null: Option<VersionId>,
    pub versions: u64,
    /// The one that was asked for, if it exists.
    pub version: Option<KeptVersion>,
}

pub(super) fn ruled(bucket: Id) -> Key<Ruled> {
    key(bucket, table::RULED, &[])
}

pub(super) fn rules(bucket: Id) -> Key<Signed<RulesRecord>> {
    key(bucket, table::RULES, &[])
}

pub(super) fn tally(bucket: &BucketName) -> Key<VersionTally> {
    key(bucket.position(), table::VERSION_TALLIES, &[])
}

pub(super) fn of(name: &ObjectName) -> Key<History> {
    key(name.bucket().position(), table::HISTORIES, name.key().as_bytes())
}

/// The current version of each key that is not deleted, so that a listing never skips a delete marker.
pub(super) fn live(bucket: &BucketName, name: &str) -> Key<VersionId> {
    key(bucket.position(), table::LIVE, name.as_bytes())
}

/// The versions of the keys that start with `prefix`.
pub(super) fn under(bucket: &BucketName, prefix: &str) -> Key<KeptVersion> {
    key(bucket.position(), table::VERSIONS, &shifted(prefix))
}

/// The versions of one key, newest first.
pub(super) fn versions(name: &ObjectName) -> Key<KeptVersion> {
    under(name.bucket(), name.key()).followed_by(&[0])
}

pub(super) fn version(name: &ObjectName, id: VersionId) -> Key<KeptVersion> {
    versions(name).followed_by(&(!id.0).to_be_bytes())
}

pub(super) fn removed(name: &ObjectName, id: VersionId) -> Key<Removed> {
    let rest = [name.key().as_bytes(), &id.0.to_be_bytes()].concat();
    key(name.bucket().position(), table::REMOVED, &rest)
}

/// A key may contain a zero byte, but as UTF-8 it has none of the highest. Adding one to each keeps the keys'
/// order, and frees zero to end a key with.
fn shifted(text: &str) -> Vec<u8> {
    text.bytes().map(|byte| byte + 1).collect()
}

/// The key in the `rest` of a version's entry.
pub(super) fn key_in_version(rest: &[u8]) -> String {
    let bytes = Vec::from_iter(rest.iter().map_while(|byte| byte.checked_sub(1)));
    String::from_utf8_lossy(&bytes).into()
}

/// Look-ups of versions, in a committed state or a draft.
pub trait Versions: Tables {
    /// `None` if the bucket has never had rules.
    fn version_settings(&self, bucket: Id) -> Result<Option<VersionSettings>, Error> {
        Ok(self.get(&ruled(bucket))?.map(|it| it.settings))
    }

    fn allows_locks(&self, bucket: Id) -> Result<bool, Error> {
        Ok(self.version_settings(bucket)?.is_some_and(|it| it.allows_locks))
    }

    fn rules(&self, bucket: Id) -> Result<Option<Signed<RulesRecord>>, Error> {
        self.get(&rules(bucket))
    }

    fn head(&self, name: &ObjectName, selector: Selector) -> Result<Head, Error> {
        let settings = self.version_settings(name.bucket().position())?;
        let Some(History { top, current, null, versions, .. }) = self.get(&of(name))? else {
            return Ok(Head { settings, ..Head::of_name(self.name(name)?, selector) });
        };
        let by_id = |id: Option<VersionId>| id.map_or(Ok(None), |id| self.get(&version(name, id)));
        let version = match selector {
            Selector::Current => by_id(current)?,
            Selector::Null => by_id(null)?,
            Selector::Id(id) => by_id(Some(id))?,
            Selector::At(millis) => {
                let later =
                    version(name, VersionId(VersionId::last_at(millis).0.saturating_add(1)));
                let first = self.keys_under(&self::versions(name), Some(&later), 1)?.pop();
                let first = first.map_or(Ok(None), |key| self.get(&key))?;
                first.filter(|it| it.created_millis() <= millis)
            }
        };
        Ok(Head { settings, top, null, versions, version })
    }

    /// The hash of the body under `key`, if a version has that body.
    fn version_body_hash(&self, key: &BodyKey) -> Result<Option<Id>, Error> {
        for id in ids_of(key) {
            let body = self.get(&version(&key.name, id))?.and_then(|it| it.body());
            if let Some((_, hash)) = body.filter(|(own, _)| own == key) {
                return Ok(Some(hash));
            }
        }
        Ok(None)
    }

    /// Whether the version with the body under `key` has been removed, or was overwritten as a name record.
    fn has_removed_body(&self, key: &BodyKey) -> Result<bool, Error> {
        let Some(history) = self.get(&of(&key.name))? else { return Ok(false) };
        let [written, of_name] = ids_of(key);
        let id = if written > VersionId::of_name(key.era, u64::MAX) { written } else { of_name };
        let is_removed = history.lineage.is_some_and(|it| it.covers(key.era, key.version))
            || self.get(&removed(&key.name, id))?.is_some();
        Ok(is_removed
            && self.bucket(key.name.bucket())?.is_some_and(|it| *it.signer() == key.owner))
    }
}

impl<T: Tables> Versions for T {}

/// The ids that the version with this body may have.
fn ids_of(key: &BodyKey) -> [VersionId; 2] {
    [VersionId(key.version), VersionId::of_name(key.era, key.version)]
}

impl Head {
    /// The head of a key that has only this name record, or none.
    pub fn of_name(signed: Option<Signed<NameRecord>>, selector: Selector) -> Self {
        let record = signed.as_ref().map(Signed::unverified);
        let top = record.map(|it| VersionId::of_name(it.era, it.version)).unwrap_or_default();
        let version = signed.and_then(KeptVersion::of_name);
        let is_selected = |it: &KeptVersion| match selector {
            Selector::Current | Selector::Null => true,
            Selector::Id(id) => id == top,
            Selector::At(millis) => it.created_millis() <= millis,
        };
        Self {
            settings: None,
            top,
            null: version.as_ref().and(Some(top)),
            versions: version.is_some().into(),
            version: version.filter(is_selected),
        }
    }
}
