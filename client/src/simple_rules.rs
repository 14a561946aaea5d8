//! The few rules that the command line and the console set for a bucket, out of all that S3 can.

use std::time::Duration;

use datacube_protocol::records::{DefaultRetention, RetentionMode, Versioning};

use crate::rules::{BucketRules, LifecycleRule};

/// The names of the lifecycle rules that these are. S3 clients see them too.
const EXPIRE: &str = "datacube-expire";
const KEEP_VERSIONS: &str = "datacube-keep-versions";

/// `None` leaves a rule as it is, and `Some(None)` ends it.
#[derive(Debug, Clone, Copy)]
pub struct RuleChange {
    pub versioning: Option<bool>,
    /// Compliance retention for each new version.
    pub lock: Option<Option<Duration>>,
    pub expire: Option<Option<Duration>>,
    pub keep_versions: Option<Option<Duration>>,
}

/// What a bucket's lifecycle has of those.
#[derive(Debug, Clone, Copy)]
pub struct Lifecycle {
    pub expire: Option<Duration>,
    pub keep_versions: Option<Duration>,
    /// How many more rules it has.
    pub others: usize,
}

impl RuleChange {
    pub fn apply_to(&self, rules: &mut BucketRules) {
        let locks = self.lock.flatten().is_some();
        rules.versioning = match (self.versioning, rules.versioning) {
            (Some(false), Versioning::Off) => Versioning::Off,
            (Some(false), _) => Versioning::Suspended,
            (None, Versioning::Off) if self.keep_versions.flatten().is_some() => {
                Versioning::Enabled
            }
            (None, unchanged) if !locks => unchanged,
            _ => Versioning::Enabled,
        };
        if let Some(period) = self.lock {
            rules.allows_locks |= locks;
            rules.default_retention =
                period.map(|it| DefaultRetention::new(RetentionMode::Compliance, it));
        }
        for (id, period) in [(EXPIRE, self.expire), (KEEP_VERSIONS, self.keep_versions)] {
            let Some(period) = period else { continue };
            let mut rule = LifecycleRule { id: id.into(), ..LifecycleRule::default() };
            match id {
                EXPIRE => rule.expire_after = period,
                _ => (rule.keep_versions_for, rule.removes_lone_markers) = (period, true),
            }
            rules.lifecycle.retain(|it| it.id != id);
            rules.lifecycle.extend(period.map(|_| rule));
        }
    }
}

impl Lifecycle {
    pub fn of(rules: &BucketRules) -> Self {
        let own = |id| rules.lifecycle.iter().find(|it| it.id == id && !it.is_disabled);
        let expire = own(EXPIRE).and_then(|it| it.expire_after);
        let keep_versions = own(KEEP_VERSIONS).and_then(|it| it.keep_versions_for);
        let others = rules.lifecycle.len() - expire.iter().chain(&keep_versions).count();
        Self { expire, keep_versions, others }
    }
}
