//! Keeping an upload's segments while it goes on, and giving them up if it comes to nothing.

use super::Client;
use crate::Error;
use crate::catalog::Operation;
use crate::records::{BucketName, Lease, ObjectId, ObjectName, Release};
use crate::runtime::Job;

/// Unless it is [kept](Self::keep), dropping this releases the segments. That is only quicker: a lease
/// also lapses, and a part goes with its whole.
pub(super) struct Hold {
    client: Client,
    release: Option<Release>,
    _renewing: Option<Job<()>>,
}

impl Hold {
    /// Comes before any segment, for one with no lease would never be collected.
    pub(super) async fn lease(
        client: &Client,
        name: &ObjectName,
        object: ObjectId,
    ) -> Result<Self, Error> {
        lease(client, name.bucket(), object, 0).await?;
        let (renewer, bucket) = (client.clone(), name.bucket().clone());
        let renewing = Job::start(async move {
            for renewals in 1.. {
                tokio::time::sleep(renewer.peers().tempo().renewal()).await;
                // One missed renewal does no harm, and a lost lease fails the bind.
                let _ = lease(&renewer, &bucket, object, renewals).await;
            }
        });
        let release = Some(Release { is_abort: true, ..Release::of(name, object) });
        Ok(Self { client: client.clone(), release, _renewing: Some(renewing) })
    }

    /// For the segments of an upload in parts that have this `tag`.
    pub(super) fn part(client: &Client, name: &ObjectName, object: ObjectId, tag: u64) -> Self {
        let release = Some(Release { part: tag, ..Release::of(name, object) });
        Self { client: client.clone(), release, _renewing: None }
    }

    /// Must come before anything is submitted that refers to the segments. Even a submission that
    /// seems to fail may have landed, on the other side of a partition.
    pub(super) fn keep(&mut self) {
        self.release = None;
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        if let Some(release) =
            self.release.take().filter(|_| tokio::runtime::Handle::try_current().is_ok())
        {
            let client = self.client.clone();
            self.client.runtime().spawn(async move { drop(client.release(release).await) });
        }
    }
}

async fn lease(
    client: &Client,
    bucket: &BucketName,
    object: ObjectId,
    renewals: u64,
) -> Result<bool, Error> {
    let era = client.peers().atlas().owner(&bucket.position()).view().era();
    let lease = Lease { bucket: bucket.clone(), object, renewals, era };
    client.0.session.submit(&Operation::Lease(client.signed(lease))).await
}
