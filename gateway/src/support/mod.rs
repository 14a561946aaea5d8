//! One rule for the headers, parameters and body fields that the gateway does not act on.
//!
//! Clients add more with each release, so the default is to ignore one. It is refused only if it
//! asks for something, and the client would be misled by a success without it.

mod body;
mod element;
mod headers;
mod parameters;
mod xml;

pub(crate) use self::body::{Content, check_body};
pub(crate) use self::element::Element;
pub(crate) use self::headers::{check_headers, refuse_conditions};
pub(crate) use self::parameters::{check_query, drop_cache_busters, is_subresource};

/// The values with which a client turns a feature off.
const OFF: [&str; 5] = ["disabled", "exclude", "false", "none", "off"];

/// A client relies on a feature whose name has a word with one of these stems. They are matched by
/// word, so that they also cover names that AWS has yet to define.
const GUARANTEES: [&[&str]; 6] = [
    // Encryption.
    &["encrypt", "kms", "sse"],
    // Retention.
    &["expir", "hold", "lock", "retain", "retention"],
    // Access.
    &["access", "acl", "grant", "permission", "polic", "public"],
    // Integrity.
    &["checksum", "digest"],
    // What a write stores, and where.
    &["append", "offset", "range", "redirect", "rename"],
    CONDITIONS,
];
const CONDITIONS: &[&str] = &["expected", "if"];

/// Even `false` asks for something, if it is what a condition compares with.
fn asks_for_nothing(name: &str, value: &str) -> bool {
    let value = value.trim();
    let is_off = OFF.iter().any(|off| off.eq_ignore_ascii_case(value));
    value.is_empty() || (is_off && !has_stem(name, CONDITIONS))
}

/// The rule, for a header or a parameter.
fn can_ignore(name: &str, value: &str) -> bool {
    asks_for_nothing(name, value) || !GUARANTEES.iter().any(|stems| has_stem(name, stems))
}

/// Whether a word of `name`, in `kebab-case` or `camelCase`, starts with one of `stems`.
fn has_stem(name: &str, stems: &[&str]) -> bool {
    let name = name.as_bytes();
    let starts_word = |at: &usize| {
        *at == 0 || !name[at - 1].is_ascii_alphabetic() || name[*at].is_ascii_uppercase()
    };
    (0..name.len()).filter(starts_word).any(|at| {
        stems.iter().any(|stem| {
            name.get(at..at + stem.len()).is_some_and(|it| it.eq_ignore_ascii_case(stem.as_bytes()))
        })
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_judged_by_its_words_and_its_value() {
        for (name, value, is_ignored) in [
            ("x-amz-block-size", "4096", true),
            ("x-amz-notify", "true", true),
            ("x-amz-object-lock-period", "1", false),
            ("x-amz-object-lock-period", "Off", true),
            ("x-amz-write-offset-bytes", "0", false),
            ("x-amz-if-archived", "false", false),
            ("x-amz-if-archived", "", true),
            ("retainUntil", "2030", false),
            ("useSSEKey", "1", false),
            ("é", "é", true),
        ] {
            assert_eq!(can_ignore(name, value), is_ignored, "{name}: {value}");
        }
    }
}
