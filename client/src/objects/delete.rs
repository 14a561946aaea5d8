//! Deleting an object, or one of its versions.

use datacube_protocol::catalog::{Head, Operation, Selector};
use datacube_protocol::records::{Clock, KeptVersion, ObjectName, Removal, Versioning};
use datacube_protocol::{Error, Refusal};
use futures_util::future::BoxFuture;
use tracing::Instrument;

use super::entry::{Entry, id_of};
use super::latest::{Binding, Bound, Check, Latest, MAX_LOST_RACES};
use super::span::span;
use super::versions::Which;
use crate::client::Client;

/// How to delete.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct DeleteOptions {
    /// The [id](crate::Version::id) of a version or a delete marker to remove for good. Without one, the
    /// object is deleted, which in a bucket with versioning only adds a delete marker.
    pub version_id: Option<String>,
    /// Whether to remove that version even if it is under governance retention.
    pub bypasses_governance: bool,
    /// Whether to add a delete marker even if the key has no object, as S3 does.
    pub marks_missing: bool,
}

/// What a deletion did.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Deleted {
    /// The id of the version that it removed, or of the delete marker that it added. `None` if the bucket has never
    /// had versioning.
    pub version_id: Option<String>,
    /// Whether that is a delete marker.
    pub is_marker: bool,
}

impl Client {
    /// Deletes an object. In a bucket with versioning, its versions stay. Fails with [`Error::NotFound`] if there
    /// is no such object.
    pub async fn delete(&self, name: &ObjectName) -> Result<(), Error> {
        self.delete_with(name, &DeleteOptions::default(), None).await.map(drop)
    }

    /// Deletes an object only if `condition` accepts its entry, in one atomic step. Fails with
    /// [`Error::Unmet`] if `condition` returns false, and with [`Error::NotFound`] if there is no
    /// such object.
    pub async fn delete_if(
        &self,
        name: &ObjectName,
        condition: impl Fn(&Entry) -> bool + Sync,
    ) -> Result<(), Error> {
        self.delete_with(name, &DeleteOptions::default(), Some(&condition)).await.map(drop)
    }

    /// Deletes an object or one version, as [`delete_if`](Self::delete_if) does if there is a `condition`.
    /// Fails with [`Refusal::Locked`] if the version is locked.
    pub fn delete_with<'a>(
        &'a self,
        name: &'a ObjectName,
        options: &'a DeleteOptions,
        condition: Option<&'a (dyn Fn(&Entry) -> bool + Sync)>,
    ) -> BoxFuture<'a, Result<Deleted, Error>> {
        let delete = async move {
            let check = |old: Option<&_>| {
                self.require_met(name, old, |old| {
                    old.zip(condition).is_some_and(|(old, holds)| holds(old))
                })
            };
            let check = condition.map(|_| &check as Check<'_>);
            for _ in 0..MAX_LOST_RACES {
                let outcome = match &options.version_id {
                    Some(id) => {
                        self.delete_version(name, Which::Id(id).selector()?, options, check).await
                    }
                    None => self.delete_current(name, options, check).await,
                };
                if !matches!(outcome, Err(Error::Refused(Refusal::Superseded | Refusal::OutOfStep)))
                {
                    return outcome;
                }
            }
            Err(Refusal::Superseded.into())
        };
        Box::pin(delete.instrument(span("delete", name)))
    }

    async fn delete_current(
        &self,
        name: &ObjectName,
        options: &DeleteOptions,
        check: Option<Check<'_>>,
    ) -> Result<Deleted, Error> {
        let latest = self.latest(name).await?;
        let versioning = match &latest {
            Latest::Name(_) => Versioning::Off,
            Latest::Head(_, settings) => settings.versioning,
        };
        if latest.manifest().is_none() && !(options.marks_missing && versioning != Versioning::Off)
        {
            return Err(Error::NotFound);
        }
        // With versioning off, a key has other versions only after a merge. A marker then keeps those hidden.
        if let Latest::Head(head, _) = &latest
            && versioning == Versioning::Off
            && head.versions == 1
        {
            return self.remove(head, options, check).await;
        }
        let Bound { version, .. } = self.bind(name, latest, Binding::default(), check).await?;
        let marker = version.filter(|(_, settings)| settings.versioning != Versioning::Off);
        Ok(Deleted { is_marker: marker.is_some(), version_id: marker.map(|(it, _)| id_of(&it)) })
    }

    async fn delete_version(
        &self,
        name: &ObjectName,
        selector: Selector,
        options: &DeleteOptions,
        check: Option<Check<'_>>,
    ) -> Result<Deleted, Error> {
        let head = self.read_head(name, selector).await?;
        if head.settings.is_some() || head.version.is_none() {
            return self.remove(&head, options, check).await;
        }
        self.delete_current(name, &DeleteOptions::default(), check).await
    }

    /// Removes the version in `head`.
    async fn remove(
        &self,
        head: &Head,
        options: &DeleteOptions,
        check: Option<Check<'_>>,
    ) -> Result<Deleted, Error> {
        let kept = head.version.as_ref().ok_or(Error::NotFound)?;
        check.map_or(Ok(()), |check| check(super::entry::dated_manifest(kept).as_ref()))?;
        let bypasses_governance = options.bypasses_governance;
        let allows = |now_millis| kept.lock().allows_removal(now_millis, bypasses_governance);
        // A removal that the nodes refuse is never sent, since one of them could keep it until the lock ends.
        let clock = self.clock_that(kept, allows).await?;
        let removal = self.signed(Removal {
            name: kept.name().clone(),
            id: kept.id(),
            object: kept.uploaded_object(),
            successor: None,
            bypasses_governance,
            salt: self.runtime().environment.random(),
        });
        self.0.session.submit(&Operation::Remove { removal, clock }).await?;
        self.clear_cloud_if_ended(kept).await;
        let has_versioning = head.settings.is_some_and(|it| it.versioning != Versioning::Off);
        Ok(Deleted {
            version_id: has_versioning.then(|| id_of(kept)),
            is_marker: kept.manifest().is_none(),
        })
    }

    /// Proof of a time that `allows` accepts, for a change to `version`. The clock is read only if that is needed.
    pub(super) async fn clock_that(
        &self,
        version: &KeptVersion,
        allows: impl Fn(u64) -> bool,
    ) -> Result<Clock, Error> {
        if allows(0) {
            return Ok(Clock::UNREAD);
        }
        let position = version.name().bucket().position();
        let (clock, now) = self.0.session.read_time(position, position).await?;
        allows(now.reached).then_some(clock).ok_or(Refusal::Locked.into())
    }
}
