//! Cross-origin requests: checking a bucket's rules, answering preflights, and the headers on other replies.

use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode, header};
use s3s::dto::{CORSConfiguration, CORSRule};
use s3s::{Body, S3ErrorCode as Code};

use crate::failure::{Result, fail, fail_as, require};
use crate::front::Exchange;
use crate::head::text;
use crate::settings::BucketConfig;

/// AWS's limits.
const MAX_RULES: usize = 100;
const MAX_BYTES: usize = 64 << 10;
const MAX_ID_CHARS: usize = 255;
const METHODS: [&str; 5] = ["GET", "PUT", "POST", "DELETE", "HEAD"];
const VARY: &str = "Origin, Access-Control-Request-Headers, Access-Control-Request-Method";

/// `bytes` is the length of its XML.
pub(crate) fn check(configuration: &CORSConfiguration, bytes: usize) -> Result<()> {
    require(
        bytes <= MAX_BYTES,
        Code::MaxMessageLengthExceeded,
        "a CORS configuration is at most 64 KiB",
    )?;
    let rules = &configuration.cors_rules;
    require(
        (1..=MAX_RULES).contains(&rules.len()),
        Code::MalformedXML,
        "a CORS configuration has from 1 to 100 rules",
    )?;
    let invalid = |message: String| Err(fail(Code::InvalidRequest, message));
    for rule in rules {
        let patterns = || rule.allowed_origins.iter().chain(rule.allowed_headers.iter().flatten());
        if let Some(method) = rule.allowed_methods.iter().find(|it| !METHODS.contains(&it.as_str()))
        {
            return invalid(format!("{method:?} is not one of {}", METHODS.join(", ")));
        }
        if let Some(pattern) = patterns().find(|it| it.matches('*').count() > 1) {
            return invalid(format!("{pattern:?} has more than one wildcard"));
        }
        if let Some(name) = rule
            .expose_headers
            .iter()
            .flatten()
            .find(|it| it.contains('*') || HeaderName::try_from(*it).is_err())
        {
            return invalid(format!(
                "{name:?} is not the name of a header to expose, such as ETag"
            ));
        }
        require(
            rule.id.as_ref().is_none_or(|it| it.chars().count() <= MAX_ID_CHARS),
            Code::InvalidRequest,
            "a rule's ID is at most 255 characters",
        )?;
    }
    Ok(())
}

/// The headers are added as for any other reply.
pub(crate) async fn preflight(exchange: &mut Exchange<'_>, bucket: &str) -> Result<Response<Body>> {
    exchange.record.operation = "Preflight";
    let headers = &exchange.head.headers;
    let bad = |message| fail_as("BadRequest", StatusCode::BAD_REQUEST, message);
    text(headers, "origin").ok_or_else(|| bad("a preflight needs the header Origin"))?;
    let method = text(headers, "access-control-request-method").filter(|it| METHODS.contains(it));
    let method = method
        .ok_or_else(|| bad("a preflight needs an Access-Control-Request-Method, such as PUT"))?;
    let config = exchange.backend.settings.bucket(bucket).await?;
    let message = match (&config.cors, rule_for(&config, exchange.head)) {
        (_, Some(_)) => return Ok(Response::new(Body::empty())),
        (None, _) => "the bucket has no CORS configuration",
        (Some(_), None) => "no CORS rule of the bucket allows this origin, method and headers",
    };
    Err(fail_as("AccessForbidden", StatusCode::FORBIDDEN, message).with("Method", method))
}

pub(crate) fn add_headers(config: &BucketConfig, head: &Parts, reply: &mut HeaderMap) {
    if config.cors.is_none() {
        return;
    }
    // Even with no Origin, or a cache would give this reply to a request that has one.
    reply.append(header::VARY, HeaderValue::from_static(VARY));
    let Some((rule, origin)) = rule_for(config, head) else { return };
    let is_for_any = rule.allowed_origins.iter().any(|it| it == "*");
    let values = [
        (header::ACCESS_CONTROL_ALLOW_ORIGIN, if is_for_any { "*" } else { origin }.into()),
        (header::ACCESS_CONTROL_ALLOW_CREDENTIALS, if is_for_any { "" } else { "true" }.into()),
        (header::ACCESS_CONTROL_ALLOW_METHODS, rule.allowed_methods.join(", ")),
        (header::ACCESS_CONTROL_ALLOW_HEADERS, requested_headers(head).join(", ")),
        (
            header::ACCESS_CONTROL_EXPOSE_HEADERS,
            rule.expose_headers.as_ref().map(|it| it.join(", ")).unwrap_or_default(),
        ),
        (
            header::ACCESS_CONTROL_MAX_AGE,
            rule.max_age_seconds.map(|it| it.to_string()).unwrap_or_default(),
        ),
    ];
    for (name, value) in values.into_iter().filter(|(_, value)| !value.is_empty()) {
        reply.extend(HeaderValue::try_from(value).map(|value| (name, value)));
    }
}

/// The first rule that allows the request, and the request's origin.
fn rule_for<'a>(config: &'a BucketConfig, head: &'a Parts) -> Option<(&'a CORSRule, &'a str)> {
    let origin = text(&head.headers, "origin")?;
    let own_method = (head.method != Method::OPTIONS).then_some(head.method.as_str());
    let method = text(&head.headers, "access-control-request-method").or(own_method)?;
    let headers = requested_headers(head);
    let allows = |rule: &&CORSRule| {
        rule.allowed_methods.iter().any(|it| it == method)
            && rule.allowed_origins.iter().any(|it| matches(it, origin))
            && headers.iter().all(|name| {
                rule.allowed_headers
                    .iter()
                    .flatten()
                    .any(|it| matches(&it.to_ascii_lowercase(), name))
            })
    };
    Some((config.cors.as_ref()?.cors_rules.iter().find(allows)?, origin))
}

fn requested_headers(head: &Parts) -> Vec<String> {
    let names =
        text(&head.headers, "access-control-request-headers").unwrap_or_default().split(',');
    names.map(|it| it.trim().to_ascii_lowercase()).filter(|it| !it.is_empty()).collect()
}

fn matches(pattern: &str, text: &str) -> bool {
    match pattern.split_once('*') {
        Some((start, end)) => text.strip_prefix(start).is_some_and(|rest| rest.ends_with(end)),
        None => pattern == text,
    }
}
