//! An object that has been looked up, and the share token that lets another owner look it up.

use std::fmt;
use std::str::FromStr;
use std::time::SystemTime;

use bytes::Bytes;
use datacube_overlay::{Id, NetworkId, PublicKey, encoding};
use datacube_protocol::Error;
use datacube_protocol::catalog::{Head, Query, Selector};
use datacube_protocol::records::{
    BodyKey, Class, KeptVersion, Lock, Manifest, ObjectId, ObjectName, VerifiedRecord,
    VersionSettings, Versioning,
};
use serde::{Deserialize, Serialize};
use tracing::Instrument;

use super::entry::{Entry, Version, dated_manifest, id_of};
use super::span::span;
use crate::client::Client;
use crate::encryption::{CustomerKey, DataKey, ObjectKey};
use crate::quorum::Reading;

const TOKEN_PREFIX: &str = "dcshare";
const TOKEN_VERSION: u16 = 1;

/// One version of an object. Reading it gives that version's bytes, or [`Error::Replaced`] once the
/// version has been overwritten or deleted and its space has been reclaimed.
#[derive(Clone)]
pub struct Object {
    pub(super) token: ShareToken,
    pub(super) data_key: DataKey,
    pub(super) manifest: Manifest,
    /// For an inline object: the key under which nodes store its body, and the body itself if it
    /// came with the name record.
    pub(super) body: Option<(BodyKey, Option<Bytes>)>,
    /// The record of the object's only segment, if it came with the name record.
    pub(super) record: Option<Box<VerifiedRecord>>,
    pub(super) kept: Box<KeptVersion>,
    /// `None` if its bucket has never had rules.
    pub(super) settings: Option<VersionSettings>,
    entry: Entry,
    is_provisional: bool,
}

impl Object {
    /// The version in `head`, which must have been verified. `bodies` came with it.
    pub(super) fn new(
        token: ShareToken,
        head: Head,
        bodies: &[Bytes],
        is_provisional: bool,
    ) -> Result<Self, Error> {
        let kept = Box::new(head.version.ok_or(Error::NotFound)?);
        let manifest = dated_manifest(&kept).ok_or(Error::NotFound)?;
        let entry = Version::of(&kept, Some(&token.key)).entry;
        let entry = entry.filter(|_| manifest.id == token.object).ok_or(Error::Forged)?;
        // A share token with the wrong key must not pass for an empty object.
        if entry.md5.is_none() {
            Entry::of(&token.name, &manifest, &token.key)?;
        }
        let body = kept
            .body()
            .map(|(key, hash)| (key, bodies.iter().find(|body| Id::of(body) == hash).cloned()));
        // The owner does not sign the roster, so take the one that most voters sent.
        let record = manifest.enclosed_segment().and_then(|key| {
            let usual =
                bodies.iter().max_by_key(|body| bodies.iter().filter(|it| it == body).count())?;
            let record = VerifiedRecord::new(encoding::decode(usual).ok()?, &token.network).ok()?;
            (record.key == key).then(|| record.into())
        });
        Ok(Self {
            data_key: DataKey::of(&token.key, &entry.attributes),
            token,
            manifest,
            body,
            record,
            kept,
            settings: head.settings,
            entry,
            is_provisional,
        })
    }

    /// The object's bucket and key.
    pub fn name(&self) -> &ObjectName {
        &self.token.name
    }

    /// The object's length in bytes.
    pub fn size(&self) -> u64 {
        self.manifest.size
    }

    /// The object's storage class.
    pub fn class(&self) -> Class {
        self.manifest.class
    }

    /// When the object was written, by the writer's clock, or with versioning enabled by the nodes'.
    pub fn written(&self) -> SystemTime {
        self.manifest.written()
    }

    /// The object's listing entry, which includes its MD5 and its attributes.
    pub fn entry(&self) -> &Entry {
        &self.entry
    }

    /// Lets this be read, if it was stored under this customer `key`. Returns whether it was.
    #[must_use]
    pub fn unlock(&mut self, key: &CustomerKey) -> bool {
        self.data_key.unlock(&self.token.key, key)
    }

