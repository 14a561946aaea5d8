//! Every operation against every kind of caller.

use std::collections::BTreeSet;
use std::io::Write;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use datacube_bench::s3::{Draft, Reply, S3};
use datacube_gateway::{Access, Rights, operation_names};
use datacube_rig::Rig;

use crate::{gateway_with, key_for, upload_one_part};

/// Who may do each operation on `in/` in a bucket. Any other caller must get 403.
///
/// | Caller | Read-write | Read-only | Append-only |
/// | --- | --- | --- | --- |
/// | A key for every bucket | `A` | `a` | `1` |
/// | A key for the bucket | `B` | `b` | `2` |
/// | A key for the folder `in/` | `F` | `f` | `3` |
///
/// `X` is a key for another folder, and `Y` for another bucket. `E` has expired and `V` has been revoked. With no key,
/// `N` is in a private bucket, `W` in one where every ACL is `public-read-write`, and `Z` in one whose policy allows all.
const CALLERS: &str = "Aa1Bb2Ff3XYEVNWZ";
const ADMINISTER: &str = "A Z";
const INSPECT: &str = "Aa1 Bb2 Z";
const LOCATE: &str = "Aa1 Bb2 Ff3 X Z";
const READ: &str = "Aa1 Bb2 Ff3 Z";
const READ_BY_ACL: &str = "Aa1 Bb2 Ff3 WZ";
const ADD: &str = "A1 B2 F3 WZ";
const CHANGE: &str = "A B F Z";
/// An append-only key can go on only with an upload that it began itself, which the owner's is not.
const CHANGE_BY_ACL: &str = "A B F WZ";

const TAGS: &str = "<Tagging><TagSet><Tag><Key>a</Key><Value>b</Value></Tag></TagSet></Tagging>";
const LIFECYCLE: &str = "<LifecycleConfiguration><Rule><Status>Enabled</Status><Prefix>z</Prefix>\
    <Expiration><Days>9</Days></Expiration></Rule></LifecycleConfiguration>";
const CORS: &str = "<CORSConfiguration><CORSRule><AllowedOrigin>*</AllowedOrigin><AllowedMethod>GET</AllowedMethod></CORSRule></CORSConfiguration>";
const ENCRYPTION: &str = "<ServerSideEncryptionConfiguration><Rule><ApplyServerSideEncryptionByDefault>\
    <SSEAlgorithm>AES256</SSEAlgorithm></ApplyServerSideEncryptionByDefault></Rule></ServerSideEncryptionConfiguration>";
const POLICY: &str = r#"{"Statement":{"Effect":"Allow","Principal":"*","Action":"s3:*","Resource":["arn:aws:s3:::BUCKET","arn:aws:s3:::BUCKET/*"]}}"#;

