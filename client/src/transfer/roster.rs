//! Fetching a segment directly from the holders on its roster or, in the `archive` class, through a
//! relay: a node that decodes the segment and caches it.

use std::time::Duration;

use bytes::Bytes;
use datacube_codec::Hash;
use datacube_overlay::{Contact, Id};
use datacube_planner::regenerating;
use datacube_protocol::messages::{GetReader, GetRecord, Relay};
use datacube_protocol::placement;
use datacube_protocol::records::{SegmentRecord, VerifiedRecord};
use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use tokio::time::{Instant, timeout_at};

use super::fetch::{Effort, FetchTarget, Fetcher, RELAY_TIMEOUT};
use crate::routing::VIEW_TIMEOUT;
use crate::rpc::{Failure, race};
use crate::runtime::ago;

/// How many relays to try before the client decodes the segment itself.
const RELAYS_TRIED: usize = 2;
/// How long the other members have to name a last reader, once one member has answered without
/// naming a usable one.
const HINT_GRACE: Duration = Duration::from_millis(200);

impl Fetcher {
    /// Fetches a segment using only the holders that its roster names and that seem to be up.
    pub async fn by_roster(&self, target: &FetchTarget) -> Option<Bytes> {
        let record = target.record.as_ref()?;
        self.look_up_members(record.roster.holders.iter().flatten()).await;
        if let Some(copy) = self.copy(&self.copy_holders(record), target).await {
            return Some(copy);
        }
        let network = self.peers.views().network();
        let mut assignments = placement::of_segment(&network, record);
        assignments.retain(|(holder, _)| {
            !self.candidates([*holder], &record.key, Effort::Quick).is_empty()
        });
        let offers = assignments.iter().flat_map(|(holder, due)| {
            due.shards.iter().map(|index| (*index, vec![holder.contact.clone()]))
        });
        self.decode(record.clone(), target, offers.collect(), Effort::Quick).await
    }

    pub(super) fn copy_holders(&self, record: &SegmentRecord) -> Vec<Contact> {
        self.contacts(
            record.roster.holders.iter().take(record.kind.copies()).flatten(),
            &record.key,
        )
    }

    /// The contacts of the `ids` that are known members and seem to be up, nearest first.
    pub(super) fn contacts<'a>(&self, ids: impl Iterator<Item = &'a Id>, key: &Id) -> Vec<Contact> {
        let network = self.peers.views().network();
        self.candidates(ids.filter_map(|id| network.member(id)), key, Effort::Quick)
    }

    /// Looks up the clusters of any `ids` that are in no cached view.
    pub async fn look_up_members<'a>(&self, ids: impl Iterator<Item = &'a Id>) {
        let network = self.peers.views().network();
        let unknown = Vec::from_iter(ids.copied().filter(|id| network.member(id).is_none()));
        self.peers
            .survey(unknown, ago(self.peers.timers().heartbeat_interval()), VIEW_TIMEOUT)
            .await;
    }

    /// Every current or former holder of a segment, according to any voter or core member of its
    /// home cluster or of a guardian. The one node that supplied the record may have been behind,
    /// or malicious.
    pub(super) async fn ever_listed(&self, key: Id) -> Vec<Id> {
        let network = self.peers.views().network();
        let near = network.near(network.cluster_of(&key).view().span());
        let (records, _) = self
            .peers
            .ask_all(near.flat_map(|c| c.view().seated()).collect(), GetRecord(key))
            .await;
        let mut ids = Vec::new();
        for record in records
            .into_values()
            .filter_map(|signed| VerifiedRecord::new(signed, network.id()).ok())
        {
            ids.extend(record.roster.holders.iter().flatten().chain(&record.roster.former));
        }
        ids.sort();
        ids.dedup();
        ids
    }

    /// The node that has a segment in its cache, according to the segment's home cluster. All the
    /// voters and core members are asked, because a member that is new or has restarted does not
    /// know.
    pub fn last_reader(&self, key: Id) -> BoxFuture<'_, Option<Contact>> {
        Box::pin(async move {
            let seats = self.home_first(&key, None, Effort::Quick);
            let mut calls = FuturesUnordered::from_iter(
                seats.iter().map(|seat| self.peers.call(seat, GetReader(key))),
            );
            let mut hints = Vec::new();
            let mut deadline = Instant::now() + VIEW_TIMEOUT;
            while let Ok(Some(reply)) = timeout_at(deadline, calls.next()).await {
                let Ok((hint, _)) = reply else { continue };
                if let Some(reader) = self.contacts(hint.iter(), &key).pop() {
                    return Some(reader);
                }
                hints.extend(hint);
                deadline = deadline.min(Instant::now() + HINT_GRACE);
            }
            self.look_up_members(hints.iter()).await;
            self.contacts(hints.iter(), &key).pop()
        })
    }

    /// Fetches an `archive` segment through a relay: `last_reader` if possible, or else another
    /// node.
    pub async fn relayed(
        &self,
        record: &VerifiedRecord,
        last_reader: Option<Contact>,
    ) -> Option<Bytes> {
        let expected = record.clone();
        self.relay(record, last_reader, None, move |segment, _| expected.is_segment(segment)).await
    }

    /// Like [`relayed`](Self::relayed), for one `run` of the segment's blocks, given as first block
    /// and count.
    pub(super) async fn relayed_blocks(
        &self,
        record: &VerifiedRecord,
        last_reader: Option<Contact>,
        run: (u32, u32),
    ) -> Option<Bytes> {
        let leaves = record.leaves();
        let root = record.root;
        self.relay(record, last_reader, Some(run), move |blocks, proof| {
            leaves.verify(&root, run, blocks, proof)
        })
        .await
    }

    async fn relay(
        &self,
        record: &VerifiedRecord,
        last_reader: Option<Contact>,
        blocks: Option<(u32, u32)>,
        is_genuine: impl Fn(&[u8], &[Hash]) -> bool + Clone + Send + Sync + 'static,
    ) -> Option<Bytes> {
        let network = self.peers.views().network();
        let seed = Id(self.peers.runtime().environment.random());
        let members = network.clusters().iter().flat_map(|cluster| cluster.view().members());
        // Choose relays at random and not by health. Otherwise the nodes that have been used once
        // would always be preferred.
        let members = datacube_overlay::placement::ranked(
            members.filter(|member| member.is_staying()),
            &seed,
        );
        let others = members.iter().map(|member| member.contact.clone());
        let others = others.filter(|other| self.peers.may_be_up(other));
        let relays = Vec::from_iter(regenerating::relays(last_reader, others).take(RELAYS_TRIED));
        let is_genuine = &is_genuine;
        let read = race(&self.peers, &self.relaying, &relays, |relay| async move {
            let (proof, body) =
                self.peers.call(relay, Relay { record: record.signed().clone(), blocks }).await?;
            let is_genuine = is_genuine.clone();
            self.peers
                .runtime()
                .offload(move || is_genuine(&body, &proof).then_some(body).ok_or(Failure::Lied))
                .await
        });
        tokio::time::timeout(RELAY_TIMEOUT, read).await.ok()?.ok()
    }
}
