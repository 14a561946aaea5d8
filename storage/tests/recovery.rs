//! The pack store after power cuts, rot and a lost index.
#![cfg(test)]

use std::fs;
use std::path::{Path, PathBuf};

use datacube_storage::*;
use tempfile::TempDir;

fn packs(directory: &Path) -> Vec<PathBuf> {
    let files = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    let mut packs: Vec<_> = files.filter(|path| path.extension().unwrap() == "pack").collect();
    packs.sort();
    packs
}

/// The files as a crash would leave them, with `damage` done to the first pack.
fn crash_image(directory: &Path, damage: impl FnOnce(&mut Vec<u8>)) -> TempDir {
    let image = tempfile::tempdir().unwrap();
    for entry in fs::read_dir(directory).unwrap().map(Result::unwrap) {
        fs::copy(entry.path(), image.path().join(entry.file_name())).unwrap();
    }
    let pack = &packs(image.path())[0];
    let mut bytes = fs::read(pack).unwrap();
    damage(&mut bytes);
    fs::write(pack, bytes).unwrap();
    image
}

/// Writes batch `number`, of two records, and returns where it ends.
fn write_pair(store: &PackStore, number: u8) -> usize {
    store
        .write(Batch::new().put([number, 0], vec![number; 5]).put([number, 1], "x").clone())
        .unwrap();
    store.used_bytes() as usize
}

fn key_count(store: &PackStore) -> usize {
    store.keys(b"", None, usize::MAX).unwrap().len()
}

#[test]
fn a_tail_cut_or_torn_at_any_byte_leaves_whole_batches_in_order() {
    let directory = tempfile::tempdir().unwrap();
    let store = PackStore::open(&directory).unwrap();
    let mut ends = vec![write_pair(&store, 0)];
    store.sync().unwrap();
    ends.extend([write_pair(&store, 1), write_pair(&store, 2)]);

    for at in ends[0]..ends[2] {
        let cut = crash_image(directory.path(), |pack| pack.truncate(at));
        let torn = crash_image(directory.path(), |pack| pack[at] ^= 1);
        for image in [cut, torn] {
            let whole = ends.iter().filter(|&&end| end <= at).count();
            let store = PackStore::open(&image).unwrap();
            assert_eq!((key_count(&store), store.recovery()), (2 * whole, &Recovery::default()));
            write_pair(&store, 9);
            let again = crash_image(image.path(), |_| ());
            assert_eq!(key_count(&PackStore::open(&again).unwrap()), 2 * whole + 2);
        }
    }
}

#[test]
fn rot_in_a_synced_record_costs_that_record_alone_even_in_the_last_flush() {
    let directory = tempfile::tempdir().unwrap();
    let store = PackStore::open(&directory).unwrap();
    let write =
        |number| (store.used_bytes() as usize..write_pair(&store, number), store.sync().unwrap()).0;
    let batches = [0, 1, 2].map(write);

    for at in batches.into_iter().flatten() {
        let image = crash_image(directory.path(), |pack| pack[at] ^= 1);
        let store = PackStore::open(&image).unwrap();
        let keys = store.keys(b"", None, 9).unwrap();
        let corrupt =
            keys.iter().filter(|key| matches!(store.get(key), Err(Error::Corrupt))).count();
        assert_eq!(keys.len() - corrupt, 5, "byte {at}");
        let sound = keys.chunks(2).flat_map(|pair| store.get_each(pair)).filter(Result::is_ok);
        assert_eq!(sound.count(), 5, "byte {at}");
        assert_eq!(corrupt as u64 + store.recovery().damaged_regions, 1, "byte {at}");
    }
}

#[test]
fn a_missing_or_damaged_index_is_rebuilt_across_packs() {
    let directory = tempfile::tempdir().unwrap();
    let store = PackStore::open(&directory).unwrap();
    for number in 0..10u8 {
        store.write(Batch::new().put([number], vec![number; 8 << 20]).clone()).unwrap();
    }
    store.write(Batch::new().delete([0]).put([1], "newer").clone()).unwrap();
    let used_bytes = store.used_bytes();
    drop(store);
    assert_eq!(packs(directory.path()).len(), 2);

    let index = directory.path().join("index.redb");
    let damages: [fn(&Path); 3] = [
        |index| fs::remove_file(index).unwrap(),
        |index| fs::write(index, "not an index").unwrap(),
        |index| {
            let mut bytes = fs::read(index).unwrap();
            bytes[4096..].iter_mut().step_by(7).for_each(|byte| *byte ^= 0x55);
            fs::write(index, bytes).unwrap();
        },
    ];
    for damage in damages {
        damage(&index);
        let store = PackStore::open(&directory).unwrap();
        assert!(store.recovery().rebuilt_index);
        assert_eq!((key_count(&store), store.used_bytes()), (9, used_bytes));
        assert_eq!(store.get(&[1]).unwrap().unwrap(), "newer");
        assert!(store.get(&[9]).unwrap().unwrap() == vec![9; 8 << 20]);
    }
}

#[test]
fn rot_in_the_header_of_the_index_is_never_taken_for_another_error() {
    let directory = tempfile::tempdir().unwrap();
    write_pair(&PackStore::open(&directory).unwrap(), 0);
    let index = directory.path().join("index.redb");
    let sound = fs::read(&index).unwrap();
    let mut rebuilds = 0;
    for at in 0..330 {
        let mut bytes = sound.clone();
        bytes[at] ^= 0x55;
        fs::write(&index, bytes).unwrap();
        let store =
            PackStore::open(&directory).unwrap_or_else(|error| panic!("byte {at}: {error}"));
        assert_eq!(key_count(&store), 2);
        rebuilds += u32::from(store.recovery().rebuilt_index);
    }
    assert!(rebuilds > 0);
}

#[test]
fn one_flush_serves_every_writer_that_came_before_it() {
    let directory = tempfile::tempdir().unwrap();
    let store = PackStore::open(&directory).unwrap();
    let written = std::sync::Barrier::new(8);
    std::thread::scope(|scope| {
        for number in 0..8 {
            let (store, written) = (&store, &written);
            scope.spawn(move || (write_pair(store, number), written.wait(), store.sync().unwrap()));
        }
    });
    assert_eq!((store.flushes(), key_count(&store)), (1, 16));
}

#[test]
fn a_store_in_use_or_from_a_newer_release_is_refused_untouched() {
    let directory = tempfile::tempdir().unwrap();
    let store = PackStore::open(&directory).unwrap();
    write_pair(&store, 0);
    assert!(matches!(PackStore::open(&directory), Err(Error::Locked)));

    let image = crash_image(directory.path(), |pack| {
        pack[8] = 2;
        let checksum = crc32fast::hash(&pack[..12]);
        pack[12..16].copy_from_slice(&checksum.to_le_bytes());
    });
    let before = fs::read(&packs(image.path())[0]).unwrap();
    assert!(matches!(PackStore::open(&image), Err(Error::Version(2))));
    assert_eq!(fs::read(&packs(image.path())[0]).unwrap(), before);
}
