//! What this node knows about one item, and which parts of the item it stores.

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

/// One item's metadata and data on this node, as read from its catalogs and its store.
pub(super) struct LocalItem {
    pub(super) item: Item,
    /// The segment's record: from a catalog if the node has it there, and otherwise from the store.
    /// `None` for an inline body.
    pub(super) record: Option<VerifiedRecord>,
    /// The hash of an inline body, if a catalog that this node follows still refers to the body.
    pub(super) hash: Option<Id>,
    /// The data that is on disk and not known to be damaged.
    pub(super) held: Holding,
    /// All the data on disk. This includes damaged data, which is of no use to other nodes but
    /// takes space.
    pub(super) stored: Holding,
    /// Whether offers use a short timeout, so that a slow holder is left to a retry and does not
    /// delay other items.
    pub(super) is_hurried: bool,
    /// Whether the record is in a catalog that this node follows.
    pub(super) is_agreed: bool,
    /// Whether the record is in this node's store, where holders keep it beside the data.
    pub(super) is_record_stored: bool,
    /// Whether the record in the store is out of date, such as by having an earlier roster.
    pub(super) is_outdated: bool,
}

impl LocalItem {
    pub(super) async fn of(node: &Arc<Context>, item: &Item) -> Result<Self, Refusal> {
        let reading = node.clone();
        let item = item.clone();
        let read = move || {
            let (agreed, stored_record, hash) = match &item {
                Item::Segment(key) => {
                    // Verify the owner's signature. The record names the upload whose end erases
                    // the segment, and a malicious home cluster could forge a record in a snapshot.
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
            let is_record_stored = stored_record.is_some();
            let stored = reading.disk.stored(&item)?;
            let is_outdated =
                agreed.iter().zip(&stored_record).any(|(one, other)| one.roster != other.roster);
            Ok(Self {
                held: reading.disk.sound_part(&item, stored.clone()),
                stored,
                is_hurried: false,
                item,
                record: agreed.or(stored_record),
                hash,
                is_agreed,
                is_record_stored,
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
        self.record_with_roster().is_some_and(|record| record.kind.is_repaired_by_owner())
    }

    /// Whether no node checked the segment's encoding when it was written, although nodes repair it.
    pub(super) fn is_encoded_by_owner(&self) -> bool {
        self.record_with_roster().is_some_and(|record| record.kind.is_reed_solomon())
    }

    /// The item's record, if the item is a segment in a class that has a roster.
    pub(super) fn record_with_roster(&self) -> Option<&SegmentRecord> {
        self.record.as_deref().filter(|record| record.kind.has_roster())
    }

    /// Whether `node` is in the core that maintains this segment's roster. Such a node keeps the
    /// record in its store even if it holds no data, so that garbage collection finds the segment
    /// when its upload ends.
    pub(super) fn roster_is_kept_by(&self, node: &Context) -> bool {
        let is_core = node.member().is_some_and(|me| me.role == Role::Core);
        self.record_with_roster().is_some()
            && self.is_agreed
            && is_core
            && node.cluster().view().span().contains(&self.item.position())
    }

    pub(super) fn form(&self) -> Form {
        match self.item {
            Item::Body(_) => Form::InlineBody,
            Item::Segment(_) if self.record_with_roster().is_some() => Form::SegmentWithRoster,
            Item::Segment(_) => Form::Segment,
        }
    }

    /// The input to the decisions in [`plan`](super::plan), given the item's `assignments`.
    pub(super) fn observe(&self, node: &Context, assignments: &Assignments<'_>) -> Seen {
        Seen {
            form: self.form(),
            is_known: self.is_known(),
            is_agreed: self.is_agreed,
            is_record_stored: self.is_record_stored,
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

    /// Refreshes the views that determine the item's placement, unless they are newer than `since`:
    /// first the home cluster's view, and then the keepers' views.
    pub(super) async fn survey(&self, node: &Context, since: Instant) {
        node.peers.survey([self.item.position()], since, VIEW_TIMEOUT).await;
        let network = node.views().network();
        let is_home = network.cluster_of(&self.item.position()).view().span().contains(&node.id);
        let others = match (&self.item, &self.record) {
            (Item::Body(key), _) => {
                network.cluster_of(&key.position()).view().span().borders().to_vec()
            }
            // What a keeper's node should hold follows from the home cluster's view and its own. If
            // every such node also looked up all the other keepers, those lookups would be most of
            // a large network's traffic.
            _ if !is_home
                && placement::share(&self.assignments(&network), &node.key) == self.held =>
            {
                return;
            }
            (_, Some(record)) => placement::places(&network, record, Choice::First),
            _ => Vec::new(),
        };
        node.peers.survey(others.clone(), since, VIEW_TIMEOUT).await;
        if self.roster_is_kept_by(node) {
            node.peers.survey_traits(others, since).await;
        }
    }
}