/// The operation, the request with any header after a space, its body, and who may send it.
#[rustfmt::skip]
const ROWS: &[(&str, &str, &str, &str)] = &[
    ("ListBuckets", "GET /", "", "Aa1 Bb2 Ff3 XY"),
    ("CreateBucket", "PUT BUCKET", "", "A1 B2 F3 X"),
    ("CreateBucket", "PUT BUCKET x-amz-bucket-object-lock-enabled:true", "", "A"),
    ("DeleteBucket", "DELETE BUCKET", "", ADMINISTER),
    ("HeadBucket", "HEAD BUCKET", "", "Aa1 Bb2 Ff3 X WZ"),
    ("GetBucketLocation", "GET BUCKET?location", "", LOCATE),
    ("GetBucketVersioning", "GET BUCKET?versioning", "", LOCATE),
    ("PutBucketVersioning", "PUT BUCKET?versioning", "<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>", ADMINISTER),
    ("GetObjectLockConfiguration", "GET BUCKET?object-lock", "", LOCATE),
    ("PutObjectLockConfiguration", "PUT BUCKET?object-lock", "<ObjectLockConfiguration><ObjectLockEnabled>Enabled</ObjectLockEnabled></ObjectLockConfiguration>", ADMINISTER),
    ("PutBucketLifecycleConfiguration", "PUT BUCKET?lifecycle", LIFECYCLE, ADMINISTER),
    ("GetBucketLifecycleConfiguration", "GET BUCKET?lifecycle", "", INSPECT),
    ("DeleteBucketLifecycle", "DELETE BUCKET?lifecycle", "", ADMINISTER),
    ("GetBucketAcl", "GET BUCKET?acl", "", INSPECT),
    ("PutBucketAcl", "PUT BUCKET?acl x-amz-acl:private", "", ADMINISTER),
    ("GetBucketPolicy", "GET BUCKET?policy", "", "Aa1 Z"),
    ("PutBucketPolicy", "PUT BUCKET?policy", POLICY, ADMINISTER),
    ("DeleteBucketPolicy", "DELETE BUCKET?policy", "", ADMINISTER),
    ("GetBucketPolicyStatus", "GET BUCKET?policyStatus", "", INSPECT),
    ("PutPublicAccessBlock", "PUT BUCKET?publicAccessBlock", "<PublicAccessBlockConfiguration/>", ADMINISTER),
    ("GetPublicAccessBlock", "GET BUCKET?publicAccessBlock", "", INSPECT),
    ("DeletePublicAccessBlock", "DELETE BUCKET?publicAccessBlock", "", ADMINISTER),
    ("PutBucketOwnershipControls", "PUT BUCKET?ownershipControls", "<OwnershipControls><Rule><ObjectOwnership>ObjectWriter</ObjectOwnership></Rule></OwnershipControls>", ADMINISTER),
    ("GetBucketOwnershipControls", "GET BUCKET?ownershipControls", "", INSPECT),
    ("DeleteBucketOwnershipControls", "DELETE BUCKET?ownershipControls", "", ADMINISTER),
    ("PutBucketCors", "PUT BUCKET?cors", CORS, ADMINISTER),
    ("GetBucketCors", "GET BUCKET?cors", "", INSPECT),
    ("DeleteBucketCors", "DELETE BUCKET?cors", "", ADMINISTER),
    ("PutBucketWebsite", "PUT BUCKET?website", "<WebsiteConfiguration><IndexDocument><Suffix>i</Suffix></IndexDocument></WebsiteConfiguration>", ADMINISTER),
    ("GetBucketWebsite", "GET BUCKET?website", "", INSPECT),
    ("DeleteBucketWebsite", "DELETE BUCKET?website", "", ADMINISTER),
    ("PutBucketTagging", "PUT BUCKET?tagging", TAGS, ADMINISTER),
    ("GetBucketTagging", "GET BUCKET?tagging", "", INSPECT),
    ("DeleteBucketTagging", "DELETE BUCKET?tagging", "", ADMINISTER),
    ("PutBucketEncryption", "PUT BUCKET?encryption", ENCRYPTION, ADMINISTER),
    ("GetBucketEncryption", "GET BUCKET?encryption", "", LOCATE),
    ("DeleteBucketEncryption", "DELETE BUCKET?encryption", "", ADMINISTER),
    ("GetBucketAccelerateConfiguration", "GET BUCKET?accelerate", "", INSPECT),
    ("GetBucketLogging", "GET BUCKET?logging", "", INSPECT),
    ("GetBucketNotificationConfiguration", "GET BUCKET?notification", "", INSPECT),
    ("GetBucketRequestPayment", "GET BUCKET?requestPayment", "", INSPECT),
    ("GetBucketReplication", "GET BUCKET?replication", "", INSPECT),
    ("ListObjects", "GET BUCKET?prefix=in/", "", READ_BY_ACL),
    ("ListObjects", "GET BUCKET?prefix=in", "", "Aa1 Bb2 WZ"),
    ("ListObjectsV2", "GET BUCKET?list-type=2&prefix=in/", "", READ_BY_ACL),
    ("ListObjectVersions", "GET BUCKET?versions&prefix=in/", "", READ_BY_ACL),
    ("ListMultipartUploads", "GET BUCKET?uploads&prefix=in/", "", READ_BY_ACL),
    ("GetObject", "GET BUCKET/in/key", "", READ_BY_ACL),
    ("GetObject", "GET BUCKET/in/key?versionId=VERSION", "", READ_BY_ACL),
    ("HeadObject", "HEAD BUCKET/in/key", "", READ_BY_ACL),
    ("GetObjectAttributes", "GET BUCKET/in/key?attributes x-amz-object-attributes:ETag", "", READ_BY_ACL),
    ("GetObjectAcl", "GET BUCKET/in/key?acl", "", READ),
    ("PutObjectAcl", "PUT BUCKET/in/key?acl x-amz-acl:public-read", "", CHANGE),
    ("GetObjectTagging", "GET BUCKET/in/key?tagging", "", READ),
    ("PutObjectTagging", "PUT BUCKET/in/key?tagging", TAGS, CHANGE),
    ("DeleteObjectTagging", "DELETE BUCKET/in/key?tagging", "", CHANGE),
    ("GetObjectRetention", "GET BUCKET/in/key?retention", "", READ),
    ("PutObjectRetention", "PUT BUCKET/in/key?retention", "<Retention/>", CHANGE),
    ("PutObjectRetention", "PUT BUCKET/in/key?retention x-amz-bypass-governance-retention:true", "<Retention/>", ADMINISTER),
    ("GetObjectLegalHold", "GET BUCKET/in/key?legal-hold", "", READ),
    ("PutObjectLegalHold", "PUT BUCKET/in/key?legal-hold", "<LegalHold><Status>OFF</Status></LegalHold>", CHANGE),
    ("PutObject", "PUT BUCKET/in/NEW x-amz-acl:public-read", "new", ADD),
    ("PutObject", "PUT BUCKET/in/NEW x-amz-object-lock-legal-hold:ON", "new", "A1 B2 F3 Z"),
    ("PutObject", "PUT BUCKET/in/key", "new", CHANGE_BY_ACL),
    ("PostObject", "POST BUCKET content-type:multipart/form-data;boundary=-", "", ADD),
    ("CopyObject", "PUT BUCKET/in/NEW x-amz-copy-source:BUCKET/in/key", "", ADD),
    ("CopyObject", "PUT BUCKET/in/NEW x-amz-copy-source:BUCKET/secret", "", "A1 B2 Z"),
    ("DeleteObject", "DELETE BUCKET/in/key", "", CHANGE_BY_ACL),
    ("DeleteObject", "DELETE BUCKET/in/key?versionId=VERSION", "", CHANGE),
    ("DeleteObjects", "POST BUCKET?delete", "<Delete><Object><Key>in/key</Key></Object></Delete>", CHANGE_BY_ACL),
    ("CreateMultipartUpload", "POST BUCKET/in/NEW?uploads", "", ADD),
    ("UploadPart", "PUT BUCKET/in/big?uploadId=UPLOAD&partNumber=2", "part", CHANGE_BY_ACL),
    ("UploadPartCopy", "PUT BUCKET/in/big?uploadId=UPLOAD&partNumber=2 x-amz-copy-source:BUCKET/in/key", "", CHANGE_BY_ACL),
    ("UploadPartCopy", "PUT BUCKET/in/big?uploadId=UPLOAD&partNumber=2 x-amz-copy-source:BUCKET/secret", "", "A B Z"),
    ("ListParts", "GET BUCKET/in/big?uploadId=UPLOAD", "", "Aa Bb Ff WZ"),
    ("CompleteMultipartUpload", "POST BUCKET/in/big?uploadId=UPLOAD", "PARTS", CHANGE_BY_ACL),
    ("AbortMultipartUpload", "DELETE BUCKET/in/big?uploadId=UPLOAD", "", CHANGE_BY_ACL),
];

