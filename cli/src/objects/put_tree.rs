//! `put -r` and `put -a`.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::fs::File;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use datacube_node::{Attributes, Client, Error, HomeDir, ObjectName, PutOptions, Refusal, Staged};
use futures_util::{TryStreamExt, stream};
use indicatif::ProgressBar;
use serde_json::json;

use super::changes::{Changes, and_deleted};
use super::classes::{Remarks, warn_of_unused};
use super::many::{Tally, already, entries};
use super::put::{found_if_needed, stage_file};
use super::resume::{self, Contents, open_file};
use super::steady::Stamp;
use super::survey::{Found, Survey};
use crate::access::{Access, Origin};
use crate::args::Put;
use crate::connect::connected;
use crate::output::{self, Output, count, printable, progress, size};
use crate::tree::{Exclusions, HashCache, Inode, Kind, keys};

/// An object that is stored under the tree's prefix already.
struct Earlier {
    /// `None` unless an earlier run stored it as this one would.
    contents: Option<Contents>,
    origin: Origin,
    inode: Option<Inode>,
    path: Option<PathBuf>,
}

/// What is recorded of a file beside its contents.
struct Description {
    origin: Origin,
    inode: Option<Inode>,
}

struct Run<'a> {
    client: &'a Client,
    put: &'a Put,
    options: &'a PutOptions,
    /// By key.
    earlier: BTreeMap<String, Earlier>,
    /// For `-a`.
    cache: Option<HashCache>,
    changes: Changes,
    bar: ProgressBar,
    remarks: RefCell<Remarks>,
    skipped: Cell<u64>,
    /// Those of the skipped whose attributes had changed.
    updated: Cell<u64>,
}

/// With `only`, the tree is one file that gets this name.
pub(super) async fn put_tree(
    home: &HomeDir,
    out: Output,
    put: &Put,
    options: &PutOptions,
    only: Option<ObjectName>,
) -> Result<()> {
    let Put { path: root, place, force, tree, .. } = put;
    found_if_needed(home)?;
    let mut tally = Tally::default();
    let prefix = only.as_ref().map_or(place.directory(), |name| name.key().into());
    let survey = match only.clone() {
        Some(name) => {
            Survey::of_one(root, name).with_context(|| format!("cannot read {}", root.display()))?
        }
        None => Survey::of(put, home.path(), &mut tally),
    };
    connected(home, async |client| {
        warn_of_unused(client, &place.bucket, options, put.stretch).await;
        let needs_listing = !force || tree.delete || tree.archive;
        let run = Run {
            client,
            put,
            options,
            earlier: if needs_listing { earlier(client, put, &prefix, options).await? } else { BTreeMap::new() },
            cache: tree.archive.then(|| HashCache::open(home.path(), root)),
            changes: Changes::new(tree.dry_run),
            bar: progress(Some(survey.found.iter().filter_map(|found| found.bytes).sum())),
            remarks: RefCell::default(),
            skipped: Cell::new(0),
            updated: Cell::new(0),
        };
        tally.bar = Some(run.bar.clone());
        let name = |found: &&Found| format!("cannot store {}", found.path.display());
        let outcome = tally.run(stream::iter(survey.found.iter().map(Ok)), name, async |it| run.store(it).await).await;
        run.bar.finish_and_clear();
        let deleted = match outcome.is_ok() && tree.delete {
            true => run.delete_others(&survey, &mut tally).await,
            false => Ok(0),
        };
        let Run { cache, changes, remarks, skipped, updated, .. } = run;
        cache.filter(|_| !tree.dry_run).into_iter().for_each(|cache| cache.save(outcome.is_ok()));
        outcome.with_context(|| {
            let objects = count(survey.found.len(), "object");
            let run = if *force { "a run without --force" } else { "a second run" };
            format!("stopped after storing {} of {objects}, which {run} will not send again", tally.objects)
        })?;
        let deleted = deleted.with_context(|| format!("cannot delete from {}", place.bucket))?;

        let document = json!({ "objects": tally.objects, "size": tally.bytes, "skipped": skipped.get(), "updated": updated.get(), "deleted": deleted });
        let text = format!(
            "stored {} ({}) {} {}{}{}{}",
            count(tally.objects, "object"),
            size(tally.bytes),
            if only.is_some() { "as" } else { "under" },
            printable(format!("{}/{prefix}", place.bucket)),
            already(skipped.get()),
            if updated.get() > 0 { format!(" ({} with other attributes)", updated.get()) } else { String::new() },
            and_deleted(deleted),
        );
        changes.report(out, remarks.borrow().tell(client, document), text)?;
        tally.require_no_failure("object", "stored")
    })
    .await
}

