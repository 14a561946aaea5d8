//! Finding and listing the versions of a key.

use std::time::SystemTime;

use bytes::Bytes;
use datacube_overlay::PublicKey;
use datacube_protocol::catalog::{Answer, Head, Listing, MAX_PAGE_ENTRIES, Query, Scope, Selector};
use datacube_protocol::records::{
    BucketName, KeptVersion, MAX_KEY_BYTES, ObjectName, Origin, VersionId, folder_of, millis_of,
};
use datacube_protocol::{Error, Level};
use futures_util::future::BoxFuture;
use tracing::Instrument;

use super::entry::{NULL, Version};
use super::object::Object;
use super::span::span;
use crate::client::Client;
use crate::encryption::ObjectKey;
use crate::quorum::Reading;

/// Which version of a key is meant.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Which<'a> {
    /// The current one.
    Latest,
    /// The one with this [id](Version::id).
    Id(&'a str),
    /// The one that was current at this time, of those that still exist.
    At(SystemTime),
}

impl Which<'_> {
    pub(super) fn selector(self) -> Result<Selector, Error> {
        Ok(match self {
            Self::Latest => Selector::Current,
            Self::Id(NULL) => Selector::Null,
            Self::Id(id) => Selector::Id(VersionId::parse(id).ok_or_else(|| {
                Error::Invalid("a version's id is 16 lower-case hexadecimal digits, or null".into())
            })?),
            Self::At(time) => Selector::At(millis_of(time)),
        })
    }
}

/// What [`Client::look_up`] has found.
#[derive(Debug, Clone)]
pub enum Found {
    /// A version that can be read.
    Object(Box<Object>),
    /// A delete marker.
    Marker(Box<Version>),
}

/// One page of a listing of versions.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct VersionPage {
    /// The versions, in byte order of their keys, and newest first within a key.
    pub versions: Vec<Version>,
    /// The folders (common prefixes) in this page.
    pub folders: Vec<String>,
    /// If more follow, the key and the version id to pass as `after` to get the next page.
    pub next: Option<(String, Option<String>)>,
    /// Whether this page is [provisional](Object::is_provisional).
    pub is_provisional: bool,
}

/// See [`Listing::after`].
type After = Option<(String, Option<VersionId>)>;

/// A page as the catalog gave it, verified.
pub(super) struct KeptPage {
    pub(super) versions: Vec<KeptVersion>,
    pub(super) more: bool,
    pub(super) is_provisional: bool,
}

impl Client {
    /// Looks up the latest version of one of the owner's objects.
    pub async fn open(&self, name: &ObjectName) -> Result<Object, Error> {
        self.open_version(name, Which::Latest).await
    }

    /// Looks up one version of one of the owner's objects. Fails with [`Error::NotFound`] if there is no such
    /// version, or if it is a delete marker.
    pub async fn open_version(&self, name: &ObjectName, which: Which<'_>) -> Result<Object, Error> {
        match self.look_up(name, which).await? {
            Found::Object(object) => Ok(*object),
            Found::Marker(_) => Err(Error::NotFound),
        }
    }

