//! What each caller may have in progress, so that none can use up what the others need.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, Weak};

use datacube_overlay::PublicKey;

use crate::Refusal;
use crate::records::MAX_SEALED_BYTES;
use crate::runtime::{Budget, Share, lock};

const REQUESTS_PER_CALLER: usize = 512;
/// Room for a dozen commands of one owner to be writing at full speed.
const REQUEST_BYTES_PER_CALLER: usize = 56 << 20;
/// Well under half of the node's own budgets for the same things.
const BULK_BYTES_PER_CALLER: usize = 4 * MAX_SEALED_BYTES;
const PROOF_BYTES_PER_CALLER: usize = 512 << 10;
const AGREEMENT_BYTES_PER_CALLER: usize = 4 << 20;

/// Requests in progress, by their number and by the bytes that they have brought.
pub(crate) struct Queue([Budget; 2]);

impl Queue {
    pub(crate) fn new(requests: usize, bytes: usize) -> Self {
        Self([requests, bytes].map(Budget::new))
    }

    /// A place for a request of `bytes`. It never waits, for what waits takes memory too.
    pub(crate) fn join(&self, bytes: usize) -> Result<[Share; 2], Refusal> {
        let shares = self.0[0].try_take(1).zip(self.0[1].try_take(bytes));
        shares.map(Into::into).ok_or(Refusal::Busy)
    }
}

pub(crate) struct Allowance {
    pub(crate) requests: Queue,
    pub(crate) receiving: Budget,
    pub(crate) sending: Budget,
    pub(crate) proofs: Budget,
    /// Segments that it has asked this node to find.
    pub(crate) witnessing: Budget,
    pub(crate) relaying: Budget,
    /// Each takes a socket.
    pub(crate) calling_back: Budget,
    /// Agreement messages that the replica has not looked at yet.
    pub(crate) agreement: Budget,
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
                requests: Queue::new(REQUESTS_PER_CALLER, REQUEST_BYTES_PER_CALLER),
                receiving: Budget::new(BULK_BYTES_PER_CALLER),
                sending: Budget::new(BULK_BYTES_PER_CALLER),
                proofs: Budget::new(PROOF_BYTES_PER_CALLER),
                witnessing: Budget::new(1),
                relaying: Budget::new(2),
                calling_back: Budget::new(1),
                agreement: Budget::new(AGREEMENT_BYTES_PER_CALLER),
            });
            callers.insert(caller, Arc::downgrade(&allowance));
            allowance
        })
    }
}
