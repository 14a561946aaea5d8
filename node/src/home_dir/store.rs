//! Opening a home directory's store, and telling a new disk from one that has failed to mount.
//!
//! Each store has a random id. The file `store.id` in the home directory says which store the node
//! last ran on.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::Duration;

use datacube_client::Environment;
use datacube_client::home_dir::{cannot_write, files};
use datacube_overlay::Id;
use datacube_protocol::{Error, keyspace};
use datacube_storage::{Batch, PackStore, Store};
use rustix::fs::Access;
use tokio::time::sleep;

use super::home::HomeDir;

const STORE: &str = "store";
const STORE_ID: &str = "store.id";
/// The only entry on a new file system. A directory with nothing else in it counts as empty.
const LOST_AND_FOUND: &str = "lost+found";
const KEYS_PER_BATCH: usize = 1024;
const WATCH_PERIOD: Duration = Duration::from_secs(3);

/// What is found at the store's path.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Found {
    Nothing,
    DanglingLink,
    EmptyDirectory,
    Files,
}

pub(super) struct Opened {
    pub(super) store: PackStore,
    /// Whether the store may lack something that the node has acknowledged.
    pub(super) is_in_doubt: bool,
    pub(super) id: String,
}

impl HomeDir {
    pub(super) fn store_path(&self) -> PathBuf {
        self.path().join(STORE)
    }

    /// Fails if the node should not start on what is at the store's path now. `has_run` says
    /// whether the lock file shows that a node has run in this home directory. That is the only
    /// such sign in a directory from a release without `store.id`.
    pub(super) fn check_store(&self, has_run: bool, is_new_disk: bool) -> Result<(), Error> {
        require_writable(self.path())?;
        let path = self.store_path();
        let what = match look(&path)? {
            Found::Files => return require_writable(&path),
            _ if is_new_disk => return Ok(()),
            Found::DanglingLink => "is a link that leads nowhere",
            Found::EmptyDirectory if has_run || self.has_had_store() => {
                "is empty, though this node has had data"
            }
            Found::EmptyDirectory => return require_writable(&path),
            Found::Nothing => return Ok(()),
        };
        Err(Error::Setup(format!(
            "{} {what}; if its disk is not mounted, mount it, and if the disk is a new one, run `datacube serve --new-disk` once",
            path.display()
        )))
    }

    /// Opens the store, or creates one. Once the node has started on it, the caller must call
    /// [`adopt_store`](Self::adopt_store).
    pub(super) fn open_store(
        &self,
        has_run: bool,
        is_new_disk: bool,
        is_alone: bool,
    ) -> Result<Opened, Error> {
        self.check_store(has_run, is_new_disk)?;
        let path = self.store_path();
        let found = look(&path)?;
        let shown = path.display();
        match found {
            Found::Files if is_new_disk => {
                tracing::warn!(
                    "{shown} has data, so --new-disk is not needed; leave it out from now on"
                );
            }
            Found::Files => {}
            // Only a network's only node needs this warning. Any other node fetches its data again.
            _ if is_alone && (has_run || self.has_had_store()) => tracing::warn!(
                "{shown} has gone, and this is the only node, so it starts empty; to have the old data, put that back before storing anything"
            ),
            _ => {}
        }
        if found == Found::DanglingLink {
            // If the directory above is missing too, the disk is not mounted after all.
            let target = self.path().join(path.read_link().map_err(Error::at(&path))?);
            std::fs::create_dir(&target).map_err(|cause| {
                Error::Setup(format!(
                    "{} cannot be made: {cause}; mount its disk first",
                    target.display()
                ))
            })?;
        }

        let store = PackStore::open(&path)?;
        let recovery = store.recovery().clone();
        if recovery.rebuilt_index {
            tracing::warn!("the store's index was missing or damaged, and has been rebuilt");
        }
        if recovery.missing_values > 0 {
            tracing::warn!(
                "some pack files in {shown} are gone, cut short or unreadable; `datacube verify` names any object that is harmed"
            );
            // A network's only node keeps the index entries: it has no peer to fetch from, and the
            // operator may yet put the packs back.
            if !is_alone {
                forget_missing_items(&store)?;
            }
        }
        let id = id_of(&store)?;
        // An unreadable `store.id` is treated as naming a different store.
        let last = files::read_text(&self.path().join(STORE_ID)).unwrap_or(Some(String::new()));
        let is_another = found == Found::Files && last.is_some_and(|last| last.trim() != id);
        if is_another {
            tracing::warn!(
                "{shown} is not the store that this node last ran on, so it lacks what was written to that one"
            );
        }
        let is_in_doubt = is_another || recovery.rebuilt_index || recovery.damaged_regions > 0;
        Ok(Opened { store, is_in_doubt, id })
    }

