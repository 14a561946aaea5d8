//! Sends a new segment's copies and shards to the holders on its roster. Once every holder has
//! signed a receipt, the home cluster's core drops its temporary copies.

use std::sync::Arc;
use std::time::Duration;

use datacube_client::transfer::{Delivery, Receipt, delivery};
use datacube_overlay::{Member, Signed};
use datacube_protocol::Refusal;
use datacube_protocol::catalog::Vote;
use datacube_protocol::error::require;
use datacube_protocol::messages::ConfirmPlacement;
use datacube_protocol::placement::roster;
use datacube_protocol::records::{Holding, Item, MAX_SHARDS, SegmentRecord};
use futures_util::future::join_all;
use tokio::time::timeout;

use super::state::Data;
use crate::context::{Context, Incoming, Serve, agreed_record};
use crate::repair;

/// How long to wait for the core to drop its temporary copies. A member that misses the request
/// drops its copy later, by repair.
const CONFIRM_TIMEOUT: Duration = Duration::from_secs(1);

pub(super) async fn disperse(
    data: &Arc<Data>,
    mut signed: Signed<SegmentRecord>,
    votes: &[Vote],
) -> Result<Vec<Receipt>, Refusal> {
    let node = &data.node;
    let reading = node.clone();
    let key = signed.unverified().key;
    let mut delivery = Delivery::default();
    let copy = node.runtime.offload(move || reading.disk.read_whole(&Item::Segment(key))).await?;
    node.peers.survey_holders(signed.unverified(), node.lately()).await;
    for attempt in 1..=delivery::ATTEMPTS {
        let record = &signed;
        let copy = &copy;
        let send = |holder: Member, holding: Holding| async move {
            let described = record.unverified().clone();
            let whole = copy.clone();
            let part = holding.clone();
            let make = move || {
                if part.is_whole { whole } else { described.make_shards(&whole, &part.shards) }
            };
            let body = node.runtime.offload(make).await;
            delivery::hand(&node.peers, &holder.contact, (record, votes), &holding, body).await
        };
        let failed = delivery.attempt(&node.peers, signed.unverified(), send).await;
        if failed.is_empty() {
            let home = node.views().cluster_of(&key);
            let request = ConfirmPlacement(key, delivery.receipts.clone());
            let seats = home.view().seated().filter(|seat| node.peers.may_be_up(&seat.contact));
            let calls = seats.map(|seat| node.peers.call(&seat.contact, request.clone()));
            let _ = timeout(CONFIRM_TIMEOUT, join_all(calls)).await;
        }
        if failed.is_empty() || attempt == delivery::ATTEMPTS {
            break;
        }
        match repair::replace_holders(&data.repair, &signed, &Vec::from_iter(failed.into_keys()))
            .await
        {
            Ok(Some(roster)) => signed = signed.amended(signed.unverified().with_roster(roster)),
            // Another voter may have revised the roster first, for the same reason.
            _ => {
                let reading = node.clone();
                let agreed = node.runtime.offload(move || agreed_record(&reading, &key)).await;
                let revision = |it: &Signed<SegmentRecord>| it.unverified().roster.revision;
                match agreed.filter(|agreed| revision(agreed) > revision(&signed)) {
                    Some(later) => signed = later,
                    None => break,
                }
            }
        }
    }
    Ok(delivery.receipts)
}

impl Serve for ConfirmPlacement {
    type Role = Context;

    async fn serve(self, node: &Arc<Context>, incoming: &mut Incoming) -> Result<(), Refusal> {
        let Self(key, receipts) = self;

        require(receipts.len() <= 2 * MAX_SHARDS as usize, Refusal::MALFORMED)?;
        let signed = incoming
            .offload(move |node| agreed_record(node, &key))
            .await
            .ok_or(Refusal::Missing)?;
        node.peers.survey_holders(signed.unverified(), node.lately()).await;
        let item_lock = node.disk.item_lock(&Item::Segment(key));
        let _guard = item_lock.lock().await;
        let drop_copy = move |node: &Context| {
            let record = signed.unverified();
            let shares = signed.unverified().shares();
            let is_genuine = |receipt: &Receipt| {
                receipt.verify(&node.network_id).is_ok_and(|said| said.segment == key)
            };
            // Keep the copy if the store has a later roster than the catalog. That roster may have
            // come with an offer, and may make this node a holder.
            let is_current = node
                .disk
                .record(&key)
                .is_none_or(|stored| stored.roster.revision <= record.roster.revision);
            let is_safe = receipts.iter().all(is_genuine)
                && delivery::unsigned(&node.views().network(), record, &receipts).is_empty()
                && record.is_within(shares.values())
                && roster::survives_other_sites(
                    &node.views().fleet(),
                    record,
                    &record.roster.holders,
                    &node.id,
                )
                && !repair::has_vacancy(node, record);
            require(is_current && is_safe, Refusal::OutOfStep)?;
            match shares.get(&node.id).is_some_and(|share| share.is_whole) {
                true => Ok(()),
                false => Ok(node.disk.release(&Item::Segment(key), &Holding::WHOLE, true)?),
            }
        };
        incoming.offload(drop_copy).await
    }
}
