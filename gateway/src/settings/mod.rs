//! What a gateway knows of the settings that the owner's gateways share.
//!
//! Anyone but the owner is let in only on settings that were read less than [`MAX_AGE`] before the request. So a
//! revocation takes effect everywhere within that time, also at a gateway that has been cut off.

mod bucket;
mod cache;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use datacube_client::shared_settings::SharedSettings;
use datacube_client::{BucketName, Client, Error, Refusal};
use tokio::time::{Instant, timeout};

pub(crate) use self::bucket::{BucketConfig, Kind, OWNER_ENFORCED, from_xml, read, to_xml, write};
use self::cache::Cache;
use crate::access::{Access, AccessKey, Link};
use crate::call::bucket;
use crate::failure::Result;

/// With the second that a request may take before it is decided again, this is under ten seconds.
const MAX_AGE: Duration = Duration::from_secs(8);
/// How long the owner's own keys wait for a bucket's settings, before going on with the last that were read.
const OWNERS_WAIT: Duration = Duration::from_secs(3);
const PROBE_TIMEOUT: Duration = Duration::from_secs(3);

pub(crate) struct Settings {
    client: Client,
    buckets: Cache<BucketConfig>,
    /// By [group](AccessKey::group_of), and then by id.
    keys: Cache<BTreeMap<String, Arc<AccessKey>>>,
    links: Cache<Option<Arc<Link>>>,
    probes: Cache<()>,
}

impl Settings {
    pub(crate) fn new(client: Client) -> Self {
        Self {
            client,
            buckets: Cache::new(),
            keys: Cache::new(),
            links: Cache::new(),
            probes: Cache::new(),
        }
    }

    /// A key that is not known is looked for again, so a new one works at once.
    pub(crate) async fn key(&self, id: &str) -> Result<Option<Arc<AccessKey>>> {
        let Some(group) = AccessKey::group_of(id) else { return Ok(None) };
        let load = |_| {
            let (client, group) = (self.client.clone(), group.clone());
            async move {
                let settings = SharedSettings(&client).read(&group, usize::MAX, &[]).await?;
                let keys = settings.iter().filter_map(|it| AccessKey::parse(&it.text));
                Ok(keys.map(|key| (key.keys.access_key().into(), Arc::new(key))).collect())
            }
        };
        let asked = Instant::now();
        match self.keys.get(&group, asked, MAX_AGE, load).await?.get(id) {
            Some(key) => Ok(Some(key.clone())),
            None => Ok(self.keys.get(&group, asked, Duration::ZERO, load).await?.get(id).cloned()),
        }
    }

    pub(crate) async fn link(&self, token: &str) -> Result<Option<Arc<Link>>> {
        let access = Access::new(self.client.clone());
        let Some(id) = access.id_in(token) else { return Ok(None) };
        let load = |_| {
            let (access, id) = (access.clone(), id.to_owned());
            async move { Ok(access.link(&id).await?.map(Arc::new)) }
        };
        Ok((*self.links.get(id, Instant::now(), MAX_AGE, load).await?).clone())
    }

    /// A bucket that is missing is looked for again, so a new one works at once.
    pub(crate) async fn bucket(&self, name: &str) -> Result<Arc<BucketConfig>> {
        let asked = Instant::now();
        match self.bucket_within(name, asked, MAX_AGE).await? {
            config if config.exists() => Ok(config),
            _ => self.bucket_within(name, asked, Duration::ZERO).await,
        }
    }

    /// For a name that is seldom a bucket's.
    pub(crate) async fn unlikely_bucket(&self, name: &str) -> Result<Arc<BucketConfig>> {
        self.bucket_within(name, Instant::now(), MAX_AGE).await
    }

    /// As they are now, for a change that must agree with them.
    pub(crate) async fn current_bucket(&self, name: &str) -> Result<Arc<BucketConfig>> {
        self.bucket_within(name, Instant::now(), Duration::ZERO).await
    }

    /// For the owner, who could change the settings anyway, and so is never kept out for want of them.
    pub(crate) async fn bucket_if_known(&self, name: &str) -> Arc<BucketConfig> {
        let wait = if self.buckets.is_failing(name) { Duration::ZERO } else { OWNERS_WAIT };
        match timeout(wait, self.bucket(name)).await {
            Ok(Ok(config)) => config,
            _ => self.last_known(name).unwrap_or_default(),
        }
    }

    pub(crate) fn last_known(&self, name: &str) -> Option<Arc<BucketConfig>> {
        self.buckets.last(name)
    }

    async fn bucket_within(
        &self,
        name: &str,
        asked: Instant,
        max_age: Duration,
    ) -> Result<Arc<BucketConfig>> {
        let parsed: BucketName = bucket(name)?;
        let load = |earlier: Option<Arc<BucketConfig>>| {
            let (client, name) = (self.client.clone(), parsed.clone());
            async move {
                match BucketConfig::read(
                    &client,
                    &name,
                    earlier.as_ref().map_or(&[], |it| &it.stored),
                )
                .await
                {
                    Err(Error::Refused(Refusal::NoSuchBucket | Refusal::NotOwner)) => {
                        Ok(BucketConfig::default())
                    }
                    config => config,
                }
            }
        };
        self.buckets.get(name, asked, max_age, load).await
    }

    /// Sets or deletes one of a bucket's settings. At this gateway, that takes effect at once.
    pub(crate) async fn write(&self, name: &str, kind: Kind, text: Option<&str>) -> Result<()> {
        let outcome = write(&self.client, &bucket(name)?, kind, text).await;
        self.note_change(name);
        Ok(outcome?)
    }

    pub(crate) fn note_change(&self, bucket: &str) {
        self.buckets.expire(bucket);
    }

    /// Whether the settings can be read, as they must be to serve anyone but the owner.
    pub(crate) async fn is_reachable(&self) -> bool {
        let load = |_| {
            let client = self.client.clone();
            async move { SharedSettings(&client).read("health/", 1, &[]).await.map(drop) }
        };
        matches!(
            timeout(PROBE_TIMEOUT, self.probes.get("", Instant::now(), MAX_AGE, load)).await,
            Ok(Ok(_))
        )
    }
}
