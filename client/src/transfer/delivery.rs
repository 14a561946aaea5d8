//! Sending holders their copies or shards of a segment, and checking their receipts. Owners and
//! members of the segment's home cluster both use this code.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use datacube_overlay::{Contact, Id, Member, Signed};
use datacube_protocol::catalog::Vote;
use datacube_protocol::messages::StoreShare;
use datacube_protocol::records::{Holding, SegmentRecord, ShareReceipt};
use datacube_protocol::views::Network;
use tokio::time::{Instant, timeout};

use crate::rpc::{BackOff, Failure, FanOut, Health, Peers};

/// The least time that the other holders get, once one holder has sent its receipt.
pub const TIMEOUT: Duration = Duration::from_secs(8);

/// The same, once the receipts so far are enough.
const GRACE: Duration = Duration::from_secs(1);

/// The most attempts at one delivery, so a holder that fails is replaced at most twice.
pub const ATTEMPTS: usize = 3;

pub type Receipt = Signed<ShareReceipt>;

/// Sends `body`, the data of `holding`, to `holder`, and verifies the receipt. If the record has
/// been committed, `votes` are the voters' receipts for it.
pub async fn hand(
    peers: &Peers,
    holder: &Contact,
    (record, votes): (&Signed<SegmentRecord>, &[Vote]),
    holding: &Holding,
    body: Bytes,
) -> Result<Receipt, Failure> {
    let request =
        StoreShare { record: record.clone(), receipts: votes.into(), holding: holding.clone() };
    let receipt = peers.exchange(holder, request, body).await?.result?;
    let said = receipt
        .verify(peers.views().network().id())
        .ok()
        .filter(|_| *receipt.signer() == holder.key);
    let is_genuine = said
        .is_some_and(|said| said.segment == record.unverified().key && said.holding == *holding);
    is_genuine.then_some(receipt).ok_or(Failure::Lied)
}

/// The progress of sending one segment to its holders, over several attempts.
#[derive(Default)]
pub struct Delivery {
    pub receipts: Vec<Receipt>,
    /// Holders that already have their data, and are sent nothing.
    pub sound: Vec<Id>,
    /// Whether to wait for every transfer, however slow. Set this if each transfer has its own
    /// deadline.
    pub waits_for_all: bool,
}

impl Delivery {
    /// Calls `send` for each holder on the roster, with the data that the holder has not yet signed
    /// for. Returns the holders that failed, each with the cause if one is known.
    pub async fn attempt<F>(
        &mut self,
        peers: &Peers,
        record: &SegmentRecord,
        send: impl Fn(Member, Holding) -> F,
    ) -> BTreeMap<Id, Option<Failure>>
    where
        F: Future<Output = Result<Receipt, Failure>> + Send,
    {
        self.attempt_until(peers, record, send, |_| false).await
    }

    /// Like [`attempt`](Self::attempt), but gives up sooner on slow holders if what the others have
    /// signed for `is_enough`.
    pub async fn attempt_until<F>(
        &mut self,
        peers: &Peers,
        record: &SegmentRecord,
        send: impl Fn(Member, Holding) -> F,
        is_enough: impl Fn(&Self) -> bool,
    ) -> BTreeMap<Id, Option<Failure>>
    where
        F: Future<Output = Result<Receipt, Failure>> + Send,
    {
        let started = Instant::now();
        let network = peers.views().network();
        let mut calls = FanOut::new(peers);
        let mut failed = BTreeMap::new();
        for (id, missing) in self.outstanding(&network, record) {
            failed.insert(id, None);
            if let Some(member) = network.member(&id).filter(|it| peers.may_be_up(&it.contact)) {
                let sending = send(member.clone(), missing);
                calls.add(&member.contact, async move { (id, sending.await) });
            }
        }
        loop {
            let (id, outcome) = match timeout(GRACE.max(started.elapsed()), calls.next()).await {
                Ok(Some((_, done))) => done,
                Err(_) if !is_enough(self) || peers.transport().is_saturated() => continue,
                Ok(None) | Err(_) => break,
            };
            match outcome {
                Ok(receipt) => {
                    failed.remove(&id);
                    self.receipts.push(receipt);
                    if !self.waits_for_all {
                        calls.wind_down_for(Health::Down, TIMEOUT);
                    }
                }
                Err(failure) => _ = failed.insert(id, Some(failure)),
            }
        }
        calls.unanswered().for_each(|holder| peers.back_off(&holder.key, BackOff::SlowToWrite));
        failed
    }

    pub fn outstanding(&self, network: &Network, record: &SegmentRecord) -> BTreeMap<Id, Holding> {
        let mut shares = unsigned(network, record, &self.receipts);
        shares.retain(|id, _| !self.sound.contains(id));
        shares
    }
}

/// What each holder on the roster has not signed for. The `receipts` must have been verified.
pub fn unsigned(
    network: &Network,
    record: &SegmentRecord,
    receipts: &[Receipt],
) -> BTreeMap<Id, Holding> {
    let mut shares = record.shares();
    for receipt in receipts.iter().filter(|receipt| is_of_member(network, receipt)) {
        let said = receipt.unverified();
        shares.entry(said.holder.0).and_modify(|share| *share = share.without(&said.holding));
    }
    shares.retain(|_, share| !share.is_empty());
    shares
}

pub fn is_of_member(network: &Network, receipt: &Receipt) -> bool {
    network
        .member(&receipt.unverified().holder.0)
        .is_some_and(|member| member.contact.key == *receipt.signer())
}
