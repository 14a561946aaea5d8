//! Changing an object's attributes or its lock, without copying its data.

use std::collections::BTreeSet;

use datacube_protocol::catalog::{Operation, Selector};
use datacube_protocol::records::{
    Amendment, Aspect, BucketName, Change, Class, Clock, KeptVersion, Lock, Manifest, ObjectName,
    Origin, Retention, Versioning,
};
use datacube_protocol::{Error, Refusal};
use futures_util::future::BoxFuture;
use futures_util::{StreamExt, TryStreamExt, stream};

use super::entry::Entry;
use super::latest::{MAX_LOST_RACES, check_lock, no_locks};
use super::object::Object;
use super::staged::{Staged, Target};
use super::writer::Written;
use crate::client::Client;
use crate::encryption::{Attributes, Description, ObjectKey, hash_tags, is_amendable, is_tag};

const AMENDMENTS_AT_ONCE: usize = 32;

impl Client {
    /// Replaces the attributes of `object`, without copying its data. If `is_rewritten` is true,
    /// also sets its time of writing to now. Its share tokens keep working.
    ///
    /// In a bucket with versioning, that adds a version. But if only [tags](crate::TAG_PREFIX) change and
    /// `is_rewritten` is false, the version itself is changed, and need not be the current one.
    ///
    /// Fails with [`Error::Replaced`], and changes nothing, if the object has been overwritten,
    /// amended or deleted since it was looked up.
    pub async fn amend(
        &self,
        object: &Object,
        attributes: Attributes,
        is_rewritten: bool,
    ) -> Result<Entry, Error> {
        let mut entry = Entry { attributes, ..object.entry().clone() };
        let others = |it: &Entry| {
            Vec::from_iter(it.attributes.clone().into_iter().filter(|it| !is_amendable(&it.0)))
        };
        if object.settings.is_some() && !is_rewritten && others(&entry) == others(object.entry()) {
            let change = self.tags_change(object.name(), &object.manifest, &entry.attributes)?;
            return self.change(object.name(), &object.kept, change).await.map(|()| entry);
        }
        let mut staged = self.stage_again(object).await?;
        staged.attributes_mut().clone_from(&entry.attributes);
        let millis = if is_rewritten { self.now_millis() } else { object.manifest.written_millis };
        entry.written =
            staged.commit_as_of(millis, Some(&|old| object.require_same(old))).await?.written;
        Ok(entry)
    }

    /// Stages `object` under its own name again, with the same attributes, and without copying its data. In a
    /// bucket with versioning, committing the result makes an old version current as a new one.
    ///
    /// The commit fails with [`Error::Replaced`] if the data has been deleted meanwhile.
    pub async fn stage_again(&self, object: &Object) -> Result<Staged, Error> {
        let body = self.unless_replaced(object, self.inline_body(object).await).await?;
        let Manifest { id, size, class, layout, .. } = object.manifest.clone();
        let Entry { md5, attributes, .. } = object.entry().clone();
        Ok(Staged {
            client: self.clone(),
            name: object.name().clone(),
            object: id,
            target: Target::Again,
            written: Written { layout, size, shortfalls: BTreeSet::new(), run: None },
            body: body.unwrap_or_default(),
            class,
            reason: None,
            md5,
            description: Description { md5, attributes },
            data_key: object.data_key.clone(),
            lock: Lock::default(),
            guard: None,
            previous: None,
        })
    }

    /// Like [`stage_again`](Self::stage_again), under another `name`. Gives `None` if the two cannot share their data.
    /// They can within a bucket whose versioning is enabled. Nodes count the versions that refer to the data there, and
    /// no overwrite or plain deletion on the other side of a partition can end it.
    pub async fn stage_copy(
        &self,
        object: &Object,
        name: &ObjectName,
    ) -> Result<Option<Staged>, Error> {
        // An object from before the rules is not counted until its key changes. A small one costs nothing to copy.
        let is_counted = matches!(object.kept.origin, Origin::Written(_))
            && object.kept.uploaded_object().is_some();
        let keeps_versions = object.settings.is_some_and(|it| it.versioning == Versioning::Enabled);
        if !is_counted
            || !keeps_versions
            || name.bucket() != object.name().bucket()
            || object.class() == Class::Private
        {
            return Ok(None);
        }
        Ok(Some(Staged { name: name.clone(), ..self.stage_again(object).await? }))
    }

