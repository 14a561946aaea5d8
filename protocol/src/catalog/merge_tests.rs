//! The rules for merging records from the other side of a failover, and for ending uploads.

use datacube_overlay::{Change, Era, Id, Signed};

use super::tests::{BOB, Catalog, lease, record};
use super::*;
use crate::error::Refusal;
use crate::fixtures::{ALICE, NODE, identity, network, signed};
use crate::records::*;

const OLD: u64 = 0;
const RIVAL: u64 = 1 << 24;

pub(super) fn name() -> ObjectName {
    "b/k".parse().unwrap()
}

/// The record after `previous` in the era of `epoch`. It binds the object with the number `object`,
/// or is a tombstone if `object` is 0.
pub(super) fn write(
    who: u8,
    previous: Option<&Signed<NameRecord>>,
    epoch: u64,
    object: u8,
) -> Signed<NameRecord> {
    let class = Class::Hybrid;
    let cipher = Cipher::Aes256Gcm;
    let layout = Layout::Direct(Vec::new());
    let manifest = Manifest {
        id: ObjectId([object; 16]),
        size: 0,
        written_millis: 0,
        class,
        cipher,
        layout,
        description: "".into(),
        is_amended: false,
    };
    signed(
        who,
        NameRecord::after(
            previous.map(Signed::unverified),
            name(),
            Era::of(epoch),
            (object > 0).then_some(manifest),
        ),
    )
}

pub(super) fn release(who: u8, object: u8) -> Operation {
    Operation::Release(signed(who, Release::of(&name(), ObjectId([object; 16]))))
}

pub(super) fn upload() -> Upload {
    Upload::new(name().bucket(), ObjectId([1; 16]), &identity(ALICE).public_key())
}

impl Catalog {
    pub(super) fn outrank(mut self) -> Self {
        let view = self.state().view().clone();
        let reconfiguration = Reconfiguration {
            position: Id([0; 32]),
            term: view.term(),
            epoch: view.epoch(),
            change: Change::Outrank,
            absorbed: None,
        };
        let votes = vec![(
            identity(NODE).public_key(),
            identity(NODE).sign(network().id(), &reconfiguration),
        )];
        assert_eq!(
            self.apply(&Operation::Reconfigure { reconfiguration, votes }),
            Ok(Effect::Applied)
        );
        self.tip =
            Tip::successors(&[&self.tip], self.tip.ending.as_ref().unwrap().clusters().unwrap())
                .unwrap()
                .remove(0);
        self
    }

    fn resolve(&mut self, resolution: Resolution, voter: u8) -> Result<Effect, Refusal> {
        let resolved =
            Resolved { position: Id([0; 32]), term: self.state().view().term(), resolution };
        let votes =
            vec![(identity(voter).public_key(), identity(voter).sign(network().id(), &resolved))];
        self.apply(&Operation::Resolve { resolved, votes })
    }

    /// The numbers of the current object, and of the conflicts that can be fetched.
    pub(super) fn objects(&self) -> (Option<u8>, Vec<u8>) {
        let number =
            |record: &Signed<NameRecord>| record.unverified().object().map(|object| object.0[0]);
        let conflicts = self
            .state()
            .conflicts(&name())
            .unwrap()
            .into_iter()
            .filter(|conflict| !conflict.is_discarded);
        (
            self.state().name(&name()).unwrap().and_then(|it| number(&it)),
            conflicts.filter_map(|it| number(&it.record)).collect(),
        )
    }
}

#[test]
fn in_any_order_a_merge_keeps_the_last_write_of_each_side_and_nothing_overwritten() {
    let base = write(ALICE, None, OLD, 1);
    let own = write(ALICE, Some(&base), OLD, 2);
    let theirs = write(ALICE, Some(&base), RIVAL, 3);
    let records = [base, own, write(ALICE, Some(&theirs), RIVAL, 4), theirs];
    for order in (0..256)
        .map(|n| [n & 3, n >> 2 & 3, n >> 4 & 3, n >> 6])
        .filter(|order| (0..4).all(|n| order.contains(&n)))
    {
        let mut catalog = Catalog::new().outrank();
        order
            .iter()
            .for_each(|at| _ = catalog.apply(&Operation::Merge(records[*at].clone())).unwrap());
        assert_eq!(catalog.objects(), (Some(4), vec![2]), "{order:?}");
        assert_eq!(catalog.apply(&release(ALICE, 4)), Err(Refusal::OutOfStep));
        assert_eq!(catalog.apply(&release(ALICE, 2)), Ok(Effect::Applied));
        assert!(
            records
                .iter()
                .all(|record| catalog.apply(&Operation::Merge(record.clone()))
                    == Ok(Effect::Settled))
        );
        assert_eq!(catalog.objects(), (Some(4), vec![]));
    }
}

#[test]
fn a_deletion_covers_what_it_deleted_and_not_a_write_beside_it() {
    let mut catalog = Catalog::new().outrank();
    let base = write(ALICE, None, OLD, 1);
    for record in [
        write(ALICE, Some(&base), RIVAL, 0),
        base.clone(),
        write(ALICE, Some(&base), OLD, 2),
        write(BOB, None, RIVAL, 5),
    ] {
        catalog.apply(&Operation::Merge(record)).unwrap();
    }
    assert_eq!(catalog.objects(), (None, vec![2, 5]));
    assert_eq!(catalog.apply(&release(BOB, 2)), Ok(Effect::Applied));
    assert_eq!(catalog.objects(), (None, vec![2, 5]), "an owner cannot discard another's conflict");
}

