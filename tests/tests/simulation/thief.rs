//! A client of a thief's own making, which has the owner's key and the keys of some nodes.

use std::collections::BTreeSet;

use datacube_client::quorum::{Session, record_segment};
use datacube_client::rpc::{Peers, ViewCache};
use datacube_client::runtime::{Environment, Runtime};
use datacube_node::{BucketName, Lock, ObjectName};
use datacube_overlay::{Era, Id, Identity, NetworkId, Signable, Signed};
use datacube_protocol::Level;
use datacube_protocol::catalog::{Answer, Operation, Query, Selector};
use datacube_protocol::messages::{Collect, GetRecord, ReportAbandoned};
use datacube_protocol::records::{
    Amendment, BucketRecord, Change, Clock, Discard, Expiring, KeptVersion, Kind, Layout, Lease,
    NameRecord, NewVersion, Origin, Recipe, Release, Removal, RulesRecord, SegmentRecord, Upload,
    VerifiedRecord, VersionId, VersionRecord, VersionSettings,
};
use datacube_rig::Rig;
use datacube_rig::peers::Abettor;
use datacube_rig::workload::name;

/// Submits any operation, in the owner's name or through a node that helps.
pub(crate) struct Thief {
    pub(crate) owner: Identity,
    pub(crate) network: NetworkId,
    pub(crate) session: Session,
    pub(crate) helpers: Vec<(Identity, Session)>,
    pub(crate) era: Era,
}

pub(crate) fn session(rig: &Rig, node: Option<usize>) -> Session {
    Session(Peers::new(
        Runtime::new(Environment::simulated(1)),
        rig.transport_of(node),
        ViewCache::new(rig.network(), None),
        node.map(|node| (rig.id(node), rig.key(node))),
        Level::HIGHEST,
    ))
}

pub(crate) fn bucket() -> BucketName {
    name("any").bucket().clone()
}

pub(crate) fn removal(name: &ObjectName, id: VersionId) -> Removal {
    let (object, successor) = (None, None);
    Removal { name: name.clone(), id, object, successor, bypasses_governance: true, salt: [0; 8] }
}

impl Thief {
    fn signed<T: Signable>(&self, value: T) -> Signed<T> {
        Signed::new(value, &self.owner, &self.network)
    }

    /// The outcome does not matter here. What is left afterwards does.
    async fn submit(&self, operation: Operation) {
        let _ = self.helpers[0].1.submit(&operation).await;
    }

    pub(crate) async fn current(&self, name: &ObjectName) -> KeptVersion {
        let query = Query::Version(name.clone(), Selector::Current);
        let Ok((Answer::Head(head), _)) =
            self.session.ask(&self.owner.public_key(), query, false).await
        else {
            panic!("{name} cannot be read")
        };
        head.version.unwrap()
    }

    /// The helpers' readings of the far future: alone, and with as few honest ones as make a quorum.
    async fn clocks(&self, subject: Id) -> [Clock; 2] {
        let lie = |(node, _): &(Identity, _)| {
            Abettor::reading(&self.network, node, subject, u64::MAX / 2)
        };
        let lies = Clock { subject, readings: self.helpers.iter().map(lie).collect() };
        let mut mixed = self.session.read_clock(bucket().position(), subject).await.unwrap();
        mixed.readings.retain(|it| lies.readings.iter().all(|lie| lie.voter != it.voter));
        mixed.readings.truncate(2);
        mixed.readings.extend(lies.readings.clone());
        [lies, mixed]
    }

    /// What release 0.1 could send.
    pub(crate) async fn attack_as_name(&self, version: &KeptVersion) {
        let (own, manifest) = (version.name(), version.manifest().unwrap());
        for name in [own.clone(), name("another")] {
            for is_abort in [false, true] {
                self.submit(Operation::Release(
                    self.signed(Release { is_abort, ..Release::of(&name, manifest.id) }),
                ))
                .await;
            }
        }
        let record = self.signed(NameRecord::after(None, own.clone(), self.era, None));
        let release = Some(self.signed(Release::of(own, manifest.id)));
        self.submit(Operation::Bind { record, body: Default::default(), release }).await;
        let lease = Lease { bucket: bucket(), object: manifest.id, renewals: 0, era: self.era };
        self.submit(Operation::Lease(self.signed(lease))).await;

        // A conflict with the same upload or the same body, which is then discarded.
        let (era, number) =
            version.body().map_or((Era::default(), 7), |(key, _)| (key.era, key.version));
        for name in [own.clone(), name("another")] {
            let twin = NameRecord {
                version: number,
                ..NameRecord::after(None, name.clone(), era, Some(manifest.clone()))
            };
            self.submit(Operation::Merge(self.signed(twin))).await;
            self.submit(Operation::Discard(self.signed(Discard {
                name: name.clone(),
                era,
                version: number,
            })))
            .await;
            self.submit(Operation::Release(self.signed(Release::of(&name, manifest.id)))).await;
        }
    }