    /// Like [`open_version`](Self::open_version), but also finds a delete marker.
    pub fn look_up<'a>(
        &'a self,
        name: &'a ObjectName,
        which: Which<'a>,
    ) -> BoxFuture<'a, Result<Found, Error>> {
        let look_up = async move {
            let selector = which.selector()?;
            let query = self.version_query(name, selector).await?;
            let Reading { answer, bodies, is_provisional } = self.read_catalog(query, true).await?;
            let head = self.head_in(answer, name, selector, &self.owner())?;
            self.found(head, &bodies, is_provisional)
        };
        Box::pin(look_up.instrument(span("get", name)))
    }

    fn found(&self, head: Head, bodies: &[Bytes], is_provisional: bool) -> Result<Found, Error> {
        let kept = head.version.as_ref().ok_or(Error::NotFound)?;
        let Some(manifest) = kept.manifest() else {
            return Ok(Found::Marker(self.version_of(kept).into()));
        };
        let token = self.token(kept.name(), manifest.id);
        Ok(Found::Object(Object::new(token, head, bodies, is_provisional)?.into()))
    }

    pub(super) async fn version_query(
        &self,
        name: &ObjectName,
        selector: Selector,
    ) -> Result<Query, Error> {
        Ok(match selector != Selector::Current && self.knows_versions(name.bucket()).await? {
            true => Query::Version(name.clone(), selector),
            false => Query::Name(name.clone()),
        })
    }

    /// Whether the home of `bucket` can be asked about versions and rules, which one at level 1 cannot. A client may
    /// have failed to learn the level, and must not then take a bucket with rules for one without.
    pub(crate) async fn knows_versions(&self, bucket: &BucketName) -> Result<bool, Error> {
        if self.level_at(bucket).await >= Level::TWO {
            return Ok(true);
        }
        let (prefix, delimiter, after) = Default::default();
        let query = Query::Names { bucket: bucket.clone(), prefix, delimiter, after, limit: 1 };
        Ok(matches!(self.read_catalog(query, false).await?.answer, Answer::Versions { .. }))
    }

    /// The head in an `answer` about `name`. `owner` must have signed its version.
    pub(super) fn head_in(
        &self,
        answer: Answer,
        name: &ObjectName,
        selector: Selector,
        owner: &PublicKey,
    ) -> Result<Head, Error> {
        let head = match answer {
            Answer::Head(head) => *head,
            Answer::Name(signed) => Head::of_name(signed.map(|it| *it), selector),
            _ => return Err(Error::Forged),
        };
        if let Some(kept) = &head.version {
            kept.verify(owner, self.network().id()).map_err(|_| Error::Forged)?;
            let is_selected = match selector {
                Selector::Current => true,
                Selector::Null => kept.is_null,
                Selector::Id(id) => kept.id() == id,
                Selector::At(millis) => kept.created_millis() <= millis,
            };
            if kept.name() != name || !is_selected {
                return Err(Error::Forged);
            }
        }
        Ok(head)
    }

    /// Lists up to `limit` versions and delete markers of the keys that start with `prefix`. The listing starts
    /// after the key in `after`, or if that has a version id, after that version.
    ///
    /// `delimiter` and the length of a page are as in [`list_folded`](Self::list_folded). In a bucket that has never
    /// had versioning, each object is listed as the version `null`.
    pub fn list_versions<'a>(
        &'a self,
        bucket: &'a BucketName,
        prefix: &'a str,
        delimiter: &'a str,
        after: Option<(&'a str, Option<&'a str>)>,
        limit: usize,
    ) -> BoxFuture<'a, Result<VersionPage, Error>> {
        Box::pin(async move {
            let after = match after {
                Some((key, Some(id))) => {
                    Some((key.into(), self.id_in_order(bucket, key, id).await?))
                }
                other => other.map(|(key, _)| (key.into(), None)),
            };
            let kept = self
                .kept_page(listing(bucket, (prefix, delimiter), after, limit, Scope::All)?)
                .await?;
            let mut page =
                VersionPage { is_provisional: kept.is_provisional, ..Default::default() };
            for version in &kept.versions {
                let key = version.name().key();
                if let Some(folder) = folder_of(key, prefix, delimiter) {
                    page.folders.push(folder.into());
                    page.next = Some((folder.into(), None));
                } else {
                    // An id keeps its place in the order even if its version is removed, and `null` does not.
                    let is_oldest = matches!(version.origin, Origin::Name(_)) && version.is_null;
                    let id = if is_oldest { NULL.into() } else { version.id().to_string() };
                    page.versions.push(self.version_of(version));
                    page.next = Some((key.into(), Some(id)));
                }
            }
            Ok(VersionPage { next: page.next.filter(|_| kept.more), ..page })
        })
    }

    /// Where the version with this `id` stands among those of its key. `None` means after all of them.
    async fn id_in_order(
        &self,
        bucket: &BucketName,
        key: &str,
        id: &str,
    ) -> Result<Option<VersionId>, Error> {
        if let Selector::Id(id) = Which::Id(id).selector()? {
            return Ok(Some(id));
        }
        let name = ObjectName::new(bucket.clone(), key)?;
        let answer = self.read_catalog(Query::Name(name.clone()), false).await?.answer;
        Ok(self.head_in(answer, &name, Selector::Current, &self.owner())?.null)
    }

    /// A page of all the versions under `prefix`, and where the next page starts if there is one.
    pub(crate) async fn all_versions(
        &self,
        bucket: &BucketName,
        prefix: &str,
        after: After,
    ) -> Result<(Vec<KeptVersion>, After), Error> {
        let page =
            self.kept_page(listing(bucket, (prefix, ""), after, usize::MAX, Scope::All)?).await?;
        let last = page.versions.last().filter(|_| page.more);
        let next = last.map(|it| (it.name().key().into(), Some(it.id())));
        Ok((page.versions, next))
    }

    pub(super) fn kept_page(&self, listing: Listing) -> BoxFuture<'_, Result<KeptPage, Error>> {
        Box::pin(async move {
            let Listing { bucket, prefix, delimiter, after, limit, scope } = listing.clone();
            let query = if scope == Scope::Live || !self.knows_versions(&bucket).await? {
                Query::Names { bucket, prefix, delimiter, after: after.map(|(key, _)| key), limit }
            } else {
                Query::Versions(listing.clone())
            };
            let Reading { answer, is_provisional, .. } = self.read_catalog(query, false).await?;
            let (versions, more) = match answer {
                Answer::Versions { versions, more } => (versions, more),
                Answer::Names { records, more } => {
                    let versions = records.into_iter().map(KeptVersion::of_name);
                    (versions.collect::<Option<_>>().ok_or(Error::Forged)?, more)
                }
                _ => return Err(Error::Forged),
            };
            let (owner, network) = (self.owner(), *self.network().id());
            let is_sound = is_in_order(&listing, &versions)
                && !(more && versions.is_empty())
                && versions.iter().all(|it| it.verify(&owner, &network).is_ok());
            is_sound.then_some(KeptPage { versions, more, is_provisional }).ok_or(Error::Forged)
        })
    }

    pub(super) fn version_of(&self, kept: &KeptVersion) -> Version {
        Version::of(kept, kept.manifest().map(|it| ObjectKey::new(&self.0.owner, &it.id)).as_ref())
    }
}

