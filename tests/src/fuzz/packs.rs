//! A pack file of any bytes, opened, read, written to and opened again.

use std::path::Path;

use datacube_storage::{Batch, Error, PackStore, Reader, Store};

const SALT: u64 = 7;
const HEADER_BYTES: usize = 27;
const FIELD_BYTES: usize = 19;

pub(super) fn run(input: &[u8]) {
    let Some((&mode, pack)) = input.split_first() else { return };
    let (directory, mut pack) = (scratch(), pack.to_vec());
    if mode & 1 == 1 {
        reseal(&mut pack);
    }
    let store = directory.path().join("store");
    std::fs::create_dir(&store).expect("there is room");
    // Only the newest pack can have a torn tail, so it is tried as an older one too.
    for number in 1..=1 + (mode >> 1 & 1) {
        std::fs::write(store.join(format!("{number:08x}-{SALT:016x}.pack")), &pack)
            .expect("there is room");
    }
    let salvaged = match PackStore::salvage(&store, &directory.path().join("index")) {
        Err(Error::Version(_)) => return,
        salvaged => contents(&*salvaged.expect("any pack can be read")),
    };
    let opened = PackStore::open(&store).expect("any pack opens");
    assert!(
        salvaged.iter().all(|(key, value)| opened.get(key).ok().flatten().as_ref() == Some(value))
    );
    opened.write(Batch::new().put("new", "value").clone()).expect("it takes writes");
    opened.sync().expect("it takes writes");
    drop(opened);
    let reopened = PackStore::open(&store).expect("it opens again");
    assert_eq!(reopened.get(b"new").expect("it is intact").as_deref(), Some(&b"value"[..]));
}

/// In memory if that can be, since flushes would take most of the time.
fn scratch() -> tempfile::TempDir {
    let memory = Some(Path::new("/dev/shm")).and_then(|path| tempfile::tempdir_in(path).ok());
    memory.unwrap_or_else(|| tempfile::tempdir().expect("there is a temporary directory"))
}

fn contents(store: &dyn Reader) -> Vec<(Vec<u8>, bytes::Bytes)> {
    let keys = store.keys(&[], None, usize::MAX).expect("the index is new").into_iter();
    let value = |key: Vec<u8>| match store.get(&key) {
        Err(Error::Corrupt) => None,
        value => Some((key, value.expect("a value is there or damaged")?)),
    };
    keys.filter_map(value).collect()
}

/// Gives whatever looks like a record a good seal, which no fuzzer could find.
fn reseal(pack: &mut [u8]) {
    for at in 0..pack.len().saturating_sub(HEADER_BYTES - 1) {
        let key_bytes = usize::from(u16::from_le_bytes([pack[at + 5], pack[at + 6]]));
        let key = pack.get(at + HEADER_BYTES..at + HEADER_BYTES + key_bytes);
        if let Some(key) = key.filter(|_| pack[at..].starts_with(b"DCr1")) {
            let place = [&SALT.to_le_bytes()[..], &(at as u32).to_le_bytes()].concat();
            let seal = blake3::hash(&[&place, &pack[at..at + FIELD_BYTES], key].concat());
            pack[at + FIELD_BYTES..at + HEADER_BYTES].copy_from_slice(&seal.as_bytes()[..8]);
        }
    }
}

pub(super) fn seeds() -> Vec<Vec<u8>> {
    let directory = scratch();
    let store = PackStore::open(&directory).expect("it is new");
    for key in ["a", "b", "a"] {
        store.write(Batch::new().put(key, "value").delete("b").clone()).expect("there is room");
        store.sync().expect("there is room");
    }
    let files = directory.path().read_dir().expect("it is there").flatten().map(|file| file.path());
    let packs = files.filter(|path| path.extension().is_some_and(|it| it == "pack"));
    let pack = packs.flat_map(std::fs::read).next().expect("there is a pack");
    (0..4).map(|mode| [&[mode], &pack[..]].concat()).collect()
}
