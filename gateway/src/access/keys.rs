//! Access keys. Each is the setting `keys/HASH`, in JSON. Its id starts with that hash of its name, so a gateway
//! finds it by its id, and no two have one name.

use std::fmt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use data_encoding::BASE32_NOPAD;
use datacube_client::{BucketName, Environment, Error, MAX_KEY_BYTES, MAX_RETENTION};
use serde::{Deserialize, Serialize};

use super::{Access, now, seconds_of};
use crate::Keys;

const FOLDER: &str = "keys/";
const ID_PREFIX: &str = "DCAK";
const HASH_CHARS: usize = 11;
const RANDOM_CHARS: usize = 5;
const MAX_NAME_CHARS: usize = 64;
const MAX_SCOPES: usize = 100;

/// A pair of S3 keys, and what they may do.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct AccessKey {
    /// The name by which it is listed and revoked.
    pub name: String,
    /// What a client signs with.
    pub keys: Keys,
    /// What it reaches. With none, it reaches every bucket.
    pub scopes: Vec<Scope>,
    /// What it may do there.
    pub rights: Rights,
    /// When it was made.
    pub created: SystemTime,
    /// When it stops working, if it does.
    pub expires: Option<SystemTime>,
}

/// How a new [`AccessKey`] is limited. By default it is not.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct KeyOptions {
    /// See [`AccessKey::scopes`].
    pub scopes: Vec<Scope>,
    /// See [`AccessKey::rights`].
    pub rights: Rights,
    /// How long it works for.
    pub lifetime: Option<Duration>,
}

/// What an access key may do within its scopes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Rights {
    /// Read, list, write and delete.
    #[default]
    ReadWrite,
    /// Read and list.
    ReadOnly,
    /// Read, list, and write under keys that have no object.
    AppendOnly,
}

/// A bucket, or a folder in one.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Scope {
    bucket: BucketName,
    prefix: String,
}

/// A field that this release does not know may be a limit, so a key that has one does not work.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Stored {
    name: String,
    access_key: String,
    secret_key: String,
    scopes: Vec<Scope>,
    rights: Rights,
    created: u64,
    expires: Option<u64>,
}

impl Scope {
    /// An empty `folder` is the whole bucket. `photos` covers `photos/a`, and not `photos2`.
    pub fn new(bucket: BucketName, folder: &str) -> Self {
        let slash = if folder.is_empty() || folder.ends_with('/') { "" } else { "/" };
        Self { bucket, prefix: format!("{folder}{slash}") }
    }

    /// The bucket.
    pub fn bucket(&self) -> &BucketName {
        &self.bucket
    }

    /// How the keys in it start.
    pub fn prefix(&self) -> &str {
        &self.prefix
    }
}

impl fmt::Display for Scope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.bucket, self.prefix)
    }
}

impl fmt::Display for Rights {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::ReadWrite => "read-write",
            Self::ReadOnly => "read-only",
            Self::AppendOnly => "append-only",
        })
    }
}

impl AccessKey {
    /// Whether it has stopped working, by this machine's clock.
    pub fn has_expired(&self) -> bool {
        self.expires.is_some_and(|it| it <= now())
    }

    /// Whether every key that starts with `start` is in its scope.
    pub(super) fn covers(&self, bucket: &str, start: &str) -> bool {
        self.scopes.is_empty()
            || self
                .scopes
                .iter()
                .any(|it| it.bucket.as_str() == bucket && start.starts_with(&it.prefix))
    }

    pub(super) fn reaches_into(&self, bucket: &str) -> bool {
        self.scopes.is_empty() || self.scopes.iter().any(|it| it.bucket.as_str() == bucket)
    }

    /// How the name of the setting for the key with this `id` starts, if it is an id at all. Gateways read keys in
    /// these 32 groups, so that neither many keys nor made-up ids cost many reads.
    pub(crate) fn group_of(id: &str) -> Option<String> {
        let rest = id.strip_prefix(ID_PREFIX).filter(|it| it.len() == HASH_CHARS + RANDOM_CHARS)?;
        let first = rest.chars().next().filter(|it| matches!(it, 'A'..='Z' | '2'..='7'))?;
        Some(format!("{FOLDER}{first}"))
    }

