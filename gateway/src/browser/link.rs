//! Serves links: an object as it is, and a folder as a page that lists it.

use std::sync::Arc;

use bytesize::ByteSize;
use datacube_client::Page;
use http::{HeaderValue, Response, StatusCode, header};
use maud::html;
use percent_encoding::percent_decode_str;
use s3s::{Body, S3ErrorCode as Code};

use super::page::{self, page};
use super::sandbox;
use crate::access::{Action, Caller, Link, gate};
use crate::failure::{Result, fail, require};
use crate::front::Exchange;
use crate::head::{Query, check_key, escape, text};
use crate::reply::redirect;

const ENTRIES_PER_PAGE: usize = 1000;

/// `rest` is the link's token, a slash, and a path within it.
pub(crate) async fn serve(
    exchange: &mut Exchange<'_>,
    rest: &str,
    query: &Query,
) -> Response<Body> {
    exchange.record.operation = "GetLink";
    let outcome = follow(exchange, rest, query).await;
    exchange.record.operation = "GetLink";
    let mut response = outcome.unwrap_or_else(|failure| {
        exchange.record.note_failure(&failure);
        page::of_failure(&failure)
    });
    // The URL is the secret. No other site may learn it, and no cache may serve it after a revocation.
    let headers = [
        ("referrer-policy", "no-referrer"),
        ("cache-control", "private, no-cache"),
        ("x-robots-tag", "noindex"),
    ];
    for (name, value) in headers {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

async fn follow(exchange: &mut Exchange<'_>, rest: &str, query: &Query) -> Result<Response<Body>> {
    require(exchange.head.method.is_safe(), Code::MethodNotAllowed, "a link can only be read")?;
    let (token, path) = rest.split_once('/').unwrap_or((rest, ""));
    let link = exchange.backend.settings.link(token).await?;
    let link = link.ok_or_else(|| {
        gate::denied(
            "this link has expired or been revoked, or part of it is missing; ask for a new one",
        )
    })?;
    let path = percent_decode_str(path)
        .decode_utf8()
        .map_err(|_| fail(Code::InvalidURI, "a name must be UTF-8"))?;
    let key = if link.is_folder() { format!("{}{path}", link.key) } else { link.key.clone() };
    check_key(&key)?;
    if link.is_folder() && !rest.contains('/') {
        return Ok(redirect(StatusCode::FOUND, &format!("{token}/")));
    }
    if key.is_empty() || key.ends_with('/') {
        return list(exchange, link, &key, query.get("after")).await;
    }
    let mut call = exchange.read(link.bucket.as_str(), &key);
    exchange.record.note_target(&call.target);
    (call.caller, call.guesses_type) = (Caller::Link(link.clone()), true);
    let mut response = exchange.perform(call).await?;
    if link.is_folder() {
        sandbox::forbid_scripts(response.headers_mut());
    }
    if query.get("download").is_some() || text(response.headers(), "content-disposition").is_none()
    {
        let kind = if query.get("download").is_some() { "attachment" } else { "inline" };
        let value = format!(
            "{kind}; filename*=UTF-8''{}",
            escape(key.rsplit('/').next().unwrap_or_default())
        );
        response
            .headers_mut()
            .extend(HeaderValue::try_from(value).map(|it| (header::CONTENT_DISPOSITION, it)));
    }
    Ok(response)
}

async fn list(
    exchange: &mut Exchange<'_>,
    link: Arc<Link>,
    folder: &str,
    after: Option<&str>,
) -> Result<Response<Body>> {
    let mut call = exchange.read(link.bucket.as_str(), "");
    call.query.0.push(("prefix".into(), folder.into()));
    call.caller = Caller::Link(link.clone());
    exchange.record.note_target(&call.target);
    exchange.record.caller = call.caller.name();
    gate::admit(&call, Action::ListBucket).await?;
    let after = after.map(|name| format!("{folder}{name}"));
    let Page { entries, folders, next, .. } = call
        .client
        .list_folded(&link.bucket, folder, "/", after.as_deref(), ENTRIES_PER_PAGE)
        .await?;

    let name = |key: &str| key[folder.len()..].to_owned();
    // With `./` in front, no name can pass for a scheme or a host.
    let address = |key: &str| format!("./{}", escape(&name(key)).replace("%2F", "/"));
    let files = Vec::from_iter(entries.iter().filter(|it| it.key != folder));
    let content = html! {
        @if folder != link.key { p { a href="../" { "Up one folder" } } }
        @if folders.is_empty() && files.is_empty() {
            p { "This folder is empty." }
        } @else {
            table {
                thead { tr { th { "Name" } th { "Size" } th { "Changed" } } }
                tbody {
                    @for key in &folders {
                        tr { td { a href=(address(key)) { (name(key)) } } td {} td {} }
                    }
                    @for entry in files {
                        tr {
                            td { a href=(address(&entry.key)) { (name(&entry.key)) } }
                            td { (ByteSize(entry.size)) }
                            td { (time::OffsetDateTime::from(entry.written).date()) }
                        }
                    }
                }
            }
        }
        @if let Some(last) = next { p { a href={ "?after=" (escape(&name(&last))) } { "Next page" } } }
    };
    // The folders above the link's are not shown.
    let top = link
        .key
        .trim_end_matches('/')
        .rsplit('/')
        .next()
        .filter(|it| !it.is_empty())
        .unwrap_or(link.bucket.as_str());
    Ok(page(StatusCode::OK, &format!("{top}/{}", &folder[link.key.len()..]), content))
}
