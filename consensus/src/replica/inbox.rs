//! Messages that wait to be looked at. One that finds no room is dropped like any lost message.

use std::collections::{BTreeMap, VecDeque};

use crate::{MemberKey, Message};

/// For each sender, so that none can crowd out another's votes.
const MESSAGES_PER_SENDER: usize = 1024;

#[derive(Default)]
pub(super) struct Inbox {
    messages: VecDeque<(MemberKey, Message)>,
    /// What each sender has put in since the inbox was last empty: how much, and whether a fetch.
    senders: BTreeMap<MemberKey, (usize, bool)>,
}

impl Inbox {
    pub(super) fn push(&mut self, from: MemberKey, message: Message) {
        let (count, has_fetched) = self.senders.entry(from).or_default();
        // A fetch is a few bytes, and its answer up to a mebibyte.
        let is_second_fetch =
            matches!(message, Message::Fetch(_)) && std::mem::replace(has_fetched, true);
        if *count < MESSAGES_PER_SENDER && !is_second_fetch {
            *count += 1;
            self.messages.push_back((from, message));
        }
    }

    pub(super) fn pop(&mut self) -> Option<(MemberKey, Message)> {
        if self.messages.is_empty() {
            self.senders.clear();
        }
        self.messages.pop_front()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_costs_only_its_sender_and_gets_one_fetch_served() {
        let (mut inbox, flooder, other) =
            (Inbox::default(), MemberKey([1; 32]), MemberKey([2; 32]));
        for height in 0..5000 {
            inbox.push(flooder, Message::Fetch(height));
            inbox.push(flooder, Message::Cut(height));
        }
        inbox.push(other, Message::Fetch(0));
        let taken = Vec::from_iter(std::iter::from_fn(|| inbox.pop()));
        assert_eq!(taken.len(), MESSAGES_PER_SENDER + 1);
        assert_eq!(
            taken.iter().filter(|(_, message)| matches!(message, Message::Fetch(_))).count(),
            2
        );

        inbox.push(flooder, Message::Fetch(7));
        assert_eq!(inbox.pop(), Some((flooder, Message::Fetch(7))));
    }
}
