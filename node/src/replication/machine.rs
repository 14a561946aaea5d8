//! The part of a [driver](super::driver)'s turn that may block: feeding events to the replica, and
//! writing what the replica asks for.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use datacube_consensus::{Action, MemberKey, Message, Replica, Signer, Start, Timing};
use datacube_overlay::{Contact, Member, PublicKey};
use datacube_protocol::Error;
use datacube_protocol::catalog::Pending;
use datacube_protocol::catalog::State;
use datacube_protocol::messages::Offence;
use datacube_protocol::records::Item;
use datacube_protocol::views::voters;
use datacube_storage::Batch;

use super::ledger::Ledger;
use super::state::Replication;
use crate::context::{Context, Event, Log};

/// How often the state moves to a fresh snapshot of the store. An old snapshot keeps overwritten
/// and deleted data on the disk.
const READER_AGE: Duration = Duration::from_secs(10);

/// The replica and its ledger. For each turn they move to a thread that may block, and then back.
pub(super) struct Machine {
    pub(super) replica: Replica,
    pub(super) ledger: Ledger,
    /// Every node that votes in this log or follows it.
    pub(super) audience: BTreeMap<PublicKey, Contact>,
    /// The version of the view cache and the epoch of the catalog from which `audience` was
    /// computed.
    audience_of: Option<(u64, u64)>,
    /// When the state last moved to a fresh snapshot of the store, and its height at that time.
    refreshed: (Duration, u64),
}

/// What a turn has left to do once its writes are durable.
#[derive(Default)]
pub(super) struct Turn {
    pub(super) needs_sync: bool,
    pub(super) states: Vec<Arc<State>>,
    pub(super) messages: Vec<(Vec<MemberKey>, Message)>,
    pub(super) items: Vec<Item>,
    pub(super) pending: Pending,
    pub(super) snapshot_from: Option<PublicKey>,
}

impl Machine {
    /// Loads the replica of `log`. Returns `None` if the store has no readable tip for that log.
    pub(super) fn load(
        replication: &Replication,
        log: Arc<Log>,
    ) -> Result<Option<Box<Self>>, Error> {
        let Some((ledger, records)) = Ledger::load(replication, log.clone())? else {
            return Ok(None);
        };
        let state = &ledger.state;
        let view = ledger.state.view();

        let is_newborn =
            view.epoch() == view.incarnation() && state.height() == state.cluster().since();
        let start = match state.tip.certificate.clone().filter(|_| !is_newborn) {
            Some(certificate) => Start::After(certificate),
            None => Start::Inherited(state.height(), voters(view)),
        };
        let signer = Signer::new(log.id, replication.node.identity.secret());
        let mut replica = Replica::new(signer, Timing::default(), start, records);
        // A node that has lost some of its votes could equivocate, so it abstains. The exception is
        // a core that needs every vote. That core would never decide again, and it assumes no
        // faulty node that could exploit a conflicting vote.
        if ledger.has_gaps && state.cluster().quorum() < view.voters().count() {
            tracing::warn!(
                "the write-ahead log is damaged, so this node will sit out one decision"
            );
            replica.abstain();
        }
        let (audience, audience_of, refreshed) = Default::default();
        Ok(Some(Box::new(Self { replica, ledger, audience, audience_of, refreshed })))
    }

    pub(super) fn turn(
        &mut self,
        node: &Context,
        now: Duration,
        events: Vec<Event>,
        is_frozen: bool,
    ) -> Result<Turn, Error> {
        self.update_audience(node);
        for event in events.into_iter().filter(|_| !is_frozen) {
            match event {
                // If the pool of pending operations is full, the waiting request submits the
                // operation again at the next height.
                Event::Submit(operation) => drop(self.replica.submit(operation)),
                Event::Messages { from, messages, .. } => {
                    messages.into_iter().for_each(|message| {
                        self.replica.handle_message(MemberKey(from.0), message)
                    });
                }
                Event::Height(peer, height) => {
                    self.replica.handle_height(MemberKey(peer.0), height)
                }
                Event::Downloaded(_) | Event::Tick | Event::Retire | Event::SetAside { .. } => {}
            }
        }
        let mut turn = Turn::default();
        let mut unwritten = Batch::new();
        while let Some(action) = self.replica.poll_action(now, &mut self.ledger) {
            match action {
                Action::Append(record) => self.ledger.append(&record, &mut unwritten),
                Action::Commit(decision) => {
                    node.disk.store().write(std::mem::take(&mut unwritten))?;
                    turn.items.extend(self.ledger.commit(decision)?);
                    turn.states.push(self.ledger.state.clone());
                    turn.needs_sync = true;
                    self.update_audience(node);
                }
                Action::Sync => turn.needs_sync = true,
                Action::Send { to, message } => turn.messages.push((to, message)),
                Action::FetchSnapshot(from) => turn.snapshot_from = Some(PublicKey(from.0)),
                Action::Evidence(proof) => {
                    let culprit = PublicKey(proof.statements()[0].signer.0);
                    node.suspicions.convict(culprit, Offence::Equivocation, &proof);
                }
                // A request whose operation was refused finds out why from the next state.
                _ => {}
            }
        }
        node.disk.store().write(unwritten)?;
        turn.pending = std::mem::take(&mut self.ledger.pending);
        let (since, height) = self.refreshed;
        if now > since + READER_AGE.min(node.audit_interval()) && self.ledger.state.tip.is_open() {
            self.refreshed = (now, self.ledger.state.height());
            self.ledger.tidy(if height == self.refreshed.1 {
                self.height_of_all(node)
            } else {
                0
            })?;
            turn.states.push(self.ledger.refresh()?);
        }
        Ok(turn)
    }

    /// The lowest height that any follower has confirmed, among the followers that this node hears
    /// from.
    fn height_of_all(&self, node: &Context) -> u64 {
        let view = self.ledger.state.view();
        let is_seated = node.member().as_ref().is_some_and(Member::is_seated);
        let is_known = |key: &PublicKey, height: u64| match view.member(key) {
            Some(member) => member.is_seated() || view.span().contains(&node.id),
            None => is_seated && height > 0,
        };
        let heights =
            self.audience.keys().map(|key| (key, self.replica.confirmed_height(&MemberKey(key.0))));
        let heights = heights.filter(|(key, height)| **key != node.key && is_known(key, *height));
        heights.map(|(_, height)| height).min().unwrap_or(u64::MAX)
    }

    fn update_audience(&mut self, node: &Context) {
        let own = self.ledger.state.view();
        let source = (node.views().version(), own.epoch());
        if self.audience_of.replace(source) == Some(source) {
            return;
        }
        let network = node.views().network();
        let mut members = Vec::from_iter(own.members());
        for cluster in
            network.overlapping(own.span()).filter(|cluster| cluster.view().epoch() >= own.epoch())
        {
            members.extend(cluster.view().members());
            members.extend(
                network
                    .guardians(cluster.view().span())
                    .into_iter()
                    .flat_map(|c| c.view().seated()),
            );
        }
        self.audience = members
            .into_iter()
            .map(|member| (member.contact.key, member.contact.clone()))
            .collect();
        self.replica.set_followers(self.audience.keys().map(|key| MemberKey(key.0)));
    }
}
