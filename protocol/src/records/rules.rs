//! A bucket's rules for versions, locks and expiry. The owner signs them, and the nodes carry them out.

use std::time::Duration;

use bytes::Bytes;
use datacube_overlay::{Id, Signable, Signed, encoding};
use serde::{Deserialize, Serialize};

use super::lock::DefaultRetention;
use super::name::BucketName;

const DAY_MILLIS: u64 = 86_400_000;

/// Whether a bucket keeps what is overwritten or deleted.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Versioning {
    /// Versioning has never been turned on. Each key has one version, whose id is `null`.
    #[default]
    Off,
    /// Each write adds a version, and each deletion a delete marker.
    Enabled,
    /// Versions that exist are kept, but each write or deletion replaces the version `null`.
    Suspended,
}

/// The part of a bucket's rules that each write needs.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct VersionSettings {
    pub versioning: Versioning,
    pub allows_locks: bool,
    pub default_retention: Option<DefaultRetention>,
    /// One more than the revision of the rules that these replace. The first is 1.
    pub revision: u64,
}

impl VersionSettings {
    /// Of two sets of rules, the higher stands. So neither locks nor versioning can be undone.
    pub(crate) fn rank(&self) -> (bool, bool, u64) {
        (self.allows_locks, self.versioning != Versioning::Off, self.revision)
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct RulesRecord {
    pub bucket: BucketName,
    pub settings: VersionSettings,
    pub expiries: Vec<ExpiryRule>,
    /// The lifecycle rules as the owner gave them, with their names and tags, encrypted.
    pub sealed: Bytes,
}

impl Signable for RulesRecord {
    const PURPOSE: &'static str = "rules";
}

impl RulesRecord {
    /// The limit on the encoded record, which must fit in an operation.
    pub const MAX_BYTES: usize = 60 << 10;

    pub fn is_well_formed(&self) -> bool {
        let VersionSettings { versioning, allows_locks, default_retention, .. } = self.settings;
        (allows_locks || default_retention.is_none())
            && (!allows_locks || versioning == Versioning::Enabled)
    }

    /// The longest prefix of every rule's prefix.
    pub fn common_prefix(&self) -> &str {
        let mut common = self.expiries.first().map_or("", |rule| &rule.prefix);
        for rule in &self.expiries {
            let shared = common.chars().zip(rule.prefix.chars()).take_while(|(a, b)| a == b);
            common = &common[..shared.map(|(it, _)| it.len_utf8()).sum()];
        }
        common
    }

    /// The subject of the clock readings for an expiry under these rules.
    pub fn subject(signed: &Signed<Self>) -> Id {
        Id(encoding::digest("datacube rules 1", signed))
    }
}

/// A tag's key and value, hashed under the owner's key.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct TagHash(pub [u8; 16]);

/// One lifecycle rule, as the nodes see it.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ExpiryRule {
    pub prefix: String,
    /// A version must have all of these.
    pub tags: Vec<TagHash>,
    pub larger_than: Option<u64>,
    pub smaller_than: Option<u64>,
    /// The age at which a current version expires.
    pub current_after: Option<Duration>,
    /// The time from which every current version expires, in milliseconds since 1970.
    pub current_from: Option<u64>,
    /// How long a version is kept once it is no longer current.
    pub old_after: Option<Duration>,
    /// So many of the newest old versions are kept regardless.
    pub old_kept: u8,
    /// Whether a delete marker is removed once it is its key's only version.
    pub removes_lone_markers: bool,
    /// The age at which an unfinished multipart upload is aborted.
    pub uploads_after: Option<Duration>,
}

impl ExpiryRule {
    pub(crate) fn matches(&self, key: &str, size: u64, tags: &[TagHash]) -> bool {
        key.starts_with(&self.prefix)
            && self.tags.iter().all(|tag| tags.contains(tag))
            && self.larger_than.is_none_or(|limit| size > limit)
            && self.smaller_than.is_none_or(|limit| size < limit)
    }

    /// Whether the rule does more than abort uploads.
    pub fn is_for_versions(&self) -> bool {
        self.current_after.or(self.old_after).is_some()
            || self.current_from.is_some()
            || self.removes_lone_markers
    }

    /// The next time at which this rule can apply to something that is written at the time `millis`.
    pub fn soonest_after(&self, millis: u64) -> Option<u64> {
        let ages = [self.current_after, self.old_after, self.uploads_after].into_iter().flatten();
        ages.map(|age| due(millis, age)).chain(self.current_from.filter(|it| *it > millis)).min()
    }
}

/// When something from the time `millis` reaches `age`. As in S3, whole days end at the next midnight UTC.
pub fn due(millis: u64, age: Duration) -> u64 {
    let age = age.as_millis().try_into().unwrap_or(u64::MAX);
    let exact = millis.saturating_add(age);
    match age % DAY_MILLIS {
        0 => exact.checked_next_multiple_of(DAY_MILLIS).unwrap_or(u64::MAX),
        _ => exact,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The example in S3's guide: 15 January 2014 at 10:30 and three days give the start of the 19th.
    #[test]
    fn whole_days_end_at_midnight_and_other_ages_exactly() {
        let written = 1_389_781_800_000;
        assert_eq!(due(written, Duration::from_secs(3 * 86_400)), 1_390_089_600_000);
        assert_eq!(due(written, Duration::from_secs(90)), written + 90_000);
        assert_eq!(due(written, Duration::MAX), u64::MAX);
    }
}
