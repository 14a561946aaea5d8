//! A request's way in: its signature, then the guards, and then s3s in a plain form.

use std::sync::Arc;

use bytes::Bytes;
use datacube_client::Client;
use http::request::Parts;
use http::uri::Scheme;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Response, Uri, header};
use hyper::body::Incoming;
use s3s::service::{S3Service, S3ServiceBuilder};
use s3s::{Body, S3ErrorCode as Code};

use crate::call::{Call, lock};
use crate::checksum::Digests;
use crate::failure::{Failure, Result, fail, invalid_argument, require};
use crate::head::{Query, Target, text};
use crate::operations::Operations;
use crate::payload::{Limit, Payload, Wire};
use crate::reply::{Identifiers, random_id};
use crate::signature::{Anything, Checker, Signature};
use crate::support::Content;
use crate::{Keys, keep_alive, support};

const SIGNING_PARAMETERS: [&str; 6] = [
    "x-amz-algorithm",
    "x-amz-credential",
    "x-amz-date",
    "x-amz-expires",
    "x-amz-signature",
    "x-amz-signedheaders",
];

/// All that s3s is left to parse. Of the rest it would refuse values that HTTP says to pass over.
const TYPED_HEADERS: [&str; 8] = [
    "x-amz-copy-source-range",
    "x-amz-if-match-last-modified-time",
    "x-amz-if-match-size",
    "x-amz-max-parts",
    "x-amz-mp-object-size",
    "x-amz-object-attributes",
    "x-amz-part-number-marker",
    "x-amz-checksum-type",
];

pub(crate) struct Front {
    client: Client,
    keys: Keys,
    domains: Vec<String>,
    scheme: Scheme,
    host_id: String,
    checker: Checker,
    operations: S3Service,
}

impl Front {
    pub(crate) fn new(
        client: Client,
        keys: Keys,
        mut domains: Vec<String>,
        scheme: Scheme,
    ) -> Self {
        let mut builder = S3ServiceBuilder::new(Operations);
        builder.set_validation(Anything);
        domains.sort_by_key(|domain| std::cmp::Reverse(domain.len()));
        Self {
            client,
            host_id: random_id(),
            checker: Checker::new(keys.clone()),
            keys,
            domains,
            scheme,
            operations: builder.build(),
        }
    }

    pub(crate) async fn answer(&self, request: Request<Incoming>) -> Response<Body> {
        let (head, body) = request.into_parts();
        let wire = Wire::new(body.into(), head.headers.contains_key(header::EXPECT));
        let ids = Identifiers {
            request_id: random_id(),
            host_id: self.host_id.clone(),
            resource: head.uri.path().into(),
        };
        let outcome = self.dispatch(&head, wire.clone(), &ids).await;
        let mut response = outcome.unwrap_or_else(|failure| ids.error_response(&failure));
        if !wire.drain().await {
            response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
        }
        tracing::debug!(id = ids.request_id, method = %head.method, path = head.uri.path(), status = response.status().as_u16());
        ids.add_to(response.headers_mut());
        response
    }

    async fn dispatch(
        &self,
        head: &Parts,
        wire: Wire,
        ids: &Identifiers,
    ) -> Result<Response<Body>> {
        let mut query = Query::parse(head.uri.query().unwrap_or_default());
        let signature = Signature::of(head, &query)?;
        let path = self.path_style(head);
        let target = Target::parse(&path)?;
        self.checker.check(head, &signature).await?;
        let headers = with_hoisted(&head.headers, &mut query)?;
        let payload = Payload::new(wire, &headers, || signature.chain(&self.keys))?;
        let host = text(&head.headers, "host").unwrap_or_default();
        let mut call = Call {
            client: self.client.clone(),
            region: signature.region,
            method: head.method.clone(),
            target,
            url: format!("{}://{host}{}", self.scheme, head.uri.path()),
            headers,
            query,
            payload: None.into(),
            content: Content::Nothing,
            reply: Default::default(),
            has_sent_status: false.into(),
            failure: None.into(),
        };
        support::check_headers(&call)?;
        call.part_number()?;

        let is_bulk = head.method == Method::PUT
            && !call.target.key.is_empty()
            && !call.headers.contains_key("x-amz-copy-source")
            && support::check_query(&call, "partNumber uploadId").is_ok();
        let body = if is_bulk {
            let has_length =
                payload.has_length() || head.headers.contains_key(header::TRANSFER_ENCODING);
            require(has_length, Code::MissingContentLength, "the body needs a Content-Length")?;
            *lock(&call.payload) = Some(payload.within(Limit::Object)?);
            Vec::new()
        } else {
            // When an upload is completed, a checksum in a header is that of the object.
            let digests = Digests::of(&call, call.query.get("uploadId").is_none())?;
            let sent = digests.read_all(payload.within(Limit::Xml)?).await?;
            let (content, body) = support::check_body(&sent)?;
            call.content = content;
            body
        };

        let call = Arc::new(call);
        let request = plain(head, &path, &call, body)?;
        let operation = perform(self.operations.clone(), call.clone(), request);
        match keep_alive::applies_to(&call) {
            true => keep_alive::respond(&call, ids, Box::pin(operation)).await,
            false => operation.await,
        }
    }

