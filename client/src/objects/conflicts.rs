//! Conflicts: the writes that lost when the two sides of a failover were merged.

use datacube_protocol::catalog::{Answer, Query};
use datacube_protocol::records::{BucketName, Release};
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
        // Ignore a failed lookup, because the bucket may belong to another owner.
        let is_shared = self
            .latest(name)
            .await
            .is_ok_and(|latest| latest.and_then(|it| it.object()) == Some(id));
        // Two completions of one upload share an id, and so do two changes of an object's attributes.
        if is_shared
            && self
                .conflicts(Some(name.bucket()), name.key())
                .await?
                .iter()
                .all(|it| it.manifest != object.manifest)
        {
            return Err(is_current());
        }
        self.release(Release::of(name, id)).await.map_err(|error| match error {
            Error::Refused(Refusal::OutOfStep) => is_current(),
            error => error,
        })?;
        if !is_shared {
            self.clear_cloud(name.bucket(), id, object.class()).await;
        }
        Ok(())
    }
}
