//! `get -r` and `get -a`.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::pin::pin;
use std::time::SystemTime;

use anyhow::{Context, Result, bail, ensure};
use datacube_node::{Client, Entry, Object, Which};
use futures_util::{StreamExt, stream};
use indicatif::ProgressBar;
use serde_json::json;

use super::changes::{Changes, and_deleted};
use super::get::unlocked;
use super::many::{Tally, already, entries_at};
use super::resume::Contents;
use crate::access::Origin;
use crate::args::{Get, Place};
use crate::destination::{Destination, make_root, place_under, restrict};
use crate::output::{self, Output, count, printable, progress, size};
use crate::tree::{Exclusions, HashCache, Inode, Kind, MAX_TARGET_BYTES, Pruner, Restorer, keys};

/// An object, and where it goes.
struct Item {
    entry: Entry,
    relative: PathBuf,
    /// For `-a`, if `put -a` stored it.
    inode: Option<Inode>,
}

struct Run<'a> {
    client: &'a Client,
    get: &'a Get,
    place: &'a Place,
    root: &'a Path,
    restorer: Restorer<'a>,
    /// For `-a`.
    cache: Option<HashCache>,
    changes: Changes,
    bar: ProgressBar,
    skipped: Cell<u64>,
    /// For `--delete`: the tree's relative paths.
    wanted: RefCell<BTreeSet<PathBuf>>,
    /// The last files and links whose keys the keys to come may start with, and when each was stored.
    leaves: RefCell<Vec<(String, SystemTime)>>,
    /// Symbolic links, special files and second hard links, which are made once no file is being written.
    deferred: RefCell<Vec<Item>>,
    /// For each file with several links: its first path, and its contents once that has been made.
    firsts: RefCell<BTreeMap<String, (PathBuf, Option<Contents>)>>,
    /// The files with several links that were there already and have been kept.
    kept_links: RefCell<BTreeSet<(u64, u64)>>,
}

/// Fetches the tree under `place` into `root`. With `only`, the tree is one object, which gets this name there.
pub(super) async fn get_tree(
    (client, home): (&Client, &Path),
    out: Output,
    get: &Get,
    (place, root): (&Place, &Path),
    only: Option<(Entry, &OsStr)>,
) -> Result<()> {
    let prefix = place.directory();
    let failure = || format!("cannot get {}/{prefix}", place.bucket);
    let name = only.as_ref().map(|(_, name)| Path::new(*name));
    let listed = match only {
        Some((entry, _)) => stream::iter([Ok(entry)]).left_stream(),
        None => entries_at(client, &place.bucket, &prefix, get.at).right_stream(),
    };
    let mut listed = pin!(listed.peekable());
    if let Some(Ok(first)) =
        listed.as_mut().peek().await.filter(|_| !get.tree.dry_run && name.is_none())
    {
        let depth = first.key[prefix.len()..].trim_start_matches("./").matches('/').count();
        make_root(root, Origin::of(&first.attributes).directory(depth))?;
    }

    let exclusions = Exclusions(&get.tree.exclude);
    let pruner = Pruner { root, home, exclusions, is_dry_run: get.tree.dry_run };
    let (skipped, wanted, leaves, deferred, firsts, kept_links) = Default::default();
    let run = Run {
        client,
        get,
        place,
        root,
        restorer: Restorer::new(root, get.tree.delete.then_some(&pruner)),
        cache: (get.tree.archive && name.is_none()).then(|| HashCache::open(home, root)),
        changes: Changes::new(get.tree.dry_run),
        bar: progress(None),
        skipped,
        wanted,
        leaves,
        deferred,
        firsts,
        kept_links,
    };
    let mut tally = Tally { bar: Some(run.bar.clone()), ..Tally::default() };
    let fetch = async |entry: Entry| {
        let relative = match name {
            Some(name) => name.into(),
            None => keys::path_of(&entry.key[prefix.len()..], &entry.attributes)?,
        };
        run.fetch(entry, relative).await
    };
    let mut outcome = tally.run(listed, |entry| run.failure(entry), fetch).await;
    if outcome.is_ok() {
        outcome = run.make_deferred(&mut tally).await;
    }
    run.bar.finish_and_clear();
    let deleted =
        if outcome.is_ok() && get.tree.delete { run.delete_others(&pruner) } else { Ok(0) };
    let Run { restorer, cache, changes, skipped, .. } = run;
    restorer.finish().iter().for_each(|error| tally.fail(error));
    cache.filter(|_| !get.tree.dry_run).into_iter().for_each(|cache| cache.save(outcome.is_ok()));
    outcome.with_context(failure)?;
    let deleted = deleted?;

    let text = format!(
        "fetched {} ({}) to {}{}{}",
        count(tally.objects, "object"),
        size(tally.bytes),
        printable(name.map_or(root.into(), |name| root.join(name)).display()),
        already(skipped.get()),
        and_deleted(deleted),
    );
    let document = json!({ "objects": tally.objects, "size": tally.bytes, "skipped": skipped.get(), "deleted": deleted });
    changes.report(out, document, text)?;
    tally.require_no_failure("object", "fetched")
}

