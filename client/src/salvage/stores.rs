//! Reading objects directly from the files of nodes' stores.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use datacube_overlay::{Id, Identity, NetworkId, encoding};
use datacube_protocol::catalog::{OfflineStore, StoredCatalog};
use datacube_protocol::records::{
    BucketName, Extent, KeptVersion, Layout, ObjectName, VerifiedRecord,
};
use datacube_protocol::{Error, Level, keyspace};
use datacube_storage::PackStore;

use super::register::Register;
use super::relic::Relic;
use crate::encryption::{Attributes, CustomerKey, DataKey, Description, INLINE_SALT, ObjectKey};
use crate::objects::Version;
use crate::settings_bucket::is_settings_bucket;

/// Recovers one owner's objects from nodes' stores, without a running network. All its methods
/// block on disk I/O.
pub struct Salvage {
    owner: Identity,
    network: NetworkId,
    stores: Vec<OfflineStore>,
    catalogs: Vec<StoredCatalog>,
    skipped: Vec<(PathBuf, Error)>,
    register: Register,
    customer_keys: Vec<CustomerKey>,
    /// Declared last, so that the files in this directory are closed before it is removed.
    _scratch: tempfile::TempDir,
}

impl Salvage {
    /// Opens `stores`, which are the `store` directories inside nodes' home directories, and
    /// changes nothing in them. Working files go in a temporary directory inside `scratch`.
    pub fn open(stores: &[PathBuf], owner: Identity, scratch: &Path) -> Result<Self, Error> {
        let scratch = tempfile::Builder::new()
            .prefix(".datacube-")
            .permissions(Permissions::from_mode(0o700))
            .tempdir_in(scratch)
            .map_err(Error::at(scratch))?;
        let mut opened = Vec::new();
        let mut skipped = Vec::new();
        let mut networks = BTreeSet::new();
        let mut catalogs = Vec::new();
        for (number, path) in stores.iter().enumerate() {
            match open_store(path, &scratch.path().join(number.to_string()), &mut networks) {
                Ok(store) => opened.push(store),
                Err(error) => skipped.push((path.clone(), error)),
            }
        }
        let network = match (Vec::from_iter(networks).as_slice(), skipped.first()) {
            ([network], _) => *network,
            ([], Some((path, error))) => {
                return Err(Error::Setup(format!("{}: {error}", path.display())));
            }
            ([], None) => {
                return Err(Error::Setup(
                    "nothing that can be read is left in these stores".into(),
                ));
            }
            ([one, other, ..], _) => {
                return Err(Error::Setup(format!(
                    "these stores are of different networks, {one:.8} and {other:.8}; salvage one at a time"
                )));
            }
        };
        let mut register = Register::new(scratch.path(), owner.public_key(), network)?;
        for store in &mut opened {
            catalogs.extend(store.sift(|entry| register.add(entry))?);
        }
        Ok(Self {
            owner,
            network,
            stores: opened,
            catalogs,
            skipped,
            register,
            customer_keys: Vec::new(),
            _scratch: scratch,
        })
    }

    /// Lets the objects that were stored under this customer `key` be read.
    pub fn add_customer_key(&mut self, key: CustomerKey) {
        self.customer_keys.push(key);
    }

    /// The stores that could not be read at all, and why.
    pub fn skipped(&self) -> &[(PathBuf, Error)] {
        &self.skipped
    }

    /// The objects, in order of their names.
    pub fn objects(&self) -> impl Iterator<Item = Result<Relic, Error>> {
        self.versions().filter(|relic| !relic.as_ref().is_ok_and(|it| it.replaced().is_some()))
    }

    /// Like [`objects`](Self::objects), with each key's old versions after its current one, newest first.
    pub fn versions(&self) -> impl Iterator<Item = Result<Relic, Error>> {
        self.register.relics().filter(|relic| !relic.as_ref().is_ok_and(|it| self.is_setting(it)))
    }

    /// The gateway's access keys, links and policies, each as an object of text.
    pub fn settings(&self) -> impl Iterator<Item = Result<Relic, Error>> {
        let is_meant =
            |it: &Relic| self.is_setting(it) && it.replaced().is_none() && !it.is_conflict();
        self.register.relics().filter(move |relic| relic.as_ref().ok().is_none_or(is_meant))
    }

    fn is_setting(&self, relic: &Relic) -> bool {
        is_settings_bucket(&self.owner, relic.name().bucket().as_str())
    }

    /// The names of objects that are known to have existed, but whose name records are damaged in
    /// every store.
    pub fn lost_names(&self) -> Result<Vec<ObjectName>, Error> {
        Ok(self.register.rotted()?)
    }

    /// Buckets whose latest catalog is missing or damaged in every store. Some of their objects may
    /// be missing from [`objects`](Self::objects), or appear there in an older version.
    pub fn lost_buckets(&self) -> Vec<BucketName> {
        // A catalog with no record of the bucket is from before the bucket was made.
        let is_whole =
            |it: &BucketName| self.has_catalog(&it.position()) && self.register.has_record_of(it);
        self.register.buckets().filter(|it| !is_whole(it)).cloned().collect()
    }

    /// Whether the owner's list of buckets has survived. If it has not, whole buckets may be lost
    /// without appearing in [`lost_buckets`](Self::lost_buckets).
    pub fn knows_every_bucket(&self) -> bool {
        self.has_catalog(&Id(self.owner.public_key().0))
    }

    fn has_catalog(&self, position: &Id) -> bool {
        let covering = self.catalogs.iter().filter(|it| it.span.contains(position));
        covering.max_by_key(|it| (it.age, it.is_intact)).is_some_and(|latest| latest.is_intact)
    }

