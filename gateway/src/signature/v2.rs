//! Signature version 2, which boto3 still uses for URLs and forms unless it is told otherwise.

use std::collections::BTreeMap;

use data_encoding::BASE64;
use http::request::Parts;
use ring::hmac;
use s3s::S3ErrorCode as Code;

use super::{FIRST_REGION, Message, Place, Signature, Signing, validity};
use crate::Keys;
use crate::failure::{Result, fail, invalid_argument};
use crate::head::{Query, text};
use crate::support::is_subresource;

const ALGORITHM: &str = "AWS";
/// These are newer than version 2, and clients do not sign them. In a URL they must be signed all the same, or whoever
/// was given one for an upload could add one and so make it another operation.
const NEWER_SUBRESOURCES: [&str; 7] = [
    "attributes",
    "encryption",
    "legal-hold",
    "ownershipControls",
    "policyStatus",
    "publicAccessBlock",
    "retention",
];

/// `rest` is `KEY:SIGNATURE`.
pub(super) fn in_header(head: &Parts, path: &str, query: &Query, rest: &str) -> Result<Signature> {
    let (access_key, value) = rest.rsplit_once(':').ok_or_else(|| {
        invalid_argument("Authorization", "", "a version 2 signature is AWS KEY:SIGNATURE")
    })?;
    let [own_date, date] = ["x-amz-date", "date"].map(|name| text(&head.headers, name));
    let seconds =
        validity::check_old_header(own_date.or(date).unwrap_or_default(), validity::now())?;
    let start = start_of_message(
        head,
        &Query::default(),
        date.filter(|_| own_date.is_none()).unwrap_or_default(),
    )?;
    let mut endings = vec![subresources(query, &NEWER_SUBRESOURCES), subresources(query, &[])];
    endings.dedup();
    let messages = endings.iter().flat_map(|ending| messages(&start, path, ending)).collect();
    Ok(signature(access_key, value, Place::Header, Some(seconds), messages))
}

pub(super) fn in_url(head: &Parts, path: &str, query: &mut Query) -> Result<Signature> {
    let mut take =
        |name: &str| query.0.extract_if(.., |(own, _)| own == name).map(|(_, value)| value).last();
    let [Some(access_key), Some(expires), Some(value)] =
        ["AWSAccessKeyId", "Expires", "Signature"].map(&mut take)
    else {
        return Err(fail(
            Code::AccessDenied,
            "a version 2 URL needs its AWSAccessKeyId, Expires and Signature",
        ));
    };
    // boto3 repeats these headers in the URL. It is the headers that count.
    let _ = ["content-type", "content-md5"].map(take);
    // Values are signed unescaped, so one could swallow the next parameter and leave the signature as it is.
    let swallows = |value: &str| {
        value.split('&').skip(1).any(|it| is_signed(it.split('=').next().unwrap_or_default()))
    };
    if let Some((name, value)) =
        query.0.iter().find(|(name, value)| is_signed(name) && swallows(value))
    {
        return Err(invalid_argument(name, value, "a version 2 signature cannot cover this value"));
    }
    validity::check_old_url(&expires, validity::now())?;
    let messages =
        messages(&start_of_message(head, query, &expires)?, path, &subresources(query, &[]));
    // A `+` that was not escaped has been read as a space.
    Ok(signature(&access_key, &value.replace(' ', "+"), Place::Url, None, messages))
}

pub(super) fn in_form<'a>(field: impl Fn(&str) -> Result<&'a str>) -> Result<Signature> {
    let messages =
        vec![Message { string_to_sign: field("policy")?.into(), canonical_request: None }];
    Ok(signature(field("awsaccesskeyid")?, field("signature")?, Place::Form, None, messages))
}

fn signature(
    access_key: &str,
    value: &str,
    place: Place,
    seconds: Option<u64>,
    messages: Vec<Message>,
) -> Signature {
    Signature {
        access_key: access_key.into(),
        region: FIRST_REGION.into(),
        signing: Signing { place, algorithm: ALGORITHM, seconds },
        scope: None,
        time: String::new(),
        messages,
        value: value.into(),
    }
}

/// All but the resource. The `x-amz-` parameters in `query` count as headers.
fn start_of_message(head: &Parts, query: &Query, date: &str) -> Result<String> {
    let mut headers = BTreeMap::<String, Vec<&str>>::new();
    for (name, value) in head.headers.iter().filter(|(name, _)| name.as_str().starts_with("x-amz-"))
    {
        let value = str::from_utf8(value.as_bytes())
            .map_err(|_| fail(Code::InvalidArgument, "a signed header is not UTF-8"))?;
        headers.entry(name.as_str().into()).or_default().push(value.trim());
    }
    // As in the request itself, a parameter takes the place of a header.
    let parameters =
        query.0.iter().map(|(name, value)| (name.to_ascii_lowercase(), vec![value.trim()]));
    headers.extend(parameters.filter(|(name, _)| name.starts_with("x-amz-")));
    let headers = String::from_iter(
        headers.iter().map(|(name, values)| format!("{name}:{}\n", values.join(","))),
    );
    let [md5, kind] = ["content-md5", "content-type"]
        .map(|name| text(&head.headers, name).unwrap_or_default().trim());
    Ok(format!("{}\n{md5}\n{kind}\n{date}\n{headers}", head.method))
}

fn is_signed(parameter: &str) -> bool {
    (is_subresource(parameter) && parameter != "list-type") || parameter.starts_with("response-")
}

fn subresources(query: &Query, left_out: &[&str]) -> String {
    let mut signed = Vec::from_iter(
        query.0.iter().filter(|(name, _)| is_signed(name) && !left_out.contains(&&name[..])),
    );
    signed.sort_by_key(|(name, _)| name);
    let signed =
        signed.iter().map(
            |(name, value)| if value.is_empty() { name.clone() } else { format!("{name}={value}") },
        );
    Some(Vec::from_iter(signed).join("&"))
        .filter(|it| !it.is_empty())
        .map(|it| format!("?{it}"))
        .unwrap_or_default()
}

/// Some clients put a slash after a bucket's name, whether or not they send one.
fn messages(start: &str, path: &str, ending: &str) -> Vec<Message> {
    let with_slash = (path.len() > 1 && path.matches('/').count() == 1).then(|| format!("{path}/"));
    let message = |path| Message {
        string_to_sign: format!("{start}{path}{ending}"),
        canonical_request: None,
    };
    [path.to_owned()].into_iter().chain(with_slash).map(message).collect()
}

pub(super) fn is_right(keys: &Keys, message: &str, claimed: &str) -> bool {
    let key = hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, keys.secret_key().as_bytes());
    BASE64
        .decode(claimed.as_bytes())
        .is_ok_and(|it| hmac::verify(&key, message.as_bytes(), &it).is_ok())
}
