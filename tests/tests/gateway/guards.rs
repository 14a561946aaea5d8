//! What is refused, and that it leaves no object.

use std::time::Duration;

use data_encoding::BASE64;
use datacube_bench::s3::{Draft, S3, sha256};
use datacube_rig::Rig;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::gateway;

const DATA: &str = "123456789";
/// Those of `DATA`.
const CHECKSUMS: [(&str, &str); 5] = [
    ("x-amz-checksum-crc32", "y/Q5Jg=="),
    ("x-amz-checksum-crc32c", "4waSgw=="),
    ("x-amz-checksum-crc64nvme", "rosUhgp5mIg="),
    ("x-amz-checksum-sha1", "98O8HYCOBHMq32eZZczDTKeuNEE="),
    ("x-amz-checksum-sha256", "FeKw08M4keuw8e9gnsQZQgwg4yDOlMZfvIwzEkSOsiU="),
];

fn put(s3: &S3) -> Draft<'_> {
    s3.request("PUT", "box/key")
}

fn in_chunks<'a>(s3: &'a S3, bytes: usize, trailer: &str) -> Draft<'a> {
    let draft = put(s3)
        .header("x-amz-content-sha256", "STREAMING-UNSIGNED-PAYLOAD-TRAILER")
        .header("content-encoding", "aws-chunked");
    draft.header("x-amz-decoded-content-length", bytes).header("x-amz-trailer", trailer)
}

async fn require_no_object(s3: &S3) {
    assert_eq!(s3.request("GET", "box").send("").await.ok().texts("<Key>"), [""; 0]);
}

