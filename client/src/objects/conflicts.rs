//! Conflicts: the writes that lost when the two sides of a failover were merged.

use datacube_overlay::Signed;
use datacube_protocol::catalog::{Answer, Head, Operation, Query, Selector};
use datacube_protocol::records::{BucketName, Discard, NameRecord, ObjectId, ObjectName, Release};
use datacube_protocol::{Error, Refusal};

use super::latest::Latest;
use super::object::Object;
use super::versions::require_key_length;
use crate::client::Client;

impl Client {
    /// Lists the owner's conflicts whose keys start with `prefix`. A conflict is a version that was
    /// written on one side of a partition, and lost to a write of the same name on the other side.
    /// Conflicts can be read, and use space, until they are [discarded](Self::discard).
    ///
    /// If `bucket` is `None`, this searches every bucket that the owner has used.
    pub async fn conflicts(
        &self,
        bucket: Option<&BucketName>,
        prefix: &str,
    ) -> Result<Vec<Object>, Error> {
        require_key_length(prefix)?;
        let buckets = match bucket {
            Some(bucket) => vec![bucket.clone()],
            None => self.enrolled().await?.into_iter().map(|it| it.name).collect(),
        };
        let mut objects = Vec::new();
        for bucket in buckets {
            let mut after = None;
            loop {
                let query = Query::Conflicts {
                    bucket: bucket.clone(),
                    prefix: prefix.into(),
                    after: after.clone(),
                };
                let Answer::Conflicts { records, next } =
                    self.read_catalog(query, false).await?.answer
                else {
                    return Err(Error::Forged);
                };
                for signed in &records {
                    let record = self.signed_by(&self.owner(), signed)?;
                    let token = self.token(&record.name, record.object().ok_or(Error::Forged)?);
                    let head = Head::of_name(Some(signed.clone()), Selector::Current);
                    objects.push(Object::new(token, head, &[], false)?);
                }
                match next {
                    None => break,
                    next if next <= after => return Err(Error::Forged),
                    next => after = next,
                }
            }
        }
        Ok(objects)
    }

    /// Deletes one of the [`conflicts`](Self::conflicts). Refuses to delete the current version of
    /// a name.
    pub async fn discard(&self, object: &Object) -> Result<(), Error> {
        let name = object.name();
        let id = object.manifest.id;
        let is_current = || Error::Invalid("that is the current version of its name".into());
        // Two completions of one upload share an object, and so do two changes of its attributes.
        let (mut is_in_use, mut sharers) = self.references(name, id).await?;
        if is_in_use || sharers.len() > 1 {
            let NameRecord { era, version, .. } = *sharers
                .iter()
                .find(|it| it.manifest.as_ref() == Some(&object.manifest))
                .ok_or_else(is_current)?;
            self.0
                .session
                .submit(&Operation::Discard(self.signed(Discard {
                    name: name.clone(),
                    era,
                    version,
                })))
                .await?;
            (is_in_use, sharers) = self.references(name, id).await?;
            if is_in_use || !sharers.is_empty() {
                return Ok(());
            }
        }
        self.release(Release::of(name, id)).await.map_err(|error| match error {
            Error::Refused(Refusal::OutOfStep) => is_current(),
            error => error,
        })?;
        self.clear_cloud(name.bucket(), id, object.class()).await;
        Ok(())
    }

    /// Whether `object` is a version of `name`, and the conflicts that refer to it.
    async fn references(
        &self,
        name: &ObjectName,
        object: ObjectId,
    ) -> Result<(bool, Vec<NameRecord>), Error> {
        let is_in_use = match self.latest(name).await {
            // The bucket may have gone to another owner in the merge.
            Err(Error::Refused(Refusal::NotOwner | Refusal::NoSuchBucket)) => false,
            latest => match latest? {
                Latest::Name(record) => record.is_some_and(|it| it.object() == Some(object)),
                Latest::Head(..) => self.has_version_of(name, object).await?,
            },
        };
        // A name sorts before every other that it is a prefix of, so its conflicts are on the first page.
        let query = Query::Conflicts {
            bucket: name.bucket().clone(),
            prefix: name.key().into(),
            after: None,
        };
        let (Answer::Conflicts { records, .. }, _) =
            self.0.session.ask(&self.owner(), query, false).await?
        else {
            return Err(Error::Forged);
        };
        let records = records
            .iter()
            .map(Signed::unverified)
            .filter(|it| it.name == *name && it.object() == Some(object));
        Ok((is_in_use, records.cloned().collect()))
    }

    async fn has_version_of(&self, name: &ObjectName, object: ObjectId) -> Result<bool, Error> {
        let mut after = None;
        loop {
            let versions;
            (versions, after) = self.all_versions(name.bucket(), name.key(), after).await?;
            let mut own = versions.iter().filter(|it| it.name() == name);
            let is_found = own.any(|it| it.manifest().is_some_and(|it| it.id == object));
            if is_found || after.as_ref().is_none_or(|(key, _)| key != name.key()) {
                return Ok(is_found);
            }
        }
    }
}
