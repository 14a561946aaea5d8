//! Creating, configuring and deleting buckets.

use std::time::SystemTime;

use datacube_protocol::catalog::{Answer, Operation, Query};
use datacube_protocol::records::{
    BucketName, BucketRecord, Class, Enrolment, MAX_REGION_BYTES, time_of,
};
use datacube_protocol::sync::lock;
use datacube_protocol::{Error, Refusal};
use futures_util::future::BoxFuture;
use tokio::time::Instant;

use crate::client::Client;
use crate::options::{BucketSettings, PutOptions};

const MAX_REMEMBERED_BUCKETS: usize = 1024;
const MAX_LOST_RACES: usize = 10;

/// One of an owner's buckets.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Bucket {
    /// The bucket's name.
    pub name: BucketName,
    /// When the bucket was created, by the clock of the client that created it.
    pub created: SystemTime,
    /// The region that is reported to S3 clients, or an empty string. It has no other effect.
    pub region: String,
    /// How new objects in the bucket are stored.
    pub settings: BucketSettings,
}

impl Bucket {
    fn of(record: BucketRecord) -> Self {
        let created = time_of(record.created_millis);
        let settings = BucketSettings::of(&record);
        Self { name: record.name, created, region: record.region, settings }
    }
}

impl Client {
    /// Looks up one of the owner's buckets.
    pub async fn bucket(&self, name: &BucketName) -> Result<Bucket, Error> {
        let record = self.own_bucket(
            name,
            self.read_catalog(Query::Bucket(name.clone()), false).await?.answer,
        )?;
        Ok(Bucket::of(record))
    }

    /// Creates a bucket, unless the owner already has it. Returns whether this call created the
    /// bucket. The [`region`](Bucket::region) may be at most 64 bytes long.
    pub async fn create_bucket(
        &self,
        name: &BucketName,
        settings: &BucketSettings,
        region: &str,
    ) -> Result<bool, Error> {
        settings.check()?;
        self.require_class(settings.class).await?;
        if region.len() > MAX_REGION_BYTES {
            return Err(Error::Invalid(format!(
                "a region's name is at most {MAX_REGION_BYTES} bytes"
            )));
        }
        // Read the last revision before checking that the bucket exists. A bucket that is created
        // in between then has the same revision as ours, and is never replaced.
        let revision =
            match self.0.session.ask(&self.owner(), Query::Claim(name.clone()), false).await {
                Err(Error::Refused(Refusal::NoSuchBucket)) => 0,
                Ok((Answer::Bucket(last), _)) => last.unverified().revision.saturating_add(1),
                other => return other.and(Err(Error::Forged)),
            };
        match self.bucket_record(name).await {
            Err(Error::Refused(Refusal::NoSuchBucket)) => {}
            existing => return existing.map(|_| false),
        }
        let BucketSettings { class, copies, nines, .. } = *settings;
        let record = BucketRecord {
            name: name.clone(),
            shards: settings.shards(),
            class,
            copies,
            nines,
            revision,
            created_millis: self.now_millis(),
            region: region.into(),
            is_deleted: false,
        };
        self.enrol_bucket(&record).await?;
        Ok(self.claim(&record).await? == record)
    }

    /// Changes the settings of `bucket`, and creates the bucket if it does not exist. Existing
    /// objects do not change. Other clients may use the old settings for up to 30 seconds.
    pub async fn configure_bucket(
        &self,
        bucket: &BucketName,
        settings: &BucketSettings,
    ) -> Result<(), Error> {
        self.create_bucket(bucket, settings, "").await?;
        let old = self.bucket_record(bucket).await?;
        if old != settings.apply_to(old.clone()) {
            let new = settings.apply_to(BucketRecord {
                revision: old.revision.saturating_add(1),
                is_deleted: false,
                ..old
            });
            self.enrol_bucket(&new).await?;
            if self.claim(&new).await? != new {
                return Err(Refusal::Superseded.into());
            }
        }
        Ok(())
    }

