//! Saying what went wrong in AWS's codes.

use datacube_node::{Error, Refusal};
use http::StatusCode;
use s3s::{S3Error, S3ErrorCode as Code};

pub(crate) type Result<T> = std::result::Result<T, Failure>;

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Failure(pub(crate) S3Error);

pub(crate) fn fail(code: Code, message: impl Into<String>) -> Failure {
    Failure(S3Error::with_message(code, message.into()))
}

/// For a code that s3s lacks.
pub(crate) fn fail_as(
    code: &'static str,
    status: StatusCode,
    message: impl Into<String>,
) -> Failure {
    let Failure(mut error) = fail(Code::Custom(code.into()), message);
    error.set_status_code(status);
    Failure(error)
}

pub(crate) fn require(holds: bool, code: Code, message: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(fail(code, message)) }
}

pub(crate) fn unsupported(what: impl std::fmt::Display) -> Failure {
    fail(Code::NotImplemented, format!("{what} is not supported"))
}

impl Failure {
    pub(crate) fn is(&self, code: &Code) -> bool {
        self.0.code() == code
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
            Error::Invalid(_) | Error::Cloud(datacube_node::cloud::Error::Settings(_)) => {
                Code::InvalidArgument
            }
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
            Error::Refused(Refusal::NotOwner | Refusal::Stranger | Refusal::Evicted) => {
                Code::AccessDenied
            }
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
