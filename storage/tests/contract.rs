//! What both stores promise, checked against a plain map.
#![cfg(test)]

use std::collections::BTreeMap;

use datacube_storage::*;
use proptest::collection::vec;
use proptest::prelude::*;

type Model = BTreeMap<Vec<u8>, Vec<u8>>;

fn assert_holds(reader: &dyn Reader, model: &Model, prefix: &[u8], after: &[u8]) {
    assert_eq!(reader.keys(b"", None, usize::MAX).unwrap(), Vec::from_iter(model.keys().cloned()));
    for (key, value) in model {
        assert_eq!(reader.get(key).unwrap().unwrap(), value);
    }
    let keys = Vec::from_iter(model.keys().cloned().chain([after.to_vec()]));
    for keys in keys.windows(2) {
        let found = reader.get_each(keys).into_iter().map(|it| it.unwrap().map(Vec::from));
        assert!(found.eq(keys.iter().map(|key| model.get(key).cloned())));
    }
    assert_eq!(reader.contains(after).unwrap(), model.contains_key(after));
    let page = model.keys().filter(|key| key.starts_with(prefix) && &key[..] > after).take(3);
    assert_eq!(reader.keys(prefix, Some(after), 3).unwrap(), Vec::from_iter(page.cloned()));
}

fn key() -> impl Strategy<Value = Vec<u8>> {
    vec(prop_oneof![Just(0u8), Just(1), Just(255)], 0..4)
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(48))]
    #[test]
    fn stores_and_their_snapshots_behave_like_an_ordered_map(
        batches in vec(vec((key(), proptest::option::of(vec(any::<u8>(), 0..40))), 0..6), 1..12),
        bulky in vec(any::<bool>(), 12),
        prefix in key(),
        after in key(),
    ) {
        let directory = tempfile::tempdir().unwrap();
        let (packs, memory) = (PackStore::open(&directory).unwrap(), MemoryStore::new());
        let (mut model, mut snapshots) = (Model::new(), Vec::new());
        for (changes, is_bulky) in batches.into_iter().zip(bulky) {
            let mut batch = Batch::new();
            // This changes nothing, but moves the index's latest changes from memory to its file.
            (0..if is_bulky { 128 } else { 0 }).for_each(|_| _ = batch.delete([9; MAX_KEY_BYTES]));
            for (key, value) in changes {
                match value {
                    Some(value) => (batch.put(key.clone(), value.clone()), model.insert(key, value)),
                    None => (batch.delete(key.clone()), model.remove(&key)),
                };
            }
            for store in [&packs as &dyn Store, &memory] {
                store.write(batch.clone()).unwrap();
                assert_holds(store, &model, &prefix, &after);
                snapshots.push((store.snapshot().unwrap(), model.clone()));
            }
        }
        for (snapshot, then) in snapshots {
            assert_holds(&*snapshot, &then, &prefix, &after);
        }
        drop(packs);
        assert_holds(&PackStore::open(&directory).unwrap(), &model, &prefix, &after);
    }
}

#[test]
fn a_batch_with_one_oversized_change_writes_nothing() {
    let directory = tempfile::tempdir().unwrap();
    for store in [&PackStore::open(&directory).unwrap() as &dyn Store, &MemoryStore::new()] {
        for (key_bytes, value_bytes) in [(MAX_KEY_BYTES + 1, 0), (1, MAX_VALUE_BYTES + 1)] {
            let mut batch = Batch::new();
            batch.put("fine", "fine").put(vec![0; key_bytes], vec![0; value_bytes]);
            assert!(matches!(store.write(batch), Err(Error::TooLarge { .. })));
            assert!(!store.contains(b"fine").unwrap());
        }
    }
}

#[test]
fn a_crashed_memory_store_keeps_what_was_synced_and_a_prefix_of_the_rest() {
    let store = MemoryStore::new();
    for key in ["a", "b", "c"] {
        store.write(Batch::new().put(key, "value").clone()).unwrap();
        if key == "a" {
            store.sync().unwrap();
        }
    }
    assert_eq!(store.unsynced_batches(), 2);
    for (surviving, kept) in [(0, 1), (1, 2), (9, 3)] {
        assert_eq!(store.crash(surviving).keys(b"", None, 9).unwrap().len(), kept);
    }
    assert!(matches!(store.sync(), Err(Error::Stopped)));

    let store = store.crash(0);
    assert!(store.corrupt(b"a") && !store.corrupt(b"b"));
    assert!(matches!(store.get(b"a"), Err(Error::Corrupt)));
}
