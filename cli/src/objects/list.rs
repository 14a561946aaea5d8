//! `ls`. Entries are printed as their pages arrive, so a bucket of any size fits in memory.

use std::io::{BufWriter, Stdout, Write};
use std::pin::pin;

use anyhow::{Context, Result};
use datacube_gateway::Access;
use datacube_node::{Bucket, HomeDir, Version};
use futures_util::{StreamExt, TryStreamExt, stream};
use serde_json::{Value, json};

use super::lock::{lock_document, lock_in_words};
use super::many::{entries_at, versions};
use super::public;
use super::restore::warn_of_gaps;
use crate::args::{Ls, Place};
use crate::connect::connected;
use crate::output::{Output, json_text, printable, size, time_text};

const BUCKETS_AT_ONCE: usize = 16;

pub(crate) async fn list(
    home: &HomeDir,
    out: Output,
    Ls { place, versions: has_versions, at }: Ls,
) -> Result<()> {
    let mut rows = Rows { out, stdout: BufWriter::new(std::io::stdout()), count: 0 };
    if place.is_none() && home.network()?.is_none() {
        return rows.finish();
    }
    connected(home, async |client| {
        let access = Access::new((**client).clone());
        let Some(Place { bucket, key: prefix }) = &place else {
            let buckets = client.buckets().await.context("cannot list the buckets")?;
            let with_exposure =
                async |bucket: Bucket| (public::exposure(&access, &bucket.name).await, bucket.name);
            let mut buckets =
                pin!(stream::iter(buckets).map(with_exposure).buffered(BUCKETS_AT_ONCE));
            while let Some((exposure, name)) = buckets.next().await {
                let mut document = json!({ "key": name, "size": null });
                let words = public::describe(exposure.as_ref(), &mut document);
                let text = if document["public"] == true {
                    format!("{name}  (public: {words})")
                } else {
                    name.to_string()
                };
                rows.print(document, text)?;
            }
            return rows.finish();
        };
        let failure = || format!("cannot list {bucket}");
        if has_versions {
            let mut versions = pin!(versions(client, bucket, prefix));
            while let Some(version) = versions.try_next().await.with_context(failure)? {
                rows.print(version_document(&version), version_line(&version))?;
            }
            return rows.finish();
        }
        if let Some(at) = at {
            warn_of_gaps(client, bucket, at).await;
        }
        let mut entries = pin!(entries_at(client, bucket, prefix, at).fuse());
        // What was public then is not recorded.
        let reading =
            async { if at.is_none() { public::exposure(&access, bucket).await } else { None } };
        let (first, exposure) = futures_util::future::join(entries.try_next(), reading).await;
        let mut entries = stream::iter(first.transpose()).chain(entries);
        while let Some(entry) = entries.try_next().await.with_context(failure)? {
            let is_public = exposure.as_ref().map(|it| it.can_read(&entry));
            let written = humantime::format_rfc3339_seconds(entry.written).to_string();
            let mark = if is_public == Some(true) { "  (public)" } else { "" };
            let text =
                format!("{written}  {:>10}  {}{mark}", size(entry.size), printable(&entry.key));
            let document = json!({
                "key": entry.key,
                "size": entry.size,
                "class": entry.class.to_string(),
                "written": written,
                "public": is_public,
            });
            rows.print(document, text)?;
        }
        rows.finish()
    })
    .await
}

fn version_document(version: &Version) -> Value {
    json!({
        "key": version.key,
        "size": version.entry.as_ref().map_or(0, |it| it.size),
        "class": version.entry.as_ref().map(|it| it.class.to_string()),
        "written": time_text(version.written),
        "version": version.id,
        "is_latest": version.is_latest,
        "is_deletion": version.entry.is_none(),
        "lock": lock_document(version.lock),
    })
}

fn version_line(version: &Version) -> String {
    format!(
        "{}  {:>10}  {:<16}  {:<6}  {}{}",
        time_text(version.written),
        version.entry.as_ref().map_or("deleted".into(), |it| size(it.size)),
        version.id,
        if version.is_latest { "latest" } else { "" },
        printable(&version.key),
        lock_in_words(version.lock).map(|words| format!("  ({words})")).unwrap_or_default(),
    )
}

/// Lines, or one JSON array. A listing that fails leaves the array open, so it cannot pass for whole.
struct Rows {
    out: Output,
    stdout: BufWriter<Stdout>,
    count: usize,
}

impl Rows {
    fn print(&mut self, document: Value, text: String) -> Result<()> {
        self.count += 1;
        Ok(match self.out.is_json {
            true => write!(
                self.stdout,
                "{}{}",
                if self.count == 1 { "[" } else { ",\n " },
                json_text(&document)
            ),
            false => writeln!(self.stdout, "{text}"),
        }?)
    }

    fn finish(&mut self) -> Result<()> {
        if self.out.is_json {
            writeln!(self.stdout, "{}]", if self.count == 0 { "[" } else { "" })?;
        }
        Ok(self.stdout.flush()?)
    }
}
