//! A voter finds what a bucket's lifecycle rules have expired, and asks its cluster to remove that.
//!
//! Each pass over a bucket notes when the next is needed. That time is kept in the store, so a restart repeats no
//! pass, and a command that runs the only node itself can tell at once whether anything is due.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use datacube_client::quorum::Session;
use datacube_overlay::{Id, Signed, encoding};
use datacube_protocol::catalog::{
    Answer, Listing, MAX_PAGE_ENTRIES, Operation, Query, Scope, State, Versions, expiry_of_upload,
    expiry_of_version,
};
use datacube_protocol::keyspace::{self, NEXT_EXPIRIES};
use datacube_protocol::records::{Expiring, ObjectId, ObjectName, RulesRecord, VersionId};
use datacube_protocol::{Error, Refusal};
use datacube_storage::{Batch, Error as StoreError};
use futures_util::{StreamExt, stream};
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};

use crate::context::Context;

const EXPIRIES_AT_ONCE: usize = 32;
/// A change of tags, or the removal of a version or a hold, can make something due that no pass foresaw.
const LONGEST_PAUSE: Duration = Duration::from_secs(6 * 3600);
/// A pass is followed by a pause this many times as long.
const REST_PER_PASS: u32 = 10;

/// When the next pass over a bucket is due, under the rules with this [subject](RulesRecord::subject).
#[derive(Serialize, Deserialize)]
struct NextPass {
    rules: Id,
    millis: u64,
}

/// How far a pass has got.
enum Cursor {
    Versions(Option<(String, Option<VersionId>)>),
    Uploads(Option<(ObjectName, ObjectId)>),
}

/// Something that will expire, and when.
type Found = (ObjectName, Expiring, u64);

pub(super) async fn run(node: Arc<Context>) {
    loop {
        sleep(node.heartbeat_interval()).await;
        expire(&node).await;
    }
}

/// Makes a pass due at once over each of `buckets` whose rules have changed. This may block.
pub(super) fn schedule(
    node: &Context,
    state: &State,
    buckets: &BTreeSet<Id>,
) -> Result<(), StoreError> {
    let store = node.disk.store();
    let mut batch = Batch::new();
    for bucket in buckets {
        let Some(rules) = lifecycle_of(state, *bucket)? else { continue };
        let rules = RulesRecord::subject(&rules);
        let next = keyspace::load::<NextPass>(store, &key_of(bucket)).ok().flatten();
        if next.is_none_or(|next| next.rules != rules) {
            batch.put(key_of(bucket), encoding::encode(&NextPass { rules, millis: 0 }));
        }
    }
    if batch.is_empty() { Ok(()) } else { store.write(batch) }
}

/// Makes every pass that is due. Each voter waits one audit interval longer than the voter before it.
pub(super) async fn expire(node: &Arc<Context>) {
    let reading = node.clone();
    for (bucket, millis) in node.runtime.offload(move || scheduled(&reading)).await {
        let place = node.place_among(node.cluster().view().voters(), &bucket);
        let delay = place.map(|place| (node.audit_interval() * place as u32).as_millis() as u64);
        let now = node.now_millis();
        // A time beyond the longest pause was noted before the clock was set back.
        let is_due = |delay| {
            millis.saturating_add(delay) <= now
                || millis > now + 2 * LONGEST_PAUSE.as_millis() as u64
        };
        if delay.is_some_and(is_due)
            && let Err(error) = pass(node, bucket).await
        {
            tracing::debug!("lifecycle rules will be tried again: {error}");
        }
    }
}

fn scheduled(node: &Context) -> Vec<(Id, u64)> {
    let store = node.disk.store();
    let keys = store.keys(&[NEXT_EXPIRIES], None, usize::MAX).unwrap_or_default();
    let entry = |key: Vec<u8>| {
        let next = keyspace::load::<NextPass>(store, &key).ok().flatten();
        Some((Id(*key.last_chunk()?), next.map_or(0, |next| next.millis)))
    };
    keys.into_iter().filter_map(entry).collect()
}

