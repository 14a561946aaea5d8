//! Makes what this node holds match what the view says that it should.
//!
//! Each node fetches for itself, from its own copy of the catalog. So it makes no difference why
//! something is missing: the node is new, was away, was outrun by a writer, or found rot.

mod hand_over;
mod obtain;

use std::sync::Arc;
use std::time::Duration;

use datacube_overlay::{Id, Role, Signed};
use futures_util::{StreamExt, stream};

use crate::catalog::{State, Tables};
use crate::network::Network;
use crate::records::{NameRecord, SegmentRecord};
use crate::shared::{Chore, Shared};
use crate::wire::{Holding, Item};
use crate::{Error, duty};

/// Each can hold a segment, its shards and its decoding.
const CHORES_AT_ONCE: usize = 3;
const CHORES_PER_PAGE: usize = 128;
const WALK_RETRY: Duration = Duration::from_secs(30);

pub(crate) async fn run(node: Arc<Shared>) {
    loop {
        match node.backlog.next(CHORES_PER_PAGE).await {
            Some(chores) => tend_all(&node, chores, Aim::Duty).await,
            None => walk(&node, Aim::Duty).await,
        }
    }
}

/// What to bring the node's holdings into line with.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Aim {
    /// Its place in the view.
    Duty,
    /// The seat in the core that it is about to take.
    Seat,
}

/// Tends everything in the catalog. What fails goes into the backlog, and holds up nothing else.
pub(crate) async fn walk(node: &Arc<Shared>, aim: Aim) {
    type Page = Result<Vec<(Vec<u8>, Option<Chore>)>, datacube_storage::Error>;
    let segments: fn(&State, Option<&[u8]>) -> Page = |state, after| {
        let chore = |record: Signed<SegmentRecord>| Chore::Segment(record.unverified().key);
        Ok(state
            .segments(after, CHORES_PER_PAGE)?
            .into_iter()
            .map(|(key, row)| (key, row.map(chore)))
            .collect())
    };
    let bodies: fn(&State, Option<&[u8]>) -> Page = |state, after| {
        let chore = |record: Signed<NameRecord>| {
            record.unverified().body().map(|_| Chore::Body(record.unverified().name.clone()))
        };
        Ok(state
            .names(after, CHORES_PER_PAGE)?
            .into_iter()
            .map(|(key, row)| (key, row.and_then(chore)))
            .collect())
    };
    for table in [bodies, segments] {
        let mut after = None;
        loop {
            // Each page is from the latest state. Whatever is added behind the walk has its own chore.
            let state = node.log.state();
            let is_moot = match aim {
                Aim::Seat => !state.view().has_vacant_seat(state.settings()),
                Aim::Duty => matches!(node.role(&state), None | Some(Role::Joining)),
            };
            if is_moot {
                return;
            }
            let Ok(page) = node.runtime.offload(move || table(&state, after.as_deref())).await
            else {
                return node.backlog.walk(WALK_RETRY);
            };
            let Some((last, _)) = page.last() else { break };
            after = Some(last.clone());
            tend_all(
                node,
                page.into_iter().filter_map(|(_, chore)| Some((chore?, 0))).collect(),
                aim,
            )
            .await;
        }
    }
}

async fn tend_all(node: &Arc<Shared>, chores: Vec<(Chore, u32)>, aim: Aim) {
    let tending =
        stream::iter(chores).for_each_concurrent(CHORES_AT_ONCE, |(chore, failures)| async move {
            if let Err(error) = tend(node, chore.clone(), aim).await {
                tracing::debug!(?chore, failures, "upkeep will try again: {error}");
                node.backlog.retry(chore, failures);
            }
        });
    tending.await;
}

/// What a chore is about, according to the catalog.
enum Subject {
    Segment(Box<Signed<SegmentRecord>>),
    Body { key: Id, hash: Id },
}

async fn tend(node: &Arc<Shared>, chore: Chore, aim: Aim) -> Result<(), Error> {
    let surveying = node.clone();
    let Some((network, subject, item, held)) =
        node.runtime.offload(move || survey(&surveying, &chore)).await?
    else {
        return Ok(());
    };
    let duties = match &subject {
        Subject::Segment(record) => duty::of_segment(&network, record.unverified()),
        Subject::Body { key, .. } => duty::of_body(&network, key),
    };
    let due = if aim == Aim::Seat { Holding::WHOLE } else { duty::share(&duties, &node.key) };

    let missing = due.without(&held);
    match subject {
        _ if missing.is_empty() => {}
        Subject::Segment(record) => obtain::segment(node, &network, &record, missing).await?,
        Subject::Body { key, hash } => obtain::body(node, &network, key, hash).await?,
    }

    let surplus = held.without(&due);
    let has_duties =
        network.view().member(&node.key).is_some_and(|member| member.role != Role::Joining);
    if has_duties && aim == Aim::Duty && !surplus.is_empty() {
        hand_over::release(node, &network, item, &duties, surplus).await?;
    }
    Ok(())
}

/// The view, the chore's subject and what this node has of it, or `None` if the catalog has no such
/// thing any more.
fn survey(
    node: &Shared,
    chore: &Chore,
) -> Result<Option<(Network, Subject, Item, Holding)>, Error> {
    let state = node.log.state();
    let found = match chore {
        Chore::Segment(key) => {
            state.segment(key)?.map(|record| (Subject::Segment(record.into()), Item::Segment(*key)))
        }
        Chore::Body(name) => {
            let body = state.name(name)?.and_then(|record| record.unverified().body());
            body.map(|(key, hash)| (Subject::Body { key, hash }, Item::Body(key)))
        }
    };
    let Some((subject, item)) = found else { return Ok(None) };
    Ok(Some((state.network.clone(), subject, item, node.disk.holding(item)?)))
}
