//! A request's way in: what its URL names, whom it is from, and which part of the gateway answers it.

use std::net::IpAddr;
use std::sync::Arc;

use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Response, StatusCode, header};
use hyper::body::Incoming;
use s3s::{Body, S3ErrorCode as Code};

use crate::access::{AccessKey, Caller, LINK_PATH};
use crate::backend::Backend;
use crate::browser::{cors, form, link, sandbox, website};
use crate::call::{Call, lock};
use crate::checksum::Digests;
use crate::failure::{Result, fail, invalid_argument, require};
use crate::head::{Query, Target, text};
use crate::payload::{Limit, Payload, Wire};
use crate::reply::{Identifiers, random_id, with_text};
use crate::serving::{Answer, GuestLimit, Handler, Peer, Proxies, Record, Records, Seat};
use crate::signature::{Place, Signature};
use crate::{Keys, keep_alive, support};

const HEALTH_PATH: &str = "/.health";
const SIGNING_PARAMETERS: [&str; 6] = [
    "x-amz-algorithm",
    "x-amz-credential",
    "x-amz-date",
    "x-amz-expires",
    "x-amz-signature",
    "x-amz-signedheaders",
];

pub(crate) struct Front {
    pub(crate) backend: Arc<Backend>,
    /// The longest comes first.
    pub(crate) domains: Vec<String>,
    pub(crate) proxies: Proxies,
    pub(crate) guests: GuestLimit,
    /// For those who were given a signed URL or form.
    pub(crate) presigned: GuestLimit,
    pub(crate) records: Arc<Records>,
    pub(crate) host_id: String,
}

/// One request, from its head to the start of its reply.
pub(crate) struct Exchange<'a> {
    pub(crate) backend: &'a Arc<Backend>,
    pub(crate) presigned: &'a GuestLimit,
    pub(crate) head: &'a Parts,
    pub(crate) wire: Wire,
    pub(crate) peer: Peer,
    pub(crate) ids: Identifiers,
    /// Whether the host names the bucket, which then has an origin to itself.
    pub(crate) is_hosted: bool,
    pub(crate) record: Record,
    /// Held by a caller who has no keys.
    pub(crate) seat: Option<Seat>,
}

impl Handler for Front {
    type Body = Answer;

    async fn answer(&self, request: Request<Incoming>, connection: Peer) -> Response<Answer> {
        let (mut head, body) = request.into_parts();
        let peer = self.proxies.resolve(connection, &mut head.headers);
        let ids = Identifiers {
            request_id: random_id(),
            host_id: self.host_id.clone(),
            resource: head.uri.path().into(),
        };
        let mut exchange = Exchange {
            backend: &self.backend,
            presigned: &self.presigned,
            head: &head,
            wire: Wire::new(body.into(), head.headers.contains_key(header::EXPECT)),
            record: self.records.begin(&head, peer, &ids.request_id),
            peer,
            ids,
            is_hosted: false,
            seat: None,
        };
        let outcome = self.route(&mut exchange).await;
        let Exchange { wire, ids, is_hosted, mut record, seat, .. } = exchange;
        let mut response = outcome.unwrap_or_else(|failure| {
            record.note_failure(&failure);
            ids.error_response(&failure)
        });
        if !wire.drain().await {
            response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
        }
        if let Some(config) = self.backend.settings.last_known(&record.bucket) {
            cors::add_headers(&config, &head, response.headers_mut());
        }
        sandbox::confine(response.headers_mut(), is_hosted);
        ids.add_to(response.headers_mut());
        record.note_reply(response.status(), wire.received_bytes().await);
        response.map(|body| Answer::new(body, record, seat))
    }
}

impl Front {
    async fn route(&self, exchange: &mut Exchange<'_>) -> Result<Response<Body>> {
        let head = exchange.head;
        let host = host_of(&head.headers);
        let path_style = |bucket: Option<&str>| match (
            bucket,
            head.uri.path().strip_prefix('/').unwrap_or_default(),
        ) {
            (Some(bucket), path) => format!("/{bucket}/{path}"),
            (None, path) => format!("/{path}"),
        };
        let mut bucket = self.bucket_in(&host);
        let mut query = Query::parse(head.uri.query().unwrap_or_default());
        if bucket.is_none() && head.uri.path() == HEALTH_PATH && head.method.is_safe() {
            exchange.record.operation = "Health";
            return Ok(health(&self.backend).await);
        }
        if let Some(rest) = head.uri.path().strip_prefix(LINK_PATH) {
            // The rest is a secret, which a bucket's own pages must not be able to see.
            exchange.ids.resource = LINK_PATH.into();
            exchange.seat = Some(self.guests.admit(exchange.peer.address).await?);
            let is_own_name = bucket.is_none() && !self.is_site(&host).await;
            require(
                is_own_name,
                Code::InvalidURI,
                "a link is served at the gateway's own name, and not at a bucket's",
            )?;
            return Ok(link::serve(exchange, rest, &query).await);
        }

        // A browser sends the URL of a preflight as it is, with any signature in it.
        let signature = match head.method {
            Method::OPTIONS => None,
            _ => Signature::of(head, &path_style(bucket), &mut query)?,
        };
        if signature.is_none() {
            exchange.seat = Some(self.guests.admit(exchange.peer.address).await?);
            if bucket.is_none() && self.is_site(&host).await {
                bucket = Some(&host);
            }
        }
        exchange.is_hosted = bucket.is_some();
        let target = Target::parse(&path_style(bucket))?;
        exchange.record.note_target(&target);
        match signature {
            None if head.method == Method::OPTIONS => {
                cors::preflight(exchange, &target.bucket).await
            }
            None if form::is_form(head, &query) => form::upload(exchange, target).await,
            None if let Some(config) = website::config_for(exchange, &target, &query).await => {
                Ok(website::serve(exchange, &config, &target).await)
            }
            signature => exchange.operate(signature, target, query).await,
        }
    }

