//! The rules for conditional writes, amendments, multipart uploads, and deleting buckets.

use datacube_overlay::Signed;

use super::merge_tests::{name, release, upload, write};
use super::tests::{BOB, Catalog, lease};
use super::*;
use crate::error::Refusal;
use crate::fixtures::{ALICE, identity, signed};
use crate::records::*;

const APPLIED: Result<Effect, Refusal> = Ok(Effect::Applied);
const SETTLED: Result<Effect, Refusal> = Ok(Effect::Settled);

pub(super) fn changed(
    record: &Signed<NameRecord>,
    change: impl FnOnce(&mut NameRecord),
) -> Signed<NameRecord> {
    let mut record = record.unverified().clone();
    change(&mut record);
    signed(ALICE, record)
}

pub(super) fn with_write_id(
    record: &Signed<NameRecord>,
    previous: Option<&Signed<NameRecord>>,
    write_id: u8,
) -> Signed<NameRecord> {
    changed(record, |it| {
        *it = it
            .clone()
            .with_write_id(previous.map(Signed::unverified), Some(ObjectId([write_id; 16])))
    })
}

pub(super) fn amendment(
    previous: &Signed<NameRecord>,
    epoch: u64,
    object: u8,
) -> Signed<NameRecord> {
    changed(&write(ALICE, Some(previous), epoch, object), |it| {
        it.manifest.as_mut().unwrap().is_amended = true
    })
}

/// An operation that binds `record` and releases the object numbered `replaced`, unless that is 0.
pub(super) fn bind(record: &Signed<NameRecord>, replaced: u8) -> Operation {
    let release =
        (replaced > 0).then(|| signed(ALICE, Release::of(&name(), ObjectId([replaced; 16]))));
    Operation::Bind { record: record.clone(), body: "".into(), release }
}

pub(super) fn open(object: u8) -> Operation {
    let object = ObjectId([object; 16]);
    let description = "".into();
    Operation::Open(signed(
        ALICE,
        MultipartUpload {
            name: name(),
            object,
            started_millis: 0,
            class: Class::Hybrid,
            copies: 3,
            nines: 5,
            shards: 24,
            description,
        },
    ))
}

pub(super) fn part(object: u8, number: u32, tag: u64) -> Operation {
    let manifest = write(ALICE, None, 0, object).unverified().manifest.clone().unwrap();
    Operation::Part(signed(ALICE, PartRecord { name: name(), number, tag, manifest }))
}

pub(super) fn abort(who: u8) -> Operation {
    Operation::Release(signed(
        who,
        Release { is_abort: true, ..Release::of(&name(), upload().object) },
    ))
}

impl Catalog {
    fn with(operations: &[Operation]) -> Self {
        let mut catalog = Self::new();
        operations.iter().for_each(|operation| assert_eq!(catalog.apply(operation), APPLIED));
        catalog
    }

    fn has_parts(&self) -> bool {
        self.state().has_any(&table::slots(name().bucket(), upload().object)).unwrap()
    }

    pub(super) fn is_released(&self, part: u64) -> bool {
        matches!(
            self.state().upload_outcome(&Upload { part, ..upload() }).unwrap(),
            Some(UploadOutcome::Released(_))
        )
    }

    fn ask_bucket(&self) -> Result<Answer, Refusal> {
        self.state().answer(&identity(ALICE).public_key(), &Query::Bucket(name().bucket().clone()))
    }

    fn next_claim(&self, is_deleted: bool) -> Operation {
        let old = self.state().bucket(name().bucket()).unwrap().unwrap().unverified().clone();
        Operation::Claim(signed(
            ALICE,
            BucketRecord { revision: old.revision + 1, is_deleted, ..old },
        ))
    }
}

#[test]
fn only_the_conditional_write_that_landed_is_told_so_even_once_it_is_overwritten() {
    let [winner, loser] = [1, 2].map(|it| with_write_id(&write(ALICE, None, 0, it), None, it + 10));
    let mut catalog = Catalog::with(&[
        lease(ALICE, 0),
        bind(&winner, 0),
        bind(&write(ALICE, Some(&winner), 0, 0), 1),
    ]);
    assert_eq!(catalog.apply(&bind(&winner, 0)), SETTLED);
    assert_eq!(catalog.apply(&bind(&loser, 0)), Err(Refusal::Superseded));
}

#[test]
fn a_blind_write_that_loses_only_to_conditional_ones_is_not_told_that_it_landed() {
    let first = write(ALICE, None, 0, 1);
    let second = with_write_id(&amendment(&first, 0, 1), Some(&first), 11);
    let third = with_write_id(&amendment(&second, 0, 1), Some(&second), 12);
    let mut catalog =
        Catalog::with(&[lease(ALICE, 0), bind(&first, 0), bind(&second, 0), bind(&third, 0)]);
    assert_eq!(
        catalog.apply(&bind(&write(ALICE, Some(&first), 0, 0), 1)),
        Err(Refusal::Superseded)
    );
    assert_eq!(catalog.apply(&bind(&first, 0)), SETTLED);
}

