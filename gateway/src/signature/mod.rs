//! Making sure that a request's head was signed with the gateway's keys, all of it.

mod validity;

use async_trait::async_trait;
use data_encoding::{HEXLOWER, HEXLOWER_PERMISSIVE};
use datacube_client::Environment;
use http::request::Parts;
use http::{Extensions, HeaderMap, Method, StatusCode, Uri, header};
use ring::hmac;
use s3s::auth::{S3Auth, SecretKey};
use s3s::service::{S3Service, S3ServiceBuilder};
use s3s::{Body, S3ErrorCode as Code, S3Request, S3Response, S3Result};

use crate::Keys;
use crate::failure::{Failure, Result, fail, fail_as, require, unsupported};
use crate::head::{Query, text};

const ALGORITHM: &str = "AWS4-HMAC-SHA256";

/// s3s starts a message so only for a signature that it has found to be right.
const ODD_REGION: &str = "invalid credential region";

/// What a request says of its signature.
pub(crate) struct Signature {
    pub(crate) region: String,
    access_key: String,
    /// The date, the region, the service and a constant.
    scope: String,
    time: String,
    value: String,
}

impl Signature {
    /// Refuses whatever is not version 4, leaves something out or is out of date, and checks nothing more.
    pub(crate) fn of(head: &Parts, query: &Query) -> Result<Self> {
        let (authorization, is_presigned) =
            (text(&head.headers, "authorization"), query.get("X-Amz-Signature").is_some());
        let is_old = query.get("Signature").is_some()
            || authorization.is_some_and(|it| it.starts_with("AWS "));
        require(
            !is_old,
            Code::InvalidRequest,
            "signature version 2 is not supported; use AWS4-HMAC-SHA256, which boto3 and the AWS CLI call s3v4",
        )?;
        let is_form = text(&head.headers, "content-type")
            .is_some_and(|it| it.trim().to_ascii_lowercase().starts_with("multipart/form-data"));
        if is_form && head.method == Method::POST {
            return Err(unsupported("uploading with a form"));
        }
        require(
            authorization.is_some() || is_presigned,
            Code::AccessDenied,
            "the request is not signed",
        )?;
        require(
            authorization.is_none() || !is_presigned,
            Code::InvalidArgument,
            "a request is signed in its header or in its URL, and not both",
        )?;
        let malformed = |what: &str| match is_presigned {
            true => fail_as("AuthorizationQueryParametersError", StatusCode::BAD_REQUEST, what),
            false => fail(Code::AuthorizationHeaderMalformed, what),
        };
        let time = text(&head.headers, "x-amz-date").unwrap_or_default();
        let now = Environment::system().wall_clock().as_secs();
        match is_presigned {
            true => validity::check_url(query, now)?,
            false => validity::check_header(time, now)?,
        }

        // Exactly this form, so that s3s cannot be shown one list of headers and this another.
        let fields = authorization.and_then(|text| text.strip_prefix(ALGORITHM)?.strip_prefix(' '));
        let fields = fields
            .map(|fields| Vec::from_iter(fields.split(',').map(str::trim)))
            .filter(|fields| fields.len() == 3);
        let field = |name: &str| {
            let found = match &fields {
                _ if is_presigned => query.get(&format!("X-Amz-{name}")),
                fields => fields
                    .iter()
                    .flatten()
                    .find_map(|field| field.strip_prefix(name)?.strip_prefix('=')),
            };
            found.ok_or_else(|| malformed(&format!("an {ALGORITHM} signature needs its {name}")))
        };
        let (access_key, scope) = field("Credential")?.split_once('/').unwrap_or_default();
        let [_, region, "s3", "aws4_request"] = Vec::from_iter(scope.split('/'))[..] else {
            return Err(malformed("a credential is KEY/DATE/REGION/s3/aws4_request"));
        };
        let signed = Vec::from_iter(field("SignedHeaders")?.split(';'));
        // The payload's hash is covered in any case.
        let covered = head
            .headers
            .keys()
            .map(|name| name.as_str())
            .filter(|name| name.starts_with("x-amz-") && *name != "x-amz-content-sha256");
        if let Some(name) =
            covered.chain([header::HOST.as_str()]).find(|name| !signed.contains(name))
        {
            return Err(fail(
                Code::AccessDenied,
                format!("the signature does not cover the header {name}"),
            )
            .with("HeadersNotSigned", name));
        }
        // s3s would pass over such a value, as if it had not been sent.
        let is_text = head.headers.iter().all(|(name, value)| {
            !signed.contains(&name.as_str()) || str::from_utf8(value.as_bytes()).is_ok()
        });
        require(is_text, Code::InvalidArgument, "a signed header is not UTF-8")?;

        Ok(Self {
            region: region.into(),
            access_key: access_key.into(),
            scope: scope.into(),
            time: time.into(),
            value: field("Signature")?.into(),
        })
    }

