//! Letting go of what the views no longer put on this node.
//!
//! A changed view is no reason to drop anything. A node drops its surplus only when every rightful
//! holder has read its own share back from disk, and only if it has not itself given anyone such a
//! promise since it asked. So of nodes that each take another for the holder, one always keeps it,
//! however their views differ.

use std::sync::Arc;
use std::time::Duration;

use datacube_client::rpc::Failure;
use datacube_overlay::{Contact, Member, Signed, transport};
use datacube_protocol::error::require;
use datacube_protocol::messages::Offer;
use datacube_protocol::placement::{self, Duties};
use datacube_protocol::records::{Holding, Item, SegmentRecord};
use datacube_protocol::{Error, Refusal};
use futures_util::future::join_all;
use tokio::time::{Instant, timeout};

use super::obtain;
use super::relist::has_vacancy;
use super::tend::Subject;
use crate::keeper;
use crate::serve::{Context, Serve};
use crate::shared::{Disk, Shared};

/// A holder that takes longer goes on by itself, and is not asked again for as long.
const OFFER_PATIENCE: Duration = Duration::from_secs(30);
/// A holder that takes longer over a first try is left to the retries for a while.
const HURRIED_PATIENCE: Duration = Duration::from_secs(3);

pub(super) async fn release(
    node: &Arc<Shared>,
    subject: &Subject,
    duties: &Duties<'_>,
    surplus: Holding,
) -> Result<(), Error> {
    let heirs = match subject.listed() {
        Some(record) => listed_heirs(node, record, duties, &surplus).ok_or(Refusal::OutOfStep)?,
        None => heirs(node, duties, &surplus),
    };
    // The others need not read theirs back at every retry, while one is away.
    let is_away = |(holder, due): &(&Member, Holding)| {
        !due.is_empty() && !node.peers.may_be_up(&holder.contact)
    };
    let is_handover = !heirs.iter().any(is_away);

    let turn = node.turns.of(&subject.item);
    let promises = turn.lock().await.count();
    require_none(&offer_all(node, subject, heirs, is_handover).await)?;
    let current = turn.lock().await;
    require(is_handover && !current.touch(&surplus, promises), Refusal::OutOfStep)?;
    let (releasing, item, keeps_record) =
        (node.clone(), subject.item.clone(), subject.is_ward_of(node));
    Ok(node.runtime.offload(move || releasing.disk.release(&item, &surplus, keeps_record)).await?)
}

/// Who must show what, before this node may drop `surplus`.
fn heirs<'a>(node: &Shared, duties: &Duties<'a>, surplus: &Holding) -> Duties<'a> {
    // With too few takers, a shard may have no holder. The core can make it again.
    let has_holder = |index: &u32| duties.iter().any(|(_, due)| due.shards.contains(index));
    let asked = Holding {
        is_whole: surplus.is_whole || !surplus.shards.iter().all(has_holder),
        ..surplus.clone()
    };
    let others = duties.iter().filter(|(holder, _)| holder.contact.key != node.key);
    others.map(|(holder, due)| (*holder, due.within(&asked))).collect()
}

/// The same for a segment with a roster, unless that has to be revised first. A copy, or a shard
/// that no one can take, goes only if the whole roster is in place and is enough.
fn listed_heirs<'a>(
    node: &Shared,
    record: &SegmentRecord,
    duties: &Duties<'a>,
    surplus: &Holding,
) -> Option<Duties<'a>> {
    let taken = duties.iter().fold(surplus.clone(), |left, (_, due)| left.without(due));
    if !surplus.is_whole && taken.is_empty() {
        return Some(heirs(node, duties, surplus));
    }
    let is_enough = duties.len() == record.shares().len()
        && record.is_within(duties.iter().map(|(_, due)| due))
        && !has_vacancy(node, record);
    // Its own share has just been fetched, if it lacked it.
    is_enough.then(|| duties.iter().filter(|(holder, _)| holder.id != node.id).cloned().collect())
}

/// Drops a body that its name has moved on from.
pub(super) async fn discard(node: &Arc<Shared>, subject: &Subject) -> Result<(), Error> {
    let (releasing, item) = (node.clone(), subject.item.clone());
    Ok(node.runtime.offload(move || releasing.disk.release(&item, &Holding::WHOLE, false)).await?)
}

