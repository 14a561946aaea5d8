//! How much of this node's disk each owner uses.
//!
//! Each write is added to its owner's total at once, but deletions are never subtracted. The totals
//! therefore err high, so they are recounted from the store whenever that could make a difference.
//!
//! The quota refuses only an owner's own writes. Data that has been acknowledged must still be
//! repaired and handed over.

use std::collections::BTreeMap;

use datacube_client::runtime::Signal;
use datacube_overlay::PublicKey;
use datacube_protocol::Refusal;
use datacube_protocol::error::require;
use datacube_protocol::messages::QuotaUse;

/// After a scan that counts everything, a node rests for this many times as long as the scan took.
pub(crate) const REST_PER_COUNT: u32 = 20;

pub(crate) type Usage = BTreeMap<PublicKey, u64>;

pub(crate) struct Quota {
    limit_bytes: Option<u64>,
    books: Signal<Books>,
}

#[derive(Default)]
struct Books {
    /// The result of the last count.
    counted: Usage,
    /// The bytes written since the latest count began, whether or not that count has finished.
    added: Usage,
    is_count_due: bool,
}

impl Books {
    fn used_by(&self, owner: &PublicKey) -> u64 {
        [&self.counted, &self.added].iter().filter_map(|usage| usage.get(owner)).sum()
    }
}

impl Quota {
    pub(crate) fn new(limit_bytes: Option<u64>) -> Self {
        let books = Books { is_count_due: limit_bytes.is_some(), ..Books::default() };
        Self { limit_bytes, books: Signal::new(books) }
    }

    /// Checks that `bytes` more of `owner`'s data would be within the limit. A refusal makes a
    /// recount due.
    pub(crate) fn require(&self, owner: &PublicKey, bytes: usize) -> Result<(), Refusal> {
        let Some(limit_bytes) = self.limit_bytes else { return Ok(()) };
        self.books.update(|books| {
            let is_within = books.used_by(owner) + bytes as u64 <= limit_bytes;
            books.is_count_due |= !is_within;
            require(is_within, Refusal::Quota)
        })
    }

    /// The limit and what `owner` has used of it, if there is a limit.
    pub(crate) fn use_of(&self, owner: &PublicKey) -> Option<QuotaUse> {
        Some(QuotaUse {
            limit_bytes: self.limit_bytes?,
            used_bytes: self.books.read(|books| books.used_by(owner)),
        })
    }

    pub(crate) fn add(&self, owner: &PublicKey, bytes: u64) {
        if self.limit_bytes.is_some() {
            self.books.update(|books| *books.added.entry(*owner).or_default() += bytes);
        }
    }

    /// Records that something has been deleted, which makes a recount due.
    pub(crate) fn note_deletion(&self) {
        self.books.update(|books| books.is_count_due = self.limit_bytes.is_some());
    }

    /// Waits until a recount is due, and marks the start of that count.
    pub(crate) async fn begin_count(&self) {
        self.books.wait_for(|books| books.is_count_due.then_some(())).await;
        self.books.update(|Books { counted, added, is_count_due }| {
            *is_count_due = false;
            for (owner, bytes) in std::mem::take(added) {
                *counted.entry(owner).or_default() += bytes;
            }
        });
    }

    pub(crate) fn end_count(&self, usage: Usage) {
        self.books.update(|books| books.counted = usage);
    }
}
