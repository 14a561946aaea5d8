//! When a signature is in date. The errors have the times that tell a user, or an SDK that corrects its
//! clock, what is wrong.

use std::time::{Duration, UNIX_EPOCH};

use s3s::S3ErrorCode as Code;
use s3s::dto::{Timestamp, TimestampFormat};

use crate::access::seconds_of;
use crate::failure::{Result, fail};
use crate::head::Query;

/// AWS's limits.
const MAX_SKEW_SECONDS: u64 = 15 * 60;
const MAX_EXPIRY_SECONDS: i64 = 7 * 24 * 3600;

/// In seconds since 1970, as every time here is.
pub(super) fn now() -> u64 {
    seconds_of(crate::access::now())
}

/// For a request that is signed in its header, with this `x-amz-date`. Returns that time.
pub(super) fn check_header(date: &str, now: u64) -> Result<u64> {
    let signed = parse(date).ok_or_else(|| {
        fail(Code::AccessDenied, "a signed request needs an x-amz-date, like 20260131T235959Z")
    })?;
    check_skew(date, signed, now)
}

/// The same for version 2, whose date is as in HTTP.
pub(super) fn check_old_header(date: &str, now: u64) -> Result<u64> {
    let signed = httpdate::parse_http_date(
        &date.replace("+0000", "GMT").replace("-0000", "GMT").replace("UTC", "GMT"),
    );
    let signed = signed.map_err(|_| {
        fail(Code::AccessDenied, "a signed request needs a Date or an x-amz-date, as in HTTP")
    })?;
    check_skew(date, seconds_of(signed), now)
}

/// For a version 2 URL. As on AWS, it may last for any time.
pub(super) fn check_old_url(expires: &str, now: u64) -> Result<()> {
    match expires.parse::<u64>() {
        Ok(expiry) if now < expiry => Ok(()),
        Ok(expiry) => Err(fail(Code::AccessDenied, "Request has expired")
            .with("Expires", show(expiry))
            .with("ServerTime", show(now))),
        Err(_) => Err(fail(Code::AccessDenied, "Expires must be a time in seconds since 1970")),
    }
}

fn check_skew(date: &str, signed: u64, now: u64) -> Result<u64> {
    if signed.abs_diff(now) <= MAX_SKEW_SECONDS {
        return Ok(signed);
    }
    let message =
        "the request's time is more than 15 minutes from the gateway's; check both clocks";
    Err(fail(Code::RequestTimeTooSkewed, message)
        .with("RequestTime", date)
        .with("ServerTime", show(now))
        .with("MaxAllowedSkewMilliseconds", MAX_SKEW_SECONDS * 1000))
}

/// For a presigned URL. Returns the time at which it was signed.
pub(super) fn check_url(query: &Query, now: u64) -> Result<u64> {
    let malformed = |message| fail(Code::AuthorizationQueryParametersError, message);
    let lifetime = query.get("X-Amz-Expires").and_then(|text| text.parse::<i64>().ok());
    let lifetime = lifetime.filter(|seconds| *seconds <= MAX_EXPIRY_SECONDS).ok_or_else(|| {
        malformed("X-Amz-Expires must be at most 604800 seconds, which is a week")
    })?;
    let signed = query.get("X-Amz-Date").and_then(parse);
    let signed = signed.ok_or_else(|| malformed("X-Amz-Date must be like 20260131T235959Z"))?;
    let expiry = signed.saturating_add_signed(lifetime);
    // Clients match AWS's words to know that they need a new URL.
    let failure = if now >= expiry || lifetime < 0 {
        fail(Code::AccessDenied, "Request has expired").with("Expires", show(expiry))
    } else if signed > now + MAX_SKEW_SECONDS {
        fail(Code::AccessDenied, "Request is not valid yet")
    } else {
        return Ok(signed);
    };
    Err(failure.with("X-Amz-Expires", lifetime).with("ServerTime", show(now)))
}

/// The seconds since 1970 of a date like `20260131T235959Z`.
pub(super) fn parse(date: &str) -> Option<u64> {
    if date.len() != 16 {
        return None;
    }
    let [year, month, day_and_hour, minute, second] =
        [0..4, 4..6, 6..11, 11..13, 13..16].map(|range| date.get(range));
    let text = format!("{}-{}-{}:{}:{}", year?, month?, day_and_hour?, minute?, second?);
    let time = Timestamp::parse(TimestampFormat::DateTime, &text).ok()?;
    format(&time, TimestampFormat::EpochSeconds).split('.').next()?.parse().ok()
}

/// In ISO 8601, for a time no later than the year 9999.
fn show(seconds: u64) -> String {
    let time = Timestamp::from(UNIX_EPOCH + Duration::from_secs(seconds));
    format(&time, TimestampFormat::DateTime).replace(".000Z", "Z")
}

fn format(time: &Timestamp, format: TimestampFormat) -> String {
    let mut text = Vec::new();
    let _ = time.format(format, &mut text);
    String::from_utf8(text).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// 2001-09-09T01:46:40Z.
    const SIGNED: u64 = 1_000_000_000;

    fn url(date: &str, lifetime: i64, now: u64) -> Result<u64> {
        check_url(&Query::parse(&format!("X-Amz-Date={date}&X-Amz-Expires={lifetime}")), now)
    }

    #[test]
    fn a_signature_holds_up_to_its_limits_and_no_further() {
        let date = "20010909T014640Z";
        for (now, holds) in [
            (SIGNED - 901, false),
            (SIGNED - 900, true),
            (SIGNED + 900, true),
            (SIGNED + 901, false),
        ] {
            assert_eq!(check_header(date, now).is_ok(), holds, "{now}");
        }
        for (now, holds) in
            [(SIGNED - 901, false), (SIGNED - 900, true), (SIGNED + 59, true), (SIGNED + 60, false)]
        {
            assert_eq!(url(date, 60, now).is_ok(), holds, "{now}");
        }
        let fields = url(date, 60, SIGNED + 61).unwrap_err().fields;
        assert_eq!(
            Vec::from_iter(fields.iter().map(|(_, value)| value)),
            ["2001-09-09T01:47:40Z", "60", "2001-09-09T01:47:41Z"]
        );
    }

    #[test]
    fn no_date_or_lifetime_overflows() {
        for date in [
            "",
            "2001é909T014640Z",
            "00000101T000000Z",
            "99991231T235959Z",
            "99991231T235959-23:59",
        ] {
            for lifetime in [i64::MIN, -1, 0, MAX_EXPIRY_SECONDS, i64::MAX] {
                assert!(url(date, lifetime, SIGNED).is_err(), "{date} {lifetime}");
            }
        }
    }
}
