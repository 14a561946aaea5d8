//! Repair: makes the data that this node holds match the data that the views assign to it.
//!
//! A member of an item's home cluster fetches its own data, guided by its copy of the catalog. A
//! keeper does not have that catalog, so its nodes are offered their shards: by the home cluster,
//! by another holder of the same shard, or by the previous holder. Repair works the same way
//! whatever the reason that data is missing: the node is new, was down, was left behind by a
//! writer, or found corruption. The exception is a node that has lost its store. No other node
//! knows that it needs an offer, so it [searches for its data](refill).
//!
//! | File | Purpose |
//! | --- | --- |
//! | `plan.rs` | The decisions, as pure functions with no I/O |
//! | `scheduler.rs` | The background tasks, which choose the items to reconcile next |
//! | `walk.rs`, `triage.rs` | List all items; find the segments that are closest to being lost |
//! | `reconcile.rs` | Repairs one item: observes it, asks `plan.rs`, and performs the steps |
//! | `local.rs` | What this node knows and stores of one item |
//! | `inventory.rs` | Asks the holders what they store |
//! | `fetch.rs`, `segment.rs` | Fetch or rebuild missing data |
//! | `regenerate.rs` | Rebuilds `archive` shards |
//! | `rebuild.rs`, `decoding.rs`, `encodings.rs` | Rebuild `erasure` shards; check that their writer encoded them rightly |
//! | `offer.rs`, `accept.rs` | Send and serve offers, which ask a holder to fetch its data |
//! | `hand_over.rs` | Drops surplus data once its rightful holders have confirmed theirs |
//! | `extend.rs` | Adds shards to a segment when too many holders are full |
//! | `rosters.rs` | Replaces holders on a segment's roster |
//! | `rebalance.rs`, `shed.rs` | Move healthy data by weight and site; give up what exceeds this node's capacity |
//! | `loads.rs` | Asks nodes how full they are |
//! | `refill.rs`, `listing.rs` | Refill a new or damaged store; find the segments that it needs |
//! | `risk.rs`, `private.rs` | Count degraded items; track those that only their owner can repair |
//! | `state.rs` | The role's state |

mod accept;
mod decoding;
mod encodings;
mod extend;
mod fetch;
mod hand_over;
mod inventory;
mod listing;
mod loads;
mod local;
mod offer;
mod plan;
mod private;
mod rebalance;
mod rebuild;
mod reconcile;
mod refill;
mod regenerate;
mod risk;
mod rosters;
mod scheduler;
mod segment;
mod shed;
mod state;
mod triage;
mod walk;

pub(crate) use self::decoding::fetch_encoded;
pub(crate) use self::encodings::check_later;
pub(crate) use self::extend::lacks_margin;
pub(crate) use self::private::private_repairs_due;
pub(crate) use self::risk::{recount, risk, site_risk};
pub(crate) use self::rosters::{has_vacancy, is_fair, replace_holders};
pub(crate) use self::scheduler::{prepare_for_seat, run};
pub(crate) use self::segment::whole;
pub(crate) use self::state::Repair;