/// Returns each of `holders` that does not say that it has what it is listed with, and why.
pub(super) async fn offer_all(
    node: &Shared,
    subject: &Subject,
    holders: Duties<'_>,
    is_handover: bool,
) -> Vec<(Contact, Failure)> {
    let offers = holders.into_iter().filter(|(_, holding)| !holding.is_empty()).map(
        |(holder, holding)| async move {
            let record = subject
                .record
                .clone()
                .filter(|_| !holding.is_whole || subject.listed().is_some())
                .map(Box::new);
            let offer = Offer { item: subject.item.clone(), holding, record, is_handover };
            let outcome = make_offer(node, &holder.contact, offer, subject.is_hurried).await;
            let failure = outcome.err();
            failure.map(|failure| (holder.contact.clone(), failure))
        },
    );
    join_all(offers).await.into_iter().flatten().collect()
}

pub(super) async fn make_offer(
    node: &Shared,
    holder: &Contact,
    offer: Offer,
    is_hurried: bool,
) -> Result<(), Failure> {
    if !node.peers.is_worth_waiting_for(holder) {
        return Err(transport::Error::Unreachable("it is away".into()).into());
    }
    require(!(is_hurried && node.peers.is_slow_to_repair(&holder.key)), Refusal::Busy)?;
    let patience = if is_hurried { HURRIED_PATIENCE } else { OFFER_PATIENCE };
    match timeout(patience, node.peers.call(holder, offer)).await {
        Ok(outcome) => return outcome.map(drop),
        Err(_) if is_hurried => node.peers.note_slow_to_repair(&holder.key, OFFER_PATIENCE),
        Err(_) => node.peers.shun(&holder.key, OFFER_PATIENCE),
    }
    Err(Refusal::Busy.into())
}

pub(super) fn require_none(failures: &[(Contact, Failure)]) -> Result<(), Error> {
    failures.first().map_or(Ok(()), |(holder, failure)| {
        Err(Error::Unavailable(format!("{}: {failure}", holder.address)))
    })
}

impl Serve for Offer {
    async fn serve(self, context: &mut Context) -> Result<(), Refusal> {
        let (Self { item, holding, record, is_handover }, node) = (self, context.node.clone());
        require(holding.is_well_formed(), Refusal::MALFORMED)?;
        let mut subject = Subject::of(&node, &item).await?;
        let is_news = |record: &Signed<SegmentRecord>| {
            let (own, offered) =
                (subject.record.as_ref().map(Signed::unverified), record.unverified());
            own.is_none_or(|own| own.shards() < offered.shards() || own.roster != offered.roster)
        };
        if let Some(record) = record.filter(|record| is_news(record)) {
            require(item == Item::Segment(record.unverified().key), Refusal::MALFORMED)?;
            keeper::require_genuine(&node, &record, Vec::new()).await?;
            if !subject.held.is_empty() {
                node.disk.keep(None, Disk::record_entries(&record).into()).await?;
                // It may no longer be due all that it has.
                node.backlog.add(item.clone(), node.beat());
            }
            subject.record = Some(*record);
        }
        require(subject.is_known(), Refusal::Missing)?;
        let is_due = |subject: &Subject| {
            let network = node.atlas().network();
            holding.without(&placement::share(&subject.duties(&network), &node.key)).is_empty()
        };
        if !is_due(&subject) {
            subject.survey(&node, Instant::now()).await;
            require(is_due(&subject), Refusal::OutOfStep)?;
        }
        if !is_handover && holding.without(&subject.held).is_empty() {
            return Ok(());
        }

        let giver = context.sender.as_ref().map(|member| member.contact.clone());
        obtain::missing(&node, &subject, &holding, giver).await.map_err(|error| match error {
            Error::Refused(refusal) => refusal,
            _ => Refusal::Missing,
        })?;
        let turn = node.turns.of(&item);
        let mut promises = turn.lock().await;
        let _memory = node.mending.take(subject.bytes()).await;
        let held = context.offload(move |node| node.disk.proven_holding(&item)).await?;
        require(holding.without(&held).is_empty(), Refusal::Missing)?;
        node.disk.sync().await?;
        promises.make(&holding);
        Ok(())
    }
}
