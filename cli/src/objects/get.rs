//! `get`: to a file, a tree or standard output.

use std::ops::{Bound, RangeBounds};
use std::path::{Path, PathBuf};
use std::pin::pin;

use anyhow::{Context, Result, anyhow, bail, ensure};
use datacube_node::{
    Client, Error, HomeDir, Object, ObjectName, Refusal, ShareToken, Which, overlay,
};
use futures_util::TryStreamExt;
use serde_json::json;

use super::get_tree::get_tree;
use super::many::entries_at;
use super::names;
use super::restore::warn_of_gaps;
use crate::access::Origin;
use crate::args::{Get, Place};
use crate::connect::connected;
use crate::customer_key;
use crate::destination::{Destination, is_standard_stream};
use crate::output::{Output, Usage, printable, progress, size, time_text};
use crate::tree::keys;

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

    async fn open(&self, client: &Client, get: &Get) -> Result<Object> {
        let which = get.version_id.as_deref().map(Which::Id).or(get.at.map(Which::At));
        match (self, &get.conflict) {
            (Self::Name(name), Some(version)) => {
                super::conflicts::find(client, name, version).await
            }
            (Self::Name(name), None) => {
                let opened = names::open(client, name, which.unwrap_or(Which::Latest));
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

/// `object`, ready to be read.
pub(super) fn unlocked(mut object: Object, get: &Get) -> Result<Object> {
    if object.entry().has_customer_key() {
        let name = object.name().clone();
        let path = get.customer_key.as_ref().with_context(|| format!("{name} is encrypted under a customer key (SSE-C); give that with --customer-key FILE"))?;
        ensure!(
            object.unlock(&customer_key::read(path)?),
            "{name} is encrypted under another customer key"
        );
    }
    Ok(object)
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
    let is_tree = get.recursive || get.tree.archive;
    let path = get.path.as_deref().unwrap_or(Path::new("."));
    if is_standard_stream(path) && (is_tree || out.is_json) {
        return Err(Usage("with -r, -a or --json, PATH cannot be standard output".into()).into());
    }
    if is_tree {
        let message = "--delete removes files, so name the directory, even if it is .";
        ensure!(get.path.is_some() || !get.tree.delete, Usage(message.into()));
        let place = get.source.parse().map_err(|error: Error| Usage(error.to_string()))?;
        return connected(home, async |client| {
            tree((client, home.path()), out, &get, &place, path).await
        })
        .await;
    }
    let source = Source::parse(&get.source)?;
    let names_version = get.conflict.is_some() || get.version_id.is_some() || get.at.is_some();
    if names_version && matches!(source, Source::Token(_)) {
        return Err(Usage(
            "--conflict, --version-id and --at go with BUCKET/KEY, and not with a token".into(),
        )
        .into());
    }
    connected(home, async |client| {
        let object = unlocked(source.open(client, &get).await?, &get)?;
        let (name, path) = (object.name(), file_path(path, object.name(), false)?);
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
fn file_path(path: &Path, name: &ObjectName, replaces_links: bool) -> Result<PathBuf> {
    if is_standard_stream(path) || !path.is_dir() {
        ensure!(!path.to_string_lossy().ends_with('/'), "there is no directory {}", path.display());
        return Ok(path.into());
    }
    let last = name.key().rsplit('/').next().filter(|last| !last.is_empty());
    let file =
        last.and_then(|last| keys::path_of(last, &Default::default()).ok()).map(|it| path.join(it));
    let file = file.filter(|file| replaces_links || !file.is_symlink());
    file.with_context(|| format!("{} is a directory; name a file to put {name} in", path.display()))
}

/// Fetches the tree under `place`, or with `-a` the one object that is there.
async fn tree(
    (client, home): (&Client, &Path),
    out: Output,
    get: &Get,
    place: &Place,
    path: &Path,
) -> Result<()> {
    let (bucket, prefix) = (&place.bucket, place.directory());
    if let Some(at) = get.at {
        warn_of_gaps(client, bucket, at).await;
    }
    if get.tree.archive && prefix != place.key {
        let name = place.named(&place.key)?;
        if let Ok(object) =
            client.open_version(&name, get.at.map_or(Which::Latest, Which::At)).await
        {
            ensure!(
                !get.tree.delete,
                "{name} is one object, and --delete is for a tree; for what is under it, name {name}/"
            );
            let path = std::path::absolute(file_path(path, &name, true)?)?;
            let (directory, file) =
                path.parent().zip(path.file_name()).context("PATH has no name")?;
            return get_tree(
                (client, home),
                out,
                get,
                (place, directory),
                Some((object.entry().clone(), file)),
            )
            .await;
        }
    }
    let first = pin!(entries_at(client, bucket, &prefix, get.at)).try_next().await;
    if first
        .map_err(or_suggest_sharing)
        .with_context(|| format!("cannot get {bucket}/{prefix}"))?
        .is_none()
    {
        let tense =
            get.at.map_or("is nothing".into(), |at| format!("was nothing at {}", time_text(at)));
        bail!(
            "there {tense} under {bucket}/{prefix}; `datacube ls` shows what there is, and one object needs no -r"
        );
    }
    get_tree((client, home), out, get, (place, path), None).await
}
