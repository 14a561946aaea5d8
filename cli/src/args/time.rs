//! A point in time, as people type it.

use std::time::{Duration, SystemTime};

use chrono::{DateTime, Local, NaiveDate, NaiveDateTime, NaiveTime, TimeZone};
use datacube_node::Environment;

const EXPECTED: &str =
    "a time is like 2027-01-31, \"2027-01-31 18:00\", 2027-01-31T18:00:00Z or \"2h ago\"";

pub(super) fn time(text: &str) -> Result<SystemTime, &'static str> {
    parse(text, now(), &Local)
}

pub(crate) fn now() -> SystemTime {
    SystemTime::UNIX_EPOCH + Environment::system().wall_clock()
}

/// A time with no offset is in the `zone`, and a date stands for its start.
fn parse(text: &str, now: SystemTime, zone: &impl TimeZone) -> Result<SystemTime, &'static str> {
    let text = text.trim();
    let lower = text.to_ascii_lowercase();
    let age = match &lower[..] {
        "now" => Some(Duration::ZERO),
        "yesterday" => Some(Duration::from_secs(86_400)),
        _ if lower.ends_with("ago") => {
            // Its case matters in a unit of one letter, where M is a month.
            let parse = |text: &str| humantime::parse_duration(text[..text.len() - 3].trim());
            Some(parse(text).or(parse(&lower)).map_err(|_| EXPECTED)?)
        }
        _ => None,
    };
    let time = match age {
        Some(age) => now.checked_sub(age),
        None => Some(
            date_time(
                &lower
                    .to_ascii_uppercase()
                    .replacen(' ', "T", 1)
                    .replace(' ', "")
                    .replace("UTC", "Z"),
                zone,
            )
            .ok_or(EXPECTED)?,
        ),
    };
    time.filter(|time| *time >= SystemTime::UNIX_EPOCH).ok_or("a time is from 1970 on")
}

fn date_time(text: &str, zone: &impl TimeZone) -> Option<SystemTime> {
    // Otherwise a year of two digits, or a day that comes first, would be taken for a year long ago.
    text.get(..4).filter(|year| year.bytes().all(|byte| byte.is_ascii_digit()))?;
    let with_offset =
        ["%FT%T%.f%#z", "%FT%R%#z"].map(|format| DateTime::parse_from_str(text, format));
    if let Some(time) = with_offset.into_iter().flatten().next() {
        return Some(time.into());
    }
    let day = NaiveDate::parse_from_str(text, "%F").map(|day| day.and_time(NaiveTime::MIN));
    let times = ["%FT%T%.f", "%FT%R"].map(|format| NaiveDateTime::parse_from_str(text, format));
    let local = times.into_iter().chain([day]).flatten().next()?;
    // Summer time skips an hour, which in some places is the first of a day.
    let later = || zone.from_local_datetime(&(local + Duration::from_secs(3600))).earliest();
    zone.from_local_datetime(&local).earliest().or_else(later).map(Into::into)
}

#[cfg(test)]
mod tests {
    use chrono::FixedOffset;

    use super::*;

    #[test]
    fn times_are_read_as_people_type_them() {
        let at = |text| humantime::parse_rfc3339(text).unwrap();
        let parse =
            |text| parse(text, at("2027-01-31T12:00:00Z"), &FixedOffset::east_opt(3600).unwrap());
        for (text, expected) in [
            ("2027-01-30T18:00:00.250Z", "2027-01-30T18:00:00.250Z"),
            ("2027-01-30t18:00:00-02:00", "2027-01-30T20:00:00Z"),
            ("2027-01-30 18:00:00 +0200", "2027-01-30T16:00:00Z"),
            ("2027-01-30 18:00Z", "2027-01-30T18:00:00Z"),
            ("2027-01-30 18:00 UTC", "2027-01-30T18:00:00Z"),
            ("2027-01-30 18:00", "2027-01-30T17:00:00Z"),
            (" 2027-01-30 ", "2027-01-29T23:00:00Z"),
            ("2h ago", "2027-01-31T10:00:00Z"),
            ("1 Day 30 minutes AGO", "2027-01-30T11:30:00Z"),
            ("now", "2027-01-31T12:00:00Z"),
        ] {
            assert_eq!(parse(text), Ok(at(expected)), "{text}");
        }
        for text in [
            "",
            "ago",
            "2h",
            "é ago",
            "30-01-27",
            "01/30/2027",
            "2027-02-30",
            "1969-12-31",
            "99y ago",
        ] {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}
