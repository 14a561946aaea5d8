//! The work in the `private` class that only the owner can do, since only the owner has the cloud's
//! credentials and may decode a segment.

use std::collections::BTreeSet;

use bytes::Bytes;
use datacube_overlay::{Id, Member};
use datacube_protocol::Error;
use datacube_protocol::messages::GetUploadOutcomes;
use datacube_protocol::records::{
    BucketName, Class, KeptVersion, ObjectId, Profile, SegmentRecord, Upload, UploadOutcome,
    VerifiedRecord,
};
use datacube_protocol::sync::lock;
use datacube_storage::cloud::{self, Cloud};
use futures_util::future::BoxFuture;

use super::object::ShareToken;
use super::parts::Parts;
use crate::client::{Client, CloudAccess};
use crate::routing::VIEW_TIMEOUT;
use crate::runtime::ago;
use crate::transfer::{FetchTarget, VerifiedShards};

/// The location of one object's shards in the cloud. Each segment has one cloud object, which holds
/// its shards end to end.
#[derive(Clone)]
pub(super) struct Folder {
    cloud: Cloud,
    path: String,
}

impl Folder {
    pub(super) async fn put(&self, record: &SegmentRecord, parts: &Parts) -> Result<(), Error> {
        Ok(self.cloud.put(&self.path_of(record), parts.joined(0..record.kind.in_cloud())).await?)
    }

    /// Fetches the segment's shards from the cloud, and returns the intact ones.
    async fn get(&self, record: &SegmentRecord) -> Result<VerifiedShards, cloud::Error> {
        let indices = Vec::from_iter(0..record.kind.in_cloud());
        if indices.is_empty() {
            return Ok(VerifiedShards::default());
        }
        let body = self
            .cloud
            .get(&self.path_of(record), (indices.len() * record.shard_bytes()) as u64)
            .await?;
        Ok(VerifiedShards::sift(record, &indices, &body.unwrap_or_default()))
    }

    /// The indices of the segment's shards that the cloud has. If `reads` is set, the shards are
    /// fetched and verified. Otherwise only their total length is checked.
    pub(super) async fn holding(
        &self,
        record: &SegmentRecord,
        reads: bool,
    ) -> Result<Vec<u32>, cloud::Error> {
        let count = record.kind.in_cloud();
        if reads || count == 0 {
            return Ok(self.get(record).await?.indices().collect());
        }
        let is_there = self.cloud.length(&self.path_of(record)).await?
            == Some(u64::from(count) * record.shard_bytes() as u64);
        Ok((0..count).filter(|_| is_there).collect())
    }

    pub(super) async fn clear(&self) -> Result<u64, cloud::Error> {
        self.cloud.clear(&self.path).await
    }

    fn path_of(&self, record: &SegmentRecord) -> String {
        format!("{}/{}", self.path, record.key)
    }
}

impl Client {
    /// Sets the cloud bucket for the owner's `private` objects. `availability` is the fraction of
    /// the time that the cloud is up, from 0 to 1.
    pub fn use_cloud(&self, cloud: Cloud, availability: f64) {
        *lock(&self.0.cloud_access) = Ok((cloud, availability));
    }

    /// Records why the configured cloud bucket cannot be used. Operations that need the cloud then
    /// fail with `cause`.
    pub(crate) fn lack_cloud(&self, cause: String) {
        *lock(&self.0.cloud_access) = Err(cloud::Error::Settings(cause));
    }

    /// Deletes leftover shards from the cloud: those of objects that were deleted without access to
    /// the cloud, and those of uploads that never finished. Returns the number of bytes deleted.
    pub async fn sweep_cloud(&self) -> Result<u64, Error> {
        let (cloud, _) = self.cloud_access()?;
        let root = self.cloud_root();
        let mut bytes = 0;
        for bucket in
            cloud.folders(&root).await?.iter().filter_map(|name| name.parse::<BucketName>().ok())
        {
            let names = cloud.folders(&format!("{root}/{bucket}")).await?;
            for object in names.iter().filter_map(|name| ObjectId::parse(name)) {
                let upload = Upload::new(&bucket, object, &self.owner());
                if self.has_ended(upload).await {
                    bytes += self.folder(&bucket, object)?.clear().await?;
                }
            }
        }
        Ok(bytes)
    }

