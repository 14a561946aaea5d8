//! `salvage`: objects from nodes' homes, with no network.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use datacube_node::overlay::Identity;
use datacube_node::{Class, Error, HomeDir, Relic, Salvage};
use indicatif::ProgressBar;
use serde_json::{Value, json};
use walkdir::WalkDir;

use crate::access::Origin;
use crate::args;
use crate::destination::{Destination, Taken, make_root, place_under};
use crate::output::{self, Output, count, printable, progress, size};

/// Deep enough for the nodes of a dev network, from the directory that has its home.
const SEARCH_DEPTH: usize = 5;
/// For objects that cannot be at `BUCKET/KEY`. No bucket's name starts with a dot.
const ELSEWHERE: &str = ".elsewhere";

#[derive(Default)]
struct Haul {
    objects: u64,
    bytes: u64,
    elsewhere: Vec<Value>,
    lost: Vec<Value>,
    taken: Taken,
}

pub(crate) async fn run(home: &HomeDir, out: Output, args: args::Salvage) -> Result<()> {
    let (stores, root) = (find_stores(&args.homes)?, args.out);
    let owner = owner(home, args.key.as_deref(), &stores)?;
    require_apart(&root, &stores)?;
    make_root(&root, None)?;
    output::note(format!(
        "reading {} for owner {:.8}",
        count(stores.len(), "store"),
        owner.public_key()
    ));
    let scratch = root.clone();
    let salvage =
        tokio::task::spawn_blocking(move || Salvage::open(&stores, owner, &scratch)).await??;
    for (path, error) in salvage.skipped() {
        output::warn(format!("left out {}: {error}", path.display()));
    }

    let (mut haul, bar) = (Haul::default(), progress(None));
    for relic in salvage.objects() {
        haul.rebuild(&salvage, &relic?, &root, &bar).await?;
    }
    bar.finish_and_clear();
    for name in salvage.lost_names()? {
        haul.lose(name.bucket().as_str(), Some(name.key()), "its record is damaged in every home");
    }
    for bucket in salvage.lost_buckets() {
        haul.lose(bucket.as_str(), None, "none of these homes has all of this bucket's names intact, so objects may be missing or old");
    }
    haul.report(out, &root, salvage.knows_every_bucket())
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

impl Haul {
    /// It fails only for what the objects after this one would meet too, such as a full disk.
    async fn rebuild(
        &mut self,
        salvage: &Salvage,
        relic: &Relic,
        root: &Path,
        bar: &ProgressBar,
    ) -> Result<()> {
        let name = relic.name();
        let origin = Origin::of(&salvage.attributes(relic).unwrap_or_default());
        let usual = Some(name.to_string()).filter(|_| !relic.is_conflict());
        let is_directory = name.key().ends_with('/');
        let usual = usual.filter(|_| !is_directory || relic.size() == 0);
        let usual = usual.and_then(|usual| place_under(root, &usual, &origin).ok());
        if is_directory && usual.is_some() {
            self.objects += 1;
            return Ok(());
        }
        let usual = usual.filter(|path| self.taken.require_free(path).is_ok());
        let usual = usual.and_then(|path| Destination::replacing(&path, origin.file).ok());
        let other = format!("{ELSEWHERE}/{}/{}", name.bucket(), relic.version());
        let is_elsewhere = usual.is_none();
        let destination = usual.map_or_else(
            || Destination::replacing(&place_under(root, &other, &Origin::default())?, origin.file),
            Ok,
        )?;

        for piece in salvage.read(relic) {
            let piece = match piece {
                Ok(piece) => piece,
                Err(error) => {
                    bar.suspend(|| {
                        self.lose(name.bucket().as_str(), Some(name.key()), &reason(relic, &error))
                    });
                    return Ok(());
                }
            };
            bar.inc(piece.len() as u64);
            destination.write(piece).await?;
        }
        destination.finish_among(&self.taken).await?;
        (self.objects, self.bytes) = (self.objects + 1, self.bytes + relic.size());
        if is_elsewhere {
            let (path, why) = (
                root.join(&other),
                if relic.is_conflict() { "lost a merge" } else { "cannot be a path" },
            );
            let key_file = Destination::replacing(&path.with_extension("key"), None)?;
            key_file.write(name.key().to_owned()).await?;
            key_file.finish().await?;
            bar.suspend(|| output::note(format!("{name} {why}, so it is in {}", path.display())));
            self.elsewhere.push(json!({
                "bucket": name.bucket(),
                "key": name.key(),
                "path": path.to_string_lossy(),
                "conflict": relic.is_conflict(),
            }));
        }
        Ok(())
    }

    fn lose(&mut self, bucket: &str, key: Option<&str>, reason: &str) {
        output::tell("lost", format!("{bucket}/{}: {reason}", key.unwrap_or_default()));
        self.lost.push(json!({ "bucket": bucket, "key": key, "reason": reason }));
    }

    fn report(self, out: Output, root: &Path, knows_every_bucket: bool) -> Result<()> {
        let Self { objects, bytes, elsewhere, lost, .. } = self;
        let text = format!(
            "rebuilt {} ({}) under {}",
            count(objects, "object"),
            size(bytes),
            printable(root.display())
        );
        let (losses, is_complete) = (lost.len(), lost.is_empty() && knows_every_bucket);
        let document = json!({
            "objects": objects,
            "size": bytes,
            "elsewhere": elsewhere,
            "lost": lost,
            "complete": is_complete && objects > 0,
        });
        out.result(document, text)?;
        let more = "if more nodes' homes survive, run this again with those too";
        ensure!(
            knows_every_bucket,
            "none of these homes has the owner's list of buckets intact, so whole buckets may be missing; {more}"
        );
        ensure!(is_complete, "{losses} could not be rebuilt, as listed above; {more}");
        ensure!(
            objects > 0,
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
        (error, _) => error.to_string(),
    }
}
