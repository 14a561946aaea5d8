//! Telling a client's own loss of its connections from a failure of the nodes.
//!
//! A laptop that sleeps, or a router that restarts, ends every call at once. Before a client gives
//! up, it pings the nodes that have answered it before. If one that it had lost answers again, the
//! work is worth repeating. If none answers at all, a transfer waits for the connection to return.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use datacube_overlay::{Contact, PublicKey};
use tokio::time::{Instant, sleep, timeout};

use super::{Health, Peers, Ping, Round};
use crate::runtime::lock;

/// How long a transfer waits for any node to answer again.
const OUTAGE_PATIENCE: Duration = Duration::from_secs(120);
/// One step of a transfer is repeated for no more lost connections than this.
pub(crate) const MAX_RECONNECTIONS: u32 = 4;
/// Time for a handshake and a ping.
const PING_PATIENCE: Duration = Duration::from_secs(2);
const PING_PAUSE: Duration = Duration::from_secs(1);
/// So many nodes are remembered, and pinged.
const MAX_KNOWN: usize = 64;

#[derive(Default)]
pub(super) struct Outages {
    state: Mutex<State>,
    /// Each [`Transfer`] has a clone.
    transfers: Arc<()>,
}

#[derive(Default)]
struct State {
    /// Nodes that have answered, each with whether its last call failed.
    known: BTreeMap<PublicKey, (Contact, bool)>,
    /// When one of them last stopped answering, and when one last began again.
    lost_at: Option<Instant>,
    regained_at: Option<Instant>,
    /// Since when none of them has been reached.
    offline_since: Option<Instant>,
}

/// While this exists, its client waits for a lost connection to return.
pub(crate) struct Transfer {
    _open: Arc<()>,
}

impl Outages {
    pub(super) fn note_reply(&self, from: &Contact) {
        let state = &mut *lock(&self.state);
        state.offline_since = None;
        match state.known.get_mut(&from.key) {
            Some((_, is_lost)) if *is_lost => {
                *is_lost = false;
                state.regained_at = Some(Instant::now());
            }
            Some(_) => {}
            None => {
                if state.known.len() >= MAX_KNOWN {
                    state.known.pop_first();
                }
                state.known.insert(from.key, (from.clone(), false));
            }
        }
    }

    pub(super) fn note_silence(&self, from: &PublicKey) {
        let state = &mut *lock(&self.state);
        if let Some((_, is_lost @ false)) = state.known.get_mut(from) {
            *is_lost = true;
            state.lost_at = Some(Instant::now());
        }
    }
}

impl Peers {
    pub(crate) fn begin_transfer(&self) -> Transfer {
        Transfer { _open: self.outages().transfers.clone() }
    }

    /// Whether a node has stopped answering, or begun again, `since` then.
    pub(crate) fn has_lost_touch(&self, since: Instant) -> bool {
        let state = lock(&self.outages().state);
        state.lost_at.max(state.regained_at) >= Some(since)
    }

    /// Whether work that began at `since` may have failed for a lost connection which is now back.
    pub(crate) async fn has_reconnected(&self, since: Instant) -> bool {
        let outages = self.outages();
        loop {
            let known = Vec::from_iter(lock(&outages.state).known.values().map(|it| it.0.clone()));
            if known.is_empty() {
                return false;
            }
            let is_online = self.any_answers(&known).await;
            if lock(&outages.state).regained_at >= Some(since) {
                self.forgive_all();
                return true;
            }
            if is_online || Arc::strong_count(&outages.transfers) == 1 {
                return false;
            }
            let offline_since = *lock(&outages.state).offline_since.get_or_insert_with(|| {
                tracing::warn!("no node answers; waiting two minutes for the connection to return");
                Instant::now()
            });
            if offline_since.elapsed() >= OUTAGE_PATIENCE {
                return false;
            }
            sleep(PING_PAUSE).await;
        }
    }

    /// Pings all of `nodes`, which also corrects what is known of their health.
    async fn any_answers(&self, nodes: &[Contact]) -> bool {
        let mut round = Round::each(self, nodes, |node| self.call(node, Ping::default()));
        let mut has_answer = false;
        let pings = async {
            while let Some((_, reply)) = round.next().await {
                has_answer |= reply.is_ok();
            }
        };
        let _ = timeout(PING_PATIENCE, pings).await;
        for silent in round.unanswered().filter(|_| !has_answer) {
            self.outages().note_silence(&silent.key);
            self.set_health(&silent.key, Health::Down);
        }
        has_answer
    }
}
