//! Callers who race, stall or crowd the gateway.

use std::time::Duration;

use datacube_bench::s3::S3;
use datacube_gateway::{Access, Rights};
use datacube_rig::Rig;
use futures_util::future::join_all;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::table::draft;
use crate::{gateway, gateway_with, key_for};

/// Sends the head of a request whose body is two spaces, and the first of them.
async fn begin_put(s3: &S3, head: http::Request<()>) -> TcpStream {
    let mut socket = TcpStream::connect(s3.address).await.unwrap();
    let headers = String::from_iter(
        head.headers()
            .iter()
            .map(|(name, value)| format!("{name}: {}\r\n", value.to_str().unwrap())),
    );
    let text = format!(
        "{} {} HTTP/1.1\r\n{headers}content-length: 2\r\nconnection: close\r\n\r\n ",
        head.method(),
        head.uri()
    );
    socket.write_all(text.as_bytes()).await.unwrap();
    socket
}

async fn finish_put(mut socket: TcpStream) -> String {
    let mut reply = String::new();
    // A connection that was refused has been closed already.
    let _ = socket.write_all(b" ").await;
    let _ = socket.read_to_string(&mut reply).await;
    reply.get(9..12).unwrap_or_default().into()
}

#[tokio::test(flavor = "multi_thread")]
async fn anonymous_callers_who_stall_wait_their_turn_or_are_refused_and_hold_up_no_key() {
    let mut rig = Rig::over_quic(1, 1).await;
    let s3 =
        gateway_with(&mut rig, |gateway| gateway.with_anonymous_limit(4).with_max_connections(80))
            .await;
    draft(&s3, "PUT box?acl x-amz-acl:public-read-write").send("").await.ok();
    // One address gets half of the four, and 64 more may wait.
    let mut stalled = Vec::new();
    for number in 0..66 {
        stalled.push(begin_put(&s3, s3.request("PUT", &format!("box/{number}")).head()).await);
    }
    tokio::time::sleep(Duration::from_millis(500)).await;
    let refused = s3.send(s3.request("GET", "box").head(), "").await;
    assert_eq!((&refused.outcome()[..], refused.header("retry-after")), ("503 SlowDown", "1"));
    s3.request("PUT", "box/signed").send("data").await.ok();
    assert_eq!(s3.request("GET", "box").send("").await.texts("<Key>"), ["signed"]);
    assert_eq!(join_all(stalled.into_iter().map(finish_put)).await, ["200"; 66]);
}

#[tokio::test(flavor = "multi_thread")]
async fn of_append_only_writers_who_race_for_a_key_one_wins_and_none_replaces_an_old_version() {
    let mut rig = Rig::over_quic(2, 1).await;
    let s3 = gateway(&mut rig).await;
    let key =
        key_for(&s3, &Access::new(rig.client()), "backup", (&["box"], Rights::AppendOnly), None)
            .await;
    let begun =
        join_all((0..8).map(|_| begin_put(&key, key.request("PUT", "box/key").signed()))).await;
    tokio::time::sleep(Duration::from_millis(200)).await;
    let mut statuses = join_all(begun.into_iter().map(finish_put)).await;
    statuses.sort();
    assert_eq!(statuses, [&["200"][..], &["403"; 7]].concat());

    let versioning = async |status| {
        let xml =
            format!("<VersioningConfiguration><Status>{status}</Status></VersioningConfiguration>");
        draft(&s3, "PUT box?versioning").send(xml).await.ok();
    };
    versioning("Enabled").await;
    s3.request("DELETE", "box/key").send("").await.ok();
    versioning("Suspended").await;
    assert_eq!(key.request("PUT", "box/key").send("new").await.outcome(), "403 AccessDenied");
    versioning("Enabled").await;
    key.request("PUT", "box/key").send("new").await.ok();
    assert_eq!(draft(&s3, "GET box/key?versionId=null").send("").await.body, "  ");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_request_that_outlasts_the_revocation_of_its_key_or_of_public_access_changes_nothing() {
    let mut rig = Rig::over_quic(3, 1).await;
    let s3 = gateway(&mut rig).await;
    let access = Access::new(rig.client());
    let key = key_for(&s3, &access, "slow", (&[], Rights::ReadWrite), None).await;
    draft(&s3, "PUT box?acl x-amz-acl:public-read-write").send("").await.ok();
    let mut begun = vec![begin_put(&key, key.request("PUT", "box/a").signed()).await];
    begun.push(begin_put(&s3, s3.request("PUT", "box/b").head()).await);
    s3.request("PUT", "box/kept").send("").await.ok();
    begun.push(begin_put(&key, key.request("DELETE", "box/kept").signed()).await);
    let other = key_for(&s3, &access, "other", (&[], Rights::ReadWrite), None).await;
    begun.push(begin_put(&other, other.request("PUT", "box/c").signed()).await);
    tokio::time::sleep(Duration::from_millis(500)).await;
    let denial = r#"{"Statement":{"Effect":"Deny","Principal":"*","Action":"*","Resource":"arn:aws:s3:::box/c"}}"#;
    draft(&s3, "PUT box?policy").send(denial).await.ok();
    access.revoke_key("slow").await.unwrap();
    access.set_public(&"box".parse().unwrap(), false).await.unwrap();
    tokio::time::sleep(Duration::from_secs(10)).await;
    assert_eq!(join_all(begun.into_iter().map(finish_put)).await, ["403"; 4]);
    assert_eq!(s3.request("GET", "box").send("").await.texts("<Key>"), ["kept"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_change_of_tags_never_brings_back_an_acl_that_was_taken_away_meanwhile() {
    let mut rig = Rig::over_quic(4, 1).await;
    let s3 = gateway(&mut rig).await;
    draft(&s3, "PUT box?versioning")
        .send("<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>")
        .await
        .ok();
    draft(&s3, "PUT box/key x-amz-acl:public-read").send("data").await.ok();
    let client = rig.client();
    let stale = client.open(&"box/key".parse().unwrap()).await.unwrap();
    draft(&s3, "PUT box/key?acl x-amz-acl:private").send("").await.ok();
    let mut attributes = stale.entry().attributes.clone();
    attributes.insert("s3-tag:a".into(), "b".into());
    assert!(matches!(
        client.amend(&stale, attributes, false).await,
        Err(datacube_client::Error::Replaced)
    ));
    assert_eq!(s3.send(s3.request("GET", "box/key").head(), "").await.status, 403);
    assert_eq!(draft(&s3, "GET box?versions").send("").await.texts("<VersionId>").len(), 1);
}
