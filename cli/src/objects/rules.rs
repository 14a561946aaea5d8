//! The part of `bucket` that is about versions, locks and expiry.

use std::time::Duration;

use anyhow::{Result, ensure};
use datacube_gateway::client::simple_rules::{Lifecycle, RuleChange};
use datacube_node::{BucketRules, Error, HomeDir, Versioning};
use humantime::format_duration;
use serde_json::{Value, json};

use super::lock::mode_name;
use crate::args::{Period, RuleArgs};
use crate::output::{self, Usage, count};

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
        if self.clear_lifecycle {
            rules.lifecycle.clear();
        }
        let [lock, expire, keep_versions] =
            [self.lock, self.expire, self.keep_versions].map(|it| it.map(|Period(it)| it));
        RuleChange { versioning: self.versioning, lock, expire, keep_versions }.apply_to(rules);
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
    let Lifecycle { expire, keep_versions, others } = Lifecycle::of(rules);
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
