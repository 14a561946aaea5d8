//! Taking in copies and shards, and giving them out.

mod copies;
mod disperse;
mod disperse_roster;
mod relay;
mod shares;
mod state;

pub(crate) use self::state::Data;
