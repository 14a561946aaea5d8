//! Choosing whom to challenge, and for what.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use datacube_overlay::placement::{probes, ranked};
use datacube_overlay::{Id, Member, Signed};
use datacube_protocol::catalog::Tables;
use datacube_protocol::error::require;
use datacube_protocol::messages::{Accuse, Challenge, GetSample};
use datacube_protocol::records::SegmentRecord;
use datacube_protocol::sync::lock;
use datacube_protocol::{Refusal, keyspace, placement};
use tokio::time::sleep;

use super::{check, scrub};
use crate::context::{Context, Held, Serve, Shared};
use crate::replication::forks;

const ENTRIES_SAMPLED: usize = 256;
const BEATS_PER_RETRIAL: u32 = 2;

/// Runs trials, one at a time for each suspect.
#[derive(Clone)]
struct Court {
    node: Arc<Shared>,
    on_trial: Arc<Mutex<BTreeSet<Id>>>,
}

pub(crate) fn start(node: &Arc<Shared>) {
    let court = Court { node: node.clone(), on_trial: Arc::default() };
    node.runtime.spawn_essential(scrub::run(node.clone()));
    node.runtime.spawn_essential(court.clone().sample());
    node.runtime.spawn_essential(court.pursue());
}

impl Court {
    /// Puts each of `challenges` to the member at `id`, until it fails one.
    fn summon(&self, id: Id, challenges: Vec<Challenge>) {
        if id != self.node.id && lock(&self.on_trial).insert(id) {
            let court = self.clone();
            self.node.runtime.spawn(async move {
                for challenge in challenges {
                    if !check::hold(&court.node, id, &challenge).await {
                        break;
                    }
                }
                lock(&court.on_trial).remove(&id);
            });
        }
    }

    /// Repeats the challenges that are being failed, and tries those that others say are.
    async fn pursue(self) {
        loop {
            sleep(self.node.beat() * BEATS_PER_RETRIAL).await;
            for (key, id, challenge) in self.node.suspicions.open_cases() {
                match self.node.atlas().owner(&id).view().member(&key) {
                    Some(_) => self.summon(id, vec![challenge]),
                    None => self.node.suspicions.clear(&key, &challenge, false),
                }
            }
            self.node
                .suspicions
                .take_leads()
                .into_iter()
                .for_each(|(id, challenge)| self.summon(id, vec![challenge]));
        }
    }

    async fn sample(self) {
        for turn in 0usize.. {
            sleep(self.node.round()).await;
            let (logs, node) = (self.node.logs.held(), &self.node);
            let Some(held) = logs.get(turn % logs.len().max(1)).filter(|_| node.member().is_some())
            else {
                continue;
            };
            let record = self.sample_home(held, turn / logs.len()).await;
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

    /// Returns the record of the segment that it has picked.
    async fn sample_home(&self, held: &Held, turn: usize) -> Option<Signed<SegmentRecord>> {
        let (state, span) = (held.state.clone(), held.state.view().span());
        let start =
            probes(self.random_id()).find(|place| span.contains(place)).unwrap_or(span.first());
        let sample = self.node.runtime.offload(move || {
            let (segment, name) = state.sample(start, ENTRIES_SAMPLED).ok()?;
            Some((segment.and_then(|key| state.segment(&key).ok()?), name))
        });
        let ((record, name), last) = (sample.await?, lock(&held.log.last_name).clone());
        let name = if turn.is_multiple_of(2) { last.or(name) } else { name.or(last) };
        let challenges = name.map(Challenge::Name).into_iter().chain(
            record
                .iter()
                .filter(|it| !it.unverified().kind.is_listed())
                .map(|it| Challenge::Copy(it.unverified().key)),
        );
        let challenges = Vec::from_iter(challenges);
        held.state.view().seated().for_each(|member| self.summon(member.id, challenges.clone()));
        record
    }

    /// A segment that this node's cluster keeps shards of, on the word of one of its spares.
    async fn kept_record(&self) -> Option<Signed<SegmentRecord>> {
        let (own, peers) = (self.node.cluster(), &self.node.peers);
        let mut spares = ranked(own.view().spares(), &self.random_id()).into_iter();
        let spare =
            spares.find(|spare| spare.id != self.node.id && peers.may_be_up(&spare.contact))?;
        let (record, _) = peers.call(&spare.contact, GetSample(self.random_id())).await.ok()?;
        record.unverified().is_well_formed().then_some(record)
    }

    fn sample_shard(&self, record: Signed<SegmentRecord>, is_keeper: bool) {
        let (network, own) = (self.node.atlas().network(), self.node.cluster().view().span());
        let mut duties = placement::of_segment(&network, record.unverified());
        duties.retain(|(holder, _)| !is_keeper || own.contains(&holder.id));
        let copies =
            duties.iter().filter(|(_, due)| due.is_whole && record.unverified().kind.is_listed());
        if let Some(holder) = ranked(copies.map(|(holder, _)| *holder), &self.random_id()).first() {
            self.summon(holder.id, vec![Challenge::ListedCopy(record.clone().into())]);
        }
        let indices = Vec::from_iter(duties.iter().flat_map(|(_, due)| &due.shards));
        let Some(&&index) = indices.get(usize::from(self.random_id().0[0]) % indices.len().max(1))
        else {
            return;
        };
        for (holder, _) in duties.iter().filter(|(_, due)| due.shards.contains(&index)) {
            self.summon(holder.id, vec![Challenge::Shard(record.clone().into(), index)]);
        }
    }

    fn random_id(&self) -> Id {
        Id(self.node.runtime.environment.random())
    }
}

impl Serve for GetSample {
    async fn serve(self, context: &mut Context) -> Result<Signed<SegmentRecord>, Refusal> {
        let sample = context.offload(move |node| {
            let first = |after: Option<&[u8]>| {
                node.disk.store().keys(&[keyspace::RECORDS], after, 1).ok()?.pop()
            };
            let key = first(Some(&keyspace::record(&self.0))).or_else(|| first(None))?;
            node.disk.record(&keyspace::item_of(&key)?.position())
        });
        sample.await.ok_or(Refusal::Missing)
    }
}

impl Serve for Accuse {
    async fn serve(self, context: &mut Context) -> Result<(), Refusal> {
        let (Self(suspect, challenge), node) = (self, &context.node);
        let is_sound = match &challenge {
            Challenge::Shard(record, _) | Challenge::ListedCopy(record) => {
                record.unverified().is_well_formed()
            }
            _ => true,
        };
        require(is_sound && node.logs.at(&suspect).is_some(), Refusal::OutOfStep)?;
        node.suspicions.add_lead(context.peer, suspect, challenge);
        Ok(())
    }
}
