//! Data that has been stored, but that no name refers to yet.

use std::collections::BTreeSet;
use std::fmt;

use bytes::Bytes;
use datacube_protocol::Error;
use datacube_protocol::catalog::Operation;
use datacube_protocol::records::{
    Cipher, Class, End, Lock, MAX_SPARE_PARTS, Manifest, ObjectId, ObjectName, PartRecord,
    Versioning, Write,
};
use futures_util::future::BoxFuture;
use tracing::Instrument;

use super::entry::{Entry, dated_manifest, id_of};
use super::guard::UploadGuard;
use super::latest::{Binding, Bound, Check, Latest};
use super::run::Rest;
use super::span::span;
use super::stored::{Shortfall, Stored};
use super::writer::Written;
use crate::client::Client;
use crate::encryption::{Attributes, DataKey, Description, ObjectKey};

/// An object, or a part of a multipart upload, that has been stored but takes effect only when it
/// is committed. If it is dropped instead, its space is reclaimed.
#[must_use = "it has no effect until it is committed"]
pub struct Staged {
    pub(super) client: Client,
    pub(super) name: ObjectName,
    pub(super) object: ObjectId,
    pub(super) target: Target,
    pub(super) written: Written,
    /// The encrypted body of an inline object. Empty for any other.
    pub(super) body: Bytes,
    pub(super) class: Class,
    pub(super) reason: Option<String>,
    pub(super) md5: Option<[u8; 16]>,
    pub(super) description: Description,
    pub(super) data_key: DataKey,
    pub(super) lock: Lock,
    pub(super) guard: Option<UploadGuard>,
    /// What the name was bound to a moment ago, if that has been read.
    pub(super) previous: Option<Latest>,
}

pub(super) enum Target {
    Name {
        makes_bucket: bool,
    },
    /// Binds the data of a version again.
    Again,
    Part {
        number: u32,
        tag: u64,
    },
    /// Completes a multipart upload. The parts with the `unused` tags are released.
    Whole {
        unused: BTreeSet<u64>,
    },
}

impl Staged {
    /// The length of the staged data in bytes.
    pub fn size(&self) -> u64 {
        self.written.size
    }

    /// The MD5 of the staged data, or `None` for an object that is assembled from parts.
    pub fn md5(&self) -> Option<[u8; 16]> {
        self.md5
    }

    /// What [`Entry::md5`] will be. It differs from the MD5 only with a customer key.
    pub fn stored_md5(&self) -> Option<[u8; 16]> {
        self.description.md5
    }

    /// The attributes that will be stored with the data. They can be changed until the commit.
    pub fn attributes_mut(&mut self) -> &mut Attributes {
        &mut self.description.attributes
    }

    /// The lock that the new version will have. It can be changed until the commit. With no retention, the
    /// version gets its bucket's default.
    pub fn lock_mut(&mut self) -> &mut Lock {
        &mut self.lock
    }

    /// Makes the staged data take effect. An object replaces any object with the same name, and a
    /// part replaces any part with the same number.
    pub async fn commit(self) -> Result<Stored, Error> {
        let now = self.client.now_millis();
        self.commit_as_of(now, None).await
    }

    /// Commits an object only if `condition` accepts the entry that it would replace, in one atomic
    /// step. `condition` gets `None` if no object has the name.
    ///
    /// If `condition` returns false, this fails with [`Error::Unmet`], or with [`Error::NotFound`]
    /// if no object has the name. A part cannot be committed in this way.
    pub async fn commit_if(
        self,
        condition: impl Fn(Option<&Entry>) -> bool + Sync,
    ) -> Result<Stored, Error> {
        let client = self.client.clone();
        let name = self.name.clone();
        let check = |old: Option<&Manifest>| client.require_met(&name, old, &condition);
        self.commit_as_of(client.now_millis(), Some(&check)).await
    }

