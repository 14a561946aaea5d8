//! An object that has been looked up, and the token that lets someone else look it up.

use std::fmt;
use std::str::FromStr;
use std::time::SystemTime;

use bytes::Bytes;
use datacube_overlay::{Id, NetworkId, PublicKey, encoding};
use serde::{Deserialize, Serialize};

use super::Client;
use super::cipher::ObjectKey;
use crate::Error;
use crate::catalog::Query;
use crate::records::{BodyKey, Class, Manifest, NameRecord, ObjectId, ObjectName};

const TOKEN_PREFIX: &str = "dcshare";
const TOKEN_VERSION: u16 = 1;

/// One version of an object. Reading it gives that version's bytes, whatever is written later.
#[derive(Clone)]
pub struct Object {
    pub(super) token: ShareToken,
    pub(super) manifest: Manifest,
    /// For an inline object, where its body is held, and the body if it came with the name.
    pub(super) body: Option<(BodyKey, Option<Bytes>)>,
}

impl Object {
    /// Its name.
    pub fn name(&self) -> &ObjectName {
        &self.token.name
    }

    /// Its length in bytes.
    pub fn size(&self) -> u64 {
        self.manifest.size
    }

    /// How it is kept.
    pub fn class(&self) -> Class {
        self.manifest.class
    }

    /// When it was written, by the writer's clock.
    pub fn written(&self) -> SystemTime {
        self.manifest.written()
    }

    /// A token with which any member of the network can read this version, until it is overwritten
    /// or deleted.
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

/// The name and key of one object. It is a secret. As text it is one word, with no `/`.
#[derive(Clone, Serialize, Deserialize)]
pub struct ShareToken {
    network: NetworkId,
    pub(super) owner: PublicKey,
    name: ObjectName,
    object: ObjectId,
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
        let (record, bodies) =
            self.look_up(Query::Name(name.clone()), name, &self.owner(), true).await?;
        let record = record.ok_or(Error::NotFound)?;
        let object = record.manifest.as_ref().ok_or(Error::NotFound)?.id;
        let (network, key) = (*self.network().id(), ObjectKey::new(&self.0.owner, &object));
        assemble(
            ShareToken { network, owner: self.owner(), name: name.clone(), object, key },
            record,
            bodies,
        )
    }

    /// Looks up an object that someone has shared.
    pub async fn open_shared(&self, token: &ShareToken) -> Result<Object, Error> {
        if token.network != *self.network().id() {
            return Err(Error::Invalid("the token is for an object in another network".into()));
        }
        let query = Query::Shared(token.name.clone(), token.object);
        let (record, bodies) = self.look_up(query, &token.name, &token.owner, true).await?;
        assemble(token.clone(), record.ok_or(Error::NotFound)?, bodies)
    }
}

fn assemble(token: ShareToken, record: NameRecord, bodies: Vec<Bytes>) -> Result<Object, Error> {
    let body = record
        .body()
        .map(|(key, hash)| (key, bodies.into_iter().find(|body| Id::of(body) == hash)));
    let manifest =
        record.manifest.filter(|manifest| manifest.id == token.object).ok_or(Error::Forged)?;
    Ok(Object { token, manifest, body })
}
