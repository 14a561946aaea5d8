//! The rules, against operations that an honest client would never send.

use bytes::Bytes;
use datacube_overlay::{Guest, Id, Invitation, Label};
use datacube_storage::{Batch, MemoryStore, Store};
use proptest::prelude::*;

use super::*;
use crate::error::Refusal;
use crate::fixtures::{ADMISSION, ALICE, NODE, identity, network, signed, unsigned};
use crate::records::{
    BucketName, BucketRecord, Cipher, Class, CopyReceipt, Enrolment, Extent, Index, Kind, Layout,
    Lease, Manifest, NameRecord, ObjectId, Recipe, Release, SegmentRecord, Upload,
};
use crate::views::Summary;

pub(super) const BOB: u8 = 3;
const STRANGER: u8 = 4;

pub(super) fn admit(who: u8, voucher: u8, stage: Stage) -> Operation {
    let invitation = Invitation::issue(
        &identity(ADMISSION),
        network().clusters()[0].view(),
        Guest::Owner,
        9,
        [9; 32],
    );
    let application = invitation.apply(&identity(who), None).unwrap();
    let signature = identity(voucher).sign(network().id(), &Vouched(&application, stage, 1));
    Operation::Admit {
        application,
        stage,
        vouches: vec![Vouching { voter: identity(voucher).public_key(), time: 1, signature }],
    }
}

pub(super) fn claim(who: u8) -> Operation {
    Operation::Claim(signed(
        who,
        BucketRecord {
            name: "b".parse().unwrap(),
            shards: 24,
            class: Class::Hybrid,
            copies: 3,
            nines: 5,
            revision: 0,
            created_millis: 0,
            region: String::new(),
            is_deleted: false,
        },
    ))
}

pub(super) fn lease(who: u8, renewals: u64) -> Operation {
    Operation::Lease(signed(
        who,
        Lease {
            bucket: "b".parse().unwrap(),
            object: ObjectId([1; 16]),
            renewals,
            era: Default::default(),
        },
    ))
}

pub(super) fn record(who: u8, holder: u8) -> Operation {
    let upload = Upload {
        bucket: Id([0; 32]),
        object: ObjectId([1; 16]),
        owner: identity(who).public_key(),
        part: 0,
    };
    let (record, _) =
        SegmentRecord::new(&[5; 100], Recipe { kind: Kind::Hybrid, shards: 24 }, upload);
    let record = signed(who, record);
    let receipt = identity(holder).sign(network().id(), &CopyReceipt(&record));
    Operation::Record { record, receipts: vec![(identity(holder).public_key(), receipt)] }
}

fn bind(who: u8, version: u64, layout: Option<Layout>, body: &'static str) -> Operation {
    let class = Class::Hybrid;
    let cipher = Cipher::Aes256Gcm;
    let manifest = layout.map(|layout| Manifest {
        id: ObjectId([1; 16]),
        size: 0,
        written_millis: 0,
        class,
        cipher,
        layout,
        description: Bytes::new(),
        is_amended: false,
    });
    Operation::Bind {
        record: signed(
            who,
            NameRecord {
                name: "b/k".parse().unwrap(),
                version,
                era: Default::default(),
                earlier: Vec::new(),
                manifest,
                write_id: None,
                last_blind: version,
            },
        ),
        body: body.into(),
        release: None,
    }
}

fn inline(who: u8, version: u64, body: &'static str) -> Operation {
    bind(who, version, Some(Layout::Inline { hash: Id::of(body.as_bytes()) }), body)
}

/// A catalog in which Alice has bucket `b`, and Bob is an owner too.
pub(super) struct Catalog {
    store: MemoryStore,
    pub(super) tip: Tip,
}

impl Catalog {
    pub(super) fn new() -> Self {
        let mut catalog = Self::empty();
        for operation in
            [admit(BOB, NODE, Stage::Ticket), admit(BOB, NODE, Stage::Owner), claim(ALICE)]
        {
            assert_eq!(catalog.apply(&operation), Ok(Effect::Applied));
        }
        catalog
    }

    pub(super) fn empty() -> Self {
        Self { store: MemoryStore::new(), tip: Tip::founded(network().genesis()) }
    }

    pub(super) fn state(&self) -> State {
        State::new(network().genesis().clone(), self.tip.clone(), self.store.snapshot().unwrap())
    }

