//! What this node knows of one item, and has of it.

use std::sync::Arc;

use datacube_client::routing::VIEW_TIMEOUT;
use datacube_overlay::{Id, Role};
use datacube_protocol::Refusal;
use datacube_protocol::placement::{self, Assignments, Choice};
use datacube_protocol::records::{Holding, INLINE_BYTES, Item, SegmentRecord, VerifiedRecord};
use datacube_protocol::views::Network;
use tokio::time::Instant;

use super::plan::{Form, Seen};
use crate::context::{Context, agreed_record};

/// What a node knows of an item, and has of it.
pub(super) struct LocalItem {
    pub(super) item: Item,
    /// For a segment.
    pub(super) record: Option<VerifiedRecord>,
    /// For a body that its name is still bound to.
    pub(super) hash: Option<Id>,
    pub(super) held: Holding,
    /// That and whatever is damaged, which is no use to others but takes space.
    pub(super) stored: Holding,
    /// Whether to leave a slow holder for a retry, and get on with other items.
    pub(super) is_hurried: bool,
    /// Whether the record is in a catalog that this node follows, and whether beside its data.
    pub(super) is_agreed: bool,
    pub(super) is_filed: bool,
    /// Whether the filed one has another roster than the one to go by.
    pub(super) is_outdated: bool,
}

impl LocalItem {
    pub(super) async fn of(node: &Arc<Context>, item: &Item) -> Result<Self, Refusal> {
        let reading = node.clone();
        let item = item.clone();
        let read = move || {
            let (agreed, filed, hash) = match &item {
                Item::Segment(key) => {
                    // It says when to erase the segment, and a hostile home could forge it in a snapshot.
                    let agreed = agreed_record(&reading, key)
                        .and_then(|signed| VerifiedRecord::new(signed, &reading.network_id).ok());
                    (agreed.filter(|record| record.key == *key), reading.disk.record(key), None)
                }
                Item::Body(key) => {
                    let hash =
                        reading.logs.at(&key.position()).map(|held| held.state.body_hash(key));
                    (None, None, hash.transpose()?.flatten())
                }
            };
            let is_agreed = agreed.is_some();
            let is_filed = filed.is_some();
            let stored = reading.disk.stored(&item)?;
            let is_outdated =
                agreed.iter().zip(&filed).any(|(one, other)| one.roster != other.roster);
            Ok(Self {
                held: reading.disk.sound_part(&item, stored.clone()),
                stored,
                is_hurried: false,
                item,
                record: agreed.or(filed),
                hash,
                is_agreed,
                is_filed,
                is_outdated,
            })
        };
        node.runtime.offload(read).await
    }

    pub(super) fn is_known(&self) -> bool {
        self.record.is_some() || self.hash.is_some()
    }

    /// The size of the whole item, or for an inline body the most that it can be.
    pub(super) fn bytes(&self) -> usize {
        self.record.as_ref().map_or(INLINE_BYTES, |record| record.bytes as usize)
    }

    pub(super) fn is_repaired_by_owner(&self) -> bool {
        self.listed().is_some_and(|record| record.kind.is_repaired_by_owner())
    }

    /// Its record, if that has a roster.
    pub(super) fn listed(&self) -> Option<&SegmentRecord> {
        self.record.as_deref().filter(|record| record.kind.has_roster())
    }

    /// Whether `node` is of the core that keeps its roster. It then has the record on file, so that it
    /// is found when its upload ends.
    pub(super) fn roster_is_kept_by(&self, node: &Context) -> bool {
        let is_core = node.member().is_some_and(|me| me.role == Role::Core);
        self.listed().is_some()
            && self.is_agreed
            && is_core
            && node.cluster().view().span().contains(&self.item.position())
    }

    pub(super) fn form(&self) -> Form {
        match self.item {
            Item::Body(_) => Form::InlineBody,
            Item::Segment(_) if self.listed().is_some() => Form::SegmentWithRoster,
            Item::Segment(_) => Form::Segment,
        }
    }

    /// What the rules of repair need to know, if these are the item's `assignments`.
    pub(super) fn observe(&self, node: &Context, assignments: &Assignments<'_>) -> Seen {
        Seen {
            form: self.form(),
            is_known: self.is_known(),
            is_agreed: self.is_agreed,
            is_filed: self.is_filed,
            keeps_roster: self.roster_is_kept_by(node),
            held: self.held.clone(),
            stored: self.stored.clone(),
            due: placement::share(assignments, &node.key),
        }
    }

    pub(super) fn assignments<'a>(&self, network: &'a Network) -> Assignments<'a> {
        match (&self.item, &self.record) {
            (Item::Body(key), _) => placement::of_body(network, key),
            (Item::Segment(_), Some(record)) => placement::of_segment(network, record),
            (Item::Segment(key), None) => placement::of_copies(network, key),
        }
    }

    /// Brings up to date the views that say where it belongs: its home's, and then its keepers'.
    pub(super) async fn survey(&self, node: &Context, since: Instant) {
        node.peers.survey([self.item.position()], since, VIEW_TIMEOUT).await;
        let network = node.views().network();
        let is_home = network.cluster_of(&self.item.position()).view().span().contains(&node.id);
        let others = match (&self.item, &self.record) {
            (Item::Body(key), _) => {
                network.cluster_of(&key.position()).view().span().borders().to_vec()
            }
            // A keeper's share follows from the home's view and its own. If each looked up all the
            // others too, that would be most of what a large network does.
            _ if !is_home
                && placement::share(&self.assignments(&network), &node.key) == self.held =>
            {
                return;
            }
            (_, Some(record)) => placement::places(&network, record, Choice::First),
            _ => Vec::new(),
        };
        node.peers.survey(others, since, VIEW_TIMEOUT).await;
    }
}
