//! The names and the sites that an operator gives to nodes.

use std::cmp::Ordering;
use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::{Id, Signable};

const MAX_NAME_BYTES: usize = 63;
/// The end of the id of a node that was invited with a site.
const SITE_MARK: [u8; 8] = *b"has site";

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

/// The name of a site: a place whose nodes may all fail, or turn hostile, together. It is written
/// like a [`NodeName`]. Case does not count, so that `Attic` cannot pass for a second site.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SiteName(NodeName);

/// The error for text that is not a [`SiteName`].
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error(
    "a site's name is 1 to 63 ASCII letters, digits, '.', '_' and '-', and starts with a letter or a digit"
)]
#[non_exhaustive]
pub struct InvalidSite;

impl SiteName {
    /// The name, as it was typed.
    pub fn as_str(&self) -> &str {
        self.0.as_str()
    }
}

impl Ord for SiteName {
    fn cmp(&self, other: &Self) -> Ordering {
        let [own, other] =
            [self, other].map(|it| it.as_str().bytes().map(|byte| byte.to_ascii_lowercase()));
        own.cmp(other)
    }
}

impl PartialOrd for SiteName {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for SiteName {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for SiteName {}

impl FromStr for SiteName {
    type Err = InvalidSite;

    fn from_str(name: &str) -> Result<Self, InvalidSite> {
        name.parse().map(Self).map_err(|InvalidName| InvalidSite)
    }
}

impl fmt::Display for SiteName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// What an operator says about a node. Start from [`default`](Self::default).
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Labels {
    /// What to call it.
    pub name: Option<NodeName>,
    /// Where it stands. A node with no site is a site of its own.
    pub site: Option<SiteName>,
}

impl Labels {
    /// Labels with this name and this site.
    pub fn new(name: Option<NodeName>, site: Option<SiteName>) -> Self {
        Self { name, site }
    }

    /// Whether there is neither a name nor a site.
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}

/// What the admission key signs about one node. A node cannot label itself, or it could pass for
/// another, and one site could pass for many.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct NodeLabel {
    /// The node's id.
    pub node: Id,
    /// Higher than the number of the label that this one replaces.
    pub number: u64,
    /// The node's name and site.
    pub labels: Labels,
}

impl Signable for NodeLabel {
    const PURPOSE: &'static str = "label";
}

impl NodeLabel {
    /// The label that a node has when it joins.
    pub fn first(node: Id, labels: Labels) -> Self {
        Self { node, number: 0, labels }
    }

    /// Whether this label replaces `other`, which is of the same node.
    pub fn replaces(&self, other: &Self) -> bool {
        (self.number, &self.labels) > (other.number, &other.labels)
    }
}

impl Id {
    /// Whether the node with this id was invited with a site. The node brings that label with it, and
    /// could count as a site of its own by leaving it behind. It cannot leave its id behind.
    #[doc(hidden)]
    pub fn needs_label(&self) -> bool {
        self.0.ends_with(&SITE_MARK)
    }

    pub(crate) fn needing_label(mut self) -> Self {
        self.0[32 - SITE_MARK.len()..].copy_from_slice(&SITE_MARK);
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::encoding::{decode, encode};

    #[test]
    fn sites_that_differ_only_in_case_are_one_site() {
        let [typed, same, other] =
            ["Attic", "attic", "attic2"].map(|it| it.parse::<SiteName>().unwrap());
        assert!(typed == same && typed != other && typed.as_str() == "Attic");
    }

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