#[derive(Clone, Default)]
struct Log(Arc<Mutex<Vec<u8>>>);

impl Write for Log {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

/// `line` is `METHOD PATH?QUERY`, with any `NAME:VALUE` after it.
pub(crate) fn draft<'a>(s3: &'a S3, line: &'a str) -> Draft<'a> {
    let mut words = line.split(' ');
    let (method, target) = (words.next().unwrap(), words.next().unwrap());
    let (path, query) = target.split_once('?').unwrap_or((target, ""));
    let parameters = query
        .split('&')
        .filter(|it| !it.is_empty())
        .map(|it| it.split_once('=').unwrap_or((it, "")));
    let draft = parameters.fold(
        s3.request(method, path.strip_prefix('/').unwrap_or(path)),
        |draft, (name, value)| draft.query(name, value),
    );
    words
        .filter_map(|it| it.split_once(':'))
        .fold(draft, |draft, (name, value)| draft.header(name, value))
}

/// Undoes whatever an allowed request may have done to `bucket`, and returns the version of `in/key`.
async fn reset(owner: &S3, bucket: &str, operation: &str) -> String {
    let send = async |line: String, body: String| draft(owner, &line).send(body).await.ok();
    let acl = if bucket == "open" { "public-read-write" } else { "private" };
    if ["", "PutBucketAcl"].contains(&operation) {
        send(format!("PUT {bucket}?acl x-amz-acl:{acl}"), String::new()).await;
    }
    if operation.is_empty() || operation.ends_with("BucketPolicy") {
        match bucket {
            "policy" => send("PUT policy?policy".into(), POLICY.replace("BUCKET", bucket)).await,
            _ => send(format!("DELETE {bucket}?policy"), String::new()).await,
        };
    }
    send(format!("PUT {bucket}/in/key x-amz-acl:{acl}"), "data".into())
        .await
        .header("x-amz-version-id")
        .into()
}

/// A browser's form, signed with version 2 unless `s3` is `None`.
fn form(s3: Option<&S3>, bucket: &str, key: &str) -> String {
    let policy = format!(
        r#"{{"expiration":"2999-01-01T00:00:00Z","conditions":[{{"bucket":"{bucket}"}},{{"key":"{key}"}}]}}"#
    );
    let policy = data_encoding::BASE64.encode(policy.as_bytes());
    let signed = s3.map(|s3| {
        [
            ("AWSAccessKeyId", s3.keys.0.clone()),
            ("signature", s3.sign_v2(&policy)),
            ("policy", policy),
        ]
    });
    let fields = signed.into_iter().flatten().chain([("key", key.into()), ("file", "data".into())]);
    String::from_iter(fields.map(|(name, value)| {
        format!("---\r\ncontent-disposition: form-data; name={name}\r\n\r\n{value}\r\n")
    })) + "-----"
}

#[tokio::test(flavor = "multi_thread")]
async fn each_operation_is_allowed_to_just_the_callers_in_its_row() {
    let listed = BTreeSet::from_iter(ROWS.iter().map(|row| row.0));
    assert_eq!(
        listed,
        operation_names().into_iter().chain(["PostObject"]).collect(),
        "each operation needs a row"
    );

    let (mut rig, log) = (Rig::over_quic(1, 1).await, Log::default());
    let owner = gateway_with(&mut rig, |gateway| gateway.with_access_log(log.clone())).await;
    let access = Access::new(rig.client());
    let mut callers = Vec::new();
    for caller in CALLERS.chars() {
        let is = |letters: &str| letters.contains(caller);
        let scopes = [("Bb2", "closed"), ("Ff3", "closed/in"), ("X", "closed/inn"), ("Y", "close")];
        let scope = scopes.into_iter().find(|it| is(it.0)).map(|it| it.1);
        let rights = [("abf", Rights::ReadOnly), ("123", Rights::AppendOnly)]
            .into_iter()
            .find(|it| is(it.0))
            .map(|it| it.1);
        let lifetime = is("E").then_some(Duration::ZERO);
        let key = key_for(
            &owner,
            &access,
            &caller.to_string(),
            (scope.as_slice(), rights.unwrap_or_default()),
            lifetime,
        )
        .await;
        callers.push((
            caller,
            (!is("NWZ")).then_some(key),
            if is("W") {
                "open"
            } else if is("Z") {
                "policy"
            } else {
                "closed"
            },
        ));
    }
    access.revoke_key("V").await.unwrap();
    let mut states = std::collections::BTreeMap::new();
    for bucket in ["closed", "open", "policy"] {
        owner
            .request("PUT", bucket)
            .header("x-amz-bucket-object-lock-enabled", true)
            .send("")
            .await
            .ok();
        owner.request("PUT", &format!("{bucket}/secret")).send("secret").await.ok();
        states.insert(
            bucket,
            (
                reset(&owner, bucket, "").await,
                upload_one_part(&owner, &format!("{bucket}/in/big"), vec![1]).await,
            ),
        );
    }
    tokio::time::sleep(Duration::from_secs(1)).await;

    let mut sent = Vec::new();
    for (operation, line, body, allowed) in ROWS {
        for (caller, key, bucket) in &callers {
            let (version, (upload, parts)) = states[bucket].clone();
            let new = format!("new-{}", sent.len());
            let fill = |text: &str| {
                text.replace("BUCKET", bucket)
                    .replace("VERSION", &version)
                    .replace("UPLOAD", &upload)
                    .replace("PARTS", &parts)
                    .replace("NEW", &new)
            };
            let line = fill(line);
            let request = draft(key.as_ref().unwrap_or(&owner), &line);
            let reply: Reply = match (*operation, key) {
                ("PostObject", _) => {
                    owner
                        .send(request.head(), form(key.as_ref(), bucket, &format!("in/{new}")))
                        .await
                }
                (_, Some(_)) => request.send(fill(body)).await,
                (_, None) => owner.send(request.head(), fill(body)).await,
            };
            let is_denied = reply.status == 403 || reply.texts("<Code>") == ["AccessDenied"];
            assert_eq!(!is_denied, allowed.contains(*caller), "{caller} {line}: {reply:?}");
            assert!(
                is_denied || matches!(reply.status, 200 | 204 | 404 | 409),
                "{caller} {line}: {reply:?}"
            );
            sent.push((
                reply.header("x-amz-request-id").to_owned(),
                (!is_denied).then_some(operation),
            ));
            if !is_denied && !line.starts_with(['G', 'H']) {
                let state = states.get_mut(bucket).unwrap();
                state.0 = reset(&owner, bucket, operation).await;
                if ["CompleteMultipartUpload", "AbortMultipartUpload"].contains(operation) {
                    state.1 = upload_one_part(&owner, &format!("{bucket}/in/big"), vec![1]).await;
                }
            }
        }
    }
    // The log shows that each row's request is the operation that the row names.
    let text = || String::from_utf8(log.0.lock().unwrap().clone()).unwrap();
    datacube_rig::eventually("the log was written", async || {
        text().contains(&sent.last().unwrap().0)
    })
    .await;
    let text = text();
    for (id, operation) in sent.iter().filter_map(|(id, operation)| Some((id, (*operation)?))) {
        let line = text.lines().find(|line| line.contains(id)).unwrap();
        assert!(line.contains(&format!(r#""operation":"{operation}""#)), "{operation}: {line}");
    }
}
