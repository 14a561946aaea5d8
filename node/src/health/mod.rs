//! Noticing which nodes are down, and which clusters have lost their quorum.

mod failure_detector;
pub(crate) mod heartbeat;
mod quorum_monitor;
mod state;
pub(crate) mod watch;

pub(crate) use self::quorum_monitor::QuorumMonitor;
pub(crate) use self::state::HealthMonitor;
