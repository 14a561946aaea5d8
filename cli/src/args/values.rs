//! Values as people type them.

use std::convert::Infallible;
use std::ops::RangeInclusive;
use std::time::Duration;

use datacube_node::MAX_RETENTION;

pub(super) fn duration(text: &str) -> Result<Duration, &'static str> {
    let duration = humantime::parse_duration(text.trim()).ok();
    duration
        .filter(|duration| duration.as_secs() > 0)
        .ok_or("a duration is at least a second, like 90s, 12h or 7d")
}

/// A duration, or `None` for "off".
#[derive(Clone, Copy)]
pub(crate) struct Period(pub(crate) Option<Duration>);

pub(super) fn period(text: &str) -> Result<Period, &'static str> {
    if text.trim().eq_ignore_ascii_case("off") {
        return Ok(Period(None));
    }
    let period = duration(text)
        .map_err(|_| "it takes a duration of at least a second, like 12h or 30d, or off")?;
    (period <= MAX_RETENTION).then_some(Period(Some(period))).ok_or("it takes at most 100 years")
}

pub(super) fn switch(text: &str) -> Result<bool, &'static str> {
    match &text.trim().to_ascii_lowercase()[..] {
        "on" | "true" | "yes" | "enabled" => Ok(true),
        "off" | "false" | "no" | "suspended" => Ok(false),
        _ => Err("it is on or off"),
    }
}

/// The URL of a gateway, without a slash at its end.
pub(crate) fn endpoint(text: &str) -> Result<String, &'static str> {
    let (scheme, host) = text.trim().trim_end_matches('/').split_once("://").unwrap_or_default();
    let scheme = scheme.to_ascii_lowercase();
    let is_host = !host.is_empty()
        && host.bytes().all(|it| it.is_ascii_alphanumeric() || b".-_:[]".contains(&it));
    (is_host && ["http", "https"].contains(&&scheme[..]))
        .then(|| format!("{scheme}://{host}"))
        .ok_or("it takes a scheme and a host with no path, like https://s3.example.org or http://192.0.2.1:7480")
}

/// A host's name, which may be given as its URL.
pub(super) fn domain(text: &str) -> Result<String, Infallible> {
    let rest = text.split_once("://").map_or(text, |(_, rest)| rest);
    Ok(rest.split(['/', ':']).next().unwrap_or_default().trim().into())
}

pub(super) fn core_size(text: &str) -> Result<u8, &'static str> {
    text.trim()
        .parse()
        .ok()
        .filter(|size| [4, 7, 10].contains(size))
        .ok_or("a core has 4, 7 or 10 nodes")
}

pub(super) fn stretch(text: &str) -> Result<f64, &'static str> {
    let stretch = text.trim().trim_end_matches(['x', 'X']).parse().ok();
    stretch
        .filter(|stretch| (1.0..=4.0).contains(stretch))
        .ok_or("the stretch is a number from 1 to 4, like 1.5")
}

pub(super) fn range(text: &str) -> Result<RangeInclusive<u64>, &'static str> {
    let parse = || {
        let (first, last) = text.split_once('-')?;
        let last = if last.trim().is_empty() { u64::MAX } else { last.trim().parse().ok()? };
        Some(first.trim().parse().ok()?..=last).filter(|range| !range.is_empty())
    };
    parse().ok_or("a range is FIRST-LAST, like 0-99 for the first hundred bytes, with FIRST no more than LAST")
}

/// A finite number, with a point or a comma.
fn number(text: &str) -> Option<f64> {
    text.trim().replace(',', ".").parse().ok().filter(|number: &f64| number.is_finite())
}

pub(crate) fn share(text: &str) -> Result<f64, &'static str> {
    // Moving the exponent, where dividing would make 99.9% a little more than 0.999.
    let share = text
        .trim()
        .strip_suffix('%')
        .map_or(number(text), |percent| number(&format!("{}e-2", percent.trim())));
    share
        .filter(|share| (0.0..=1.0).contains(share))
        .ok_or("a share is from 0 to 1, like 0.999, or a percentage like 99.9%")
}

pub(crate) fn positive(text: &str) -> Result<f64, &'static str> {
    number(text)
        .filter(|number| (1e-6..=1e9).contains(number))
        .ok_or("it takes a number above 0, and at most a billion")
}

pub(super) fn nines(text: &str) -> Result<f64, &'static str> {
    number(text)
        .filter(|nines| (0.1..=15.0).contains(nines))
        .ok_or("the nines are a number up to 15, like 4 for 99.99%")
}

pub(super) fn size(text: &str) -> Result<u64, &'static str> {
    text.trim()
        .parse()
        .map(|bytesize::ByteSize(bytes)| bytes)
        .map_err(|_| "a size is like 500GB or 1.5 TiB")
}

#[cfg(test)]
mod tests {
    use datacube_node::Config;

    use super::*;

    #[test]
    fn values_are_read_as_people_type_them() {
        assert_eq!((range("0-0"), range("5-")), (Ok(0..=0), Ok(5..=u64::MAX)));
        assert!(["", "5", "-5", "9-5", "a-b", "1-2-3"].iter().all(|text| range(text).is_err()));
        assert_eq!(
            (duration("90s"), duration("1.5h")),
            (Ok(Duration::from_secs(90)), Ok(Duration::from_secs(5400)))
        );
        assert!(["90", "0s", "-1s", "soon"].iter().all(|text| duration(text).is_err()));
        assert!(
            ["0.999", "99.9%", "99,9 %", "9.99e-1"].iter().all(|text| share(text) == Ok(0.999))
        );
        assert!(["99.9", "-0.1", "NaN", "%"].iter().all(|text| share(text).is_err()));
        assert!(
            ["a.org", "https://a.org/", "a.org:443"]
                .iter()
                .all(|it| domain(it).unwrap() == "a.org")
        );
        assert_eq!(stretch("2x"), Ok(2.0));
        assert!(["NaN", "0.9", "inf", "1,5"].iter().all(|text| stretch(text).is_err()));
        assert_eq!(Config::parse_capacity("500GB").unwrap(), 500_000_000_000);
        assert_eq!(Config::parse_capacity("1.5 TiB").unwrap(), 3 << 39);
    }
}
