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
    /// The nodes that have answered.
    known: BTreeMap<PublicKey, Known>,
    /// When one of them last began to answer again.
    regained_at: Option<Instant>,
    /// Since when none of them has been reached.
    offline_since: Option<Instant>,
}

struct Known {
    contact: Contact,
    /// Whether its last call failed, and when one last did after it had been answering.
    is_lost: bool,
    lost_at: Option<Instant>,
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
            Some(known) if known.is_lost => {
                known.is_lost = false;
                state.regained_at = Some(Instant::now());
            }
            Some(_) => {}
            None => {
                if state.known.len() >= MAX_KNOWN {
                    state.known.pop_first();
                }
                let known = Known { contact: from.clone(), is_lost: false, lost_at: None };
                state.known.insert(from.key, known);
            }
        }
    }

    pub(super) fn note_silence(&self, from: &PublicKey) {
        let state = &mut *lock(&self.state);
        if let Some(known) = state.known.get_mut(from).filter(|known| !known.is_lost) {
            (known.is_lost, known.lost_at) = (true, Some(Instant::now()));
        }
    }
}

impl Peers {
    pub(crate) fn begin_transfer(&self) -> Transfer {
        Transfer { _open: self.outages().transfers.clone() }
    }

    /// Whether more nodes have stopped answering `since` then than a core may have liars.
    pub(crate) fn has_lost_touch(&self, since: Instant) -> bool {
        let liars = usize::from(self.atlas().network().settings().core_size.saturating_sub(1) / 3);
        let state = lock(&self.outages().state);
        state.known.values().filter(|known| known.lost_at >= Some(since)).count() > liars
    }

    /// Whether work that began at `since` may have failed for a lost connection which is now back.
    pub(crate) async fn has_reconnected(&self, since: Instant) -> bool {
        let outages = self.outages();
        loop {
            let known =
                Vec::from_iter(lock(&outages.state).known.values().map(|it| it.contact.clone()));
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
