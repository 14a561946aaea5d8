//! `get`: to a file, a tree or standard output.

use std::cell::Cell;
use std::ops::{Bound, RangeBounds};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};
use datacube_node::{
    Client, Entry, Error, HomeDir, Object, ObjectName, Refusal, ShareToken, overlay,
};
use serde_json::json;

use super::many::{Tally, already, entries};
use super::resume::Contents;
use crate::access::Origin;
use crate::args::{Get, Place};
use crate::connect::connected;
use crate::destination::{
    Destination, Taken, is_standard_stream, make_root, place_under, restrict,
};
use crate::output::{Output, Usage, count, printable, progress, size};

enum Source {
    Name(ObjectName),
    Token(ShareToken),
}

impl Source {
    fn parse(text: &str) -> Result<Self> {
        match text.parse() {
            Ok(token) => Ok(Self::Token(token)),
            Err(cause) if cause != overlay::Error::NotAToken && !text.contains('/') => {
                bail!("{cause}; copy all of it again")
            }
            Err(_) if text.parse::<overlay::Invitation>().is_ok() => {
                bail!("that is an invitation; use it with `datacube join`")
            }
            Err(_) => {
                Ok(Self::Name(text.parse().map_err(|error: Error| Usage(error.to_string()))?))
            }
        }
    }

    async fn open(&self, client: &Client, conflict: Option<&str>) -> Result<Object> {
        match (self, conflict) {
            (Self::Name(name), Some(version)) => {
                super::conflicts::find(client, name, version).await
            }
            (Self::Name(name), None) => {
                let opened = super::or_suggest_recursion(client, name, client.open(name).await);
                opened
                    .await
                    .map_err(or_suggest_sharing)
                    .with_context(|| format!("cannot get {name}"))
            }
            (Self::Token(token), _) => match client.open_shared(token).await {
                Err(Error::NotFound) => {
                    bail!(
                        "the shared object has been overwritten or deleted; ask its owner for a new token"
                    )
                }
                other => other.context("cannot get the shared object"),
            },
        }
    }
}

/// A token helps only someone who wants to read.
fn or_suggest_sharing(error: anyhow::Error) -> anyhow::Error {
    match error.downcast_ref() {
        Some(Error::Refused(Refusal::NotOwner)) => anyhow!(
            "{error}; ask its owner to `datacube share` each object, and `datacube get` the token"
        ),
        _ => error,
    }
}

pub(crate) async fn get(home: &HomeDir, out: Output, get: Get) -> Result<()> {
    if is_standard_stream(&get.path) && (get.recursive || out.is_json) {
        return Err(Usage("with -r or --json, PATH cannot be standard output".into()).into());
    }
    if get.recursive {
        let place = get.source.parse().map_err(|error: Error| Usage(error.to_string()))?;
        return connected(home, async |client| get_tree(client, out, &place, &get.path).await)
            .await;
    }
    let source = Source::parse(&get.source)?;
    if get.conflict.is_some() && matches!(source, Source::Token(_)) {
        return Err(Usage("--conflict goes with BUCKET/KEY, and not with a token".into()).into());
    }
    connected(home, async |client| {
        let object = source.open(client, get.conflict.as_deref()).await?;
        let (name, path) = (object.name(), file_path(&get.path, object.name())?);
        let range = get.range.as_ref().map_or((Bound::Unbounded, Bound::Unbounded), |range| {
            (range.start_bound().cloned(), range.end_bound().cloned())
        });
        let expected = get.range.as_ref().map_or(object.size(), |range| {
            object.size().min(range.end().saturating_add(1)).saturating_sub(*range.start())
        });

        let destination =
            Destination::open(&path, Origin::of(&object.entry().attributes).file).await?;
        let read = async {
            destination.receive(client.reader(&object, range)?, &progress(Some(expected))).await
        };
        let (bytes, is_reported) =
            (read.await.with_context(|| format!("cannot get {name}"))?, destination.is_file());
        destination.finish().await?;
        if !is_reported {
            out.omit_result();
            return Ok(());
        }
        let document = json!({
            "bucket": name.bucket(),
            "key": name.key(),
            "size": bytes,
            "path": path.to_string_lossy(),
        });
        out.result(
            document,
            printable(format!("fetched {name} ({}) to {}", size(bytes), path.display())),
        )
    })
    .await
}

/// `path`, or if that is a directory, the last part of the object's key within it.
fn file_path(path: &Path, name: &ObjectName) -> Result<PathBuf> {
    if is_standard_stream(path) || !path.is_dir() {
        anyhow::ensure!(
            !path.to_string_lossy().ends_with('/'),
            "there is no directory {}",
            path.display()
        );
        return Ok(path.into());
    }
    let file =
        place_under(path, name.key().rsplit('/').next().unwrap_or_default(), &Origin::default());
    let file = file.ok().filter(|file| !file.is_symlink());
    file.with_context(|| format!("{} is a directory; name a file to put {name} in", path.display()))
}

async fn get_tree(client: &Client, out: Output, place: &Place, root: &Path) -> Result<()> {
    let prefix = place.directory();
    let failure = || format!("cannot get {}/{prefix}", place.bucket);
    let page = client.list(&place.bucket, &prefix, None, 1).await;
    let page = page.map_err(|error| or_suggest_sharing(error.into())).with_context(failure)?;
    let Some(first) = page.entries.first() else {
        bail!(
            "there is nothing under {}/{prefix}; `datacube ls` shows what there is, and one object needs no -r",
            place.bucket
        );
    };
    let depth = first.key[prefix.len()..].matches('/').count();
    make_root(root, Origin::of(&first.attributes).directory(depth))?;

    let (bar, skipped, taken) = (progress(None), Cell::new(0u64), Taken::default());
    let fetch = async |entry: Entry| {
        let relative = &entry.key[prefix.len()..];
        let origin = Origin::of(&entry.attributes);
        if entry.key.ends_with('/') {
            anyhow::ensure!(
                entry.size == 0,
                "its key ends in / but it has contents; fetch it by itself"
            );
            return (!relative.is_empty())
                .then(|| place_under(root, relative, &origin).map(|_| 0))
                .transpose();
        }
        let path = place_under(root, relative, &origin)?;
        if let Some(contents) = Contents::of(&entry)
            && contents.are_in(&path).await
        {
            taken.take(&path)?;
            restrict(&path, origin.file);
            skipped.update(|skipped| skipped + 1);
            return Ok(Some(entry.size));
        }
        let object = client.open(&place.named(&entry.key)?).await?;
        let destination =
            Destination::replacing(&path, Origin::of(&object.entry().attributes).file)?;
        let bytes = destination.receive(client.reader(&object, ..)?, &bar).await?;
        destination.finish_among(&taken).await.map(|()| Some(bytes))
    };
    let mut tally = Tally { bar: Some(bar.clone()), ..Tally::default() };
    let outcome = tally
        .run(
            entries(client, &place.bucket, &prefix),
            |entry| format!("cannot get {}/{}", place.bucket, entry.key),
            fetch,
        )
        .await;
    bar.finish_and_clear();
    outcome.with_context(failure)?;

    let text = format!(
        "fetched {} ({}) to {}{}",
        count(tally.objects, "object"),
        size(tally.bytes),
        printable(root.display()),
        already(skipped.get())
    );
    out.result(
        json!({ "objects": tally.objects, "size": tally.bytes, "skipped": skipped.get() }),
        text,
    )?;
    tally.require_no_failure("fetched")
}
