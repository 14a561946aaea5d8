//! The rules of protocol level 2: raising the level, tallies, and what a merge keeps.

use crate::records::{DiskSize, Weight};
use datacube_overlay::Labels;
use datacube_overlay::{Id, NodeLabel, Signed};

use super::merge_tests::{name, release, upload, write};
use super::object_tests::{abort, amendment, bind, changed, open, part, with_write_id};
use super::tests::{BOB, Catalog, lease};
use super::{Draft, Effect, Fact, Operation, Tables, Verifier};
use crate::fixtures::{ADMISSION, ALICE, NODE, identity, network, signed};
use crate::records::{
    Clock, ClockReading, Declaration, Discard, KeptVersion, Layout, NameRecord, Release,
    RulesRecord, SettingsRecord, Supported, Timed, UploadOutcome, VersionSettings, Versioning,
};
use crate::{Level, Refusal};

const APPLIED: Result<Effect, Refusal> = Ok(Effect::Applied);
const SETTLED: Result<Effect, Refusal> = Ok(Effect::Settled);
const RIVAL: u64 = 1 << 24;

fn settings(signer: u8, number: u64, voters: &[u8]) -> Operation {
    let record = SettingsRecord {
        level: Level::TWO,
        number,
        ..SettingsRecord::founding(network().genesis())
    };
    let vote = |voter: &u8| {
        (
            identity(*voter).public_key(),
            identity(*voter).sign(network().id(), &Supported(Level::TWO)),
        )
    };
    Operation::Settings {
        position: Id([0; 32]),
        record: signed(signer, record),
        votes: voters.iter().map(vote).collect(),
    }
}

fn label(signer: u8, name: &str) -> Operation {
    Operation::Label(signed(
        signer,
        NodeLabel::first(Id([0; 32]), Labels::new(name.parse().ok(), None)),
    ))
}

fn weigh(signer: u8, number: u64) -> Operation {
    let disk = DiskSize { capacity_bytes: Some(5), is_short_of_room: false };
    Operation::Weigh(signed(signer, Weight { node: Id([0; 32]), number, disk }))
}

fn count(page: u64) -> Operation {
    Operation::Count { bucket: name().bucket().clone(), page }
}

fn merge(record: &Signed<NameRecord>) -> Operation {
    Operation::Merge(record.clone())
}

impl Catalog {
    pub(super) fn upgraded(operations: &[Operation]) -> Self {
        let mut catalog = Self::new();
        catalog.apply_all(&[settings(ADMISSION, 1, &[NODE])]);
        catalog.apply_all(operations);
        catalog
    }

    #[track_caller]
    pub(super) fn apply_all(&mut self, operations: &[Operation]) {
        for operation in operations {
            assert_eq!(self.apply(operation), APPLIED, "{operation:?}");
        }
    }
}

#[test]
fn nothing_of_level_2_is_valid_until_a_quorum_has_raised_the_log_to_it() {
    let mut catalog = Catalog::new();
    let declaration = Declaration { node: Id([9; 32]), key: identity(BOB).public_key() };
    let later =
        [label(ADMISSION, "nas"), count(0), Operation::DeclareDead(signed(ADMISSION, declaration))];
    for operation in &later {
        assert_eq!(catalog.apply(operation), Err(Refusal::Behind));
    }
    for voters in [&[][..], &[BOB]] {
        assert_eq!(catalog.apply(&settings(ADMISSION, 1, voters)), Err(Refusal::OutOfStep));
    }
    assert!(catalog.apply(&settings(ALICE, 1, &[NODE])).is_err());
    catalog.apply_all(&[settings(ADMISSION, 1, &[NODE]), settings(ADMISSION, 3, &[])]);
    assert_eq!(catalog.apply(&settings(ADMISSION, 2, &[])), SETTLED);
    catalog.apply_all(&later);
    assert!(catalog.apply(&label(NODE, "other")).is_err());
    assert_eq!(catalog.outrank().state().level().unwrap(), Level::TWO);
}

