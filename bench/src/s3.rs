//! A light S3 client that signs whatever it is given, right or wrong.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use data_encoding::HEXLOWER;
use http::{HeaderMap, Request, Response};
use http_body_util::BodyExt;
use http_body_util::combinators::UnsyncBoxBody;
use hyper::body::Incoming;
use hyper::client::conn::http1::{SendRequest, handshake};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use ring::{digest, hmac};

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');
const ALGORITHM: &str = "AWS4-HMAC-SHA256";

/// What a request carries.
pub type Body = UnsyncBoxBody<Bytes, std::convert::Infallible>;

/// A server, and how to sign for it. Clones share their connections.
#[derive(Clone)]
pub struct S3 {
    /// Where it is.
    pub address: SocketAddr,
    /// The access key and the secret key.
    pub keys: (String, String),
    /// The region to sign for.
    pub region: String,
    idle: Arc<Mutex<Vec<SendRequest<Body>>>>,
}

/// A request that is being put together.
pub struct Draft<'a> {
    s3: &'a S3,
    method: &'a str,
    path: String,
    query: BTreeMap<String, String>,
    headers: BTreeMap<String, String>,
    time: SystemTime,
}

/// A reply, read to its end.
#[derive(Debug)]
pub struct Reply {
    /// Its status.
    pub status: u16,
    /// Its headers.
    pub headers: HeaderMap,
    /// Its body.
    pub body: Bytes,
}

impl S3 {
    /// A client that has yet to connect.
    pub fn new(address: SocketAddr, access_key: &str, secret_key: &str) -> Self {
        Self {
            address,
            keys: (access_key.into(), secret_key.into()),
            region: "us-east-1".into(),
            idle: Arc::default(),
        }
    }

    /// Begins a request for `path`, which has no leading `/` and is not escaped.
    pub fn request<'a>(&'a self, method: &'a str, path: &str) -> Draft<'a> {
        let headers = [("host".into(), self.address.to_string())].into();
        #[allow(clippy::disallowed_methods)]
        let time = SystemTime::now();
        Draft {
            s3: self,
            method,
            path: format!("/{}", escape(path).replace("%2F", "/")),
            query: BTreeMap::new(),
            headers,
            time,
        }
    }

    /// The version 2 signature of `text`.
    pub fn sign_v2(&self, text: &str) -> String {
        let key = hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, self.keys.1.as_bytes());
        data_encoding::BASE64.encode(hmac::sign(&key, text.as_bytes()).as_ref())
    }

    /// Sends a request as it is, and returns when its reply begins.
    pub async fn begin(&self, request: Request<Body>) -> Response<Incoming> {
        let idle = {
            let idle = &mut *self.idle.lock().expect("no holder panics");
            idle.retain(|sender| !sender.is_closed());
            idle.iter().position(SendRequest::is_ready).map(|at| idle.swap_remove(at))
        };
        let mut sender = match idle {
            Some(sender) => sender,
            None => {
                let socket = tokio::net::TcpStream::connect(self.address)
                    .await
                    .expect("the server is listening");
                socket.set_nodelay(true).expect("the socket is open");
                let (sender, connection) = handshake(hyper_util::rt::TokioIo::new(socket))
                    .await
                    .expect("HTTP/1 has no handshake");
                tokio::spawn(connection);
                sender
            }
        };
        let response = sender.send_request(request).await.expect("the server replies");
        if !response.headers().contains_key("connection") {
            self.idle.lock().expect("no holder panics").push(sender);
        }
        response
    }

    /// Sends a request as it is.
    pub async fn send(&self, mut head: Request<()>, body: impl Into<Bytes>) -> Reply {
        let body: Bytes = body.into();
        head.headers_mut().insert("content-length", body.len().into());
        let body = http_body_util::Full::new(body).boxed_unsync();
        let (head, body) = self.begin(head.map(|()| body)).await.into_parts();
        Reply {
            status: head.status.as_u16(),
            headers: head.headers,
            body: body.collect().await.expect("the reply is whole").to_bytes(),
        }
    }
}

