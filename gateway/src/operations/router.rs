//! Has s3s find a call's operation, read its XML and write the reply's.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderValue, Request, Response, Uri, header};
use s3s::service::{S3Service, S3ServiceBuilder};
use s3s::{Body, S3ErrorCode as Code};

use super::Operations;
use crate::access::gate;
use crate::call::{Call, lock};
use crate::checksum;
use crate::failure::{Failure, Result, fail};
use crate::head::{Target, escape, escape_key};

/// All that s3s is left to parse. Of the rest it would refuse values that HTTP says to pass over.
const TYPED_HEADERS: [&str; 9] = [
    "x-amz-copy-source-range",
    "x-amz-if-match-initiated-time",
    "x-amz-if-match-last-modified-time",
    "x-amz-if-match-size",
    "x-amz-max-parts",
    "x-amz-mp-object-size",
    "x-amz-object-attributes",
    "x-amz-part-number-marker",
    "x-amz-checksum-type",
];

/// These bodies have fields that are newer than s3s. It gets an empty one, and the operation reads the real one.
const STAND_INS: [&str; 3] =
    ["CompleteMultipartUpload", "CreateBucketConfiguration", "ServerSideEncryptionConfiguration"];

pub(crate) struct Router(S3Service);

struct AnyName;

impl s3s::validation::NameValidation for AnyName {
    fn validate_bucket_name(&self, _: &str) -> bool {
        true
    }
}

impl Router {
    pub(crate) fn new() -> Self {
        let mut builder = S3ServiceBuilder::new(Operations);
        builder.set_validation(AnyName);
        Self(builder.build())
    }

    pub(crate) fn perform(
        &self,
        call: Arc<Call>,
    ) -> impl Future<Output = Result<Response<Body>>> + use<> {
        let service = self.0.clone();
        async move {
            let response = service.call(plain(&call)?).await;
            let mut response = response
                .map_err(|_| fail(Code::InternalError, "the reply could not be written"))?;
            if !response.status().is_success() {
                let own = lock(&call.failure).take();
                let failure = own.unwrap_or_else(|| refusal_by_s3s(&call, &response));
                return Err(call.explain(failure));
            }
            let (status, headers) = std::mem::take(&mut *lock(&call.reply));
            *response.status_mut() = status.unwrap_or(response.status());
            response.headers_mut().extend(headers);
            if let Some(xml) = lock(&call.own_xml).take() {
                *response.body_mut() = xml.into();
                response.headers_mut().insert(header::CONTENT_TYPE, crate::reply::XML_TYPE);
            } else if let Some(xml) = response.body().bytes().filter(|body| body.starts_with(b"<"))
            {
                *response.body_mut() = corrected(&call, xml).into();
            }
            Ok(response)
        }
    }
}

/// The request as s3s gets it. Its path is written anew, so that s3s cannot read another name in it than the one for
/// which access is decided.
fn plain(call: &Arc<Call>) -> Result<Request<Body>> {
    let typed = call.query.0.iter().filter(|(name, _)| !name.starts_with("response-"));
    let query = form_urlencoded::Serializer::new(String::new()).extend_pairs(typed).finish();
    let path = match &call.target {
        Target { bucket, key } if key.is_empty() => escape(bucket),
        Target { bucket, key } => format!("{}/{}", escape(bucket), escape_key(key)),
    };
    let uri = Uri::try_from(format!("/{path}?{query}"))
        .map_err(|_| fail(Code::InvalidURI, "the URL is too long"))?;
    let body = match STAND_INS
        .into_iter()
        .find(|root| call.body.strip_prefix('<').is_some_and(|it| it.starts_with(root)))
    {
        Some(root @ "ServerSideEncryptionConfiguration") => format!("<{root}><Rule/></{root}>"),
        Some(root) => format!("<{root}/>"),
        None => call.body.clone(),
    };
    let mut request = Request::new(Body::from(body));
    (*request.method_mut(), *request.uri_mut()) = (call.method.clone(), uri);
    for (name, value) in
        call.headers.iter().filter(|(name, _)| TYPED_HEADERS.contains(&name.as_str()))
    {
        request.headers_mut().append(name, value.clone());
    }
    if call.headers.contains_key("x-amz-copy-source") {
        // It routes by this, and would hold the real one to AWS's rules for new buckets.
        request.headers_mut().insert("x-amz-copy-source", HeaderValue::from_static("bucket/key"));
    }
    request.extensions_mut().insert(call.clone());
    Ok(request)
}

/// Corrects the XML that s3s writes: checksums, quotes in one ETag, and control characters.
fn corrected(call: &Call, xml: Bytes) -> Bytes {
    let Ok(text) = str::from_utf8(&xml) else { return xml };
    // A bucket's listing is long to search, and has no checksums.
    let is_of_object = !call.target.key.is_empty();
    let mut text = if is_of_object { checksum::with_own_elements(text) } else { text.into() };
    if call.query.get("attributes").is_some() {
        // In this one reply, AWS has no quotes around an ETag.
        text = text.replace("<ETag>\"", "<ETag>").replace("\"</ETag>", "</ETag>").into();
    }
    // A search that cannot stop early is much the faster, and nearly every reply has nothing to find.
    if text.as_bytes().iter().fold(false, |found, byte| found | needs_escape(char::from(*byte))) {
        let escaped =
            |c: char| if needs_escape(c) { format!("&#{};", u32::from(c)) } else { c.into() };
        text = String::from_iter(text.chars().map(escaped)).into();
    }
    match text {
        std::borrow::Cow::Owned(text) => text.into(),
        std::borrow::Cow::Borrowed(_) => xml,
    }
}

/// With no parameter to name an operation, one that s3s cannot route has the wrong method.
fn refusal_by_s3s(call: &Call, response: &Response<Body>) -> Failure {
    let failure = Failure::from_s3s(response);
    if failure.is(&Code::NotImplemented) && call.caller.is_guest() {
        return gate::denied("the request is not signed");
    }
    if !failure.is(&Code::NotImplemented) || !call.query.0.is_empty() {
        return failure;
    }
    let (kind, allowed) = match (&call.target.bucket[..], &call.target.key[..]) {
        ("", _) => ("SERVICE", "GET"),
        (_, "") => ("BUCKET", "GET, HEAD, PUT, DELETE"),
        _ => ("OBJECT", "GET, HEAD, PUT, DELETE"),
    };
    fail(Code::MethodNotAllowed, format!("this URL takes only {allowed}"))
        .with("Method", &call.method)
        .with("ResourceType", kind)
        .with_header(header::ALLOW, allowed)
}

/// A parser would read a carriage return as a line feed, and so as another key. AWS escapes the rest too.
fn needs_escape(c: char) -> bool {
    c < ' ' && !matches!(c, '\t' | '\n')
}