    pub(crate) fn parse(text: &str) -> Option<Self> {
        let Stored { name, access_key, secret_key, scopes, rights, created, expires } =
            serde_json::from_str(text).ok()?;
        let time = |seconds| UNIX_EPOCH + Duration::from_secs(u64::min(seconds, 1 << 37));
        let keys = Keys::new(&access_key, &secret_key).ok()?;
        Some(Self {
            name,
            keys,
            scopes,
            rights,
            created: time(created),
            expires: expires.map(time),
        })
    }
}

impl Access {
    /// Makes an access key. Its `name` has up to 64 ASCII letters, digits and `+=,.@_-`, and must be new.
    pub async fn create_key(&self, name: &str, options: &KeyOptions) -> Result<AccessKey, Error> {
        check(name, options)?;
        let hash = self.hash_of(name);
        let random = BASE32_NOPAD.encode(&Environment::system().random::<RANDOM_CHARS>());
        let created = seconds_of(now());
        let stored = Stored {
            name: name.into(),
            access_key: format!("{ID_PREFIX}{hash}{random:.RANDOM_CHARS$}"),
            secret_key: Keys::generate().secret_key().into(),
            scopes: options.scopes.clone(),
            rights: options.rights,
            created,
            // Rounded up, so that it lasts at least that long.
            expires: options.lifetime.map(|it| created + it.as_secs() + 1),
        };
        let text =
            serde_json::to_string(&stored).map_err(|error| Error::Invalid(error.to_string()))?;
        match self.settings().write(&format!("{FOLDER}{hash}"), &text, false).await {
            Err(Error::Unmet) => {
                Err(Error::Invalid(format!("there is an access key called {name} already")))
            }
            outcome => outcome.and_then(|()| AccessKey::parse(&text).ok_or(Error::Forged)),
        }
    }

    /// Lists the access keys by name, with those that have expired.
    pub async fn keys(&self) -> Result<Vec<AccessKey>, Error> {
        let settings = self.settings().read(FOLDER, usize::MAX, &[]).await?;
        let mut keys = Vec::from_iter(settings.iter().filter_map(|it| AccessKey::parse(&it.text)));
        keys.sort_by(|one, other| one.name.cmp(&other.name));
        Ok(keys)
    }

    /// Revokes the access key with this `name`, and so every URL that it has signed. Fails with [`Error::NotFound`]
    /// if there is none.
    pub async fn revoke_key(&self, name: &str) -> Result<(), Error> {
        let was_there = self.settings().delete(&format!("{FOLDER}{}", self.hash_of(name))).await?;
        was_there.then_some(()).ok_or(Error::NotFound)
    }

    fn hash_of(&self, name: &str) -> String {
        BASE32_NOPAD.encode(&self.settings().digest(&format!("key {name}")))[..HASH_CHARS].into()
    }
}

fn check(name: &str, options: &KeyOptions) -> Result<(), Error> {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"+=,.@_-".contains(&byte);
    let rule = match options {
        _ if !(1..=MAX_NAME_CHARS).contains(&name.len()) || !name.bytes().all(is_plain) => {
            format!(
                "an access key's name is 1 to {MAX_NAME_CHARS} ASCII letters, digits and +=,.@_-, like photo-backup"
            )
        }
        _ if options.scopes.len() > MAX_SCOPES => {
            format!("an access key is for at most {MAX_SCOPES} buckets or folders")
        }
        _ if options.scopes.iter().any(|it| it.prefix.len() > MAX_KEY_BYTES) => {
            format!("a folder's name is at most {MAX_KEY_BYTES} bytes")
        }
        _ if options.lifetime.is_some_and(|it| it > MAX_RETENTION) => {
            "an access key expires within 100 years, or not at all".into()
        }
        _ => return Ok(()),
    };
    Err(Error::Invalid(rule))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stored_form_is_pinned_and_a_limit_that_is_not_understood_voids_the_key() {
        let text = r#"{"name":"a","access_key":"DCAKAAAAAAAAAAABBBBB","secret_key":"s","scopes":[{"bucket":"b","prefix":"p/"}],"rights":"append-only","created":1,"expires":2}"#;
        let key = AccessKey::parse(text).unwrap();
        assert!(key.has_expired() && key.rights == Rights::AppendOnly);
        assert!(key.covers("b", "p/x") && !key.covers("b", "p") && !key.covers("b2", "p/x"));
        assert_eq!(AccessKey::group_of(key.keys.access_key()).unwrap(), "keys/A");
        assert!(
            AccessKey::parse(&text.replace("\"created\"", "\"addresses\":[],\"created\""))
                .is_none()
        );
    }
}
