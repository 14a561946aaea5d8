//! `ls`. Entries are printed as their pages arrive, so a bucket of any size fits in memory.

use std::io::{BufWriter, Stdout, Write};
use std::pin::pin;

use anyhow::{Context, Result};
use datacube_node::HomeDir;
use futures_util::TryStreamExt;
use serde_json::{Value, json};

use super::many::entries;
use crate::args::Place;
use crate::connect::connected;
use crate::output::{Output, json_text, printable, size};

pub(crate) async fn list(home: &HomeDir, out: Output, place: Option<Place>) -> Result<()> {
    let mut rows = Rows { out, stdout: BufWriter::new(std::io::stdout()), count: 0 };
    if place.is_none() && home.network()?.is_none() {
        return rows.finish();
    }
    connected(home, async |client| {
        let Some(Place { bucket, key: prefix }) = &place else {
            for bucket in client.buckets().await.context("cannot list the buckets")? {
                rows.print(json!({ "key": bucket.name, "size": null }), bucket.name.to_string())?;
            }
            return rows.finish();
        };
        let mut entries = pin!(entries(client, bucket, prefix));
        while let Some(entry) =
            entries.try_next().await.with_context(|| format!("cannot list {bucket}"))?
        {
            let written = humantime::format_rfc3339_seconds(entry.written).to_string();
            let text = format!("{written}  {:>10}  {}", size(entry.size), printable(&entry.key));
            let document = json!({
                "key": entry.key,
                "size": entry.size,
                "class": entry.class.to_string(),
                "written": written,
            });
            rows.print(document, text)?;
        }
        rows.finish()
    })
    .await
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
