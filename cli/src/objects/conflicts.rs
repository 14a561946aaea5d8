//! `conflicts`, and naming one of them to `get` or `rm`.

use anyhow::{Context, Result};
use datacube_node::{Client, HomeDir, Object, ObjectName};
use serde_json::{Value, json};

use crate::args::Place;
use crate::connect::connected;
use crate::output::{self, Output, Usage, printable, size};

pub(crate) async fn conflicts(home: &HomeDir, out: Output, place: Option<Place>) -> Result<()> {
    connected(home, async |client| {
        let (bucket, prefix) = place.as_ref().map(|place| (&place.bucket, &place.key[..])).unzip();
        let objects = client
            .conflicts(bucket, prefix.unwrap_or_default())
            .await
            .context("cannot list the conflicts")?;
        let written =
            |object: &Object| humantime::format_rfc3339_seconds(object.written()).to_string();
        let document = objects.iter().map(|object| {
            let (name, version) = (object.name(), object.version());
            json!({
                "bucket": name.bucket(),
                "key": name.key(),
                "version": version,
                "size": object.size(),
                "written": written(object),
            })
        });
        let line = |it: &Object| {
            format!(
                "{}  {}  {:>10}  {}",
                it.version(),
                written(it),
                size(it.size()),
                printable(it.name())
            )
        };
        if objects.is_empty() {
            return out.result(json!([]), "no conflicts");
        }
        output::note(
            "`datacube get` fetches one, and `datacube rm` deletes it, with --conflict VERSION",
        );
        out.result(Value::from_iter(document), Vec::from_iter(objects.iter().map(line)).join("\n"))
    })
    .await
}

pub(crate) async fn discard(
    home: &HomeDir,
    out: Output,
    place: Place,
    version: &str,
) -> Result<()> {
    let name = place.named(&place.key).map_err(|error| Usage(error.to_string()))?;
    connected(home, async |client| {
        let object = find(client, &name, version).await?;
        client.discard(&object).await.with_context(|| format!("cannot delete {name}"))?;
        out.result(
            json!({ "objects": 1 }),
            format!("deleted version {} of {}", object.version(), printable(&name)),
        )
    })
    .await
}

pub(super) async fn find(client: &Client, name: &ObjectName, version: &str) -> Result<Object> {
    let objects = client
        .conflicts(Some(name.bucket()), name.key())
        .await
        .context("cannot list the conflicts")?;
    let is_named = |object: &Object| {
        object.name() == name && object.version().eq_ignore_ascii_case(version.trim())
    };
    objects.into_iter().find(is_named).with_context(|| {
        format!("{name} has no conflict of that version; `datacube conflicts` lists them")
    })
}
