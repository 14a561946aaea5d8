//! The pack store on a disk that gives errors.

use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};

use rustix::io::Errno;
use tempfile::TempDir;

use super::faults::Fault;
use super::format::{HEADER_BYTES, PREAMBLE_BYTES};
use super::medium::PAGE_BYTES;
use super::{INDEX_FILE, PackStore};
use crate::{Batch, Error, Reader, Store};

const PAGE: u64 = PAGE_BYTES as u64;
/// Some share a page, and some have pages to themselves.
const VALUE_BYTES: [usize; 9] = [900, 900, 9000, 40, 3000, 3000, 9000, 900, 900];
const NOT_DAMAGE: [Errno; 4] = [Errno::MFILE, Errno::NOMEM, Errno::ACCESS, Errno::ROFS];

fn value(number: usize) -> Vec<u8> {
    vec![number as u8 + 1; VALUE_BYTES[number]]
}

fn put(store: &PackStore, key: impl Into<Vec<u8>>, value: Vec<u8>) {
    store.write(Batch::new().put(key, value).clone()).unwrap();
}

/// Writes every value, flushes them together, and returns where each one's record is.
fn fill(store: &PackStore) -> Vec<Range<u64>> {
    let write = |number| {
        let start = store.used_bytes();
        put(store, [number as u8], value(number));
        start..store.used_bytes()
    };
    let records = (0..VALUE_BYTES.len()).map(write).collect();
    store.sync().unwrap();
    records
}

/// Oldest first.
fn packs(directory: &Path) -> Vec<PathBuf> {
    let files = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    let mut packs = Vec::from_iter(files.filter(|path| path.extension().unwrap() == "pack"));
    packs.sort();
    packs
}

fn first_pack(directory: &Path) -> PathBuf {
    packs(directory).remove(0)
}

fn start_next_pack(store: &PackStore) {
    store.seal(&mut store.tail().unwrap()).unwrap();
}

/// The files as a crash would leave them.
fn copy_of(directory: &Path) -> TempDir {
    let image = tempfile::tempdir().unwrap();
    for entry in fs::read_dir(directory).unwrap().map(Result::unwrap) {
        fs::copy(entry.path(), image.path().join(entry.file_name())).unwrap();
    }
    image
}

fn touches(bytes: &Range<u64>, page: u64) -> bool {
    bytes.start < (page + 1) * PAGE && page * PAGE < bytes.end
}

/// Requires that only the records on `page` have suffered. Returns how many of them are unknown.
#[track_caller]
fn check(store: &dyn Reader, records: &[Range<u64>], page: u64) -> usize {
    let mut unknown = 0;
    for (number, record) in records.iter().enumerate() {
        let header = record.start..record.start + HEADER_BYTES as u64 + 1;
        match store.get(&[number as u8]) {
            Ok(Some(found)) => assert!(found == value(number) && !touches(record, page)),
            Err(Error::Corrupt) => assert!(touches(record, page)),
            Ok(None) if touches(&header, page) => unknown += 1,
            other => panic!("record {number}, with page {page} bad: {other:?}"),
        }
    }
    unknown
}

#[test]
fn a_bad_sector_costs_only_its_records_after_a_crash_or_with_no_index() {
    let directory = tempfile::tempdir().unwrap();
    let store = PackStore::open(&directory).unwrap();
    let records = fill(&store);
    let flushed_bytes = records.last().unwrap().end;

    for page in 0..flushed_bytes.div_ceil(PAGE) {
        for (has_index, has_mark) in [(true, true), (true, false), (false, true), (false, false)] {
            let image = copy_of(directory.path());
            let pack = first_pack(image.path());
            if !has_index {
                fs::remove_file(image.path().join(INDEX_FILE)).unwrap();
            }
            // Nothing else says that the records were flushed, and a crash can lose it.
            if !has_mark {
                fs::File::options()
                    .write(true)
                    .open(&pack)
                    .unwrap()
                    .set_len(flushed_bytes)
                    .unwrap();
            }
            let fault = Fault::page(&pack, page, Errno::IO);
            let store = PackStore::open(&image).unwrap();
            let unknown = check(&store, &records, page);
            assert!(fault.has_fired());
            assert!(store.recovery().damaged_regions > 0 || (unknown == 0 && has_mark));
            assert!(pack.metadata().unwrap().len() >= flushed_bytes);

            put(&store, "later", value(0));
            store.sync().unwrap();
            let again = copy_of(image.path());
            let _fault = Fault::page(&first_pack(again.path()), page, Errno::IO);
            let store = PackStore::open(&again).unwrap();
            assert_eq!(check(&store, &records, page), unknown);
            assert_eq!(store.get(b"later").unwrap().unwrap(), value(0));
        }
    }
}

