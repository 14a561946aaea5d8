//! The data path: stores the copies and shards that writers and other nodes send, and serves them
//! to readers.
//!
//! | File | Purpose |
//! | --- | --- |
//! | `copies.rs` | A voter checks and stores a new segment; any holder serves a copy or a record |
//! | `disperse.rs` | A voter sends a new segment's shards to their holders |
//! | `disperse_roster.rs` | The same for a segment with a roster |
//! | `shares.rs` | A holder stores its part of a segment, and serves shards, proofs and bodies |
//! | `relay.rs` | Decodes and caches `archive` segments for readers |
//! | `state.rs` | The role's state, which is mainly its memory budgets |

mod copies;
mod disperse;
mod disperse_roster;
mod relay;
mod shares;
mod state;

pub(crate) use self::state::Data;