    /// Records that the node runs on the store with this `id`.
    pub(super) fn adopt_store(&self, id: &str) {
        let path = self.path().join(STORE_ID);
        let is_known = files::read_text(&path).is_ok_and(|it| it.is_some_and(|it| it.trim() == id));
        // Only warn. A full disk must not keep the node from starting, because the node has to run
        // in order to delete anything.
        if !is_known && let Err(error) = files::replace(&path, id) {
            tracing::warn!("the store's id could not be recorded: {error}");
        }
    }

    /// Polls the store's directory, and returns an error once it has vanished or can no longer be
    /// written. An idle node would otherwise not find out.
    pub(super) async fn until_store_is_lost(&self) -> Error {
        loop {
            sleep(WATCH_PERIOD).await;
            let path = self.store_path();
            let check = move || match look(&path) {
                Ok(Found::Files) => require_writable(&path),
                // The node may only be short of file descriptors.
                Err(_) => Ok(()),
                Ok(_) => Err(Error::Setup(format!(
                    "{} has gone while the node was running; see to its disk, and start the node again",
                    path.display()
                ))),
            };
            if let Ok(Err(error)) = tokio::task::spawn_blocking(check).await {
                return error;
            }
        }
    }

    pub(super) fn has_had_store(&self) -> bool {
        self.path().join(STORE_ID).exists()
    }
}

fn look(path: &Path) -> Result<Found, Error> {
    match path.read_dir() {
        Ok(mut entries) => {
            let has_files = entries.any(|it| !it.is_ok_and(|it| it.file_name() == LOST_AND_FOUND));
            Ok(if has_files { Found::Files } else { Found::EmptyDirectory })
        }
        Err(cause) if cause.kind() == ErrorKind::NotFound => {
            Ok(if path.is_symlink() { Found::DanglingLink } else { Found::Nothing })
        }
        Err(cause) => Err(Error::at(path)(cause)),
    }
}

fn require_writable(directory: &Path) -> Result<(), Error> {
    let access = rustix::fs::access(directory, Access::WRITE_OK);
    access.map_err(|cause| cannot_write(directory)(cause.into()))
}

/// Removes the index entries of data whose pack files are gone. The refill and the count of data at
/// risk rely on the index, so it must not list a copy or a shard that has gone.
fn forget_missing_items(store: &PackStore) -> Result<(), Error> {
    // Mark the refill as due first, so that it takes place even if the node dies now.
    store.write(Batch::new().put(keyspace::REFILL, "").clone())?;
    let mut keys = store.missing_keys()?;
    keys.retain(|key| keyspace::item_of(key).is_some() && key[0] != keyspace::RECORDS);
    for keys in keys.chunks(KEYS_PER_BATCH) {
        let mut batch = Batch::new();
        keys.iter().for_each(|key| _ = batch.delete(key.clone()));
        store.write(batch)?;
    }
    Ok(())
}

/// The store's id. A store with no id is given one now. If the disk is too full to save it, the id
/// is the empty string.
fn id_of(store: &PackStore) -> Result<String, Error> {
    if let Ok(Some(id)) = keyspace::load::<Id>(store, keyspace::STORE_ID) {
        return Ok(id.to_string());
    }
    let id = Id(Environment::system().random());
    let mut batch = Batch::new();
    batch.put(keyspace::STORE_ID, datacube_overlay::encoding::encode(&id));
    match store.write(batch).and_then(|()| store.sync()) {
        Ok(()) => Ok(id.to_string()),
        Err(datacube_storage::Error::Full) => Ok(String::new()),
        Err(error) => Err(error.into()),
    }
}
