use super::*;
use crate::fixtures::{identity, network};

const OWNER: PublicKey = PublicKey([1; 32]);
const SEGMENT: [u8; 10_000] = [7; 10_000];

fn record(kind: Kind, shards: u32) -> SegmentRecord {
    let upload = Upload { bucket: Id([0; 32]), object: ObjectId([0; 16]), owner: OWNER, part: 0 };
    SegmentRecord::new(&SEGMENT, Recipe { kind, shards }, upload).0
}

#[test]
fn a_writer_cannot_plant_a_bad_encoding() {
    for honest in
        [record(Kind::Hybrid, 24), record(Kind::Lean, 24), record(Kind::Archive { needed: 7 }, 14)]
    {
        assert!(honest.describes(&SEGMENT) && !honest.describes(&SEGMENT[1..]));
        let edits: [fn(&mut SegmentRecord); 5] = [
            |record| record.fingerprints[13][0] ^= 1,
            |record| record.root[0] ^= 1,
            |record| record.bytes += 1,
            |record| record.sufficient -= 1,
            |record| record.fingerprints.truncate(record.sufficient as usize - 1),
        ];
        for edit in edits {
            let mut planted = honest.clone();
            edit(&mut planted);
            assert!(!planted.describes(&SEGMENT));
        }
    }
}

#[test]
fn one_key_has_one_record_and_one_owner() {
    let network = *network().id();
    let owner = identity(1);
    let thief = identity(2);
    let passes = |who, record: SegmentRecord| {
        crate::records::VerifiedRecord::new(Signed::new(record, who, &network), &network).is_ok()
    };
    for (kind, shards) in [
        (Kind::Hybrid, 24),
        (Kind::Lean, 24),
        (Kind::Archive { needed: 7 }, 14),
        (Kind::Replicated { copies: 3 }, 0),
        (Kind::Private { in_cloud: 20 }, 60),
    ] {
        let mut honest = record(kind, shards);
        honest.key = honest.key_for(&owner.public_key());
        assert!(passes(&owner, honest.clone()) && !passes(&thief, honest.clone()));
        let edits: [fn(&mut SegmentRecord); 6] = [
            |it| it.bytes += 1,
            |it| it.root[0] ^= 1,
            |it| it.content.0[0] ^= 1,
            |it| it.object.0[0] ^= 1,
            |it| it.part += 1,
            |it| match it.fingerprints.last_mut() {
                Some(last) => last[0] ^= 1,
                None => it.bucket.0[0] ^= 1,
            },
        ];
        for edit in edits {
            let mut second = honest.clone();
            edit(&mut second);
            assert!(second.is_well_formed() && !passes(&owner, second));
        }
    }
}

#[test]
fn no_holder_takes_what_it_could_not_prove_whatever_the_record_says() {
    let mut private = record(Kind::Private { in_cloud: 20 }, 60);
    private.fingerprints[30] = private.kind.scheme().fingerprint(&[1]);
    assert!(!private.is_shard(30, &[1]));

    let mut lean = record(Kind::Lean, 24);
    assert!(lean.can_prove(&SEGMENT));
    lean.root[0] ^= 1;
    assert!(lean.is_segment(&SEGMENT) && !lean.can_prove(&SEGMENT));
}

#[test]
fn no_roster_gives_one_node_more_than_it_may_have() {
    let is_sound = |mut record: SegmentRecord, places: std::ops::Range<usize>| {
        record.roster.holders[places].fill(Some(Id([1; 32])));
        record.is_well_formed()
    };
    let private = || record(Kind::Private { in_cloud: 20 }, 60);
    assert!(
        is_sound(private(), 20..52) && !is_sound(private(), 20..53) && !is_sound(private(), 19..21)
    );
    assert!(
        !is_sound(record(Kind::Replicated { copies: 3 }, 0), 0..2)
            && !is_sound(record(Kind::Lean, 24), 0..2)
    );
}

#[test]
fn an_erasure_record_is_small_and_shares_the_home_of_its_bucket() {
    let mut record = record(Kind::Erasure { era: Default::default(), deadline: 9 }, 0);
    assert!(record.is_well_formed() && record.key.0[..8] == [0; 8] && record.key.0[8..] != [0; 24]);
    for place in 0..36 {
        record.roster.holders[place] = Some(Id([place as u8 % 12; 32]));
    }
    let mut bytes = encoding::encode(&record);
    assert_eq!(encoding::decode::<SegmentRecord>(&bytes).as_ref(), Ok(&record));
    assert_eq!((bytes.len(), format!("{:.16}", Id::of(&bytes))), (680, "87a1129c2d015134".into()));
    // The last place, which is followed only by the empty list of former holders.
    let last = bytes.len() - 9;
    bytes[last] = 13;
    assert!(encoding::decode::<SegmentRecord>(&bytes).is_err());
}
