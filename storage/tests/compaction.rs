//! The pack store returns space, and loses and revives nothing in doing so.
#![cfg(test)]

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use datacube_storage::*;
use proptest::collection::vec;
use proptest::prelude::*;

fn compact(store: &PackStore) {
    while store.compact(false).unwrap() {}
}

fn disk_bytes(directory: &Path) -> u64 {
    fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().metadata().unwrap().len()).sum()
}

fn contents(reader: &dyn Reader) -> BTreeMap<Vec<u8>, Bytes> {
    let keys = reader.keys(b"", None, usize::MAX).unwrap();
    keys.into_iter().map(|key| (key.clone(), reader.get(&key).unwrap().unwrap())).collect()
}

/// What a crash now would leave, with the index or without.
fn reopened(directory: &Path, keeps_index: bool) -> BTreeMap<Vec<u8>, Bytes> {
    let image = tempfile::tempdir().unwrap();
    for entry in fs::read_dir(directory).unwrap().map(Result::unwrap) {
        if keeps_index || entry.file_name() != "index.redb" {
            fs::copy(entry.path(), image.path().join(entry.file_name())).unwrap();
        }
    }
    contents(&PackStore::open(&image).unwrap())
}

#[test]
fn the_index_shrinks_after_a_burst_of_writes_that_deleted_nothing() {
    let directory = tempfile::tempdir().unwrap();
    let store = PackStore::open(&directory).unwrap();
    // Each batch is enough to reach the index's file, and changes every page of it.
    let write = |number: u8| {
        let mut batch = Batch::new();
        (0..3000u16).for_each(|at| _ = batch.put([&at.to_be_bytes()[..], &[number]].concat(), ""));
        store.write(batch).unwrap();
        store.snapshot().unwrap()
    };
    let (snapshots, swollen) = (Vec::from_iter((0..40).map(write)), disk_bytes(directory.path()));
    (0..2).for_each(|_| compact(&store));
    assert!(disk_bytes(directory.path()) < swollen / 8, "{swollen}");
    assert_eq!(contents(&*snapshots[9]).len(), 30_000);
    assert_eq!(reopened(directory.path(), true).len(), 120_000);
}

#[test]
fn space_comes_back_from_packs_and_index_once_no_snapshot_needs_it() {
    let directory = tempfile::tempdir().unwrap();
    let store = PackStore::open(&directory).unwrap();
    let key = |number: u32| [&[7; 100][..], &number.to_be_bytes()].concat();
    for number in 0..20_000 {
        store.write(Batch::new().put(key(number), vec![number as u8; 5000]).clone()).unwrap();
    }
    let (snapshot, full) = (store.snapshot().unwrap(), disk_bytes(directory.path()));
    let mut batch = Batch::new();
    (1..20_000).for_each(|number| _ = batch.delete(key(number)));
    store.write(batch).unwrap();

    compact(&store);
    assert_eq!(contents(&*snapshot).len(), 20_000);
    drop(snapshot);
    compact(&store);
    let left = disk_bytes(directory.path());
    assert!(left < full / 500 && store.used_bytes() < 6000, "{left} of {full} bytes are left");
    assert_eq!(Vec::from_iter(reopened(directory.path(), true).into_keys()), [key(0)]);
}

#[test]
fn a_store_does_not_look_fuller_while_it_is_compacted() {
    let directory = tempfile::tempdir().unwrap();
    let store = PackStore::open(&directory).unwrap();
    for number in [0, 1, 2, 0, 1] {
        store.write(Batch::new().put([number], vec![number; 1 << 20]).clone()).unwrap();
    }
    let (snapshot, before) = (store.snapshot().unwrap(), store.used_bytes());
    compact(&store);
    assert!(disk_bytes(directory.path()) > 8 << 20, "the snapshot keeps the old pack");
    assert!(store.used_bytes().abs_diff(before) < 1000);
    drop(snapshot);
    compact(&store);
    assert!(store.used_bytes().abs_diff(3 << 20) < 1000);
}

#[test]
fn a_deletion_outlives_its_pack_while_an_older_one_has_the_value() {
    let directory = tempfile::tempdir().unwrap();
    let store = PackStore::open(&directory).unwrap();
    store.write(Batch::new().put("doomed", "old").clone()).unwrap();
    for number in 0..8 {
        store.write(Batch::new().put([number], vec![0; 8 << 20]).clone()).unwrap();
    }
    for round in 0..3 {
        let mut batch = Batch::new();
        batch.put("filler", vec![0; 1 << 20]).delete("filler");
        if round == 0 {
            batch.put("doomed", "new").delete("doomed");
        }
        store.write(batch).unwrap();
        compact(&store);
        assert!(store.used_bytes() < (64 << 20) + 1000);
    }
    assert_eq!(reopened(directory.path(), false).len(), 8);
}

#[test]
fn a_pack_stays_until_its_rotted_value_is_replaced() {
    let directory = tempfile::tempdir().unwrap();
    let store = PackStore::open(&directory).unwrap();
    let mut batch = Batch::new();
    batch
        .put("rots", vec![1; 1000])
        .put("sound", "x")
        .put("filler", vec![0; 1 << 20])
        .delete("filler");
    store.write(batch).unwrap();
    let mut files = fs::read_dir(&directory).unwrap().map(|entry| entry.unwrap().path());
    let pack = files.find(|path| path.extension().unwrap() == "pack").unwrap();
    std::os::unix::fs::FileExt::write_all_at(
        &fs::File::options().write(true).open(&pack).unwrap(),
        b"?",
        500,
    )
    .unwrap();

    compact(&store);
    assert!(pack.exists() && matches!(store.get(b"rots"), Err(Error::Corrupt)));
    store.write(Batch::new().put("rots", "repaired").clone()).unwrap();
    compact(&store);
    assert!(!pack.exists() && contents(&store).len() == 2);
}

#[test]
fn a_write_is_never_overtaken_by_the_value_that_is_being_moved() {
    let directory = tempfile::tempdir().unwrap();
    let store = PackStore::open(&directory).unwrap();
    let steps = std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for round in 0..200u8 {
                for key in 0..20 {
                    assert_eq!(
                        store.get(&[key]).unwrap().map(|value| value[0]),
                        round.checked_sub(1)
                    );
                    store.write(Batch::new().put([key], vec![round; 20_000]).clone()).unwrap();
                }
            }
        });
        std::iter::from_fn(|| (!writer.is_finished()).then(|| store.compact(true).unwrap()))
            .filter(|did_work| *did_work)
            .count()
    });
    assert!(steps > 0);
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(24))]
    #[test]
    fn a_crash_after_any_step_leaves_the_same_contents(
        rounds in vec((vec((0..6u8, proptest::option::of(0..60_000usize)), 1..5), any::<bool>()), 1..10),
    ) {
        let directory = tempfile::tempdir().unwrap();
        let (store, model) = (PackStore::open(&directory).unwrap(), MemoryStore::new());
        for (round, (changes, is_urgent)) in rounds.into_iter().enumerate() {
            let mut batch = Batch::new();
            for (key, length) in changes {
                match length {
                    Some(length) => batch.put([key], vec![round as u8; length]),
                    None => batch.delete([key]),
                };
            }
            model.write(batch.clone()).and(store.write(batch)).unwrap();
            store.compact(is_urgent).unwrap();
            prop_assert!(contents(&store) == contents(&model));
            prop_assert!(reopened(directory.path(), round % 2 == 0) == contents(&model));
        }
    }
}