    /// Whether `upload` has ended, according to enough voters to include an
    /// honest one, both in the bucket's home cluster and in each of its guardians.
    fn has_ended(&self, upload: Upload) -> BoxFuture<'_, bool> {
        Box::pin(async move {
            self.peers()
                .survey([upload.bucket], ago(self.peers().timers().audit_interval()), VIEW_TIMEOUT)
                .await;
            let network = self.network();
            let home = network.cluster_of(&upload.bucket).view();
            let voters = network.near(home.span()).flat_map(|cluster| cluster.view().voters());
            let (said, _) =
                self.peers().ask_all(voters.collect(), GetUploadOutcomes(vec![upload])).await;
            let says_so = |voter: &&Member| match said.get(&voter.id).map(Vec::as_slice) {
                Some([Some(UploadOutcome::Released(release))]) => {
                    Upload::of_release(release) == upload
                        && self.signed_by(&self.owner(), release).is_ok()
                }
                Some([Some(UploadOutcome::Aborted(_) | UploadOutcome::Removed { .. })]) => true,
                _ => false,
            };
            network
                .near(home.span())
                .all(|it| it.view().voters().filter(says_so).count() > it.tolerated_liars())
        })
    }

    pub(super) fn cloud_access(&self) -> CloudAccess {
        lock(&self.0.cloud_access).clone()
    }

    fn cloud_root(&self) -> String {
        format!("datacube/{:.16}/{:.16}", self.network().id(), self.owner())
    }

    pub(super) fn folder(
        &self,
        bucket: &BucketName,
        object: ObjectId,
    ) -> Result<Folder, cloud::Error> {
        Ok(Folder {
            cloud: self.cloud_access()?.0,
            path: format!("{}/{bucket}/{object}", self.cloud_root()),
        })
    }

    pub(super) fn folder_of(&self, token: &ShareToken) -> Result<Folder, cloud::Error> {
        match token.owner == self.owner() {
            true => self.folder(token.name.bucket(), token.object),
            false => Err(cloud::Error::Foreign),
        }
    }

    /// Deletes the cloud's shards of an object that has been released.
    pub(super) fn clear_cloud<'a>(
        &'a self,
        bucket: &'a BucketName,
        object: ObjectId,
        class: Class,
    ) -> BoxFuture<'a, ()> {
        Box::pin(async move {
            let clear = async { self.folder(bucket, object)?.clear().await };
            if Profile::of(class).is_some_and(Profile::uses_cloud)
                && let Err(error) = clear.await
            {
                tracing::warn!(
                    "a deleted object's shards stay in the cloud until the next repair: {error}"
                );
            }
        })
    }

    /// Deletes the cloud's shards of a `version` that has been removed, unless another version shares them.
    pub(super) async fn clear_cloud_if_ended(&self, version: &KeptVersion) {
        if let Some((manifest, upload)) = version.manifest().zip(version.upload())
            && Profile::of(manifest.class).is_some_and(Profile::uses_cloud)
            && self.has_ended(upload).await
        {
            self.clear_cloud(version.name().bucket(), manifest.id, manifest.class).await;
        }
    }

    /// Fetches a `private` segment. Uses only the peers if they have enough shards, since a cloud
    /// charges for reads.
    pub(super) async fn private_segment(
        &self,
        record: &VerifiedRecord,
        folder: Result<Folder, cloud::Error>,
    ) -> Result<Bytes, Error> {
        let fetcher = &self.0.fetcher;
        let mut target = FetchTarget::recorded(record, None);
        if let Some(segment) = fetcher.by_roster(&target).await {
            return Ok(segment);
        }
        let from_cloud = async { folder?.get(record).await }.await;
        target.in_hand = from_cloud.clone().unwrap_or_default();
        fetcher
            .segment(target)
            .await
            .map_err(|error| from_cloud.map_or_else(Error::Cloud, |_| error))
    }

    /// Regenerates the shards of a `private` segment. Sends them to the `degraded` holders or their
    /// replacements, and to the cloud if `lacks` is set.
    pub(super) async fn regenerate(
        &self,
        record: &VerifiedRecord,
        folder: Result<Folder, cloud::Error>,
        degraded: &BTreeSet<Id>,
        lacks: bool,
    ) -> Result<(), Error> {
        let whole = self.private_segment(record, folder.clone()).await?;
        let owned = record.clone();
        let parts = self.runtime().offload(move || {
            let record = owned;
            let made = record.make_shards(&whole, &Vec::from_iter(0..record.shards()));
            Parts {
                whole,
                shards: made
                    .chunks(record.shard_bytes())
                    .map(|shard| made.slice_ref(shard))
                    .collect(),
            }
        });
        let parts = parts.await;
        let mut sound = record.shares();
        sound.retain(|id, _| !degraded.contains(id));
        let (next, _) = self
            .deliver(
                self.enrol(record, &[]).await,
                &parts,
                &Vec::from_iter(sound.into_keys()),
                None,
            )
            .await?;
        if next.roster.holders != record.roster.holders {
            self.impose(&next).await?;
        }
        if lacks {
            folder?.put(record, &parts).await?;
        }
        Ok(())
    }
}
