//! Writes two blocks at once, and finds them again after reopening the store.

use datacube_storage::{Batch, PackStore, Reader, Store};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let directory = std::env::temp_dir().join(format!("datacube-example-{}", std::process::id()));
    let store = PackStore::open(&directory)?;
    let mut batch = Batch::new();
    batch.put("block/1", "first").put("block/2", "second");
    store.write(batch)?;
    store.sync()?;
    drop(store);

    let store = PackStore::open(&directory)?;
    assert_eq!(store.get(b"block/2")?.as_deref(), Some(&b"second"[..]));
    println!("{} blocks kept", store.keys(b"block/", None, 10)?.len());
    drop(store);
    Ok(std::fs::remove_dir_all(directory)?)
}
