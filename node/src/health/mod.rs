//! The health role: detects which nodes are down, and which clusters have lost their quorum.
//!
//! | File | Holds |
//! | --- | --- |
//! | `state` | [`HealthMonitor`], the role's state |
//! | `heartbeat` | Sending and answering pings |
//! | `failure_detector` | The uptime and silence of each member of this node's cluster |
//! | `quorum_monitor` | How long each followed cluster has been without a quorum |
//! | `watch` | The loops that advance the failure detector and the quorum monitor, and save them |

mod failure_detector;
pub(crate) mod heartbeat;
mod quorum_monitor;
mod state;
pub(crate) mod watch;

pub(crate) use self::quorum_monitor::{HEARTBEATS_OF_A_GAP, QuorumMonitor};
pub(crate) use self::state::HealthMonitor;
