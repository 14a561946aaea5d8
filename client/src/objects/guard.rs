//! Keeps an upload's segments alive while the upload runs, and releases them if it is abandoned.

use datacube_overlay::Era;
use datacube_protocol::catalog::Operation;
use datacube_protocol::error::require;
use datacube_protocol::records::{BucketName, Kind, Lease, ObjectId, ObjectName, Release};
use datacube_protocol::{Error, Refusal};
use futures_util::future::BoxFuture;
use tokio::time::{Instant, sleep};

use super::choice::Method;
use crate::client::Client;
use crate::routing::VIEW_TIMEOUT;
use crate::rpc::Transfer;
use crate::runtime::Job;

/// Releases an upload's segments when dropped, unless [`keep`](Self::keep) was called. That release
/// only frees the space sooner: a lease also expires, and a part is collected with its multipart
/// upload.
pub(super) struct UploadGuard {
    client: Client,
    release: Option<Release>,
    /// The lease, and the job that renews it.
    lease: Option<(Lease, Job<()>)>,
    _transfer: Transfer,
}

impl UploadGuard {
    /// Begins the upload of a new object. Unless its segments stand in for the lease, this takes one. That
    /// must happen before any segment is stored, because the segment would otherwise never be collected.
    pub(super) fn begin<'a>(
        client: &'a Client,
        name: &'a ObjectName,
        method: &'a Method,
    ) -> BoxFuture<'a, Result<(ObjectId, Self), Error>> {
        Box::pin(async move {
            let lease = match method {
                Method::WithName(Kind::Erasure { era, .. }) => {
                    new_lease(client, name.bucket(), *era)
                }
                _ => first_lease(client, name.bucket()).await?,
            };
            let object = lease.object;
            let renewer = client.clone();
            let first = lease.clone();
            let renewing = Job::start(async move {
                for renewals in 1.. {
                    sleep(renewer.peers().timers().renewal()).await;
                    // One missed renewal does no harm. If the lease is lost, binding the name fails.
                    let _ = submit(&renewer, Lease { renewals, ..first.clone() }).await;
                }
            });
            let release = Some(Release { is_abort: true, ..Release::of(name, object) });
            let lease = Some((lease, renewing));
            let _transfer = client.peers().begin_transfer();
            Ok((object, Self { client: client.clone(), release, lease, _transfer }))
        })
    }

    /// A guard for the segments that have this `tag` in a multipart upload.
    pub(super) fn part(client: &Client, name: &ObjectName, object: ObjectId, tag: u64) -> Self {
        let release = Some(Release { part: tag, ..Release::of(name, object) });
        Self {
            client: client.clone(),
            release,
            lease: None,
            _transfer: client.peers().begin_transfer(),
        }
    }

    /// Cancels the release on drop. Call this before submitting any operation that refers to the
    /// segments, because even a submission that seems to fail may have committed on the other side
    /// of a partition.
    ///
    /// Fails if the bucket's home cluster has begun a new era since the lease was taken.
    pub(super) fn keep(&mut self) -> Result<(), Refusal> {
        if let Some((lease, _)) = &self.lease {
            require(lease.era == era(&self.client, &lease.bucket), Refusal::NoLease)?;
        }
        self.release = None;
        Ok(())
    }
}

impl Drop for UploadGuard {
    fn drop(&mut self) {
        if let Some(release) =
            self.release.take().filter(|_| tokio::runtime::Handle::try_current().is_ok())
        {
            let client = self.client.clone();
            self.client.runtime().spawn(async move { drop(client.release(release).await) });
        }
    }
}

async fn first_lease(client: &Client, bucket: &BucketName) -> Result<Lease, Error> {
    loop {
        // Use a new object id for each attempt, because an attempt that was refused may still have
        // committed in its own era.
        let lease = new_lease(client, bucket, era(client, bucket));
        let outcome = submit(client, lease.clone()).await;
        if matches!(outcome, Err(Error::Refused(Refusal::NoLease))) {
            client.peers().survey([bucket.position()], Instant::now(), VIEW_TIMEOUT).await;
        }
        if era(client, bucket) == lease.era {
            return outcome.map(|_| lease);
        }
    }
}

fn new_lease(client: &Client, bucket: &BucketName, era: Era) -> Lease {
    let object = ObjectId(client.runtime().environment.random());
    Lease { bucket: bucket.clone(), object, renewals: 0, era }
}

fn era(client: &Client, bucket: &BucketName) -> Era {
    client.peers().views().cluster_of(&bucket.position()).view().era()
}

async fn submit(client: &Client, lease: Lease) -> Result<bool, Error> {
    client.0.session.submit(&Operation::Lease(client.signed(lease))).await
}
