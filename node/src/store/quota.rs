//! How much of this node's disk each owner takes.
//!
//! What is stored is added at once, and nothing is ever taken off. That errs high, so the true figures are
//! counted again from the store whenever they could make a difference.
//!
//! Only an owner's own writes are refused. What has been acknowledged must still be repaired and handed over.

use std::collections::BTreeMap;

use datacube_client::runtime::Signal;
use datacube_overlay::PublicKey;
use datacube_protocol::Refusal;
use datacube_protocol::error::require;

/// After going through everything to count it, a node rests for so many times as long.
pub(crate) const REST_PER_COUNT: u32 = 20;

pub(crate) type Usage = BTreeMap<PublicKey, u64>;

pub(crate) struct Quota {
    limit_bytes: Option<u64>,
    books: Signal<Books>,
}

#[derive(Default)]
struct Books {
    counted: Usage,
    /// Since the count in progress began, or else the last.
    added: Usage,
    is_count_due: bool,
}

impl Quota {
    pub(crate) fn new(limit_bytes: Option<u64>) -> Self {
        let books = Books { is_count_due: limit_bytes.is_some(), ..Books::default() };
        Self { limit_bytes, books: Signal::new(books) }
    }

    /// Whether `bytes` more of `owner`'s would be within the limit.
    pub(crate) fn require(&self, owner: &PublicKey, bytes: usize) -> Result<(), Refusal> {
        let Some(limit_bytes) = self.limit_bytes else { return Ok(()) };
        self.books.update(|Books { counted, added, is_count_due }| {
            let used: u64 = [counted, added].iter().filter_map(|usage| usage.get(owner)).sum();
            let is_within = used + bytes as u64 <= limit_bytes;
            *is_count_due |= !is_within;
            require(is_within, Refusal::Quota)
        })
    }

    pub(crate) fn add(&self, owner: &PublicKey, bytes: u64) {
        if self.limit_bytes.is_some() {
            self.books.update(|books| *books.added.entry(*owner).or_default() += bytes);
        }
    }

    /// Notes that something has been deleted.
    pub(crate) fn note_deletion(&self) {
        self.books.update(|books| books.is_count_due = self.limit_bytes.is_some());
    }

    /// Waits until it is worth counting again, and starts the count.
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
