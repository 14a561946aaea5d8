//! `salvage`: objects from nodes' homes, with no network.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use datacube_node::overlay::Identity;
use datacube_node::{Class, Error, HomeDir, Relic, Salvage};
use indicatif::ProgressBar;
use serde_json::{Value, json};
use walkdir::WalkDir;

use crate::access::Origin;
use crate::destination::{Destination, make_root, place_under};
use crate::output::{self, Output, count, printable, progress, size};
use crate::tree::{Inode, Kind, MAX_TARGET_BYTES, Restorer, keys};
use crate::{args, customer_key};

/// Deep enough for the nodes of a dev network, from the directory that has its home.
const SEARCH_DEPTH: usize = 5;
/// For objects that cannot be at `BUCKET/KEY`. No bucket's name starts with a dot.
const ELSEWHERE: &str = ".elsewhere";
const VERSIONS: &str = ".versions";
const SETTINGS: &str = ".settings.json";

struct Haul<'a> {
    root: &'a Path,
    restorer: Restorer<'a>,
    /// For each file with several links: its first path, and the hash of its contents.
    firsts: BTreeMap<String, (PathBuf, blake3::Hash)>,
    objects: u64,
    versions: u64,
    bytes: u64,
    elsewhere: Vec<Value>,
    lost: Vec<Value>,
}

pub(crate) async fn run(home: &HomeDir, out: Output, args: args::Salvage) -> Result<()> {
    let (stores, root) = (find_stores(&args.homes)?, args.out.clone());
    let owner = owner(home, args.key.as_deref(), &stores)?;
    let customer_keys =
        args.customer_key.iter().map(|it| customer_key::read(it)).collect::<Result<Vec<_>>>()?;
    require_apart(&root, &stores)?;
    make_root(&root, None)?;
    output::note(format!(
        "reading {} for owner {:.8}",
        count(stores.len(), "store"),
        owner.public_key()
    ));
    let scratch = root.clone();
    let mut salvage =
        tokio::task::spawn_blocking(move || Salvage::open(&stores, owner, &scratch)).await??;
    customer_keys.into_iter().for_each(|key| salvage.add_customer_key(key));
    for (path, error) in salvage.skipped() {
        output::warn(format!("left out {}: {error}", path.display()));
    }

    let (firsts, objects, versions, bytes, elsewhere, lost) = Default::default();
    let restorer = Restorer::new(&root, None);
    let mut haul =
        Haul { root: &root, restorer, firsts, objects, versions, bytes, elsewhere, lost };
    let bar = progress(None);
    for relic in salvage.versions() {
        let relic = relic?;
        let was_current = |at| relic.written() <= at && relic.replaced().is_none_or(|it| at < it);
        if args.at.is_none_or(was_current) {
            let is_old = args.at.is_none() && relic.replaced().is_some();
            haul.rebuild(&salvage, &relic, is_old, &bar).await?;
        }
    }
    bar.finish_and_clear();
    haul.save_settings(&salvage)?;
    for name in salvage.lost_names()? {
        haul.lose(name.bucket().as_str(), Some(name.key()), "its record is damaged in every home");
    }
    for bucket in salvage.lost_buckets() {
        haul.lose(bucket.as_str(), None, "none of these homes has all of this bucket's names intact, so objects may be missing or old");
    }
    haul.report(out, salvage.knows_every_bucket(), args.at.is_some())
}

/// Each directory may be a home, its store, or have several homes in it.
fn find_stores(directories: &[PathBuf]) -> Result<Vec<PathBuf>> {
    let mut stores = BTreeSet::new();
    for directory in directories {
        let walk = WalkDir::new(directory).max_depth(SEARCH_DEPTH).follow_links(true).into_iter();
        let packs = walk.flatten().filter(|it| is_pack(it.path()));
        let found = Vec::from_iter(packs.filter_map(|it| it.path().parent()?.canonicalize().ok()));
        if found.is_empty() {
            let why = directory
                .read_dir()
                .map_or_else(|it| it.to_string(), |_| "there is no node's store in it".into());
            output::warn(format!("left out {}: {why}", directory.display()));
        }
        stores.extend(found);
    }
    ensure!(
        !stores.is_empty(),
        "there is nothing to read; name the homes of nodes, which have a `store` directory"
    );
    Ok(stores.into_iter().collect())
}

/// A bucket may be called `store`, so not even a home itself will do.
fn require_apart(root: &Path, stores: &[PathBuf]) -> Result<()> {
    let root = std::path::absolute(root)?;
    let nearest = root.ancestors().find_map(|it| it.canonicalize().ok()).unwrap_or_default();
    let is_within = |store: &PathBuf| {
        nearest.starts_with(store) || (root.exists() && store.parent() == Some(&nearest))
    };
    ensure!(
        !stores.iter().any(is_within),
        "{} is a node's own directory; choose another --out",
        root.display()
    );
    Ok(())
}

