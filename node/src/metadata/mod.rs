//! The metadata role: reads and changes the catalog on a caller's behalf, and checks facts in other
//! clusters' catalogs.
//!
//! | File | Holds |
//! | --- | --- |
//! | `state` | [`Metadata`], with its cache of admitted and evicted owners |
//! | `read` | Signed answers to queries |
//! | `submit` | Getting a caller's operation agreed, and acknowledging it |
//! | `clock` | Signed readings of this node's clock |
//! | `registration` | Waiting until a guardian has committed a batch |
//! | `facts` | Asking another cluster, or its guardians, what its catalog says |
//! | `owners` | Checking that a public key belongs to an owner that has not been evicted |

mod clock;
pub(crate) mod facts;
mod owners;
mod read;
mod registration;
mod state;
mod submit;

pub(crate) use self::facts::require_genuine;
pub(crate) use self::owners::require_owner;
pub(crate) use self::state::Metadata;
