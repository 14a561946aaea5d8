//! A cluster's agreed state, and the rules by which operations change it.
//!
//! Every member keeps the catalog: the core to vote on it, and the spares so that they can join the
//! core at once. The guardians' cores keep it too, so that it survives the loss of the cluster. The
//! catalog lives in the store, not in memory. Nothing here waits, sends, or reads a clock.

mod count;
mod digest;
mod draft;
mod entry;
mod eviction;
mod expiry;
mod fact;
mod history;
#[cfg(test)]
mod level_tests;
mod listing;
#[cfg(test)]
mod member_tests;
mod members;
mod merge;
#[cfg(test)]
mod merge_tests;
mod merge_versions;
mod multipart;
mod names;
#[cfg(test)]
mod object_tests;
mod offline;
mod operation;
mod query;
mod release;
mod resolution;
mod rules;
mod settings;
mod stack;
mod state;
mod table;
mod tally;
#[cfg(test)]
mod tests;
mod tip;
mod uploads;
mod versions;
mod write;
#[cfg(test)]
mod write_tests;

pub use self::digest::Digest;
pub use self::draft::Draft;
pub use self::entry::{Entry, Pending, segment_in};
pub use self::eviction::Eviction;
pub use self::expiry::{expiry_of_upload, expiry_of_version};
pub use self::fact::Fact;
pub use self::history::{Head, Selector, VersionTally, Versions};
pub use self::listing::{Listing, MAX_PAGE_ENTRIES, Scope};
pub use self::members::check_ticket;
pub use self::offline::{FoundEntry, OfflineStore, StoredCatalog};
pub use self::operation::{
    Announcement, News, Operation, Reconfiguration, Stage, Verified, Verifier, Vote, Vouched,
    Vouching, verify_each,
};
pub use self::query::{Answer, Query};
pub use self::resolution::{MAX_RESOLVED, Resolution, Resolved};
pub use self::rules::Effect;
pub use self::state::State;
pub use self::table::{Tables, parse};
pub use self::tally::Tally;
pub use self::tip::{Former, Generation, Tip};
