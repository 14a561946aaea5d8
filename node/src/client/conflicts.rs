//! The writes that lost when the two sides of a succession were merged.

use super::{Client, Object};
use crate::Error;
use crate::catalog::{Answer, Operation, Query};
use crate::records::{BucketName, Release};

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
            None => self.enrolled().await?,
        };
        let mut objects = Vec::new();
        for bucket in buckets {
            let mut after = None;
            loop {
                let query = Query::Variants {
                    bucket: bucket.clone(),
                    prefix: prefix.into(),
                    after: after.clone(),
                };
                let Answer::Variants { records, next } =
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
        let release = Release { name: object.name().clone(), object: object.manifest.id };
        match self.0.session.submit(&Operation::Release(self.signed(release))).await {
            Err(Error::Refused(crate::Refusal::OutOfStep)) => {
                Err(Error::Invalid("that is the current version of its name".into()))
            }
            Err(error) => Err(error),
            Ok(_) => {
                self.clear_cloud(object.name().bucket(), &object.manifest).await;
                Ok(())
            }
        }
    }
}
