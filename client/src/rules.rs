//! A bucket's rules: versioning, locks and lifecycle.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use datacube_overlay::encoding;
use datacube_protocol::catalog::{Answer, Operation, Query};
use datacube_protocol::records::{
    BucketName, DefaultRetention, ExpiryRule, MAX_KEY_BYTES, MAX_TAGS, RulesRecord,
    VersionSettings, Versioning, due, millis_of, time_of,
};
use datacube_protocol::{Error, Level, Refusal};
use futures_util::future::BoxFuture;
use serde::{Deserialize, Serialize};

use crate::client::Client;
use crate::encryption::{Attributes, ObjectKey, TAG_PREFIX, hash_tag};

/// The longest that a version can be locked for at once: 100 years.
pub const MAX_RETENTION: Duration = Duration::from_secs(36_525 * 86_400);
const MAX_LOST_RACES: usize = 10;

/// What a bucket keeps, and for how long. The nodes enforce it, with no owner online.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct BucketRules {
    /// Once it has been enabled, it can be suspended but never turned off.
    pub versioning: Versioning,
    /// Whether versions can be locked. It needs versioning to be enabled, and neither can be undone afterwards.
    pub allows_locks: bool,
    /// The retention of each new version that does not ask for another.
    pub default_retention: Option<DefaultRetention>,
    /// What expires. If several rules apply to something, the soonest does.
    pub lifecycle: Vec<LifecycleRule>,
}

/// Has the nodes delete what has reached some age. An age of whole days ends at the next midnight UTC, as in S3.
/// A locked version is removed only once its lock has ended.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LifecycleRule {
    /// A name for the rule.
    pub id: String,
    /// Whether the rule is kept but not carried out.
    pub is_disabled: bool,
    /// The rule is for the keys that start with this.
    pub prefix: String,
    /// It is for the versions that have all these [tags](crate::TAG_PREFIX).
    pub tags: BTreeMap<String, String>,
    /// It is for the versions with more bytes than this.
    pub larger_than: Option<u64>,
    /// It is for the versions with fewer bytes than this.
    pub smaller_than: Option<u64>,
    /// The age at which an object is deleted. With versioning, that adds a delete marker.
    pub expire_after: Option<Duration>,
    /// The time from which objects are deleted, whatever their age.
    pub expire_from: Option<SystemTime>,
    /// How long a version is kept once it has been overwritten or deleted.
    pub keep_versions_for: Option<Duration>,
    /// How many of each key's newest old versions are kept regardless of that.
    pub keep_versions: u8,
    /// Whether a delete marker is removed once its key has no other version.
    pub removes_lone_markers: bool,
    /// The age at which an unfinished multipart upload is aborted. Only the prefix applies to this.
    pub abort_uploads_after: Option<Duration>,
}

impl LifecycleRule {
    /// When this rule deletes the object with this `key`, `size` and `attributes`, which was `written` then.
    #[doc(hidden)]
    pub fn expiry_of(
        &self,
        key: &str,
        size: u64,
        attributes: &Attributes,
        written: SystemTime,
    ) -> Option<SystemTime> {
        let has = |(key, value): (&String, &String)| {
            attributes.get(&format!("{TAG_PREFIX}{key}")) == Some(value)
        };
        let applies = self.applies_to(key)
            && self.tags.iter().all(has)
            && self.larger_than.is_none_or(|limit| size > limit)
            && self.smaller_than.is_none_or(|limit| size < limit);
        let by_age = self.expire_after.map(|age| time_of(due(millis_of(written), age)));
        by_age.into_iter().chain(self.expire_from).min().filter(|_| applies)
    }

    /// When this rule aborts an upload to `key` that was `started` then.
    #[doc(hidden)]
    pub fn abort_of(&self, key: &str, started: SystemTime) -> Option<SystemTime> {
        self.abort_uploads_after
            .filter(|_| self.applies_to(key))
            .map(|age| time_of(due(millis_of(started), age)))
    }

    fn applies_to(&self, key: &str) -> bool {
        !self.is_disabled && key.starts_with(&self.prefix)
    }
}

impl BucketRules {
    /// Checks that these rules may follow `old`.
    fn check(&self, old: &Self) -> Result<(), Error> {
        let is_too_long =
            |it: &LifecycleRule| it.prefix.len() > MAX_KEY_BYTES || it.tags.len() > MAX_TAGS;
        let period = self.default_retention.map(|it| it.period);
        let rule = match self {
            _ if old.allows_locks && !self.allows_locks => {
                "a bucket that allows locks always will".into()
            }
            _ if self.allows_locks && self.versioning != Versioning::Enabled => {
                "versioning must stay on in a bucket that allows locks".into()
            }
            _ if old.versioning != Versioning::Off && self.versioning == Versioning::Off => {
                "versioning has been on, so it can only be suspended".into()
            }
            _ if period.is_some() && !self.allows_locks => {
                "a default retention needs a bucket that allows locks".into()
            }
            _ if period.is_some_and(|it| it.is_zero() || it > MAX_RETENTION) => {
                "a retention is more than nothing, and at most 100 years".into()
            }
            _ if self.lifecycle.iter().any(is_too_long) => {
                format!(
                    "a lifecycle rule has a prefix of at most {MAX_KEY_BYTES} bytes, and at most {MAX_TAGS} tags"
                )
            }
            _ => return Ok(()),
        };
        Err(Error::Invalid(rule))
    }
}

