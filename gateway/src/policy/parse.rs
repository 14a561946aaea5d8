//! Reading a policy. Whatever is not understood is refused, since a denial that is passed over lets someone in.

use std::fmt;

use s3s::S3ErrorCode as Code;
use serde::de::{self, Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::{Map, Value};

use super::condition::Condition;
use super::facts::Key;
use super::pattern::{Pattern, is_like};
use super::{Choice, Effect, Policy, Principal, Statement};
use crate::access::{Action, Actions};
use crate::failure::{Failure, fail};

/// AWS's limit, which leaves out the space between tokens.
const MAX_BYTES: usize = 20 << 10;
const MAX_BYTES_AS_SENT: usize = 128 << 10;
/// AWS has actions with these words in their names, for features that are not served here. A policy may name them.
const OTHER_FEATURES: &str = "abac accelerate analytics annotation attributes intelligenttiering inventory logging metadata \
    metrics notification objectowner replicat requestpayment resource restore storageclass torrent updateobject";

type Result<T> = std::result::Result<T, String>;

impl Policy {
    pub(crate) fn parse(text: &str, bucket: &str) -> std::result::Result<Self, Failure> {
        read(text, bucket).map_err(|message| fail(Code::MalformedPolicy, message))
    }
}

fn read(text: &str, bucket: &str) -> Result<Policy> {
    let too_long = || "a policy is at most 20 KiB".to_owned();
    (text.len() <= MAX_BYTES_AS_SENT).then_some(()).ok_or_else(too_long)?;
    let document = strict_json(text.as_bytes())
        .map_err(|error| format!("the policy is not valid JSON: {error}"))?;
    (document.to_string().len() <= MAX_BYTES).then_some(()).ok_or_else(too_long)?;
    let fields = object(&document, "the policy", &["Version", "Id", "Statement"])?;
    let has_variables = match fields.get("Version").map(Value::as_str) {
        Some(Some("2012-10-17")) => true,
        None | Some(Some("2008-10-17")) => false,
        _ => return Err("the Version is 2012-10-17".into()),
    };
    let listed = fields.get("Statement").map_or(&[][..], one_or_many);
    if listed.is_empty() {
        return Err("a policy has at least one Statement".into());
    }
    let numbered = |(number, it)| {
        statement(it, bucket, has_variables)
            .map_err(|message| format!("in statement {number}, {message}"))
    };
    let statements = (1..).zip(listed).map(numbered).collect::<Result<Vec<_>>>()?;
    let keys = statements.iter().flat_map(|it| {
        it.conditions
            .iter()
            .flat_map(Condition::keys)
            .chain(it.resources.listed.iter().flat_map(Pattern::keys))
    });
    let reads_tags = { keys }.any(|key| matches!(key, Key::ExistingTag(_)));
    Ok(Policy { is_public: statements.iter().any(Statement::is_public), reads_tags, statements })
}

fn statement(value: &Value, bucket: &str, has_variables: bool) -> Result<Statement> {
    let known = [
        "Sid",
        "Effect",
        "Principal",
        "NotPrincipal",
        "Action",
        "NotAction",
        "Resource",
        "NotResource",
        "Condition",
    ];
    let fields = object(value, "a statement", &known)?;
    let effect = match fields.get("Effect").and_then(Value::as_str) {
        Some("Allow") => Effect::Allow,
        Some("Deny") => Effect::Deny,
        _ => return Err("the Effect must be Allow or Deny".into()),
    };
    let principals = choice(fields, "Principal", principals)?;
    if principals.is_negated && effect == Effect::Allow {
        return Err("NotPrincipal goes only with Deny".into());
    }
    let actions = choice(fields, "Action", |it| texts(it)?.iter().map(|it| action(it)).collect())?;
    let resources = choice(fields, "Resource", |it| {
        texts(it)?.iter().map(|it| resource(it, bucket, has_variables)).collect()
    })?;
    let mut conditions = Vec::new();
    if let Some(block) = fields.get("Condition") {
        for (operator, keys) in block.as_object().ok_or("the Condition must be an object")? {
            for (key, values) in
                keys.as_object().ok_or_else(|| format!("{operator} must be an object"))?
            {
                conditions.push(Condition::parse(operator, key, &texts(values)?, has_variables)?);
            }
        }
    }
    let actions = Actions::those(|action| actions.has(|it| it.contains(action)));
    Ok(Statement { effect, principals, actions, resources, conditions })
}

/// The field `name`, or else `Not` and that.
fn choice<T>(
    fields: &Map<String, Value>,
    name: &str,
    read: impl Fn(&Value) -> Result<Vec<T>>,
) -> Result<Choice<T>> {
    match (fields.get(name), fields.get(&format!("Not{name}"))) {
        (Some(value), None) => Ok(Choice { listed: read(value)?, is_negated: false }),
        (None, Some(value)) => Ok(Choice { listed: read(value)?, is_negated: true }),
        _ => Err(format!("there must be either {name} or Not{name}")),
    }
}

fn principals(value: &Value) -> Result<Vec<Principal>> {
    if value == "*" {
        return Ok(vec![Principal::Anyone]);
    }
    let mut all = Vec::new();
    for (kind, names) in
        object(value, "a Principal other than \"*\"", &["AWS", "CanonicalUser", "Service"])?
    {
        for name in texts(names)? {
            // There is one account, so any number stands for it.
            let resource =
                name.strip_prefix("arn:aws:iam::").and_then(|it| it.split_once(':')).map(|it| it.1);
            let user = resource
                .and_then(|it| it.strip_prefix("user/"))
                .filter(|it| !it.is_empty() && !it.contains(['*', '?', '/']));
            all.push(match (&kind[..], user) {
                ("Service", _) => Principal::Service,
                _ if name == "*" => Principal::Anyone,
                ("AWS", Some(user)) => Principal::User(user.into()),
                _ if resource == Some("root")
                    || (!name.is_empty() && name.bytes().all(|it| it.is_ascii_hexdigit())) =>
                {
                    Principal::Root
                }
                _ => {
                    return Err(format!(
                        "{name:?} is not a principal; an access key is arn:aws:iam:::user/NAME"
                    ));
                }
            });
        }
    }
    if all.is_empty() { Err("the Principal is empty".into()) } else { Ok(all) }
}

fn action(name: &str) -> Result<Actions> {
    let lower = name.to_ascii_lowercase();
    let invalid = || format!("{name:?} is not an action");
    let pattern = if name == "*" { "*" } else { lower.strip_prefix("s3:").ok_or_else(invalid)? };
    let actions = Actions::those(|it| is_like(pattern, &it.name().to_ascii_lowercase()));
    let is_known = Action::ALL.iter().any(|it| actions.contains(*it))
        || OTHER_FEATURES.split_whitespace().any(|word| pattern.contains(word));
    is_known.then_some(actions).ok_or_else(invalid)
}

fn resource(name: &str, bucket: &str, has_variables: bool) -> Result<Pattern> {
    let path = if name == "*" { Some(name) } else { name.strip_prefix("arn:aws:s3:::") };
    let is_own = |path: &&str| path.split('/').next().is_some_and(|it| is_like(it, bucket));
    let path = path.filter(is_own).ok_or_else(|| {
        format!("the resource {name:?} is not in this bucket, as arn:aws:s3:::{bucket}/* is")
    })?;
    Pattern::parse(path, true, has_variables).map_err(|name| format!("{name} is not a variable"))
}

fn object<'a>(value: &'a Value, what: &str, known: &[&str]) -> Result<&'a Map<String, Value>> {
    let fields = value.as_object().ok_or_else(|| format!("{what} must be an object"))?;
    match fields.keys().find(|name| !known.contains(&name.as_str())) {
        Some(name) => Err(format!("{what} cannot have the field {name:?}")),
        None => Ok(fields),
    }
}