#[test]
fn a_torn_tail_beyond_a_bad_sector_is_still_cut_off() {
    let directory = tempfile::tempdir().unwrap();
    let store = PackStore::open(&directory).unwrap();
    let records = fill(&store);
    store.write(Batch::new().put("whole", value(0)).put("torn", value(0)).clone()).unwrap();
    let image = copy_of(directory.path());
    let pack = first_pack(image.path());
    fs::File::options().write(true).open(&pack).unwrap().set_len(store.used_bytes() - 1).unwrap();

    let fault = Fault::page(&pack, 2, Errno::IO);
    let store = PackStore::open(&image).unwrap();
    check(&store, &records, 2);
    assert!(fault.has_fired() && !store.contains(b"whole").unwrap());
}

#[test]
fn salvage_skips_a_bad_sector() {
    let directory = tempfile::tempdir().unwrap();
    let records = fill(&PackStore::open(&directory).unwrap());
    for page in 0..records.last().unwrap().end.div_ceil(PAGE) {
        let scratch = tempfile::tempdir().unwrap();
        let fault = Fault::page(&first_pack(directory.path()), page, Errno::IO);
        let salvaged = PackStore::salvage(directory.path(), &scratch.path().join("index")).unwrap();
        check(&*salvaged, &records, page);
        assert!(fault.has_fired());
    }
}

#[test]
fn writes_go_to_a_new_pack_when_the_last_page_is_bad() {
    for is_empty in [false, true] {
        let directory = tempfile::tempdir().unwrap();
        let store = PackStore::open(&directory).unwrap();
        let records = if is_empty { Vec::new() } else { fill(&store) };
        let page = store.used_bytes() / PAGE;
        let fault = Fault::page(&first_pack(directory.path()), page, Errno::IO);
        put(&store, "later", value(0));
        store.sync().unwrap();
        assert!(fault.has_fired());
        drop(store);

        let store = PackStore::open(&directory).unwrap();
        assert_eq!(check(&store, &records, page), 0);
        assert_eq!(store.get(b"later").unwrap().unwrap(), value(0));
    }
}

#[test]
fn a_pack_that_cannot_be_opened_for_damage_is_passed_over() {
    let directory = tempfile::tempdir().unwrap();
    fill(&PackStore::open(&directory).unwrap());
    let fault = Fault::opening(&first_pack(directory.path()), Errno::IO);
    let store = PackStore::open(&directory).unwrap();
    assert!(fault.has_fired() && store.recovery().damaged_regions > 0);
    assert!(matches!(store.get(&[0]), Err(Error::Corrupt)));
    put(&store, [0], value(0));
    assert_eq!(store.get(&[0]).unwrap().unwrap(), value(0));
}

#[test]
fn a_pack_that_was_unreadable_for_a_moment_is_kept_for_the_next_index() {
    let directory = tempfile::tempdir().unwrap();
    let index = directory.path().join(INDEX_FILE);
    drop(wasteful(directory.path()));
    fs::remove_file(&index).unwrap();
    let fault = Fault::opening(&first_pack(directory.path()), Errno::IO);
    drop(PackStore::open(&directory).unwrap());
    assert!(fault.has_fired());
    drop(fault);

    let store = PackStore::open(&directory).unwrap();
    while store.compact(true).unwrap() {}
    drop(store);
    fs::remove_file(&index).unwrap();
    let store = PackStore::open(&directory).unwrap();
    assert!(
        (0..VALUE_BYTES.len()).all(|it| store.get(&[it as u8]).unwrap() == Some(value(it).into()))
    );
}

