//! Operator tasks: joining a network, upgrading it, changing its settings, evicting from it,
//! measuring it and reporting its status.

mod capacity;
mod dead;
mod evict;
mod join;
mod levels;
mod measure;
mod names;
mod reach;
mod settings;
mod sites;
mod status;
mod survey;
mod units;
mod usage;
mod words;

pub use self::capacity::{Forecast, Machine, bucket_of, forecast};
pub use self::dead::Prognosis;
pub use self::levels::levels_of;
pub use self::names::learn_records;
pub use self::reach::is_translated;
pub use self::settings::NetworkSettings;
pub use self::status::{ClusterStatus, NodeStatus, Status, can_vote, gather, would_stall_without};
pub use self::units::{count, period, size};
pub use self::usage::{Owner, Owners, Quota, Usage};