fn one_or_many(value: &Value) -> &[Value] {
    value.as_array().map_or(std::slice::from_ref(value), |all| all)
}

fn texts(value: &Value) -> Result<Vec<String>> {
    let text = |value: &Value| match value {
        Value::String(text) => Ok(text.clone()),
        Value::Bool(_) | Value::Number(_) => Ok(value.to_string()),
        _ => Err(format!("{value} is not a string")),
    };
    match one_or_many(value) {
        [] => Err("a list cannot be empty".into()),
        values => values.iter().map(text).collect(),
    }
}

/// Parses JSON in which no object has a field twice. serde_json would keep only the last.
pub(crate) fn strict_json(bytes: &[u8]) -> serde_json::Result<Value> {
    let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
    serde_json::from_slice::<Unrepeated>(bytes).and_then(|_| serde_json::from_slice(bytes))
}

struct Unrepeated;

impl<'de> Deserialize<'de> for Unrepeated {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> std::result::Result<Self, D::Error> {
        deserializer.deserialize_any(Self)
    }
}

macro_rules! accept {
    ($($method:ident($($kind:ty)?)),*) => {
        $(fn $method<E>(self $(, _: $kind)?) -> std::result::Result<Self, E> {
            Ok(self)
        })*
    };
}

impl<'de> Visitor<'de> for Unrepeated {
    type Value = Self;

