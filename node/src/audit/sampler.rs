//! Chooses which nodes to challenge, and for which data.

use std::sync::Arc;

use datacube_overlay::placement::{probes, ranked};
use datacube_overlay::{Id, Member, Signed};
use datacube_protocol::catalog::Tables;
use datacube_protocol::error::require;
use datacube_protocol::messages::{Challenge, GetSample, ReportSuspect};
use datacube_protocol::records::{SHARED_POSITION_BYTES, SegmentRecord, VerifiedRecord};
use datacube_protocol::sync::lock;
use datacube_protocol::{Refusal, keyspace, placement};
use tokio::time::sleep;

use super::check;
use super::state::Auditor;
use crate::context::{Context, HeldCatalog, Incoming, Serve};
use crate::replication::forks;

const ENTRIES_SAMPLED: usize = 256;
const HEARTBEATS_PER_RETRY: u32 = 2;

impl Auditor {
    /// Sends `challenges` to the member with this `id` in the background, and stops at the first
    /// that it fails. Does nothing if that member is already being challenged.
    fn challenge_member(self: &Arc<Self>, id: Id, challenges: Vec<Challenge>) {
        if id != self.node.id && lock(&self.in_progress).insert(id) {
            let auditor = self.clone();
            self.node.runtime.spawn(async move {
                for challenge in challenges {
                    if !check::challenge_member(&auditor.node, id, &challenge).await {
                        break;
                    }
                }
                lock(&auditor.in_progress).remove(&id);
            });
        }
    }

    /// Repeats each challenge that a suspect is failing, and sends each challenge that another node
    /// has reported as failed.
    pub(super) async fn repeat_failed(self: Arc<Self>) {
        loop {
            sleep(self.node.heartbeat_interval() * HEARTBEATS_PER_RETRY).await;
            for (key, id, challenge) in self.node.suspicions.open_cases() {
                match self.node.views().cluster_of(&id).view().member(&key) {
                    Some(_) => self.challenge_member(id, vec![challenge]),
                    None => self.node.suspicions.clear(&key, &challenge, false),
                }
            }
            self.node
                .suspicions
                .take_leads()
                .into_iter()
                .for_each(|(id, challenge)| self.challenge_member(id, vec![challenge]));
        }
    }

    pub(super) async fn sample(self: Arc<Self>) {
        for turn in 0usize.. {
            sleep(self.node.audit_interval()).await;
            let logs = self.node.logs.held();
            let node = &self.node;
            let Some(held) = logs.get(turn % logs.len().max(1)).filter(|_| node.member().is_some())
            else {
                continue;
            };
            let record = self.sample_catalog(held, turn / logs.len()).await;
            forks::compare(node, held).await;
            if node.member().as_ref().is_some_and(Member::is_seated)
                && held.state.view().span().contains(&node.id)
            {
                record.into_iter().for_each(|record| self.sample_shard(record, false));
                if let Some(record) = self.kept_record().await {
                    self.sample_shard(record, true);
                }
            }
        }
    }

    /// Picks a name and a segment from the catalog `held`, and challenges that cluster's voters and
    /// core members for them. Returns the segment's record.
    async fn sample_catalog(
        self: &Arc<Self>,
        held: &HeldCatalog,
        turn: usize,
    ) -> Option<Signed<SegmentRecord>> {
        let state = held.state.clone();
        let span = held.state.view().span();
        let start =
            probes(self.random_id()).find(|place| span.contains(place)).unwrap_or(span.first());
        let sample = self.node.runtime.offload(move || {
            let (segment, name) = state.sample(start, ENTRIES_SAMPLED).ok()?;
            Some((segment.and_then(|key| state.segment(&key).ok()?), name))
        });
        let (record, name) = sample.await?;
        let last = lock(&held.log.last_name).clone();
        let name = if turn.is_multiple_of(2) { last.or(name) } else { name.or(last) };
        let challenges = name.map(Challenge::Name).into_iter().chain(
            record
                .iter()
                .filter(|it| !it.unverified().kind.has_roster())
                .map(|it| Challenge::Copy(it.unverified().key)),
        );
        let challenges = Vec::from_iter(challenges);
        held.state
            .view()
            .seated()
            .for_each(|member| self.challenge_member(member.id, challenges.clone()));
        record
    }

