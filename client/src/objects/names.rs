//! Looking up object names, and binding them to objects.

use bytes::Bytes;
use datacube_overlay::{PublicKey, Signable, Signed};
use datacube_protocol::catalog::{Answer, Operation, Query};
use datacube_protocol::records::{
    End, Manifest, NameRecord, ObjectId, ObjectName, Release, SegmentRecord, Write,
};
use datacube_protocol::{Error, Refusal};
use futures_util::future::BoxFuture;
use tracing::Instrument;

use super::list::Entry;
use super::object::Object;
use super::span::span;
use crate::client::Client;
use crate::encryption::{Attributes, Description, ObjectKey};

/// The most times that a bind is retried after losing a race. Each loss is another writer's
/// success, so reaching this limit means heavy contention for the name.
const MAX_LOST_RACES: usize = 100;

/// The condition of a conditional write. It gets the manifest that the write would replace, or
/// `None` if there is no object.
pub(super) type Check<'a> = &'a (dyn Fn(Option<&Manifest>) -> Result<(), Error> + Sync);

/// What travels in the operation that binds a name. At most one of the two is not empty.
#[derive(Default)]
pub(super) struct Enclosed {
    /// The encrypted body of an inline object.
    pub(super) body: Bytes,
    /// The records of the last segments, in the `erasure` class.
    pub(super) segments: Vec<Signed<SegmentRecord>>,
}

impl Client {
    /// Deletes an object. Fails with [`Error::NotFound`] if there is none.
    pub async fn delete(&self, name: &ObjectName) -> Result<(), Error> {
        let delete = async {
            let record = self.latest(name).await?.filter(|record| record.manifest.is_some());
            self.bind(name, Some(record.ok_or(Error::NotFound)?), None, Enclosed::default(), None)
                .await
        };
        delete.instrument(span("delete", name)).await.map(drop)
    }

    /// Deletes an object only if `condition` accepts its entry, in one atomic step. Fails with
    /// [`Error::Unmet`] if `condition` returns false, and with [`Error::NotFound`] if there is no
    /// such object.
    pub async fn delete_if(
        &self,
        name: &ObjectName,
        condition: impl Fn(&Entry) -> bool + Sync,
    ) -> Result<(), Error> {
        let check =
            |old: Option<&Manifest>| self.require_met(name, old, |old| old.is_some_and(&condition));
        let delete = async {
            self.bind(name, self.latest(name).await?, None, Enclosed::default(), Some(&check)).await
        };
        delete.instrument(span("delete", name)).await.map(drop)
    }

    /// Replaces the attributes of `object`, without copying its data. If `is_rewritten` is true,
    /// also sets its time of writing to now. Its share tokens keep working.
    ///
    /// Fails with [`Error::Replaced`], and changes nothing, if the object has been overwritten,
    /// amended or deleted since it was looked up.
    pub async fn amend(
        &self,
        object: &Object,
        attributes: Attributes,
        is_rewritten: bool,
    ) -> Result<Entry, Error> {
        let name = object.name();
        let mut manifest = object.manifest.clone();
        manifest.description = Description { md5: object.entry().md5, attributes }
            .seal(&object.token.key, self.runtime().environment.random())?;
        manifest.is_amended = true;
        if is_rewritten {
            manifest.written_millis = self.now_millis();
        }
        let body =
            self.unless_replaced(object, self.inline_body(object).await).await?.unwrap_or_default();
        let entry = self.entry(name, &manifest)?;
        let check = |old: Option<&Manifest>| object.require_same(old);
        self.bind(
            name,
            self.latest(name).await?,
            Some(manifest),
            Enclosed { body, segments: Vec::new() },
            Some(&check),
        )
        .await
        .map(|_| entry)
    }

    pub(super) fn require_met(
        &self,
        name: &ObjectName,
        old: Option<&Manifest>,
        condition: impl Fn(Option<&Entry>) -> bool,
    ) -> Result<(), Error> {
        match old.map(|old| self.entry(name, old)).transpose()? {
            old if condition(old.as_ref()) => Ok(()),
            old => Err(old.map_or(Error::NotFound, |_| Error::Unmet)),
        }
    }

    /// One of the owner's objects, as a listing shows it.
    pub(super) fn entry(&self, name: &ObjectName, manifest: &Manifest) -> Result<Entry, Error> {
        Entry::of(name, manifest, &ObjectKey::new(&self.0.owner, &manifest.id))
    }