/// Git's packs have the same extension, and other names.
fn is_pack(path: &Path) -> bool {
    let name = path.file_name().and_then(|name| name.to_str()?.strip_suffix(".pack"));
    name.is_some_and(|name| name.bytes().all(|byte| byte == b'-' || byte.is_ascii_hexdigit()))
}

/// From `key`, or else this home, or else the homes of the `stores` if they agree.
fn owner(home: &HomeDir, key: Option<&Path>, stores: &[PathBuf]) -> Result<Identity> {
    if let Some(key) = key {
        let cannot_read = || format!("cannot read the key in {}", key.display());
        return HomeDir::exported_owner(fs::File::open(key).with_context(cannot_read)?)
            .with_context(cannot_read);
    }
    if let Some(owner) = home.owner()? {
        return Ok(owner);
    }
    let mut owners =
        Vec::from_iter(stores.iter().filter_map(|it| HomeDir::new(it.parent()?).owner().ok()?));
    owners.dedup_by_key(|owner| owner.public_key());
    match (owners.pop(), owners.is_empty()) {
        (Some(owner), true) => Ok(owner),
        _ => bail!(
            "whose objects? These homes do not have one owner between them. Give the owner's exported key with --key FILE, or its home with --home DIR"
        ),
    }
}

impl Haul<'_> {
    /// It fails only for what the objects after this one would meet too, such as a full disk.
    async fn rebuild(
        &mut self,
        salvage: &Salvage,
        relic: &Relic,
        is_old: bool,
        bar: &ProgressBar,
    ) -> Result<()> {
        let name = relic.name();
        let attributes = salvage.attributes(relic).unwrap_or_default();
        let is_directory = name.key().ends_with('/');
        if is_old && is_directory && relic.size() == 0 {
            return Ok(());
        }
        let origin = Origin::of(&attributes);
        let inode =
            Inode::of(&attributes).filter(|it| (it.kind == Kind::Directory) == is_directory);
        let relative = keys::path_of(name.key(), &attributes).ok().map(|path| match is_old {
            true => {
                Path::new(VERSIONS).join(name.bucket().as_str()).join(path).join(relic.version_id())
            }
            false => Path::new(name.bucket().as_str()).join(path),
        });
        let relative =
            relative.filter(|_| !relic.is_conflict() && (!is_directory || relic.size() == 0));
        let placed = if is_old { Origin::default() } else { origin.clone() };
        let usual =
            relative.as_ref().and_then(|it| place_under(self.root, it, is_directory, &placed).ok());
        if let Some(relative) = relative.as_ref().filter(|_| is_directory && usual.is_some()) {
            self.objects += 1;
            return self.restorer.directory(relative, inode).map(drop);
        }
        let usual = usual.filter(|path| self.restorer.taken.require_free(path).is_ok());
        let destination =
            usual.as_ref().and_then(|path| Destination::replacing(path, origin.file).ok());
        let relative = relative.filter(|_| destination.is_some());
        let id = if is_old {
            format!("{}-{}", relic.version(), relic.version_id())
        } else {
            relic.version()
        };
        let other = Path::new(ELSEWHERE).join(name.bucket().as_str()).join(id);
        let mut destination = match destination {
            Some(destination) => destination,
            None => Destination::replacing(
                &place_under(self.root, &other, false, &Origin::default())?,
                origin.file,
            )?,
        };
        destination.leaves_holes = inode.as_ref().is_some_and(|it| it.kind == Kind::Sparse);

        let mut hasher = blake3::Hasher::new();
        for piece in salvage.read(relic) {
            let piece = match piece {
                Ok(piece) => piece,
                Err(error) => {
                    let version = if is_old {
                        format!("its old version {}: ", relic.version_id())
                    } else {
                        String::new()
                    };
                    let reason = version + &reason(relic, &error);
                    bar.suspend(|| self.lose(name.bucket().as_str(), Some(name.key()), &reason));
                    return Ok(());
                }
            };
            bar.inc(piece.len() as u64);
            hasher.update(&piece);
            destination.write(piece).await?;
        }
        destination.finish_among(&self.restorer.taken).await?;
        *if is_old { &mut self.versions } else { &mut self.objects } += 1;
        self.bytes += relic.size();
        match (relative, inode) {
            (Some(relative), Some(mut inode)) => {
                inode.links.take_if(|_| is_old);
                if let Err(error) = self.give_attributes(&relative, &inode, hasher.finalize()) {
                    bar.suspend(|| output::warn(format!("{name} is a plain file: {error:#}")));
                }
                Ok(())
            }
            (Some(_), None) => Ok(()),
            (None, _) => self.note_elsewhere(relic, &self.root.join(other), bar).await,
        }
    }

    /// Turns the plain file that has been written, whose contents have this `hash`, into what `put -a` found.
    fn give_attributes(
        &mut self,
        relative: &Path,
        inode: &Inode,
        hash: blake3::Hash,
    ) -> Result<()> {
        let path = self.root.join(relative);
        let first = inode
            .links
            .clone()
            .map(|links| self.firsts.entry(links).or_insert((relative.into(), hash)));
        let first = first
            .filter(|first| first.0 != relative && first.1 == hash)
            .map(|first| first.0.clone());
        if first.is_none() && inode.kind.is_file() {
            return self.restorer.apply(&path, inode);
        }
        self.restorer.taken.give_back(&path);
        match first {
            Some(first) => self.restorer.hard_link(relative, &first).map(drop),
            None => {
                ensure!(path.metadata()?.len() <= MAX_TARGET_BYTES, "it is too long for a link");
                self.restorer.special(relative, inode, &fs::read(&path)?).map(drop)
            }
        }
    }

    async fn note_elsewhere(
        &mut self,
        relic: &Relic,
        path: &Path,
        bar: &ProgressBar,
    ) -> Result<()> {
        let name = relic.name();
        let key_file = Destination::replacing(&path.with_extension("key"), None)?;
        key_file.write(name.key().to_owned()).await?;
        key_file.finish().await?;
        let why = if relic.is_conflict() { "lost a merge" } else { "cannot be a path" };
        bar.suspend(|| output::note(format!("{name} {why}, so it is in {}", path.display())));
        self.elsewhere.push(json!({
            "bucket": name.bucket(),
            "key": name.key(),
            "path": path.to_string_lossy(),
            "conflict": relic.is_conflict(),
        }));
        Ok(())
    }

    /// The gateway's policies and access keys go into one file, which only its owner can read.
    fn save_settings(&mut self, salvage: &Salvage) -> Result<()> {
        let mut settings = serde_json::Map::new();
        for relic in salvage.settings() {
            let relic = relic?;
            let name = relic.name();
            match salvage.read(&relic).collect::<Result<Vec<_>, _>>() {
                Ok(pieces) => {
                    _ = settings
                        .insert(name.key().into(), String::from_utf8_lossy(&pieces.concat()).into())
                }
                Err(error) => {
                    self.lose(name.bucket().as_str(), Some(name.key()), &reason(&relic, &error))
                }
            }
        }
        if !settings.is_empty() {
            let path = self.root.join(SETTINGS);
            let save = || {
                let mut file = tempfile::NamedTempFile::new_in(self.root)?;
                serde_json::to_writer_pretty(&mut file, &settings)?;
                file.as_file().sync_all()?;
                anyhow::Ok(file.persist(&path)?)
            };
            save().with_context(|| format!("cannot write {}", path.display()))?;
            output::note(format!(
                "the gateway's access keys, links and bucket settings are in {}",
                path.display()
            ));
        }
        Ok(())
    }

    fn lose(&mut self, bucket: &str, key: Option<&str>, reason: &str) {
        output::tell("lost", format!("{bucket}/{}: {reason}", key.unwrap_or_default()));
        self.lost.push(json!({ "bucket": bucket, "key": key, "reason": reason }));
    }

    fn report(self, out: Output, knows_every_bucket: bool, is_past: bool) -> Result<()> {
        let Self { root, restorer, objects, versions, bytes, elsewhere, lost, .. } = self;
        restorer.finish().iter().for_each(|error| output::warn(format!("{error:#}")));
        let text = format!(
            "rebuilt {}{} ({}) under {}",
            count(objects, "object"),
            if versions > 0 {
                format!(" and {}", count(versions, "old version"))
            } else {
                String::new()
            },
            size(bytes),
            printable(root.display())
        );
        let (losses, is_complete) = (lost.len(), lost.is_empty() && knows_every_bucket);
        let document = json!({
            "objects": objects,
            "versions": versions,
            "size": bytes,
            "elsewhere": elsewhere,
            "lost": lost,
            "complete": is_complete && objects + versions > 0,
        });
        out.result(document, text)?;
        let more = "if more nodes' homes survive, run this again with those too";
        ensure!(
            knows_every_bucket,
            "none of these homes has the owner's list of buckets intact, so whole buckets may be missing; {more}"
        );
        ensure!(is_complete, "{losses} could not be rebuilt, as listed above; {more}");
        ensure!(
            objects > 0 || !is_past,
            "these homes have no object of this owner's from that time; leave out --at to get every version"
        );
        ensure!(
            objects + versions > 0,
            "these homes have no object of this owner's; for another's, give its key with --key FILE"
        );
        Ok(())
    }
}

fn reason(relic: &Relic, error: &Error) -> String {
    match (error, relic.class()) {
        (Error::Unreadable(_), Class::Private) => {
            "these homes have too few of its shards, and the cloud's are not read".into()
        }
        (Error::Unreadable(_), _) => {
            "these homes have too few shards of part of it, and no intact copy".into()
        }
        (Error::Invalid(_), _) => format!("{error}; give it with --customer-key FILE"),
        (error, _) => error.to_string(),
    }
}