impl Draft<'_> {
    /// Adds a parameter.
    pub fn query(mut self, name: &str, value: impl ToString) -> Self {
        self.query.insert(escape(name), escape(&value.to_string()));
        self
    }

    /// Adds a header, whose name is in lower case.
    pub fn header(mut self, name: &str, value: impl ToString) -> Self {
        self.headers.insert(name.into(), value.to_string());
        self
    }

    /// Makes it as if it had been signed this long ago.
    pub fn aged(self, age: Duration) -> Self {
        Self { time: self.time - age, ..self }
    }

    /// Signs it and sends it.
    pub async fn send(self, body: impl Into<Bytes>) -> Reply {
        self.s3.send(self.signed(), body).await
    }

    /// Its head, signed. Unless a header says otherwise, that does not cover the body.
    pub fn signed(mut self) -> Request<()> {
        self.headers.insert("x-amz-date".into(), self.stamp());
        let payload = self
            .headers
            .entry("x-amz-content-sha256".into())
            .or_insert("UNSIGNED-PAYLOAD".into())
            .clone();
        let value = format!(
            "{ALGORITHM} Credential={}/{}, SignedHeaders={}, Signature={}",
            self.s3.keys.0,
            self.scope(),
            self.names(),
            self.signature(&payload)
        );
        self.header("authorization", value).head()
    }

    /// Its head, with a signature in the URL that lasts so many `seconds`.
    pub fn presigned(self, seconds: u64) -> Request<()> {
        let fields = [
            ("Algorithm", ALGORITHM.into()),
            ("Credential", format!("{}/{}", self.s3.keys.0, self.scope())),
            ("Date", self.stamp()),
            ("Expires", seconds.to_string()),
            ("SignedHeaders", self.names()),
        ];
        let draft = fields
            .into_iter()
            .fold(self, |draft, (name, value)| draft.query(&format!("X-Amz-{name}"), value));
        let signature = draft.signature("UNSIGNED-PAYLOAD");
        draft.query("X-Amz-Signature", signature).head()
    }

    /// Its head, with no signature.
    pub fn head(&self) -> Request<()> {
        let builder = Request::builder()
            .method(self.method)
            .uri(format!("{}?{}", self.path, self.query_text()).trim_end_matches('?'));
        self.headers
            .iter()
            .fold(builder, |builder, (name, value)| builder.header(name, value.as_bytes()))
            .body(())
            .expect("it is valid HTTP")
    }

    fn stamp(&self) -> String {
        humantime::format_rfc3339_seconds(self.time).to_string().replace(['-', ':'], "")
    }

    fn scope(&self) -> String {
        format!("{:.8}/{}/s3/aws4_request", self.stamp(), self.s3.region)
    }

    fn names(&self) -> String {
        Vec::from_iter(self.headers.keys().cloned()).join(";")
    }

    fn query_text(&self) -> String {
        Vec::from_iter(self.query.iter().map(|(name, value)| format!("{name}={value}"))).join("&")
    }

    fn signature(&self, payload: &str) -> String {
        let headers =
            String::from_iter(self.headers.iter().map(|(name, value)| format!("{name}:{value}\n")));
        let request =
            [self.method, &self.path, &self.query_text(), &headers, &self.names(), payload]
                .join("\n");
        let (scope, signed) = (
            self.scope(),
            [ALGORITHM, &self.stamp(), &self.scope(), &sha256(request.as_bytes())].join("\n"),
        );
        let sign = |key: Vec<u8>, text: &str| {
            hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &key), text.as_bytes()).as_ref().to_vec()
        };
        HEXLOWER.encode(
            &scope
                .split('/')
                .chain([&signed[..]])
                .fold(format!("AWS4{}", self.s3.keys.1).into(), sign),
        )
    }
}

impl Reply {
    /// Itself, if it is a success.
    #[track_caller]
    pub fn ok(self) -> Self {
        assert!(self.status / 100 == 2, "{self:?}");
        self
    }

    /// The value of a header, or nothing.
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default()
    }

    /// The text after each occurrence of `start` in its XML, up to the next tag.
    pub fn texts(&self, start: &str) -> Vec<String> {
        // This fails at once on an object's bytes, where a lossy conversion would be the slowest part of a get.
        let xml = str::from_utf8(&self.body).unwrap_or_default();
        xml.split(start)
            .skip(1)
            .map(|rest| rest.split('<').next().unwrap_or_default().into())
            .collect()
    }

    /// Its status and its error code, if it has one.
    pub fn outcome(&self) -> String {
        [self.status.to_string()]
            .into_iter()
            .chain(self.texts("<Error><Code>"))
            .collect::<Vec<_>>()
            .join(" ")
    }
}

/// In hex.
pub fn sha256(bytes: &[u8]) -> String {
    HEXLOWER.encode(digest::digest(&digest::SHA256, bytes).as_ref())
}

/// As a URL has it.
pub fn escape(text: &str) -> String {
    utf8_percent_encode(text, ESCAPED).to_string()
}
