//! A cluster's agreed state, and the rules by which operations change it.
//!
//! Every member keeps the catalog: the core to vote on it, and the spares so that it outlives the
//! core. It lives in the store, not in memory. Nothing here waits, sends, or reads a clock.

mod digest;
mod draft;
mod operation;
mod query;
mod rules;
mod state;
mod table;
#[cfg(test)]
mod tests;

pub(crate) use digest::Digest;
pub(crate) use draft::Draft;
pub(crate) use operation::{Announcement, Operation, Verified, Verifier};
pub(crate) use query::{Answer, MAX_PAGE_ENTRIES, Query};
pub(crate) use rules::{Effect, check_ticket};
pub(crate) use state::State;
pub(crate) use table::{Generation, Tables};