async fn earlier(
    client: &Client,
    put: &Put,
    prefix: &str,
    options: &PutOptions,
) -> Result<BTreeMap<String, Earlier>> {
    let bucket = &put.place.bucket;
    let found = entries(client, bucket, prefix).map_ok(|entry| {
        let earlier = Earlier {
            contents: Contents::if_stored_as(&entry, options).filter(|_| !put.force),
            origin: Origin::of(&entry.attributes),
            inode: Inode::of(&entry.attributes),
            path: put
                .tree
                .delete
                .then(|| keys::path_of(&entry.key[prefix.len()..], &entry.attributes).ok())
                .flatten(),
        };
        (entry.key, earlier)
    });
    match found.try_collect().await {
        Err(error)
            if matches!(error.downcast_ref(), Some(Error::Refused(Refusal::NoSuchBucket))) =>
        {
            Ok(BTreeMap::new())
        }
        // A name may have moved on since.
        Ok(_) if client.provisional_reads() > 0 => Ok(BTreeMap::new()),
        found => found.with_context(|| format!("cannot store in {bucket}")),
    }
}

impl Run<'_> {
    /// Stores `found` unless it is there already, and returns its size.
    async fn store(&self, found: &Found) -> Result<Option<u64>> {
        let bytes = found.bytes.unwrap_or(0);
        let description = self.describe(found)?;
        let target = match description.inode.as_ref().map(|it| it.kind) {
            Some(Kind::Link) => found.path.read_link()?.into_os_string().into_vec(),
            _ => Vec::new(),
        };
        if let Some(earlier) = self.earlier.get(found.name.key())
            && let Some(contents) = earlier.contents
            && match found.bytes {
                Some(_) => contents.are_in(&found.path, self.cache.as_ref()).await,
                None => contents.are(&target),
            }
            && (!description.differs_from(earlier)
                || self.update(found, contents, &description).await?)
        {
            self.skipped.update(|skipped| skipped + 1);
            self.updated.update(|updated| updated + u64::from(description.differs_from(earlier)));
            self.bar.dec_length(bytes);
            return Ok(Some(bytes));
        }
        if !self.changes.allow("store", &found.name) {
            return self.make_way(found).await.map(|()| Some(bytes));
        }
        let (mut staged, hash, description) = match found.bytes {
            Some(_) => self.stage_file(found, description).await?,
            None => (
                self.client.stage(&found.name, &target[..], self.options).await?,
                blake3::hash(&target),
                description,
            ),
        };
        staged.attributes_mut().extend(resume::attributes(hash, self.options));
        staged.attributes_mut().extend(found.attributes.clone());
        description.record_in(staged.attributes_mut());
        self.make_way(found).await?;
        let stored = staged.commit().await?;
        self.remarks.borrow_mut().add(&stored);
        Ok(Some(if found.bytes.is_some() { stored.size } else { 0 }))
    }

    fn describe(&self, found: &Found) -> Result<Description> {
        if !self.put.tree.archive {
            let file = found.bytes.map(|_| Access::at(&found.path));
            return Ok(Description {
                origin: Origin { file, directories: found.directories.clone() },
                inode: None,
            });
        }
        let mut inode = Inode::read(&found.path, &found.path.symlink_metadata()?)?;
        inode.links.clone_from(&found.links);
        let is_directory = inode.kind == Kind::Directory;
        let is_as_found = inode.kind.is_file() == found.bytes.is_some()
            && is_directory == found.name.key().ends_with('/');
        ensure!(is_as_found, "it was replaced while the tree was being stored; run this again");
        let origin = Origin {
            file: inode.kind.is_file().then(|| inode.access()),
            directories: Vec::from_iter(is_directory.then(|| inode.access())),
        };
        Ok(Description { origin, inode: Some(inode) })
    }

    /// Also returns the hash of what was staged, and the `description` that goes with that.
    async fn stage_file(
        &self,
        found: &Found,
        description: Description,
    ) -> Result<(Staged, blake3::Hash, Description)> {
        let file: File = open_file(&found.path)?;
        let before = file.metadata()?;
        let is_settled = self.cache.is_some() && HashCache::settle(&file, &before).await;
        let (staged, hash) =
            stage_file(self.client, &found.name, &file, &self.bar, self.options).await?;
        if Stamp::of(&file.metadata()?) != Stamp::of(&before) {
            return Ok((staged, hash, self.describe(found)?));
        }
        self.cache
            .as_ref()
            .filter(|_| is_settled)
            .inspect(|cache| cache.note(&before, hash.as_bytes()));
        Ok((staged, hash, description))
    }

    /// Records a new `description` without sending the `contents` again. Returns whether the object still has those.
    async fn update(
        &self,
        found: &Found,
        contents: Contents,
        description: &Description,
    ) -> Result<bool> {
        if !self.changes.allow("update the attributes of", &found.name) {
            return Ok(true);
        }
        let update = async {
            let object = self.client.open(&found.name).await?;
            if Contents::of(object.entry()) != Some(contents) {
                return Err(Error::Replaced);
            }
            let mut attributes = object.entry().attributes.clone();
            description.record_in(&mut attributes);
            self.client.amend(&object, attributes, false).await
        };
        match update.await {
            Err(Error::NotFound | Error::Replaced | Error::Unreadable(_)) => Ok(false),
            updated => Ok(updated.map(|_| true)?),
        }
    }

    /// For `-a`: deletes the object that the path had while it was of another kind. What was in a directory stays,
    /// unless there is `--delete`.
    async fn make_way(&self, found: &Found) -> Result<()> {
        let key = found.name.key();
        let other = key.strip_suffix('/').map_or_else(|| format!("{key}/"), Into::into);
        if self.put.tree.archive && self.earlier.contains_key(&other) && !self.put.tree.delete {
            self.delete(&other).await?;
        }
        Ok(())
    }

    /// Deletes the objects whose files are gone, and returns how many there were.
    async fn delete_others(&self, survey: &Survey, tally: &mut Tally) -> Result<u64> {
        if tally.failures > 0 || self.client.provisional_reads() > 0 {
            output::warn(
                "nothing was deleted, since not all of the tree could be read, listed and stored",
            );
            return Ok(0);
        }
        let is_empty = survey.present.iter().all(|(path, _)| path.as_os_str().is_empty());
        let is_gone = |(key, earlier): &(&String, &Earlier)| {
            let is_directory = key.ends_with('/');
            earlier.path.clone().is_some_and(|path| {
                !Exclusions(&self.put.tree.exclude).cover(&path, is_directory)
                    && !survey.present.contains(&(path, is_directory))
            })
        };
        ensure!(
            !is_empty || self.put.force || !self.earlier.iter().any(|it| is_gone(&it)),
            "{} is empty, as it would be if its disk were not mounted; add --force to delete all that was stored from it",
            self.put.path.display()
        );
        let keys = stream::iter(self.earlier.iter().filter(is_gone).map(|(key, _)| Ok(key)));
        let mut deletions = Tally::default();
        deletions
            .run(keys, |key| format!("cannot delete {key}"), async |key| self.delete(key).await)
            .await?;
        tally.failures += deletions.failures;
        Ok(deletions.objects)
    }

    async fn delete(&self, key: &str) -> Result<Option<u64>> {
        let name = self.put.place.named(key)?;
        if !self.changes.allow("delete", &name) {
            return Ok(Some(0));
        }
        match self.client.delete(&name).await {
            Err(Error::NotFound) => Ok(None),
            deleted => Ok(deleted.map(|()| Some(0))?),
        }
    }
}

impl Description {
    fn differs_from(&self, earlier: &Earlier) -> bool {
        match (&self.inode, &earlier.inode) {
            (Some(inode), recorded) => recorded.as_ref().is_none_or(|it| inode.differs_from(it)),
            // `-r` leaves alone what `-a` has recorded of a file, while that is true as far as `-r` looks.
            (None, Some(recorded)) if recorded.kind.is_file() => {
                self.origin.file != earlier.origin.file
            }
            (None, Some(recorded)) => recorded.kind != Kind::Directory,
            (None, None) => self.origin != earlier.origin,
        }
    }

    fn record_in(&self, attributes: &mut Attributes) {
        Inode::erase_from(attributes);
        self.origin.record_in(attributes);
        self.inode.as_ref().inspect(|inode| inode.record_in(attributes));
    }
}
