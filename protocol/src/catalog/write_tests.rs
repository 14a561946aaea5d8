//! The rules for writes in the `erasure` class, and for their deadlines.

use datacube_overlay::{Era, Id, Signed};

use super::merge_tests::{name, upload, write};
use super::object_tests::{bind, changed, open};
use super::tests::{BOB, Catalog, lease};
use super::*;
use crate::fixtures::{ALICE, NODE, identity, network, signed};
use crate::records::*;
use crate::{Level, Refusal};

const APPLIED: Result<Effect, Refusal> = Ok(Effect::Applied);
const SETTLED: Result<Effect, Refusal> = Ok(Effect::Settled);

fn segment(byte: u8, part: u64) -> Signed<SegmentRecord> {
    let recipe = Recipe { kind: Kind::Erasure { era: Era::default(), deadline: 0 }, shards: 0 };
    signed(ALICE, SegmentRecord::new(&[byte; 100], recipe, Upload { part, ..upload() }).0)
}

fn naming(segment: &Signed<SegmentRecord>) -> Signed<NameRecord> {
    let SegmentRecord { key, content, root, .. } = *segment.unverified();
    changed(&write(ALICE, None, 0, 1), |record| {
        let manifest = record.manifest.as_mut().unwrap();
        manifest.class = Class::Erasure;
        manifest.layout = Layout::Direct(vec![Extent {
            segment: key,
            content,
            root,
            salt: [0; 16],
            plain_bytes: 84,
        }]);
    })
}

fn run(segment: &Signed<SegmentRecord>, end: Option<End>) -> Operation {
    Operation::Write(signed(ALICE, Write { segments: vec![segment.clone()], end }))
}

fn whole(segment: &Signed<SegmentRecord>) -> Operation {
    run(segment, Some(End::Name(naming(segment), None)))
}

fn part(segment: &Signed<SegmentRecord>) -> Signed<PartRecord> {
    let manifest = naming(segment).unverified().manifest.clone().unwrap();
    signed(
        ALICE,
        PartRecord { name: name(), number: 1, tag: Upload::of_segment(segment).part, manifest },
    )
}

fn expire(catalog: &mut Catalog, segment: &Signed<SegmentRecord>) -> Result<Effect, Refusal> {
    let resolution = Resolution::Expire(segment.clone().into());
    let resolved =
        Resolved { position: Id([0; 32]), term: catalog.state().view().term(), resolution };
    let votes = vec![(identity(NODE).public_key(), identity(NODE).sign(network().id(), &resolved))];
    catalog.apply(&Operation::Resolve { resolved, votes })
}

#[test]
fn an_upload_is_bound_or_aborted_and_never_both() {
    let (first, last) = (segment(1, 0), segment(2, 0));
    let mut catalog = Catalog::upgraded(&[run(&first, None), whole(&last)]);
    assert!(catalog.state().segment(&last.unverified().key).unwrap().is_some());
    assert_eq!((catalog.apply(&whole(&last)), expire(&mut catalog, &first)), (SETTLED, SETTLED));

    let mut catalog = Catalog::upgraded(&[run(&first, None)]);
    assert_eq!(expire(&mut catalog, &last), APPLIED);
    for late in [whole(&last), run(&last, None), lease(ALICE, 1)] {
        assert_eq!(catalog.apply(&late), Err(Refusal::NoLease));
    }
}

#[test]
fn a_lease_outlasts_the_deadline_and_another_era_neither_binds_nor_aborts() {
    let segment = segment(1, 0);
    assert_eq!(expire(&mut Catalog::upgraded(&[lease(ALICE, 1)]), &segment), SETTLED);

    let mut catalog = Catalog::upgraded(&[]).outrank();
    let era = catalog.state().view().era();
    let record = changed(&naming(&segment), |record| record.era = era);
    assert_eq!(catalog.apply(&run(&segment, Some(End::Name(record, None)))), Err(Refusal::NoLease));
    assert_eq!(expire(&mut catalog, &segment), SETTLED);
}

#[test]
fn a_name_or_a_part_is_not_taken_without_its_segments() {
    let mut catalog = Catalog::upgraded(&[lease(ALICE, 1)]);
    assert_eq!(catalog.apply(&bind(&naming(&segment(1, 0)), 0)), Err(Refusal::OutOfStep));
    let mut catalog = Catalog::upgraded(&[open(1)]);
    assert_eq!(catalog.apply(&Operation::Part(part(&segment(1, 5)))), Err(Refusal::OutOfStep));
}

#[test]
fn a_part_expires_only_if_its_upload_was_completed_without_its_being_added() {
    let (added, stray) = (segment(1, 5), segment(2, 6));
    let mut catalog = Catalog::upgraded(&[open(1), run(&added, Some(End::Part(part(&added))))]);
    assert_eq!(expire(&mut catalog, &stray), SETTLED);
    catalog.apply_all(&[bind(&naming(&added), 0)]);
    assert_eq!((expire(&mut catalog, &added), expire(&mut catalog, &stray)), (SETTLED, APPLIED));
    let outcome = |it| catalog.state().upload_outcome(&Upload::of_segment(it)).unwrap();
    assert_eq!(
        (outcome(&added), outcome(&stray)),
        (None, Some(UploadOutcome::Aborted(Era::default())))
    );
}

#[test]
fn a_write_is_of_one_upload_and_one_owner_and_of_level_two() {
    let mut catalog = Catalog::upgraded(&[]);
    let of_bob = Operation::Write(signed(BOB, Write { segments: vec![segment(1, 0)], end: None }));
    let mixed = Operation::Write(signed(
        ALICE,
        Write { segments: vec![segment(1, 0), segment(1, 5)], end: None },
    ));
    let empty = Operation::Write(signed(ALICE, Write { segments: Vec::new(), end: None }));
    let of_other = run(&segment(1, 0), Some(End::Name(write(ALICE, None, 0, 2), None)));
    for operation in [of_bob, mixed, empty, of_other] {
        assert_eq!(catalog.apply(&operation), Err(Refusal::MALFORMED));
    }
    let record = naming(&segment(1, 0));
    for operation in [whole(&segment(1, 0)), bind(&record, 0), Operation::Merge(record.clone())] {
        assert_eq!(
            (operation.level(), Catalog::new().apply(&operation)),
            (Level::TWO, Err(Refusal::Behind))
        );
    }
    assert_eq!(Answer::Name(Some(record.into())).level(), Level::TWO);
}
