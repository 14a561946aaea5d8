//! Limits on what each caller may have in progress, so that no caller can use up what the others
//! need.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, Weak};

use datacube_client::runtime::{Budget, Lanes, Permit};
use datacube_overlay::PublicKey;
use datacube_protocol::Refusal;
use datacube_protocol::records::MAX_SEALED_BYTES;
use datacube_protocol::sync::lock;

/// `body_bytes` covers all that an owner's commands can have waiting, on as many connections as an
/// owner may open. It is generous because retrying a refused write is slower than letting the write
/// wait in the queue.
const QUEUE_PER_CALLER: Load = Load { requests: 512, head_bytes: 16 << 20, body_bytes: 256 << 20 };
/// Well under half of the node's total budgets, [`RECEIVING_BYTES`] and [`SENDING_BYTES`].
const BULK_BYTES_PER_CALLER: usize = 4 * MAX_SEALED_BYTES;
/// All of an owner's commands use one public key, and so share one allowance. This is enough for
/// the transfers in flight on four slow connections.
const SLOW_BYTES_PER_CALLER: usize = 4 * BULK_BYTES_PER_CALLER;
const PROOF_BYTES_PER_CALLER: usize = 512 << 10;
const RELAYING_BYTES_PER_CALLER: usize = 2 * MAX_SEALED_BYTES;
const AGREEMENT_BYTES_PER_CALLER: usize = 4 << 20;

/// These budgets bound a node's memory, together with the roles' own budgets, the store's cache and
/// the transport's windows.
const RECEIVING_BYTES: usize = 40 << 20;
const SENDING_BYTES: usize = 40 << 20;
/// For transfers that a slow caller keeps waiting, in each direction.
const SLOW_TRANSFER_BYTES: usize = 96 << 20;
const SEGMENTS_PROVED_AT_ONCE: usize = 2;

/// A number of requests, and the bytes that arrive with them: their heads, and the start of their
/// bodies.
#[derive(Clone, Copy)]
pub(crate) struct Load {
    pub(crate) requests: usize,
    pub(crate) head_bytes: usize,
    pub(crate) body_bytes: usize,
}

/// A limit on the requests in progress, with one budget for each field of [`Load`].
pub(crate) struct Queue([Budget; 3]);

impl Queue {
    pub(crate) fn new(most: Load) -> Self {
        Self([most.requests, most.head_bytes, most.body_bytes].map(Budget::new))
    }

    /// Reserves room for `load`, or refuses at once. It never waits, because a waiting request
    /// would take memory too.
    pub(crate) fn join(&self, load: Load) -> Result<Vec<Permit>, Refusal> {
        let amounts = self.0.iter().zip([load.requests, load.head_bytes, load.body_bytes]);
        amounts.map(|(budget, amount)| budget.try_take(amount).ok_or(Refusal::Busy)).collect()
    }
}

/// The budgets of one caller.
pub(crate) struct Allowance {
    pub(crate) requests: Queue,
    pub(crate) receiving: Lanes,
    pub(crate) sending: Lanes,
    pub(crate) proofs: Budget,
    /// Counts the segments that the caller has asked this node to fetch in order to check their
    /// records.
    pub(crate) witnessing: Budget,
    pub(crate) relaying: Lanes,
    /// Counts the reachability checks that the caller has asked for. Each check takes a socket.
    pub(crate) calling_back: Budget,
    /// The bytes of the caller's agreement messages that the replica has not handled yet.
    pub(crate) agreement: Budget,
}

/// The memory that the requests of all callers may take together.
///
/// Each kind of work has a budget of its own, here or in its role. So work that holds memory while
/// it waits for a peer cannot starve the request that this peer is waiting for.
pub(crate) struct ServerBudgets {
    pub(super) receiving: Lanes,
    pub(super) sending: Lanes,
    /// Limits the challenges that are answered at once. It counts segments, not bytes.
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

/// The allowance of each caller. A caller is remembered only while it has something in progress.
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
