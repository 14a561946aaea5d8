//! Sends agreement messages in the background, so that a replica never waits for a peer.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use datacube_consensus::{MemberKey, Message};
use datacube_overlay::{Contact, PublicKey};
use datacube_protocol::Level;
use datacube_protocol::messages::{Agreement, MESSAGES_PER_CALL};
use tokio::sync::Semaphore;

use super::state::Replication;
use crate::context::Log;

/// The most calls in flight to one peer. Further messages are dropped, which is safe because
/// agreement resends whatever matters.
const CALLS_PER_PEER: usize = 32;

pub(super) struct Outbox {
    replication: Arc<Replication>,
    log: Arc<Log>,
    in_flight: BTreeMap<MemberKey, Arc<Semaphore>>,
}

impl Outbox {
    pub(super) fn new(replication: Arc<Replication>, log: Arc<Log>) -> Self {
        Self { replication, log, in_flight: BTreeMap::new() }
    }

    pub(super) fn send(
        &mut self,
        messages: Vec<(Vec<MemberKey>, Message)>,
        audience: &BTreeMap<PublicKey, Contact>,
    ) {
        let mut calls: BTreeMap<MemberKey, Vec<Vec<Message>>> = BTreeMap::new();
        for (to, message) in messages {
            self.replication.messages_sent.fetch_add(to.len() as u64, Relaxed);
            for peer in to {
                let calls = calls.entry(peer).or_default();
                // A frame has room for only one message that carries operations.
                let has_room = |call: &&mut Vec<Message>| {
                    call.len() < MESSAGES_PER_CALL
                        && !(is_large(&message) && call.iter().any(is_large))
                };
                match calls.last_mut().filter(has_room) {
                    Some(call) => call.push(message.clone()),
                    None => calls.push(vec![message.clone()]),
                }
            }
        }
        self.in_flight.retain(|peer, _| audience.contains_key(&PublicKey(peer.0)));
        for (peer, calls) in calls {
            let Some(contact) = audience.get(&PublicKey(peer.0)) else { continue };
            let slots = self
                .in_flight
                .entry(peer)
                .or_insert_with(|| Arc::new(Semaphore::new(CALLS_PER_PEER)));
            for messages in calls {
                let Ok(slot) = slots.clone().try_acquire_owned() else { break };
                let peers = self.replication.node.peers.clone();
                let contact = contact.clone();
                let log = self.log.id;
                // A peer that is too old for these messages would convict the voters of forgery. At
                // their level, it refuses them unread.
                let level = messages.iter().map(level_of).fold(self.log.level(), Level::max);
                self.replication.node.runtime.spawn(async move {
                    let reply =
                        peers.exchange_at(level, &contact, Agreement(log, messages), Bytes::new());
                    if let Ok(reply) = reply.await {
                        peers.learn_from_reply(&contact, &reply).await;
                    }
                    drop(slot);
                });
            }
        }
    }
}

fn is_large(message: &Message) -> bool {
    matches!(message, Message::Operations(_) | Message::Proposal(..) | Message::Decisions(_))
}

/// The highest protocol level of any operation in `message`.
fn level_of(message: &Message) -> Level {
    let highest =
        |operations: &[Bytes]| operations.iter().filter_map(|it| Level::of_encoded(it)).max();
    let level = match message {
        Message::Operations(operations) => highest(operations),
        Message::Proposal(_, batch) => highest(&batch.operations),
        Message::Decisions(decisions) => {
            decisions.iter().filter_map(|it| highest(&it.operations)).max()
        }
        _ => None,
    };
    level.unwrap_or(Level::ONE)
}