/// A store whose first pack is worth compacting.
fn wasteful(directory: &Path) -> (PackStore, Vec<Range<u64>>) {
    let store = PackStore::open(directory).unwrap();
    let records = fill(&store);
    put(&store, "garbage", vec![0; 100_000]);
    store.write(Batch::new().delete("garbage").clone()).unwrap();
    (store, records)
}

#[test]
fn compaction_moves_what_it_can_read_and_drops_the_pack_once_the_rest_is_repaired() {
    let directory = tempfile::tempdir().unwrap();
    let (store, records) = wasteful(directory.path());
    let fault = Fault::page(&first_pack(directory.path()), 2, Errno::IO);
    while store.compact(false).unwrap() {}
    assert!(fault.has_fired() && !fault.file_is_gone());
    assert_eq!(check(&store, &records, 2), 0);

    for number in (0..records.len()).filter(|number| touches(&records[*number], 2)) {
        put(&store, [number as u8], value(number));
    }
    while store.compact(false).unwrap() {}
    assert!(fault.file_is_gone());
    assert!((0..records.len()).all(|it| store.get(&[it as u8]).unwrap().unwrap() == value(it)));
}

#[test]
fn a_deletion_that_compaction_cannot_read_still_holds_in_the_next_index() {
    let directory = tempfile::tempdir().unwrap();
    let store = PackStore::open(&directory).unwrap();
    put(&store, "kept", vec![0; 400_000]);
    put(&store, "deleted", value(0));
    start_next_pack(&store);
    let before = store.used_bytes();
    put(&store, "garbage", vec![0; 100_000]);
    let page = (store.used_bytes() - before + u64::from(PREAMBLE_BYTES)) / PAGE;
    store.write(Batch::new().delete("deleted").delete("garbage").clone()).unwrap();
    start_next_pack(&store);

    let fault = Fault::page(&packs(directory.path())[1], page, Errno::IO);
    while store.compact(false).unwrap() {}
    assert!(fault.has_fired() && fault.file_is_gone());
    drop(store);
    fs::remove_file(directory.path().join(INDEX_FILE)).unwrap();
    let store = PackStore::open(&directory).unwrap();
    assert_eq!(store.keys(&[], None, 9).unwrap(), [b"kept"]);
}

#[test]
fn an_old_pack_that_is_gone_cut_short_or_cannot_be_opened_is_noticed_at_once() {
    let directory = tempfile::tempdir().unwrap();
    let store = PackStore::open(&directory).unwrap();
    let records = fill(&store);
    start_next_pack(&store);
    put(&store, "later", value(0));
    drop(store);
    assert_eq!(PackStore::open(&directory).unwrap().recovery().damaged_regions, 0);

    for (harm, first_missing) in [("remove", 0), ("cut", 6), ("spoil", 0)] {
        let image = copy_of(directory.path());
        let pack = first_pack(image.path());
        let _fault = (harm == "spoil").then(|| Fault::opening(&pack, Errno::IO));
        match harm {
            "remove" => fs::remove_file(&pack).unwrap(),
            "cut" => {
                let file = fs::File::options().write(true).open(&pack).unwrap();
                file.set_len(records[first_missing].end - 1).unwrap();
            }
            _ => {}
        }
        let store = PackStore::open(&image).unwrap();
        assert!(store.recovery().damaged_regions > 0, "{harm}");
        let missing = Vec::from_iter((first_missing..records.len()).map(|it| vec![it as u8]));
        assert_eq!(store.missing_keys().unwrap(), missing, "{harm}");
        assert_eq!(store.recovery().missing_values, missing.len() as u64);
    }
}

#[test]
fn compaction_tries_a_pack_again_after_an_error_that_is_not_damage() {
    let directory = tempfile::tempdir().unwrap();
    let (store, _) = wasteful(directory.path());
    let fault = Fault::opening(&first_pack(directory.path()), Errno::MFILE).once();
    assert!(matches!(store.compact(false), Err(Error::Io { .. })) && fault.has_fired());
    while store.compact(false).unwrap() {}
    assert!(fault.file_is_gone());
}

