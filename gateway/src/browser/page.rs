//! The few pages that the gateway writes itself.

use http::{HeaderValue, Response, StatusCode, header};
use maud::{DOCTYPE, Markup, PreEscaped, html};
use s3s::Body;

use crate::failure::Failure;
use crate::reply::with_text;

const STYLE: &str = ":root{color-scheme:light dark}body{font:16px/1.5 system-ui,sans-serif;max-width:52rem;margin:2rem auto;padding:0 1rem}\
    h1{font-size:1.4rem}h1,td{overflow-wrap:anywhere}table{width:100%;border-collapse:collapse}\
    th,td{text-align:left;padding:.5rem .6rem .5rem 0;border-bottom:1px solid #8884}td+td{white-space:nowrap}";

pub(super) fn page(status: StatusCode, title: &str, content: Markup) -> Response<Body> {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (title) }
                link rel="icon" href="data:,";
                style { (PreEscaped(STYLE)) }
            }
            body { main { h1 { (title) } (content) } }
        }
    };
    let mut response = with_text(status, "text/html; charset=utf-8", page.into_string());
    let policy =
        HeaderValue::from_static("default-src 'none'; style-src 'unsafe-inline'; img-src data:");
    response.headers_mut().insert(header::CONTENT_SECURITY_POLICY, policy);
    response
}

pub(super) fn of_failure(failure: &Failure) -> Response<Body> {
    let content = html! { p { (failure.error.code().as_str()) ": " (failure.message()) } };
    let mut response = page(failure.status(), &failure.status().to_string(), content);
    response.headers_mut().extend(failure.error.headers().cloned().unwrap_or_default());
    response
}
