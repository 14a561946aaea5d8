//! Membership: admits new nodes, maintains this node's own entry in the view, keeps its views of
//! other clusters current, and reconfigures its cluster when that is needed.
//!
//! | File | Purpose |
//! | --- | --- |
//! | `admission.rs` | A voter checks and signs a newcomer's application |
//! | `standing.rs` | Takes this node through joining, changing address, rejoining and leaving |
//! | `reconfigure.rs` | A voter proposes and signs changes to its cluster, such as a split |
//! | `history.rs` | Serves, restores and fetches the history of views |
//! | `routes.rs` | Refreshes the routing table and the neighbours' views |
//! | `state.rs` | The role's state |

mod admission;
pub(crate) mod history;
pub(crate) mod reconfigure;
pub(crate) mod routes;
pub(crate) mod standing;
mod state;

pub(crate) use self::state::Membership;
