//! `put`: a file or standard input.

use std::io::IsTerminal;

use anyhow::{Context, Result};
use datacube_node::{HomeDir, ObjectName, PutOptions};
use indicatif::ProgressBar;
use serde_json::json;
use tokio::fs::File;
use tokio::io::AsyncRead;

use super::classes::Remarks;
use super::put_tree::put_tree;
use crate::args::Put;
use crate::connect::connected;
use crate::destination::is_standard_stream;
use crate::output::{self, Output, Usage, printable, progress, size};

pub(crate) async fn put(home: &HomeDir, out: Output, put: Put) -> Result<()> {
    let mut options = put.keeping.options()?;
    options.stretch = put.stretch;
    let Put { path, place, recursive, force, .. } = put;
    if is_standard_stream(&path) {
        let name = place.named(&place.key).map_err(|error| Usage(error.to_string()))?;
        return put_one(home, out, &name, tokio::io::stdin(), None, &options).await;
    }

    let cannot_read = || format!("cannot read {}", path.display());
    let found = std::fs::metadata(&path).with_context(cannot_read)?;
    if found.is_dir() {
        if !recursive {
            return Err(Usage(format!(
                "{} is a directory; add -r to store everything in it",
                path.display()
            ))
            .into());
        }
        return put_tree(home, out, &path, &place, &options, force).await;
    }
    let mut key = place.key.clone();
    if key == place.directory() {
        key += path
            .file_name()
            .and_then(|name| name.to_str())
            .context("the file's name is not UTF-8; give it a key")?;
    }
    let file = File::open(&path).await.with_context(cannot_read)?;
    put_one(home, out, &place.named(key)?, file, found.is_file().then_some(found.len()), &options)
        .await
}

async fn put_one(
    home: &HomeDir,
    out: Output,
    name: &ObjectName,
    source: impl AsyncRead + Unpin,
    bytes: Option<u64>,
    options: &PutOptions,
) -> Result<()> {
    found_if_needed(home)?;
    connected(home, async |client| {
        // A spinner would draw over what is being typed.
        let is_typed = bytes.is_none() && std::io::stdin().is_terminal();
        let bar = if is_typed { ProgressBar::hidden() } else { progress(bytes) };
        let stored = client.put(name, bar.wrap_async_read(source), options).await;
        drop(bar);
        let stored = stored.with_context(|| format!("cannot store {name}"))?;
        let mut remarks = Remarks::default();
        remarks.add(&stored);
        let mut document =
            json!({ "bucket": name.bucket(), "key": name.key(), "size": stored.size });
        (document["class"], document["reason"]) =
            (stored.class.to_string().into(), stored.reason.into());
        let document = remarks.tell(client, document);
        out.result(document, format!("stored {} ({})", printable(name), size(stored.size)))
    })
    .await
}

pub(crate) fn found_if_needed(home: &HomeDir) -> Result<()> {
    if home.network()?.is_none() {
        home.network_or_init()?;
        output::note(format!(
            "started a network in {}; keep a copy of `datacube key export` somewhere safe",
            home.path().display()
        ));
    }
    Ok(())
}
