//! `verify` and `repair`.

use std::pin::pin;

use anyhow::{Context, Result, ensure};
use datacube_node::{Client, Error, HomeDir, ObjectName, Stat, Which};
use futures_util::{TryStreamExt, future};
use serde_json::{Value, json};

use super::many::versions;
use super::stat::{faults, survival};
use crate::args::Place;
use crate::connect::connected;
use crate::output::{self, Output, count, printable};

/// How many objects are checked at once. Each check keeps several nodes busy reading.
const AT_ONCE: usize = 8;

/// An object, with the id of its version if that is an old one.
type Checked = (ObjectName, Option<String>);

#[derive(Default)]
struct Findings {
    objects: u64,
    repaired: u64,
    /// Each object that is still degraded, the holders that lack data, and the reason in words.
    degraded: Vec<(Checked, Vec<String>, String)>,
    /// The buckets that could not be listed to their end.
    unlisted: Vec<String>,
}

pub(crate) async fn verify(
    home: &HomeDir,
    out: Output,
    place: Option<Place>,
    repairs: bool,
) -> Result<()> {
    connected(home, async |client| {
        let mut findings = Findings::default();
        match &place {
            Some(place) => {
                findings
                    .add(client, place, repairs)
                    .await
                    .with_context(|| format!("cannot list {}", place.bucket))?;
                ensure!(
                    findings.objects > 0 || place.key.is_empty(),
                    "no key starts with {}; `datacube ls {}` lists them",
                    place.key,
                    place.bucket
                );
            }
            None => {
                for bucket in client.buckets().await.context("cannot list the buckets")? {
                    let place = Place { bucket: bucket.name, key: String::new() };
                    if let Err(error) = findings.add(client, &place, repairs).await {
                        output::tell(
                            "error",
                            output::explain(
                                &error.context(format!("cannot list {}", place.bucket)),
                            ),
                        );
                        findings.unlisted.push(place.bucket.to_string());
                    }
                }
            }
        }
        if repairs && place.is_none() && matches!(home.cloud(), Ok(Some(_))) {
            match client.sweep_cloud().await {
                Ok(0) => {}
                Ok(bytes) => output::note(format!(
                    "deleted {} from the cloud that no object uses",
                    output::size(bytes)
                )),
                Err(error) => {
                    output::warn(format!("the cloud could not be checked for leftovers: {error}"))
                }
            }
        }
        findings.report(out, repairs)
    })
    .await
}

impl Findings {
    /// An object that cannot be checked is reported, and holds up no other.
    async fn add(&mut self, client: &Client, place: &Place, repairs: bool) -> Result<()> {
        let versions = versions(client, &place.bucket, &place.key)
            .try_filter(|it| future::ready(it.entry.is_some()));
        let checks = versions.map_ok(|version| async move {
            let name = place.named(&version.key)?;
            let old = Some(version.id).filter(|_| !version.is_latest);
            Ok((
                check(client, &name, old.as_deref().map_or(Which::Latest, Which::Id), repairs)
                    .await,
                (name, old),
            ))
        });
        let mut checks = pin!(checks.try_buffered(AT_ONCE));
        while let Some((outcome, name)) = checks.try_next().await? {
            match outcome {
                Err(Error::NotFound | Error::Replaced) => continue,
                Err(error) => self.degraded.push((name, Vec::new(), error.to_string())),
                Ok((stat, was_degraded)) if stat.is_healthy() => {
                    self.repaired += u64::from(was_degraded)
                }
                Ok((stat, _)) => {
                    client.fetch_names(&Vec::from_iter(stat.short_holders.iter().copied())).await;
                    let words = format!("{}; survives {}", faults(client, &stat), survival(&stat));
                    self.degraded.push((
                        name,
                        stat.short_holders.iter().map(ToString::to_string).collect(),
                        words,
                    ));
                }
            }
            self.objects += 1;
        }
        Ok(())
    }

    fn report(self, out: Output, repairs: bool) -> Result<()> {
        let documents = self.degraded.iter().map(|((name, old), holders, words)| {
            json!({
                "bucket": name.bucket(),
                "key": name.key(),
                "version": old,
                "holders": holders,
                "reason": words,
            })
        });
        let document = json!({
            "objects": self.objects,
            "repaired": self.repaired,
            "short": Value::from_iter(documents),
            "unlisted": self.unlisted,
        });
        let mut lines = Vec::from_iter(self.degraded.iter().map(|((name, old), _, words)| {
            printable(match old {
                Some(id) => format!("{name}, version {id}: {words}"),
                None => format!("{name}: {words}"),
            })
        }));
        let repaired =
            if repairs { format!("{} repaired, ", self.repaired) } else { String::new() };
        lines.push(format!(
            "verified {}: {repaired}{} short",
            count(self.objects, "object"),
            self.degraded.len()
        ));
        out.result(document, lines.join("\n"))?;
        let next_step = match repairs {
            true => {
                "a holder that is down keeps its share until the membership timeout, and `datacube status` shows which are down or full"
            }
            false => {
                "the network repairs all but private objects by itself, and `datacube repair` repairs them all now, unless `datacube status` shows a holder down or full"
            }
        };
        ensure!(
            self.degraded.is_empty(),
            "{} short of full redundancy; {next_step}",
            count(self.degraded.len(), "object")
        );
        ensure!(
            self.unlisted.is_empty(),
            "{} could not be listed, for the reasons above",
            count(self.unlisted.len(), "bucket")
        );
        Ok(())
    }
}

/// Verifies an object, and repairs it if asked to. Also returns whether it was degraded at first.
async fn check(
    client: &Client,
    name: &ObjectName,
    which: Which<'_>,
    repairs: bool,
) -> Result<(Stat, bool), Error> {
    let object = client.open_version(name, which).await?;
    let stat = client.verify(&object).await?;
    if stat.is_healthy() {
        return Ok((stat, false));
    }
    // A version that was overwritten meanwhile looks degraded only because it is being collected.
    let current = client.open_version(name, which).await?;
    match (repairs, current.version() == object.version()) {
        (_, false) => Err(Error::Replaced),
        (true, true) => Ok((client.repair(&object).await?, true)),
        (false, true) => Ok((stat, true)),
    }
}
