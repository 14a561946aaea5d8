//! Claiming buckets, and their settings.

use datacube_codec::online::Code;
use datacube_planner::classes::MAX_COPIES;
use tokio::time::Instant;

use super::{Client, PutOptions};
use crate::catalog::{Answer, Operation, Query};
use crate::records::{BucketName, BucketRecord, Class, Enrolment};
use crate::runtime::lock;
use crate::{Error, Refusal};

const MAX_REMEMBERED_BUCKETS: usize = 1024;
const MAX_STRETCH: f64 = 4.0;
const MAX_NINES: u8 = 9;

/// How a bucket's objects are kept, unless a write says otherwise.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct BucketSettings {
    /// Their class.
    pub class: Class,
    /// For `replicated`: how many copies, from 1 to 16.
    pub copies: u8,
    /// For `archive`, `private` and `auto`: the availability to aim at, from 1 to 9 nines.
    pub nines: u8,
    /// For `hybrid` and `lean`: how many times its size a segment's shards add up to, from 1 to 4.
    pub stretch: f64,
}

impl Default for BucketSettings {
    fn default() -> Self {
        Self { class: Class::default(), copies: 3, nines: 5, stretch: 1.5 }
    }
}

impl BucketSettings {
    fn of(record: &BucketRecord) -> Self {
        let stretch = f64::from(record.shards) / f64::from(Code::standard().least_shards());
        Self { class: record.class, copies: record.copies, nines: record.nines, stretch }
    }

    fn record(&self, name: &BucketName, revision: u64) -> BucketRecord {
        let Self { class, copies, nines, .. } = *self;
        BucketRecord { name: name.clone(), shards: self.shards(), class, copies, nines, revision }
    }

    pub(super) fn shards(&self) -> u32 {
        (f64::from(Code::standard().least_shards()) * self.stretch).ceil() as u32
    }

    pub(super) fn check(&self) -> Result<(), Error> {
        let rule = match self {
            _ if !(1.0..=MAX_STRETCH).contains(&self.stretch) => {
                format!("the stretch must be from 1 to {MAX_STRETCH}")
            }
            _ if !(1..=MAX_COPIES).contains(&self.copies.into()) => {
                format!("there must be from 1 to {MAX_COPIES} copies")
            }
            _ if !(1..=MAX_NINES).contains(&self.nines) => {
                format!("the target must be from 1 to {MAX_NINES} nines")
            }
            _ => return Ok(()),
        };
        Err(Error::Invalid(rule))
    }

    /// These, but for what `options` say.
    pub(super) fn under(self, options: &PutOptions) -> Self {
        Self {
            class: options.class.unwrap_or(self.class),
            copies: options.copies.unwrap_or(self.copies),
            nines: options.nines.unwrap_or(self.nines),
            stretch: self.stretch,
        }
    }
}

impl Client {
    /// The settings of one of the owner's buckets.
    pub async fn bucket_settings(&self, bucket: &BucketName) -> Result<BucketSettings, Error> {
        Ok(BucketSettings::of(&self.bucket(bucket).await?))
    }

    /// Gives `bucket` these `settings`, and makes it if there is none. Its objects stay as they are.
    /// Other clients go by the old settings for up to half a minute.
    pub async fn configure_bucket(
        &self,
        bucket: &BucketName,
        settings: &BucketSettings,
    ) -> Result<(), Error> {
        settings.check()?;
        let old = self.bucket_or_claim(bucket, settings).await?;
        let new = settings.record(bucket, old.revision.saturating_add(1));
        if old != settings.record(bucket, old.revision) {
            self.0.session.submit(&Operation::Claim(self.signed(new.clone()))).await?;
            if self.bucket(bucket).await? != new {
                return Err(Refusal::Superseded.into());
            }
        }
        Ok(())
    }

    /// How a write with these `options` is to be kept. Makes the bucket if there is none.
    pub(super) async fn settings_for(
        &self,
        bucket: &BucketName,
        options: &PutOptions,
    ) -> Result<BucketSettings, Error> {
        let first = BucketSettings { stretch: options.stretch, ..BucketSettings::default() };
        first.under(options).check()?;
        let known = lock(&self.0.buckets).get(bucket).copied();
        let settings = match known.filter(|(when, _)| when.elapsed() < self.peers().tempo().round())
        {
            Some((_, settings)) => settings,
            None => BucketSettings::of(&self.bucket_or_claim(bucket, &first).await?),
        };
        settings.under(options).check().map(|()| settings.under(options))
    }

    async fn bucket_or_claim(
        &self,
        name: &BucketName,
        settings: &BucketSettings,
    ) -> Result<BucketRecord, Error> {
        match self.bucket(name).await {
            Err(Error::Refused(Refusal::NoSuchBucket)) => {
                self.claim(name, settings).await?;
                self.bucket(name).await
            }
            other => other,
        }
    }

    async fn bucket(&self, name: &BucketName) -> Result<BucketRecord, Error> {
        let (answer, _) =
            self.0.session.ask(&self.owner(), Query::Bucket(name.clone()), false).await?;
        let (record, known) = (self.own_bucket(name, answer)?, &mut *lock(&self.0.buckets));
        if known.len() == MAX_REMEMBERED_BUCKETS {
            known.pop_first();
        }
        known.insert(name.clone(), (Instant::now(), BucketSettings::of(&record)));
        Ok(record)
    }

    pub(super) fn own_bucket(
        &self,
        name: &BucketName,
        answer: Answer,
    ) -> Result<BucketRecord, Error> {
        match answer {
            Answer::Bucket(signed) if signed.unverified().name == *name => {
                self.signed_by(&self.owner(), &signed).cloned()
            }
            _ => Err(Error::Forged),
        }
    }

    pub(super) async fn claim(
        &self,
        name: &BucketName,
        settings: &BucketSettings,
    ) -> Result<(), Error> {
        self.0.session.submit(&Operation::Enrol(self.signed(Enrolment(name.clone())))).await?;
        self.0
            .session
            .submit(&Operation::Claim(self.signed(settings.record(name, 0))))
            .await
            .map(drop)
    }
}
