//! Going straight to the holders on a segment's roster, or for `archive` through a node with a cache.

use std::time::Duration;

use bytes::Bytes;
use datacube_codec::Hash;
use datacube_overlay::{Contact, Id};
use datacube_planner::regenerating;
use datacube_protocol::messages::{GetReader, GetRecord, Relay};
use datacube_protocol::placement;
use datacube_protocol::records::{SegmentRecord, VerifiedRecord};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::{Instant, timeout_at};

use super::fetch::{Effort, FetchTarget, Fetcher, RELAY_TIMEOUT};
use crate::routing::VIEW_TIMEOUT;
use crate::rpc::{Failure, race};
use crate::runtime::ago;

/// If so many nodes fail to read a segment, the client does it.
const RELAYS_TRIED: usize = 2;
/// How long the other seats have to name a last reader, once one has answered with none that is known.
const HINT_GRACE: Duration = Duration::from_millis(200);

impl Fetcher {
    /// A segment from the holders that its roster names and that seem to be up, and no others.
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

    /// Those of `ids` that are known members and seem to be up, nearest first.
    pub(super) fn contacts<'a>(&self, ids: impl Iterator<Item = &'a Id>, key: &Id) -> Vec<Contact> {
        let network = self.peers.views().network();
        self.candidates(ids.filter_map(|id| network.member(id)), key, Effort::Quick)
    }

    /// Looks up those of `ids` that are in no view in hand.
    pub async fn look_up_members<'a>(&self, ids: impl Iterator<Item = &'a Id>) {
        let network = self.peers.views().network();
        let unknown = Vec::from_iter(ids.copied().filter(|id| network.member(id).is_none()));
        self.peers
            .survey(unknown, ago(self.peers.timers().heartbeat_interval()), VIEW_TIMEOUT)
            .await;
    }

    /// Everyone that any member of its home has on the roster of a segment. The one who gave its
    /// record may have been behind, or lying.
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

    /// The node that its home says has a segment in its cache. All its seats are asked, since one that is
    /// new or has restarted does not know.
    pub async fn last_reader(&self, key: Id) -> Option<Contact> {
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
    }

    /// An `archive` segment, read by `last_reader` or else by some other node.
    pub async fn relayed(
        &self,
        record: &VerifiedRecord,
        last_reader: Option<Contact>,
    ) -> Option<Bytes> {
        let expected = record.clone();
        self.relay(record, last_reader, None, move |segment, _| expected.is_segment(segment)).await
    }

    /// Like [`relayed`](Self::relayed), for this run of its blocks.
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
        // By chance and not by how each last behaved, or those that were used once would be again.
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
