//! The network's state, for the page: whether the data is safe, what to do about each problem, and the details.

mod progress;
mod verdict;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use datacube_client::admin::Status;
use datacube_client::{Client, Error, ObjectName};
use datacube_node::status_page;
use futures_util::future::{join, join_all, try_join_all};
use serde_json::{Value, json};
use tokio::sync::Mutex;
use tokio::time::{Instant, timeout};

use self::progress::Progress;
use self::verdict::{Facts, Sample, in_words, problems};
use crate::Shared;

/// Gathering the status calls every node, so requests that come close together share one result.
const REPORT_LIFE: Duration = Duration::from_secs(2);
const SAMPLE_TIMEOUT: Duration = Duration::from_secs(10);
const SAMPLED_BUCKETS: usize = 16;
const SAMPLED_KEYS: usize = 100;
/// Asking where an object is takes longer the larger it is.
const MAX_SAMPLED_BYTES: u64 = 256 << 20;
/// What the default class survives. A sample may well miss the objects in that class, so no more is claimed.
const MOST_CLAIMED: usize = 2;

#[derive(Default)]
pub(crate) struct Watch(Mutex<(Option<(Instant, Value)>, Progress)>);

impl Watch {
    /// Has the next report show a change that has just been made.
    pub(crate) async fn forget(&self) {
        self.0.lock().await.0 = None;
    }
}

pub(crate) async fn report(shared: &Shared) -> Value {
    let (last, progress) = &mut *shared.network.0.lock().await;
    if let Some((_, report)) = last.as_ref().filter(|(made, _)| made.elapsed() < REPORT_LIFE) {
        return report.clone();
    }
    let ((status, _), sample) =
        join(shared.client.status(), timeout(SAMPLE_TIMEOUT, sample(&shared.client))).await;
    let time_left = progress.note(status.risk.short.saturating_add(status.repair.to_spread));
    let (tone, sentence) =
        Facts::of(&status, sample.ok().and_then(Result::ok).unwrap_or_default()).verdict();
    let own = shared.home.node_id().ok().flatten().map(|id| id.to_string()).unwrap_or_default();
    let report = json!({
        "tone": tone,
        "sentence": sentence,
        "problems": problems(&status),
        "repair_time": repair_time(&status, time_left),
        "overview": status_page::overview(&status, &own).into_string(),
        "details": status_page::details(&status, &own).into_string(),
        "nodes": Vec::from_iter(status.nodes.iter().map(|node| json!({
            "id": node.id, "called": node.called(), "name": node.name, "site": node.site, "up": node.up, "state": node.state,
            "reach": node.reach, "used_bytes": node.used_bytes, "free_bytes": node.free_bytes,
        }))),
        "sites": status.sites,
        "can_operate": shared.home.has_admission_key(),
        "is_closed": shared.hosts_node || status.nodes.iter().all(|it| it.address.as_str().parse::<SocketAddr>().is_ok_and(|it| it.ip().is_loopback())),
    });
    last.insert((Instant::now(), report)).1.clone()
}

fn repair_time(status: &Status, time_left: Option<Duration>) -> Option<String> {
    let is_waiting = status.nodes.iter().any(|it| !it.up);
    match time_left {
        _ if status.risk.short == 0 && status.repair.to_spread == 0 => None,
        Some(left) => {
            Some(format!("Repair should finish in about {}.", in_words(left.as_secs().max(1))))
        }
        None if is_waiting => Some(format!(
            "Repair starts when a node has been silent for {}, or at once if you remove that node.",
            in_words(status.membership_timeout_seconds)
        )),
        None => Some("Repair has begun. The time that it needs will show here shortly.".into()),
    }
}

/// What some of the owner's objects would survive: in each bucket, the largest of each class among its first keys.
/// Nodes count only the data that is degraded, and not how much redundancy the rest was given.
async fn sample(client: &Client) -> Result<Sample, Error> {
    let buckets = client.buckets().await?;
    let pages = buckets
        .iter()
        .take(SAMPLED_BUCKETS)
        .map(|it| client.list(&it.name, "", None, SAMPLED_KEYS));
    let mut chosen = BTreeMap::new();
    for (bucket, page) in buckets.iter().zip(try_join_all(pages).await?) {
        let mut entries = page.entries;
        entries.retain(|it| it.size <= MAX_SAMPLED_BYTES);
        entries.sort_by_key(|it| it.size);
        for entry in entries {
            chosen.insert(
                (&bucket.name, entry.class.to_string()),
                ObjectName::new(bucket.name.clone(), entry.key)?,
            );
        }
    }
    let survival = async |name: &ObjectName| {
        client.stat(&client.open(name).await?).await.map(|it| it.survives)
    };
    let mut sample = Sample::Empty;
    for found in join_all(chosen.values().map(survival)).await {
        sample = match (found, sample) {
            // It has been deleted since it was listed.
            (Err(Error::NotFound | Error::Replaced), _) => sample,
            (Err(error), _) => return Err(error),
            (Ok(None), _) => return Ok(Sample::Unreadable),
            (Ok(Some(it)), Sample::Survives { nodes, site }) => {
                Sample::Survives { nodes: nodes.min(it.nodes), site: site && it.site }
            }
            (Ok(Some(it)), _) => {
                Sample::Survives { nodes: it.nodes.min(MOST_CLAIMED), site: it.site }
            }
        };
    }
    Ok(sample)
}
