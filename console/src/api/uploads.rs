//! Uploads. A large file comes in parts, so that a failure costs only one of them.

use std::collections::BTreeMap;

use datacube_gateway::embedded::{Operation, text_in};
use http::{HeaderValue, Method, Request, header};
use hyper::body::Incoming;
use maud::html;
use serde::Deserialize;
use serde_json::{Value, json};

use super::changes::ANY;
use super::{Place, Visit};
use crate::reply::{Result, invalid, text};

#[derive(Deserialize)]
pub(super) struct Upload {
    #[serde(flatten)]
    place: Place,
    /// Without this, the upload fails if its key has an object.
    #[serde(default)]
    replaces: bool,
    #[serde(default, rename = "type")]
    kind: String,
    #[serde(default)]
    id: String,
    /// The ETag of each part, in order.
    #[serde(default)]
    parts: Vec<String>,
}

/// Stores the request's body, as an object or as a part. What it is for is in the query.
pub(super) async fn send(visit: &Visit, request: Request<Incoming>) -> Result<Value> {
    let (head, body) = request.into_parts();
    let query = BTreeMap::from_iter(form_urlencoded::parse(
        head.uri.query().unwrap_or_default().as_bytes(),
    ));
    let field = |name: &str| query.get(name).map(|it| &it[..]);
    let place = Place {
        bucket: field("bucket").unwrap_or_default().parse()?,
        key: field("key").unwrap_or_default().into(),
    };
    let operation = place
        .operation(Method::PUT)?
        .header("content-length", head.headers.get(header::CONTENT_LENGTH));
    let operation = match field("id") {
        Some(id) => {
            operation.query("uploadId", id).query("partNumber", field("part").unwrap_or_default())
        }
        None => unless_replacing(operation, field("replaces") == Some("true"))
            .header("content-type", head.headers.get(header::CONTENT_TYPE)),
    };
    let reply = visit.perform(operation.body(body)).await?;
    Ok(
        json!({ "etag": text(reply.headers(), header::ETAG), "shortfall": text(reply.headers(), "x-datacube-shortfall") }),
    )
}

pub(super) async fn begin(visit: &Visit, upload: Upload) -> Result<Value> {
    let kind = HeaderValue::try_from(&upload.kind).ok().filter(|it| !it.is_empty());
    let operation = upload
        .place
        .operation(Method::POST)?
        .query("uploads", "")
        .header("content-type", kind.as_ref());
    let reply = visit.perform(unless_replacing(operation, upload.replaces)).await?;
    Ok(json!({ "id": text_in(&reply, "UploadId").ok_or_else(|| invalid("the upload has no id"))? }))
}

pub(super) async fn finish(visit: &Visit, upload: Upload) -> Result<Value> {
    let parts = html! {
        CompleteMultipartUpload {
            @for (number, etag) in (1u32..).zip(&upload.parts) { Part { PartNumber { (number) } ETag { (etag) } } }
        }
    };
    let operation = upload.place.operation(Method::POST)?.query("uploadId", &upload.id[..]);
    visit.perform(unless_replacing(operation, upload.replaces).body(parts.into_string())).await?;
    Ok(json!({}))
}

pub(super) async fn abort(visit: &Visit, upload: Upload) -> Result<Value> {
    visit
        .perform(upload.place.operation(Method::DELETE)?.query("uploadId", &upload.id[..]))
        .await?;
    Ok(json!({}))
}

fn unless_replacing(operation: Operation, replaces: bool) -> Operation {
    if replaces { operation } else { operation.header("if-none-match", &ANY) }
}
