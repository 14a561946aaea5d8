//! Saying what went wrong, with AWS's codes, statuses and fields.

use std::fmt::Display;

use datacube_client::{Error, Refusal};
use http::{HeaderName, HeaderValue, Response, StatusCode};
use s3s::xml::Deserializer;
use s3s::{Body, S3Error, S3ErrorCode as Code};

pub(crate) type Result<T> = std::result::Result<T, Failure>;

#[derive(Debug, thiserror::Error)]
#[error("{error}")]
pub(crate) struct Failure {
    pub(crate) error: S3Error,
    /// The elements that AWS adds for this code, such as the limit that was passed.
    pub(crate) fields: Vec<(&'static str, String)>,
}

pub(crate) fn fail(code: Code, message: impl Into<String>) -> Failure {
    Failure { error: S3Error::with_message(code, message.into()), fields: Vec::new() }
}

/// For a code that s3s lacks.
pub(crate) fn fail_as(
    code: &'static str,
    status: StatusCode,
    message: impl Into<String>,
) -> Failure {
    let mut failure = fail(Code::Custom(code.into()), message);
    failure.error.set_status_code(status);
    failure
}

pub(crate) fn require(holds: bool, code: Code, message: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(fail(code, message)) }
}

/// The header or parameter `name` cannot have this `value`.
pub(crate) fn invalid_argument(
    name: &str,
    value: impl Display,
    message: impl Into<String>,
) -> Failure {
    fail(Code::InvalidArgument, message).with("ArgumentName", name).with("ArgumentValue", value)
}

pub(crate) fn unsupported(what: impl Display) -> Failure {
    fail(Code::NotImplemented, format!("{what} is not supported"))
}

impl Failure {
    /// Reads back an error that s3s has made by itself, and adds what that leaves out.
    pub(crate) fn from_s3s(response: &Response<Body>) -> Self {
        let xml = response.body().bytes().unwrap_or_default();
        let mut code = Code::InternalError;
        let mut message = None;
        let _ = Deserializer::new(&xml).named_element("Error", |error| {
            error.for_each_element(|field, name| {
                let text: String = field.content()?;
                match name {
                    b"Code" => code = text.parse().unwrap_or(Code::InternalError),
                    b"Message" => message = Some(text),
                    _ => {}
                }
                Ok(())
            })
        });
        let message = message.unwrap_or_else(|| default_message(&code).into());
        let argument = ["invalid query: ", "invalid header: "]
            .iter()
            .find_map(|start| message.strip_prefix(start)?.split_once(": "));
        if let (Code::InvalidArgument, Some((name, value))) = (&code, argument) {
            let message = format!("the value of {name} is malformed or out of range");
            return invalid_argument(name, value.trim_matches('"'), message);
        }
        let mut failure = fail(code, message);
        failure.error.set_status_code(response.status());
        failure
    }

    pub(crate) fn is(&self, code: &Code) -> bool {
        self.error.code() == code
    }

    pub(crate) fn status(&self) -> StatusCode {
        self.error.status_code().unwrap_or(StatusCode::INTERNAL_SERVER_ERROR)
    }

    pub(crate) fn message(&self) -> &str {
        self.error.message().unwrap_or_default()
    }

    /// Adds a field, unless code nearer the cause has set it.
    pub(crate) fn with(mut self, field: &'static str, value: impl Display) -> Self {
        if self.fields.iter().all(|(name, _)| *name != field) {
            self.fields.push((field, value.to_string()));
        }
        self
    }

    pub(crate) fn with_header(mut self, name: HeaderName, value: &str) -> Self {
        let mut headers = self.error.headers().cloned().unwrap_or_default();
        headers.extend(HeaderValue::try_from(value).map(|value| (name, value)));
        self.error.set_headers(headers);
        self
    }

    /// Names the bucket or the key, if the code is about one.
    pub(crate) fn about(self, bucket: &str, key: &str) -> Self {
        match self.error.code() {
            Code::NoSuchKey => self.with("Key", key),
            Code::NoSuchBucket
            | Code::InvalidBucketName
            | Code::BucketNotEmpty
            | Code::NoSuchLifecycleConfiguration
            | Code::ObjectLockConfigurationNotFoundError
            | Code::BucketAlreadyExists
            | Code::BucketAlreadyOwnedByYou => self.with("BucketName", bucket),
            _ => self,
        }
    }
}

/// For the errors to which s3s gives only a code.
fn default_message(code: &Code) -> &'static str {
    match code {
        Code::MalformedXML => "the body is not the XML that this operation takes",
        Code::MissingRequestBodyError => "this operation needs a body",
        Code::InvalidURI => "the URL cannot be decoded",
        _ => "the request is not of the form that S3 has for it",
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let message = error.to_string();
        let code = match error {
            // What a body's own checks found comes back this way.
            Error::Stream(cause) => {
                return cause.downcast().unwrap_or_else(|_| fail(Code::InternalError, message));
            }
            Error::Invalid(_) | Error::Cloud(datacube_client::cloud::Error::Settings(_)) => {
                Code::InvalidArgument
            }
            Error::NeedsUpgrade { .. } => Code::NotImplemented,
            Error::NotFound => Code::NoSuchKey,
            Error::Unmet => Code::PreconditionFailed,
            Error::Refused(Refusal::NoSuchBucket) => Code::NoSuchBucket,
            Error::Refused(Refusal::NotEmpty) => Code::BucketNotEmpty,
            Error::Refused(Refusal::NoLease) => {
                return fail(
                    Code::NoSuchUpload,
                    "the upload was never begun, or has been completed or given up",
                );
            }
            Error::Refused(
                Refusal::NotOwner | Refusal::Stranger | Refusal::Evicted | Refusal::Locked,
            ) => Code::AccessDenied,
            Error::Refused(Refusal::Full | Refusal::Quota) => {
                return fail_as("InsufficientStorage", StatusCode::INSUFFICIENT_STORAGE, message);
            }
            Error::Replaced | Error::Refused(Refusal::Superseded | Refusal::Busy) => Code::SlowDown,
            Error::Unavailable(_) | Error::Unreadable(_) | Error::Cloud(_) => {
                Code::ServiceUnavailable
            }
            _ => Code::InternalError,
        };
        if code.status_code().is_some_and(|status| status.is_server_error()) {
            tracing::warn!("a request failed: {message}");
        }
        fail(code, message)
    }
}
