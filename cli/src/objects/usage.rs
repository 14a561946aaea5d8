//! `du` and `rb`.

use anyhow::{Context, Result, bail};
use datacube_node::{BucketName, Client, Error, HomeDir, Quota, Refusal, Usage, Versioning};
use futures_util::{StreamExt, TryStreamExt, stream};
use serde_json::{Value, json};

use crate::args::Place;
use crate::connect::connected;
use crate::output::{self, Output, count, printable, size};

const BUCKETS_AT_ONCE: usize = 16;

pub(crate) async fn usage(home: &HomeDir, out: Output, place: Option<Place>) -> Result<()> {
    if place.is_none() && home.network()?.is_none() {
        return out.result(
            json!({ "objects": 0, "size": 0, "old_versions": 0, "old_size": 0, "buckets": [], "quota": null }),
            line(Usage::default(), "in all"),
        );
    }
    connected(home, async |client| {
        let mut total = Usage::default();
        let mut lines = Vec::new();
        let mut buckets = Vec::new();
        for (Place { bucket, key }, usage) in measure(client, place.clone()).await? {
            total += usage;
            let what = if key.is_empty() { bucket.to_string() } else { format!("{bucket}/{key}") };
            lines.push(line(usage, &what));
            let mut fields = document(usage);
            fields["bucket"] = json!(bucket);
            buckets.push(fields);
        }
        lines.extend(place.is_none().then(|| line(total, "in all")));
        let mut document = document(total);
        document["buckets"] = buckets.into();
        document["quota"] = Value::Null;
        if let Some(quota @ Quota { node, limit_bytes, used_bytes, .. }) = client.quota().await {
            client.fetch_names(&[node]).await;
            lines.push(format!(
                "your quota leaves {} of {} on node {}, and at least that on every other{}",
                size(quota.left_bytes()),
                size(limit_bytes),
                client.called(&node),
                if total.old_versions > 0 { "; old versions count toward it" } else { "" },
            ));
            document["quota"] = json!({
                "node": node.to_string(),
                "limit_bytes": limit_bytes,
                "used_bytes": used_bytes,
                "left_bytes": quota.left_bytes(),
            });
        }
        out.result(document, lines.join("\n"))
    })
    .await
}

fn document(usage: Usage) -> Value {
    json!({
        "objects": usage.objects,
        "size": usage.size,
        "old_versions": usage.old_versions,
        "old_size": usage.old_size,
    })
}

async fn measure(client: &Client, place: Option<Place>) -> Result<Vec<(Place, Usage)>> {
    let places = match place {
        Some(place) => vec![place],
        None => {
            let buckets = client.buckets().await.context("cannot list the buckets")?;
            buckets.into_iter().map(|it| Place { bucket: it.name, key: String::new() }).collect()
        }
    };
    let measure = async |place: Place| {
        let usage = client
            .usage(&place.bucket, &place.key)
            .await
            .with_context(|| format!("cannot measure {}", place.bucket))?;
        Ok((place, usage))
    };
    stream::iter(places).map(measure).buffered(BUCKETS_AT_ONCE).try_collect().await
}

fn line(usage: Usage, what: &str) -> String {
    let old = match usage.old_versions {
        0 => String::new(),
        versions => format!(", and {} in {}", size(usage.old_size), count(versions, "old version")),
    };
    format!(
        "{:>10}  {:>14}  {}{old}",
        size(usage.size),
        count(usage.objects, "object"),
        printable(what)
    )
}

pub(crate) async fn remove_bucket(home: &HomeDir, out: Output, name: BucketName) -> Result<()> {
    connected(home, async |client| {
        match client.delete_bucket(&name).await {
            Err(Error::Refused(Refusal::NotEmpty)) if has_versions(client, &name).await => bail!(
                "cannot remove {name}: it is not empty; `datacube rm -r --versions {name}` deletes its objects and all their versions, once any locks have ended"
            ),
            Err(Error::Refused(Refusal::NotEmpty)) => bail!(
                "cannot remove {name}: it is not empty; `datacube rm -r {name}` deletes its objects"
            ),
            outcome => outcome.with_context(|| format!("cannot remove {name}"))?,
        }
        if client.conflicts(Some(&name), "").await.is_ok_and(|conflicts| !conflicts.is_empty()) {
            output::note(
                "it has conflicts, which still take space; `datacube conflicts` lists them",
            );
        }
        out.result(json!({ "bucket": name }), format!("removed {name}"))
    })
    .await
}

async fn has_versions(client: &Client, name: &BucketName) -> bool {
    client.bucket_rules(name).await.is_ok_and(|rules| rules.versioning != Versioning::Off)
}
