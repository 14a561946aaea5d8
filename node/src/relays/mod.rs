//! Nodes behind routers: being one, and being a relay for others. The caller's side is in the client.
//!
//! | File | Purpose |
//! | --- | --- |
//! | `attach.rs` | Keeps this node attached to a few relays that work, if it needs any |
//! | `exposure.rs` | Finds out whether this node can be called, and calls others back to tell them |
//! | `introduce.rs` | Serves as a relay, and answers a relay's introductions |
//! | `leases.rs` | Counts each peer's circuits |
//! | `state.rs` | The role's state, and its report |

pub(crate) mod attach;
pub(crate) mod exposure;
mod introduce;
mod leases;
mod state;

pub(crate) use self::state::Relays;
