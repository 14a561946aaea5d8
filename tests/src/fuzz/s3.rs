//! Any request to a real gateway. It is signed so that it passes authentication, unless it starts with `!`.

use std::cell::RefCell;
use std::net::SocketAddr;

use datacube_bench::s3::{Draft, S3};
use datacube_gateway::{Gateway, Keys};
use datacube_rig::Rig;
use http::{HeaderName, HeaderValue};
use tokio::net::TcpListener;
use tokio::runtime::{Builder, Runtime};

pub(super) const KEYS: (&str, &str) = ("dummy", "dummy-secret");
const INPUTS_PER_GATEWAY: usize = 1000;
const METHODS: [&str; 6] = ["GET", "HEAD", "PUT", "POST", "DELETE", "OPTIONS"];
/// These are hyper's to read, and would have the client wait or hang up.
const FRAMING: [&str; 4] = ["connection", "expect", "transfer-encoding", "upgrade"];
/// It stands for the id of an upload that is open.
const UPLOAD: &str = "UPLOAD";

/// A gateway that has the object `box/key`, and an upload to `box/big` with one part.
struct Stage {
    address: SocketAddr,
    upload: String,
    inputs: usize,
    _rig: Rig,
}

thread_local! {
    static STAGE: RefCell<Option<(Stage, Runtime)>> = const { RefCell::new(None) };
}

/// The input is like HTTP: `METHOD path?query`, a header on each line, an empty line and the body.
pub(super) fn run(input: &[u8]) {
    status_of(input);
}

/// `None` if the input is no request.
pub(super) fn status_of(input: &[u8]) -> Option<u16> {
    // It is out of its place while in use, so that a panic takes it down while its runtime can still stop.
    let kept = STAGE.take().filter(|(stage, _)| stage.inputs < INPUTS_PER_GATEWAY);
    let (mut stage, runtime) = kept.unwrap_or_else(|| {
        let runtime = Builder::new_current_thread().enable_all().build().expect("a runtime");
        (runtime.block_on(Stage::new()), runtime)
    });
    stage.inputs += 1;
    let status = runtime.block_on(stage.send(input));
    STAGE.set(Some((stage, runtime)));
    status
}

impl Stage {
    async fn new() -> Self {
        let mut rig = Rig::over_quic(0, 1).await;
        let listener = TcpListener::bind("127.0.0.1:0").await.expect("loopback has a port");
        let address = listener.local_addr().expect("it is bound");
        let gateway = Gateway::new(rig.client(), Keys::new(KEYS.0, KEYS.1).expect("good keys"));
        tokio::spawn(gateway.serve(listener, std::future::pending()));

        let s3 = S3::new(address, KEYS.0, KEYS.1);
        s3.request("PUT", "box").send("").await.ok();
        s3.request("PUT", "box/key").send("123456789").await.ok();
        let begun = s3.request("POST", "box/big").query("uploads", "").send("").await.ok();
        let upload = begun.texts("<UploadId>").remove(0);
        let part = s3.request("PUT", "box/big").query("uploadId", &upload).query("partNumber", 1);
        part.send("123456789").await.ok();
        Self { address, upload, inputs: 0, _rig: rig }
    }

    async fn send(&self, input: &[u8]) -> Option<u16> {
        let end = input.windows(2).position(|pair| pair == b"\n\n").unwrap_or(input.len());
        let head = String::from_utf8_lossy(&input[..end]).replace(UPLOAD, &self.upload);
        let s3 = S3::new(self.address, KEYS.0, KEYS.1);
        let request = match head.strip_prefix('!') {
            Some(head) => draft(&s3, head)?.head(),
            None => draft(&s3, &head)?.signed(),
        };
        let reply = s3.send(request, input.get(end + 2..).unwrap_or_default().to_vec()).await;
        assert_ne!(reply.status, 500, "{reply:?}");
        Some(reply.status)
    }
}

fn draft<'a>(s3: &'a S3, head: &'a str) -> Option<Draft<'a>> {
    let mut lines = head.split('\n');
    let (method, target) = lines.next()?.split_once(' ').filter(|it| METHODS.contains(&it.0))?;
    let (path, query) = target.split_once('?').unwrap_or((target, ""));
    let mut draft = s3.request(method, path);
    for parameter in query.split('&').filter(|parameter| !parameter.is_empty()) {
        let (name, value) = parameter.split_once('=').unwrap_or((parameter, ""));
        draft = draft.query(name, value);
    }
    for (name, value) in lines.filter_map(|line| line.split_once(':')) {
        let name = HeaderName::try_from(name).ok().filter(|it| !FRAMING.contains(&it.as_str()))?;
        HeaderValue::from_bytes(value.as_bytes()).ok()?;
        draft = draft.header(name.as_str(), value);
    }
    Some(draft)
}

