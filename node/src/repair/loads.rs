//! How full the nodes are that a segment could move to.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use datacube_client::runtime::ago;
use datacube_overlay::{Id, Member};
use datacube_protocol::Refusal;
use datacube_protocol::messages::{GetLoad, Load};
use datacube_protocol::placement::{self, Choice};
use datacube_protocol::records::SegmentRecord;
use datacube_protocol::sync::lock;
use tokio::time::Instant;

use crate::context::{Context, Incoming, Serve};

/// Each node's last answer, or `None` if it gave none, with the time at which it was asked.
#[derive(Default)]
pub(super) struct Loads {
    known: Mutex<BTreeMap<Id, (Instant, Option<Load>)>>,
    /// Held while nodes are asked, so that concurrent callers ask once.
    asking: tokio::sync::Mutex<()>,
}

impl Loads {
    /// Asks the members of the clusters that could hold `record`, unless they answered within the
    /// last heartbeat interval. A node that failed to answer is left for an audit interval.
    pub(super) async fn refresh(&self, node: &Context, record: &SegmentRecord) {
        let _alone = self.asking.lock().await;
        let network = node.views().network();
        let recently = ago(node.heartbeat_interval());
        lock(&self.known)
            .retain(|_, (at, load)| *at >= if load.is_some() { recently } else { node.lately() });
        let places = placement::places(&network, record, Choice::First);
        let members = places.iter().flat_map(|at| network.cluster_of(at).view().members());
        let asked = Vec::from_iter(members.filter(|member| {
            member.is_staying()
                && !lock(&self.known).contains_key(&member.id)
                && node.peers.may_be_up(&member.contact)
        }));
        let (answers, _) = node.peers.ask_all(asked.clone(), GetLoad).await;
        let answer =
            |member: &&Member| (member.id, (Instant::now(), answers.get(&member.id).copied()));
        lock(&self.known).extend(asked.iter().map(answer));
    }

    pub(super) fn of(&self, member: &Member) -> Option<Load> {
        lock(&self.known).get(&member.id)?.1
    }

    /// Whether `member` is known to have no room for a place of `record`, or has just failed to say.
    pub(super) fn rules_out(
        &self,
        node: &Context,
        member: &Member,
        record: &SegmentRecord,
    ) -> bool {
        lock(&self.known).get(&member.id).is_some_and(|(at, load)| match load {
            Some(load) => !load.has_room_for(record.place_bytes() as u64),
            None => at.elapsed() < node.heartbeat_interval(),
        })
    }

    /// Counts a move that the two nodes' answers do not show yet.
    pub(super) fn note_move(&self, from: &Id, to: &Id, bytes: u64) {
        let known = &mut *lock(&self.known);
        if let Some((_, Some(load))) = known.get_mut(from) {
            load.live_bytes = load.live_bytes.saturating_sub(bytes);
        }
        if let Some((_, Some(load))) = known.get_mut(to) {
            load.live_bytes = load.live_bytes.saturating_add(bytes);
            load.free_bytes = load.free_bytes.map(|free| free.saturating_sub(bytes));
        }
    }
}

impl Serve for GetLoad {
    type Role = Context;

    async fn serve(self, _: &Arc<Context>, incoming: &mut Incoming) -> Result<Load, Refusal> {
        let load = |node: &Context| Load {
            live_bytes: node.disk.store().live_bytes(),
            free_bytes: node.disk.free_bytes(),
        };
        Ok(incoming.offload(load).await)
    }
}