    /// The bucket that `host` names under one of the gateway's domains.
    fn bucket_in<'a>(&self, host: &'a str) -> Option<&'a str> {
        let front = self.domains.iter().find_map(|domain| {
            host.strip_suffix(&domain[..]).filter(|it| it.is_empty() || it.ends_with('.'))
        });
        front?.strip_suffix('.')
    }

    /// Whether `host` is the whole name of a bucket that is a website, as `www.example.org` may be.
    async fn is_site(&self, host: &str) -> bool {
        host.contains('.')
            && host.parse::<IpAddr>().is_err()
            && !self.domains.iter().any(|domain| domain == host)
            && self
                .backend
                .settings
                .unlikely_bucket(host)
                .await
                .is_ok_and(|it| it.website.is_some())
    }
}

impl Exchange<'_> {
    /// A call from no one, with no headers, parameters or body.
    pub(crate) fn call(&self, method: Method, target: Target) -> Call {
        let scheme = if self.peer.is_https { "https" } else { "http" };
        let host = text(&self.head.headers, "host").unwrap_or_default();
        Call::new(
            self.backend.clone(),
            self.peer,
            method,
            target,
            format!("{scheme}://{host}{}", self.head.uri.path()),
        )
    }

    /// A read of one object, with only those of the request's headers that a browser sends for it.
    pub(crate) fn read(&self, bucket: &str, key: &str) -> Call {
        let mut call =
            self.call(self.head.method.clone(), Target { bucket: bucket.into(), key: key.into() });
        let plain =
            self.head.headers.iter().filter(|(name, _)| !name.as_str().starts_with("x-amz-"));
        call.headers.extend(plain.map(|(name, value)| (name.clone(), value.clone())));
        call
    }

    /// Has the operation that `call` is for carried out, if its caller may.
    pub(crate) async fn perform(&mut self, call: Call) -> Result<Response<Body>> {
        let call = Arc::new(call);
        self.record.caller = call.caller.name();
        let operation = self.backend.router.perform(call.clone());
        let outcome = match keep_alive::applies_to(&call) {
            true => keep_alive::respond(&call, &self.ids, Box::pin(operation)).await,
            false => operation.await,
        };
        self.record.operation = call.operation.get().copied().unwrap_or(self.record.operation);
        outcome
    }

    /// Finds out who made `signature`, and notes that for the log.
    pub(crate) async fn authenticate(&mut self, signature: &Signature) -> Result<(Caller, Keys)> {
        let id = &signature.access_key;
        // Any other text may be a secret that was pasted in the wrong place.
        if AccessKey::group_of(id).is_some() {
            self.record.caller = format!("refused:{id}");
        }
        let (caller, keys) = self.backend.authenticate(signature).await?;
        self.record.caller = caller.name();
        Ok((caller, keys))
    }

    /// Answers a request of the S3 API.
    async fn operate(
        &mut self,
        signature: Option<Signature>,
        target: Target,
        mut query: Query,
    ) -> Result<Response<Body>> {
        let head = self.head;
        let mut call = self.call(head.method.clone(), target);
        let mut keys = None;
        if let Some(signature) = &signature {
            let (caller, own) = self.authenticate(signature).await?;
            if signature.signing.place == Place::Url {
                self.seat = Some(self.presigned.admit(self.peer.address).await?);
            }
            call.sign_in(caller, signature);
            keys = Some(own);
        } else if head.method.is_safe() && !call.target.key.is_empty() {
            support::drop_cache_busters(&mut query)?;
        }
        call.headers = with_hoisted(&head.headers, &mut query)?;
        call.query = query;
        let chain = || signature.as_ref()?.chain(keys.as_ref()?);
        let payload = Payload::new(self.wire.clone(), &call.headers, chain)?;
        take_body(&mut call, payload).await?;
        self.perform(call).await
    }
}

/// Checks the headers of `call`, and gives it its body. That is read now, unless it is an object or a part.
pub(crate) async fn take_body(call: &mut Call, payload: Payload) -> Result<()> {
    support::check_headers(call)?;
    call.part_number()?;

    let is_bulk = call.method == Method::PUT
        && !call.target.key.is_empty()
        && !call.headers.contains_key("x-amz-copy-source")
        && support::check_query(call, "partNumber uploadId").is_ok();
    if is_bulk {
        let has_length =
            payload.has_length() || call.headers.contains_key(header::TRANSFER_ENCODING);
        require(has_length, Code::MissingContentLength, "the body needs a Content-Length")?;
        *lock(&call.payload) = Some(payload.within(Limit::Object)?);
    } else {
        // When an upload is completed, a checksum in a header is that of the object.
        let digests = Digests::of(call, call.query.get("uploadId").is_none())?;
        let limit =
            if matches!(call.caller, Caller::Anonymous) { Limit::AnonymousXml } else { Limit::Xml };
        let sent = digests.read_all(payload.within(limit)?).await?;
        (call.content, call.body) = support::check_body(&sent)?;
    }
    Ok(())
}

pub(crate) async fn health(backend: &Backend) -> Response<Body> {
    match backend.settings.is_reachable().await {
        true => with_text(StatusCode::OK, "text/plain", "ok\n".into()),
        false => with_text(
            StatusCode::SERVICE_UNAVAILABLE,
            "text/plain",
            "the network does not answer\n".into(),
        ),
    }
}

/// In lower case, and without its port.
fn host_of(headers: &HeaderMap) -> String {
    let host = text(headers, "host").unwrap_or_default();
    host.split(':').next().unwrap_or_default().trim_end_matches('.').to_ascii_lowercase()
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
