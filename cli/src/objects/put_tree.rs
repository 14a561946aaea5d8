//! `put -r`.

use std::cell::{Cell, RefCell};
use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use datacube_node::{Client, Error, HomeDir, ObjectName, PutOptions, Refusal, Stored};
use futures_util::{TryStreamExt, stream};
use indicatif::ProgressBar;
use serde_json::json;
use walkdir::WalkDir;

use super::classes::{Remarks, warn_of_unused};
use super::many::{Tally, already, entries};
use super::put::{found_if_needed, stage_file};
use super::resume::{self, Contents, Finished};
use crate::access::{Access, Origin};
use crate::args::{Place, Put};
use crate::connect::connected;
use crate::output::{self, Output, count, printable, progress, size};

/// Something in a tree to store.
struct Found {
    path: PathBuf,
    name: ObjectName,
    /// `None` for an empty directory, which is kept as an empty object whose key ends in `/`.
    bytes: Option<u64>,
    /// Of the directories that it is in, or is.
    directories: Vec<Access>,
}

pub(super) async fn put_tree(
    home: &HomeDir,
    out: Output,
    put: &Put,
    options: &PutOptions,
) -> Result<()> {
    let Put { path: root, place, force, .. } = put;
    found_if_needed(home)?;
    let mut tally = Tally::default();
    let files = survey(root, home.path(), place, &mut tally)?;
    connected(home, async |client| {
        warn_of_unused(client, &place.bucket, options, put.stretch).await;
        let (bar, remarks) = (
            progress(Some(files.iter().filter_map(|found| found.bytes).sum())),
            RefCell::new(Remarks::default()),
        );
        let finished =
            if *force { Finished::new() } else { finished(client, place, options).await? };
        let skipped = Cell::new(0u64);
        let store = async |found: &Found| {
            if let Some((contents, origin)) = finished.get(found.name.key())
                && (found.bytes.is_none() || contents.are_in(&found.path).await)
                && update_origin(client, found, contents, origin).await?
            {
                skipped.update(|skipped| skipped + 1);
                bar.dec_length(found.bytes.unwrap_or(0));
                return Ok(Some(found.bytes.unwrap_or(0)));
            }
            let stored = store_found(client, found, &bar, options).await?;
            remarks.borrow_mut().add(&stored);
            Ok(Some(stored.size))
        };
        tally.bar = Some(bar.clone());
        let outcome = tally
            .run(
                stream::iter(files.iter().map(Ok)),
                |found| format!("cannot store {}", found.path.display()),
                store,
            )
            .await;
        bar.finish_and_clear();
        outcome.with_context(|| {
            let objects = count(files.len(), "object");
            let run = if *force { "a run without --force" } else { "a second run" };
            format!(
                "stopped after storing {} of {objects}, which {run} will not send again",
                tally.objects
            )
        })?;

        let document = remarks.borrow().tell(
            client,
            json!({ "objects": tally.objects, "size": tally.bytes, "skipped": skipped.get() }),
        );
        let target = printable(format!("{}/{}", place.bucket, place.directory()));
        let text = format!(
            "stored {} ({}) under {target}{}",
            count(tally.objects, "object"),
            size(tally.bytes),
            already(skipped.get())
        );
        out.result(document, text)?;
        tally.require_no_failure("stored")
    })
    .await
}

/// What an earlier run has stored under `place`.
async fn finished(client: &Client, place: &Place, options: &PutOptions) -> Result<Finished> {
    let prefix = place.directory();
    let found = entries(client, &place.bucket, &prefix).try_filter_map(async |entry| {
        let origin = Origin::of(&entry.attributes);
        Ok(Contents::if_stored_as(&entry, options).map(|contents| (entry.key, (contents, origin))))
    });
    match found.try_collect().await {
        Err(error)
            if matches!(error.downcast_ref(), Some(Error::Refused(Refusal::NoSuchBucket))) =>
        {
            Ok(Finished::new())
        }
        // A name may have moved on since.
        Ok(_) if client.provisional_reads() > 0 => Ok(Finished::new()),
        found => found.with_context(|| format!("cannot store in {}", place.bucket)),
    }
}