async fn pass(node: &Arc<Context>, bucket: Id) -> Result<(), Error> {
    let catalog = || node.logs.at(&node.id).map(|held| held.state).ok_or(Refusal::Behind);
    let state = catalog()?;
    let Some(signed) = node.runtime.offload(move || lifecycle_of(&state, bucket)).await? else {
        return save(node, bucket, None).await;
    };
    let rules = RulesRecord::subject(&signed);
    let signed = Arc::new(signed);
    let began = node.now_millis();
    let unwritten = signed.unverified().expiries.iter().filter_map(|it| it.soonest_after(began));
    let mut next = unwritten.fold(began + LONGEST_PAUSE.as_millis() as u64, u64::min);
    let mut reading_time = Duration::ZERO;
    let mut cursor = Some(Cursor::Versions(None));
    while let Some(from) = cursor {
        let started = Instant::now();
        let (state, signed) = (catalog()?, signed.clone());
        let mut found;
        (found, cursor) = node.runtime.offload(move || page(&state, &signed, from)).await?;
        reading_time += started.elapsed();
        // One expiry can make another due, so whatever was found is followed by another pass.
        next = found.iter().map(|(.., millis)| *millis).fold(next, u64::min);
        let now = node.now_millis();
        found.retain(|(.., millis)| *millis <= now);
        if !found.is_empty() {
            submit(node, bucket, rules, found).await?;
        }
    }
    let rested =
        node.now_millis() + (reading_time * REST_PER_PASS).min(LONGEST_PAUSE).as_millis() as u64;
    save(node, bucket, Some(NextPass { rules, millis: next.max(rested) })).await
}

fn lifecycle_of(state: &State, bucket: Id) -> Result<Option<Signed<RulesRecord>>, StoreError> {
    Ok(state.rules(bucket)?.filter(|it| !it.unverified().expiries.is_empty()))
}

/// What will expire in the next page of the bucket, and where the page after that starts.
fn page(
    state: &State,
    signed: &Signed<RulesRecord>,
    from: Cursor,
) -> Result<(Vec<Found>, Option<Cursor>), Refusal> {
    let rules = signed.unverified();
    let bucket = rules.bucket.clone();
    let prefix = rules.common_prefix().to_owned();
    let mut found = Vec::new();
    match from {
        Cursor::Versions(_) if !rules.expiries.iter().any(|it| it.is_for_versions()) => {
            Ok((found, Some(Cursor::Uploads(None))))
        }
        Cursor::Versions(after) => {
            let limit = MAX_PAGE_ENTRIES as u32;
            let listing = Listing {
                bucket,
                prefix,
                delimiter: String::new(),
                after,
                limit,
                scope: Scope::All,
            };
            let (versions, more) = state.list_versions(&listing)?;
            for version in &versions {
                let expiry = expiry_of_version(state, rules, version)?;
                found.extend(expiry.map(|at| (version.name().clone(), Expiring::of(version), at)));
            }
            let last = versions.last().filter(|_| more);
            let last = last.map(|it| (it.name().key().to_owned(), Some(it.id())));
            Ok((found, Some(last.map_or(Cursor::Uploads(None), |it| Cursor::Versions(Some(it))))))
        }
        Cursor::Uploads(after) => {
            let query = Query::Multiparts { bucket, prefix, after };
            let Answer::Multiparts { records, more } = state.answer(signed.signer(), &query)?
            else {
                return Err(Refusal::MALFORMED);
            };
            let uploads = records.iter().map(Signed::unverified);
            found.extend(uploads.clone().filter_map(|it| {
                Some((it.name.clone(), Expiring::Upload(it.object), expiry_of_upload(rules, it)?))
            }));
            let last = uploads.last().filter(|_| more);
            Ok((found, last.map(|it| Cursor::Uploads(Some((it.name.clone(), it.object))))))
        }
    }
}

async fn submit(node: &Context, bucket: Id, rules: Id, found: Vec<Found>) -> Result<(), Error> {
    let session = &Session(node.peers.clone());
    let clock = &session.read_clock(bucket, rules).await?;
    let expire = |(name, what, _)| async move {
        match session.submit(&Operation::Expire { name, what, clock: clock.clone() }).await {
            // It has changed since, or is not yet due by the other voters' clocks.
            Ok(_) | Err(Error::Refused(Refusal::OutOfStep)) => Ok(()),
            Err(error) => Err(error),
        }
    };
    let mut outcomes = stream::iter(found).map(expire).buffer_unordered(EXPIRIES_AT_ONCE);
    while let Some(outcome) = outcomes.next().await {
        outcome?;
    }
    Ok(())
}

/// Saves `next`, unless the bucket's rules have changed during the pass.
async fn save(node: &Arc<Context>, bucket: Id, next: Option<NextPass>) -> Result<(), Error> {
    let saving = node.clone();
    let save = move || {
        let mut batch = Batch::new();
        match next {
            Some(next) => batch.put(key_of(&bucket), encoding::encode(&next)),
            None => batch.delete(key_of(&bucket)),
        };
        saving.disk.store().write(batch)?;
        let held = saving.logs.at(&saving.id);
        held.map_or(Ok(()), |held| schedule(&saving, &held.state, &[bucket].into()))
    };
    Ok(node.runtime.offload(save).await?)
}

fn key_of(bucket: &Id) -> Vec<u8> {
    [&[NEXT_EXPIRIES], &bucket.0[..]].concat()
}
