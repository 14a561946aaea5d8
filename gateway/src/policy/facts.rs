//! The keys that a policy's conditions can test, and their values in a request.

use std::cell::RefCell;
use std::rc::Rc;

use datacube_client::TAG_PREFIX;
use s3s::dto::{ObjectLockLegalHold, ObjectLockRetention, Tagging};

use crate::access::{Action, Caller, Question, now, seconds_of};
use crate::call::Call;
use crate::head::Query;
use crate::locks;
use crate::settings::from_xml;

/// A key's values, of which an absent key has none. `None` if they cannot be known here.
pub(crate) type Fact = Option<Rc<[String]>>;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Key {
    UserName,
    UserId,
    PrincipalType,
    ExistingTag(String),
    /// One that is set only inside AWS, such as the VPC that a request came through.
    Absent,
    SourceIp,
    SecureTransport,
    TlsVersion,
    CurrentTime,
    AuthType,
    SignatureVersion,
    SignatureAge,
    CreatesObject,
    Parameter(&'static str),
    Header(&'static str),
    /// A header that a multipart upload has only at its start. The same goes for the keys below.
    FirstHeader(&'static str),
    RequestTag(String),
    RequestTagKeys,
    LockMode,
    LockUntil,
    LockDays,
    LegalHold,
}

/// Each is the key `s3:NAME`.
const PARAMETERS: [&str; 4] = ["delimiter", "max-keys", "prefix", "versionId"];
const HEADERS: [&str; 6] = [
    "if-match",
    "if-none-match",
    "x-amz-content-sha256",
    "x-amz-copy-source",
    "x-amz-metadata-directive",
    "x-amz-object-ownership",
];
const FIRST_HEADERS: [&str; 11] = [
    "x-amz-acl",
    "x-amz-grant-full-control",
    "x-amz-grant-read",
    "x-amz-grant-read-acp",
    "x-amz-grant-write",
    "x-amz-grant-write-acp",
    "x-amz-server-side-encryption",
    "x-amz-server-side-encryption-aws-kms-key-id",
    "x-amz-server-side-encryption-customer-algorithm",
    "x-amz-storage-class",
    "x-amz-website-redirect-location",
];

impl Key {
    pub(super) fn named(name: &str) -> Option<Self> {
        let (name, tag) =
            name.split_once('/').map_or((name, None), |(name, tag)| (name, Some(tag.to_owned())));
        let name = name.to_ascii_lowercase();
        let among = |list: &[&'static str]| {
            list.iter().copied().find(|it| {
                name.strip_prefix("s3:").is_some_and(|name| it.eq_ignore_ascii_case(name))
            })
        };
        Some(match (&name[..], tag) {
            ("s3:existingobjecttag", Some(tag)) => Self::ExistingTag(tag),
            ("s3:requestobjecttag", Some(tag)) => Self::RequestTag(tag),
            ("aws:principaltag", Some(_)) => Self::Absent,
            (_, Some(_)) => return None,
            ("aws:username", _) => Self::UserName,
            ("aws:userid", _) => Self::UserId,
            ("aws:principaltype", _) => Self::PrincipalType,
            ("aws:sourceip", _) => Self::SourceIp,
            ("aws:securetransport", _) => Self::SecureTransport,
            ("aws:currenttime" | "aws:epochtime", _) => Self::CurrentTime,
            ("aws:referer", _) => Self::Header("referer"),
            ("aws:useragent", _) => Self::Header("user-agent"),
            (
                "aws:multifactorauthage"
                | "aws:multifactorauthpresent"
                | "aws:principalorgid"
                | "aws:sourceaccount"
                | "aws:sourcearn"
                | "aws:sourcevpc"
                | "aws:sourcevpce"
                | "aws:vpcsourceip",
                _,
            ) => Self::Absent,
            ("s3:tlsversion", _) => Self::TlsVersion,
            ("s3:authtype", _) => Self::AuthType,
            ("s3:signatureversion", _) => Self::SignatureVersion,
            ("s3:signatureage", _) => Self::SignatureAge,
            ("s3:objectcreationoperation", _) => Self::CreatesObject,
            ("s3:requestobjecttagkeys", _) => Self::RequestTagKeys,
            ("s3:object-lock-mode", _) => Self::LockMode,
            ("s3:object-lock-retain-until-date", _) => Self::LockUntil,
            ("s3:object-lock-remaining-retention-days", _) => Self::LockDays,
            ("s3:object-lock-legal-hold", _) => Self::LegalHold,
            _ => {
                let header = among(&HEADERS)
                    .map(Self::Header)
                    .or(among(&FIRST_HEADERS).map(Self::FirstHeader));
                return header.or(among(&PARAMETERS).map(Self::Parameter));
            }
        })
    }
}

/// What is known of a request, beside who asks for what.
pub(crate) trait Facts {
    fn of_request(&self, key: &Key, question: Question<'_>) -> Fact;
}

/// Stands for whichever request would get the most.
pub(crate) struct AnyRequest;

impl Facts for AnyRequest {
    fn of_request(&self, key: &Key, _: Question<'_>) -> Fact {
        (*key == Key::CurrentTime).then(|| [seconds_of(now()).to_string()].into())
    }
}

/// Gives the values of each key for one question. Many statements may test one key, so each is worked out once.
pub(super) fn remembered(question: Question<'_>, facts: &dyn Facts) -> impl Fn(&Key) -> Fact {
    let known = RefCell::new(Vec::<(Key, Fact)>::new());
    move |key| {
        if let Some((_, fact)) = known.borrow().iter().find(|(own, _)| own == key) {
            return fact.clone();
        }
        let fact = value(key, question, facts);
        known.borrow_mut().push((key.clone(), fact.clone()));
        fact
    }
}

fn value(key: &Key, question: Question<'_>, facts: &dyn Facts) -> Fact {
    let value = match (key, question.caller) {
        (Key::UserName, Caller::Key(it)) => Some(&it.name[..]),
        (Key::UserName | Key::Absent, _) => None,
        (Key::UserId, Caller::Key(it)) => Some(it.keys.access_key()),
        (Key::UserId, Caller::Owner | Caller::Link(_)) => Some("root"),
        (Key::UserId, Caller::Anonymous) => Some("anonymous"),
        (Key::PrincipalType, Caller::Key(_)) => Some("User"),
        (Key::PrincipalType, Caller::Owner | Caller::Link(_)) => Some("Account"),
        (Key::PrincipalType, Caller::Anonymous) => Some("Anonymous"),
        (Key::ExistingTag(tag), _) => {
            question.object.and_then(|it| it.get(&format!("{TAG_PREFIX}{tag}"))).map(String::as_str)
        }
        _ => return facts.of_request(key, question),
    };
    Some(value.map(String::from).into_iter().collect())
}

impl Facts for Call {
    fn of_request(&self, key: &Key, question: Question<'_>) -> Fact {
        let header = |name| self.header(name).map(String::from);
        let retention = || from_xml::<ObjectLockRetention>(&self.body).unwrap_or_default();
        let until = || {
            retention()
                .retain_until_date
                .or_else(|| locks::timestamp_in(self.header(locks::UNTIL)?))
        };
        let until = || until().map(|it| seconds_of(locks::system_time(it)));
        let value = match key {
            Key::UserName
            | Key::UserId
            | Key::PrincipalType
            | Key::ExistingTag(_)
            | Key::Absent => None,
            Key::SourceIp => Some(self.peer.address.to_string()),
            Key::SecureTransport => Some(self.peer.is_https.to_string()),
            Key::TlsVersion => self.peer.tls_version.map(String::from),
            Key::CurrentTime => Some(seconds_of(now()).to_string()),
            Key::AuthType => self.signing.as_ref().map(|it| it.place.name().into()),
            Key::SignatureVersion => self.signing.as_ref().map(|it| it.algorithm.into()),
            Key::SignatureAge => self
                .signing
                .as_ref()
                .and_then(|it| it.seconds)
                .map(|it| (seconds_of(now()).saturating_sub(it) * 1000).to_string()),
            Key::CreatesObject => Some(
                ["uploads", "partNumber"].iter().all(|it| self.query.get(it).is_none()).to_string(),
            ),
            // The gateway itself asks whether a caller could list a key that is missing.
            Key::Parameter("prefix") if question.action.is_listing() => Some(question.key.into()),
            Key::Parameter(name) => self.query.get(name).map(String::from),
            Key::Header(name) => header(name),
            _ if question.action == Action::ContinueUpload => return None,
            Key::FirstHeader(name) => header(name),
            Key::RequestTag(tag) => {
                request_tags(self).into_iter().find(|it| it.0 == *tag).map(|it| it.1)
            }
            Key::RequestTagKeys => {
                return Some(request_tags(self).into_iter().map(|it| it.0).collect());
            }
            Key::LockMode => retention().mode.map(|it| it.as_str().into()).or(header(locks::MODE)),
            Key::LockUntil => until().map(|it| it.to_string()),
            Key::LockDays => {
                until().map(|it| it.saturating_sub(seconds_of(now())).div_ceil(86_400).to_string())
            }
            Key::LegalHold => {
                let status = from_xml::<ObjectLockLegalHold>(&self.body).and_then(|it| it.status);
                status.map(|it| it.as_str().into()).or(header(locks::HOLD))
            }
        };
        Some(value.into_iter().collect())
    }
}

fn request_tags(call: &Call) -> Vec<(String, String)> {
    match from_xml::<Tagging>(&call.body) {
        Some(tagging) => crate::attributes::pairs_of(tagging.tag_set),
        None => Query::parse(call.header("x-amz-tagging").unwrap_or_default()).0,
    }
}