    pub(super) fn apply(&mut self, operation: &Operation) -> Result<Effect, Refusal> {
        self.apply_bytes(&operation.to_bytes())
    }

    fn apply_bytes(&mut self, bytes: &[u8]) -> Result<Effect, Refusal> {
        let state = self.state();
        let mut batch = Batch::new();
        let mut draft = Draft::new(&state);
        let verdict = Verifier::default()
            .verify(bytes, state.genesis())
            .and_then(|verified| draft.apply(&verified));
        draft.write(&mut batch);
        assert_eq!(
            batch.is_empty() && draft.next_views.is_empty(),
            verdict != Ok(Effect::Applied),
            "an operation changes the catalog if and only if it is applied"
        );
        self.tip.digest = draft.digest().unwrap();
        if !draft.next_views.is_empty() {
            // The rules never look at who has signed.
            let summary = draft.summary(self.tip.digest).unwrap();
            let link = draft.link(unsigned(1, &summary, draft.view()));
            match draft.ends_log() {
                true => self.tip.ending = Some(link),
                false => self.tip.cluster = link.clusters().unwrap().remove(0),
            }
        }
        self.store.write(batch).unwrap();
        assert!(self.state().is_intact());
        verdict
    }
}

#[test]
fn only_a_buckets_owner_writes_deletes_or_uploads_in_it() {
    let mut catalog = Catalog::new();
    assert_eq!(catalog.apply(&inline(ALICE, 1, "mine")), Ok(Effect::Applied));
    for operation in [claim(BOB), lease(BOB, 0), inline(BOB, 2, "theirs"), bind(BOB, 2, None, "")] {
        assert_eq!(catalog.apply(&operation), Err(Refusal::NotOwner));
    }
    assert_eq!(
        catalog.state().shows(&Fact::Owner(identity(STRANGER).public_key())).ok(),
        Some(false)
    );
}

#[test]
fn versions_go_up_one_at_a_time_and_nothing_deleted_can_be_replayed() {
    let mut catalog = Catalog::new();
    assert_eq!(catalog.apply(&inline(ALICE, 2, "early")), Err(Refusal::OutOfStep));
    assert_eq!(catalog.apply(&inline(ALICE, 1, "first")), Ok(Effect::Applied));
    assert_eq!(catalog.apply(&inline(ALICE, 1, "first")), Ok(Effect::Settled));
    assert_eq!(catalog.apply(&inline(ALICE, 1, "rival")), Err(Refusal::Superseded));
    assert_eq!(catalog.apply(&bind(ALICE, 2, None, "")), Ok(Effect::Applied));
    assert_eq!(catalog.apply(&inline(ALICE, 1, "first")), Ok(Effect::Settled));
    assert_eq!(
        catalog.state().name(&"b/k".parse().unwrap()).unwrap().unwrap().unverified().manifest,
        None
    );
}

#[test]
fn segments_are_bound_under_a_lease_that_cannot_be_reopened() {
    let mut catalog = Catalog::new();
    let bound = |version| bind(ALICE, version, Some(Layout::Direct(Vec::new())), "");
    assert_eq!(catalog.apply(&bound(1)), Err(Refusal::NoLease));
    for operation in [lease(ALICE, 0), lease(ALICE, 1), bound(1)] {
        assert_eq!(catalog.apply(&operation), Ok(Effect::Applied));
    }
    assert_eq!(catalog.apply(&lease(ALICE, 2)), Ok(Effect::Settled));
    assert_eq!(catalog.apply(&bound(2)), Err(Refusal::OutOfStep), "version 1 is not released");
    let Operation::Bind { record, body, .. } = bound(2) else { unreachable!() };
    let release = Some(signed(ALICE, Release::of(&"b/k".parse().unwrap(), ObjectId([1; 16]))));
    assert_eq!(catalog.apply(&Operation::Bind { record, body, release }), Err(Refusal::NoLease));
}