/// Calls `test` with a copy of a closed store, for each page of its index that has anything on it.
fn for_each_index_page(mut test: impl FnMut(&Path, u64)) {
    let directory = tempfile::tempdir().unwrap();
    fill(&PackStore::open(&directory).unwrap());
    let index = fs::read(directory.path().join(INDEX_FILE)).unwrap();
    for (page, bytes) in (0..).zip(index.chunks(PAGE_BYTES)) {
        if bytes.iter().any(|byte| *byte != 0) {
            test(copy_of(directory.path()).path(), page);
        }
    }
}

#[track_caller]
fn require_intact(store: &PackStore) {
    assert!((0..VALUE_BYTES.len()).all(|it| store.get(&[it as u8]).unwrap().unwrap() == value(it)));
}

#[test]
fn an_index_with_a_bad_sector_is_rebuilt() {
    let mut rebuilds = 0;
    for_each_index_page(|directory, page| {
        let fault = Fault::page(&directory.join(INDEX_FILE), page, Errno::IO);
        let store = PackStore::open(directory).unwrap();
        require_intact(&store);
        assert_eq!(store.recovery().rebuilt_index, fault.has_fired());
        rebuilds += u32::from(fault.has_fired());
    });
    assert!(rebuilds > 1);
}

#[test]
fn an_index_page_that_fails_in_use_stops_writes_and_is_not_blamed_on_a_value() {
    // More than the index's cache holds, so that some reads reach the file.
    let key = |number: u32| [&number.to_be_bytes()[..], &[0; 2000]].concat();
    let directory = tempfile::tempdir().unwrap();
    let mut batch = Batch::new();
    (0..5000).for_each(|number| _ = batch.put(key(number), "value"));
    PackStore::open(&directory).unwrap().write(batch).unwrap();
    let index = directory.path().join(INDEX_FILE);

    for error in [Errno::NOMEM, Errno::IO] {
        let store = PackStore::open(&directory).unwrap();
        let pages = 1..index.metadata().unwrap().len() / PAGE;
        let faults = Vec::from_iter(pages.map(|page| Fault::page(&index, page, error)));
        let failure = (0..5000).find_map(|number| store.get(&key(number)).err()).unwrap();
        assert!(faults.iter().any(|fault| fault.has_fired()));
        // Callers delete or forget some values that are corrupt, and this one is sound.
        assert!(matches!(failure, Error::Index(_)), "{failure}");
        assert!(matches!(store.write(Batch::new().delete(key(0)).clone()), Err(Error::Stopped)));
    }
    let store = PackStore::open(&directory).unwrap();
    assert!((0..5000).all(|number| store.get(&key(number)).unwrap().is_some()));
}

#[test]
fn an_error_that_is_not_damage_fails_the_open_and_keeps_the_index() {
    let directory = tempfile::tempdir().unwrap();
    fill(&PackStore::open(&directory).unwrap());
    for error in NOT_DAMAGE {
        let fault = Fault::opening(&directory.path().join(INDEX_FILE), error);
        let opened = PackStore::open(&directory);
        assert!(fault.has_fired() && !fault.file_is_gone(), "{error}");
        let code = Some(error.raw_os_error());
        assert!(matches!(opened, Err(Error::Io { cause, .. }) if cause.raw_os_error() == code));
    }
    for_each_index_page(|directory, page| {
        let fault = Fault::page(&directory.join(INDEX_FILE), page, Errno::NOMEM).once();
        assert_eq!(PackStore::open(directory).is_err(), fault.has_fired());
        assert!(!fault.file_is_gone());
        drop(fault);
        require_intact(&PackStore::open(directory).unwrap());
    });
}

#[test]
fn an_error_that_is_not_damage_costs_a_pack_nothing() {
    let directory = tempfile::tempdir().unwrap();
    let store = PackStore::open(&directory).unwrap();
    fill(&store);
    for error in NOT_DAMAGE {
        let image = copy_of(directory.path());
        let pack = first_pack(image.path());
        // The first read of the first page is the check of the format's version.
        for page in [0, 2] {
            let fault = Fault::page(&pack, page, error).once();
            assert!(matches!(PackStore::open(&image), Err(Error::Io { .. })) && fault.has_fired());
        }
        let store = PackStore::open(&image).unwrap();
        let fault = Fault::page(&pack, 0, error).once();
        assert!(matches!(store.get(&[0]), Err(Error::Io { .. })) && fault.has_fired());
        require_intact(&store);
    }
}
