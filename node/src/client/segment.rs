//! Storing one segment: copies, then agreement on its record, then shards.

use std::collections::BTreeSet;
use std::time::Duration;

use bytes::Bytes;
use datacube_overlay::{Contact, Id, PublicKey, Signature, Signed};
use futures_util::future::join;

use super::Client;
use super::cipher::ObjectKey;
use super::quorum::{Tally, ask_core};
use super::session::Attempts;
use crate::catalog::Operation;
use crate::records::{CopyReceipt, Extent, ObjectId, SegmentRecord, graph_of};
use crate::wire::{Disperse, Failure, StoreCopy, race};
use crate::{Error, Refusal};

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
    pub(super) lacks_shards: bool,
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

        let (session, mut attempts) = (&self.client.0.session, Attempts::new());
        let request = StoreCopy(signed.clone());
        loop {
            let (network, mut receipts) = (session.network(), Vec::new());
            let mut round = ask_core(&session.peers, &network, &request, &sealed);
            let tally =
                Tally::of(&mut round, &network, attempts.grace().max(GRACE), |member, reply| {
                    let receipt = reply.result?;
                    member
                        .key
                        .verify(network.id(), &CopyReceipt(&signed), &receipt)
                        .map_err(|_| Failure::Lied)?;
                    receipts.push((member.key, receipt));
                    Ok(())
                });
            let mut tally = tally.await;
            if let Some(verdict) = session.conclude(&network, &mut tally, Refusal::is_passing).await
            {
                verdict?;
                round.wind_down(GRACE);
                let stragglers = async { while round.next().await.is_some() {} };
                match join(self.record(&signed, receipts), stragglers).await.0 {
                    // The core has grown, and those receipts are no longer a quorum of it.
                    Err(Error::Refused(Refusal::OutOfStep)) => {}
                    outcome => return outcome.map(|lacks_shards| Placed { extent, lacks_shards }),
                }
            }
            drop(round);
            session.recover(&mut attempts, &network, &tally).await?;
        }
    }

    /// Has the record agreed and the shards sent out. Returns whether the shards fall short.
    async fn record(
        &self,
        signed: &Signed<SegmentRecord>,
        receipts: Vec<(PublicKey, Signature)>,
    ) -> Result<bool, Error> {
        let holders: Vec<PublicKey> = receipts.iter().map(|(key, _)| *key).collect();
        self.client
            .0
            .session
            .submit(&Operation::Record { record: signed.clone(), receipts })
            .await?;

        let (network, record) = (self.client.network(), signed.unverified());
        if network.view().spares().next().is_none() {
            return Ok(false);
        }
        let senders = network.view().core().filter(|member| holders.contains(&member.contact.key));
        let mut senders = self.client.peers().nearest_first(senders, &record.key);
        // One of these is honest, so asking more would only repeat its bad news.
        senders.truncate(network.tolerated_liars() + 1);
        let dispersed = race(self.client.peers(), &self.client.0.dispersal, &senders, |sender| {
            self.disperse(sender, record)
        });
        Ok(dispersed.await.is_err())
    }

    /// Succeeds if the holders themselves have signed for shards that decode.
    async fn disperse(&self, sender: &Contact, record: &SegmentRecord) -> Result<(), Failure> {
        let reply =
            self.client.peers().exchange(sender, Disperse(record.key), Bytes::new()).await?;
        let known = self.client.network();
        if reply.stamp.epoch > known.view().epoch() {
            self.client.0.session.refresh(&known, std::slice::from_ref(sender), GRACE).await;
        }
        let (network, receipts) = (self.client.network(), reply.result?);
        let (view, settings) = (network.view(), &network.genesis().settings);
        let receipts = receipts.iter().take(view.members().len());
        let held: BTreeSet<u32> =
            receipts.flat_map(|receipt| record.signed_for(receipt, view, settings)).collect();
        graph_of(&record.key).decodes(held).then_some(()).ok_or(Refusal::Missing.into())
    }
}