    /// The record of a segment for which this node's cluster is a keeper, as supplied by a random
    /// spare. The record has not been confirmed by its home cluster.
    async fn kept_record(&self) -> Option<Signed<SegmentRecord>> {
        let own = self.node.cluster();
        let peers = &self.node.peers;
        let mut spares = ranked(own.view().spares(), &self.random_id()).into_iter();
        let spare =
            spares.find(|spare| spare.id != self.node.id && peers.may_be_up(&spare.contact))?;
        let (record, _) = peers.call(&spare.contact, GetSample(self.random_id())).await.ok()?;
        record.unverified().is_well_formed().then_some(record)
    }

    /// Challenges the holders of one random shard of `record`, and one holder of a copy if the
    /// segment has a roster. If `is_keeper` is set, only holders in this node's cluster are chosen.
    fn sample_shard(self: &Arc<Self>, record: Signed<SegmentRecord>, is_keeper: bool) {
        let network = self.node.views().network();
        let own = self.node.cluster().view().span();
        let mut assignments = placement::of_segment(&network, record.unverified());
        assignments.retain(|(holder, _)| !is_keeper || own.contains(&holder.id));
        let copies = assignments
            .iter()
            .filter(|(_, due)| due.is_whole && record.unverified().kind.has_roster());
        if let Some(holder) = ranked(copies.map(|(holder, _)| *holder), &self.random_id()).first() {
            self.challenge_member(holder.id, vec![Challenge::ListedCopy(record.clone().into())]);
        }
        let indices = Vec::from_iter(assignments.iter().flat_map(|(_, due)| &due.shards));
        let Some(&&index) = indices.get(usize::from(self.random_id().0[0]) % indices.len().max(1))
        else {
            return;
        };
        for (holder, _) in assignments.iter().filter(|(_, due)| due.shards.contains(&index)) {
            self.challenge_member(holder.id, vec![Challenge::Shard(record.clone().into(), index)]);
        }
    }

    fn random_id(&self) -> Id {
        Id(self.node.runtime.environment.random())
    }
}

impl Serve for GetSample {
    type Role = Context;

    async fn serve(
        self,
        _: &Arc<Context>,
        incoming: &mut Incoming,
    ) -> Result<Signed<SegmentRecord>, Refusal> {
        let sample = incoming.offload(move |node| {
            let first = |after: Option<&[u8]>| {
                node.disk.store().keys(&[keyspace::RECORDS], after, 1).ok()?.pop()
            };
            let key = first(Some(&keyspace::record(&self.0))).or_else(|| first(None))?;
            // The keys of a bucket's `erasure` segments all start alike, so choose among those too.
            let start = key.get(..1 + SHARED_POSITION_BYTES)?;
            let after = [start, &self.0.0[SHARED_POSITION_BYTES..]].concat();
            let key = node.disk.store().keys(start, Some(&after), 1).ok()?.pop().unwrap_or(key);
            node.disk.record(&keyspace::item_of(&key)?.position()).map(VerifiedRecord::into_signed)
        });
        let record = sample.await.ok_or(Refusal::Missing)?;
        incoming.require_level(record.unverified().kind.class().level()).map(|()| record)
    }
}

impl Serve for ReportSuspect {
    type Role = Context;

    async fn serve(self, node: &Arc<Context>, incoming: &mut Incoming) -> Result<(), Refusal> {
        let Self(suspect, challenge) = self;

        let is_sound = match &challenge {
            Challenge::Shard(record, _) | Challenge::ListedCopy(record) => {
                record.unverified().is_well_formed()
            }
            _ => true,
        };
        require(is_sound && node.logs.at(&suspect).is_some(), Refusal::OutOfStep)?;
        node.suspicions.add_lead(incoming.peer, suspect, challenge);
        Ok(())
    }
}
