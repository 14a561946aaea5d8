//! Bringing one item into line: fetching what is missing here, seeing that those who rely on this
//! node have theirs, and letting go of the rest.

use std::sync::Arc;
use std::time::Duration;

use datacube_overlay::{Id, Role, Signed, placement};
use tokio::time::Instant;

use super::{hand_over, obtain};
use crate::catalog::{Fact, Tables};
use crate::duty::{self, Choice, Duties};
use crate::network::Network;
use crate::records::{Holding, Item, SegmentRecord};
use crate::serve::known_record;
use crate::shared::Shared;
use crate::wire::Health;
use crate::{Error, Refusal, inquiry};

/// How long a chore waits for the view of a cluster that is slow to confirm it.
const VIEW_PATIENCE: Duration = Duration::from_secs(3);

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
}

impl Subject {
    pub(super) async fn of(node: &Arc<Shared>, item: &Item) -> Result<Self, Refusal> {
        let (reading, item) = (node.clone(), item.clone());
        let read = move || {
            let (record, hash) = match &item {
                Item::Segment(key) => (known_record(&reading, key), None),
                Item::Body(key) => {
                    let held = reading.logs.at(&key.position());
                    let name = held.map(|held| held.state.name(&key.name)).transpose()?.flatten();
                    let body = name.and_then(|name| name.unverified().body());
                    (None, body.filter(|(current, _)| current == key).map(|(_, hash)| hash))
                }
            };
            Ok(Self { held: reading.disk.holding(&item)?, item, record, hash })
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
            (_, Some(record)) => {
                let places = duty::places(&network, record.unverified(), Choice::First);
                places.into_iter().map(|(.., place)| place).collect()
            }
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
    let subject = Subject::of(node, item).await?;
    if aim == Aim::Seat {
        let is_own = subject.is_known() && node.cluster().view().span().contains(&item.position());
        return if is_own {
            obtain::missing(node, &subject, &Holding::WHOLE, None).await
        } else {
            Ok(())
        };
    }
    let Some(me) = node.member().filter(|me| me.role != Role::Joining) else { return Ok(()) };
    let is_alone = node.atlas().network().clusters().len() == 1;
    if subject.held.is_empty() && !(subject.is_known() && (is_alone || me.role == Role::Core)) {
        return Ok(());
    }
    if let (Item::Body(key), None) = (item, subject.hash)
        && inquiry::holds(node, Fact::Replaced(key.clone())).await?
    {
        return hand_over::discard(node, &subject).await;
    }

    subject.survey(node, since).await;
    let network = node.atlas().network();
    let duties = subject.duties(&network);
    let due = duty::share(&duties, &node.key);
    if subject.is_known() {
        obtain::missing(node, &subject, &due, None).await?;
    }
    let surplus = subject.held.without(&due);
    // A copy with no record is that of an upload which is still going on, or never finished.
    if surplus.is_whole
        && matches!(item, Item::Segment(_))
        && !subject.is_known()
        && !inquiry::holds(node, Fact::Recorded(item.position(), None)).await?
    {
        return Ok(());
    }
    let released = match surplus.is_empty() {
        true => Ok(()),
        false => hand_over::release(node, &subject, &duties, surplus).await,
    };

    let relying = if is_alone { Vec::new() } else { relying(node, &network, item, &duties) };
    let offered = hand_over::offer_all(node, &subject, relying, false).await;
    // The replies may have brought later views.
    let is_current = subject.duties(&node.atlas().network()) == duties;
    released.and(offered).and(is_current.then_some(()).ok_or(Refusal::OutOfStep.into()))
}

/// The shards that this node should see that others have. Of the home's core, the first that is up
/// answers for every shard. A keeper answers for the twins of its own.
fn relying<'a>(node: &Shared, network: &Network, item: &Item, duties: &Duties<'a>) -> Duties<'a> {
    let core = placement::ranked(network.owner(&item.position()).view().core(), &item.position());
    let first = core
        .iter()
        .map(|member| member.contact.key)
        .find(|key| *key == node.key || node.peers.health(key) != Health::Down);
    let (due, others) = (
        duty::share(duties, &node.key),
        duties.iter().filter(|(holder, _)| holder.contact.key != node.key),
    );
    let concern = |theirs: &Holding| {
        let shards = Holding { is_whole: false, shards: theirs.shards.clone() };
        if first == Some(node.key) { shards } else { shards.within(&due) }
    };
    others.map(|(holder, theirs)| (*holder, concern(theirs))).collect()
}
