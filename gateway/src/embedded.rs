//! The gateway as part of another server, which signs its users in by itself. Their requests go through the same
//! access decision and the same operations as any that come over S3. This may change in any release.

use std::sync::Arc;

use datacube_client::Error;
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode};
use hyper::body::Incoming;
pub use s3s::Body;
use subtle::ConstantTimeEq;

use crate::access::{Action, Caller, gate};
pub use crate::browser::sandbox::is_passive;
use crate::call::Call;
use crate::failure::Failure;
use crate::front::take_body;
use crate::head::{Target, check_key, escape_key};
use crate::payload::{Payload, Wire};
pub use crate::serving::{Handler, Peer, Tls, listen};
use crate::support::Element;
use crate::{AccessKey, Server};

/// Why something was not done.
#[derive(Debug)]
pub struct Problem {
    /// The status for a reply.
    pub status: StatusCode,
    /// S3's code for it, such as `NoSuchKey`.
    pub code: String,
    /// The cause, in words.
    pub message: String,
}

/// The owner, or the holder of an access key.
#[derive(Clone)]
pub struct User(Caller);

/// What a user may ask for that is no single S3 operation.
#[derive(Debug, Clone, Copy)]
pub enum Permission {
    /// Listing the objects under a prefix.
    List,
    /// Listing their versions.
    ListVersions,
    /// Deleting an object.
    Delete,
    /// Making an earlier state of a key current.
    Restore,
}

/// A request of the S3 API, which needs no signature.
pub struct Operation {
    method: Method,
    target: Target,
    query: Vec<(String, String)>,
    headers: HeaderMap,
    body: Body,
}

impl Problem {
    /// One with this `status`, `code` and `message`.
    pub fn new(status: StatusCode, code: &str, message: impl Into<String>) -> Self {
        Self { status, code: code.into(), message: message.into() }
    }
}

impl From<Failure> for Problem {
    fn from(failure: Failure) -> Self {
        Self::new(failure.status(), failure.error.code().as_str(), failure.message())
    }
}

impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        match error {
            Error::Declined(_) => Self::new(StatusCode::CONFLICT, "Declined", error.to_string()),
            error => Failure::from(error).into(),
        }
    }
}

impl User {
    /// The owner, who may do anything.
    pub const OWNER: Self = Self(Caller::Owner);

    /// The user's access key, or `None` for the owner.
    pub fn key(&self) -> Option<&AccessKey> {
        if let Caller::Key(key) = &self.0 { Some(key) } else { None }
    }

    /// Whether the user may know that `bucket` exists.
    pub fn sees_bucket(&self, bucket: &str) -> bool {
        self.0.sees_bucket(bucket)
    }
}

impl Operation {
    /// One with no parameters, headers or body. The `key` is empty for an operation on a bucket.
    pub fn new(method: Method, bucket: &str, key: &str) -> Self {
        let target = Target { bucket: bucket.into(), key: key.into() };
        Self { method, target, query: Vec::new(), headers: HeaderMap::new(), body: Body::empty() }
    }

    /// Adds a parameter, if there is a `value`.
    #[must_use]
    pub fn query<'a>(mut self, name: &str, value: impl Into<Option<&'a str>>) -> Self {
        self.query.extend(value.into().map(|value| (name.into(), value.into())));
        self
    }

    /// Adds a header, if there is a `value`.
    #[must_use]
    pub fn header<'a>(
        mut self,
        name: &'static str,
        value: impl Into<Option<&'a HeaderValue>>,
    ) -> Self {
        if let Some(value) = value.into() {
            self.headers.insert(name, value.clone());
        }
        self
    }

    /// Makes it a copy of the object with this `key` in `bucket`.
    #[must_use]
    pub fn copy_of(self, bucket: &str, key: &str) -> Self {
        let source = HeaderValue::try_from(escape_key(&format!("{bucket}/{key}")));
        self.header("x-amz-copy-source", &source.expect("escaped text is a valid header"))
    }

    /// Gives it a body.
    #[must_use]
    pub fn body(self, body: impl Into<Body>) -> Self {
        Self { body: body.into(), ..self }
    }
}

/// The text of the element with this `name` in an operation's `reply`.
pub fn text_in(reply: &Response<Body>, name: &str) -> Option<String> {
    let xml = reply.body().bytes()?;
    Some(Element::parse(str::from_utf8(&xml).ok()?).ok()?.text_of(name)?.into())
}

impl Server {
    /// The holder of the access key with this `id` and `secret`. `None` if there is no such key, or it has expired.
    pub async fn user_with(&self, id: &str, secret: &str) -> Result<Option<User>, Problem> {
        let is_valid = |key: &Arc<AccessKey>| {
            !key.has_expired() && key.keys.secret_key().as_bytes().ct_eq(secret.as_bytes()).into()
        };
        let key = self.0.backend.settings.key(id).await?;
        Ok(key.filter(is_valid).map(|key| User(Caller::Key(key))))
    }

    /// Carries out `operation`, if `user` may.
    pub async fn perform(
        &self,
        user: &User,
        peer: Peer,
        operation: Operation,
    ) -> Result<Response<Body>, Problem> {
        let Operation { method, target, query, headers, body } = operation;
        let mut call = self.call(user, peer, method, target)?;
        (call.query.0, call.headers) = (query, headers);
        let wire = Wire::new(body, false);
        let outcome = async {
            let payload = Payload::new(wire.clone(), &call.headers, || None)?;
            take_body(&mut call, payload).await?;
            self.0.backend.router.perform(Arc::new(call)).await
        };
        let outcome = Box::pin(outcome).await;
        wire.drain().await;
        Ok(outcome?)
    }

    /// Fails unless `user` has `permission` for `key`, which for a listing is its prefix.
    pub async fn permit(
        &self,
        user: &User,
        peer: Peer,
        permission: Permission,
        bucket: &str,
        key: &str,
    ) -> Result<(), Problem> {
        let (action, further): (_, &[Action]) = match permission {
            Permission::List => (Action::ListBucket, &[]),
            Permission::ListVersions => (Action::ListBucketVersions, &[]),
            Permission::Delete => (Action::DeleteObject, &[]),
            // The old version comes back with its ACL, as it would if the later ones were deleted.
            Permission::Restore => (
                Action::DeleteObjectVersion,
                &[Action::GetObjectVersion, Action::PutObject, Action::DeleteObject],
            ),
        };
        let target = Target { bucket: bucket.into(), key: key.into() };
        let mut call = self.call(user, peer, Method::GET, target)?;
        call.query.0.extend(action.is_listing().then(|| ("prefix".into(), key.into())));
        gate::admit(&call, action).await?;
        Ok(further.iter().try_for_each(|action| gate::require_also(&call, *action, key))?)
    }

    fn call(
        &self,
        user: &User,
        peer: Peer,
        method: Method,
        target: Target,
    ) -> Result<Call, Failure> {
        check_key(&target.key)?;
        let mut call = Call::new(self.0.backend.clone(), peer, method, target, String::new());
        (call.caller, call.guesses_type) = (user.0.clone(), true);
        Ok(call)
    }

    /// Answers a request that has come over S3.
    pub async fn answer(&self, request: Request<Incoming>, peer: Peer) -> Response<Body> {
        self.0.answer(request, peer).await.map(Body::http_body_unsync)
    }
}
