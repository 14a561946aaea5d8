//! Makes what this node holds match what the views say that it should.
//!
//! A member of an item's home fetches for itself, from its own copy of the catalog. A keeper does
//! not have that catalog, so it is offered its shards: by the home, by the holder of a twin, or by
//! whoever had them before. Either way it makes no difference why something is missing: the node is
//! new, was away, was outrun by a writer, or found rot. Only a node that has lost its store cannot
//! wait to be offered its share, and so [goes looking for it](refill).

mod accept;
mod extend;
mod fetch;
mod hand_over;
mod inventory;
mod listing;
mod local;
mod offer;
mod plan;
mod private;
mod reconcile;
mod refill;
mod regenerate;
mod risk;
mod rosters;
mod scheduler;
mod segment;
mod state;
mod triage;
mod walk;

pub(crate) use self::extend::lacks_margin;
pub(crate) use self::private::private_repairs_due;
pub(crate) use self::risk::{recount, risk};
pub(crate) use self::rosters::{has_vacancy, is_fair, replace_holders};
pub(crate) use self::scheduler::{prepare_for_seat, run};
pub(crate) use self::segment::whole;
pub(crate) use self::state::Repair;
