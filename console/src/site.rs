//! The console's own origin: what it refuses, and what every reply tells the browser to refuse.

use std::sync::Arc;

use datacube_gateway::embedded::{Body, Handler, Peer, Problem};
use datacube_node::status_page::is_local;
use http::{Method, Request, Response, StatusCode, header};
use hyper::body::Incoming;
use serde_json::json;

use crate::reply::{Result, TEXT, denied, host_of, origin, reply, set, text};
use crate::{Shared, api, assets};

const HEADERS: [(&str, &str); 6] = [
    ("cache-control", "no-store"),
    ("cross-origin-opener-policy", "same-origin"),
    ("cross-origin-resource-policy", "same-origin"),
    ("referrer-policy", "no-referrer"),
    ("x-content-type-options", "nosniff"),
    ("x-frame-options", "DENY"),
];

pub(crate) struct Site(pub(crate) Arc<Shared>);

impl Handler for Site {
    type Body = Body;

    async fn answer(&self, request: Request<Incoming>, peer: Peer) -> Response<Body> {
        // A page that makes its own name resolve to this machine must not reach the console.
        let host =
            host_of(request.headers()).filter(|it| is_local(it) || self.0.domains.contains(it));
        let content =
            host.as_ref().map_or("'none'".into(), |it| origin(peer, it, self.0.content_port));
        let mut response = match host {
            Some(_) => self.route(request, peer).await.unwrap_or_else(|problem| {
                let Problem { status, code, message } = problem;
                reply(
                    status,
                    "application/json",
                    json!({ "code": code, "message": message }).to_string(),
                )
            }),
            None => reply(
                StatusCode::FORBIDDEN,
                TEXT,
                String::from(
                    "The console does not answer to this name. Use its address, or start it with --domain NAME.\n",
                ),
            ),
        };
        HEADERS.iter().for_each(|(name, value)| set(&mut response, name, value));
        set(&mut response, "content-security-policy", &policy(&content));
        response
    }
}

impl Site {
    async fn route(&self, request: Request<Incoming>, peer: Peer) -> Result<Response<Body>> {
        let Some(name) = request.uri().path().strip_prefix("/api/").map(String::from) else {
            let asset = assets::serve(request.uri().path()).filter(|_| request.method().is_safe());
            return Ok(asset.unwrap_or_else(|| {
                reply(StatusCode::NOT_FOUND, TEXT, String::from("There is no such page.\n"))
            }));
        };
        if request.method() != Method::POST {
            return Err(Problem::new(
                StatusCode::METHOD_NOT_ALLOWED,
                "MethodNotAllowed",
                "this takes a POST",
            ));
        }
        let headers = request.headers();
        let is_own =
            |origin: &str| origin.split_once("://").map(|it| it.1) == text(headers, header::HOST);
        if !text(headers, header::ORIGIN).is_none_or(is_own)
            || text(headers, "sec-fetch-site").is_some_and(|it| it != "same-origin")
        {
            return Err(denied("this request is from another site"));
        }
        api::answer(&self.0, &name, request, peer).await
    }
}

/// Only the console's own scripts run, and only one of them can turn text into markup. `content` is the other origin.
fn policy(content: &str) -> String {
    // A policy cannot name an IPv6 address.
    let content = match content.split_once("://[") {
        Some((scheme, rest)) => {
            format!("{scheme}://*{}", rest.rsplit(']').next().unwrap_or_default())
        }
        None => content.into(),
    };
    format!(
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' {content}; media-src {content}; \
         frame-src {content}; connect-src 'self' {content}; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
         require-trusted-types-for 'script'; trusted-types status"
    )
}
