//! Errors have AWS's status, code, headers and fields, and name the limit that was passed.

use std::time::Duration;

use datacube_bench::s3::{Reply, S3, sha256};
use datacube_rig::Rig;

use crate::{gateway, upload_one_part};

const DATA: &str = "123456789";
const DATA_MD5: &str = "25f9e794323b453885f5181f1b624d0b";
const HOUR: Duration = Duration::from_secs(3600);

/// A gateway that has `box/key`.
async fn stocked(rig: &mut Rig) -> S3 {
    let s3 = gateway(rig).await;
    s3.request("PUT", "box/key").send(DATA).await.ok();
    s3
}

fn field(reply: &Reply, name: &str) -> String {
    reply.texts(&format!("<{name}>")).concat()
}

#[track_caller]
fn check(reply: &Reply, outcome: &str, fields: &[(&str, &str)]) {
    assert_eq!(reply.outcome(), outcome, "{reply:?}");
    for (name, value) in fields {
        assert_eq!(field(reply, name), *value, "{name} in {reply:?}");
    }
    assert_eq!(reply.header("content-type"), "application/xml");
    assert_eq!(reply.texts("<RequestId>"), [reply.header("x-amz-request-id")]);
    assert_eq!(reply.texts("<HostId>"), [reply.header("x-amz-id-2")]);
}

#[track_caller]
fn check_argument(reply: &Reply, name: &str, value: &str) {
    check(reply, "400 InvalidArgument", &[("ArgumentName", name), ("ArgumentValue", value)]);
}

