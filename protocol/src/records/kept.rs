//! A version as the catalog keeps it: what its owner signed, and where it stands among its key's versions.

use datacube_overlay::{Era, Id, NetworkId, PublicKey, Signed};
use serde::{Deserialize, Serialize};

use super::lock::Lock;
use super::name::{BodyKey, NameRecord, ObjectName};
use super::object::{Manifest, ObjectId};
use super::rules::TagHash;
use super::upload::Upload;
use super::version::{Amendment, Aspect, Change, VersionId, VersionRecord};
use crate::error::{Refusal, require};

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeptVersion {
    pub origin: Origin,
    /// At most one for each aspect.
    pub amendments: Vec<Signed<Amendment>>,
    pub seen: Seen,
    /// Whether it goes by the id `null`. At most one version of a key does.
    pub is_null: bool,
    /// When it stopped being current, in milliseconds since 1970. `None` while it is current.
    pub replaced_millis: Option<u64>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Origin {
    Written(Signed<VersionRecord>),
    /// An object from before its bucket had rules.
    Name(Signed<NameRecord>),
    /// A delete marker that a lifecycle rule added.
    Expiry(ObjectName, VersionId),
}

/// The last revision that a catalog has seen of each aspect of a version, in each era. It tells an amendment
/// that has been replaced from one that was made on the other side of a failover.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Seen(Vec<(Aspect, Era, u64)>);

impl Seen {
    pub fn revision(&self, aspect: Aspect, era: Era) -> u64 {
        self.0.iter().find(|it| (it.0, it.1) == (aspect, era)).map_or(0, |it| it.2)
    }

    pub(crate) fn has(&self, amendment: &Amendment) -> bool {
        amendment.revision <= self.revision(amendment.change.aspect(), amendment.era)
    }

    pub(crate) fn add(&mut self, amendment: &Amendment) {
        if !self.has(amendment) {
            let (aspect, era) = (amendment.change.aspect(), amendment.era);
            self.0.retain(|it| (it.0, it.1) != (aspect, era));
            self.0.push((aspect, era, amendment.revision));
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }
}

impl KeptVersion {
    pub fn new(origin: Origin) -> Self {
        let is_null = match &origin {
            Origin::Written(signed) => signed.unverified().is_null,
            Origin::Name(_) => true,
            Origin::Expiry(..) => false,
        };
        let (amendments, seen) = Default::default();
        Self { origin, amendments, seen, is_null, replaced_millis: None }
    }

    /// The version that a name record stands for. A tombstone stands for none.
    pub fn of_name(signed: Signed<NameRecord>) -> Option<Self> {
        signed.unverified().manifest.is_some().then(|| Self::new(Origin::Name(signed)))
    }

    pub fn name(&self) -> &ObjectName {
        match &self.origin {
            Origin::Written(signed) => &signed.unverified().name,
            Origin::Name(signed) => &signed.unverified().name,
            Origin::Expiry(name, _) => name,
        }
    }

    pub fn id(&self) -> VersionId {
        match &self.origin {
            Origin::Written(signed) => signed.unverified().id,
            Origin::Name(it) => VersionId::of_name(it.unverified().era, it.unverified().version),
            Origin::Expiry(_, id) => *id,
        }
    }

    /// Its owner, and the era in which it was written. `None` for a marker that the nodes added.
    pub fn writer(&self) -> Option<(&PublicKey, Era)> {
        match &self.origin {
            Origin::Written(signed) => Some((signed.signer(), signed.unverified().era)),
            Origin::Name(signed) => Some((signed.signer(), signed.unverified().era)),
            Origin::Expiry(..) => None,
        }
    }

    /// `None` for a delete marker.
    pub fn manifest(&self) -> Option<&Manifest> {
        match &self.origin {
            Origin::Written(signed) => signed.unverified().manifest.as_ref(),
            Origin::Name(signed) => signed.unverified().manifest.as_ref(),
            Origin::Expiry(..) => None,
        }
    }

    /// When it was written. That is by the voters' clocks, or for a name record by its writer's.
    pub fn created_millis(&self) -> u64 {
        match (&self.origin, self.manifest()) {
            (Origin::Name(_), Some(manifest)) => manifest.written_millis,
            _ => self.id().millis(),
        }
    }

    pub fn is_current(&self) -> bool {
        self.replaced_millis.is_none()
    }

    pub fn size(&self) -> u64 {
        self.manifest().map_or(0, |manifest| manifest.size)
    }

    pub fn amendment(&self, aspect: Aspect) -> Option<&Amendment> {
        self.amendments.iter().map(Signed::unverified).find(|it| it.change.aspect() == aspect)
    }

    /// Puts `signed` in place of the last change to its aspect.
    pub fn amend(&mut self, signed: &Signed<Amendment>) {
        let aspect = signed.unverified().change.aspect();
        self.amendments.retain(|it| it.unverified().change.aspect() != aspect);
        self.amendments.push(signed.clone());
    }

    pub fn lock(&self) -> Lock {
        let mut lock = self.record().map(|it| it.lock).unwrap_or_default();
        for signed in &self.amendments {
            match signed.unverified().change {
                Change::Retention { retention, .. } => lock.retention = retention,
                Change::Hold(is_held) => lock.is_held = is_held,
                Change::Tags { .. } => {}
            }
        }
        lock
    }

    pub fn tags(&self) -> &[TagHash] {
        match self.amendment(Aspect::Tags).map(|it| &it.change) {
            Some(Change::Tags { hashes, .. }) => hashes,
            _ => self.record().map_or(&[], |it| &it.tags),
        }
    }

    pub(crate) fn record(&self) -> Option<&VersionRecord> {
        let Origin::Written(signed) = &self.origin else { return None };
        Some(signed.unverified())
    }

    pub(crate) fn can_be_locked(&self) -> bool {
        self.manifest().is_some_and(Manifest::can_be_locked)
    }

    /// The object's id, if it is stored in segments.
    pub fn uploaded_object(&self) -> Option<ObjectId> {
        self.manifest().filter(|it| it.body_hash().is_none()).map(|it| it.id)
    }

    pub fn upload(&self) -> Option<Upload> {
        Some(Upload::new(self.name().bucket(), self.uploaded_object()?, self.writer()?.0))
    }

    /// If the object is inline, the key under which its body is stored, and the body's hash. Each version has
    /// a body of its own.
    pub fn body(&self) -> Option<(BodyKey, Id)> {
        if let Origin::Name(signed) = &self.origin {
            return signed.unverified().body(signed.signer());
        }
        let hash = self.manifest()?.body_hash()?;
        let (owner, era) = self.writer()?;
        Some((
            BodyKey { name: self.name().clone(), era, version: self.id().0, owner: *owner },
            hash,
        ))
    }

    /// Checks that the version and its amendments are well formed, and that `owner` signed them.
    pub fn verify(&self, owner: &PublicKey, network: &NetworkId) -> Result<(), Refusal> {
        let mut is_sound = match &self.origin {
            Origin::Written(signed) => signed.verify(network)?.is_well_formed(),
            Origin::Name(signed) => {
                signed.verify(network)?.is_well_formed() && self.manifest().is_some()
            }
            Origin::Expiry(..) => true,
        };
        for signed in &self.amendments {
            let amendment = signed.verify(network)?;
            is_sound &= signed.signer() == owner
                && (&amendment.name, amendment.id) == (self.name(), self.id())
                && amendment.change.is_well_formed()
                && self
                    .amendment(amendment.change.aspect())
                    .is_some_and(|it| std::ptr::eq(it, amendment));
        }
        require(is_sound && self.writer().is_none_or(|it| it.0 == owner), Refusal::MALFORMED)
    }
}

/// What an expiry applies to, within one key.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Expiring {
    /// The current version. It is deleted as a client would delete it, or removed if it is a lone delete marker.
    Current(VersionId),
    Old(VersionId),
    Upload(ObjectId),
}

impl Expiring {
    pub fn of(version: &KeptVersion) -> Self {
        if version.is_current() { Self::Current(version.id()) } else { Self::Old(version.id()) }
    }
}
