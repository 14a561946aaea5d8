//! The part of `bucket` that is about versions, locks and expiry.

use std::time::Duration;

use anyhow::{Result, ensure};
use datacube_node::{
    BucketRules, DefaultRetention, Error, HomeDir, LifecycleRule, RetentionMode, Versioning,
};
use humantime::format_duration;
use serde_json::{Value, json};

use super::lock::mode_name;
use crate::args::{Period, RuleArgs};
use crate::output::{self, Usage, count};

/// The names of the lifecycle rules that these options set. S3 clients see them too.
const EXPIRE: &str = "datacube-expire";
const KEEP_VERSIONS: &str = "datacube-keep-versions";

impl RuleArgs {
    pub(super) fn is_change(&self) -> bool {
        self.versioning.is_some()
            || self.clear_lifecycle
            || [self.lock, self.expire, self.keep_versions].iter().any(Option::is_some)
    }

    pub(super) fn locks(&self) -> bool {
        matches!(self.lock, Some(Period(Some(_))))
    }

    pub(super) fn check(&self) -> Result<()> {
        let message = "--lock needs versions, so it cannot go with --versioning off";
        ensure!(!self.locks() || self.versioning != Some(false), Usage(message.into()));
        Ok(())
    }

    pub(super) fn apply_to(&self, rules: &mut BucketRules) -> Result<(), Error> {
        let keeps_versions = matches!(self.keep_versions, Some(Period(Some(_))));
        rules.versioning = match (self.versioning, rules.versioning) {
            (Some(false), Versioning::Off) => Versioning::Off,
            (Some(false), _) => Versioning::Suspended,
            (None, Versioning::Off) if keeps_versions => Versioning::Enabled,
            (None, unchanged) if !self.locks() => unchanged,
            _ => Versioning::Enabled,
        };
        if let Some(Period(period)) = self.lock {
            rules.allows_locks |= period.is_some();
            rules.default_retention =
                period.map(|it| DefaultRetention::new(RetentionMode::Compliance, it));
        }
        if self.clear_lifecycle {
            rules.lifecycle.clear();
        }
        for (id, period) in [(EXPIRE, self.expire), (KEEP_VERSIONS, self.keep_versions)] {
            let Some(Period(period)) = period else { continue };
            let mut rule = LifecycleRule::default();
            rule.id = id.into();
            match id {
                EXPIRE => rule.expire_after = period,
                _ => (rule.keep_versions_for, rule.removes_lone_markers) = (period, true),
            }
            rules.lifecycle.retain(|it| it.id != id);
            rules.lifecycle.extend(period.map(|_| rule));
        }
        Ok(())
    }

    /// Says what a change means that the user may not expect.
    pub(super) fn remark(&self, home: &HomeDir, rules: &BucketRules) {
        if self.locks() {
            output::note(
                "each new version is locked for that long, and no one can delete it sooner; `datacube lock -r` locks what is there already",
            );
            home.admission_key_advice().into_iter().for_each(output::note);
        }
        if matches!(self.expire, Some(Period(Some(_)))) {
            let fate = if rules.versioning == Versioning::Enabled {
                "but their versions are kept"
            } else {
                "for good"
            };
            output::note(format!(
                "objects of that age are now deleted, {fate}; that includes those there already"
            ));
        }
    }
}

/// The JSON fields and the lines that show `rules`.
pub(super) fn show(rules: &BucketRules) -> (Value, Vec<(&'static str, String)>) {
    let own = |id| rules.lifecycle.iter().find(|it| it.id == id && !it.is_disabled);
    let expire = own(EXPIRE).and_then(|it| it.expire_after);
    let keep_versions = own(KEEP_VERSIONS).and_then(|it| it.keep_versions_for);
    let others = rules.lifecycle.len() - expire.iter().chain(&keep_versions).count();
    let versioning = match rules.versioning {
        Versioning::Off => "off",
        Versioning::Enabled => "on",
        Versioning::Suspended => "suspended",
    };
    let seconds = |period: Option<Duration>| period.map(|it| it.as_secs());
    let document = json!({
        "versioning": versioning,
        "allows_locks": rules.allows_locks,
        "lock_mode": rules.default_retention.map(|it| mode_name(it.mode)),
        "lock_seconds": seconds(rules.default_retention.map(|it| it.period)),
        "expire_seconds": seconds(expire),
        "keep_versions_seconds": seconds(keep_versions),
        "lifecycle_rules": rules.lifecycle.len(),
    });
    let lock = rules
        .default_retention
        .map(|it| format!("{}, for {} from each write", mode_name(it.mode), in_words(it.period)));
    let kept = keep_versions
        .map(|it| format!("; old ones are kept for {}", in_words(it)))
        .unwrap_or_default();
    let lines = [
        ("versions", Some(format!("{versioning}{kept}"))),
        ("lock", lock.or(rules.allows_locks.then(|| "only where it is asked for".into()))),
        ("expire", expire.map(|it| format!("after {}", in_words(it)))),
        ("rules", (others > 0).then(|| format!("{} from S3", count(others, "lifecycle rule")))),
    ];
    (document, lines.into_iter().filter_map(|(label, line)| Some((label, line?))).collect())
}

/// Days are not turned into months, which have no one length.
pub(super) fn in_words(period: Duration) -> String {
    match (period.as_secs() / 86_400, period.as_secs() % 86_400) {
        (days @ 1.., 0) => count(days, "day"),
        _ => format_duration(period).to_string(),
    }
}
