//! Binding a key to an object, or to none: by a name record, or in a bucket that has rules by a version.

use datacube_protocol::catalog::{Head, Operation};
use datacube_protocol::records::{
    End, KeptVersion, NameRecord, NewVersion, ObjectId, ObjectName, Origin, Release, Removal,
    VersionId, VersionRecord, VersionSettings, Versioning, Write,
};
use datacube_protocol::{Error, Refusal};
use futures_util::future::BoxFuture;

use super::latest::{Binding, Bound, Check, Latest, MAX_LOST_RACES};
use crate::client::Client;
use crate::encryption::hash_tags;

impl Client {
    /// The write replaces `latest`, or any later state that passes `check`.
    pub(super) fn bind<'a>(
        &'a self,
        name: &'a ObjectName,
        mut latest: Latest,
        binding: Binding,
        check: Option<Check<'a>>,
    ) -> BoxFuture<'a, Result<Bound, Error>> {
        Box::pin(async move {
            for _ in 0..MAX_LOST_RACES {
                check.map_or(Ok(()), |check| check(latest.manifest().as_ref()))?;
                if let Some(manifest) = &binding.manifest {
                    latest.check_binding(
                        manifest,
                        &binding.attributes,
                        binding.lock,
                        self.now_millis(),
                    )?;
                }
                let is_conditional = check.is_some();
                let outcome = match &latest {
                    Latest::Name(previous) => {
                        self.bind_name(name, previous.as_deref(), &binding, is_conditional).await
                    }
                    Latest::Head(head, settings) => {
                        self.add_version(name, (head, *settings), &binding, is_conditional).await
                    }
                };
                match outcome {
                    Err(Error::Refused(Refusal::Superseded | Refusal::OutOfStep)) => {
                        latest = self.latest(name).await?
                    }
                    Err(Error::Refused(Refusal::Full)) => {
                        if !self.peers().has_reseated(vec![name.bucket().position()]).await {
                            return Err(Refusal::Full.into());
                        }
                    }
                    outcome => return outcome,
                }
                // This manifest may have been bound on the other side of a failover, and merged in since.
                let (current, version) = match &latest {
                    Latest::Name(record) => {
                        (record.as_ref().and_then(|it| it.manifest.as_ref()), None)
                    }
                    Latest::Head(head, settings) => (
                        head.version.as_ref().and_then(KeptVersion::manifest),
                        head.version.clone().map(|it| (it, *settings)),
                    ),
                };
                if current.is_some() && current == binding.manifest.as_ref() {
                    return Ok(Bound { is_registered: true, version });
                }
            }
            Err(Refusal::Superseded.into())
        })
    }

    async fn bind_name(
        &self,
        name: &ObjectName,
        previous: Option<&NameRecord>,
        binding: &Binding,
        is_conditional: bool,
    ) -> Result<Bound, Error> {
        let write_id = is_conditional.then(|| ObjectId(self.runtime().environment.random()));
        let record =
            NameRecord::after(previous, name.clone(), self.era_of(name), binding.manifest.clone())
                .with_write_id(previous, write_id);
        let old = previous.and_then(|it| it.manifest.as_ref());
        if record.is_amended() && old.map(|it| it.id) != record.object() {
            return Err(Error::Replaced);
        }
        let replaced =
            previous.and_then(NameRecord::uploaded_object).filter(|_| !record.is_amended());
        if replaced.is_some() && replaced == record.object() {
            // Another client has already completed this multipart upload. Replacing its record
            // would release the very segments that this record refers to.
            return Err(Refusal::NoLease.into());
        }
        let release = replaced.map(|object| self.signed(Release::of(name, object)));
        let record = self.signed(record);
        let operation = match binding.segments.is_empty() {
            true => Operation::Bind { record, body: binding.body.clone(), release },
            false => self.with_segments(binding, End::Name(record, release.map(Box::new))),
        };
        let is_registered = self.0.session.submit(&operation).await?;
        if let Some(old) = old.filter(|_| replaced.is_some()) {
            self.clear_cloud(name.bucket(), old.id, old.class).await;
        }
        Ok(Bound { is_registered, version: None })
    }

    pub(super) async fn add_version(
        &self,
        name: &ObjectName,
        (head, settings): (&Head, VersionSettings),
        binding: &Binding,
        is_conditional: bool,
    ) -> Result<Bound, Error> {
        let mut record = VersionRecord {
            name: name.clone(),
            id: VersionId::default(),
            era: Default::default(),
            after: head.top,
            is_conditional,
            is_null: settings.versioning != Versioning::Enabled,
            salt: self.runtime().environment.random(),
            manifest: binding.manifest.clone(),
            tags: hash_tags(&self.0.owner, name.bucket(), &binding.attributes)?,
            lock: binding.lock,
            spare_parts: binding.spare_parts.clone(),
        };
        let (clock, now) =
            self.0.session.read_time(name.bucket().position(), record.subject()).await?;
        record.era = self.era_of(name);
        record.id = VersionId::new(now.median, record.after, &clock.subject);
        let default = settings.default_retention.filter(|_| record.manifest.is_some());
        record.lock.retention =
            record.lock.retention.or(default.map(|it| it.starting_at(now.median)));

        let replaced = head.null.filter(|_| record.is_null);
        let successor = Some(record.id);
        let current = head.version.as_ref().filter(|it| Some(it.id()) == replaced);
        let object = current.and_then(KeptVersion::uploaded_object);
        let replaces = replaced.map(|id| {
            let salt = record.salt;
            self.signed(Removal {
                name: name.clone(),
                id,
                object,
                successor,
                bypasses_governance: false,
                salt,
            })
        });
        let record = self.signed(record);
        let kept = KeptVersion::new(Origin::Written(record.clone()));
        let version = Box::new(NewVersion { record, replaces, clock });
        let operation = match binding.segments.is_empty() {
            true => Operation::AddVersion { version, body: binding.body.clone() },
            false => self.with_segments(binding, End::Version(version)),
        };
        let is_registered = match self.0.session.submit(&operation).await {
            // The last version with this object was removed meanwhile.
            Err(Error::Refused(Refusal::NoLease))
                if kept.manifest().is_some_and(|it| it.is_amended) =>
            {
                return Err(Error::Replaced);
            }
            outcome => outcome?,
        };
        if let Some(replaced) = current {
            self.clear_cloud_if_ended(replaced).await;
        }
        Ok(Bound { is_registered, version: Some((kept, settings)) })
    }

    fn with_segments(&self, binding: &Binding, end: End) -> Operation {
        Operation::Write(self.signed(Write { segments: binding.segments.clone(), end: Some(end) }))
    }

    pub(super) fn era_of(&self, name: &ObjectName) -> datacube_overlay::Era {
        self.peers().views().cluster_of(&name.bucket().position()).view().era()
    }
}
