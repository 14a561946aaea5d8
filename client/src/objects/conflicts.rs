//! The writes that lost when the two sides of a succession were merged.

use datacube_protocol::catalog::{Answer, Query};
use datacube_protocol::records::{BucketName, Release};
use datacube_protocol::{Error, Refusal};

use super::object::Object;
use crate::client::Client;

impl Client {
    /// The owner's objects that were written beside the current version of their names, on the other
    /// side of a partition. They can be read, and take space, until they are
    /// [discarded](Self::discard). With no `bucket`, this looks in all that the owner has used.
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

    /// Deletes one of the [`conflicts`](Self::conflicts). It never deletes a name's current version.
    pub async fn discard(&self, object: &Object) -> Result<(), Error> {
        let name = object.name();
        let id = object.manifest.id;
        let is_current = || Error::Invalid("that is the current version of its name".into());
        // The bucket may be another owner's.
        if self.latest(name).await.is_ok_and(|latest| latest.and_then(|it| it.object()) == Some(id))
        {
            return Err(is_current());
        }
        self.release(Release::of(name, id)).await.map_err(|error| match error {
            Error::Refused(Refusal::OutOfStep) => is_current(),
            error => error,
        })?;
        self.clear_cloud(name.bucket(), id, object.class()).await;
        Ok(())
    }
}