#[tokio::test(flavor = "multi_thread")]
async fn only_a_request_that_is_wholly_signed_and_in_date_gets_through_in_any_region() {
    let mut rig = Rig::over_quic(1, 1).await;
    let mut s3 = gateway(&mut rig).await;
    for region in ["us-east-1", "garage", "My_Region.1"] {
        s3.region = region.into();
        let (mut forger, mut stranger, hour) = (s3.clone(), s3.clone(), Duration::from_secs(3600));
        (forger.keys.1, stranger.keys.0) = ("guess".into(), "other".into());
        let with = |mut head: http::Request<()>, name: &'static str, value: &str| {
            head.headers_mut().insert(name, value.parse().unwrap());
            head
        };
        let two_lists = |separator: &str| {
            let head = with(put(&s3).signed(), "x-amz-meta-a", "b");
            let longer = format!("{separator}SignedHeaders=host;x-amz-date;x-amz-meta-a, ");
            let value = head.headers()["authorization"].to_str().unwrap().replacen(' ', &longer, 1);
            with(head, "authorization", &value)
        };
        for (head, outcome) in [
            (put(&s3).head(), "403 AccessDenied"),
            (put(&forger).signed(), "403 SignatureDoesNotMatch"),
            (put(&forger).presigned(60), "403 SignatureDoesNotMatch"),
            (put(&stranger).signed(), "403 InvalidAccessKeyId"),
            (put(&s3).aged(hour).signed(), "403 RequestTimeTooSkewed"),
            (put(&s3).aged(hour).presigned(3000), "403 AccessDenied"),
            (put(&s3).presigned(604_801), "400 AuthorizationQueryParametersError"),
            (with(put(&s3).signed(), "x-amz-copy-source", "box/secret"), "403 AccessDenied"),
            (with(put(&s3).presigned(60), "x-amz-meta-a", "b"), "403 AccessDenied"),
            (two_lists(" "), "400 AuthorizationHeaderMalformed"),
            (two_lists(","), "400 AuthorizationHeaderMalformed"),
            (with(put(&s3).signed(), "host", "other.localhost"), "403 SignatureDoesNotMatch"),
            (put(&s3).header("authorization", "AWS dummy:c2ln").head(), "403 AccessDenied"),
            (put(&s3).query("Signature", "c2ln").head(), "403 AccessDenied"),
            (
                put(&s3).header("x-amz-content-sha256", sha256(b"other")).signed(),
                "400 XAmzContentSHA256Mismatch",
            ),
            (
                s3.request("POST", "box")
                    .header("content-type", "multipart/form-data; boundary=a")
                    .head(),
                "400 MalformedPOSTRequest",
            ),
        ] {
            let shown = format!("{head:?}");
            let reply = s3.send(head, DATA).await;
            assert_eq!(reply.outcome(), outcome, "{shown}");
            assert_eq!(reply.texts("<RequestId>"), [reply.header("x-amz-request-id")]);
        }
        require_no_object(&s3).await;
        s3.send(put(&s3).query("x-amz-meta-a", "b").aged(hour).presigned(604_800), DATA).await.ok();
        let found = s3.request("GET", "key").header("host", "box.localhost:1").send("").await.ok();
        assert_eq!((&found.body[..], found.header("x-amz-meta-a")), (DATA.as_bytes(), "b"));
        s3.request("DELETE", "box/key").send("").await.ok();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_checksum_in_a_header_or_a_trailer_is_held_to_and_is_no_part_of_the_object() {
    let mut rig = Rig::over_quic(2, 1).await;
    let s3 = gateway(&mut rig).await;
    for (name, value) in CHECKSUMS {
        let framed = |data: &str| {
            format!("4\r\n{}\r\n5\r\n{}\r\n0\r\n{name}:{value}\r\n\r\n", &data[..4], &data[4..])
        };
        assert_eq!(put(&s3).header(name, value).send("023456789").await.outcome(), "400 BadDigest");
        assert_eq!(
            in_chunks(&s3, 9, name).send(framed("023456789")).await.outcome(),
            "400 BadDigest"
        );
        assert_eq!(
            in_chunks(&s3, 9, name).send("9\r\n123456789\r\n0\r\n\r\n").await.outcome(),
            "400 InvalidRequest"
        );
        require_no_object(&s3).await;
        for (draft, body) in
            [(put(&s3).header(name, value), DATA.into()), (in_chunks(&s3, 9, name), framed(DATA))]
        {
            assert_eq!(draft.send(body).await.ok().header(name), value);
            let found = s3
                .request("GET", "box/key")
                .header("x-amz-checksum-mode", "ENABLED")
                .send("")
                .await;
            assert_eq!(
                (&found.body[..], found.header(name), found.header("content-encoding")),
                (DATA.as_bytes(), value, "")
            );
            s3.request("DELETE", "box/key").send("").await.ok();
        }
    }
    let wrong = BASE64.encode(&[0; 16]);
    assert_eq!(put(&s3).header("content-md5", &wrong).send(DATA).await.outcome(), "400 BadDigest");
    assert_eq!(
        put(&s3).header("content-md5", "AA==").send(DATA).await.outcome(),
        "400 InvalidDigest"
    );
    require_no_object(&s3).await;
    put(&s3).header("content-md5", "JfnnlDI7RTiF9RgfG2JNCw==").send(DATA).await.ok();
    let deletion = s3.request("POST", "box").query("delete", "").header("content-md5", wrong);
    assert_eq!(
        deletion.send("<Delete><Object><Key>key</Key></Object></Delete>").await.outcome(),
        "400 BadDigest"
    );
    s3.request("HEAD", "box/key").send("").await.ok();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_body_that_is_cut_short_or_too_long_leaves_no_object() {
    let mut rig = Rig::over_quic(3, 1).await;
    let s3 = gateway(&mut rig).await;
    for body in
        ["9\r\n123456789\r\n", "4\r\n1234\r\n0\r\n\r\n", "ffffffffffffffff\r\n1234567890", ""]
    {
        assert_eq!(
            in_chunks(&s3, 9, CHECKSUMS[0].0).send(body).await.outcome(),
            "400 IncompleteBody",
            "{body:?}"
        );
    }
    assert_eq!(
        in_chunks(&s3, (5 << 30) + 1, CHECKSUMS[0].0).send("").await.outcome(),
        "400 EntityTooLarge"
    );
    assert_eq!(
        s3.request("POST", "box").query("delete", "").send(vec![b' '; 9 << 20]).await.outcome(),
        "400 MaxMessageLengthExceeded"
    );

    for sent in [0, 100, 5 << 20] {
        let head = put(&s3).header("content-length", 6 << 20).signed();
        let headers = head
            .headers()
            .iter()
            .map(|(name, value)| format!("{name}: {}\r\n", value.to_str().unwrap()));
        let mut socket = tokio::net::TcpStream::connect(s3.address).await.unwrap();
        socket
            .write_all(
                format!(
                    "PUT /box/key HTTP/1.1\r\n{}\r\n{}",
                    String::from_iter(headers),
                    "a".repeat(sent)
                )
                .as_bytes(),
            )
            .await
            .unwrap();
        socket.shutdown().await.unwrap();
        let mut reply = String::new();
        socket.read_to_string(&mut reply).await.unwrap();
        assert!(reply.contains("<Code>IncompleteBody</Code>"), "{reply}");
    }
    require_no_object(&s3).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn what_is_not_supported_says_so_and_changes_nothing() {
    let mut rig = Rig::over_quic(4, 1).await;
    let s3 = gateway(&mut rig).await;
    put(&s3).send(DATA).await.ok();
    for draft in [
        put(&s3).query("renameObject", ""),
        put(&s3).header("x-amz-object-lock-event-hold", "ON"),
        put(&s3).header("x-amz-server-side-encryption", "aws:kms"),
        put(&s3).header("x-amz-server-side-encryption-aws-kms-key-id", "key"),
        put(&s3).header("x-amz-write-offset-bytes", 9),
        put(&s3).header("x-amz-checksum-blake3", "AAAAAAAAAAA="),
        s3.request("DELETE", "box/key").query("annotation", ""),
        s3.request("DELETE", "box").query("replication", ""),
        s3.request("GET", "box").query("inventory", ""),
    ] {
        assert_eq!(draft.send("").await.outcome(), "501 NotImplemented");
    }
    assert_eq!(s3.request("GET", "box/key").send("").await.body, DATA);
}

#[tokio::test(flavor = "multi_thread")]
async fn what_would_be_passed_over_or_dropped_is_refused() {
    let mut rig = Rig::over_quic(1, 1).await;
    let s3 = &gateway(&mut rig).await;
    s3.request("PUT", "box/source").send(DATA).await.ok();
    let copy = put(s3).header("x-amz-copy-source", "box/source");
    for (request, outcome) in [
        (put(s3).header("content-range", "bytes 5-5/10"), "501 NotImplemented"),
        (copy.header("x-amz-copy-source-range", "bytes=0-1"), "501 NotImplemented"),
        (put(s3).header("x-amz-tagging", "aws:a=1"), "400 InvalidTag"),
        (s3.request("PUT", "box/source").query("acl", ""), "400 MissingSecurityHeader"),
        (s3.request("GET", "box/source").query("response-expires", "a\nb"), "400 InvalidArgument"),
    ] {
        assert_eq!(request.send("").await.outcome(), outcome);
    }
    assert_eq!(s3.request("HEAD", "box/key").send("").await.status, 404);
}

#[tokio::test(flavor = "multi_thread")]
async fn headers_come_back_in_any_script() {
    let mut rig = Rig::over_quic(1, 1).await;
    let (s3, text) = (&gateway(&mut rig).await, "attachment; filename=\"é文.txt\"");
    put(s3).header("x-amz-meta-name", text).header("content-disposition", text).send("").await.ok();
    let reply =
        s3.request("GET", "box/key").query("response-content-language", text).send("").await;
    for name in ["x-amz-meta-name", "content-disposition", "content-language"] {
        assert_eq!(reply.headers[name].as_bytes(), text.as_bytes());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn replies_escape_control_characters_and_every_error_has_a_message() {
    let mut rig = Rig::over_quic(1, 1).await;
    let s3 = &gateway(&mut rig).await;
    s3.request("PUT", "box/a\u{1}\r").send("").await.ok();
    let listing = s3.request("GET", "box").send("").await.ok();
    assert!(str::from_utf8(&listing.body).unwrap().contains("<Key>a&#1;&#13;</Key>"));
    let reply = s3.request("POST", "box").query("delete", "").send("<Delete").await;
    assert_eq!((&reply.outcome()[..], reply.texts("<Message>").len()), ("400 MalformedXML", 1));
}
