//! Serves an offer: makes sure that this node has the offered data, fetching it if necessary.

use std::sync::Arc;

use datacube_overlay::Signed;
use datacube_protocol::error::require;
use datacube_protocol::messages::Offer;
use datacube_protocol::records::{Item, SegmentRecord, VerifiedRecord};
use datacube_protocol::{Error, Refusal, placement};
use tokio::time::Instant;

use super::fetch;
use super::local::LocalItem;
use super::state::Repair;
use crate::context::{Incoming, Serve};
use crate::metadata::facts;
use crate::store::Disk;

impl Serve for Offer {
    type Role = Repair;

    async fn serve(self, repair: &Arc<Repair>, incoming: &mut Incoming) -> Result<(), Refusal> {
        let node = &repair.node;
        let Self { item, holding, record, is_handover } = self;

        require(holding.is_well_formed(), Refusal::MALFORMED)?;
        let mut local = LocalItem::of(node, &item).await?;
        let is_news = |record: &Signed<SegmentRecord>| {
            let own = local.record.as_ref();
            let offered = record.unverified();
            own.is_none_or(|own| own.shards() < offered.shards() || own.roster != offered.roster)
        };
        if let Some(record) = record.filter(|record| is_news(record)) {
            require(item == Item::Segment(record.unverified().key), Refusal::MALFORMED)?;
            let record = VerifiedRecord::new(*record, &node.network_id)?;
            facts::require_genuine(node, &record, Vec::new()).await?;
            if !local.held.is_empty() {
                let kept = node.disk.keep(None, Disk::record_entries(&record).into()).await;
                // Under the new record, some of the data that the node holds may be surplus. A node
                // that has no room even for the record needs all the more to drop that.
                node.repair_queue.add(item.clone(), node.heartbeat_interval());
                kept.or_else(
                    |refusal| if refusal == Refusal::Full { Ok(()) } else { Err(refusal) },
                )?;
            }
            local.record = Some(record);
        }
        require(local.is_known(), Refusal::Missing)?;
        let is_due = |local: &LocalItem| {
            let network = node.views().network();
            holding.without(&placement::share(&local.assignments(&network), &node.key)).is_empty()
        };
        if !is_due(&local) {
            local.survey(node, Instant::now()).await;
            require(is_due(&local), Refusal::OutOfStep)?;
        }
        if !is_handover && holding.without(&local.held).is_empty() {
            return Ok(());
        }

        let preferred = incoming.sender.as_ref().map(|member| member.contact.clone());
        fetch::missing(repair, &local, &holding, preferred).await.map_err(|error| match error {
            Error::Refused(refusal) => refusal,
            _ => Refusal::Missing,
        })?;
        let item_lock = node.disk.item_lock(&item);
        let mut promises = item_lock.lock().await;
        let _memory = repair.memory.take(local.bytes()).await;
        let held = incoming.offload(move |node| node.disk.proven_holding(&item)).await?;
        require(holding.without(&held).is_empty(), Refusal::Missing)?;
        node.disk.sync().await?;
        promises.make(&holding);
        Ok(())
    }
}
