//! What each caller may have in progress, so that none can use up what the others need.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, Weak};

use datacube_client::runtime::{Budget, Lanes, Permit};
use datacube_overlay::PublicKey;
use datacube_protocol::Refusal;
use datacube_protocol::records::MAX_SEALED_BYTES;
use datacube_protocol::sync::lock;

/// The last is all that an owner's commands can have waiting, on as many connections as it may have. A write
/// that is refused here is slower to try again than one that waits its turn.
const QUEUE_PER_CALLER: Load = Load { requests: 512, head_bytes: 16 << 20, body_bytes: 256 << 20 };
/// Well under half of the node's own budgets for the same things.
const BULK_BYTES_PER_CALLER: usize = 4 * MAX_SEALED_BYTES;
/// All of an owner's commands have one key. This is what four slow connections can have on the way.
const SLOW_BYTES_PER_CALLER: usize = 4 * BULK_BYTES_PER_CALLER;
const PROOF_BYTES_PER_CALLER: usize = 512 << 10;
const RELAYING_BYTES_PER_CALLER: usize = 2 * MAX_SEALED_BYTES;
const AGREEMENT_BYTES_PER_CALLER: usize = 4 << 20;

/// With the roles' budgets, the store's cache and the transport's windows, these bound a node's memory.
const RECEIVING_BYTES: usize = 40 << 20;
const SENDING_BYTES: usize = 40 << 20;
/// For transfers that a slow caller keeps waiting, in each direction.
const SLOW_TRANSFER_BYTES: usize = 96 << 20;
const SEGMENTS_PROVED_AT_ONCE: usize = 2;

/// Requests, and what they have brought: their heads, and the start of their bodies.
#[derive(Clone, Copy)]
pub(crate) struct Load {
    pub(crate) requests: usize,
    pub(crate) head_bytes: usize,
    pub(crate) body_bytes: usize,
}

/// The requests in progress.
pub(crate) struct Queue([Budget; 3]);

impl Queue {
    pub(crate) fn new(most: Load) -> Self {
        Self([most.requests, most.head_bytes, most.body_bytes].map(Budget::new))
    }

    /// It never waits, for what waits takes memory too.
    pub(crate) fn join(&self, load: Load) -> Result<Vec<Permit>, Refusal> {
        let amounts = self.0.iter().zip([load.requests, load.head_bytes, load.body_bytes]);
        amounts.map(|(budget, amount)| budget.try_take(amount).ok_or(Refusal::Busy)).collect()
    }
}

pub(crate) struct Allowance {
    pub(crate) requests: Queue,
    pub(crate) receiving: Lanes,
    pub(crate) sending: Lanes,
    pub(crate) proofs: Budget,
    /// Segments that it has asked this node to find.
    pub(crate) witnessing: Budget,
    pub(crate) relaying: Lanes,
    /// Each takes a socket.
    pub(crate) calling_back: Budget,
    /// Agreement messages that the replica has not looked at yet.
    pub(crate) agreement: Budget,
}

/// The memory that the requests of all callers may take together.
///
/// Each kind of work has a budget of its own, here or in its role. So work that holds memory while it
/// waits for a peer cannot starve the request that this peer is waiting for.
pub(crate) struct ServerBudgets {
    pub(super) receiving: Lanes,
    pub(super) sending: Lanes,
    /// This counts segments.
    pub(super) proving: Budget,
}

impl Default for ServerBudgets {
    fn default() -> Self {
        Self {
            receiving: Lanes::new(RECEIVING_BYTES, SLOW_TRANSFER_BYTES),
            sending: Lanes::new(SENDING_BYTES, SLOW_TRANSFER_BYTES),
            proving: Budget::new(SEGMENTS_PROVED_AT_ONCE),
        }
    }
}

/// A caller is remembered only while it has something in progress.
#[derive(Default)]
pub(crate) struct Callers(Mutex<BTreeMap<PublicKey, Weak<Allowance>>>);

impl Callers {
    pub(crate) fn allowance(&self, caller: PublicKey) -> Arc<Allowance> {
        let callers = &mut *lock(&self.0);
        callers.get(&caller).and_then(Weak::upgrade).unwrap_or_else(|| {
            callers.retain(|_, allowance| allowance.strong_count() > 0);
            let allowance = Arc::new(Allowance {
                requests: Queue::new(QUEUE_PER_CALLER),
                receiving: Lanes::new(BULK_BYTES_PER_CALLER, SLOW_BYTES_PER_CALLER),
                sending: Lanes::new(BULK_BYTES_PER_CALLER, SLOW_BYTES_PER_CALLER),
                proofs: Budget::new(PROOF_BYTES_PER_CALLER),
                witnessing: Budget::new(1),
                relaying: Lanes::new(RELAYING_BYTES_PER_CALLER, RELAYING_BYTES_PER_CALLER),
                calling_back: Budget::new(1),
                agreement: Budget::new(AGREEMENT_BYTES_PER_CALLER),
            });
            callers.insert(caller, Arc::downgrade(&allowance));
            allowance
        })
    }
}