impl Client {
    /// Looks up the rules of one of the owner's buckets.
    pub fn bucket_rules<'a>(
        &'a self,
        bucket: &'a BucketName,
    ) -> BoxFuture<'a, Result<BucketRules, Error>> {
        Box::pin(async move {
            if !self.knows_versions(bucket).await? {
                return Ok(BucketRules::default());
            }
            let answer = self.read_catalog(Query::Rules(bucket.clone()), false).await?.answer;
            Ok(self.rules_in(bucket, answer)?.0)
        })
    }

    /// Changes the rules of one of the owner's buckets, and returns the new rules. `change` is called again if
    /// someone else changes them meanwhile.
    ///
    /// Once a bucket has had rules, clients of release 0.1 cannot use it.
    pub async fn change_bucket_rules(
        &self,
        bucket: &BucketName,
        change: impl Fn(&mut BucketRules) -> Result<(), Error> + Sync,
    ) -> Result<BucketRules, Error> {
        self.require_rules().await?;
        let mut submitted = None;
        for _ in 0..MAX_LOST_RACES {
            let (answer, _) =
                self.0.session.ask(&self.owner(), Query::Rules(bucket.clone()), false).await?;
            let (old, revision) = self.rules_in(bucket, answer)?;
            let mut new = old.clone();
            if submitted.as_ref() != Some(&old) {
                change(&mut new)?;
            }
            if new == old {
                if old.lifecycle.iter().any(|rule| !rule.tags.is_empty()) {
                    self.hash_earlier_tags(bucket).await?;
                }
                return Ok(old);
            }
            new.check(&old)?;
            let record = self.rules_record(bucket, &new, revision + 1)?;
            self.0.session.submit(&Operation::SetRules(self.signed(record))).await?;
            submitted = Some(new);
        }
        Err(Refusal::Superseded.into())
    }

    /// Fails with [`Error::NeedsUpgrade`] unless the network's buckets can have rules.
    #[doc(hidden)]
    pub async fn require_rules(&self) -> Result<(), Error> {
        self.require_level(Level::TWO, "keeping versions or expiring objects").await
    }

    /// The rules, and their revision.
    fn rules_in(&self, bucket: &BucketName, answer: Answer) -> Result<(BucketRules, u64), Error> {
        let Answer::Rules(settings, signed) = answer else { return Err(Error::Forged) };
        let revision = settings.map_or(0, |it| it.revision);
        let Some(signed) = signed else { return Ok((BucketRules::default(), revision)) };
        let record = self.signed_by(&self.owner(), &signed)?;
        if record.bucket != *bucket {
            return Err(Error::Forged);
        }
        let VersionSettings { versioning, allows_locks, default_retention, .. } = record.settings;
        let opened = ObjectKey::of_rules(&self.0.owner).open_salted(&record.sealed);
        let lifecycle = opened.ok().and_then(|it| encoding::decode::<Vec<_>>(&it).ok());
        // Someone with the owner's key may have signed rules that hide what the nodes were told. The owner must
        // still see those, to remove them.
        let lifecycle = lifecycle.filter(|it| self.expiries(bucket, it) == record.expiries);
        let lifecycle = lifecycle.unwrap_or_else(|| record.expiries.iter().map(unnamed).collect());
        Ok((BucketRules { versioning, allows_locks, default_retention, lifecycle }, revision))
    }

    fn rules_record(
        &self,
        bucket: &BucketName,
        rules: &BucketRules,
        revision: u64,
    ) -> Result<RulesRecord, Error> {
        let BucketRules { versioning, allows_locks, default_retention, ref lifecycle } = *rules;
        let salt = self.runtime().environment.random();
        let record = RulesRecord {
            bucket: bucket.clone(),
            settings: VersionSettings { versioning, allows_locks, default_retention, revision },
            expiries: self.expiries(bucket, lifecycle),
            sealed: ObjectKey::of_rules(&self.0.owner)
                .seal_salted(salt, &encoding::encode(lifecycle)),
        };
        match encoding::encode(&record).len() {
            ..=RulesRecord::MAX_BYTES => Ok(record),
            bytes => Err(Error::Invalid(format!(
                "a bucket's lifecycle rules may take {} bytes, which is about 300 rules, and these take {bytes}",
                RulesRecord::MAX_BYTES
            ))),
        }
    }

    fn expiries(&self, bucket: &BucketName, lifecycle: &[LifecycleRule]) -> Vec<ExpiryRule> {
        let expiry = |rule: &LifecycleRule| ExpiryRule {
            prefix: rule.prefix.clone(),
            tags: rule
                .tags
                .iter()
                .map(|(key, value)| hash_tag(&self.0.owner, bucket, key, value))
                .collect(),
            larger_than: rule.larger_than,
            smaller_than: rule.smaller_than,
            current_after: rule.expire_after,
            current_from: rule.expire_from.map(millis_of),
            old_after: rule.keep_versions_for,
            old_kept: rule.keep_versions,
            removes_lone_markers: rule.removes_lone_markers,
            uploads_after: rule.abort_uploads_after,
        };
        lifecycle.iter().filter(|rule| !rule.is_disabled).map(expiry).collect()
    }
}

/// What can be told of a rule without its encrypted form.
fn unnamed(rule: &ExpiryRule) -> LifecycleRule {
    LifecycleRule {
        id: "unreadable".into(),
        is_disabled: false,
        prefix: rule.prefix.clone(),
        tags: BTreeMap::from_iter(rule.tags.first().map(|_| ("unreadable".into(), String::new()))),
        larger_than: rule.larger_than,
        smaller_than: rule.smaller_than,
        expire_after: rule.current_after,
        expire_from: rule.current_from.map(time_of),
        keep_versions_for: rule.old_after,
        keep_versions: rule.old_kept,
        removes_lone_markers: rule.removes_lone_markers,
        abort_uploads_after: rule.uploads_after,
    }
}
