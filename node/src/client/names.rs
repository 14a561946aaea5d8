//! Looking names up, binding them, and claiming the buckets that they are in.

use bytes::Bytes;
use datacube_overlay::{PublicKey, Signable, Signed};

use super::{Client, PutOptions};
use crate::catalog::{Answer, Operation, Query};
use crate::records::{BucketName, BucketRecord, Enrolment, Manifest, NameRecord, ObjectName};
use crate::runtime::lock;
use crate::{Error, Refusal};

/// Each loss is another writer's success, so this many means a name that is being fought over.
const MAX_LOST_RACES: usize = 100;
const MAX_REMEMBERED_BUCKETS: usize = 1024;

impl Client {
    /// Deletes an object. Fails with [`Error::NotFound`] if there is none.
    pub async fn delete(&self, name: &ObjectName) -> Result<(), Error> {
        let (record, _) =
            self.look_up(Query::Name(name.clone()), name, &self.owner(), false).await?;
        let version =
            record.filter(|record| record.manifest.is_some()).ok_or(Error::NotFound)?.version;
        self.bind(name, version, None, Bytes::new()).await.map(drop)
    }

    /// The latest record of `name`, which `owner` must have signed, and the bodies that came with
    /// it.
    pub(super) async fn look_up(
        &self,
        query: Query,
        name: &ObjectName,
        owner: &PublicKey,
        wants_body: bool,
    ) -> Result<(Option<NameRecord>, Vec<Bytes>), Error> {
        match self.ask(query, wants_body).await? {
            (Answer::Name(None), _) => Ok((None, Vec::new())),
            (Answer::Name(Some(signed)), bodies) if signed.unverified().name == *name => {
                Ok((Some(self.signed_by(owner, &signed)?.clone()), bodies))
            }
            _ => Err(Error::Forged),
        }
    }

    /// The version that a write to `name` replaces. Makes the bucket if there is none.
    pub(super) async fn current_version(
        &self,
        name: &ObjectName,
        options: &PutOptions,
    ) -> Result<u64, Error> {
        match self.look_up(Query::Name(name.clone()), name, &self.owner(), false).await {
            Ok((record, _)) => Ok(record.map_or(0, |record| record.version)),
            Err(Error::Refused(Refusal::NoSuchBucket)) => {
                self.claim(name.bucket(), options).await.map(|()| 0)
            }
            Err(error) => Err(error),
        }
    }

    /// Binds `name` in the version after `replaced`, or a later one if that is taken. Returns
    /// whether the record is registered at a guardian.
    pub(super) async fn bind(
        &self,
        name: &ObjectName,
        replaced: u64,
        manifest: Option<Manifest>,
        body: Bytes,
    ) -> Result<bool, Error> {
        for version in (replaced + 1..).take(MAX_LOST_RACES) {
            let record =
                self.signed(NameRecord { name: name.clone(), version, manifest: manifest.clone() });
            match self.0.session.submit(&Operation::Bind { record, body: body.clone() }).await {
                Err(Error::Refused(Refusal::Superseded)) => {}
                outcome => return outcome,
            }
        }
        Err(Refusal::Superseded.into())
    }

    /// How many shards `bucket` asks for. Makes the bucket if there is none.
    pub(super) async fn shards_of(
        &self,
        bucket: &BucketName,
        options: &PutOptions,
    ) -> Result<u32, Error> {
        if let Some(shards) = lock(&self.0.buckets).get(bucket) {
            return Ok(*shards);
        }
        let shards = match self.bucket(bucket).await {
            Err(Error::Refused(Refusal::NoSuchBucket)) => {
                self.claim(bucket, options).await?;
                self.bucket(bucket).await?.shards
            }
            other => other?.shards,
        };
        let known = &mut *lock(&self.0.buckets);
        if known.len() == MAX_REMEMBERED_BUCKETS {
            known.pop_first();
        }
        known.insert(bucket.clone(), shards);
        Ok(shards)
    }

    pub(super) async fn bucket(&self, name: &BucketName) -> Result<BucketRecord, Error> {
        match self.ask(Query::Bucket(name.clone()), false).await? {
            (Answer::Bucket(signed), _) if signed.unverified().name == *name => {
                self.signed_by(&self.owner(), &signed).cloned()
            }
            _ => Err(Error::Forged),
        }
    }

    async fn claim(&self, name: &BucketName, options: &PutOptions) -> Result<(), Error> {
        let record = BucketRecord { name: name.clone(), shards: options.shards()? };
        self.0.session.submit(&Operation::Enrol(self.signed(Enrolment(name.clone())))).await?;
        self.0.session.submit(&Operation::Claim(self.signed(record))).await.map(drop)
    }

    /// Even a core that lies as one can only withhold a record, not make one up.
    pub(super) fn signed_by<'a, T: Signable>(
        &self,
        owner: &PublicKey,
        signed: &'a Signed<T>,
    ) -> Result<&'a T, Error> {
        signed
            .verify(self.network().id())
            .ok()
            .filter(|_| signed.signer() == owner)
            .ok_or(Error::Forged)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use datacube_overlay::quic::Quic;
    use datacube_overlay::{Contact, Genesis, Id, Identity, Settings};
    use datacube_storage::{Batch, MemoryStore, Reader, Store};

    use super::*;
    use crate::{Environment, Network, Node, NodeOptions, keyspace};

    /// As when a member's catalog is replaced by a snapshot while the write is waiting on it.
    #[tokio::test]
    async fn a_member_that_has_an_inline_name_without_its_body_stores_that_before_acknowledging() {
        let (identity, store, loopback) = (
            Identity::from_secret([1; 32]),
            Arc::new(MemoryStore::new()),
            ([127, 0, 0, 1], 0).into(),
        );
        let (server, key) = (Quic::server(&identity, loopback).unwrap(), identity.public_key());
        let founder = Contact { key, address: server.local_address().unwrap().into() };
        let network =
            Network::new(Genesis::new(key, (Id([0; 32]), founder), key, Settings::default(), 0));
        let node = Node::start(
            (Id([0; 32]), identity.clone()),
            network.clone(),
            store.clone(),
            Arc::new(server),
            Environment::system(),
            NodeOptions::default(),
        );
        let _node = node.await.unwrap();
        let transport = Arc::new(Quic::client(&identity, loopback).unwrap());
        let client = Client::new(identity, network, transport, Environment::system());

        let (name, options) = ("b/k".parse().unwrap(), PutOptions::default());
        client.put(&name, &b"small"[..], &options).await.unwrap();
        let object = client.open(&name).await.unwrap();
        let Some((key, Some(body))) = object.body else { panic!("it is inline") };
        store.write(Batch::new().delete(keyspace::body(&key)).clone()).unwrap();
        client.put(&"b/other".parse().unwrap(), &b""[..], &options).await.unwrap();

        client.bind(&name, 0, Some(object.manifest), body.clone()).await.unwrap();
        assert_eq!(store.crash(0).get(&keyspace::body(&key)).unwrap(), Some(body));
    }
}