    /// The path, with the bucket first even if the host named it.
    fn path_style(&self, head: &Parts) -> String {
        let host = text(&head.headers, "host").unwrap_or_default().to_ascii_lowercase();
        let host = host.split(':').next().unwrap_or_default().trim_end_matches('.');
        let front = self.domains.iter().find_map(|domain| {
            host.strip_suffix(&domain[..]).filter(|it| it.is_empty() || it.ends_with('.'))
        });
        let path = head.uri.path().strip_prefix('/').unwrap_or_default();
        front
            .and_then(|it| it.strip_suffix('.'))
            .map_or_else(|| format!("/{path}"), |bucket| format!("/{bucket}/{path}"))
    }
}

/// Has s3s route `request` to its operation and write the reply.
async fn perform(
    operations: S3Service,
    call: Arc<Call>,
    request: Request<Body>,
) -> Result<Response<Body>> {
    let response = operations.call(request).await;
    let mut response =
        response.map_err(|_| fail(Code::InternalError, "the reply could not be written"))?;
    if !response.status().is_success() {
        let own = lock(&call.failure).take();
        let failure = own.unwrap_or_else(|| refusal_by_s3s(&call, &response));
        return Err(call.explain(failure));
    }
    let (status, headers) = std::mem::take(&mut *lock(&call.reply));
    *response.status_mut() = status.unwrap_or(response.status());
    response.headers_mut().extend(headers);
    if let Some(xml) = response.body().bytes().filter(|xml| !xml.is_empty()) {
        *response.body_mut() = corrected(&call, xml).into();
    }
    Ok(response)
}

/// With no parameter to name an operation, one that s3s cannot route has the wrong method.
fn refusal_by_s3s(call: &Call, response: &Response<Body>) -> Failure {
    let failure = Failure::from_s3s(response);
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

/// The headers, with those that a presigned URL has moved into its `query`. They leave that, and so
/// do the parameters of the signature.
fn with_hoisted(headers: &HeaderMap, query: &mut Query) -> Result<HeaderMap> {
    let mut headers = headers.clone();
    for (name, value) in
        query.0.extract_if(.., |(name, _)| name.to_ascii_lowercase().starts_with("x-amz-"))
    {
        let name = name.to_ascii_lowercase();
        // Some SDKs sign the checksum of no bytes into every URL, not knowing the body to come.
        let is_placeholder = (&name[..], &value[..]) == ("x-amz-checksum-crc32", "AAAAAA==")
            || name == "x-amz-sdk-checksum-algorithm";
        if !SIGNING_PARAMETERS.contains(&&name[..]) && !is_placeholder {
            let header = HeaderName::try_from(&name)
                .ok()
                .zip(HeaderValue::from_bytes(value.as_bytes()).ok());
            let (name, value) = header.ok_or_else(|| {
                invalid_argument(
                    &name,
                    &value,
                    format!("the parameter {name:?} cannot be a header"),
                )
            })?;
            headers
                .try_insert(name, value)
                .map_err(|_| fail(Code::InvalidArgument, "there are too many parameters"))?;
        }
    }
    Ok(headers)
}

/// The request as s3s gets it to route.
fn plain(head: &Parts, path: &str, call: &Arc<Call>, body: Vec<u8>) -> Result<Request<Body>> {
    let typed = call.query.0.iter().filter(|(name, _)| !name.starts_with("response-"));
    let query = form_urlencoded::Serializer::new(String::new()).extend_pairs(typed).finish();
    let uri = Uri::try_from(format!("{path}?{query}"))
        .map_err(|_| fail(Code::InvalidURI, "the host and the path do not make a URL"))?;
    let mut request = Request::new(Body::from(body));
    (*request.method_mut(), *request.uri_mut()) = (head.method.clone(), uri);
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

/// Corrects two things in the XML that s3s writes: quotes in one ETag, and control characters.
fn corrected(call: &Call, xml: Bytes) -> Bytes {
    let text = || String::from_utf8_lossy(&xml);
    if call.query.get("attributes").is_some() {
        // In this one reply, AWS has no quotes around an ETag.
        text().replace("<ETag>\"", "<ETag>").replace("\"</ETag>", "</ETag>").into()
    } else if xml.iter().any(|byte| needs_escape(char::from(*byte))) {
        let escaped =
            |c: char| if needs_escape(c) { format!("&#{};", u32::from(c)) } else { c.into() };
        String::from_iter(text().chars().map(escaped)).into()
    } else {
        xml
    }
}

/// A parser would read a carriage return as a line feed, and so as another key. AWS escapes the rest too.
fn needs_escape(c: char) -> bool {
    c < ' ' && !matches!(c, '\t' | '\n')
}
