//! `put`: a file or standard input.

use std::fs::File;
use std::io::{IsTerminal, Seek, SeekFrom};
use std::os::fd::AsFd;
use std::os::unix::fs::FileTypeExt;

use anyhow::{Context, Result, ensure};
use datacube_node::{Client, HomeDir, ObjectName, PutOptions, Staged, Stored};
use indicatif::ProgressBar;
use serde_json::json;

use super::classes::{Remarks, warn_of_unused};
use super::put_tree::put_tree;
use super::steady::{Reading, read_steady};
use crate::access::{Access, Origin};
use crate::args::Put;
use crate::connect::connected;
use crate::destination::is_standard_stream;
use crate::output::{self, Output, Usage, printable, progress, size};

pub(crate) async fn put(home: &HomeDir, out: Output, put: Put) -> Result<()> {
    let mut options = put.keeping.options()?;
    options.stretch = put.stretch.unwrap_or(options.stretch);
    let Put { path, place, .. } = &put;
    if is_standard_stream(path) {
        let name = place.named(&place.key).map_err(|error| Usage(error.to_string()))?;
        let message = "--delete and --dry-run are for a tree, and not for standard input";
        ensure!(!put.tree.delete && !put.tree.dry_run, Usage(message.into()));
        if put.recursive || put.tree.archive {
            let option = if put.recursive { "-r" } else { "-a" };
            output::warn(format!(
                "{option} has no effect on standard input, which is stored as one object"
            ));
        }
        let input = std::io::stdin().as_fd().try_clone_to_owned()?.into();
        return put_one(home, out, &name, input, &options, put.stretch).await;
    }

    let cannot_read = || format!("cannot read {}", path.display());
    path.symlink_metadata().with_context(cannot_read)?;
    if path.is_dir() {
        if !put.recursive && !put.tree.archive {
            return Err(Usage(format!(
                "{} is a directory; add -r to store everything in it",
                path.display()
            ))
            .into());
        }
        return put_tree(home, out, &put, &options, None).await;
    }
    let mut key = place.key.clone();
    if key == place.directory() {
        key += path
            .file_name()
            .and_then(|name| name.to_str())
            .context("the file's name is not UTF-8; give it a key")?;
    }
    ensure!(
        !put.tree.delete,
        Usage(format!("--delete is for a tree, and {} is not a directory", path.display()))
    );
    if put.tree.archive {
        return put_tree(home, out, &put, &options, Some(place.named(key)?)).await;
    }
    ensure!(
        !put.tree.dry_run,
        Usage(format!("--dry-run is for a tree, and {} is not a directory", path.display()))
    );
    // Opening a pipe waits for its writer.
    let file = tokio::fs::File::open(path).await.with_context(cannot_read)?.into_std().await;
    put_one(home, out, &place.named(key)?, file, &options, put.stretch).await
}

async fn put_one(
    home: &HomeDir,
    out: Output,
    name: &ObjectName,
    file: File,
    options: &PutOptions,
    stretch: Option<f64>,
) -> Result<()> {
    let failure = || format!("cannot store {name}");
    let bytes = checked_length(&file, options).with_context(failure)?;
    found_if_needed(home)?;
    connected(home, async |client| {
        warn_of_unused(client, name.bucket(), options, stretch).await;
        // A spinner would draw over what is being typed.
        let bar = if file.is_terminal() { ProgressBar::hidden() } else { progress(bytes) };
        let stored = store(client, name, file, &bar, options).await;
        drop(bar);
        let stored = stored.with_context(failure)?;
        let mut remarks = Remarks::default();
        remarks.add(&stored);
        let mut document =
            json!({ "bucket": name.bucket(), "key": name.key(), "size": stored.size });
        (document["class"], document["reason"]) =
            (stored.class.to_string().into(), stored.reason.into());
        document["version"] = stored.version_id.into();
        let document = remarks.tell(client, document);
        out.result(document, format!("stored {} ({})", printable(name), size(stored.size)))
    })
    .await
}

async fn store(
    client: &Client,
    name: &ObjectName,
    file: File,
    bar: &ProgressBar,
    options: &PutOptions,
) -> Result<Stored> {
    if file.metadata()?.is_file() {
        let (staged, _) = stage_file(client, name, &file, bar, options).await?;
        return Ok(staged.commit().await?);
    }
    Ok(client.put(name, bar.wrap_async_read(tokio::fs::File::from_std(file)), options).await?)
}

/// Stages the rest of a regular `file` with its permissions, and returns the hash of that too.
pub(super) async fn stage_file(
    client: &Client,
    name: &ObjectName,
    file: &File,
    bar: &ProgressBar,
    options: &PutOptions,
) -> Result<(Staged, blake3::Hash)> {
    let stage = async |reading: &mut Reading<'_>| {
        checked_length(file, options)?;
        Ok(client.stage(name, reading, options).await?)
    };
    let (mut staged, hash) = read_steady(file, bar, stage).await?;
    Origin { file: Some(Access::of(file)?), ..Origin::default() }
        .record_in(staged.attributes_mut());
    Ok((staged, hash))
}

/// How much is left to read, if that can be known. It fails if that is too much for an object.
fn checked_length(mut file: &File, options: &PutOptions) -> Result<Option<u64>> {
    let found = file.metadata()?;
    if !found.is_file() && !found.file_type().is_block_device() {
        return Ok(None);
    }
    let start = file.stream_position()?;
    let mut end = found.len();
    if !found.is_file() {
        end = file.seek(SeekFrom::End(0))?;
        file.seek(SeekFrom::Start(start))?;
    }
    let bytes = end.saturating_sub(start);
    options.check_size(bytes)?;
    Ok(Some(bytes))
}

pub(crate) fn found_if_needed(home: &HomeDir) -> Result<()> {
    if home.network()?.is_none() {
        home.network_or_init()?;
        output::note(format!(
            "started a network in {}; keep a copy of `datacube key export --admission` somewhere safe",
            home.path().display()
        ));
    }
    Ok(())
}