async fn store_found(
    client: &Client,
    found: &Found,
    bar: &ProgressBar,
    options: &PutOptions,
) -> Result<Stored> {
    let (mut staged, hash) = match found.bytes {
        Some(_) => stage_file(client, &found.name, &File::open(&found.path)?, bar, options).await?,
        None => (client.stage(&found.name, tokio::io::empty(), options).await?, blake3::hash(&[])),
    };
    staged.attributes_mut().extend(resume::attributes(hash, options));
    Origin { file: None, directories: found.directories.clone() }
        .record_in(staged.attributes_mut());
    Ok(staged.commit().await?)
}

/// Records a change of permissions without sending the `contents` again. Returns whether the object
/// still has those.
async fn update_origin(
    client: &Client,
    found: &Found,
    contents: &Contents,
    recorded: &Origin,
) -> Result<bool> {
    let file = found.bytes.map(|_| Access::at(&found.path));
    let origin = Origin { file, directories: found.directories.clone() };
    if origin == *recorded {
        return Ok(true);
    }
    let update = async {
        let object = client.open(&found.name).await?;
        if Contents::of(object.entry()) != Some(*contents) {
            return Err(Error::Replaced);
        }
        let mut attributes = object.entry().attributes.clone();
        origin.record_in(&mut attributes);
        client.amend(&object, attributes, false).await
    };
    match update.await {
        Err(Error::NotFound | Error::Replaced | Error::Unreadable(_)) => Ok(false),
        updated => Ok(updated.map(|_| true)?),
    }
}

/// Lists what is to be stored, and says what is left out.
fn survey(root: &Path, home: &Path, place: &Place, tally: &mut Tally) -> Result<Vec<Found>> {
    let is_home = |path: &Path| path.canonicalize().ok() == home.canonicalize().ok();
    let (mut files, mut walk) = (Vec::new(), WalkDir::new(root).sort_by_file_name().into_iter());
    let mut directories = Vec::new();
    while let Some(entry) = walk.next() {
        let found = entry.map_err(|error| anyhow!("{error}")).and_then(|entry| {
            let (path, is_directory) =
                (entry.path(), entry.file_type().is_dir() || entry.depth() == 0);
            if is_directory && is_home(path) {
                // Its store would grow as fast as it was read.
                output::warn(format!("left out {}, which is DataCube's own home", path.display()));
                walk.skip_current_dir();
            } else if !is_directory && !entry.file_type().is_file() {
                output::warn(format!(
                    "left out {}, which is a link or a special file",
                    path.display()
                ));
            } else {
                directories.truncate(entry.depth());
                directories.extend(is_directory.then(|| Access::at(path)));
                return describe(root, path, is_directory, place, &directories)
                    .with_context(|| format!("cannot store {}", path.display()));
            }
            Ok(None)
        });
        match found {
            Ok(found) => files.extend(found),
            Err(error) => tally.fail(&error),
        }
    }
    Ok(files)
}

fn describe(
    root: &Path,
    path: &Path,
    is_directory: bool,
    place: &Place,
    directories: &[Access],
) -> Result<Option<Found>> {
    // The walk itself reports a directory that cannot be read.
    if is_directory
        && ((path == root && place.key.is_empty())
            || !path.read_dir().is_ok_and(|mut entries| entries.next().is_none()))
    {
        return Ok(None);
    }
    let relative = path
        .strip_prefix(root)?
        .to_str()
        .context("its name is not UTF-8, as a key must be; rename it")?;
    let name = place.named(format!(
        "{}{relative}{}",
        place.directory(),
        if is_directory && path != root { "/" } else { "" }
    ))?;
    let bytes = (!is_directory).then(|| path.metadata().map(|found| found.len())).transpose()?;
    Ok(Some(Found { path: path.into(), name, bytes, directories: directories.into() }))
}
