//! Signature version 4.

use data_encoding::{HEXLOWER, HEXLOWER_PERMISSIVE};
use http::request::Parts;
use percent_encoding::{percent_decode_str, percent_encode};
use ring::{digest, hmac};
use s3s::S3ErrorCode as Code;

use super::{Message, Place, Signature, Signing, validity};
use crate::Keys;
use crate::failure::{Result, fail, invalid_argument, require};
use crate::head::{ESCAPED_IN_KEY, Query, escape, text};

const ALGORITHM: &str = "AWS4-HMAC-SHA256";
const PAYLOAD_HASH: &str = "x-amz-content-sha256";
const CREDENTIAL_FORM: &str =
    "a credential is KEY/DATE/REGION/s3/aws4_request, with the date of the request";

/// With no `authorization` header, the signature is in the `query`.
pub(super) fn in_head(
    head: &Parts,
    query: &Query,
    authorization: Option<&str>,
) -> Result<Signature> {
    let place = if authorization.is_some() { Place::Header } else { Place::Url };
    let malformed = |message: &str| match place {
        Place::Url => fail(Code::AuthorizationQueryParametersError, message),
        _ => fail(Code::AuthorizationHeaderMalformed, message),
    };
    let (time, seconds, algorithm, fields) = match authorization {
        Some(header) => {
            let time = text(&head.headers, "x-amz-date").unwrap_or_default();
            let (algorithm, fields) = header.split_once(' ').unwrap_or_default();
            (
                time,
                validity::check_header(time, validity::now())?,
                algorithm,
                Vec::from_iter(fields.split(',').map(str::trim)),
            )
        }
        None => {
            let [time, algorithm] =
                ["X-Amz-Date", "X-Amz-Algorithm"].map(|name| query.get(name).unwrap_or_default());
            (time, validity::check_url(query, validity::now())?, algorithm, Vec::new())
        }
    };
    let field = |name: &str| {
        let found = match place {
            Place::Url => query.get(&format!("X-Amz-{name}")),
            _ => fields
                .iter()
                .filter(|_| fields.len() == 3)
                .find_map(|it| it.strip_prefix(name)?.strip_prefix('=')),
        };
        found
            .filter(|_| algorithm == ALGORITHM)
            .ok_or_else(|| malformed(&format!("an {ALGORITHM} signature needs its {name}")))
    };
    let (access_key, scope, region) =
        split_credential(field("Credential")?, time).ok_or_else(|| malformed(CREDENTIAL_FORM))?;
    let mut signed = Vec::from_iter(field("SignedHeaders")?.split(';'));
    signed.sort_unstable();
    signed.dedup();
    require_covered(head, &signed)?;
    let payload = match place {
        Place::Url => "UNSIGNED-PAYLOAD",
        _ => text(&head.headers, PAYLOAD_HASH).ok_or_else(|| {
            fail(Code::InvalidRequest, format!("a signed request needs the header {PAYLOAD_HASH}"))
        })?,
    };

    let rest = [
        canonical_query(query),
        canonical_headers(head, &signed)?,
        signed.join(";"),
        payload.into(),
    ]
    .join("\n");
    let sent = head.uri.path();
    let usual =
        percent_encode(&Vec::from_iter(percent_decode_str(sent)), ESCAPED_IN_KEY).to_string();
    // Some clients sign the path as they send it, with characters such as `=` not escaped.
    let paths = [&usual[..]].into_iter().chain((usual != sent).then_some(sent));
    let message = |path| {
        let request = format!("{}\n{path}\n{rest}", head.method);
        let hash = HEXLOWER.encode(digest::digest(&digest::SHA256, request.as_bytes()).as_ref());
        Message {
            string_to_sign: format!("{ALGORITHM}\n{time}\n{scope}\n{hash}"),
            canonical_request: Some(request),
        }
    };
    Ok(Signature {
        access_key: access_key.into(),
        region: region.into(),
        signing: Signing { place, algorithm: ALGORITHM, seconds: Some(seconds) },
        scope: Some(scope.into()),
        time: time.into(),
        messages: paths.map(message).collect(),
        value: field("Signature")?.into(),
    })
}

pub(super) fn in_form<'a>(field: impl Fn(&str) -> Result<&'a str>) -> Result<Signature> {
    let algorithm = field("x-amz-algorithm")?;
    if algorithm != ALGORITHM {
        return Err(invalid_argument(
            "x-amz-algorithm",
            algorithm,
            format!("the algorithm is {ALGORITHM}"),
        ));
    }
    let (credential, time) = (field("x-amz-credential")?, field("x-amz-date")?);
    let (access_key, scope, region) = split_credential(credential, time)
        .ok_or_else(|| invalid_argument("x-amz-credential", credential, CREDENTIAL_FORM))?;
    Ok(Signature {
        access_key: access_key.into(),
        region: region.into(),
        signing: Signing {
            place: Place::Form,
            algorithm: ALGORITHM,
            seconds: validity::parse(time),
        },
        scope: Some(scope.into()),
        time: time.into(),
        messages: vec![Message {
            string_to_sign: field("policy")?.into(),
            canonical_request: None,
        }],
        value: field("x-amz-signature")?.into(),
    })
}