    pub(super) fn require_same(&self, current: Option<&Manifest>) -> Result<(), Error> {
        (current == Some(&self.manifest)).then_some(()).ok_or(Error::Replaced)
    }

    /// The unique id of this version's data, as 32 hex digits. It tells a name's conflicts apart.
    pub fn version(&self) -> String {
        self.manifest.id.to_string()
    }

    /// The [id](Version::id) of this version among those of its key. `None` if its bucket has never had versioning.
    pub fn version_id(&self) -> Option<String> {
        self.settings.filter(|it| it.versioning != Versioning::Off).map(|_| id_of(&self.kept))
    }

    /// What keeps this version from being deleted. `None` if its bucket does not allow locks.
    pub fn lock(&self) -> Option<Lock> {
        self.settings.filter(|it| it.allows_locks).map(|_| self.kept.lock())
    }

    /// Whether this was its key's current version when it was looked up.
    pub fn is_latest(&self) -> bool {
        self.kept.is_current()
    }

    /// Whether this version was looked up without a quorum of the bucket's home cluster, because
    /// that cluster did not answer or served stale records. The answer then came from other nodes
    /// that keep a copy of the cluster's catalog. If the home cluster is alive and only unreachable
    /// from this client, it may have a later version.
    pub fn is_provisional(&self) -> bool {
        self.is_provisional
    }

    /// A token with which any member of the network can read this version, until the version is
    /// overwritten or deleted.
    pub fn share(&self) -> ShareToken {
        self.token.clone()
    }
}

impl fmt::Debug for Object {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Object")
            .field("name", self.name())
            .field("size", &self.size())
            .finish_non_exhaustive()
    }
}

/// Grants read access to one version of an object. The token contains the object's name and its
/// encryption key, so keep it secret. Its text form has no whitespace and no `/`.
#[derive(Clone, Serialize, Deserialize)]
pub struct ShareToken {
    network: NetworkId,
    pub(super) owner: PublicKey,
    pub(super) name: ObjectName,
    pub(super) object: ObjectId,
    pub(super) key: ObjectKey,
}

impl fmt::Display for ShareToken {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&encoding::to_token(TOKEN_PREFIX, TOKEN_VERSION, self))
    }
}

impl fmt::Debug for ShareToken {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ShareToken").field("name", &self.name).finish_non_exhaustive()
    }
}

impl FromStr for ShareToken {
    type Err = datacube_overlay::Error;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        encoding::from_token(TOKEN_PREFIX, TOKEN_VERSION, text)
    }
}

impl Client {
    pub(super) fn token(&self, name: &ObjectName, object: ObjectId) -> ShareToken {
        let network = *self.network().id();
        let key = ObjectKey::new(&self.0.owner, &object);
        ShareToken { network, owner: self.owner(), name: name.clone(), object, key }
    }

    /// Turns [`Error::Unreadable`] into [`Error::Replaced`] if `object` has been overwritten or
    /// deleted.
    pub(super) async fn unless_replaced<T>(
        &self,
        object: &Object,
        outcome: Result<T, Error>,
    ) -> Result<T, Error> {
        if !matches!(outcome, Err(Error::Unreadable(_))) {
            return outcome;
        }
        let is_gone = match object.settings {
            Some(_) => {
                let head = self.read_head(object.name(), Selector::Id(object.kept.id())).await;
                head.is_ok_and(|head| head.version.is_none())
            }
            None => matches!(self.open_shared(&object.token).await, Err(Error::NotFound)),
        };
        if is_gone { Err(Error::Replaced) } else { outcome }
    }

    /// Looks up the object that `token` shares. Fails with [`Error::NotFound`] if that version has
    /// been overwritten or deleted.
    pub async fn open_shared(&self, token: &ShareToken) -> Result<Object, Error> {
        if token.network != *self.network().id() {
            return Err(Error::Invalid("the token is for an object in another network".into()));
        }
        let query = Query::Shared(token.name.clone(), token.object);
        let Reading { answer, bodies, is_provisional } =
            self.read_catalog(query, true).instrument(span("get", &token.name)).await?;
        let head = self.head_in(answer, &token.name, Selector::Current, &token.owner)?;
        Object::new(token.clone(), head, &bodies, is_provisional)
    }
}
