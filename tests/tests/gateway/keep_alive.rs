//! Operations that outlast a client's read timeout, at the real periods and in virtual time.

use std::time::Duration;

use datacube_bench::s3::{Draft, S3};
use datacube_gateway::{Gateway, Keys};
use datacube_node::Client;
use datacube_rig::{FaultProfile, Links, Rig, simulate};
use futures_util::future::join;
use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex};
use tokio::time::{Instant, sleep, timeout};

/// The longest silence that a test allows: the gateway's interval, and a margin.
const READ_TIMEOUT: Duration = Duration::from_secs(11);
const DECLARATION: &str = r#"<?xml version="1.0" encoding="UTF-8"?>"#;
const SOURCE_BYTES: usize = 2 << 20;

struct Reply {
    head: String,
    body: String,
    elapsed: Duration,
}

impl Reply {
    fn text(&self, element: &str) -> &str {
        let (_, rest) = self.body.split_once(&format!("<{element}>")).expect(&self.body);
        rest.split('<').next().unwrap()
    }

    /// Its root element, which came after an early 200.
    #[track_caller]
    fn late_element(&self) -> &str {
        assert!(self.elapsed > READ_TIMEOUT, "it was never slow: {:?}", self.elapsed);
        assert!(self.head.starts_with("HTTP/1.1 200"), "{}", self.head);
        let element = self.body.strip_prefix(DECLARATION).unwrap().trim_start();
        assert!(!element.contains("<?xml"), "{element}");
        element
    }
}

/// It only signs.
fn signer() -> S3 {
    S3::new(([127, 0, 0, 1], 0).into(), "dummy", "dummy-secret")
}

/// Sends `request` to a new gateway, and fails if that is ever silent for too long.
async fn send(client: &Client, request: Draft<'_>, body: &str) -> Reply {
    let (mut near, far) = duplex(1 << 16);
    let keys = Keys::new("dummy", "dummy-secret").unwrap();
    let server = Gateway::new(client.clone(), keys).into_server();
    tokio::spawn(async move { server.serve(far).await });
    let head = request.header("content-length", body.len()).header("connection", "close").signed();
    let mut text = format!("{} {} HTTP/1.1\r\n", head.method(), head.uri());
    for (name, value) in head.headers() {
        text += &format!("{name}: {}\r\n", value.to_str().unwrap());
    }
    near.write_all(format!("{text}\r\n{body}").as_bytes()).await.unwrap();

    let start = Instant::now();
    let mut bytes = Vec::new();
    loop {
        let read = timeout(READ_TIMEOUT, near.read_buf(&mut bytes)).await;
        if read.expect("the gateway fell silent").unwrap() == 0 {
            break;
        }
    }
    let (head, body) = str::from_utf8(&bytes).unwrap().split_once("\r\n\r\n").unwrap();
    let body = match head.contains("transfer-encoding: chunked") {
        // No chunk has a line ending in it, so sizes and chunks alternate.
        true => body.split("\r\n").skip(1).step_by(2).collect(),
        false => body.into(),
    };
    Reply { head: head.into(), body, elapsed: start.elapsed() }
}

/// A client, once `box/source` is stored.
async fn stocked(rig: &mut Rig, s3: &S3) -> Client {
    let client = rig.client();
    send(&client, s3.request("PUT", "box"), "").await;
    let put = send(&client, s3.request("PUT", "box/source"), &"a".repeat(SOURCE_BYTES)).await;
    assert!(put.head.starts_with("HTTP/1.1 200"), "{}", put.body);
    client
}

fn set_links(rig: &Rig, round_trip_millis: u64, bytes_per_second: u64) {
    let links = Links { round_trip: Duration::from_millis(round_trip_millis), bytes_per_second };
    rig.sim_network().set_faults(FaultProfile { links: Some(links), ..FaultProfile::default() });
}

fn slow_down_bytes(rig: &Rig) {
    set_links(rig, 10, 50_000);
}

