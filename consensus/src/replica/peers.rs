//! Who is behind and who is ahead.
//!
//! An idle log never reveals that someone missed the last decision, so voters remind a peer until
//! it confirms. They give up after a while, or one dead peer would keep the others talking for
//! ever. When it returns, the caller compares heights.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::time::Duration;

use crate::MemberKey;

/// The wait doubles with each reminder.
const MAX_REMINDERS: u32 = 6;
const MAX_FETCHES: u32 = 8;

pub(super) struct Peers {
    retry: Duration,
    peers: BTreeMap<MemberKey, Peer>,
    fetch_at: Option<Duration>,
    last_asked: Option<MemberKey>,
}

#[derive(Default)]
struct Peer {
    /// The highest that it has said it has committed.
    confirmed: u64,
    /// The highest that it seems to have, which a vote for a later height also suggests.
    apparent: u64,
    remind_at: Option<Duration>,
    reminders: u32,
    unanswered_fetches: u32,
}

impl Peers {
    pub(super) fn new(retry: Duration) -> Self {
        Self { retry, peers: BTreeMap::new(), fetch_at: None, last_asked: None }
    }

    pub(super) fn replace(&mut self, keys: impl Iterator<Item = MemberKey>) {
        let mut old = std::mem::take(&mut self.peers);
        for key in keys {
            self.peers.entry(key).or_insert_with(|| old.remove(&key).unwrap_or_default());
        }
    }

    pub(super) fn keys(&self) -> impl Iterator<Item = MemberKey> {
        self.peers.keys().copied()
    }

    pub(super) fn confirmed(&self, key: &MemberKey) -> Option<u64> {
        self.peers.get(key).map(|peer| peer.confirmed)
    }

    pub(super) fn confirm(&mut self, key: &MemberKey, height: u64) {
        self.suspect_ahead(key, height);
        if let Some(peer) = self.peers.get_mut(key) {
            peer.confirmed = peer.confirmed.max(height);
        }
    }

    pub(super) fn suspect_ahead(&mut self, key: &MemberKey, height: u64) {
        if let Some(peer) = self.peers.get_mut(key) {
            (peer.apparent, peer.unanswered_fetches) = (peer.apparent.max(height), 0);
        }
    }

    /// Starts a new series of reminders to `key`.
    pub(super) fn remind(&mut self, now: Duration, key: &MemberKey) {
        if let Some(peer) = self.peers.get_mut(key) {
            let due = now + self.retry;
            (peer.remind_at, peer.reminders) =
                (Some(peer.remind_at.map_or(due, |at| at.min(due))), 0);
        }
    }

    /// Those to remind now that we are at `height`.
    pub(super) fn due_reminders(&mut self, now: Duration, height: u64) -> Vec<MemberKey> {
        let mut due = Vec::new();
        for (&key, peer) in &mut self.peers {
            if peer.confirmed >= height {
                peer.remind_at = None;
            } else if peer.remind_at.is_some_and(|at| at <= now) {
                peer.reminders += 1;
                let wait = self.retry * (1 << peer.reminders);
                peer.remind_at = (peer.reminders < MAX_REMINDERS).then_some(now + wait);
                due.push(key);
            }
        }
        due
    }

    pub(super) fn progressed(&mut self) {
        self.fetch_at = None;
    }

    /// Whom to ask now for the decisions after `height`. Each is asked in turn, so that one who
    /// only claims to be ahead cannot hold us back.
    pub(super) fn due_fetch(&mut self, now: Duration, height: u64) -> Option<MemberKey> {
        let later = self.last_asked.map_or(Bound::Unbounded, Bound::Excluded);
        let mut in_turn = self.peers.range((later, Bound::Unbounded)).chain(&self.peers);
        let ahead = in_turn
            .find(|(_, peer)| peer.apparent > height && peer.unanswered_fetches < MAX_FETCHES);
        let Some((&key, peer)) = ahead else {
            self.fetch_at = None;
            return None;
        };
        // One height behind is normal, and the decision is probably on its way.
        let wait = if peer.apparent == height + 1 { self.retry / 2 } else { Duration::ZERO };
        if *self.fetch_at.get_or_insert(now + wait) > now {
            return None;
        }
        (self.fetch_at, self.last_asked) = (Some(now + self.retry * 3), Some(key));
        self.peers.get_mut(&key)?.unanswered_fetches += 1;
        Some(key)
    }

    pub(super) fn was_asked(&self, key: &MemberKey) -> bool {
        self.fetch_at.is_some() && self.last_asked == Some(*key)
    }

    pub(super) fn next_deadline(&self) -> Option<Duration> {
        self.peers.values().filter_map(|peer| peer.remind_at).chain(self.fetch_at).min()
    }
}
