//! Building replies, and reading the few headers that both ports look at.

use datacube_gateway::embedded::{Body, Peer, Problem};
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode, header};

pub(crate) type Result<T> = std::result::Result<T, Problem>;

pub(crate) const TEXT: &str = "text/plain; charset=utf-8";

pub(crate) fn reply(status: StatusCode, kind: &str, body: impl Into<Body>) -> Response<Body> {
    let mut response = Response::new(body.into());
    *response.status_mut() = status;
    set(&mut response, "content-type", kind);
    response
}

/// Text that cannot be a header is left out.
pub(crate) fn set(response: &mut Response<Body>, name: &'static str, value: &str) {
    response
        .headers_mut()
        .extend(HeaderValue::try_from(value).map(|it| (HeaderName::from_static(name), it)));
}

pub(crate) fn text(headers: &HeaderMap, name: impl header::AsHeaderName) -> Option<&str> {
    headers.get(name)?.to_str().ok()
}

pub(crate) fn invalid(message: impl ToString) -> Problem {
    Problem::new(StatusCode::BAD_REQUEST, "InvalidArgument", message.to_string())
}

pub(crate) fn denied(message: &str) -> Problem {
    Problem::new(StatusCode::FORBIDDEN, "AccessDenied", message)
}

/// The host that a request is for, without its port. `None` if it has any character that a host cannot have.
pub(crate) fn host_of(headers: &HeaderMap) -> Option<String> {
    let host = text(headers, header::HOST)?;
    let name =
        host.rsplit_once(':').filter(|(_, port)| !port.ends_with(']')).map_or(host, |it| it.0);
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b".-_:[]".contains(&byte);
    name.bytes().all(is_plain).then(|| name.to_ascii_lowercase())
}

/// The origin of `port` on `host`, as a browser writes it.
pub(crate) fn origin(peer: Peer, host: &str, port: u16) -> String {
    match (peer.is_https, port) {
        (true, 443) => format!("https://{host}"),
        (true, _) => format!("https://{host}:{port}"),
        (false, 80) => format!("http://{host}"),
        (false, _) => format!("http://{host}:{port}"),
    }
}