#[test]
fn a_tally_that_is_built_between_writes_comes_out_exact() {
    let mut catalog = Catalog::new();
    let put = |catalog: &mut Catalog, key: &str, size: Option<u64>| {
        let name = format!("b/{key}").parse().unwrap();
        let mut manifest = write(ALICE, None, 0, 1).unverified().manifest.clone().unwrap();
        manifest.layout = Layout::Inline { hash: Id::of(b"") };
        let manifest = size.map(|size| crate::records::Manifest { size, ..manifest });
        let previous = catalog.state().name(&name).unwrap();
        let record = NameRecord::after(
            previous.as_ref().map(Signed::unverified),
            name,
            Default::default(),
            manifest,
        );
        catalog.apply_all(&[bind(&signed(ALICE, record), 0)]);
    };
    for key in ["b", "d", "f", "h"] {
        put(&mut catalog, key, Some(1));
    }
    catalog.apply_all(&[settings(ADMISSION, 1, &[NODE]), count(0)]);
    assert_eq!([0, 2].map(|page| catalog.apply(&count(page))), [SETTLED, Err(Refusal::OutOfStep)]);
    for (key, size) in
        [("a", Some(10)), ("b", None), ("d", Some(100)), ("e", Some(1000)), ("h", None)]
    {
        put(&mut catalog, key, size);
    }
    catalog.apply_all(&[count(1), count(2)]);
    put(&mut catalog, "z", Some(10_000));
    let tally = catalog.state().tally(name().bucket()).unwrap().unwrap();
    assert_eq!((tally.objects, tally.bytes, tally.counted_to), (5, 11_111, None));
}

#[test]
fn an_amendment_gives_way_to_the_write_that_released_its_object() {
    let first = write(ALICE, None, 0, 1);
    let second = with_write_id(&amendment(&first, 0, 1), Some(&first), 11);
    let third = with_write_id(&amendment(&second, 0, 1), Some(&second), 12);
    for (object, expected) in [(2, Some(2)), (0, None)] {
        let mut catalog = Catalog::upgraded(&[
            lease(ALICE, 0),
            bind(&first, 0),
            bind(&second, 0),
            bind(&third, 0),
        ])
        .outrank();
        assert_eq!(catalog.apply(&release(ALICE, 1)), Err(Refusal::OutOfStep));
        catalog.apply_all(&[merge(&write(ALICE, Some(&first), RIVAL, object))]);
        assert_eq!(catalog.objects().0, Some(1));
        catalog.apply_all(&[release(ALICE, 1)]);
        assert_eq!((catalog.objects(), catalog.is_released(0)), ((expected, vec![]), true));
        assert_eq!(catalog.apply(&merge(&third)), SETTLED);
    }
}

#[test]
fn an_unrelated_conflict_cannot_take_the_place_of_an_amended_object() {
    let base = write(ALICE, None, 0, 3);
    let first = write(ALICE, Some(&base), 0, 1);
    let amended = with_write_id(&amendment(&first, 0, 1), Some(&first), 11);
    let mut catalog = Catalog::upgraded(&[]).outrank();
    catalog.apply_all(&[merge(&amended), merge(&write(ALICE, Some(&base), RIVAL, 2))]);
    assert_eq!(
        (catalog.apply(&release(ALICE, 1)), catalog.objects()),
        (Err(Refusal::OutOfStep), (Some(1), vec![2]))
    );
}

#[test]
fn a_completion_outranks_an_abort_from_another_era_and_not_one_from_its_own() {
    let mut catalog = Catalog::upgraded(&[open(1), part(1, 1, 7), abort(ALICE)]).outrank();
    assert_eq!(catalog.apply(&merge(&write(ALICE, None, 0, 1))), SETTLED);
    catalog.apply_all(&[merge(&write(ALICE, None, RIVAL, 1))]);
    assert_eq!((catalog.objects(), catalog.is_released(7)), ((Some(1), vec![]), false));
    assert_eq!(catalog.state().pending_deletion(&upload()).unwrap(), None);
}

#[test]
fn two_completions_of_one_upload_both_keep_their_parts_until_both_are_gone() {
    let own = write(ALICE, None, 0, 1);
    let twin = changed(&write(ALICE, None, RIVAL, 1), |it| {
        it.manifest.as_mut().unwrap().layout = Layout::Indexed(Vec::new())
    });
    let unused = Operation::Release(signed(
        ALICE,
        Release { part: 8, ..Release::of(&name(), upload().object) },
    ));
    for is_discarded_first in [true, false] {
        let mut catalog = Catalog::upgraded(&[
            open(1),
            part(1, 1, 7),
            part(1, 2, 8),
            bind(&own, 0),
            unused.clone(),
        ])
        .outrank();
        catalog.apply_all(&[merge(&twin)]);
        assert_eq!((catalog.objects(), catalog.is_released(8)), ((Some(1), vec![1]), false));
        let deletion = write(ALICE, Some(&twin), catalog.state().view().epoch(), 0);
        assert_eq!(catalog.apply(&release(ALICE, 1)), Err(Refusal::OutOfStep));
        let discard = Operation::Discard(signed(
            ALICE,
            Discard { name: name(), era: Default::default(), version: 1 },
        ));
        let [first, last] = match is_discarded_first {
            true => [discard, bind(&deletion, 1)],
            false => [bind(&deletion, 1), release(ALICE, 1)],
        };
        assert_eq!([&first; 2].map(|it| catalog.apply(it)), [APPLIED, SETTLED]);
        assert_eq!(catalog.state().upload_outcome(&upload()).unwrap(), Some(UploadOutcome::Bound));
        catalog.apply_all(&[last]);
        assert_eq!((catalog.objects(), catalog.is_released(0)), ((None, vec![]), true));
    }
}

