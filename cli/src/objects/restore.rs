//! `restore`.

use std::cell::Cell;
use std::pin::pin;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use datacube_node::{BucketName, BucketRules, Client, HomeDir, Past, Versioning};
use futures_util::{TryStreamExt, future};
use serde_json::json;

use super::changes::{Changes, and_deleted};
use super::many::{Tally, pasts, versions};
use super::rules::in_words;
use crate::args::{Restore, now};
use crate::connect::connected;
use crate::output::{self, Output, Usage, count, size, time_text};

/// Versions are dated by the nodes' clocks, which may be ahead of this machine's.
const CLOCK_TOLERANCE: Duration = Duration::from_secs(15 * 60);

pub(crate) async fn restore(home: &HomeDir, out: Output, restore: Restore) -> Result<()> {
    let Restore { place, at, dry_run } = restore;
    let bucket = &place.bucket;
    let failure = || format!("cannot restore {bucket}/{}", place.key);
    ensure!(at <= now() + CLOCK_TOLERANCE, Usage(format!("{} is in the future", time_text(at))));
    let changes = Changes::new(dry_run);
    connected(home, async |client| {
        let rules = client.bucket_rules(bucket).await.with_context(failure)?;
        ensure!(
            rules.versioning == Versioning::Enabled,
            "{}: the bucket does not keep versions now, so a restore would lose what is current; `datacube bucket {bucket} --versioning on` keeps them from now on",
            failure()
        );
        let prefix = place.directory();
        let is_meant = |key: &str| key == place.key || key.starts_with(&prefix);
        // Otherwise a mistaken year would delete everything.
        let earlier = versions(client, bucket, &place.key).try_filter(|it| future::ready(is_meant(&it.key) && it.written <= at));
        ensure!(
            pin!(earlier).try_next().await.with_context(failure)?.is_some(),
            "{}: it has no version from {} or before; `datacube ls {bucket} --versions` lists them",
            failure(),
            time_text(at)
        );
        warn_of_gaps_under(&rules, bucket, at);
        let listed = pasts(client, bucket, &place.key, at).try_filter(|past| future::ready(is_meant(past.name().key())));
        let (deleted, unchanged) = (Cell::new(0u64), Cell::new(0u64));
        let began = now();
        let restore = async |past: Past| {
            let entry = past.version().and_then(|it| it.entry.as_ref());
            let action = if entry.is_some() { "restore" } else { "delete" };
            let has_changed = past.has_changed() && (!changes.allow(action, past.name()) || client.restore(&past).await?);
            match (has_changed, entry) {
                (true, Some(entry)) => return Ok(Some(entry.size)),
                (true, None) => deleted.update(|count| count + 1),
                (false, _) => unchanged.update(|count| count + 1),
            }
            Ok(None)
        };
        let mut tally = Tally::default();
        let outcome = tally.run(listed, |past| format!("cannot restore {}", past.name()), restore).await;
        outcome.with_context(|| format!("{}; run this again to finish", failure()))?;

        let undo_at = (tally.objects + deleted.get() > 0 && !dry_run).then(|| time_text(began));
        let document = json!({
            "objects": tally.objects,
            "size": tally.bytes,
            "deleted": deleted.get(),
            "unchanged": unchanged.get(),
            "at": time_text(at),
            "undo_at": undo_at,
        });
        let text = format!(
            "restored {} ({}) to how things stood at {}{}",
            count(tally.objects, "object"),
            size(tally.bytes),
            time_text(at),
            and_deleted(deleted.get()),
        );
        changes.report(out, document, text)?;
        if let Some(time) = undo_at {
            output::note(format!("to undo this, run it again with --at {time}"));
        }
        tally.require_no_failure("object", "restored")
    })
    .await
}

/// Warns if the bucket may lack versions that were current `at` that time. The command itself reports a bucket that
/// cannot be looked up.
pub(super) async fn warn_of_gaps(client: &Client, bucket: &BucketName, at: SystemTime) {
    if let Ok(rules) = client.bucket_rules(bucket).await {
        warn_of_gaps_under(&rules, bucket, at);
    }
}

fn warn_of_gaps_under(rules: &BucketRules, bucket: &BucketName, at: SystemTime) {
    let kept = rules
        .lifecycle
        .iter()
        .filter(|it| !it.is_disabled)
        .filter_map(|it| it.keep_versions_for)
        .min();
    let age = now().duration_since(at).unwrap_or(Duration::ZERO);
    if rules.versioning != Versioning::Enabled {
        output::warn(format!(
            "{bucket} does not keep versions now, so what has changed since then may be missing"
        ));
    } else if let Some(kept) = kept.filter(|kept| *kept < age) {
        let kept = in_words(kept);
        output::warn(format!(
            "{bucket} keeps old versions for {kept}, so some from that time may be gone"
        ));
    }
}
