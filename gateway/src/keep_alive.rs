//! Keeping a client waiting for an operation that takes long. Otherwise it would time out and start
//! again, and a large copy would never end.
//!
//! As on AWS, the status 200 goes out early and then spaces, and the body ends with either the
//! result or an error.

use std::convert::Infallible;
use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::{StreamExt, stream};
use http::{Method, Response, header};
use http_body_util::StreamBody;
use hyper::body::Frame;
use s3s::Body;
use tokio::time::timeout;

use crate::call::{Call, lock};
use crate::failure::Result;
use crate::reply::{Identifiers, XML_DECLARATION, XML_TYPE};

/// Well within the SDKs' read timeouts, and long enough that most failures keep their own status.
const INTERVAL: Duration = Duration::from_secs(10);

/// Whether clients expect an early reply: to a copy, a completion, or a deletion of many objects.
pub(crate) fn applies_to(call: &Call) -> bool {
    let has = |name| call.query.get(name).is_some();
    match call.method {
        Method::PUT => call.headers.contains_key("x-amz-copy-source"),
        Method::POST => has("uploadId") || has("delete"),
        _ => false,
    }
}

/// The reply of `operation` if that is quick, or else one whose body goes on running it.
pub(crate) async fn respond(
    call: &Call,
    ids: &Identifiers,
    mut operation: BoxFuture<'static, Result<Response<Body>>>,
) -> Result<Response<Body>> {
    if let Ok(outcome) = timeout(INTERVAL, &mut operation).await {
        return outcome;
    }
    call.has_sent_status.store(true, Ordering::Relaxed);
    let rest = stream::unfold(Some((operation, ids.clone())), |state| async move {
        let (mut operation, ids) = state?;
        Some(match timeout(INTERVAL, &mut operation).await {
            Err(_) => (Bytes::from_static(b" "), Some((operation, ids))),
            Ok(Ok(response)) => (root_element(&response), None),
            Ok(Err(failure)) => (ids.error_element(&failure).into(), None),
        })
    });
    // XML allows no space before its declaration.
    let pieces = stream::iter([Bytes::from_static(XML_DECLARATION.as_bytes())]).chain(rest);
    let frames = pieces.map(|piece| Ok::<_, Infallible>(Frame::data(piece)));
    let mut response = Response::new(Body::http_body_unsync(StreamBody::new(frames)));
    *response.headers_mut() = std::mem::take(&mut lock(&call.reply).1);
    response.headers_mut().insert(header::CONTENT_TYPE, XML_TYPE);
    Ok(response)
}

fn root_element(response: &Response<Body>) -> Bytes {
    let xml = response.body().bytes().unwrap_or_default();
    xml.slice_ref(xml.strip_prefix(XML_DECLARATION.as_bytes()).unwrap_or(&xml))
}
