//! The replication role: runs this node's consensus replicas over the store and the transport.
//!
//! A node has one replica for its own cluster's log. While it has a seat, it also has one for each
//! neighbour's log. Those replicas follow without voting, which makes the node's cluster a guardian
//! of its neighbours.
//!
//! | File | Holds |
//! | --- | --- |
//! | `state` | [`Replication`], the state that the replicas share |
//! | `wanted` | Which logs this node should follow |
//! | `manager` | The replica manager, which starts and drops logs as the views change |
//! | `open` | Loading logs from the store, and starting their drivers |
//! | `handoff` | Catalog handoff: starting a log from catalogs that the node already has |
//! | `driver` | The event loop of one replica |
//! | `machine` | The part of that loop that may block on the disk |
//! | `ledger` | Applying decisions to the catalog, and storing them and the write-ahead log |
//! | `inbox`, `outbox` | Receiving and sending agreement messages |
//! | `snapshot` | Serving, downloading, verifying and installing a snapshot of a catalog |
//! | `downloads` | When a running log downloads a snapshot, and from which peer |
//! | `staging` | Snapshot staging, which protects a download in progress from the sweep |
//! | `sweep` | Deleting what is left of old catalogs and logs |
//! | `recall` | How far a voter that has lost its store must catch up before it votes |
//! | `heights` | Asking a cluster's voters how far they have committed |
//! | `forks` | Detecting voters that certify conflicting decisions |

mod downloads;
mod driver;
pub(crate) mod forks;
mod handoff;
pub(crate) mod heights;
mod inbox;
mod ledger;
mod machine;
pub(crate) mod manager;
pub(crate) mod open;
mod outbox;
pub(crate) mod recall;
pub(crate) mod snapshot;
mod staging;
mod state;
mod sweep;
pub(crate) mod wanted;

pub(crate) use self::snapshot::Pages;
pub(crate) use self::state::Replication;