#[test]
fn a_copy_that_takes_over_a_minute_keeps_its_client_waiting() {
    simulate(1, 1, async |rig| {
        let s3 = signer();
        let client = stocked(rig, &s3).await;
        slow_down_bytes(rig);
        let copy = s3.request("PUT", "box/copy").header("x-amz-copy-source", "box/source");
        let reply = send(&client, copy.header("x-amz-server-side-encryption", "AES256"), "").await;
        assert!(reply.elapsed > Duration::from_secs(60), "{:?}", reply.elapsed);
        assert!(reply.late_element().starts_with("<CopyObjectResult"), "{}", reply.body);
        assert!(reply.head.contains("x-amz-server-side-encryption: AES256"));
        let found = send(&client, s3.request("HEAD", "box/copy"), "").await;
        assert!(found.head.contains(&format!("content-length: {SOURCE_BYTES}")));
    });
}

#[test]
fn a_slow_copy_of_a_part_and_a_slow_completion_keep_their_client_waiting() {
    simulate(2, 1, async |rig| {
        let s3 = signer();
        let client = stocked(rig, &s3).await;
        let begun = send(&client, s3.request("POST", "box/big").query("uploads", ""), "").await;
        let upload =
            |method| s3.request(method, "box/big").query("uploadId", begun.text("UploadId"));
        slow_down_bytes(rig);
        let copy = upload("PUT").query("partNumber", 1).header("x-amz-copy-source", "box/source");
        let part = send(&client, copy, "").await;
        assert!(part.late_element().starts_with("<CopyPartResult"), "{}", part.body);

        set_links(rig, 3000, 1 << 30);
        let part = format!("<PartNumber>1</PartNumber><ETag>{}</ETag>", part.text("ETag"));
        let xml = format!("<CompleteMultipartUpload><Part>{part}</Part></CompleteMultipartUpload>");
        let reply = send(&client, upload("POST"), &xml).await;
        assert!(
            reply.late_element().starts_with("<CompleteMultipartUploadResult"),
            "{}",
            reply.body
        );
    });
}

#[test]
fn a_copy_that_fails_late_ends_in_an_error_and_one_that_fails_at_once_has_its_status() {
    simulate(3, 1, async |rig| {
        let s3 = signer();
        let client = stocked(rig, &s3).await;
        slow_down_bytes(rig);
        let copy = || {
            let copy = s3.request("PUT", "box/copy").header("x-amz-copy-source", "box/source");
            send(&client, copy.header("if-none-match", "*"), "")
        };
        let other = rig.client();
        let rival = async {
            sleep(READ_TIMEOUT).await;
            send(&other, s3.request("PUT", "box/copy"), "first").await
        };
        let (late, _) = join(copy(), rival).await;
        assert!(
            late.late_element().starts_with("<Error><Code>PreconditionFailed"),
            "{}",
            late.body
        );
        assert!(late.head.contains(late.text("RequestId")));
        assert!(copy().await.head.starts_with("HTTP/1.1 412"));
        assert_eq!(send(&client, s3.request("GET", "box/copy"), "").await.body, "first");
    });
}

#[test]
fn a_deletion_that_fails_late_reports_every_key() {
    simulate(4, 1, async |rig| {
        let s3 = signer();
        let client = stocked(rig, &s3).await;
        set_links(rig, 3000, 1 << 30);
        let objects = (0..1000).map(|key| format!("<Object><Key>{key}</Key></Object>"));
        let xml = format!("<Delete>{}</Delete>", String::from_iter(objects));
        let outage = async {
            sleep(2 * READ_TIMEOUT).await;
            rig.sim_network().block(|_, _| true);
        };
        let deletion = send(&client, s3.request("POST", "box").query("delete", ""), &xml);
        let (reply, ()) = join(deletion, outage).await;
        assert!(reply.late_element().starts_with("<DeleteResult"), "{}", reply.body);
        let [deleted, failed] = ["<Deleted>", "<Code>ServiceUnavailable</Code>"]
            .map(|it| reply.body.matches(it).count());
        assert!(deleted > 0 && failed > 0, "{deleted} {failed}");
        assert_eq!(deleted + failed, 1000);
    });
}
