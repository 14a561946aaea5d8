//! Who votes, and how many of them it takes.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::Error;

/// The most members that a log may have.
pub const MAX_MEMBERS: usize = 64;

/// A replica's Ed25519 public key.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct MemberKey(pub [u8; 32]);

impl fmt::Display for MemberKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0[..4].iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

impl fmt::Debug for MemberKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// The replicas that vote at some height. Never empty.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Vec<MemberKey>")]
pub struct Members(Vec<MemberKey>);

impl Members {
    /// The set of `keys`. Their order and any repeats make no difference.
    pub fn new(keys: impl IntoIterator<Item = MemberKey>) -> Result<Self, Error> {
        let mut keys = Vec::from_iter(keys);
        keys.sort();
        keys.dedup();
        (1..=MAX_MEMBERS).contains(&keys.len()).then_some(Self(keys)).ok_or(Error::MemberCount)
    }

    /// The keys, ascending.
    pub fn keys(&self) -> &[MemberKey] {
        &self.0
    }

    /// Whether `key` votes.
    pub fn contains(&self, key: &MemberKey) -> bool {
        self.0.binary_search(key).is_ok()
    }

    /// How many members may be faulty or malicious.
    pub fn faults(&self) -> usize {
        (self.0.len() - 1) / 3
    }

    /// How many members it takes to decide.
    pub fn quorum(&self) -> usize {
        // Two quorums must share an honest member, or both halves of a partition could commit.
        (self.0.len() + self.faults()) / 2 + 1
    }
}

impl TryFrom<Vec<MemberKey>> for Members {
    type Error = Error;

    fn try_from(keys: Vec<MemberKey>) -> Result<Self, Error> {
        Self::new(keys)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_quorums_share_an_honest_member_and_the_honest_alone_make_one() {
        for count in 1..=MAX_MEMBERS {
            let members = Members::new((0..count).map(|n| MemberKey([n as u8; 32]))).unwrap();
            assert!(2 * members.quorum() > count + members.faults());
            assert!(members.quorum() <= count - members.faults());
        }
        assert_eq!(Members::new([]), Err(Error::MemberCount));
    }
}
