//! A cluster's agreed state, and the rules by which operations change it.
//!
//! Every member keeps the catalog: the core to vote on it, and the spares so that they can take a
//! seat. So do the guardians' cores, so that it outlives the cluster. It lives in the store, not in
//! memory. Nothing here waits, sends, or reads a clock.

mod digest;
mod draft;
mod entry;
mod fact;
#[cfg(test)]
mod member_tests;
mod members;
#[cfg(test)]
mod merge_tests;
mod multipart;
mod names;
#[cfg(test)]
mod object_tests;
mod operation;
mod query;
mod remains;
mod rules;
mod state;
mod table;
#[cfg(test)]
pub(crate) mod tests;
mod tip;
mod uploads;

pub(crate) use digest::Digest;
pub(crate) use draft::Draft;
pub(crate) use entry::{Entry, segment_in};
pub(crate) use fact::Fact;
pub use members::Eviction;
pub(crate) use members::check_ticket;
pub(crate) use operation::{
    Announcement, Motion, News, Operation, Stage, Verified, Verifier, Vote, Vouched, Vouching,
    verify_each,
};
pub(crate) use query::{Answer, MAX_PAGE_ENTRIES, Query};
pub(crate) use remains::{Remains, Remnant, Shelved};
pub(crate) use rules::Effect;
pub(crate) use state::State;
pub(crate) use table::{Tables, parse};
pub(crate) use tip::{Former, Generation, Tip};
pub(crate) use uploads::{MAX_RESOLVED, Resolution, Resolved};