    /// Deletes a bucket that has no objects, old versions or delete markers. That aborts its multipart uploads,
    /// and ends its rules. Only the same owner can use the bucket's name again.
    pub async fn delete_bucket(&self, name: &BucketName) -> Result<(), Error> {
        for _ in 0..MAX_LOST_RACES {
            let old = self.bucket_record(name).await?;
            if !self.list_versions(name, "", "", None, 1).await?.versions.is_empty() {
                return Err(Refusal::NotEmpty.into());
            }
            self.abort_multiparts(name).await?;
            let new =
                BucketRecord { revision: old.revision.saturating_add(1), is_deleted: true, ..old };
            match self.claim(&new).await {
                Err(Error::Refused(Refusal::NoSuchBucket)) => {
                    // If this fails, the bucket stays on the owner's list, which only makes listing
                    // the buckets a little slower.
                    let _ = self.enrol_bucket(&new).await;
                    // Any that are left apply to no bucket.
                    let _ = Box::pin(self.delete_settings_of(&Bucket::of(new))).await;
                    return Ok(());
                }
                // The bucket was deleted, and has since been created again.
                Ok(now) if now.created_millis != new.created_millis => return Ok(()),
                outcome => drop(outcome?),
            }
        }
        Err(Refusal::Superseded.into())
    }

    /// The settings for a write: those of the bucket, overridden by `options`. Creates the bucket
    /// if it is missing and `options` allow that.
    pub(crate) fn settings_for<'a>(
        &'a self,
        bucket: &'a BucketName,
        options: &'a PutOptions,
    ) -> BoxFuture<'a, Result<BucketSettings, Error>> {
        Box::pin(async move {
            let first = BucketSettings { stretch: options.stretch, ..BucketSettings::default() };
            first.under(options).check()?;
            let known = lock(&self.0.buckets).get(bucket).copied();
            let settings = match known
                .filter(|(when, _)| when.elapsed() < self.peers().timers().audit_interval())
            {
                Some((_, settings)) => settings,
                None => BucketSettings::of(&match self.bucket_record(bucket).await {
                    Err(Error::Refused(Refusal::NoSuchBucket)) if options.makes_bucket => {
                        let class = self.new_bucket_settings(bucket).await.class;
                        self.create_bucket(bucket, &BucketSettings { class, ..first }, "").await?;
                        self.bucket_record(bucket).await?
                    }
                    record => record?,
                }),
            };
            let settings = settings.under(options);
            settings.check()?;
            self.require_class(settings.class).await.map(|()| settings)
        })
    }

    async fn require_class(&self, class: Class) -> Result<(), Error> {
        self.require_level(class.level(), "the erasure class").await
    }

    pub(crate) fn forget_bucket(&self, name: &BucketName) {
        lock(&self.0.buckets).remove(name);
    }

    /// Reads a bucket's record from the voters, never provisionally, and caches its settings.
    /// Writes use this, since they need the voters anyway.
    pub(crate) async fn bucket_record(&self, name: &BucketName) -> Result<BucketRecord, Error> {
        let answer = self.0.session.ask(&self.owner(), Query::Bucket(name.clone()), false).await;
        let record = self.own_bucket(name, answer.inspect_err(|_| self.forget_bucket(name))?.0)?;
        let known = &mut *lock(&self.0.buckets);
        if known.len() == MAX_REMEMBERED_BUCKETS {
            known.pop_first();
        }
        known.insert(name.clone(), (Instant::now(), BucketSettings::of(&record)));
        Ok(record)
    }

    fn own_bucket(&self, name: &BucketName, answer: Answer) -> Result<BucketRecord, Error> {
        match answer {
            Answer::Bucket(signed) if signed.unverified().name == *name => {
                self.signed_by(&self.owner(), &signed).cloned()
            }
            _ => Err(Error::Forged),
        }
    }

    async fn enrol_bucket(&self, record: &BucketRecord) -> Result<bool, Error> {
        let enrolment = Enrolment {
            name: record.name.clone(),
            revision: record.revision,
            is_struck_off: record.is_deleted,
        };
        self.0.session.submit(&Operation::Enrol(self.signed(enrolment))).await
    }

    /// Submits `record`, and returns the bucket's record as it is afterwards. The two differ if
    /// another record took the same revision first.
    async fn claim(&self, record: &BucketRecord) -> Result<BucketRecord, Error> {
        self.0.session.submit(&Operation::Claim(self.signed(record.clone()))).await?;
        self.bucket_record(&record.name).await
    }
}
