//! The policy in a signed form, which says what its fields may hold and how large its file may be.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use data_encoding::BASE64;
use s3s::S3ErrorCode as Code;
use serde_json::Value;

use crate::access::gate::denied;
use crate::access::now;
use crate::failure::{Failure, Result, fail};
use crate::locks;
use crate::policy::strict_json;

/// A form's fields, by their names in lower case.
pub(super) type Fields = BTreeMap<String, String>;

/// Checks `fields` against the policy in `encoded`, and returns the lengths that it allows the file.
pub(super) fn check(encoded: &str, fields: &Fields) -> Result<RangeInclusive<u64>> {
    let compact = String::from_iter(encoded.split_whitespace());
    let bytes = BASE64.decode(compact.as_bytes()).map_err(|_| invalid("it is not in base64"))?;
    let policy =
        strict_json(&bytes).map_err(|error| invalid(&format!("it is not valid JSON: {error}")))?;
    let expiration = policy["expiration"]
        .as_str()
        .filter(|it| it.ends_with('Z') && it.contains('T'))
        .and_then(locks::timestamp_in);
    let expiration =
        expiration.ok_or_else(|| invalid("it needs an expiration, like 2030-01-31T00:00:00Z"))?;
    let conditions =
        policy["conditions"].as_array().ok_or_else(|| invalid("it needs a list of conditions"))?;
    let conditions = conditions.iter().map(Condition::parse).collect::<Result<Vec<_>>>()?;
    if locks::system_time(expiration) <= now() {
        return Err(denied("Invalid according to Policy: Policy expired."));
    }

    let mut lengths = 0..=u64::MAX;
    let mut uncovered = Vec::from_iter(fields.keys().filter(|name| needs_condition(name)));
    for condition in &conditions {
        match condition {
            Condition::Length(least, most) => {
                lengths = *least.max(lengths.start())..=*most.min(lengths.end())
            }
            Condition::Field { name, value, is_prefix } => {
                uncovered.retain(|it| *it != name);
                let given = fields.get(name).map_or("", String::as_str);
                // A browser would take the last of several content types.
                let holds = match (is_prefix, &name[..]) {
                    (false, _) => given == value,
                    (true, "content-type") => {
                        given.split(',').all(|it| it.trim().starts_with(value))
                    }
                    (true, _) => given.starts_with(value),
                };
                if !holds {
                    let verb = if *is_prefix { "start with" } else { "be" };
                    return Err(denied(&format!(
                        "Invalid according to Policy: Policy Condition failed: {name} must {verb} {value:?}"
                    )));
                }
            }
        }
    }
    match uncovered.first() {
        Some(name) => {
            Err(denied(&format!("Invalid according to Policy: Extra input fields: {name}")))
        }
        None => Ok(lengths),
    }
}

/// A checksum can only make an upload fail, so whoever fills the form may add one.
fn needs_condition(name: &str) -> bool {
    !["awsaccesskeyid", "policy", "signature", "x-amz-signature"].contains(&name)
        && !["x-amz-checksum-", "x-ignore-"].iter().any(|it| name.starts_with(it))
}

enum Condition {
    Field { name: String, value: String, is_prefix: bool },
    Length(u64, u64),
}

impl Condition {
    fn parse(condition: &Value) -> Result<Self> {
        let field = |name: &str, value: &Value, is_prefix| {
            let value = value
                .as_str()
                .map(String::from)
                .or_else(|| value.is_number().then(|| value.to_string()))?;
            Some(Self::Field { name: name.to_ascii_lowercase(), value, is_prefix })
        };
        let length = |value: &Value| value.as_u64().or_else(|| value.as_str()?.parse().ok());
        let parse = || match condition {
            Value::Object(pairs) if pairs.len() == 1 => {
                pairs.iter().find_map(|(name, value)| field(name, value, false))
            }
            Value::Array(items) if let [operator, first, second] = &items[..] => {
                match &operator.as_str()?.to_ascii_lowercase()[..] {
                    "eq" => field(first.as_str()?.strip_prefix('$')?, second, false),
                    "starts-with" => field(first.as_str()?.strip_prefix('$')?, second, true),
                    "content-length-range" => Some(Self::Length(length(first)?, length(second)?)),
                    _ => None,
                }
            }
            _ => None,
        };
        parse().ok_or_else(|| invalid(&format!("{condition} is not a condition")))
    }
}

fn invalid(cause: &str) -> Failure {
    fail(Code::InvalidPolicyDocument, format!("the form's policy cannot be used: {cause}"))
}
