//! One condition of a statement: an operator, a key, and the values that the key is compared with.

use std::cmp::Ordering;

use ipnet::IpNet;

use super::facts::{Fact, Key};
use super::pattern::Pattern;
use crate::access::seconds_of;
use crate::locks;
use crate::serving::address_range;

/// A range of addresses that is wider than this is as good as public. These are AWS's limits.
const LEAST_IPV4_BITS: u8 = 8;
const LEAST_IPV6_BITS: u8 = 32;

pub(super) struct Condition {
    key: Key,
    test: Test,
    is_negated: bool,
    /// Whether every value of the key must pass, and not just one. An absent key then passes.
    is_for_all: bool,
    passes_if_absent: bool,
}

/// A value passes if it matches any of those listed.
enum Test {
    Text(Vec<Pattern>),
    /// These are in lower case.
    Folded(Vec<String>),
    Number(&'static [Ordering], Vec<f64>),
    Date(&'static [Ordering], Vec<f64>),
    Address(Vec<IpNet>),
    IsAbsent(Vec<bool>),
}

impl Condition {
    pub(super) fn parse(
        operator: &str,
        key: &str,
        values: &[String],
        has_variables: bool,
    ) -> Result<Self, String> {
        let (set, name) =
            operator.split_once(':').map_or((None, operator), |(set, name)| (Some(set), name));
        let (name, passes_if_absent) =
            name.strip_suffix("IfExists").map_or((name, false), |name| (name, true));
        let is_negated = name.contains("Not");
        let unknown = || format!("{operator} is not an operator");
        fn each<T>(
            values: &[String],
            what: &str,
            parse: impl Fn(&str) -> Option<T>,
        ) -> Result<Vec<T>, String> {
            values
                .iter()
                .map(|it| parse(it).ok_or_else(|| format!("{it:?} is not {what}")))
                .collect()
        }
        let patterns = |has_wildcards| {
            let patterns = values.iter().map(|it| Pattern::parse(it, has_wildcards, has_variables));
            patterns
                .collect::<Result<_, _>>()
                .map(Test::Text)
                .map_err(|name| format!("{name} is not a variable"))
        };
        let booleans =
            || each(values, "true or false", |it| it.to_ascii_lowercase().parse::<bool>().ok());
        let test = match name {
            "StringEquals" | "StringNotEquals" => patterns(false)?,
            "StringLike" | "StringNotLike" | "ArnEquals" | "ArnNotEquals" | "ArnLike"
            | "ArnNotLike" => patterns(true)?,
            "StringEqualsIgnoreCase" | "StringNotEqualsIgnoreCase" => {
                Test::Folded(values.iter().map(|it| it.to_lowercase()).collect())
            }
            "Bool" => Test::Folded(booleans()?.iter().map(bool::to_string).collect()),
            "Null" => Test::IsAbsent(booleans()?),
            "IpAddress" | "NotIpAddress" => {
                Test::Address(each(values, "a range of addresses", address_range)?)
            }
            _ => match (name.strip_prefix("Numeric"), name.strip_prefix("Date")) {
                (Some(rest), _) => Test::Number(
                    orderings(rest).ok_or_else(unknown)?,
                    each(values, "a number", number)?,
                ),
                (_, Some(rest)) => {
                    Test::Date(orderings(rest).ok_or_else(unknown)?, each(values, "a date", date)?)
                }
                _ => return Err(unknown()),
            },
        };
        let is_for_all = match set {
            None => is_negated,
            Some("ForAllValues") => true,
            Some("ForAnyValue") => false,
            Some(_) => return Err(unknown()),
        };
        let key =
            Key::named(key).ok_or_else(|| format!("the condition key {key} is not supported"))?;
        Ok(Self { key, test, is_negated, is_for_all, passes_if_absent })
    }

    /// `None` if the key's values cannot be known.
    pub(super) fn holds(&self, fact: &dyn Fn(&Key) -> Fact) -> Option<bool> {
        let values = fact(&self.key)?;
        let passes = |value: &String| self.test.matches(value, fact) != self.is_negated;
        Some(match &self.test {
            Test::IsAbsent(wanted) => wanted.contains(&values.is_empty()),
            _ if values.is_empty() && self.passes_if_absent => true,
            _ if self.is_for_all => values.iter().all(passes),
            _ => values.iter().any(passes),
        })
    }

    /// Whether it can hold only for certain callers, whom a stranger cannot pass for.
    pub(super) fn fixes_caller(&self) -> bool {
        let is_narrow = |range: &IpNet| {
            range.prefix_len()
                >= if range.addr().is_ipv4() { LEAST_IPV4_BITS } else { LEAST_IPV6_BITS }
        };
        let is_fixed = match (&self.key, &self.test) {
            (Key::SourceIp, Test::Address(ranges)) => ranges.iter().all(is_narrow),
            (Key::Absent | Key::UserName, Test::Text(patterns)) => {
                patterns.iter().all(Pattern::is_literal)
            }
            _ => false,
        };
        is_fixed && !self.is_negated && !self.is_for_all && !self.passes_if_absent
    }

    /// The keys that it reads.
    pub(super) fn keys(&self) -> impl Iterator<Item = &Key> {
        let patterns = if let Test::Text(patterns) = &self.test { &patterns[..] } else { &[] };
        patterns.iter().flat_map(Pattern::keys).chain([&self.key])
    }
}

impl Test {
    fn matches(&self, value: &str, fact: &dyn Fn(&Key) -> Fact) -> bool {
        let compares = |own: Option<f64>, wanted: &[Ordering], limits: &[f64]| {
            limits.iter().any(|limit| {
                own.and_then(|it| it.partial_cmp(limit)).is_some_and(|it| wanted.contains(&it))
            })
        };
        match self {
            Self::Text(patterns) => patterns.iter().any(|it| it.matches(value, fact)),
            Self::Folded(texts) => texts.contains(&value.to_lowercase()),
            Self::Number(wanted, limits) => compares(number(value), wanted, limits),
            Self::Date(wanted, limits) => compares(date(value), wanted, limits),
            Self::Address(ranges) => value
                .parse()
                .is_ok_and(|it: std::net::IpAddr| ranges.iter().any(|range| range.contains(&it))),
            Self::IsAbsent(_) => false,
        }
    }
}

fn orderings(name: &str) -> Option<&'static [Ordering]> {
    Some(match name {
        "Equals" | "NotEquals" => &[Ordering::Equal],
        "LessThan" => &[Ordering::Less],
        "LessThanEquals" => &[Ordering::Less, Ordering::Equal],
        "GreaterThan" => &[Ordering::Greater],
        "GreaterThanEquals" => &[Ordering::Greater, Ordering::Equal],
        _ => return None,
    })
}

fn number(text: &str) -> Option<f64> {
    text.parse().ok().filter(|it: &f64| it.is_finite())
}

/// In seconds since 1970, which is also one way to write it.
fn date(text: &str) -> Option<f64> {
    let timestamp =
        || locks::timestamp_in(text).or_else(|| locks::timestamp_in(&format!("{text}T00:00:00Z")));
    number(text).or_else(|| Some(seconds_of(locks::system_time(timestamp()?)) as f64))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The rules are from IAM's reference for condition operators.
    #[test]
    fn each_operator_treats_present_absent_and_several_values_as_iam_does() {
        for (operator, listed, actual, holds) in [
            ("StringEquals", "a|b", "b", true),
            ("StringEquals", "a*", "ab", false),
            ("StringEquals", "a", "", false),
            ("StringEqualsIfExists", "a", "", true),
            ("StringEqualsIfExists", "a", "b", false),
            ("StringNotEquals", "a|b", "b", false),
            ("StringNotEquals", "a", "", true),
            ("StringEqualsIgnoreCase", "É", "é", true),
            ("StringLike", "a*", "ab", true),
            ("StringNotLike", "a*", "ab", false),
            ("ForAllValues:StringEquals", "a|b", "a|c", false),
            ("ForAllValues:StringEquals", "a|b", "", true),
            ("ForAnyValue:StringEquals", "a|b", "a|c", true),
            ("ForAnyValue:StringNotEquals", "a", "", false),
            ("NumericLessThan", "10", "9", true),
            ("NumericLessThan", "10", "10", false),
            ("NumericGreaterThanEquals", "1.2", "1.2", true),
            ("NumericLessThanEquals", "10", "ten", false),
            ("NumericNotEquals", "10", "9", true),
            ("DateLessThan", "2001-09-09T01:46:40Z", "999999999", true),
            ("DateGreaterThan", "2001-09-10", "1000000000", false),
            ("Bool", "False", "false", true),
            ("Null", "true", "", true),
            ("Null", "false", "", false),
            ("IpAddress", "10.1.2.3/8|::1", "10.9.9.9", true),
            ("IpAddress", "10.1.2.3", "10.1.2.4", false),
            ("NotIpAddress", "2001:db8::/32", "2001:db8::5", false),
        ] {
            let split = |text: &str| {
                Vec::from_iter(text.split('|').filter(|it| !it.is_empty()).map(String::from))
            };
            let condition =
                Condition::parse(operator, "aws:Referer", &split(listed), true).unwrap();
            assert_eq!(
                condition.holds(&|_| Some(split(actual).into())),
                Some(holds),
                "{operator} {listed} {actual}"
            );
        }
    }
}
