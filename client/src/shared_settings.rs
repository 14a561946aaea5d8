//! Settings that all of an owner's clients share, such as the gateway's access keys and policies.
//!
//! Each is a small object in a bucket of its own, so it is encrypted, repaired and merged as any object is. Two
//! settings never share an object. Otherwise a merge after a partition could bring back one that was deleted.

use datacube_protocol::catalog::{Answer, MAX_PAGE_ENTRIES, Query};
use datacube_protocol::records::{BucketName, ObjectName, millis_of};
use datacube_protocol::{Error, Refusal};

use crate::buckets::Bucket;
use crate::client::Client;
use crate::objects::Entry;
use crate::options::PutOptions;
use crate::settings_bucket::{BUCKET_PREFIX, bucket_names, digest, is_settings_bucket};

/// A short text is repeated in this attribute, so that one listing reads many settings.
const TEXT: &str = "text";
const MAX_LISTED_BYTES: usize = 1024;
/// A setting can be replaced between the listing and the reading of its text.
const MAX_LOST_RACES: usize = 4;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Setting {
    /// Nodes can see this.
    pub name: String,
    pub text: String,
    md5: Option<[u8; 16]>,
}

/// One owner's settings.
#[derive(Clone, Copy)]
pub struct SharedSettings<'a>(pub &'a Client);

impl SharedSettings<'_> {
    /// Whether they are kept in the bucket of this `name`, or might be.
    pub fn is_bucket(self, name: &str) -> bool {
        is_settings_bucket(&self.0.0.owner, name)
    }

    /// A hash of `text` that only the owner can make.
    pub fn digest(self, text: &str) -> [u8; 32] {
        digest(&self.0.0.owner, text)
    }

    /// How the names of a bucket's settings start. A bucket that is deleted and made again has none of the old.
    pub fn prefix_of(bucket: &Bucket) -> String {
        format!("{}{}/", Self::prefix_of_name(&bucket.name), millis_of(bucket.created))
    }

    pub fn prefix_of_name(bucket: &BucketName) -> String {
        format!("buckets/{bucket}/")
    }

    /// Up to `limit` of those whose names start with `prefix`, in order. The result is never provisional. A long
    /// text is not fetched if it is among those that were read `earlier`.
    pub async fn read(
        self,
        prefix: &str,
        limit: usize,
        earlier: &[Setting],
    ) -> Result<Vec<Setting>, Error> {
        let Some(bucket) = self.find().await? else { return Ok(Vec::new()) };
        let mut all = Vec::new();
        let mut after = None;
        loop {
            let room = (limit - all.len()).min(MAX_PAGE_ENTRIES);
            let page = match self.0.list(&bucket, prefix, after.as_deref(), room).await {
                Err(Error::Refused(Refusal::NoSuchBucket)) => return Ok(all),
                page => page?,
            };
            require_current(page.is_provisional)?;
            for entry in page.entries {
                all.extend(self.setting(&bucket, entry, earlier).await?);
            }
            after = page.next;
            if after.is_none() || all.len() >= limit {
                return Ok(all);
            }
        }
    }

    /// `None` if it has just been deleted.
    async fn setting(
        self,
        bucket: &BucketName,
        mut entry: Entry,
        earlier: &[Setting],
    ) -> Result<Option<Setting>, Error> {
        let known = || {
            earlier
                .iter()
                .find(|it| it.md5.is_some() && it.md5 == entry.md5)
                .map(|it| it.text.clone())
        };
        if let Some(text) = entry.attributes.remove(TEXT).or_else(known) {
            return Ok(Some(Setting { name: entry.key, text, md5: entry.md5 }));
        }
        let name = ObjectName::new(bucket.clone(), entry.key)?;
        for _ in 0..MAX_LOST_RACES {
            let object = match self.0.open(&name).await {
                Err(Error::NotFound) => return Ok(None),
                object => object?,
            };
            require_current(object.is_provisional())?;
            let mut bytes = Vec::new();
            match self.0.read(&object, .., &mut bytes).await {
                Err(Error::Replaced) => continue,
                outcome => outcome?,
            };
            let text = String::from_utf8_lossy(&bytes).into();
            return Ok(Some(Setting { name: name.key().into(), text, md5: object.entry().md5 }));
        }
        Err(Error::Replaced)
    }

    /// Unless it `may_replace` one, this fails with [`Error::Unmet`] if a setting has that name.
    pub async fn write(self, name: &str, text: &str, may_replace: bool) -> Result<(), Error> {
        let name = ObjectName::new(self.find_or_create().await?, name)?;
        let mut options = PutOptions::default();
        options
            .attributes
            .extend((text.len() <= MAX_LISTED_BYTES).then(|| (TEXT.into(), text.into())));
        let staged = self.0.stage(&name, text.as_bytes(), &options).await?;
        match may_replace {
            true => staged.commit().await.map(drop),
            false => staged.commit_if(|old| old.is_none()).await.map(drop),
        }
    }

    /// Returns whether there was such a setting.
    pub async fn delete(self, name: &str) -> Result<bool, Error> {
        let Some(bucket) = self.find().await? else { return Ok(false) };
        match self.0.delete(&ObjectName::new(bucket, name)?).await {
            Err(Error::NotFound | Error::Refused(Refusal::NoSuchBucket)) => Ok(false),
            outcome => outcome.map(|()| true),
        }
    }

    /// This asks only about names that are on the owner's list, so that no node learns one early.
    async fn find(self) -> Result<Option<BucketName>, Error> {
        let Self(client) = self;
        if let Some(known) = client.0.settings_bucket.get() {
            return Ok(Some(known.clone()));
        }
        let query = Query::Buckets { after: Some(BUCKET_PREFIX.parse()?) };
        let reading = client.read_catalog(query, false).await?;
        require_current(reading.is_provisional)?;
        let Answer::Buckets { records, .. } = reading.answer else { return Err(Error::Forged) };
        let is_listed = |name: &BucketName| records.iter().any(|it| it.unverified().name == *name);
        for name in Vec::from_iter(bucket_names(&client.0.owner).filter(is_listed)) {
            match client.bucket_record(&name).await {
                Err(Error::Refused(Refusal::NoSuchBucket | Refusal::NotOwner)) => {}
                record => {
                    return record
                        .map(|_| Some(client.0.settings_bucket.get_or_init(|| name).clone()));
                }
            }
        }
        Ok(None)
    }

    async fn find_or_create(self) -> Result<BucketName, Error> {
        let Self(client) = self;
        if let Some(found) = self.find().await? {
            return Ok(found);
        }
        for name in Vec::from_iter(bucket_names(&client.0.owner)) {
            match client.create_bucket(&name, &client.new_bucket_settings(&name).await, "").await {
                Err(Error::Refused(Refusal::NotOwner)) => {}
                outcome => {
                    return outcome.map(|_| client.0.settings_bucket.get_or_init(|| name).clone());
                }
            }
        }
        Err(Refusal::NotOwner.into())
    }
}

impl Client {
    pub(crate) async fn delete_settings_of(&self, bucket: &Bucket) -> Result<(), Error> {
        let settings = SharedSettings(self);
        for setting in settings.read(&SharedSettings::prefix_of(bucket), usize::MAX, &[]).await? {
            settings.delete(&setting.name).await?;
        }
        Ok(())
    }
}

/// A stale setting could let in someone whose access has been taken away.
fn require_current(is_provisional: bool) -> Result<(), Error> {
    let message = "the cluster that has the access settings does not answer";
    if is_provisional { Err(Error::Unavailable(message.into())) } else { Ok(()) }
}
