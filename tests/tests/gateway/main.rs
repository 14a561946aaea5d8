//! Gateways over nodes in one process, against requests that no SDK would send.
#![cfg(test)]

mod connections;
mod errors;
mod guards;
mod keep_alive;
mod model;
mod races;
mod unknown;
mod versions;

use datacube_bench::s3::{Reply, S3};
use datacube_gateway::{Gateway, Keys};
use datacube_rig::Rig;

/// Starts a gateway, with a client of its own, and makes sure of the bucket `box`.
async fn gateway(rig: &mut Rig) -> S3 {
    gateway_with(rig, |gateway| gateway).await
}

async fn gateway_with(rig: &mut Rig, adjust: impl FnOnce(Gateway) -> Gateway) -> S3 {
    let (keys, listener) = (
        Keys::new("dummy", "dummy-secret").unwrap(),
        tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap(),
    );
    let s3 = S3::new(listener.local_addr().unwrap(), keys.access_key(), keys.secret_key());
    tokio::spawn(adjust(Gateway::new(rig.client(), keys)).serve(listener, std::future::pending()));
    s3.request("PUT", "box").send("").await.ok();
    s3
}

/// Uploads `bytes` as the one part of `path`. Returns the upload's id, and the XML that completes it.
async fn upload_one_part(s3: &S3, path: &str, bytes: Vec<u8>) -> (String, String) {
    let id = s3
        .request("POST", path)
        .query("uploads", "")
        .send("")
        .await
        .ok()
        .texts("<UploadId>")
        .remove(0);
    let part: Reply = s3
        .request("PUT", path)
        .query("uploadId", &id)
        .query("partNumber", 1)
        .send(bytes)
        .await
        .ok();
    (
        id,
        format!(
            "<CompleteMultipartUpload><Part><PartNumber>1</PartNumber><ETag>{}</ETag></Part></CompleteMultipartUpload>",
            part.header("etag")
        ),
    )
}