#[test]
fn an_inline_write_that_both_sides_took_is_no_conflict_and_its_second_body_can_be_dropped() {
    let [own, repeat] = [0, RIVAL].map(|epoch| {
        changed(&write(ALICE, None, epoch, 1), |it| {
            it.manifest.as_mut().unwrap().layout = Layout::Inline { hash: Id::of(b"") }
        })
    });
    let mut catalog = Catalog::upgraded(&[bind(&own, 0)]).outrank();
    assert_eq!([&repeat; 2].map(|it| catalog.apply(&merge(it))), [APPLIED, SETTLED]);
    let is_replaced = |record: &Signed<NameRecord>| {
        let (body, _) = record.unverified().body(record.signer()).unwrap();
        catalog.state().shows(&Fact::Replaced(body)).unwrap()
    };
    assert_eq!(
        (catalog.objects(), is_replaced(&own), is_replaced(&repeat)),
        ((Some(1), vec![]), false, true)
    );
}

#[test]
fn only_a_node_itself_says_its_weight_and_an_old_weight_cannot_be_replayed() {
    let mut catalog = Catalog::upgraded(&[weigh(NODE, 2)]);
    assert_eq!(catalog.apply(&weigh(ADMISSION, 3)), Err(Refusal::Stranger));
    assert_eq!([1, 3].map(|number| catalog.apply(&weigh(NODE, number))), [SETTLED, APPLIED]);
}

/// Nodes of different releases stop understanding each other if these change after a release.
#[test]
fn golden_bytes_pin_the_operations_of_level_2() {
    let declaration = Declaration { node: Id([9; 32]), key: identity(BOB).public_key() };
    let discard = Discard { name: name(), era: Default::default(), version: 1 };
    let operations = [
        settings(ADMISSION, 1, &[NODE]),
        Operation::DeclareDead(signed(ADMISSION, declaration)),
        label(ADMISSION, "nas"),
        count(3),
        Operation::Discard(signed(ALICE, discard)),
        weigh(NODE, 1),
    ];
    let bytes = operations.map(|it| it.to_bytes());
    assert!(bytes.iter().all(|it| it.starts_with(&[2, 0])));
    assert_eq!(format!("{:.16}", Id::of(&bytes.concat())), "ba455fd38a3be13e");
}

#[test]
fn discarding_a_conflict_keeps_its_body_if_a_merge_has_since_made_a_version_of_it() {
    for is_version in [false, true] {
        let mut catalog = Catalog::upgraded(&[]).outrank();
        let inline = |it: &mut NameRecord| {
            it.manifest.as_mut().unwrap().layout = Layout::Inline { hash: Id([7; 32]) }
        };
        let loser = changed(&write(ALICE, None, 0, 1), inline);
        let (key, _) = loser.unverified().body(loser.signer()).unwrap();
        for record in [&loser, &write(ALICE, None, RIVAL, 2)] {
            assert_eq!(catalog.apply(&merge(record)), APPLIED);
        }
        let settings =
            VersionSettings { versioning: Versioning::Enabled, revision: 1, ..Default::default() };
        let rules = RulesRecord {
            bucket: name().bucket().clone(),
            settings,
            expiries: Vec::new(),
            sealed: "".into(),
        };
        assert_eq!(catalog.apply(&Operation::SetRules(signed(ALICE, rules))), APPLIED);
        if is_version {
            let (subject, millis, voter) = (Id([0; 32]), 1 << 40, identity(NODE));
            let signature = voter.sign(network().id(), &Timed(subject, millis));
            let readings = vec![ClockReading { voter: voter.public_key(), millis, signature }];
            let version = KeptVersion::of_name(loser.clone()).unwrap().into();
            catalog.apply_all(&[Operation::MergeVersion {
                version,
                clock: Clock { subject, readings },
            }]);
        }
        let NameRecord { name, era, version, .. } = loser.unverified().clone();
        let discard = Verifier::default()
            .verify(
                &Operation::Discard(signed(ALICE, Discard { name, era, version })).to_bytes(),
                network().genesis(),
            )
            .unwrap();
        let state = catalog.state();
        let mut draft = Draft::new(&state);
        assert_eq!(draft.apply(&discard), APPLIED);
        assert_eq!(
            draft.bodies.iter().any(|(own, body)| *own == key && body.is_none()),
            !is_version
        );
    }
}
