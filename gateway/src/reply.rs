//! What every reply carries, and the XML of an error.

use datacube_client::Environment;
use http::{HeaderMap, HeaderValue, Response, StatusCode, header};
use s3s::Body;

use crate::failure::Failure;

pub(crate) const XML_DECLARATION: &str = r#"<?xml version="1.0" encoding="UTF-8"?>"#;
pub(crate) const XML_TYPE: HeaderValue = HeaderValue::from_static("application/xml");

/// Identifies one request, in its reply and in the log.
#[derive(Clone)]
pub(crate) struct Identifiers {
    pub(crate) request_id: String,
    /// The same for every request to one gateway, until it restarts.
    pub(crate) host_id: String,
    pub(crate) resource: String,
}

pub(crate) fn random_id() -> String {
    format!("{:016X}", u64::from_le_bytes(Environment::system().random()))
}

impl Identifiers {
    pub(crate) fn add_to(&self, headers: &mut HeaderMap) {
        for (name, id) in [("x-amz-request-id", &self.request_id), ("x-amz-id-2", &self.host_id)] {
            if let Ok(id) = HeaderValue::try_from(id) {
                headers.insert(name, id);
            }
        }
    }

    pub(crate) fn error_response(&self, failure: &Failure) -> Response<Body> {
        let xml = format!("{XML_DECLARATION}{}", self.error_element(failure));
        let mut response = Response::new(xml.into());
        *response.status_mut() = failure.status();
        *response.headers_mut() = failure.error.headers().cloned().unwrap_or_default();
        response.headers_mut().insert(header::CONTENT_TYPE, XML_TYPE);
        response
    }

    /// s3s would write only the code and the message.
    pub(crate) fn error_element(&self, failure: &Failure) -> String {
        let mut fields = vec![("Code", failure.error.code().as_str())];
        fields.push(("Message", failure.message()));
        fields.extend(failure.fields.iter().map(|(name, value)| (*name, &value[..])));
        fields.push(("Resource", &self.resource));
        fields.push(("RequestId", &self.request_id));
        fields.push(("HostId", &self.host_id));
        let elements =
            fields.iter().map(|(name, value)| format!("<{name}>{}</{name}>", escape(value)));
        format!("<Error>{}</Error>", String::from_iter(elements))
    }
}

pub(crate) fn with_text(status: StatusCode, kind: &'static str, text: String) -> Response<Body> {
    let mut response = Response::new(text.into());
    *response.status_mut() = status;
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(kind));
    response
}

pub(crate) fn redirect(status: StatusCode, location: &str) -> Response<Body> {
    let mut response = Response::new(Body::empty());
    *response.status_mut() = status;
    response
        .headers_mut()
        .extend(HeaderValue::from_bytes(location.as_bytes()).map(|it| (header::LOCATION, it)));
    response
}

/// A character that XML 1.0 lacks is replaced, since a client that cannot parse an error loses its code.
pub(crate) fn escape(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for c in text.chars() {
        match c {
            '&' => escaped.push_str("&amp;"),
            '<' => escaped.push_str("&lt;"),
            '>' => escaped.push_str("&gt;"),
            '\r' => escaped.push_str("&#13;"),
            '\t' | '\n' => escaped.push(c),
            '\0'..' ' | '\u{fffe}' | '\u{ffff}' => escaped.push(char::REPLACEMENT_CHARACTER),
            _ => escaped.push(c),
        }
    }
    escaped
}
