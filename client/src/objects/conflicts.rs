//! Conflicts: the writes that lost when the two sides of a failover were merged.

use datacube_overlay::Signed;
use datacube_protocol::catalog::{Answer, Operation, Query};
use datacube_protocol::records::{BucketName, Discard, NameRecord, ObjectId, ObjectName, Release};
use datacube_protocol::{Error, Refusal};

use super::object::Object;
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
        super::list::require_key_length(prefix)?;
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
                    objects.push(
                        self.own_object(
                            self.signed_by(&self.owner(), signed)?.clone(),
                            Vec::new(),
                        )?,
                    );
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

    /// Whether `object` is the current version of `name`, and the conflicts that refer to it.
    async fn references(
        &self,
        name: &ObjectName,
        object: ObjectId,
    ) -> Result<(bool, Vec<NameRecord>), Error> {
        let current = match self.latest(name).await {
            // The bucket may have gone to another owner in the merge.
            Err(Error::Refused(Refusal::NotOwner | Refusal::NoSuchBucket)) => None,
            latest => latest?.and_then(|it| it.object()),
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
        Ok((current == Some(object), records.cloned().collect()))
    }
}