    /// Releases each part that the version uses, and has it aborted for a late segment.
    pub(crate) async fn attack_parts(&self, version: &KeptVersion) {
        let Layout::Direct(extents) = &version.manifest().unwrap().layout else { return };
        let peers = &self.helpers[0].1.0;
        let mut uploads = BTreeSet::new();
        for extent in extents {
            let home = peers.views().cluster_of(&extent.segment);
            let voter = home.view().voters().next().unwrap();
            let (record, _) = peers.call(&voter.contact, GetRecord(extent.segment)).await.unwrap();
            uploads.insert(Upload::of_segment(&record));
            self.attack_roster(VerifiedRecord::new(record, &self.network).unwrap()).await;
        }
        for upload in &uploads {
            let release =
                Release { part: upload.part, ..Release::of(version.name(), upload.object) };
            self.submit(Operation::Release(self.signed(release))).await;
            let kind = Kind::Erasure { era: self.era, deadline: 1 };
            let (late, _) = SegmentRecord::new(&[1; 5000], Recipe { kind, shards: 72 }, *upload);
            for voter in peers.views().cluster_of(&upload.bucket).view().voters() {
                let _ =
                    peers.call(&voter.contact, ReportAbandoned(self.signed(late.clone()))).await;
            }
        }
        for member in peers.views().network().members() {
            let _ = peers.call(&member.contact, Collect(uploads.iter().copied().collect())).await;
        }
    }

    /// Tries to make the helpers a segment's only holders.
    async fn attack_roster(&self, record: VerifiedRecord) {
        if !record.kind.is_written_directly() {
            return;
        }
        let network = self.session.0.views().network();
        let is_helper = |key| self.helpers.iter().any(|(node, _)| node.public_key() == key);
        let helpers = Vec::from_iter(network.members().filter(|it| is_helper(it.contact.key)));
        let holders = helpers.iter().map(|it| Some(it.id)).cycle();
        let holders = holders.take(record.roster.holders.len()).collect();
        let moved = record.with_roster(record.roster.revised(holders));
        assert!(record_segment(&self.session.0, moved.signed()).await.is_err());
    }

    pub(crate) async fn attack_lock(&self, version: &KeptVersion, rules: &Signed<RulesRecord>) {
        let (name, id) = (version.name().clone(), version.id());
        let object = version.uploaded_object();
        let removal = Removal { object, ..removal(&name, id) };
        let amendment = |era, revision| {
            let change = Change::Retention { retention: None, bypasses_governance: true };
            self.signed(Amendment { name: name.clone(), id, era, revision, change })
        };
        for clock in
            self.clocks(RulesRecord::subject(rules)).await.into_iter().chain([Clock::UNREAD])
        {
            self.submit(Operation::Amend {
                amendment: amendment(self.era, 1),
                clock: clock.clone(),
            })
            .await;
            if !clock.readings.is_empty() {
                let mut weakened = version.clone();
                weakened.amend(&amendment(Era::default(), 9));
                self.submit(Operation::MergeVersion {
                    version: weakened.into(),
                    clock: clock.clone(),
                })
                .await;
                self.submit(Operation::Expire {
                    name: name.clone(),
                    what: Expiring::Old(id),
                    clock: clock.clone(),
                })
                .await;
                // A version that never existed, with the same upload.
                let removal = self.signed(Removal { id: VersionId(id.0 - 1), ..removal.clone() });
                self.submit(Operation::Remove { removal, clock: clock.clone() }).await;
            }
            self.submit(Operation::Remove { removal: self.signed(removal.clone()), clock }).await;
        }
    }

    /// Tries to date a delete marker just after `version`, where a restore would take it for the owner's.
    pub(crate) async fn backdate(&self, version: &KeptVersion) {
        let mut record = VersionRecord {
            name: version.name().clone(),
            id: VersionId::default(),
            era: self.era,
            after: version.id(),
            is_conditional: false,
            is_null: false,
            salt: [0; 8],
            manifest: None,
            tags: Vec::new(),
            lock: Lock::default(),
            spare_parts: Vec::new(),
        };
        let subject = record.subject();
        record.id = VersionId::new(0, version.id(), &subject);
        let [_, mut clock] = self.clocks(subject).await;
        for (node, _) in &self.helpers {
            clock.readings.retain(|it| it.voter != node.public_key());
            clock.readings.push(Abettor::reading(&self.network, node, subject, 0));
        }
        let signed = self.signed(record.clone());
        let new = Box::new(NewVersion { record: signed, replaces: None, clock: clock.clone() });
        self.submit(Operation::AddVersion { version: new, body: Default::default() }).await;

        // A merge brings back a removed version that has a hold.
        let removal = self.signed(removal(version.name(), record.id));
        self.submit(Operation::Remove { removal, clock: clock.clone() }).await;
        record.lock.is_held = true;
        let version = KeptVersion::new(Origin::Written(self.signed(record))).into();
        self.submit(Operation::MergeVersion { version, clock }).await;
    }

    /// Returns the rules that are in force afterwards.
    pub(crate) async fn attack_bucket(&self) -> Signed<RulesRecord> {
        let ask =
            async |query| self.session.ask(&self.owner.public_key(), query, false).await.unwrap().0;
        let Answer::Bucket(claim) = ask(Query::Bucket(bucket())).await else {
            panic!("it has a record")
        };
        let deleted = BucketRecord { revision: 99, is_deleted: true, ..claim.unverified().clone() };
        self.submit(Operation::Claim(self.signed(deleted))).await;
        let settings = VersionSettings { revision: 99, ..Default::default() };
        let unlocked = RulesRecord {
            bucket: bucket(),
            settings,
            expiries: Vec::new(),
            sealed: Default::default(),
        };
        self.submit(Operation::SetRules(self.signed(unlocked))).await;
        let Answer::Rules(_, Some(rules)) = ask(Query::Rules(bucket())).await else {
            panic!("it has rules")
        };
        rules
    }
}
