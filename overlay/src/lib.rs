//! Who is in a network, where things belong in it, and how its nodes reach each other.
//!
//! - An [`Identity`] signs, always for one purpose and one network.
//! - A [`Genesis`] founds a network. An [`Invitation`] lets one more node or owner in.
//! - A [`View`] lists a cluster's core and spares, and the [`Span`] of ids that it owns.
//! - A [`Change`] reseats, splits or merges clusters, and [`policy`] says when one is due.
//! - An [`Era`] begins at each failover, when a span passes on without the consent of its voters.
//! - [`routing`] says which other clusters a node keeps track of.
//! - [`placement`] says which members hold what.
//! - A [`Transport`] carries requests between authenticated keys. The `quic` feature adds one.
//!
//! Apart from the transport, everything here is a plain function: the time and any randomness come
//! in as arguments. Nothing that is decoded is trusted until it has been verified. How a cluster
//! agrees on its next view is not this crate's concern.
//!
//! ```
#![doc = include_str!("../examples/grow_a_cluster.rs")]
//! ```

mod change;
pub mod encoding;
mod error;
mod failover;
mod genesis;
mod id;
mod identity;
mod invitation;
mod name;
pub mod placement;
pub mod policy;
pub mod positions;
#[cfg(feature = "quic")]
pub mod quic;
pub mod routing;
mod sites;
mod span;
pub mod transport;
#[doc(hidden)]
pub mod traversal;
mod view;

pub use change::Change;
pub use error::Error;
pub use failover::Era;
pub use genesis::{Genesis, Settings};
pub use id::{Id, Label, NetworkId};
pub use identity::{Identity, PublicKey, Signable, Signature, Signed};
pub use invitation::{Admission, Application, Grant, Guest, Invitation};
pub use name::{InvalidName, InvalidSite, Labels, NodeLabel, NodeName, SiteName};
pub use span::Span;
pub use transport::{Address, Contact, Transport};
pub use view::{Exit, Member, Role, Side, Term, View};