    accept!(
        visit_unit(),
        visit_bool(bool),
        visit_i64(i64),
        visit_u64(u64),
        visit_f64(f64),
        visit_str(&str)
    );

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> std::result::Result<Self, A::Error> {
        while items.next_element::<Self>()?.is_some() {}
        Ok(self)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut fields: A) -> std::result::Result<Self, A::Error> {
        let mut names = std::collections::BTreeSet::new();
        while let Some((name, Self)) = fields.next_entry::<String, Self>()? {
            if let Some(name) = names.replace(name) {
                return Err(de::Error::custom(format!("the field {name:?} is given twice")));
            }
        }
        Ok(self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(statement: &str) -> Result<Policy> {
        read(&format!(r#"{{"Version":"2012-10-17","Statement":{{{statement}}}}}"#), "b")
    }

    const OPEN: &str =
        r#""Effect":"Allow","Principal":"*","Action":"s3:GetObject","Resource":"arn:aws:s3:::b/*""#;

    #[test]
    fn a_mistake_is_refused_by_name() {
        for (from, to, words) in [
            ("GetObject", "GetObjcet", "is not an action"),
            ("Allow", "allow", "Allow or Deny"),
            (":::b/", ":::c/", "not in this bucket"),
            ("\"*\"", "\"alice\"", "must be an object"),
            ("\"*\"", r#"{"AWS":"alice"}"#, "arn:aws:iam:::user/NAME"),
            ("Principal", "NotPrincipal", "only with Deny"),
            ("Resource", "Resources", "cannot have the field"),
            ("b/*", "b/${aws:user}", "not a variable"),
            ("\"Action\"", r#""Effect":"Deny","Action""#, "given twice"),
            (
                "\"Action\"",
                r#""Condition":{"StringEqual":{"aws:Referer":"a"}},"Action""#,
                "not an operator",
            ),
            (
                "\"Action\"",
                r#""Condition":{"Bool":{"aws:Secure":true}},"Action""#,
                "is not supported",
            ),
            (
                "\"Action\"",
                r#""Condition":{"IpAddress":{"aws:SourceIp":"10/8"}},"Action""#,
                "not a range",
            ),
            ("b/*", &format!("b/{}", "a".repeat(MAX_BYTES)), "at most 20 KiB"),
            ("\"*\"", &"[".repeat(5000), "recursion limit"),
        ] {
            let message = parse(&OPEN.replace(from, to)).err().unwrap_or_default();
            assert!(message.contains(words), "{to:.60}: {message}");
        }
    }

    /// The cases are from S3's guide, under the meaning of "public".
    #[test]
    fn a_policy_is_public_unless_it_fixes_who_calls() {
        for (condition, is_public) in [
            ("", true),
            (r#""IpAddress":{"aws:SourceIp":"192.0.2.0/24"}"#, false),
            (r#""IpAddress":{"aws:SourceIp":"0.0.0.0/1"}"#, true),
            (r#""NotIpAddress":{"aws:SourceIp":"192.0.2.0/24"}"#, true),
            (r#""StringEquals":{"aws:SourceVpc":"vpc-1"}"#, false),
            (r#""StringLike":{"aws:SourceVpc":"vpc-*"}"#, true),
            (r#""StringEquals":{"aws:Referer":"https://example.org/"}"#, true),
        ] {
            assert_eq!(
                parse(&format!(r#"{OPEN},"Condition":{{{condition}}}"#)).unwrap().is_public,
                is_public,
                "{condition}"
            );
        }
    }
}
