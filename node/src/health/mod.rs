//! Noticing which nodes are down, and which clusters have lost their quorum.

pub(crate) mod failure_detector;
pub(crate) mod heartbeat;
mod quorum_monitor;
pub(crate) mod watch;

pub(crate) use self::quorum_monitor::QuorumMonitor;
