//! The second port, which serves stored content. What is not for a session goes to the S3 gateway.

pub(crate) mod archive;

use std::sync::Arc;

use datacube_client::{BucketName, ObjectName};
use datacube_gateway::embedded::{Body, Handler, Operation, Peer, is_passive};
use http::request::Parts;
use http::{Request, Response, header};
use hyper::body::Incoming;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use crate::Shared;
use crate::api::Visit;
use crate::reply::{Result, TEXT, host_of, invalid, origin, reply, set, text};

/// A session's ticket follows this. No bucket's name starts with a dot.
pub(crate) const PATH: &str = "/.console/";
const UNKNOWN_TYPE: &str = "application/octet-stream";
/// The object's own headers are left out, since its writer chose them.
const PASSED_ON: [header::HeaderName; 5] = [
    header::ACCEPT_RANGES,
    header::CONTENT_LENGTH,
    header::CONTENT_RANGE,
    header::ETAG,
    header::LAST_MODIFIED,
];

pub(crate) struct Content(pub(crate) Arc<Shared>);

/// Cookies are not kept apart by port, so each console on a host has a name of its own.
pub(crate) fn cookie_name(shared: &Shared) -> String {
    format!("datacube-{}", shared.port)
}

/// By its name, or else as it was stored. Many tools store everything as plain bytes.
pub(crate) fn type_of<'a>(key: &str, stored: Option<&'a str>) -> &'a str {
    mime_guess::from_path(key).first_raw().or(stored).unwrap_or(UNKNOWN_TYPE)
}

impl Handler for Content {
    type Body = Body;

    async fn answer(&self, request: Request<Incoming>, peer: Peer) -> Response<Body> {
        if !request.uri().path().starts_with(PATH) {
            return self.0.gateway.answer(request, peer).await;
        }
        let (head, _) = request.into_parts();
        let mut response = self.serve(&head, peer).await.unwrap_or_else(|problem| {
            reply(
                problem.status,
                TEXT,
                format!(
                    "This cannot be fetched: {}. Go back to the console, and try again.\n",
                    problem.message
                ),
            )
        });
        let console =
            host_of(&head.headers).map_or("'none'".into(), |host| origin(peer, &host, self.0.port));
        // Browsers' own viewers do not all work in a sandbox, and run no script of the file's.
        let is_passive = text(response.headers(), header::CONTENT_TYPE).is_some_and(is_passive);
        let policy =
            if is_passive { "" } else { "sandbox; default-src 'none'; style-src 'unsafe-inline'" };
        let headers = [
            ("content-security-policy", policy),
            ("access-control-allow-origin", &console),
            ("access-control-allow-credentials", "true"),
            ("cache-control", "private, no-cache"),
            ("referrer-policy", "no-referrer"),
            ("x-content-type-options", "nosniff"),
        ];
        headers
            .iter()
            .filter(|it| !it.1.is_empty())
            .for_each(|(name, value)| set(&mut response, name, value));
        response
    }
}

impl Content {
    async fn serve(&self, head: &Parts, peer: Peer) -> Result<Response<Body>> {
        let shared = self.0.clone();
        let ticket = head.uri.path()[PATH.len()..].split('/').next().unwrap_or_default();
        let name = cookie_name(&shared);
        let cookies = head
            .headers
            .get_all(header::COOKIE)
            .iter()
            .filter_map(|it| str::from_utf8(it.as_bytes()).ok());
        let cookie = cookies
            .flat_map(|it| it.split(';'))
            .find_map(|it| it.trim().strip_prefix(&name[..])?.strip_prefix('='));
        let session = shared
            .sessions
            .with_ticket(&shared.gateway, ticket, cookie.unwrap_or_default())
            .await?;
        let visit = Visit { shared, session, peer };
        if !head.method.is_safe() {
            return Err(invalid("this can only be read"));
        }

        let query =
            Vec::from_iter(form_urlencoded::parse(head.uri.query().unwrap_or_default().as_bytes()));
        let values =
            |name| query.iter().filter(move |(own, _)| own == name).map(|(_, value)| &value[..]);
        let bucket: BucketName = values("bucket").next().unwrap_or_default().parse()?;
        let key = values("key").next().unwrap_or_default();
        if values("archive").next().is_some() {
            let name = key.trim_end_matches('/').rsplit('/').next().filter(|it| !it.is_empty());
            let name = format!("{}.zip", name.unwrap_or(bucket.as_str()));
            let mut response =
                archive::serve(visit, bucket, key, values("only").map(String::from).collect())
                    .await?;
            set_disposition(&mut response, "attachment", &name);
            return Ok(response);
        }

        let name = ObjectName::new(bucket, key)?;
        let operation = Operation::new(head.method.clone(), name.bucket().as_str(), key)
            .query("versionId", values("version").next());
        let operation = ["range", "if-range", "if-none-match"]
            .into_iter()
            .fold(operation, |it, name| it.header(name, head.headers.get(name)));
        let (stored, body) = visit.perform(operation).await?.into_parts();
        let kind = type_of(key, text(&stored.headers, header::CONTENT_TYPE));
        let mut response = reply(stored.status, kind, body);
        response.headers_mut().extend(
            PASSED_ON
                .into_iter()
                .filter_map(|name| Some((name.clone(), stored.headers.get(name)?.clone()))),
        );
        let is_shown = is_passive(kind) && values("download").next().is_none();
        set_disposition(
            &mut response,
            if is_shown { "inline" } else { "attachment" },
            key.rsplit('/').next().unwrap_or_default(),
        );
        Ok(response)
    }
}

fn set_disposition(response: &mut Response<Body>, kind: &str, name: &str) {
    let name = utf8_percent_encode(name, NON_ALPHANUMERIC);
    set(response, "content-disposition", &format!("{kind}; filename*=UTF-8''{name}"));
}
