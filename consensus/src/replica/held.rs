//! Messages that came too early, kept so that their senders need not repeat them.

use std::collections::{BTreeMap, VecDeque};

use crate::batch::total_bytes;
use crate::{MAX_BATCH_BYTES, MemberKey, Message};

/// Nothing here has been verified, so each sender can crowd out only its own messages.
const MESSAGES_PER_SENDER: usize = 16;
const BYTES_PER_SENDER: usize = 2 * MAX_BATCH_BYTES;

#[derive(Default)]
pub(super) struct Held(BTreeMap<MemberKey, VecDeque<Message>>);

impl Held {
    /// Keeps `message`, dropping its sender's oldest if need be.
    pub(super) fn keep(&mut self, from: MemberKey, message: Message) {
        let queue = self.0.entry(from).or_default();
        queue.push_back(message);
        while queue.len() > MESSAGES_PER_SENDER
            || queue.iter().map(weight).sum::<usize>() > BYTES_PER_SENDER
        {
            queue.pop_front();
        }
    }

    /// Removes every message up to `height`, and returns those of that height.
    pub(super) fn release(&mut self, height: u64) -> Vec<(MemberKey, Message)> {
        let mut released = Vec::new();
        for (&from, queue) in &mut self.0 {
            for message in std::mem::take(queue) {
                match message.voting_height() {
                    Some(at) if at > height => queue.push_back(message),
                    Some(at) if at == height => released.push((from, message)),
                    _ => {}
                }
            }
        }
        self.0.retain(|_, queue| !queue.is_empty());
        released
    }
}

fn weight(message: &Message) -> usize {
    match message {
        Message::Proposal(_, batch) => {
            total_bytes(&batch.operations)
                + size_of_val(&batch.operations[..])
                + batch.header.summary.len()
        }
        Message::Polka(votes) | Message::Round(votes) => size_of_val(&votes[..]),
        _ => 0,
    }
}