    /// For the chunks of the body.
    pub(crate) fn chain(&self, keys: &Keys) -> Chain {
        let first =
            hmac::Key::new(hmac::HMAC_SHA256, format!("AWS4{}", keys.secret_key()).as_bytes());
        let key = self.scope.split('/').fold(first, |key, part| {
            hmac::Key::new(hmac::HMAC_SHA256, hmac::sign(&key, part.as_bytes()).as_ref())
        });
        Chain { key, context: format!("{}\n{}", self.time, self.scope), last: self.value.clone() }
    }

    #[cfg(test)]
    pub(crate) fn from_aws_example(value: &str) -> Chain {
        let (scope, time) =
            ("20130524/us-east-1/s3/aws4_request".into(), "20130524T000000Z".into());
        let keys = Keys::new("example", "wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY").unwrap();
        Self { region: String::new(), access_key: String::new(), scope, time, value: value.into() }
            .chain(&keys)
    }
}

/// Signatures of which each covers the one before.
pub(crate) struct Chain {
    key: hmac::Key,
    context: String,
    last: String,
}

impl Chain {
    /// Checks the next, which is of this `kind` and covers these SHA-256 `hashes`.
    pub(crate) fn follow(&mut self, kind: &str, hashes: &[&[u8]], claimed: &str) -> Result<()> {
        let hashes = Vec::from_iter(hashes.iter().map(|hash| HEXLOWER.encode(hash))).join("\n");
        let signed = format!(
            "{ALGORITHM}-{kind}\n{}\n{}\n{hashes}",
            self.context,
            std::mem::replace(&mut self.last, claimed.into())
        );
        let claimed = HEXLOWER_PERMISSIVE.decode(claimed.as_bytes()).unwrap_or_default();
        require(
            hmac::verify(&self.key, signed.as_bytes(), &claimed).is_ok(),
            Code::SignatureDoesNotMatch,
            "the signature of a chunk or a trailer is wrong",
        )
    }
}

/// s3s, set up to check a signature and do nothing else.
pub(crate) struct Checker(S3Service);

impl Checker {
    pub(crate) fn new(keys: Keys) -> Self {
        let mut builder = S3ServiceBuilder::new(Anything);
        builder.set_auth(Secret(keys));
        builder.set_route(Anything);
        builder.set_validation(Anything);
        Self(builder.build())
    }

    /// Fails unless `signature`, which was read from `head`, is right.
    pub(crate) async fn check(&self, head: &Parts, signature: &Signature) -> Result<()> {
        let reply = self.0.call(http::Request::from_parts(head.clone(), Body::empty())).await;
        let reply =
            reply.map_err(|_| fail(Code::InternalError, "the signature could not be checked"))?;
        if reply.status() == StatusCode::OK {
            return Ok(());
        }
        let failure = Failure::from_s3s(&reply);
        match failure.error.code() {
            Code::InvalidRequest if failure.message().starts_with(ODD_REGION) => Ok(()),
            Code::InvalidAccessKeyId => Err(failure.with("AWSAccessKeyId", &signature.access_key)),
            Code::SignatureDoesNotMatch => Err(failure
                .with("AWSAccessKeyId", &signature.access_key)
                .with("SignatureProvided", &signature.value)),
            _ => Err(failure),
        }
    }
}

/// Not `Keys` itself, so that s3s is no part of this crate's API.
struct Secret(Keys);

#[async_trait]
impl S3Auth for Secret {
    async fn get_secret_key(&self, access_key: &str) -> S3Result<SecretKey> {
        require(
            access_key == self.0.access_key(),
            Code::InvalidAccessKeyId,
            "that is not this gateway's access key",
        )
        .map_err(|failure| failure.error)?;
        Ok(self.0.secret_key().into())
    }
}

pub(crate) struct Anything;

impl s3s::S3 for Anything {}

impl s3s::validation::NameValidation for Anything {
    fn validate_bucket_name(&self, _: &str) -> bool {
        true
    }
}

#[async_trait]
impl s3s::route::S3Route for Anything {
    fn is_match(&self, _: &Method, _: &Uri, _: &HeaderMap, _: &mut Extensions) -> bool {
        true
    }

    async fn call(&self, request: S3Request<Body>) -> S3Result<S3Response<Body>> {
        request.credentials.map(|_| S3Response::new(Body::empty())).ok_or(Code::AccessDenied.into())
    }
}