    /// The attributes that were stored with `relic`.
    pub fn attributes(&self, relic: &Relic) -> Result<Attributes, Error> {
        let key = ObjectKey::new(&self.owner, &relic.manifest.id);
        Description::open(&key, &relic.manifest.description)?;
        Ok(Version::of(&relic.kept, Some(&key)).entry.map(|it| it.attributes).unwrap_or_default())
    }

    /// Reads the bytes of `relic`, verified, one piece at a time. A piece that cannot be rebuilt
    /// from the stores gives [`Error::Unreadable`].
    pub fn read(&self, relic: &Relic) -> impl Iterator<Item = Result<Bytes, Error>> {
        let own = ObjectKey::new(&self.owner, &relic.manifest.id);
        let mut data_key = DataKey::of(&own, &self.attributes(relic).unwrap_or_default());
        if !self.customer_keys.iter().any(|key| data_key.unlock(&own, key)) {
            data_key = self.unmarked_key(&own, relic).unwrap_or(data_key);
        }
        let (first, extents) =
            match data_key.get().and_then(|key| self.contents((&own, key), relic)) {
                Ok((body, extents)) => (body.map(Ok), extents),
                Err(error) => (Some(Err(error)), Vec::new()),
            };
        first
            .into_iter()
            .chain(extents.into_iter().map(move |extent| self.piece(data_key.get()?, &extent)))
    }

    /// The customer key that opens `relic`, although that is not marked as having one. A gateway of release 0.1 drops
    /// the mark when it replaces an object's metadata.
    fn unmarked_key(&self, own: &ObjectKey, relic: &Relic) -> Option<DataKey> {
        let opens = |key: &ObjectKey| {
            self.contents((own, key), relic).is_ok_and(|(_, extents)| {
                extents.first().is_none_or(|it| self.piece(key, it).is_ok())
            })
        };
        let candidates = self.customer_keys.iter().map(|key| DataKey::new(own, Some(key)));
        candidates.filter(|_| !opens(own)).find(|it| it.get().is_ok_and(opens))
    }

    /// The inline body of `relic`, or else its extents.
    fn contents(
        &self,
        (key, data_key): (&ObjectKey, &ObjectKey),
        relic: &Relic,
    ) -> Result<(Option<Bytes>, Vec<Extent>), Error> {
        let mut body = None;
        let mut extents = Vec::new();
        match &relic.manifest.layout {
            Layout::Inline { .. } => body = Some(self.body(data_key, &relic.kept)?),
            Layout::Direct(all) => extents.extend(all),
            Layout::Indexed(indexes) => {
                for index in indexes {
                    let listed = encoding::decode::<Vec<Extent>>(&self.piece(key, &index.extent)?);
                    extents.extend(listed.map_err(|_| Error::Forged)?);
                }
            }
        }
        let lengths = extents.iter().map(|extent: &Extent| u64::from(extent.plain_bytes));
        if lengths.chain(body.as_ref().map(|body| body.len() as u64)).sum::<u64>() != relic.size() {
            return Err(Error::Forged);
        }
        Ok((body, extents))
    }

    fn body(&self, key: &ObjectKey, kept: &KeptVersion) -> Result<Bytes, Error> {
        let (held_under, hash) = kept.body().ok_or(Error::Forged)?;
        let body = self.values(&keyspace::body(&held_under)).find(|body| Id::of(body) == hash);
        key.open_chunk(&INLINE_SALT, &body.ok_or(Error::Unreadable(held_under.seed()))?)
    }

    fn piece(&self, key: &ObjectKey, extent: &Extent) -> Result<Bytes, Error> {
        let open =
            |sealed: Bytes| key.open(&extent.salt, sealed, 0..extent.plain_bytes as usize).ok();
        let copy = self.values(&keyspace::copy(&extent.segment)).find_map(open);
        copy.or_else(|| open(self.decode(extent.segment)?)).ok_or(Error::Unreadable(extent.segment))
    }

    /// Decodes a segment from its shards, trying each distinct record in the stores. Records can
    /// differ, because the owner has not signed the fingerprints of shards that were added later.
    fn decode(&self, segment: Id) -> Option<Bytes> {
        let owner = self.owner.public_key();
        let mut tried = BTreeSet::new();
        let mut records = self.stores.iter().flat_map(|store| store.records(&segment));
        records.find_map(|signed| {
            let record = VerifiedRecord::new(signed, &self.network).ok()?;
            let fingerprints = (0..record.shards()).map(|index| record.fingerprint(index).copied());
            if *record.owner() != owner || !tried.insert(Vec::from_iter(fingerprints)) {
                return None;
            }
            let mut shards = BTreeMap::from_iter((0..record.shards()).filter_map(|index| {
                let stored = keyspace::shard(&segment, index);
                self.values(&stored).find(|it| record.is_shard(index, it)).map(|it| (index, it))
            }));
            let chosen = record.choose(&Vec::from_iter(shards.keys().copied()))?;
            shards.retain(|index, _| chosen.contains(index));
            record.decode(&shards)
        })
    }

    /// The value that each store has under `key`, leaving out values that fail their checksums.
    fn values(&self, key: &[u8]) -> impl Iterator<Item = Bytes> {
        self.stores.iter().filter_map(move |offline| offline.store.get(key).ok()?)
    }
}

/// Opens one store, and adds any network id that it contains to `networks`.
fn open_store(
    path: &Path,
    index: &Path,
    networks: &mut BTreeSet<NetworkId>,
) -> Result<OfflineStore, Error> {
    let offline = OfflineStore::new(PackStore::salvage(path, index)?);
    networks.extend(
        keyspace::network_of(&*offline.store, Level::HIGHEST)?
            .into_iter()
            .chain(offline.networks()?),
    );
    Ok(offline)
}
