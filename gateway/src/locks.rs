//! Object Lock in S3's terms: its modes, its dates and its headers.

use std::time::SystemTime;

use datacube_client::{Lock, Object, Retention, RetentionMode};
use s3s::S3ErrorCode as Code;
use s3s::dto::{Timestamp, TimestampFormat};

use crate::access::{Action, gate, now};
use crate::call::{Call, bucket};
use crate::failure::{Failure, Result, fail, invalid_argument};

pub(crate) const MODE: &str = "x-amz-object-lock-mode";
pub(crate) const UNTIL: &str = "x-amz-object-lock-retain-until-date";
pub(crate) const HOLD: &str = "x-amz-object-lock-legal-hold";

pub(crate) fn mode_named(name: &str) -> Option<RetentionMode> {
    [RetentionMode::Governance, RetentionMode::Compliance]
        .into_iter()
        .find(|it| name_of(*it) == name)
}

pub(crate) fn name_of(mode: RetentionMode) -> &'static str {
    match mode {
        RetentionMode::Governance => "GOVERNANCE",
        RetentionMode::Compliance => "COMPLIANCE",
    }
}

pub(crate) fn hold_named(name: &str) -> Option<bool> {
    [true, false].into_iter().find(|it| name_of_hold(*it) == name)
}

pub(crate) fn name_of_hold(is_held: bool) -> &'static str {
    if is_held { "ON" } else { "OFF" }
}

pub(crate) fn timestamp_in(text: &str) -> Option<Timestamp> {
    Timestamp::parse(TimestampFormat::DateTime, text).ok()
}

pub(crate) fn system_time(timestamp: Timestamp) -> SystemTime {
    time::OffsetDateTime::from(timestamp).into()
}

/// A retention that ends at `until`, which must be in the future. `argument` is where that was given.
pub(crate) fn retention(
    mode: RetentionMode,
    until: Timestamp,
    argument: &str,
) -> Result<Retention> {
    let retention = Retention::new(mode, system_time(until));
    if retention.until() <= now() {
        let message = "the date until which to retain a version must be in the future";
        return Err(invalid_argument(argument, date(retention.until()), message));
    }
    Ok(retention)
}

/// The lock that a write asks for in its headers.
pub(crate) fn requested(call: &Call) -> Result<Lock> {
    let [mode, until, hold] =
        [MODE, UNTIL, HOLD].map(|name| call.header(name).filter(|it| !it.is_empty()));
    let mut lock = Lock::default();
    if let Some(hold) = hold {
        let invalid = || invalid_argument(HOLD, hold, "a legal hold is ON or OFF");
        lock.is_held = hold_named(hold).ok_or_else(invalid)?;
    }
    match (mode, until) {
        (None, None) => {}
        (Some(mode), Some(until)) => {
            let invalid = || invalid_argument(MODE, mode, "a mode is GOVERNANCE or COMPLIANCE");
            let mode = mode_named(mode).ok_or_else(invalid)?;
            let until = timestamp_in(until).ok_or_else(|| {
                invalid_argument(UNTIL, until, "a date is like 2030-01-31T00:00:00Z")
            })?;
            lock.retention = Some(retention(mode, until, UNTIL)?);
        }
        _ => {
            let missing = if mode.is_none() { MODE } else { UNTIL };
            return Err(invalid_argument(missing, "", format!("{MODE} and {UNTIL} go together")));
        }
    }
    Ok(lock)
}

/// Fails before any bytes move if the bucket cannot take `lock`.
pub(crate) async fn check_early(call: &Call, lock: Lock) -> Result<()> {
    if lock == Lock::default()
        || call.client.bucket_rules(&bucket(&call.target.bucket)?).await?.allows_locks
    {
        return Ok(());
    }
    Err(not_allowed())
}

pub(crate) fn not_allowed() -> Failure {
    fail(Code::InvalidRequest, "the bucket has no Object Lock configuration")
}

/// Whether the request asks to bypass governance retention on `key`. Fails if its caller may not.
pub(crate) fn bypasses_governance(call: &Call, key: &str) -> Result<bool> {
    let is_asked = call
        .header("x-amz-bypass-governance-retention")
        .is_some_and(|it| it.eq_ignore_ascii_case("true"));
    is_asked
        .then(|| gate::require_also(call, Action::BypassGovernanceRetention, key))
        .transpose()
        .map(|_| is_asked)
}

/// Adds the lock of `object` to the reply.
pub(crate) fn announce(call: &Call, object: &Object) {
    let lock = object.lock().filter(|_| !call.caller.is_guest()).unwrap_or_default();
    if let Some(retention) = lock.retention {
        call.reply_with(MODE, name_of(retention.mode()));
        call.reply_with(UNTIL, date(retention.until()));
    }
    if lock.is_held {
        call.reply_with(HOLD, name_of_hold(true));
    }
}

fn date(time: SystemTime) -> String {
    let mut text = Vec::new();
    let _ = Timestamp::from(time).format(TimestampFormat::DateTime, &mut text);
    String::from_utf8_lossy(&text).into()
}
