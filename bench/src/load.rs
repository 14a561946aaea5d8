//! The one load generator. It signs heads and not bodies, and compares every byte that it reads.

use std::ops::Range;

use anyhow::{Result, ensure};
use bytes::Bytes;
use datacube_bench::s3::{Reply, S3};
use futures_util::{StreamExt, TryStreamExt, stream};
use http_body_util::{BodyExt, Empty};

/// Dummies, in the form that Garage demands.
pub(crate) const KEYS: (&str, &str) = (
    "GK000000000000000000000000",
    "0000000000000000000000000000000000000000000000000000000000000000",
);
pub(crate) const SMALL_AT_ONCE: usize = 16;
const PART_BYTES: usize = 32 << 20;
const PARTS_AT_ONCE: usize = 4;

/// Fills `bytes` with what neither compresses nor repeats that of another `seed`.
pub(crate) fn fill(seed: usize, bytes: &mut [u8]) {
    blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof().fill(bytes);
}

pub(crate) fn noise(seed: usize, length: usize) -> Bytes {
    let mut bytes = vec![0; length];
    fill(seed, &mut bytes);
    bytes.into()
}

/// A bucket, and who serves it.
pub(crate) struct Target {
    pub(crate) s3: S3,
    pub(crate) bucket: &'static str,
}

impl Target {
    pub(crate) async fn create(s3: &S3, bucket: &'static str) -> Result<Self> {
        whole(s3.request("PUT", bucket).send("").await)?;
        Ok(Self { s3: s3.clone(), bucket })
    }

    pub(crate) fn path(&self, key: impl std::fmt::Display) -> String {
        format!("{}/{key}", self.bucket)
    }

    /// Uploads in parts, as S3 tools do.
    pub(crate) async fn put_large(&self, key: usize, data: &Bytes) -> Result<()> {
        let (s3, path) = (&self.s3, &self.path(key));
        let opened = whole(s3.request("POST", path).query("uploads", "").send("").await)?;
        let upload = &opened.texts("<UploadId>").concat();
        let send = async |(part, number): (&[u8], u32)| {
            let request =
                s3.request("PUT", path).query("uploadId", upload).query("partNumber", number);
            let reply = whole(request.send(data.slice_ref(part)).await)?;
            let tag = reply.header("etag");
            anyhow::Ok(format!("<Part><ETag>{tag}</ETag><PartNumber>{number}</PartNumber></Part>"))
        };
        let parts =
            stream::iter(data.chunks(PART_BYTES).zip(1..)).map(send).buffered(PARTS_AT_ONCE);
        let parts: String = parts.try_collect().await?;
        let list = format!("<CompleteMultipartUpload>{parts}</CompleteMultipartUpload>");
        whole(s3.request("POST", path).query("uploadId", upload).send(list).await).map(drop)
    }

    /// Downloads in ranges, as S3 tools do.
    pub(crate) async fn get_large(&self, key: usize, data: &Bytes) -> Result<()> {
        let fetch = async |(at, mut expected): (usize, &[u8])| {
            let range =
                format!("bytes={}-{}", at * PART_BYTES, at * PART_BYTES + expected.len() - 1);
            let head = self.s3.request("GET", &self.path(key)).header("range", range).signed();
            let mut reply = self.s3.begin(head.map(|()| Empty::new().boxed_unsync())).await;
            while let Some(frame) = reply.frame().await {
                let piece = frame?.into_data().unwrap_or_default();
                ensure!(
                    expected.split_off(..piece.len()) == Some(&piece),
                    "a get gave wrong bytes"
                );
            }
            ensure!(expected.is_empty(), "a get was cut short");
            Ok(())
        };
        let parts = stream::iter(data.chunks(PART_BYTES).enumerate());
        parts.map(Ok).try_for_each_concurrent(PARTS_AT_ONCE, fetch).await
    }

    pub(crate) async fn put_small(
        &self,
        keys: Range<usize>,
        bytes: usize,
        at_once: usize,
    ) -> Result<()> {
        let put = async |key| {
            whole(self.s3.request("PUT", &self.path(key)).send(noise(key, bytes)).await).map(drop)
        };
        stream::iter(keys).map(Ok).try_for_each_concurrent(at_once, put).await
    }

    pub(crate) async fn get_small(
        &self,
        keys: impl Iterator<Item = usize>,
        bytes: usize,
    ) -> Result<()> {
        let get = async |key| {
            let reply = whole(self.s3.request("GET", &self.path(key)).send("").await)?;
            ensure!(reply.body == noise(key, bytes), "a get gave wrong bytes");
            Ok(())
        };
        stream::iter(keys).map(Ok).try_for_each_concurrent(SMALL_AT_ONCE, get).await
    }
}

/// Fails on a degraded write, which would have done less than the work that is being measured.
pub(crate) fn whole(reply: Reply) -> Result<Reply> {
    ensure!(reply.outcome() == "200", "a request failed: {reply:?}");
    let shortfall = reply.header("x-datacube-shortfall");
    ensure!(shortfall.is_empty(), "a write was degraded: {shortfall}");
    Ok(reply)
}