#[test]
fn an_amendment_keeps_its_object_and_can_bring_in_no_other() {
    let first = write(ALICE, None, 0, 1);
    let mut catalog = Catalog::with(&[lease(ALICE, 0), bind(&first, 0)]);
    assert_eq!(catalog.apply(&bind(&amendment(&first, 0, 2), 0)), Err(Refusal::OutOfStep));
    assert_eq!(catalog.apply(&bind(&amendment(&first, 0, 1), 1)), Err(Refusal::OutOfStep));
    assert_eq!(catalog.apply(&bind(&amendment(&first, 0, 1), 0)), APPLIED);
    assert!(!catalog.is_released(0));

    let mut catalog = Catalog::new().outrank();
    let second = amendment(&first, 0, 1);
    for record in [&first, &second] {
        assert_eq!(catalog.apply(&Operation::Merge(record.clone())), APPLIED);
    }
    assert_eq!(
        (catalog.state().name(&name()).unwrap(), catalog.objects().1),
        (Some(second), vec![])
    );
}

#[test]
fn completing_ends_a_multipart_upload_and_its_parts_last_as_long_as_the_object() {
    let mut catalog = Catalog::with(&[open(1), part(1, 1, 7), part(1, 1, 8), part(1, 2, 9)]);
    assert_eq!([open(1), part(1, 1, 7), part(1, 1, 8)].map(|it| catalog.apply(&it)), [SETTLED; 3]);
    assert_eq!(
        [part(1, 0, 5), part(1, 3, 0)].map(|it| catalog.apply(&it)),
        [Err(Refusal::MALFORMED), Err(Refusal::MALFORMED)]
    );
    assert_eq!(
        (catalog.apply(&abort(BOB)), catalog.has_parts()),
        (APPLIED, true),
        "Bob's abort must not affect Alice's upload"
    );

    let whole = write(ALICE, None, 0, 1);
    assert_eq!((catalog.apply(&bind(&whole, 0)), catalog.has_parts()), (APPLIED, false));
    assert_eq!(
        [abort(ALICE), part(1, 3, 5), open(1)].map(|it| catalog.apply(&it)),
        [Err(Refusal::NoLease), Err(Refusal::NoLease), SETTLED]
    );
    assert_eq!(
        catalog.apply(&Operation::Release(signed(
            ALICE,
            Release { part: 7, ..Release::of(&name(), upload().object) }
        ))),
        APPLIED
    );
    assert_eq!([0, 7, 8].map(|part| catalog.is_released(part)), [false, true, false]);
    assert_eq!(catalog.apply(&release(ALICE, 1)), Err(Refusal::OutOfStep));
    assert_eq!(catalog.apply(&bind(&write(ALICE, Some(&whole), 0, 0), 1)), APPLIED);
    assert!(catalog.is_released(8));
}

#[test]
fn a_multipart_upload_ends_when_it_is_aborted_or_was_completed_across_a_failover() {
    let mut catalog = Catalog::with(&[open(1), part(1, 1, 7), abort(ALICE)]);
    let whole = write(ALICE, None, 0, 1);
    assert!(!catalog.has_parts() && catalog.is_released(7));
    assert_eq!(catalog.apply(&bind(&whole, 0)), Err(Refusal::NoLease));

    let mut catalog = Catalog::with(&[open(1), part(1, 1, 7)]).outrank();
    assert_eq!((catalog.apply(&Operation::Merge(whole)), catalog.has_parts()), (APPLIED, false));
    assert_eq!(catalog.apply(&abort(ALICE)), Err(Refusal::NoLease));
}

#[test]
fn only_an_empty_bucket_is_deleted_and_a_merge_that_fills_it_brings_it_back() {
    let mut catalog = Catalog::with(&[open(1)]);
    let first = write(ALICE, None, 0, 1);
    for step in [bind(&first, 0), bind(&write(ALICE, Some(&first), 0, 0), 1)] {
        assert_eq!(catalog.apply(&catalog.next_claim(true)), Err(Refusal::NotEmpty));
        assert_eq!(catalog.apply(&step), APPLIED);
    }
    assert_eq!(
        (catalog.apply(&catalog.next_claim(true)), catalog.ask_bucket()),
        (APPLIED, Err(Refusal::NoSuchBucket))
    );
    assert_eq!(catalog.apply(&tests::claim(BOB)), Err(Refusal::NotOwner));
    assert_eq!(catalog.apply(&open(2)), Err(Refusal::NoLease));

    let mut catalog = catalog.outrank();
    let beside = write(ALICE, Some(&write(ALICE, Some(&first), 1 << 24, 2)), 1 << 24, 3);
    assert_eq!(catalog.apply(&Operation::Merge(beside)), APPLIED);
    assert!(catalog.ask_bucket().is_ok());
}

#[test]
fn a_batch_sees_its_own_names_when_it_deletes_a_bucket() {
    let catalog = Catalog::with(&[lease(ALICE, 0)]);
    let state = catalog.state();
    let first = write(ALICE, None, 0, 1);
    let deletion = catalog.next_claim(true);
    let mut draft = Draft::new(&state);
    let batch =
        [bind(&first, 0), deletion.clone(), bind(&write(ALICE, Some(&first), 0, 0), 1), deletion];
    let verdicts = batch.map(|it| {
        draft.apply(&Verifier::default().verify(&it.to_bytes(), state.genesis()).unwrap())
    });
    assert_eq!(verdicts, [APPLIED, Err(Refusal::NotEmpty), APPLIED, APPLIED]);
}