    pub(super) fn commit_as_of<'a>(
        self,
        written_millis: u64,
        check: Option<Check<'a>>,
    ) -> BoxFuture<'a, Result<Stored, Error>> {
        let span = span("put", &self.name);
        Box::pin(self.publish(written_millis, check).instrument(span))
    }

    async fn publish(self, written_millis: u64, check: Option<Check<'_>>) -> Result<Stored, Error> {
        let Self {
            client,
            name,
            object,
            target,
            written,
            body,
            class,
            reason,
            md5: _,
            mut description,
            data_key,
            lock,
            mut guard,
            previous,
        } = self;
        let Written { layout, size, mut shortfalls, run } = written;
        data_key.mark(&mut description.attributes);
        let sealed = description.seal(
            &ObjectKey::new(&client.0.owner, &object),
            client.runtime().environment.random(),
        )?;
        let manifest = Manifest {
            id: object,
            size,
            written_millis,
            class,
            cipher: Cipher::Aes256Gcm,
            layout,
            description: sealed,
            is_amended: matches!(target, Target::Again),
        };
        let mut version_id = None;
        let mut written = manifest.written();
        let Rest { segments, has_lost_holders } = match run {
            Some(run) => run.finish(manifest.last_segment()).await?,
            None => Rest::default(),
        };
        shortfalls.extend(has_lost_holders.then_some(Shortfall::Holders));

        let is_registered = if let Target::Part { number, tag } = target {
            if check.is_some() {
                return Err(Error::Invalid("a part cannot be committed on a condition".into()));
            }
            guard.iter_mut().try_for_each(UploadGuard::keep)?;
            let part = client.signed(PartRecord { name: name.clone(), number, tag, manifest });
            match segments.is_empty() {
                true => client.0.session.submit(&Operation::Part(part)).await?,
                false => {
                    client.submit_write(Write { segments, end: Some(End::Part(part)) }).await?
                }
            }
        } else {
            let makes_bucket = matches!(target, Target::Name { makes_bucket: true });
            let previous = match previous {
                Some(previous) => previous,
                None => client.replaced(&name, makes_bucket).await?,
            };
            check.map_or(Ok(()), |check| check(previous.manifest().as_ref()))?;
            // While the upload can still be released.
            previous.check_binding(
                &manifest,
                &description.attributes,
                lock,
                client.now_millis(),
            )?;
            guard.iter_mut().try_for_each(UploadGuard::keep)?;
            // Bind a multipart upload as a conditional write, even with no condition. Success then
            // proves that this exact list of parts was bound, which must be certain before the
            // other parts are released.
            let is_of_earlier_state = matches!(
                (&target, &previous),
                (Target::Whole { .. }, _) | (Target::Again, Latest::Name(_))
            );
            let check = check.or(is_of_earlier_state.then_some(&|_| Ok(())));
            let mut unused =
                if let Target::Whole { unused } = target { unused } else { BTreeSet::new() };
            let spare_parts = Vec::from_iter(unused.iter().copied().take(MAX_SPARE_PARTS));
            let attributes = description.attributes;
            let binding =
                Binding { manifest: Some(manifest), body, segments, attributes, lock, spare_parts };
            let Bound { is_registered, version } =
                client.bind(&name, previous, binding, check).await?;
            if let Some((kept, settings)) = version {
                unused = unused.into_iter().take(MAX_SPARE_PARTS).collect();
                written = dated_manifest(&kept).map_or(written, |it| it.written());
                version_id = (settings.versioning != Versioning::Off).then(|| id_of(&kept));
            }
            client.release_parts(&name, object, unused).await;
            is_registered
        };
        shortfalls.extend((!is_registered).then_some(Shortfall::Registration));
        Ok(Stored { size, class, written, reason, shortfalls, version_id })
    }
}

impl fmt::Debug for Staged {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Staged")
            .field("name", &self.name)
            .field("size", &self.size())
            .finish_non_exhaustive()
    }
}
