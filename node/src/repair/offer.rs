//! Sends offers, which ask holders to make sure that they have their assigned data.

use std::time::Duration;

use datacube_client::rpc::{BackOff, Failure};
use datacube_overlay::{Contact, transport};
use datacube_protocol::error::require;
use datacube_protocol::messages::Offer;
use datacube_protocol::placement::Assignments;
use datacube_protocol::{Error, Refusal};
use futures_util::future::join_all;
use tokio::time::timeout;

use super::local::LocalItem;
use crate::context::Context;

/// How long to wait for the reply to an offer. A holder that takes longer carries on fetching by
/// itself, and this node backs off from it for a while.
const OFFER_TIMEOUT: Duration = Duration::from_secs(30);
/// The timeout on an item's first attempt. For a while afterwards, first attempts skip a holder
/// that took longer, and leave it to the retries.
const HURRIED_TIMEOUT: Duration = Duration::from_secs(3);

/// Offers each of `holders` the data that is listed with it. Returns the holders that did not
/// confirm having that data, each with the reason.
pub(super) async fn offer_all(
    node: &Context,
    local: &LocalItem,
    holders: Assignments<'_>,
    is_handover: bool,
) -> Vec<(Contact, Failure)> {
    let offers = holders.into_iter().filter(|(_, holding)| !holding.is_empty()).map(
        |(holder, holding)| async move {
            let record = local
                .record
                .as_ref()
                .filter(|_| !holding.is_whole || local.record_with_roster().is_some());
            let record = record.map(|record| Box::new(record.signed().clone()));
            let offer = Offer { item: local.item.clone(), holding, record, is_handover };
            let outcome = make_offer(node, &holder.contact, offer, local.is_hurried).await;
            let failure = outcome.err();
            failure.map(|failure| (holder.contact.clone(), failure))
        },
    );
    join_all(offers).await.into_iter().flatten().collect()
}

pub(super) async fn make_offer(
    node: &Context,
    holder: &Contact,
    offer: Offer,
    is_hurried: bool,
) -> Result<(), Failure> {
    if !node.peers.is_worth_waiting_for(holder) {
        return Err(transport::Error::Unreachable("it is away".into()).into());
    }
    require(
        !(is_hurried && node.peers.is_backing_off(&holder.key, BackOff::SlowToRepair)),
        Refusal::Busy,
    )?;
    let time_limit = if is_hurried { HURRIED_TIMEOUT } else { OFFER_TIMEOUT };
    match timeout(time_limit, node.peers.call(holder, offer)).await {
        Ok(outcome) => return outcome.map(drop),
        Err(_) if is_hurried => node.peers.back_off(&holder.key, BackOff::SlowToRepair),
        Err(_) => node.peers.back_off(&holder.key, BackOff::Stalled),
    }
    Err(Refusal::Busy.into())
}

pub(super) fn require_none(failures: &[(Contact, Failure)]) -> Result<(), Error> {
    failures.first().map_or(Ok(()), |(holder, failure)| {
        Err(Error::Unavailable(format!("{}: {failure}", holder.address)))
    })
}