#[test]
fn an_abort_takes_a_quorum_and_the_latest_lease_and_then_nothing_revives_the_upload() {
    let mut catalog = Catalog::new();
    [lease(ALICE, 0), lease(ALICE, 1), record(ALICE, NODE)]
        .iter()
        .for_each(|operation| _ = catalog.apply(operation).unwrap());
    assert_eq!(catalog.resolve(Resolution::Abort(upload(), 0), NODE), Ok(Effect::Settled));
    assert_eq!(catalog.resolve(Resolution::Abort(upload(), 1), BOB), Err(Refusal::OutOfStep));
    assert_eq!(catalog.resolve(Resolution::Abort(upload(), 1), NODE), Ok(Effect::Applied));

    let record = write(ALICE, None, OLD, 1);
    assert_eq!(catalog.apply(&lease(ALICE, 2)), Err(Refusal::NoLease));
    assert_eq!(
        catalog.apply(&Operation::Bind { record: record.clone(), body: "".into(), release: None }),
        Err(Refusal::NoLease)
    );
    assert_eq!(
        catalog.apply(&Operation::Merge(write(ALICE, None, OLD, 2))),
        Err(Refusal::OutOfStep)
    );
    let mut catalog = catalog.outrank();
    assert_eq!(catalog.apply(&Operation::Merge(record)), Ok(Effect::Settled));
    assert_eq!(
        catalog.apply(&Operation::Merge(write(ALICE, None, RIVAL, 1))),
        Ok(Effect::Applied),
        "the record is kept as a conflict"
    );
    assert_eq!(
        (catalog.state().upload_outcome(&upload()).unwrap(), catalog.objects()),
        (Some(UploadOutcome::Bound), (None, vec![1]))
    );
}

#[test]
fn after_a_failover_an_upload_from_before_can_be_released_but_neither_bound_nor_aborted() {
    let mut catalog = Catalog::new();
    assert_eq!(catalog.apply(&lease(ALICE, 0)), Ok(Effect::Applied));
    let mut catalog = catalog.outrank();
    let record = write(ALICE, None, catalog.state().view().epoch(), 1);
    for operation in [lease(ALICE, 1), Operation::Bind { record, body: "".into(), release: None }] {
        assert_eq!(catalog.apply(&operation), Err(Refusal::NoLease));
    }
    assert_eq!(catalog.resolve(Resolution::Abort(upload(), 0), NODE), Ok(Effect::Settled));
    assert_eq!(catalog.state().upload_outcome(&upload()).unwrap(), None);
    assert_eq!(catalog.apply(&release(ALICE, 1)), Ok(Effect::Applied));
}

#[test]
fn other_owners_can_neither_drop_a_body_nor_crowd_out_a_conflict() {
    let inline = |who, earlier: Option<&Signed<NameRecord>>, epoch| {
        let mut record = write(who, earlier, epoch, who).unverified().clone();
        record.manifest.as_mut().unwrap().layout = Layout::Inline { hash: Id([who; 32]) };
        signed(who, record)
    };
    let mut catalog = Catalog::new().outrank();
    let own = inline(ALICE, None, OLD);
    let twin = inline(BOB, None, OLD);
    let (body, _) = own.unverified().body(own.signer()).unwrap();
    catalog.apply(&Operation::Merge(twin)).unwrap();
    let state = catalog.state();
    let discard = release(BOB, BOB).to_bytes();
    let mut draft = Draft::new(&state);
    draft.apply(&Verifier::default().verify(&discard, network().genesis()).unwrap()).unwrap();
    assert!(matches!(&draft.bodies[..], [(dropped, None)] if *dropped != body));
    catalog.apply(&release(BOB, BOB)).unwrap();
    assert!(!catalog.state().shows(&Fact::Replaced(body)).unwrap());

    let merges = (10..80).map(|who| catalog.apply(&Operation::Merge(write(who, None, OLD, who))));
    assert_eq!(merges.last(), Some(Err(Refusal::Busy)));
    for record in [own, write(ALICE, None, RIVAL, 1)] {
        assert_eq!(catalog.apply(&Operation::Merge(record)), Ok(Effect::Applied));
    }
    assert!(catalog.objects().1.contains(&ALICE));
}

#[test]
fn a_merge_brings_the_release_of_an_object_and_not_that_of_a_part() {
    let catalog = Catalog::new();
    for (part, operations) in [(0, 1), (7, 0)] {
        let release = signed(ALICE, Release { part, ..Release::of(&name(), ObjectId([1; 16])) });
        let key = table::upload_outcome(&Upload::of_release(&release)).0;
        let value = datacube_overlay::encoding::encode(&UploadOutcome::Released(release.into()));
        let entry = catalog.state().entry(&key, &value).unwrap();
        assert!(matches!(entry, Entry::Operations(brought) if brought.len() == operations));
    }
}
