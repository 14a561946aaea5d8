//! Going back: a bucket as it stood at some time, and making that current again.

use std::time::SystemTime;

use datacube_protocol::Error;
use datacube_protocol::catalog::{Head, Scope};
use datacube_protocol::records::{BucketName, KeptVersion, ObjectName, millis_of};
use futures_util::future::BoxFuture;

use super::entry::{Entry, Version};
use super::object::Object;
use super::versions::listing;
use crate::client::Client;

/// One key as it stood at some time, and as it is now.
#[derive(Debug, Clone)]
pub struct Past {
    name: ObjectName,
    then: Option<(Version, KeptVersion)>,
    has_changed: bool,
}

impl Past {
    /// The bucket and the key.
    pub fn name(&self) -> &ObjectName {
        &self.name
    }

    /// The version that was current then, or `None` if the key had no object.
    pub fn version(&self) -> Option<&Version> {
        self.then.as_ref().map(|(version, _)| version)
    }

    /// Whether the key now has other data or attributes than it had then.
    pub fn has_changed(&self) -> bool {
        self.has_changed
    }
}

/// One page of [`Client::list_at`].
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct PastPage {
    /// Each key that has any version, in byte order.
    pub keys: Vec<Past>,
    /// If more follow, the value to pass as `after` to get the next page.
    pub next: Option<String>,
}

impl Client {
    /// Lists a page of the keys that start with `prefix` and sort after `after`, as they stood at `time`. Only
    /// the versions that still exist can be found.
    pub fn list_at<'a>(
        &'a self,
        bucket: &'a BucketName,
        prefix: &'a str,
        time: SystemTime,
        after: Option<&'a str>,
    ) -> BoxFuture<'a, Result<PastPage, Error>> {
        Box::pin(async move {
            let millis = millis_of(time);
            let after = after.map(|key| (key.into(), None));
            let page = self
                .kept_page(listing(bucket, (prefix, ""), after, usize::MAX, Scope::At(millis))?)
                .await?;
            let past = |versions: &[KeptVersion]| {
                let now = &versions[0];
                let then = versions.iter().find(|it| it.created_millis() <= millis);
                let then = then.filter(|it| it.manifest().is_some());
                let has_changed =
                    then.map(|it| self.contents(it)).unwrap_or_default() != self.contents(now);
                let then = then.map(|it| (self.version_of(it), it.clone()));
                Past { name: now.name().clone(), then, has_changed }
            };
            let keys = Vec::from_iter(
                page.versions.chunk_by(|one, next| one.name() == next.name()).map(past),
            );
            let next = keys.last().filter(|_| page.more).map(|it| it.name.key().into());
            Ok(PastPage { keys, next })
        })
    }

    /// Makes `past` the current state of its key, unless it is so already. That adds a version which shares the
    /// old one's data, or a delete marker, so nothing is lost. Returns whether it changed anything.
    pub async fn restore(&self, past: &Past) -> Result<bool, Error> {
        if !past.has_changed {
            return Ok(false);
        }
        let Some((_, kept)) = &past.then else {
            return match self.delete(&past.name).await {
                Err(Error::NotFound) => Ok(false),
                deleted => deleted.map(|()| true),
            };
        };
        let head = Head {
            version: Some(kept.clone()),
            settings: Some(Default::default()),
            ..Head::default()
        };
        let data = kept.manifest().ok_or(Error::NotFound)?.id;
        let object = Object::new(self.token(&past.name, data), head, &[], false)?;
        self.stage_again(&object).await?.commit().await.map(|_| true)
    }

    /// All that a reader gets from `version`, but for its time of writing.
    fn contents<'a>(&self, version: &'a KeptVersion) -> Option<impl PartialEq + use<'a>> {
        let manifest = version.manifest()?;
        let Entry { size, class, md5, attributes, .. } = self.version_of(version).entry?;
        Some((manifest.id, &manifest.layout, size, class, md5, attributes))
    }
}