#[test]
fn receipts_and_vouches_count_only_from_the_core() {
    let mut catalog = Catalog::new();
    assert_eq!(catalog.apply(&record(ALICE, BOB)), Err(Refusal::OutOfStep));
    assert_eq!(catalog.apply(&record(ALICE, NODE)), Ok(Effect::Applied));

    assert_eq!(catalog.apply(&admit(BOB, NODE, Stage::Ticket)), Ok(Effect::Settled));
    assert_eq!(catalog.apply(&admit(STRANGER, NODE, Stage::Ticket)), Err(Refusal::UsedInvitation));
    for stage in [Stage::Ticket, Stage::Owner] {
        assert_eq!(Catalog::empty().apply(&admit(BOB, BOB, stage)), Err(Refusal::OutOfStep));
    }
}

#[test]
fn one_owners_receipts_are_of_no_use_to_another() {
    let Operation::Record { record: own, .. } = record(BOB, NODE) else { unreachable!() };
    let Operation::Record { record, receipts } = record(ALICE, NODE) else { unreachable!() };
    let with_receipts =
        |record| Catalog::new().apply(&Operation::Record { record, receipts: receipts.clone() });
    assert_eq!(with_receipts(own), Err(datacube_overlay::Error::Signature.into()));
    assert_eq!(with_receipts(signed(BOB, record.unverified().clone())), Err(Refusal::MALFORMED));
}

#[test]
fn a_body_must_be_the_one_that_was_signed() {
    let swapped = bind(ALICE, 1, Some(Layout::Inline { hash: Id::of(b"signed") }), "other");
    assert_eq!(Catalog::new().apply(&swapped), Err(Refusal::MALFORMED));
}

#[test]
fn a_lost_entry_shows_in_the_digest() {
    let catalog = Catalog::new();
    catalog
        .store
        .write(
            Batch::new()
                .delete(Generation::default().key(&table::owner(&identity(BOB).public_key()).0))
                .clone(),
        )
        .unwrap();
    assert!(!catalog.state().is_intact());
}

#[test]
fn a_catalog_that_is_read_anew_keeps_the_scan_of_a_half_and_not_of_the_whole() {
    let state = Catalog::new().state();
    let emptied = || MemoryStore::new().snapshot().unwrap();
    let half = Label::of(&"b".parse::<BucketName>().unwrap().position(), 1).span();
    let digest = state.scan(half).unwrap();
    assert!(digest.bytes() > 0);
    assert!(state.reread(emptied()).scan(half).unwrap() == digest);
    assert!(state.is_intact() && !state.reread(emptied()).is_intact());
}

/// Stored catalogs and logs are unreadable if these ever change.
#[test]
fn golden_bytes_pin_the_operations_and_the_catalog() {
    let mut catalog = Catalog::new();
    let mut log = admit(BOB, NODE, Stage::Ticket).to_bytes().to_vec();
    let extent = Extent {
        segment: Id([1; 32]),
        content: Id([6; 32]),
        root: [2; 32],
        salt: [3; 16],
        plain_bytes: 4,
    };
    let indexed =
        bind(ALICE, 2, Some(Layout::Indexed(vec![Index { extent, covered_bytes: 5 }])), "");
    let enrol = Operation::Enrol(signed(
        ALICE,
        Enrolment { name: "b".parse().unwrap(), revision: 0, is_struck_off: false },
    ));
    for operation in [
        enrol,
        lease(ALICE, 0),
        record(ALICE, NODE),
        inline(ALICE, 1, "body"),
        indexed,
        object_tests::open(2),
        object_tests::part(2, 1, 7),
    ] {
        assert_eq!(catalog.apply(&operation), Ok(Effect::Applied));
        log.extend(operation.to_bytes());
    }
    let hashes = [Id::of(&log), Id::of(&Summary(vec![catalog.tip.part()]).to_bytes())];
    assert_eq!(format!("{:.16} {:.16}", hashes[0], hashes[1]), "72a8af09fbeb8407 7c8cab0f07a57b57");
}

proptest! {
    #[test]
    fn no_altered_operation_is_applied(which in 0..3usize, at in any::<prop::sample::Index>(), bit in 0..8u8) {
        let genuine: Bytes = [lease(ALICE, 0), record(ALICE, NODE), inline(ALICE, 1, "body")][which].to_bytes();
        let mut altered = genuine.to_vec();
        altered[at.index(genuine.len())] ^= 1 << bit;
        prop_assert!(Catalog::new().apply_bytes(&altered).is_err());
        prop_assert!(Catalog::new().apply_bytes(&genuine[..at.index(genuine.len())]).is_err());
    }
}
