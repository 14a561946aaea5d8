//! Policies, CORS rules, lifecycle rules and forms. Each input is the body of a request to a real gateway. If that
//! takes it, the requests that follow are decided and answered by it.

use data_encoding::BASE64;
use datacube_bench::s3::S3;

use super::s3::{KEYS, status_of};

fn set_then(subresource: &str, body: &[u8], requests: &[&str]) {
    let status = status_of(&[format!("PUT box?{subresource}\n\n").as_bytes(), body].concat());
    if status.is_some_and(|it| it < 300) {
        assert_eq!(
            status_of(format!("GET box?{subresource}").as_bytes()),
            Some(200),
            "what was taken can be read back"
        );
        for request in requests {
            assert_ne!(status_of(request.as_bytes()), Some(503), "what was taken can be used");
        }
        assert_eq!(status_of(format!("DELETE box?{subresource}").as_bytes()), Some(204));
    }
}

pub(super) fn policy(input: &[u8]) {
    set_then(
        "policy",
        input,
        &[
            "!GET box/key\nreferer:é",
            "!GET box?prefix=k&max-keys=1",
            "PUT box/new\nx-amz-tagging:a=b",
        ],
    );
}

pub(super) fn cors(input: &[u8]) {
    let preflight = "!OPTIONS box/key\norigin:https://a.example\naccess-control-request-method:PUT\naccess-control-request-headers:x-a, b";
    set_then("cors", input, &[preflight, "GET box/key\norigin:https://a.example"]);
}

pub(super) fn lifecycle(input: &[u8]) {
    set_then(
        "lifecycle",
        input,
        &["PUT box/new\n\ndata", "HEAD box/new", "GET box/big?uploadId=UPLOAD"],
    );
}

/// The first line is the form's policy, which is signed. The rest follows the signature in the body.
pub(super) fn form(input: &[u8]) {
    let (policy, rest) = input.split_at(input.iter().position(|it| *it == b'\n').unwrap_or(0));
    let policy = BASE64.encode(policy);
    let signature = S3::new(([127, 0, 0, 1], 0).into(), KEYS.0, KEYS.1).sign_v2(&policy);
    let fields = [("AWSAccessKeyId", KEYS.0), ("policy", &policy), ("signature", &signature)]
        .map(|(name, value)| field(name, value));
    let start =
        format!("!POST box\ncontent-type:multipart/form-data; boundary=b\n\n{}", fields.concat());
    status_of(&[start.as_bytes(), rest.get(1..).unwrap_or_default()].concat());
}

fn field(name: &str, value: &str) -> String {
    format!("--b\r\ncontent-disposition: form-data; name=\"{name}\"\r\n\r\n{value}\r\n")
}

pub(super) fn policies() -> Vec<Vec<u8>> {
    let statements = [
        r#""Effect":"Allow","Principal":"*","Action":"s3:Get*","Resource":"arn:aws:s3:::box/?e*""#,
        r#""Effect":"Deny","NotPrincipal":{"AWS":["arn:aws:iam:::user/a"]},"NotAction":["s3:*Policy"],"NotResource":"arn:aws:s3:::box/${aws:username}/*""#,
        r#""Effect":"Allow","Principal":{"AWS":"*"},"Action":"*","Resource":"*","Condition":{"IpAddress":{"aws:SourceIp":"127.0.0.0/8"},
           "DateLessThan":{"aws:CurrentTime":"2999-01-01T00:00:00Z"},"NumericLessThanIfExists":{"s3:max-keys":9},
           "ForAllValues:StringLike":{"s3:RequestObjectTagKeys":["a*"]},"Null":{"s3:ExistingObjectTag/a":true}}"#,
    ];
    statements
        .map(|it| format!(r#"{{"Version":"2012-10-17","Statement":[{{{it}}}]}}"#).into())
        .into()
}

pub(super) fn cors_configurations() -> Vec<Vec<u8>> {
    let rules = [
        "<AllowedOrigin>*</AllowedOrigin><AllowedMethod>GET</AllowedMethod>",
        "<AllowedOrigin>https://*.example</AllowedOrigin><AllowedMethod>PUT</AllowedMethod><AllowedHeader>*</AllowedHeader>",
        "<ID>a</ID><AllowedOrigin>https://a.example</AllowedOrigin><AllowedMethod>GET</AllowedMethod>\
         <ExposeHeader>ETag</ExposeHeader><MaxAgeSeconds>9</MaxAgeSeconds>",
    ];
    rules
        .map(|it| {
            format!("<CORSConfiguration><CORSRule>{it}</CORSRule></CORSConfiguration>").into()
        })
        .into()
}

pub(super) fn lifecycles() -> Vec<Vec<u8>> {
    let rules = [
        "<ID>a</ID><Prefix>n</Prefix><Expiration><Date>2999-01-01T00:00:00Z</Date></Expiration>",
        "<Filter><And><Tag><Key>a</Key><Value>b</Value></Tag><ObjectSizeLessThan>9</ObjectSizeLessThan></And></Filter>\
         <NoncurrentVersionExpiration><NoncurrentDays>1</NoncurrentDays></NoncurrentVersionExpiration>",
        "<Filter/><Expiration><Days>2147483647</Days></Expiration>\
         <AbortIncompleteMultipartUpload><DaysAfterInitiation>2147483647</DaysAfterInitiation></AbortIncompleteMultipartUpload>",
    ];
    rules.map(|it| format!("<LifecycleConfiguration><Rule><Status>Enabled</Status>{it}</Rule></LifecycleConfiguration>").into()).into()
}

pub(super) fn forms() -> Vec<Vec<u8>> {
    let extras = [
        ("acl", "public-read"),
        ("success_action_redirect", "https://a.example/?b#c"),
        ("success_action_status", "201"),
        ("tagging", "<Tagging><TagSet><Tag><Key>a</Key><Value>b</Value></Tag></TagSet></Tagging>"),
    ];
    let form = |(name, value)| {
        let conditions = format!(
            r#"{{"bucket":"box"}},["eq","$key","new"],["starts-with","${name}",""],["content-length-range",1,9]"#
        );
        let fields =
            [field("key", "new${filename}"), field(name, value), field("file", "data")].concat();
        format!("{{\"expiration\":\"2999-01-01T00:00:00Z\",\"conditions\":[{conditions}]}}\n{fields}--b--").into()
    };
    extras.map(form).into()
}