pub(super) fn listing(
    bucket: &BucketName,
    (prefix, delimiter): (&str, &str),
    after: After,
    limit: usize,
    scope: Scope,
) -> Result<Listing, Error> {
    let after_key = after.as_ref().map_or("", |(key, _)| key);
    [prefix, delimiter, after_key].into_iter().try_for_each(require_key_length)?;
    if limit == 0 {
        return Err(Error::Invalid("a page must have room for an entry".into()));
    }
    let limit = limit.min(MAX_PAGE_ENTRIES) as u32;
    Ok(Listing {
        bucket: bucket.clone(),
        prefix: prefix.into(),
        delimiter: delimiter.into(),
        after,
        limit,
        scope,
    })
}

/// Whether `versions` all belong to `listing`, and each comes after the one before it.
fn is_in_order(listing: &Listing, versions: &[KeptVersion]) -> bool {
    let mut last = listing.after.as_ref().map(|(key, id)| (&key[..], *id));
    versions.iter().all(|version| {
        let key = version.name().key();
        let folder = folder_of(key, &listing.prefix, &listing.delimiter);
        let shown = folder.unwrap_or(key);
        let id = Some(version.id()).filter(|_| folder.is_none() && listing.scope != Scope::Live);
        let is_later = last.replace((shown, id)).is_none_or(|(last_key, last_id)| {
            last_key < shown || (last_key == shown && id.is_some() && id < last_id)
        });
        is_later && *version.name().bucket() == listing.bucket && key.starts_with(&listing.prefix)
    })
}

pub(super) fn require_key_length(key: &str) -> Result<(), Error> {
    let too_long = || Error::Invalid(format!("a key or a prefix is at most {MAX_KEY_BYTES} bytes"));
    (key.len() <= MAX_KEY_BYTES).then_some(()).ok_or_else(too_long)
}