impl Run<'_> {
    fn failure(&self, entry: &Entry) -> String {
        format!("cannot get {}/{}", self.place.bucket, entry.key)
    }

    /// Returns the object's size, or `None` if it is left out or left for later. Calls begin in the order of the keys.
    async fn fetch(&self, entry: Entry, relative: PathBuf) -> Result<Option<u64>> {
        let is_directory = entry.key.ends_with('/');
        let stored =
            Inode::of(&entry.attributes).filter(|it| (it.kind == Kind::Directory) == is_directory);
        if Exclusions(&self.get.tree.exclude).cover(&relative, is_directory)
            || self.is_left_over(&entry, stored.is_some())
        {
            return Ok(None);
        }
        if self.get.tree.delete {
            self.wanted.borrow_mut().extend(relative.ancestors().map(PathBuf::from));
        }
        let is_special = stored.as_ref().is_some_and(|it| !it.kind.is_file() && !is_directory);
        let item = Item { entry, relative, inode: stored.filter(|_| self.get.tree.archive) };
        if is_directory {
            return self.directory(item);
        }
        if is_special && item.inode.is_none() {
            let message = format!(
                "left out {}, which is a link or a special file; -a makes those",
                item.entry.key
            );
            self.bar.suspend(|| output::warn(message));
            return Ok(None);
        }
        let links = item.inode.as_ref().and_then(|it| it.links.clone());
        let is_first = links.is_none_or(|links| {
            let mut firsts = self.firsts.borrow_mut();
            firsts.entry(links).or_insert((item.relative.clone(), None)).0 == item.relative
        });
        if is_special || !is_first {
            self.deferred.borrow_mut().push(item);
            return Ok(None);
        }
        self.make(&item).await
    }

    /// Whether the object was in a directory whose place a file or a link has since taken.
    fn is_left_over(&self, entry: &Entry, is_archived: bool) -> bool {
        let leaves = &mut *self.leaves.borrow_mut();
        leaves.retain(|(key, _)| entry.key.starts_with(key));
        let is_over = |(key, written): &(String, _)| {
            entry.key[key.len()..].starts_with('/') && entry.written <= *written
        };
        if let Some((key, _)) = leaves.iter().find(|leaf| is_over(leaf)) {
            let message = format!("left out {}, since {key} is no longer a directory", entry.key);
            self.bar.suspend(|| output::note(message));
            return true;
        }
        leaves.extend(
            (is_archived && !entry.key.ends_with('/')).then(|| (entry.key.clone(), entry.written)),
        );
        false
    }

    fn directory(&self, Item { entry, relative, inode }: Item) -> Result<Option<u64>> {
        ensure!(entry.size == 0, "its key ends in / but it has contents; fetch it by itself");
        let path = self.root.join(&relative);
        let is_there = path.symlink_metadata().is_ok_and(|found| found.is_dir());
        let is_counted = inode.is_some() || relative != Path::new("");
        if inode.as_ref().is_some_and(|inode| inode.is_applied_to(&path)) {
            self.skipped.update(|skipped| skipped + 1);
        } else if inode.is_some() || !is_there {
            self.changes.allow(if is_there { "update" } else { "make" }, path.display());
        }
        match inode {
            _ if self.changes.is_dry_run => {}
            Some(_) => _ = self.restorer.directory(&relative, inode)?,
            None => _ = place_under(self.root, &relative, true, &Origin::of(&entry.attributes))?,
        }
        Ok(is_counted.then_some(0))
    }

    async fn make_deferred(&self, tally: &mut Tally) -> Result<()> {
        // Their targets are fetched concurrently, but no link is made while a file is being written.
        let (specials, files): (Vec<_>, Vec<_>) = self
            .deferred
            .take()
            .into_iter()
            .partition(|it| it.inode.as_ref().is_some_and(|it| !it.kind.is_file()));
        let is_first =
            |item: &Item| self.first_of(item).is_none_or(|(path, _)| path == item.relative);
        let (firsts, seconds): (Vec<_>, Vec<_>) = specials.into_iter().partition(is_first);
        for items in [files, firsts, seconds] {
            let make = async |item: Item| self.link_or_make(&item).await;
            tally.run(stream::iter(items).map(Ok), |item| self.failure(&item.entry), make).await?;
        }
        Ok(())
    }

    fn first_of(&self, item: &Item) -> Option<(PathBuf, Option<Contents>)> {
        self.firsts.borrow().get(item.inode.as_ref()?.links.as_ref()?).cloned()
    }

    /// Paths that were hard links may have been stored at different times, so only equal contents are linked.
    async fn link_or_make(&self, item: &Item) -> Result<Option<u64>> {
        let contents = Contents::of(&item.entry);
        let Some((first, _)) =
            self.first_of(item).filter(|(_, made)| made.is_some() && *made == contents)
        else {
            return self.make(item).await;
        };
        let path = self.root.join(&item.relative);
        if Restorer::are_linked(&self.root.join(&first), &path) {
            self.skipped.update(|skipped| skipped + 1);
        } else if self.changes.allow("link", path.display()) {
            self.restorer.hard_link(&item.relative, &first)?;
            self.remember(&path, contents);
        }
        Ok(Some(item.bytes()))
    }

    async fn make(&self, item: &Item) -> Result<Option<u64>> {
        let is_new = match &item.inode {
            Some(inode) if !inode.kind.is_file() => self.special(item, inode).await?,
            _ => self.file(item).await?,
        };
        self.skipped.update(|skipped| skipped + u64::from(!is_new));
        if let Some(links) = item.inode.as_ref().and_then(|it| it.links.as_ref())
            && let Some(first) =
                self.firsts.borrow_mut().get_mut(links).filter(|it| it.0 == item.relative)
        {
            first.1 = Contents::of(&item.entry);
        }
        Ok(Some(item.bytes()))
    }

    /// Returns false if it was there already.
    async fn special(&self, item: &Item, inode: &Inode) -> Result<bool> {
        let path = self.root.join(&item.relative);
        let present = path.read_link().unwrap_or_default();
        let is_target =
            Contents::of(&item.entry).is_some_and(|it| it.are(present.as_os_str().as_bytes()));
        if is_target && Restorer::has_special(&path, inode, &present) {
            return Ok(false);
        }
        if !self.changes.allow("make", path.display()) {
            return Ok(true);
        }
        let mut target = Vec::new();
        if inode.kind == Kind::Link {
            let object = self.open(item).await?;
            ensure!(
                object.size() <= MAX_TARGET_BYTES,
                "it is too long for a link; fetch it by itself"
            );
            self.client.read(&object, .., &mut target).await?;
        }
        self.restorer.special(&item.relative, inode, &target)
    }

    /// Returns false if its contents were there already.
    async fn file(&self, item: &Item) -> Result<bool> {
        let Item { entry, relative, inode } = item;
        let origin = Origin::of(&entry.attributes);
        let path = match inode {
            _ if self.changes.is_dry_run => self.root.join(relative),
            Some(_) => self.restorer.place(relative)?,
            None => place_under(self.root, relative, false, &origin)?,
        };
        let contents = Contents::of(entry);
        let is_there = match contents {
            Some(contents) => contents.are_in(&path, self.cache.as_ref()).await,
            None => false,
        };
        if is_there && inode.as_ref().is_none_or(|inode| self.can_keep(&path, inode)) {
            match inode {
                Some(inode) if inode.is_applied_to(&path) => {}
                Some(inode) if self.changes.allow("update", path.display()) => {
                    self.restorer.apply(&path, inode)?;
                    self.remember(&path, contents);
                }
                None if !self.changes.is_dry_run => restrict(&path, origin.file),
                _ => {}
            }
            return self.restorer.taken.take(&path).map(|()| false);
        }
        if !self.changes.allow("fetch", path.display()) {
            return Ok(true);
        }
        let object = self.open(item).await?;
        let attributes = &object.entry().attributes;
        let inode = inode.as_ref().and(Inode::of(attributes));
        if inode.as_ref().is_some_and(|it| !it.kind.is_file()) {
            bail!("it was replaced while the tree was being fetched; run this again");
        }
        let mut destination =
            Destination::replacing(&path, Origin::of(attributes).file.filter(|_| inode.is_none()))?;
        destination.leaves_holes = inode.as_ref().is_some_and(|it| it.kind == Kind::Sparse);
        destination.receive(self.client.reader(&object, ..)?, &self.bar).await?;
        destination.finish_among(&self.restorer.taken).await?;
        if let Some(inode) = &inode {
            self.restorer.apply(&path, inode)?;
            self.remember(&path, Contents::of(object.entry()));
        }
        Ok(true)
    }

    /// A file with other links is replaced and not changed, since one of those may be outside the tree.
    fn can_keep(&self, path: &Path, inode: &Inode) -> bool {
        path.symlink_metadata().is_ok_and(|found| {
            found.nlink() == 1
                || (inode.is_applied_to(path)
                    && self.kept_links.borrow_mut().insert((found.dev(), found.ino())))
        })
    }

    /// Notes that this run has just given the file at `path` these `contents`.
    fn remember(&self, path: &Path, contents: Option<Contents>) {
        if let (Some(cache), Some(contents), Ok(found)) =
            (&self.cache, contents, path.symlink_metadata())
        {
            cache.note(&found, contents.hash());
        }
    }

    async fn open(&self, item: &Item) -> Result<Object> {
        let which = self.get.at.map_or(Which::Latest, Which::At);
        unlocked(
            self.client.open_version(&self.place.named(&item.entry.key)?, which).await?,
            self.get,
        )
    }

    /// Deletes the files that the stored tree does not have, and returns how many there were.
    fn delete_others(&self, pruner: &Pruner<'_>) -> Result<u64> {
        if self.client.provisional_reads() > 0 {
            output::warn("nothing was deleted, since the listing may be out of date");
            return Ok(0);
        }
        let mut deleted = self.restorer.pruned.get();
        let mut note = |relative: &Path| {
            self.changes.allow("delete", self.root.join(relative).display());
            deleted += 1;
        };
        if self.root.is_dir() {
            pruner.prune(Path::new(""), &self.wanted.borrow(), &mut note)?;
        }
        Ok(deleted)
    }
}

impl Item {
    /// A link's target does not count.
    fn bytes(&self) -> u64 {
        if self.inode.as_ref().is_some_and(|it| !it.kind.is_file()) { 0 } else { self.entry.size }
    }
}