    /// Sets or removes the retention of this version of an object. Fails with [`Refusal::Locked`] if that would
    /// shorten a retention or change its mode, unless it is governance and `bypasses_governance` is true.
    pub async fn set_retention(
        &self,
        object: &Object,
        retention: Option<Retention>,
        bypasses_governance: bool,
    ) -> Result<(), Error> {
        let mut lock = Lock::default();
        lock.retention = retention;
        self.change_lock(object, lock, Change::Retention { retention, bypasses_governance }).await
    }

    /// Puts a legal hold on this version of an object, or takes it off.
    pub async fn set_legal_hold(&self, object: &Object, is_held: bool) -> Result<(), Error> {
        let mut lock = Lock::default();
        lock.is_held = is_held;
        self.change_lock(object, lock, Change::Hold(is_held)).await
    }

    async fn change_lock(&self, object: &Object, lock: Lock, change: Change) -> Result<(), Error> {
        object.lock().ok_or_else(no_locks)?;
        check_lock(&object.manifest, lock, true, self.now_millis())?;
        self.change(object.name(), &object.kept, change).await
    }

    fn tags_change(
        &self,
        name: &ObjectName,
        manifest: &Manifest,
        attributes: &Attributes,
    ) -> Result<Change, Error> {
        let hashes = hash_tags(&self.0.owner, name.bucket(), attributes)?;
        let attributes =
            attributes.clone().into_iter().filter(|(name, _)| is_amendable(name)).collect();
        let key = ObjectKey::new(&self.0.owner, &manifest.id);
        let sealed = Description { md5: None, attributes }
            .seal(&key, self.runtime().environment.random())?;
        Ok(Change::Tags { hashes, sealed })
    }

    fn change<'a>(
        &'a self,
        name: &'a ObjectName,
        kept: &'a KeptVersion,
        change: Change,
    ) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(async move {
            let mut kept = kept.clone();
            for _ in 0..MAX_LOST_RACES {
                let clock = match (&change, kept.lock().retention) {
                    (Change::Retention { retention, bypasses_governance }, Some(old)) => {
                        self.clock_that(&kept, |now| {
                            old.gives_way_to(*retention, now, *bypasses_governance)
                        })
                        .await?
                    }
                    _ => Clock::UNREAD,
                };
                let era = self.era_of(name);
                let revision = kept.seen.revision(change.aspect(), era) + 1;
                let amendment = Amendment {
                    name: name.clone(),
                    id: kept.id(),
                    era,
                    revision,
                    change: change.clone(),
                };
                let amendment = self.signed(amendment);
                match self.0.session.submit(&Operation::Amend { amendment, clock }).await {
                    Err(Error::Refused(Refusal::Superseded | Refusal::OutOfStep)) => {}
                    outcome => return outcome.map(drop),
                }
                let head = self.read_head(name, Selector::Id(kept.id())).await?;
                // This one change holds several attributes, and would undo another writer's change to any of them.
                let is_as_read = |now: &KeptVersion| {
                    change.aspect() != Aspect::Tags
                        || now.amendment(Aspect::Tags) == kept.amendment(Aspect::Tags)
                };
                kept = head.version.filter(is_as_read).ok_or(Error::Replaced)?;
            }
            Err(Refusal::Superseded.into())
        })
    }

    /// Gives the nodes the hashes of the tags of every object from before `bucket` had rules.
    pub(crate) fn hash_earlier_tags<'a>(
        &'a self,
        bucket: &'a BucketName,
    ) -> BoxFuture<'a, Result<(), Error>> {
        let hash = move |kept: KeptVersion| async move {
            let (Some(manifest), Some(entry)) = (kept.manifest(), self.version_of(&kept).entry)
            else {
                return Ok(());
            };
            if !entry.attributes.keys().any(|name| is_tag(name)) {
                return Ok(());
            }
            match self
                .change(
                    kept.name(),
                    &kept,
                    self.tags_change(kept.name(), manifest, &entry.attributes)?,
                )
                .await
            {
                Err(Error::Replaced) => Ok(()),
                outcome => outcome,
            }
        };
        Box::pin(async move {
            let mut after = None;
            loop {
                let mut versions;
                (versions, after) = self.all_versions(bucket, "", after).await?;
                versions.retain(|it| {
                    matches!(it.origin, Origin::Name(_)) && it.amendment(Aspect::Tags).is_none()
                });
                stream::iter(versions)
                    .map(hash)
                    .buffer_unordered(AMENDMENTS_AT_ONCE)
                    .try_collect::<()>()
                    .await?;
                if after.is_none() {
                    return Ok(());
                }
            }
        })
    }
}
