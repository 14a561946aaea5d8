//! Gateways over nodes in one process, against requests that no SDK would send.
#![cfg(test)]

mod connections;
mod errors;
mod guards;
mod guests;
mod keep_alive;
mod model;
mod races;
mod scopes;
mod table;
mod unknown;
mod versions;

use std::time::Duration;

use datacube_bench::s3::{Reply, S3};
use datacube_gateway::{Access, Gateway, KeyOptions, Keys, Rights, Scope};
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

/// Makes an access key, and a client that signs with it for the gateway of `s3`.
async fn key_for(
    s3: &S3,
    access: &Access,
    name: &str,
    (scopes, rights): (&[&str], Rights),
    lifetime: Option<Duration>,
) -> S3 {
    let scope = |text: &&str| {
        let (bucket, folder) = text.split_once('/').unwrap_or((text, ""));
        Scope::new(bucket.parse().unwrap(), folder)
    };
    let mut options = KeyOptions::default();
    (options.scopes, options.rights, options.lifetime) =
        (scopes.iter().map(scope).collect(), rights, lifetime);
    let keys = access.create_key(name, &options).await.unwrap().keys;
    S3::new(s3.address, keys.access_key(), keys.secret_key())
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
