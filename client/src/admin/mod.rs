//! Operator tasks: joining a network, evicting from it, measuring it and reporting its status.

mod evict;
mod join;
mod measure;
mod status;
mod survey;
mod units;
mod words;

pub use self::status::{ClusterStatus, NodeStatus, Status, can_vote, gather, would_stall_without};
pub use self::units::{count, period, size};