pub(super) fn seeds() -> Vec<Vec<u8>> {
    let seeds = [
        "GET ",
        "GET box?list-type=2&prefix=k&delimiter=/&max-keys=1&continuation-token=a2V5&encoding-type=url",
        "GET box?uploads&key-marker=a&upload-id-marker=UPLOAD&max-uploads=1",
        "GET box?versions&key-marker=a",
        "GET box/key?response-content-type=a/b\nrange:bytes=1-4\nif-none-match:\"a\", W/\"b\"",
        "GET box/key?attributes\nx-amz-object-attributes:ETag,Checksum,ObjectParts",
        "GET box/big?uploadId=UPLOAD&part-number-marker=0&max-parts=1",
        "HEAD box/key?partNumber=1\nif-modified-since:Sun, 06 Nov 1994 08:49:37 GMT",
        "PUT box/new\nx-amz-meta-a:=?UTF-8?B?w6k=?=\nx-amz-tagging:a=b\nif-none-match:*\n\
         x-amz-storage-class:STANDARD\ncontent-md5:JfnnlDI7RTiF9RgfG2JNCw==\n\n123456789",
        "PUT box/new\nx-amz-content-sha256:STREAMING-UNSIGNED-PAYLOAD-TRAILER\n\
         content-encoding:aws-chunked\nx-amz-decoded-content-length:9\n\
         x-amz-trailer:x-amz-checksum-crc32\n\n\
         4\r\n1234\r\n5\r\n56789\r\n0\r\nx-amz-checksum-crc32:y/Q5Jg==\r\n\r\n",
        "PUT box/new\nx-amz-content-sha256:STREAMING-AWS4-HMAC-SHA256-PAYLOAD\n\
         x-amz-decoded-content-length:1\n\n1;chunk-signature=00\r\na\r\n0;chunk-signature=00\r\n\r\n",
        "PUT box/new\nx-amz-copy-source:box/key?versionId=null\nx-amz-metadata-directive:REPLACE",
        "PUT box/big?uploadId=UPLOAD&partNumber=2\nx-amz-copy-source:/box/key\n\
         x-amz-copy-source-range:bytes=0-3",
        "POST box/other?uploads\nx-amz-checksum-algorithm:CRC32\nx-amz-checksum-type:FULL_OBJECT",
        "POST box/big?uploadId=UPLOAD\n\n<CompleteMultipartUpload><Part><PartNumber>1</PartNumber>\
         <ETag>25f9e794323b453885f5181f1b624d0b</ETag></Part></CompleteMultipartUpload>",
        "POST box?delete\n\n<Delete><Object><Key>new</Key></Object></Delete>",
        "POST box?delete\n\n<?xml version='1.0'?><Delete a='>'><!-- b --><New>off</New>\
         <Object><Key><![CDATA[new]]></Key><New/></Object></Delete>",
        "DELETE box/new\nif-match:*",
        "PUT box/key?acl\nx-amz-grant-read:uri=\"http://acs.amazonaws.com/groups/global/AllUsers\"",
        "PUT box?website\n\n<WebsiteConfiguration><IndexDocument><Suffix>key</Suffix></IndexDocument><RoutingRules><RoutingRule>\
         <Condition><KeyPrefixEquals>a</KeyPrefixEquals></Condition><Redirect><ReplaceKeyWith>b</ReplaceKeyWith></Redirect>\
         </RoutingRule></RoutingRules></WebsiteConfiguration>",
        "PUT box?encryption\n\n<ServerSideEncryptionConfiguration><Rule><BlockedEncryptionTypes>\
         <EncryptionType>NONE</EncryptionType></BlockedEncryptionTypes></Rule></ServerSideEncryptionConfiguration>",
        "!GET box/a/\nrange:bytes=0-1",
        "!GET .link/00ffffffff0000000000ffffffffffffffffffffffffffffffff/a?after=b",
        "!GET box/key?AWSAccessKeyId=dummy&Expires=9999999999&Signature=c2ln&x-amz-meta-a=b",
    ];
    seeds.map(Vec::from).into()
}
