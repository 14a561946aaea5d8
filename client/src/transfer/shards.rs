//! Fetching single shards, without decoding the segment.

use datacube_overlay::Contact;
use datacube_protocol::Refusal;
use datacube_protocol::messages::GetShards;
use datacube_protocol::records::SegmentRecord;
use futures_util::future::BoxFuture;

use super::fetch::{Effort, Fetcher};
use super::verified::VerifiedShards;
use crate::rpc::{BackOff, Failure, FanOut, race};

/// How long to wait for twins, the other holders of the same shards. After that, a node with a copy
/// is the cheaper source.
const TWIN_TIMEOUT: std::time::Duration = std::time::Duration::from_secs(10);

impl Fetcher {
    /// Fetches as many of the `wanted` shards as possible without decoding. First asks the `twins`,
    /// each of which is listed with the shards that it should have. Then asks former holders,
    /// `preferred` and the nodes that have a copy for the rest.
    pub fn shards<'a>(
        &'a self,
        record: &'a SegmentRecord,
        wanted: &'a [u32],
        twins: Vec<(Contact, Vec<u32>)>,
        preferred: Option<Contact>,
    ) -> BoxFuture<'a, VerifiedShards> {
        Box::pin(async move {
            let mut shards = VerifiedShards::default();
            let mut left = wanted.to_vec();
            let mut calls = FanOut::new(&self.peers);
            for (twin, theirs) in
                twins.iter().filter(|(twin, _)| self.peers.is_worth_waiting_for(twin))
            {
                let asked = Vec::from_iter(left.extract_if(.., |index| theirs.contains(index)));
                if !asked.is_empty() {
                    calls.add(twin, self.shards_from(twin, record, asked));
                }
            }
            let deadline = tokio::time::Instant::now() + TWIN_TIMEOUT;
            while let Ok(Some((_, sent))) = tokio::time::timeout_at(deadline, calls.next()).await {
                shards.0.extend(sent.into_iter().flat_map(|sent| sent.0));
            }
            calls.unanswered().for_each(|twin| {
                self.peers.back_off_for(&twin.key, BackOff::Stalled, TWIN_TIMEOUT * 6)
            });
            drop(calls);
            let left = &Vec::from_iter(wanted.iter().copied().filter(|index| !shards.has(*index)));
            if !left.is_empty() {
                // A former holder may still have these exact shards.
                let former = self.contacts(record.roster.former.iter(), &record.key);
                let makers = [
                    former,
                    self.copy_holders(record),
                    self.home_first(&record.key, preferred, Effort::Quick),
                ]
                .concat();
                let made = race(&self.peers, &self.large, &makers, |maker| async move {
                    let made = self.shards_from(maker, record, left.clone()).await?;
                    left.iter()
                        .all(|index| made.has(*index))
                        .then_some(made)
                        .ok_or(Refusal::Missing.into())
                });
                shards.0.extend(made.await.into_iter().flat_map(|made| made.0));
            }
            shards.only(wanted)
        })
    }

    pub async fn shards_from(
        &self,
        holder: &Contact,
        record: &SegmentRecord,
        indices: Vec<u32>,
    ) -> Result<VerifiedShards, Failure> {
        let (sent, body) =
            self.peers.call(holder, GetShards { segment: record.key, indices }).await?;
        let record = record.clone();
        let count = sent.len();
        let shards = self
            .peers
            .runtime()
            .compute(body.len(), move || VerifiedShards::sift(&record, &sent, &body))
            .await;
        if shards.0.len() < count {
            tracing::warn!(node = %holder.address, "a node sent shards that do not verify");
            self.peers.demote(&holder.key);
        }
        Ok(shards)
    }
}
