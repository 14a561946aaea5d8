//! An object that has been looked up, and the share token that lets another owner look it up.

use std::fmt;
use std::str::FromStr;
use std::time::SystemTime;

use bytes::Bytes;
use datacube_overlay::{Id, NetworkId, PublicKey, encoding};
use datacube_protocol::Error;
use datacube_protocol::catalog::Query;
use datacube_protocol::records::{
    BodyKey, Class, Manifest, NameRecord, ObjectId, ObjectName, VerifiedRecord,
};
use serde::{Deserialize, Serialize};
use tracing::Instrument;

use super::list::Entry;
use super::span::span;
use crate::client::Client;
use crate::encryption::ObjectKey;
use crate::quorum::Reading;

const TOKEN_PREFIX: &str = "dcshare";
const TOKEN_VERSION: u16 = 1;

/// One version of an object. Reading it gives that version's bytes, or [`Error::Replaced`] once the
/// version has been overwritten or deleted and its space has been reclaimed.
#[derive(Clone)]
pub struct Object {
    pub(super) token: ShareToken,
    pub(super) manifest: Manifest,
    /// For an inline object: the key under which nodes store its body, and the body itself if it
    /// came with the name record.
    pub(super) body: Option<(BodyKey, Option<Bytes>)>,
    /// The record of the object's only segment, if it came with the name record.
    pub(super) record: Option<Box<VerifiedRecord>>,
    entry: Entry,
    is_provisional: bool,
}

impl Object {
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

    /// When the object was written, by the writer's clock.
    pub fn written(&self) -> SystemTime {
        self.manifest.written()
    }

    /// The object's listing entry, which includes its MD5 and its attributes.
    pub fn entry(&self) -> &Entry {
        &self.entry
    }

    pub(super) fn require_same(&self, current: Option<&Manifest>) -> Result<(), Error> {
        (current == Some(&self.manifest)).then_some(()).ok_or(Error::Replaced)
    }

    /// The unique id of this version, as 32 hex digits.
    pub fn version(&self) -> String {
        self.manifest.id.to_string()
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
    /// Looks up the latest version of one of the owner's objects.
    pub async fn open(&self, name: &ObjectName) -> Result<Object, Error> {
        let Reading { answer, bodies, is_provisional } = self
            .read_catalog(Query::Name(name.clone()), true)
            .instrument(span("get", name))
            .await?;
        let record = self.name_record(answer, name, &self.owner())?.ok_or(Error::NotFound)?;
        Ok(Object { is_provisional, ..self.own_object(record, bodies)? })
    }

    pub(super) fn own_object(
        &self,
        record: NameRecord,
        bodies: Vec<Bytes>,
    ) -> Result<Object, Error> {
        assemble(self.token(&record.name, record.object().ok_or(Error::NotFound)?), record, bodies)
    }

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
        if matches!(outcome, Err(Error::Unreadable(_)))
            && matches!(self.open_shared(&object.token).await, Err(Error::NotFound))
        {
            return Err(Error::Replaced);
        }
        outcome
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
        let record = self.name_record(answer, &token.name, &token.owner)?.ok_or(Error::NotFound)?;
        Ok(Object { is_provisional, ..assemble(token.clone(), record, bodies)? })
    }
}

fn assemble(token: ShareToken, record: NameRecord, bodies: Vec<Bytes>) -> Result<Object, Error> {
    let body = record
        .body(&token.owner)
        .map(|(key, hash)| (key, bodies.iter().find(|body| Id::of(body) == hash).cloned()));
    let manifest =
        record.manifest.filter(|manifest| manifest.id == token.object).ok_or(Error::Forged)?;
    let entry = Entry::of(&token.name, &manifest, &token.key)?;
    // The owner does not sign the roster, so take the one that most voters sent.
    let record = manifest.enclosed_segment().and_then(|key| {
        let usual =
            bodies.iter().max_by_key(|body| bodies.iter().filter(|it| it == body).count())?;
        let record = VerifiedRecord::new(encoding::decode(usual).ok()?, &token.network).ok()?;
        (record.key == key).then(|| record.into())
    });
    Ok(Object { token, manifest, body, record, entry, is_provisional: false })
}