    pub(super) async fn release(&self, release: Release) -> Result<(), Error> {
        self.0.session.submit(&Operation::Release(self.signed(release))).await.map(drop)
    }

    /// The record in an `answer` about `name`, which `owner` must have signed.
    pub(super) fn name_record(
        &self,
        answer: Answer,
        name: &ObjectName,
        owner: &PublicKey,
    ) -> Result<Option<NameRecord>, Error> {
        match answer {
            Answer::Name(None) => Ok(None),
            Answer::Name(Some(signed)) if signed.unverified().name == *name => {
                Ok(Some(self.signed_by(owner, &signed)?.clone()))
            }
            _ => Err(Error::Forged),
        }
    }

    /// Reads the record of `name` from the voters, never provisionally. Writes use this, since they
    /// need the voters anyway.
    pub(super) async fn latest(&self, name: &ObjectName) -> Result<Option<NameRecord>, Error> {
        let (answer, _) =
            self.0.session.ask(&self.owner(), Query::Name(name.clone()), false).await?;
        self.name_record(answer, name, &self.owner())
    }

    /// The record that a write to `name` replaces.
    pub(super) async fn replaced(
        &self,
        name: &ObjectName,
        makes_bucket: bool,
    ) -> Result<Option<NameRecord>, Error> {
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

    /// Binds `name` to `manifest`, or deletes it if that is `None`. The new record replaces
    /// `previous`, or any later record that passes `check`. Returns whether the new record is
    /// registered at a guardian.
    pub(super) fn bind<'a>(
        &'a self,
        name: &'a ObjectName,
        mut previous: Option<NameRecord>,
        manifest: Option<Manifest>,
        Enclosed { body, segments }: Enclosed,
        check: Option<Check<'a>>,
    ) -> BoxFuture<'a, Result<bool, Error>> {
        Box::pin(async move {
            for _ in 0..MAX_LOST_RACES {
                let old = previous.as_ref().and_then(|previous| previous.manifest.clone());
                check.map_or(Ok(()), |check| check(old.as_ref()))?;
                let era = self.peers().views().cluster_of(&name.bucket().position()).view().era();
                let write_id = check.map(|_| ObjectId(self.runtime().environment.random()));
                let record =
                    NameRecord::after(previous.as_ref(), name.clone(), era, manifest.clone())
                        .with_write_id(previous.as_ref(), write_id);
                let replaced = previous
                    .as_ref()
                    .and_then(NameRecord::uploaded_object)
                    .filter(|_| !record.is_amended());
                if replaced.is_some() && replaced == record.object() {
                    // Another client has already completed this multipart upload. Replacing its record
                    // would release the very segments that this record refers to.
                    return Err(Refusal::NoLease.into());
                }
                let release = replaced.map(|object| self.signed(Release::of(name, object)));
                let record = self.signed(record);
                let operation = if segments.is_empty() {
                    Operation::Bind { record, body: body.clone(), release }
                } else {
                    let end = Some(End::Name(record, release.map(Box::new)));
                    Operation::Write(self.signed(Write { segments: segments.clone(), end }))
                };
                match self.0.session.submit(&operation).await {
                    Err(Error::Refused(Refusal::Superseded | Refusal::OutOfStep)) => {
                        previous = self.latest(name).await?
                    }
                    Err(Error::Refused(Refusal::Full)) => {
                        if !self.peers().has_reseated(vec![name.bucket().position()]).await {
                            return Err(Refusal::Full.into());
                        }
                    }
                    outcome => {
                        if let Some(old) = old.filter(|_| outcome.is_ok() && replaced.is_some()) {
                            self.clear_cloud(name.bucket(), old.id, old.class).await;
                        }
                        return outcome;
                    }
                }
                // This manifest may have been bound on the other side of a failover, and merged in
                // since.
                if previous.as_ref().is_some_and(|previous| {
                    previous.manifest.is_some() && previous.manifest == manifest
                }) {
                    return Ok(true);
                }
            }
            Err(Refusal::Superseded.into())
        })
    }

    /// Verifies that `owner` signed the record. Because of this check, even a wholly malicious core
    /// can only withhold a record, and cannot forge one.
    pub(crate) fn signed_by<'a, T: Signable>(
        &self,
        owner: &PublicKey,
        signed: &'a Signed<T>,
    ) -> Result<&'a T, Error> {
        signed
            .verify(self.network().id())
            .ok()
            .filter(|_| signed.signer() == owner)
            .ok_or(Error::Forged)
    }
}
