//! What a write reads before it changes a key, and what it gets back.

use bytes::Bytes;
use datacube_overlay::Signed;
use datacube_protocol::catalog::{Answer, Head, Query, Selector};
use datacube_protocol::records::{
    KeptVersion, Lock, MAX_TAGS, Manifest, NameRecord, ObjectName, SegmentRecord, VersionSettings,
    time_of,
};
use datacube_protocol::{Error, Refusal};

use super::entry::dated_manifest;
use crate::client::Client;
use crate::encryption::{Attributes, is_tag, too_many_tags};
use crate::rules::MAX_RETENTION;

/// The most times that a write is retried after losing a race. Each loss is another writer's
/// success, so reaching this limit means heavy contention for the name.
pub(super) const MAX_LOST_RACES: usize = 100;

/// The condition of a conditional write. It gets the manifest that the write would replace, or
/// `None` if there is no object.
pub(super) type Check<'a> = &'a (dyn Fn(Option<&Manifest>) -> Result<(), Error> + Sync);

/// Where a key stands.
pub(super) enum Latest {
    /// In a bucket that has never had rules: its record, which may be a tombstone.
    Name(Option<Box<NameRecord>>),
    Head(Box<Head>, VersionSettings),
}

impl Latest {
    /// That of the current object, if there is one.
    pub(super) fn manifest(&self) -> Option<Manifest> {
        match self {
            Self::Name(record) => record.as_ref()?.manifest.clone(),
            Self::Head(head, _) => dated_manifest(head.version.as_ref()?),
        }
    }

    /// Checks that the bucket can take this object with these `attributes` and this `lock`.
    pub(super) fn check_binding(
        &self,
        manifest: &Manifest,
        attributes: &Attributes,
        mut lock: Lock,
        now_millis: u64,
    ) -> Result<(), Error> {
        let Self::Head(_, settings) = self else {
            return check_lock(manifest, lock, false, now_millis);
        };
        if attributes.keys().filter(|name| is_tag(name)).count() > MAX_TAGS {
            return Err(too_many_tags());
        }
        lock.retention =
            lock.retention.or(settings.default_retention.map(|it| it.starting_at(now_millis)));
        check_lock(manifest, lock, settings.allows_locks, now_millis)
    }
}

/// What a key is to be bound to. The default is nothing, which deletes it.
#[derive(Default)]
pub(super) struct Binding {
    pub(super) manifest: Option<Manifest>,
    /// The encrypted body of an inline object.
    pub(super) body: Bytes,
    /// The records of the last segments, in the `erasure` class.
    pub(super) segments: Vec<Signed<SegmentRecord>>,
    /// These three matter only in a bucket that has rules.
    pub(super) attributes: Attributes,
    pub(super) lock: Lock,
    pub(super) spare_parts: Vec<u64>,
}

/// A write that has taken effect.
pub(super) struct Bound {
    /// Whether it is registered at a guardian.
    pub(super) is_registered: bool,
    /// In a bucket that has rules, the version that it made.
    pub(super) version: Option<(KeptVersion, VersionSettings)>,
}

impl Client {
    /// Reads `name` from the voters, never provisionally. Writes use this, since they need the voters anyway.
    pub(super) async fn latest(&self, name: &ObjectName) -> Result<Latest, Error> {
        let (answer, _) =
            self.0.session.ask(&self.owner(), Query::Name(name.clone()), false).await?;
        match answer {
            Answer::Name(None) => Ok(Latest::Name(None)),
            Answer::Name(Some(signed)) if signed.unverified().name == *name => {
                Ok(Latest::Name(Some(self.signed_by(&self.owner(), &signed)?.clone().into())))
            }
            other => {
                let head = self.head_in(other, name, Selector::Current, &self.owner())?;
                let settings = head.settings.ok_or(Error::Forged)?;
                Ok(Latest::Head(head.into(), settings))
            }
        }
    }

    /// Like [`latest`](Self::latest), for any version.
    pub(super) async fn read_head(
        &self,
        name: &ObjectName,
        selector: Selector,
    ) -> Result<Head, Error> {
        let query = self.version_query(name, selector).await?;
        let (answer, _) = self.0.session.ask(&self.owner(), query, false).await?;
        self.head_in(answer, name, selector, &self.owner())
    }

    /// What a write to `name` replaces.
    pub(super) async fn replaced(
        &self,
        name: &ObjectName,
        makes_bucket: bool,
    ) -> Result<Latest, Error> {
        match self.latest(name).await {
            // The bucket existed when this write began. So it has just been deleted, or it exists
            // on a side of a partition that has yet to be merged.
            Err(Error::Refused(Refusal::NoSuchBucket)) if makes_bucket => {
                let settings = self.new_bucket_settings(name.bucket()).await;
                self.create_bucket(name.bucket(), &settings, "").await?;
                self.latest(name).await
            }
            latest => latest,
        }
    }
}

/// Checks that the object of `manifest` can be given `lock` at the time `now_millis`.
pub(super) fn check_lock(
    manifest: &Manifest,
    lock: Lock,
    allows_locks: bool,
    now_millis: u64,
) -> Result<(), Error> {
    let rule = match lock.retention.map(|it| it.until()) {
        _ if lock == Lock::default() => return Ok(()),
        _ if !allows_locks => return Err(no_locks()),
        _ if !manifest.can_be_locked() => {
            "an object in the private class cannot be locked, since its owner can delete its shards in the cloud"
        }
        Some(until) if until > time_of(now_millis) + MAX_RETENTION => {
            "a retention ends at most 100 years from now"
        }
        _ => return Ok(()),
    };
    Err(Error::Invalid(rule.into()))
}

pub(super) fn no_locks() -> Error {
    Error::Invalid("the bucket does not allow locks".into())
}
