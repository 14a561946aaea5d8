//! The names that an operator gives to nodes.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::{Id, Signable};

const MAX_NAME_BYTES: usize = 63;

/// A node's name: 1 to 63 ASCII letters, digits, `.`, `_` and `-`, starting with a letter or a
/// digit. So a host name will do, and a name is safe to print.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct NodeName(String);

/// The error for text that is not a [`NodeName`].
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error(
    "a node's name is 1 to 63 ASCII letters, digits, '.', '_' and '-', and starts with a letter or a digit"
)]
#[non_exhaustive]
pub struct InvalidName;

impl NodeName {
    /// The name.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl TryFrom<String> for NodeName {
    type Error = InvalidName;

    fn try_from(name: String) -> Result<Self, InvalidName> {
        let is_valid = name.len() <= MAX_NAME_BYTES
            && name.starts_with(|c: char| c.is_ascii_alphanumeric())
            && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte));
        is_valid.then_some(Self(name)).ok_or(InvalidName)
    }
}

impl FromStr for NodeName {
    type Err = InvalidName;

    fn from_str(name: &str) -> Result<Self, InvalidName> {
        name.to_owned().try_into()
    }
}

impl fmt::Display for NodeName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// What the admission key says about one node. A node cannot label itself, or it could pass for
/// another.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct NodeLabel {
    /// The node's id.
    pub node: Id,
    /// Higher than the number of the label that this one replaces.
    pub number: u64,
    /// The node's name.
    pub name: NodeName,
}

impl Signable for NodeLabel {
    const PURPOSE: &'static str = "label";
}

impl NodeLabel {
    /// The label that a node has when it joins.
    pub fn first(node: Id, name: NodeName) -> Self {
        Self { node, number: 0, name }
    }

    /// Whether this label replaces `other`, which is of the same node.
    pub fn replaces(&self, other: &Self) -> bool {
        (self.number, &self.name) > (other.number, &other.name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::encoding::{decode, encode};

    #[test]
    fn a_name_that_is_unsafe_to_print_can_be_neither_typed_nor_received() {
        for name in ["nas", "7", "Rack-2.example_org", &"a".repeat(63)] {
            assert_eq!(decode(&encode(&name)), Ok(name.parse::<NodeName>().unwrap()));
        }
        for name in
            ["", "-f", "two words", "<b>", "a\n", "a\u{1b}[2J", "a\u{202e}", &"a".repeat(64)]
        {
            assert!(
                name.parse::<NodeName>().is_err() && decode::<NodeName>(&encode(&name)).is_err()
            );
        }
    }
}
