//! Storing one segment: copies, then agreement on its record, then shards.

use std::collections::BTreeSet;
use std::time::Duration;

use bytes::Bytes;
use datacube_overlay::{Contact, Id, Signed};
use futures_util::future::{join, join_all};
use tokio::time::Instant;

use super::cipher::ObjectKey;
use super::survey::VIEW_PATIENCE;
use super::{Client, Shortfall};
use crate::catalog::{Operation, Vote};
use crate::duty::{self, Choice};
use crate::records::{CopyReceipt, Extent, ObjectId, SegmentRecord, ShardReceipt, graph_of};
use crate::session::{Attempts, Tally, ask_voters};
use crate::wire::{Disperse, Failure, StoreCopy, race};
use crate::{Error, Refusal};

/// Shards are sent out again only if the views have changed meanwhile.
const MAX_DISPERSALS: usize = 3;
/// How long a member that is keeping up may take beyond the quorum. One that is left out finds the
/// record in its catalog and fetches the copy itself.
const GRACE: Duration = Duration::from_secs(1);

/// What the segments of one object have in common.
#[derive(Clone)]
pub(super) struct Upload {
    pub(super) client: Client,
    pub(super) bucket: Id,
    pub(super) object: ObjectId,
    pub(super) key: ObjectKey,
    pub(super) shards: u32,
}

pub(super) struct Placed {
    pub(super) extent: Extent,
    pub(super) shortfalls: Vec<Shortfall>,
}

impl Upload {
    pub(super) async fn store(&self, plain: Vec<u8>) -> Result<Placed, Error> {
        let (upload, plain_bytes) = (self.clone(), plain.len() as u32);
        let salt = self.client.runtime().environment.random();
        let encoding = self.client.runtime().offload(move || {
            let sealed = Bytes::from(upload.key.seal(&salt, &plain));
            drop(plain);
            let record = SegmentRecord::new(
                &upload.client.owner(),
                &sealed,
                upload.shards,
                upload.bucket,
                upload.object,
            );
            (upload.client.signed(record), sealed)
        });
        let (signed, sealed) = encoding.await;
        let record = signed.unverified();
        let extent = Extent { segment: record.key, root: record.root, salt, plain_bytes };

        let (session, mut attempts) = (&self.client.0.session, Attempts::new(record.key));
        let request = StoreCopy(signed.clone());
        loop {
            let (cluster, mut receipts) = (session.0.atlas().owner(&record.key), Vec::new());
            let mut round = ask_voters(&session.0, &cluster, &request, &sealed);
            let tally = Tally::of(&mut round, &cluster, &attempts, |member, reply| {
                let receipt = reply.result?;
                member
                    .key
                    .verify(cluster.view().network(), &CopyReceipt(&signed), &receipt)
                    .map_err(|_| Failure::Lied)?;
                receipts.push((member.key, receipt));
                Ok(())
            });
            let mut tally = tally.await;
            if let Some(verdict) = session.conclude(&cluster, &mut tally, Refusal::is_passing) {
                verdict?;
                round.wind_down(GRACE);
                let stragglers = async { while round.next().await.is_some() {} };
                match join(self.record(&signed, receipts), stragglers).await.0 {
                    // The voters have changed, and those receipts are no longer a quorum of them.
                    Err(Error::Refused(Refusal::OutOfStep)) => {}
                    outcome => return outcome.map(|shortfalls| Placed { extent, shortfalls }),
                }
            }
            drop(round);
            session.recover(&mut attempts, &cluster, &tally).await?;
        }
    }

    /// Has the record agreed and the shards sent out. Returns where that fell short.
    async fn record(
        &self,
        signed: &Signed<SegmentRecord>,
        receipts: Vec<Vote>,
    ) -> Result<Vec<Shortfall>, Error> {
        let (record, before) =
            (signed.unverified(), self.client.peers().atlas().owner(&signed.unverified().key));
        let operation = Operation::Record { record: signed.clone(), receipts: receipts.clone() };
        let is_registered = self.client.0.session.submit(&operation).await?;
        let mut shortfalls = Vec::from_iter((!is_registered).then_some(Shortfall::Registration));

        // They have the copy, even if they have lost their seats since.
        let senders = before
            .view()
            .members()
            .iter()
            .filter(|member| receipts.iter().any(|(key, _)| *key == member.contact.key));
        let mut senders = self.client.peers().nearest_first(senders, &record.key);
        // One of these is honest, so asking more would only repeat its bad news.
        senders.truncate(before.tolerated_liars() + 1);
        let request = Disperse { segment: record.key, receipts };
        for _ in 0..MAX_DISPERSALS {
            let network = self.client.network();
            if duty::of_shards(&network, record, Choice::First).is_empty() {
                return Ok(shortfalls);
            }
            let dispersed =
                race(self.client.peers(), &self.client.0.dispersal, &senders, |sender| {
                    self.disperse(sender, record, request.clone())
                });
            if dispersed.await.is_ok() {
                return Ok(shortfalls);
            }
            if self.client.network() == network {
                break;
            }
        }
        shortfalls.push(Shortfall::Shards);
        Ok(shortfalls)
    }

    /// Succeeds if the holders themselves have signed for shards that decode.
    async fn disperse(
        &self,
        sender: &Contact,
        record: &SegmentRecord,
        request: Disperse,
    ) -> Result<(), Failure> {
        let (peers, started) = (self.client.peers(), Instant::now());
        let (mut receipts, _) = peers.call(sender, request).await?;
        let network = self.client.network();
        receipts.truncate(
            2 * record.shards() as usize * usize::from(network.settings().holders_per_shard),
        );
        receipts.retain(|receipt| {
            receipt.verify(network.id()).is_ok_and(|said| said.segment == record.key)
        });

        // The sender has just heard from each holder, and so can prove its view.
        let mut holders =
            Vec::from_iter(receipts.iter().map(|receipt| receipt.unverified().holder));
        holders.retain(|(id, epoch)| *epoch > network.owner(id).view().epoch());
        holders.sort();
        holders.dedup_by_key(|(_, epoch)| *epoch);
        join_all(holders.iter().map(|(id, _)| peers.learn_from(sender, *id))).await;
        if self.is_covered(record, &receipts) {
            return Ok(());
        }
        let places = duty::places(&self.client.network(), record, Choice::First)
            .into_iter()
            .map(|(.., place)| place);
        peers.survey(places.filter(|_| network.clusters().len() > 1), started, VIEW_PATIENCE).await;
        self.is_covered(record, &receipts).then_some(()).ok_or(Refusal::Missing.into())
    }

    /// A receipt is good only for the shards that its signer should hold, or could stand in for.
    fn is_covered(&self, record: &SegmentRecord, receipts: &[Signed<ShardReceipt>]) -> bool {
        let (network, mut held) = (self.client.network(), BTreeSet::new());
        [Choice::First, Choice::Second].into_iter().any(|choice| {
            let duties = duty::of_shards(&network, record, choice);
            for receipt in receipts {
                let due = duty::share(&duties, receipt.signer()).shards.into_iter();
                held.extend(due.filter(|index| receipt.unverified().indices.contains(index)));
            }
            graph_of(&record.key).decodes(held.iter().copied())
        })
    }
}
