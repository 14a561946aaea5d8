//! Distinguishes the loss of a client's own connection from a failure of the nodes.
//!
//! A laptop that sleeps, or a router that restarts, ends every call at once. Before a client gives
//! up, it pings the nodes that have answered it before. If a node that had stopped answering
//! answers again, the failed work is worth repeating. If no node answers, a transfer waits for the
//! connection to return.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use datacube_overlay::{Contact, PublicKey};
use datacube_protocol::sync::lock;
use tokio::time::Instant;

/// The most nodes to remember, and to ping when the connection seems lost.
const MAX_KNOWN: usize = 64;

#[derive(Default)]
pub(super) struct Outages {
    pub(super) state: Mutex<State>,
    /// Each [`Transfer`] holds a clone, so the reference count shows whether a transfer is running.
    pub(super) transfers: Arc<()>,
}

#[derive(Default)]
pub(super) struct State {
    /// The nodes that have answered.
    pub(super) known: BTreeMap<PublicKey, Known>,
    /// When a known node last answered again after a failed call.
    pub(super) regained_at: Option<Instant>,
    /// When the client first found that no known node answers. Any reply clears this.
    pub(super) offline_since: Option<Instant>,
}

pub(super) struct Known {
    pub(super) contact: Contact,
    /// Whether the last call to this node failed.
    is_lost: bool,
    /// When this node last went from answering to not answering.
    pub(super) lost_at: Option<Instant>,
}

/// Marks a transfer as running. While one exists, the client waits for a lost connection to return
/// instead of failing.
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
