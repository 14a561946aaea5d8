//! Bringing one item into line: fetching what is missing here, seeing that those who rely on this
//! node have theirs, and letting go of the rest.

use std::sync::Arc;

use datacube_overlay::{Id, Role, Signed};
use tokio::time::Instant;

use super::{extend, hand_over, obtain};
use crate::catalog::Fact;
use crate::duty::{self, Choice, Duties};
use crate::network::Network;
use crate::records::{Holding, Item, SegmentRecord, Upload};
use crate::serve::agreed_record;
use crate::shared::{Disk, Shared};
use crate::wire::{Failure, VIEW_PATIENCE};
use crate::{Error, Refusal, collect, inquiry};

/// What to bring the node's holdings into line with.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Aim {
    /// Its place in the view.
    Duty,
    /// The seat in the core that it is about to take.
    Seat,
}

/// What a node knows of an item, and has of it.
pub(super) struct Subject {
    pub(super) item: Item,
    /// For a segment.
    pub(super) record: Option<Signed<SegmentRecord>>,
    /// For a body that its name is still bound to.
    pub(super) hash: Option<Id>,
    pub(super) held: Holding,
    /// Whether the record is in a catalog that this node follows, and whether beside its data.
    is_agreed: bool,
    is_filed: bool,
}

impl Subject {
    pub(super) async fn of(node: &Arc<Shared>, item: &Item) -> Result<Self, Refusal> {
        let (reading, item) = (node.clone(), item.clone());
        let read = move || {
            let (agreed, filed, hash) = match &item {
                Item::Segment(key) => {
                    (agreed_record(&reading, key), reading.disk.record(key), None)
                }
                Item::Body(key) => {
                    let hash =
                        reading.logs.at(&key.position()).map(|held| held.state.body_hash(key));
                    (None, None, hash.transpose()?.flatten())
                }
            };
            let (is_agreed, is_filed, held) =
                (agreed.is_some(), filed.is_some(), reading.disk.holding(&item)?);
            Ok(Self { held, item, record: agreed.or(filed), hash, is_agreed, is_filed })
        };
        node.runtime.offload(read).await
    }

    pub(super) fn is_known(&self) -> bool {
        self.record.is_some() || self.hash.is_some()
    }

    pub(super) fn duties<'a>(&self, network: &'a Network) -> Duties<'a> {
        match (&self.item, &self.record) {
            (Item::Body(key), _) => duty::of_body(network, key),
            (Item::Segment(_), Some(record)) => duty::of_segment(network, record.unverified()),
            (Item::Segment(key), None) => duty::of_copies(network, key),
        }
    }

    /// Brings up to date the views that say where it belongs: its home's, and then its keepers'.
    pub(super) async fn survey(&self, node: &Shared, since: Instant) {
        node.peers.survey([self.item.position()], since, VIEW_PATIENCE).await;
        let network = node.atlas().network();
        let others = match (&self.item, &self.record) {
            (Item::Body(key), _) => network.owner(&key.position()).view().span().borders().to_vec(),
            (_, Some(record)) => duty::places(&network, record.unverified(), Choice::First),
            _ => Vec::new(),
        };
        node.peers.survey(others, since, VIEW_PATIENCE).await;
    }
}

pub(super) async fn tend(
    node: &Arc<Shared>,
    item: &Item,
    aim: Aim,
    since: Instant,
) -> Result<(), Error> {
    let mut subject = Subject::of(node, item).await?;
    if aim == Aim::Seat {
        let is_own = (subject.is_agreed || subject.hash.is_some())
            && node.cluster().view().span().contains(&item.position());
        return if is_own {
            obtain::missing(node, &subject, &Holding::WHOLE, None).await
        } else {
            Ok(())
        };
    }
    let Some(me) = node.member().filter(|me| me.role != Role::Joining) else { return Ok(()) };
    let is_only_cluster = node.atlas().network().clusters().len() == 1;
    let may_be_due = subject.is_known() && (is_only_cluster || me.role == Role::Core);
    if (subject.held.is_empty() && !subject.is_filed && !may_be_due)
        || collect(node, &subject).await?
    {
        return Ok(());
    }
    if let Item::Segment(key) = item
        && !subject.is_filed
        && !subject.held.is_empty()
    {
        subject.record = match subject.record.take() {
            None => obtain::record(node, *key).await,
            agreed => agreed,
        };
        let Some(record) = &subject.record else { return Ok(()) };
        node.disk.keep(Disk::record_entries(record).into()).await?;
    }

    subject.survey(node, since).await;
    let network = node.atlas().network();
    let duties = subject.duties(&network);
    let due = duty::share(&duties, &node.key);
    // A copy that its home has not recorded is of an upload that is still going on, or has given it up.
    if let Item::Segment(key) = item
        && (subject.held.is_whole || due.is_whole)
        && !subject.is_agreed
        && !inquiry::holds(node, Fact::Recorded(*key, None)).await?
    {
        return Ok(());
    }
    if subject.is_known() {
        let lacks_copy = matches!(item, Item::Segment(_)) && due.is_whole && !subject.held.is_whole;
        let giver = if lacks_copy { obtain::defer(node, item.position()).await } else { None };
        obtain::missing(node, &subject, &due, giver).await?;
    }
    let surplus = subject.held.without(&due);
    let released = match surplus.is_empty() && !(subject.is_filed && due.is_empty()) {
        true => Ok(()),
        false => hand_over::release(node, &subject, &duties, surplus).await,
    };

    let is_first = node.is_first(network.owner(&item.position()).view().core(), &item.position());
    let failures =
        hand_over::offer_all(node, &subject, relying(node, is_first, &duties), false).await;
    if let Some(record) = subject.record.as_ref().filter(|_| is_first) {
        let full =
            failures.iter().filter(|(_, failure)| *failure == Failure::Refused(Refusal::Full));
        let refused = Vec::from_iter(full.map(|(holder, _)| holder.key));
        if !refused.is_empty() {
            extend::round(node, record, &refused).await?;
        }
    }
    // The replies may have brought later views.
    let is_current = subject.duties(&node.atlas().network()) == duties;
    released
        .and(hand_over::require_none(&failures))
        .and(is_current.then_some(()).ok_or(Refusal::OutOfStep.into()))
}

/// Drops the item if no one wants it any more, and returns whether it did.
async fn collect(node: &Arc<Shared>, subject: &Subject) -> Result<bool, Error> {
    match (&subject.item, subject.record.as_ref().map(Upload::of_segment)) {
        (Item::Body(key), _)
            if subject.hash.is_none()
                && inquiry::holds(node, Fact::Replaced(key.clone())).await? =>
        {
            hand_over::discard(node, subject).await?;
        }
        (Item::Segment(key), Some(upload)) if collect::has_ended(node, upload).await => {
            collect::reap(node, vec![(upload, vec![*key])], true).await?;
        }
        _ => return Ok(false),
    }
    Ok(true)
}

/// The shards that this node should see that others have. The first of the home's core answers for
/// every shard. A keeper answers for the twins of its own.
fn relying<'a>(node: &Shared, is_first: bool, duties: &Duties<'a>) -> Duties<'a> {
    let (due, others) = (
        duty::share(duties, &node.key),
        duties.iter().filter(|(holder, _)| holder.contact.key != node.key),
    );
    let concern = |theirs: &Holding| {
        let shards = Holding { is_whole: false, shards: theirs.shards.clone() };
        if is_first { shards } else { shards.within(&due) }
    };
    others.map(|(holder, theirs)| (*holder, concern(theirs))).collect()
}