#[track_caller]
fn check_message(reply: &Reply, words: &str) {
    assert!(field(reply, "Message").contains(words), "{reply:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_key_that_is_too_long_is_told_the_limit_wherever_it_is_named() {
    let mut rig = Rig::over_quic(1, 1).await;
    let s3 = gateway(&mut rig).await;
    let key = "k".repeat(1025);
    let path = format!("box/{key}");
    for request in [
        s3.request("PUT", &path),
        s3.request("GET", &key).header("host", "box.localhost"),
        s3.request("POST", &path).query("uploads", ""),
        s3.request("PUT", "box/copy").header("x-amz-copy-source", &path),
    ] {
        let reply = request.send("").await;
        check_message(&reply, "1024 bytes");
        check(&reply, "400 KeyTooLongError", &[("Size", "1025"), ("MaxSizeAllowed", "1024")]);
    }
    s3.request("PUT", &path[..path.len() - 1]).send("").await.ok();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_range_out_of_bounds_is_told_the_size() {
    let mut rig = Rig::over_quic(1, 1).await;
    let s3 = stocked(&mut rig).await;
    let read = |method| s3.request(method, "box/key").header("range", "bytes=9-").send("");
    let reply = read("GET").await;
    check(&reply, "416 InvalidRange", &[("RangeRequested", "bytes=9-"), ("ActualObjectSize", "9")]);
    for reply in [reply, read("HEAD").await] {
        assert_eq!((reply.status, reply.header("content-range")), (416, "bytes */9"));
    }

    let (id, _) = upload_one_part(&s3, "box/big", DATA.into()).await;
    let copy = |range| {
        let part = s3.request("PUT", "box/big").query("uploadId", &id).query("partNumber", 2);
        part.header("x-amz-copy-source", "box/key")
            .header("x-amz-copy-source-range", range)
            .send("")
    };
    for range in ["bytes=0-9", "bytes=0-"] {
        check_argument(&copy(range).await, "x-amz-copy-source-range", range);
    }
    let reply = copy("bytes=9-10").await;
    check(&reply, "400 InvalidRequest", &[]);
    check_message(&reply, "9 bytes");
    copy("bytes=8-8").await.ok();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_part_number_out_of_bounds_is_told_the_bounds() {
    let mut rig = Rig::over_quic(1, 1).await;
    let s3 = stocked(&mut rig).await;
    let reply = s3.request("GET", "box/key").query("partNumber", 2).send("").await;
    let fields = [("PartNumberRequested", "2"), ("ActualPartCount", "1")];
    check(&reply, "416 InvalidPartNumber", &fields);

    let (id, _) = upload_one_part(&s3, "box/big", DATA.into()).await;
    for number in ["0", "-1", "10001", "99999999999", "one"] {
        let put = s3.request("PUT", "box/big").query("uploadId", &id);
        for request in [put, s3.request("GET", "box/key")] {
            let reply = request.query("partNumber", number).send("").await;
            check_argument(&reply, "partNumber", number);
            check_message(&reply, "1 to 10000");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_signature_that_is_out_of_date_or_wrong_is_told_why() {
    let mut rig = Rig::over_quic(1, 1).await;
    let s3 = gateway(&mut rig).await;
    let put = || s3.request("PUT", "box/key");
    let reply = s3.send(put().aged(HOUR).presigned(60), DATA).await;
    let fields = [("Message", "Request has expired"), ("X-Amz-Expires", "60")];
    check(&reply, "403 AccessDenied", &fields);
    assert!(field(&reply, "Expires").ends_with('Z'));
    assert!(field(&reply, "Expires") < field(&reply, "ServerTime"));

    let mut negative = put().presigned(60);
    let url = negative.uri().to_string().replace("Expires=60", "Expires=-60");
    *negative.uri_mut() = url.parse().unwrap();
    check(&s3.send(negative, DATA).await, "403 AccessDenied", &fields[..1]);

    let late = put().aged(HOUR).signed();
    let time = late.headers()["x-amz-date"].to_str().unwrap().to_owned();
    let fields = [("RequestTime", &time[..]), ("MaxAllowedSkewMilliseconds", "900000")];
    check(&s3.send(late, DATA).await, "403 RequestTimeTooSkewed", &fields);

    let mut other = s3.clone();
    other.keys.1 = "guess".into();
    let reply = other.request("GET", "box").send("").await;
    check(&reply, "403 SignatureDoesNotMatch", &[("AWSAccessKeyId", "dummy")]);
    check_message(&reply, "secret key");
    other.keys.0 = "other".into();
    let reply = other.request("GET", "box").send("").await;
    check(&reply, "403 InvalidAccessKeyId", &[("AWSAccessKeyId", "other")]);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_error_names_what_is_missing_or_wrong() {
    let mut rig = Rig::over_quic(1, 1).await;
    let s3 = stocked(&mut rig).await;
    let get = |path| s3.request("GET", path);
    let put = |name, value: &str| s3.request("PUT", "box/key").header(name, value);
    let copy = |source| s3.request("PUT", "box/copy").header("x-amz-copy-source", source);
    let zeros = "AAAAAAAAAAAAAAAAAAAAAA==";
    for (request, outcome, name, value) in [
        (get("box/<a&\u{1}"), "404 NoSuchKey", "Key", "&lt;a&amp;\u{fffd}"),
        (get("box/absent"), "404 NoSuchKey", "Resource", "/box/absent"),
        (copy("box/absent"), "404 NoSuchKey", "Key", "absent"),
        (copy("absent/key"), "404 NoSuchBucket", "BucketName", "absent"),
        (get("absent"), "404 NoSuchBucket", "BucketName", "absent"),
        (s3.request("PUT", "a_b"), "400 InvalidBucketName", "BucketName", "a_b"),
        (s3.request("DELETE", "box"), "409 BucketNotEmpty", "BucketName", "box"),
        (s3.request("POST", "box/key"), "405 MethodNotAllowed", "ResourceType", "OBJECT"),
        (get("box/key").query("uploadId", "x"), "404 NoSuchUpload", "UploadId", "x"),
        (get("box/key").header("if-match", "x"), "412 PreconditionFailed", "Condition", "If-Match"),
        (put("if-none-match", "*"), "412 PreconditionFailed", "Condition", "If-None-Match"),
        (
            copy("box/key").header("x-amz-copy-source-if-none-match", DATA_MD5),
            "412 PreconditionFailed",
            "Condition",
            "x-amz-copy-source-If-None-Match",
        ),
        (put("x-amz-meta-a", &"b".repeat(2048)), "400 MetadataTooLarge", "Size", "2049"),
        (put("x-amz-tagging", "a=1&a=2"), "400 InvalidTag", "TagKey", "a"),
        (
            put("x-amz-storage-class", "SNOW"),
            "400 InvalidStorageClass",
            "StorageClassRequested",
            "SNOW",
        ),
        (put("content-md5", "AA=="), "400 InvalidDigest", "Content-MD5", "AA=="),
        (put("content-md5", zeros), "400 BadDigest", "ExpectedDigest", zeros),
        (
            put("x-amz-content-sha256", &sha256(b"other")),
            "400 XAmzContentSHA256Mismatch",
            "S3ComputedContentSHA256",
            &sha256(b""),
        ),
        (
            put("x-amz-content-sha256", "STREAMING-UNSIGNED-PAYLOAD-TRAILER")
                .header("x-amz-trailer", "x-amz-checksum-crc32")
                .header("x-amz-decoded-content-length", 6u64 << 30),
            "400 EntityTooLarge",
            "MaxSizeAllowed",
            "5368709120",
        ),
    ] {
        check(&request.send("").await, outcome, &[(name, value)]);
    }
    for (path, name, value) in [
        ("", "max-buckets", "0"),
        ("box", "max-keys", "-1"),
        ("box", "max-keys", "many"),
        ("box", "encoding-type", "hex"),
        ("box/key", "versionId", "7"),
    ] {
        check_argument(&get(path).query(name, value).send("").await, name, value);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_completion_that_is_refused_names_the_part() {
    let mut rig = Rig::over_quic(1, 1).await;
    let s3 = gateway(&mut rig).await;
    let (id, _) = upload_one_part(&s3, "box/big", DATA.into()).await;
    let upload = |method| s3.request(method, "box/big").query("uploadId", &id);
    upload("PUT").query("partNumber", 2).send(DATA).await.ok();
    let complete = |numbers: [u32; 2]| {
        let part = |number| {
            format!("<Part><PartNumber>{number}</PartNumber><ETag>{DATA_MD5}</ETag></Part>")
        };
        let parts = numbers.map(part).concat();
        upload("POST").send(format!("<CompleteMultipartUpload>{parts}</CompleteMultipartUpload>"))
    };
    let fields = [("PartNumber", "1"), ("ProposedSize", "9"), ("MinSizeAllowed", "5242880")];
    check(&complete([1, 2]).await, "400 EntityTooSmall", &fields);
    let fields = [("PartNumber", "3"), ("ETag", DATA_MD5), ("UploadId", &id)];
    check(&complete([1, 3]).await, "400 InvalidPart", &fields);
    check(&complete([2, 1]).await, "400 InvalidPartOrder", &[("UploadId", &id)]);
}
