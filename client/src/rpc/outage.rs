//! Telling a client's own loss of its connections from a failure of the nodes.
//!
//! A laptop that sleeps, or a router that restarts, ends every call at once. Before a client gives
//! up, it pings the nodes that have answered it before. If one that it had lost answers again, the
//! work is worth repeating. If none answers at all, a transfer waits for the connection to return.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use datacube_overlay::{Contact, PublicKey};
use datacube_protocol::sync::lock;
use tokio::time::Instant;

/// So many nodes are remembered, and pinged.
const MAX_KNOWN: usize = 64;

#[derive(Default)]
pub(super) struct Outages {
    pub(super) state: Mutex<State>,
    /// Each [`Transfer`] has a clone.
    pub(super) transfers: Arc<()>,
}

#[derive(Default)]
pub(super) struct State {
    /// The nodes that have answered.
    pub(super) known: BTreeMap<PublicKey, Known>,
    /// When one of them last began to answer again.
    pub(super) regained_at: Option<Instant>,
    /// Since when none of them has been reached.
    pub(super) offline_since: Option<Instant>,
}

pub(super) struct Known {
    pub(super) contact: Contact,
    /// Whether its last call failed, and when one last did after it had been answering.
    is_lost: bool,
    pub(super) lost_at: Option<Instant>,
}

/// While this exists, its client waits for a lost connection to return.
pub struct Transfer {
    pub(super) _open: Arc<()>,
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
