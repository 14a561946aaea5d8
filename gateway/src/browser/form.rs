//! Uploads by an HTML form. The fields become the headers of a `PutObject`, which is then decided and carried out as
//! any other is.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use futures_util::{Stream, TryStreamExt, stream};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode, header};
use http_body_util::StreamBody;
use hyper::body::Frame;
use multer::{Field, Multipart};
use s3s::dto::Tagging;
use s3s::{Body, S3ErrorCode as Code};

use super::form_policy::{self, Fields};
use crate::attributes::{CONTENT_HEADERS, pairs_of};
use crate::call::lock;
use crate::failure::{Failure, Result, fail, invalid_argument, require};
use crate::front::Exchange;
use crate::head::{Query, Target, check_key, escape_key, text};
use crate::payload::{Payload, Wire};
use crate::reply::{XML_DECLARATION, escape};
use crate::settings::from_xml;
use crate::signature::Signature;
use crate::support;

/// AWS's limit on the names and values of the fields.
const MAX_FIELD_BYTES: usize = 20 << 10;
/// The limit on all that comes before the file, with the boundaries and headers that the parser holds in memory.
const MAX_BYTES_BEFORE_FILE: u64 = 128 << 10;
const PIECE_BYTES_BEFORE_FILE: u64 = 8 << 10;
const FILE_NAME: &str = "${filename}";
const SIGNING_FIELDS: [&str; 4] =
    ["x-amz-algorithm", "x-amz-credential", "x-amz-date", "x-amz-signature"];

pub(crate) fn is_form(head: &Parts, query: &Query) -> bool {
    let kind = text(&head.headers, "content-type").unwrap_or_default().trim().to_ascii_lowercase();
    head.method == Method::POST
        && kind.starts_with("multipart/form-data")
        && !query.0.iter().any(|(name, _)| support::is_subresource(name))
}

pub(crate) async fn upload(
    exchange: &mut Exchange<'_>,
    Target { bucket, key }: Target,
) -> Result<Response<Body>> {
    exchange.record.operation = "PostObject";
    require(
        !bucket.is_empty() && key.is_empty(),
        Code::MethodNotAllowed,
        "a form is posted to a bucket, and has the key as a field",
    )?;
    let (mut fields, file) = read(exchange).await?;
    let key = fields.get_mut("key").filter(|it| !it.is_empty());
    let key = key.ok_or_else(|| {
        invalid_argument("key", "", "a form needs the field key, before its file")
    })?;
    // Some browsers send the whole path.
    let name = file.file_name().and_then(|it| it.rsplit(['/', '\\']).next()).unwrap_or_default();
    if key.contains(FILE_NAME) {
        // First, or a long name in many places would fill the memory.
        check_key(name).and_then(|()| check_key(&key.replace(FILE_NAME, "-")))?;
        *key = key.replace(FILE_NAME, name);
    }
    let key = key.clone();
    check_key(&key)?;
    require(
        !key.is_empty(),
        Code::InvalidArgument,
        "the key is empty, since the file has no name",
    )?;
    // The policy must name the bucket, and it is the URL's that counts.
    fields.insert("bucket".into(), bucket.clone());

    let mut call = exchange.call(Method::PUT, Target { bucket: bucket.clone(), key: key.clone() });
    exchange.record.note_target(&call.target);
    if let Some(signature) = Signature::of_form(|name| fields.get(name).map(String::as_str))? {
        call.sign_in(exchange.authenticate(&signature).await?.0, &signature);
        exchange.seat = Some(exchange.presigned.admit(exchange.peer.address).await?);
    }
    let lengths = fields
        .get("policy")
        .map_or(Ok(0..=u64::MAX), |policy| form_policy::check(policy, &fields))?;
    call.headers = headers_of(&fields, &exchange.head.headers)?;
    support::check_headers(&call)?;
    let file = Wire::new(Body::http_body_unsync(StreamBody::new(file.map_ok(Frame::data))), false);
    *lock(&call.payload) = Some(Payload::of_form(file, lengths));

    let location = format!("{}/{}", call.url.trim_end_matches('/'), escape_key(&key));
    let outcome = exchange.perform(call).await;
    exchange.record.operation = "PostObject";
    Ok(acknowledge(outcome?, &fields, [&location, &bucket, &key]))
}

/// The fields, and the file, which has yet to be read. Any field after it is passed over.
async fn read(exchange: &Exchange<'_>) -> Result<(Fields, Field<'static>)> {
    let kind = text(&exchange.head.headers, "content-type").unwrap_or_default();
    let is_in_file = Arc::new(AtomicBool::new(false));
    let mut form = Multipart::new(
        pieces(exchange.wire.clone(), is_in_file.clone()),
        multer::parse_boundary(kind).map_err(malformed)?,
    );
    let (mut fields, mut bytes) = (Fields::new(), 0);
    while let Some(field) = form.next_field().await.map_err(malformed)? {
        let name = field.name().unwrap_or_default().to_ascii_lowercase();
        if name == "file" {
            is_in_file.store(true, Relaxed);
            return Ok((fields, field));
        }
        let value = field.bytes().await.map_err(malformed)?;
        bytes += name.len() + value.len();
        if bytes > MAX_FIELD_BYTES {
            return Err(too_long());
        }
        let value = str::from_utf8(&value)
            .map_err(|_| invalid_argument(&name, "", "a field is not UTF-8"))?;
        // As on AWS, the values of a repeated field are joined.
        fields.entry(name).and_modify(|it| it.extend([",", value])).or_insert_with(|| value.into());
    }
    Err(invalid_argument("file", "", "a form needs the field file"))
}

