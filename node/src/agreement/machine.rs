//! The part of a turn that may block: feeding the replica, and writing what it asks for.

use std::sync::Arc;
use std::time::Duration;

use datacube_consensus::{
    Action, Equivocation, MemberKey, Message, Replica, Signer, Start, Timing,
};
use datacube_overlay::{Id, PublicKey, encoding};
use datacube_storage::Batch;

use super::ledger::Ledger;
use crate::catalog::State;
use crate::network::voters;
use crate::shared::{Event, Shared};
use crate::{Error, keyspace};

/// The replica and its ledger. They go to a thread that may block, and come back.
pub(super) struct Machine {
    pub(super) replica: Replica,
    pub(super) ledger: Ledger,
    followers_epoch: Option<u64>,
}

/// What a turn has left to do once its writes are durable.
#[derive(Default)]
pub(super) struct Turn {
    pub(super) needs_sync: bool,
    pub(super) states: Vec<Arc<State>>,
    pub(super) messages: Vec<(Vec<MemberKey>, Message)>,
    pub(super) segments: Vec<Id>,
    pub(super) snapshot_from: Option<PublicKey>,
}

impl Machine {
    pub(super) fn load(node: Arc<Shared>, kept_decisions: u64) -> Result<Box<Self>, Error> {
        let (ledger, records) = Ledger::load(node.clone(), kept_decisions)?;
        let state = &ledger.state;
        let start =
            state.tip.clone().map_or_else(|| Start::Genesis(voters(state.view())), Start::After);
        let signer = Signer::new(state.network.log_id(), node.identity.secret());
        let mut replica = Replica::new(signer, Timing::default(), start, records);
        // A core that needs every vote would never decide again, and has no liar to exploit a lapse.
        if ledger.has_gaps && state.network.quorum() < state.view().core().count() {
            tracing::warn!(
                "the write-ahead log is damaged, so this node will sit out one decision"
            );
            replica.abstain();
        }
        Ok(Box::new(Self { replica, ledger, followers_epoch: None }))
    }

    pub(super) fn turn(
        &mut self,
        node: &Shared,
        now: Duration,
        events: Vec<Event>,
    ) -> Result<Turn, Error> {
        self.update_followers(node);
        for event in events {
            match event {
                // If the pool is full, whoever is waiting offers it again at the next height.
                Event::Submit(operation) => drop(self.replica.submit(operation)),
                Event::Messages { from, messages, .. } => {
                    messages.into_iter().for_each(|message| {
                        self.replica.handle_message(MemberKey(from.0), message)
                    });
                }
                Event::Height(peer, height) => {
                    self.replica.handle_height(MemberKey(peer.0), height)
                }
                Event::Downloaded(_) => {}
            }
        }
        let (mut turn, mut unwritten) = (Turn::default(), Batch::new());
        while let Some(action) = self.replica.poll_action(now, &mut self.ledger) {
            match action {
                Action::Append(record) => self.ledger.append(&record, &mut unwritten),
                Action::Commit(decision) => {
                    node.disk.store().write(std::mem::take(&mut unwritten))?;
                    turn.segments.extend(self.ledger.commit(decision)?);
                    turn.states.push(self.ledger.state.clone());
                    turn.needs_sync = true;
                    self.update_followers(node);
                }
                Action::Sync => turn.needs_sync = true,
                Action::Send { to, message } => turn.messages.push((to, message)),
                Action::FetchSnapshot(from) => turn.snapshot_from = Some(PublicKey(from.0)),
                Action::Evidence(proof) => keep_evidence(&proof, &mut unwritten),
                // Whoever submitted a refused operation finds out why from the next state.
                _ => {}
            }
        }
        node.disk.store().write(unwritten)?;
        Ok(turn)
    }

    fn update_followers(&mut self, node: &Shared) {
        let (newest, own) = (node.newest(), self.ledger.state.view());
        let view = if newest.view().epoch() > own.epoch() { newest.view() } else { own };
        if self.followers_epoch.replace(view.epoch()) != Some(view.epoch()) {
            self.replica
                .set_followers(view.members().iter().map(|member| MemberKey(member.contact.key.0)));
        }
    }
}

fn keep_evidence(proof: &Equivocation, batch: &mut Batch) {
    let culprit = PublicKey(proof.statements()[0].signer.0);
    tracing::warn!("the member with key {culprit:.8} has signed conflicting votes");
    batch.put(keyspace::evidence(&culprit), encoding::encode(proof));
}
