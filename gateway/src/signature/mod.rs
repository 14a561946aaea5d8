//! Reading a request's signature, and checking it against a secret key. It is in a header, in the URL or in a form,
//! and of version 4 or version 2.

mod v2;
mod v4;
mod validity;

use http::request::Parts;
use s3s::S3ErrorCode as Code;

pub(crate) use self::v4::Chain;
use crate::Keys;
use crate::failure::{Result, fail, invalid_argument};
use crate::head::{Query, text};

/// The region of a signature that names none.
pub(crate) const FIRST_REGION: &str = "us-east-1";

/// What a request says of its signature, which is well formed and in date, and has yet to be checked.
pub(crate) struct Signature {
    pub(crate) access_key: String,
    pub(crate) region: String,
    pub(crate) signing: Signing,
    /// For version 4: the date, the region, the service and a constant.
    scope: Option<String>,
    /// As the request gives it.
    time: String,
    /// What may have been signed. Clients differ in small ways, and the usual form comes first.
    messages: Vec<Message>,
    value: String,
}

/// What a policy can ask about a signature.
#[derive(Clone)]
pub(crate) struct Signing {
    pub(crate) place: Place,
    pub(crate) algorithm: &'static str,
    /// When it was made, in seconds since 1970, if it says.
    pub(crate) seconds: Option<u64>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Place {
    Header,
    Url,
    Form,
}

struct Message {
    string_to_sign: String,
    canonical_request: Option<String>,
}

impl Place {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Header => "REST-HEADER",
            Self::Url => "REST-QUERY-STRING",
            Self::Form => "POST",
        }
    }
}

impl Signature {
    /// `None` if the request is not signed. `path` starts with the bucket, even if the host named that. The
    /// parameters of a version 2 signature leave the `query`.
    pub(crate) fn of(head: &Parts, path: &str, query: &mut Query) -> Result<Option<Self>> {
        let has = |names: [&str; 2]| names.iter().any(|name| query.get(name).is_some());
        let authorization = text(&head.headers, "authorization").filter(|it| !it.is_empty());
        match (
            authorization,
            has(["X-Amz-Signature", "X-Amz-Credential"]),
            has(["Signature", "AWSAccessKeyId"]),
        ) {
            (None, false, false) => Ok(None),
            (Some(header), false, false) => match header.strip_prefix("AWS ") {
                Some(rest) => v2::in_header(head, path, query, rest).map(Some),
                None => v4::in_head(head, query, Some(header)).map(Some),
            },
            (None, true, false) => v4::in_head(head, query, None).map(Some),
            (None, false, true) => v2::in_url(head, path, query).map(Some),
            _ => Err(fail(
                Code::InvalidArgument,
                "a request is signed in its header or in its URL, and not both",
            )),
        }
    }

    /// The signature of a form's policy. `field` looks one up by its name in lower case.
    pub(crate) fn of_form<'a>(field: impl Fn(&str) -> Option<&'a str>) -> Result<Option<Self>> {
        let required = |name: &str| {
            field(name).ok_or_else(|| {
                invalid_argument(name, "", format!("a signed form needs the field {name}"))
            })
        };
        let has = |names: [&str; 2]| names.into_iter().any(|name| field(name).is_some());
        if has(["x-amz-signature", "x-amz-credential"]) {
            v4::in_form(required).map(Some)
        } else if has(["signature", "awsaccesskeyid"]) {
            v2::in_form(required).map(Some)
        } else {
            Ok(None)
        }
    }

    /// Fails unless it was made with these `keys`.
    pub(crate) fn check(&self, keys: &Keys) -> Result<()> {
        let is_right = |message: &Message| match &self.scope {
            Some(scope) => v4::is_right(keys, scope, &message.string_to_sign, &self.value),
            None => v2::is_right(keys, &message.string_to_sign, &self.value),
        };
        if self.messages.iter().any(is_right) {
            return Ok(());
        }
        let message =
            "the signature is wrong; check the secret key, and that no proxy changes the request";
        let Message { string_to_sign, canonical_request } = &self.messages[0];
        let failure = fail(Code::SignatureDoesNotMatch, message)
            .with("AWSAccessKeyId", &self.access_key)
            .with("StringToSign", string_to_sign)
            .with("SignatureProvided", &self.value);
        Err(canonical_request
            .iter()
            .fold(failure, |failure, it| failure.with("CanonicalRequest", it)))
    }

    /// For the chunks of the body, which only version 4 can sign.
    pub(crate) fn chain(&self, keys: &Keys) -> Option<Chain> {
        Some(Chain::new(keys, self.scope.as_ref()?, &self.time, &self.value))
    }
}