/// The access key, the scope and the region.
fn split_credential<'a>(credential: &'a str, time: &str) -> Option<(&'a str, &'a str, &'a str)> {
    let (access_key, scope) = credential.split_once('/')?;
    let [date, region, "s3", "aws4_request"] = Vec::from_iter(scope.split('/'))[..] else {
        return None;
    };
    (time.get(..8) == Some(date)).then_some((access_key, scope, region))
}

/// The payload's hash is covered in any case.
fn require_covered(head: &Parts, signed: &[&str]) -> Result<()> {
    let names = head.headers.keys().map(|name| name.as_str());
    let mut needed =
        names.filter(|name| name.starts_with("x-amz-") && *name != PAYLOAD_HASH).chain(["host"]);
    needed.find(|name| !signed.contains(name)).map_or(Ok(()), |name| {
        Err(fail(Code::AccessDenied, format!("the signature does not cover the header {name}"))
            .with("HeadersNotSigned", name))
    })
}

fn canonical_query(query: &Query) -> String {
    let pairs = query.0.iter().filter(|(name, _)| name != "X-Amz-Signature");
    let mut pairs = Vec::from_iter(pairs.map(|(name, value)| (escape(name), escape(value))));
    // Of two values of one name the first counts, so their order is signed too.
    pairs.sort_by(|one, other| one.0.cmp(&other.0));
    Vec::from_iter(pairs.iter().map(|(name, value)| format!("{name}={value}"))).join("&")
}

fn canonical_headers(head: &Parts, signed: &[&str]) -> Result<String> {
    let mut lines = String::new();
    for name in signed {
        let mut values = Vec::new();
        for value in head.headers.get_all(*name) {
            let value = str::from_utf8(value.as_bytes())
                .map_err(|_| fail(Code::InvalidArgument, "a signed header is not UTF-8"))?;
            values.push(Vec::from_iter(value.split_whitespace()).join(" "));
        }
        lines.extend([name, ":", &values.join(","), "\n"]);
    }
    Ok(lines)
}

pub(super) fn is_right(keys: &Keys, scope: &str, message: &str, claimed: &str) -> bool {
    is_signed_with(&signing_key(keys, scope), message, claimed)
}

fn is_signed_with(key: &hmac::Key, message: &str, claimed: &str) -> bool {
    HEXLOWER_PERMISSIVE
        .decode(claimed.as_bytes())
        .is_ok_and(|it| hmac::verify(key, message.as_bytes(), &it).is_ok())
}

fn signing_key(keys: &Keys, scope: &str) -> hmac::Key {
    let first = hmac::Key::new(hmac::HMAC_SHA256, format!("AWS4{}", keys.secret_key()).as_bytes());
    scope.split('/').fold(first, |key, part| {
        hmac::Key::new(hmac::HMAC_SHA256, hmac::sign(&key, part.as_bytes()).as_ref())
    })
}

/// Signatures of which each covers the one before.
pub(crate) struct Chain {
    key: hmac::Key,
    context: String,
    last: String,
}

impl Chain {
    pub(super) fn new(keys: &Keys, scope: &str, time: &str, first: &str) -> Self {
        Self {
            key: signing_key(keys, scope),
            context: format!("{time}\n{scope}"),
            last: first.into(),
        }
    }

    #[cfg(test)]
    pub(crate) fn from_aws_example(first: &str) -> Self {
        let keys = Keys::new("example", "wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY").unwrap();
        Self::new(&keys, "20130524/us-east-1/s3/aws4_request", "20130524T000000Z", first)
    }

    /// Checks the next, which is of this `kind` and covers these SHA-256 `hashes`.
    pub(crate) fn follow(&mut self, kind: &str, hashes: &[&[u8]], claimed: &str) -> Result<()> {
        let hashes = Vec::from_iter(hashes.iter().map(|hash| HEXLOWER.encode(hash))).join("\n");
        let last = std::mem::replace(&mut self.last, claimed.into());
        let message = format!("{ALGORITHM}-{kind}\n{}\n{last}\n{hashes}", self.context);
        require(
            is_signed_with(&self.key, &message, claimed),
            Code::SignatureDoesNotMatch,
            "the signature of a chunk or a trailer is wrong",
        )
    }
}