/// The parser takes all that is ready before it looks at any, so this gives it one piece at a time.
fn pieces(wire: Wire, is_in_file: Arc<AtomicBool>) -> impl Stream<Item = Result<bytes::Bytes>> {
    stream::try_unfold((wire, is_in_file, 0), async |(wire, is_in_file, bytes)| {
        tokio::task::yield_now().await;
        let limit = match is_in_file.load(Relaxed) {
            true => u64::MAX,
            false if bytes > MAX_BYTES_BEFORE_FILE => return Err(too_long()),
            false => PIECE_BYTES_BEFORE_FILE,
        };
        let piece = wire.take(limit).await?;
        Ok(piece.map(|piece| (piece.clone(), (wire, is_in_file, bytes + piece.len() as u64))))
    })
}

fn too_long() -> Failure {
    fail(Code::MaxPostPreDataLengthExceededError, "the fields before the file are at most 20 KiB")
}

fn malformed(error: multer::Error) -> Failure {
    let own = match error {
        multer::Error::StreamReadFailed(cause) => cause.downcast().ok(),
        _ => None,
    };
    own.map_or_else(
        || fail(Code::MalformedPOSTRequest, "the body is not well-formed multipart/form-data"),
        |it| *it,
    )
}

/// The request's own headers are not signed, so only those that a bucket's policy may ask about are kept.
fn headers_of(fields: &Fields, sent: &HeaderMap) -> Result<HeaderMap> {
    let mut headers = HeaderMap::new();
    for name in [header::REFERER, header::USER_AGENT] {
        headers.extend(sent.get(&name).map(|value| (name, value.clone())));
    }
    for (name, value) in fields {
        let (header, value) = match &name[..] {
            "acl" => ("x-amz-acl", value.clone()),
            "tagging" => ("x-amz-tagging", tags_in(value)?),
            "x-amz-checksum-algorithm" => ("x-amz-sdk-checksum-algorithm", value.clone()),
            // It would make this a copy, of anything that the signer can read.
            "x-amz-copy-source" => {
                return Err(invalid_argument(name, value, "a form cannot copy an object"));
            }
            name if SIGNING_FIELDS.contains(&name) => continue,
            name if name.starts_with("x-amz-")
                || CONTENT_HEADERS.contains(&name)
                || name == "content-md5" =>
            {
                (name, value.clone())
            }
            _ => continue,
        };
        let pair =
            HeaderName::try_from(header).ok().zip(HeaderValue::from_bytes(value.as_bytes()).ok());
        let (header, value) = pair.ok_or_else(|| {
            invalid_argument(name, &value, format!("the field {name:?} cannot be a header"))
        })?;
        headers.insert(header, value);
    }
    Ok(headers)
}

/// As the header has them.
fn tags_in(xml: &str) -> Result<String> {
    let tagging = from_xml::<Tagging>(&support::check_body(xml.as_bytes())?.1);
    let tagging = tagging
        .ok_or_else(|| fail(Code::MalformedXML, "the field tagging must be a Tagging document"))?;
    Ok(form_urlencoded::Serializer::new(String::new())
        .extend_pairs(pairs_of(tagging.tag_set))
        .finish())
}

/// Turns the reply to the put into the one that the form asks for.
fn acknowledge(
    mut reply: Response<Body>,
    fields: &Fields,
    [location, bucket, key]: [&str; 3],
) -> Response<Body> {
    let etag = text(reply.headers(), "etag").unwrap_or_default().to_owned();
    let page = fields.get("success_action_redirect").or(fields.get("redirect"));
    let page =
        page.filter(|it| ["http://", "https://"].iter().any(|scheme| it.starts_with(scheme)));
    let redirect = page.and_then(|page| {
        let (page, fragment) = page.split_at(page.find('#').unwrap_or(page.len()));
        let query = form_urlencoded::Serializer::new(String::new())
            .extend_pairs([("bucket", bucket), ("key", key), ("etag", &etag)])
            .finish();
        HeaderValue::try_from(format!(
            "{page}{}{query}{fragment}",
            if page.contains('?') { '&' } else { '?' }
        ))
        .ok()
    });
    *reply.status_mut() = match fields.get("success_action_status").map(String::as_str) {
        _ if redirect.is_some() => StatusCode::SEE_OTHER,
        Some("200") => StatusCode::OK,
        Some("201") => StatusCode::CREATED,
        _ => StatusCode::NO_CONTENT,
    };
    if reply.status() == StatusCode::CREATED {
        let elements = [("Location", location), ("Bucket", bucket), ("Key", key), ("ETag", &etag)];
        let elements = String::from_iter(
            elements.map(|(name, value)| format!("<{name}>{}</{name}>", escape(value))),
        );
        *reply.body_mut() =
            format!("{XML_DECLARATION}<PostResponse>{elements}</PostResponse>").into();
        reply.headers_mut().insert(header::CONTENT_TYPE, crate::reply::XML_TYPE);
    }
    reply
        .headers_mut()
        .extend(redirect.or(HeaderValue::try_from(location).ok()).map(|it| (header::LOCATION, it)));
    reply
}
