//! A gateway that has as many connections as it allows makes room for another.

use std::time::Duration;

use datacube_bench::s3::{Draft, S3};
use datacube_rig::Rig;
use futures_util::future::{join_all, select_all};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::gateway_with;

/// `tests/tools` fills a gateway process to the real limit.
const MAX_CONNECTIONS: usize = 16;
/// Well short of the minute after which a silent connection is closed in any case.
const DEADLINE: Duration = Duration::from_secs(30);
/// It is refused at once, and leaves its connection open.
const UNSIGNED: &str = "HEAD / HTTP/1.1\r\nhost: localhost\r\n\r\n";

async fn gateway(rig: &mut Rig) -> S3 {
    gateway_with(rig, |gateway| gateway.with_max_connections(MAX_CONNECTIONS)).await
}

fn head_of(request: Draft<'_>) -> String {
    let head = request.signed();
    let headers = head.headers().iter();
    let headers = headers.map(|(name, value)| format!("{name}: {}\r\n", value.to_str().unwrap()));
    format!("{} {} HTTP/1.1\r\n{}\r\n", head.method(), head.uri(), String::from_iter(headers))
}

async fn connect(s3: &S3, sent: &str) -> TcpStream {
    let mut socket = TcpStream::connect(s3.address).await.unwrap();
    socket.write_all(sent.as_bytes()).await.unwrap();
    socket
}

async fn read_head(socket: &mut TcpStream) -> String {
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        let byte = timeout(DEADLINE, socket.read_u8()).await.expect("the gateway never answered");
        head.push(byte.unwrap().into());
    }
    head
}

/// With `count` connections left waiting in the way that `sent` leaves them, one more is served and
/// one of them is closed.
async fn require_room_beside(s3: &S3, count: usize, sent: &str) {
    let mut idle = Vec::new();
    for _ in 0..count {
        let mut socket = connect(s3, sent).await;
        if sent.starts_with(UNSIGNED) {
            read_head(&mut socket).await;
        }
        idle.push(socket);
    }
    let mut newcomer = connect(s3, &head_of(s3.request("HEAD", "box"))).await;
    assert!(read_head(&mut newcomer).await.starts_with("HTTP/1.1 200"));
    let reads = idle.iter_mut().map(|socket| Box::pin(socket.read_u8()));
    let (read, ..) = timeout(DEADLINE, select_all(reads)).await.expect("none was closed");
    assert!(read.is_err());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_connection_with_no_request_is_closed_to_make_room() {
    let mut rig = Rig::over_quic(1, 1).await;
    for sent in [UNSIGNED, "", "GET / HT", &format!("{UNSIGNED}GET / HT")] {
        let s3 = gateway(&mut rig).await;
        require_room_beside(&s3, MAX_CONNECTIONS, sent).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_slow_upload_and_a_slow_download_are_not_taken_for_idle() {
    let mut rig = Rig::over_quic(2, 1).await;
    let s3 = gateway(&mut rig).await;
    // More than the sockets' buffers hold.
    let bytes = rig.rng.bytes(24 << 20);
    s3.request("PUT", "box/big").send(bytes.clone()).await.ok();
    let mut download = connect(&s3, &head_of(s3.request("GET", "box/big"))).await;
    read_head(&mut download).await;
    let put = s3.request("PUT", "box/key").header("content-length", 2);
    let mut upload = connect(&s3, &format!("{}a", head_of(put))).await;

    require_room_beside(&s3, MAX_CONNECTIONS - 2, UNSIGNED).await;

    upload.write_all(b"b").await.unwrap();
    assert!(read_head(&mut upload).await.starts_with("HTTP/1.1 200"));
    let mut read = vec![0; bytes.len()];
    download.read_exact(&mut read).await.unwrap();
    assert!(read == bytes);
    for mut socket in [upload, download] {
        socket.write_all(UNSIGNED.as_bytes()).await.unwrap();
        read_head(&mut socket).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn connections_that_are_never_idle_for_long_take_turns_with_a_new_one() {
    let mut rig = Rig::over_quic(3, 1).await;
    let s3 = gateway(&mut rig).await;
    // Each always has a request in progress, whose body is one byte short.
    let request = s3.request("POST", "box").query("delete", "").header("content-length", 1);
    let request = head_of(request.header("expect", "100-continue"));
    let mut busy = Vec::new();
    for _ in 0..MAX_CONNECTIONS {
        let mut socket = connect(&s3, &request).await;
        assert!(read_head(&mut socket).await.starts_with("HTTP/1.1 100"));
        busy.push(socket);
    }
    let mut newcomer = connect(&s3, UNSIGNED).await;
    let working = join_all(busy.iter_mut().map(async |socket| {
        let mut replies = [0; 4096];
        while socket.write_all(format!(" {request}").as_bytes()).await.is_ok() {
            if matches!(socket.read(&mut replies).await, Ok(0) | Err(_)) {
                break;
            }
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
    }));
    tokio::select! {
        head = read_head(&mut newcomer) => assert!(head.starts_with("HTTP/1.1 403")),
        _ = working => panic!("every connection was closed"),
    }
}
