//! A page of a bucket's versions. Its cost does not depend on how many versions or delete markers it passes over.

use datacube_overlay::encoding;
use datacube_storage::Error;
use serde::{Deserialize, Serialize};

use super::history::{self, Selector, Versions};
use super::state::State;
use super::table::{self, Key, Tables};
use crate::records::{BucketName, KeptVersion, ObjectName, VersionId, folder_of};

pub const MAX_PAGE_ENTRIES: usize = 1000;
pub(super) const MAX_PAGE_BYTES: usize = 512 << 10;

/// Which of each key's versions are listed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Scope {
    /// The current one, unless that is a delete marker.
    Live,
    /// All, newest first.
    All,
    /// The current one, and then the one that was current at this time if that is another.
    At(u64),
}

/// Of the keys that share a [folder](folder_of), only the first is listed, with one version.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Listing {
    pub bucket: BucketName,
    pub prefix: String,
    pub delimiter: String,
    /// The key to continue after. With an id, the key's older versions come first.
    pub after: Option<(String, Option<VersionId>)>,
    pub limit: u32,
    pub scope: Scope,
}

#[derive(Default)]
struct Page {
    versions: Vec<KeptVersion>,
    bytes: usize,
}

impl Page {
    fn add(&mut self, version: KeptVersion) {
        self.bytes += encoding::encode(&version).len();
        self.versions.push(version);
    }
}

impl Listing {
    fn folder_of<'a>(&self, key: &'a str) -> Option<&'a str> {
        folder_of(key, &self.prefix, &self.delimiter)
    }

    fn has_room(&self, page: &Page) -> bool {
        page.versions.len() < (self.limit as usize).clamp(1, MAX_PAGE_ENTRIES)
            && page.bytes < MAX_PAGE_BYTES
    }

    /// The first entry of a table that lies beyond `after` and its folder. `prefixed` gives the start of the
    /// table's keys for some text, and `rest` sorts after whatever else belongs to one key.
    fn first_in<T>(
        &self,
        state: &State,
        prefixed: impl Fn(&BucketName, &str) -> Key<T>,
        rest: &[u8],
        after: Option<&str>,
    ) -> Result<Option<Key<T>>, Error> {
        let after = after.map(|key| match self.folder_of(key) {
            // No key has this byte, so it sorts after every key in the folder.
            Some(folder) => prefixed(&self.bucket, folder).followed_by(&[u8::MAX]),
            None => prefixed(&self.bucket, key).followed_by(rest),
        });
        Ok(state.keys_under(&prefixed(&self.bucket, &self.prefix), after.as_ref(), 1)?.pop())
    }
}

impl State {
    /// The versions, and whether more follow.
    pub fn list_versions(&self, listing: &Listing) -> Result<(Vec<KeptVersion>, bool), Error> {
        let mut page = Page::default();
        let after = listing.after.as_ref().map(|(key, _)| &key[..]);
        if let Some((key, Some(id))) = &listing.after
            && key.starts_with(&listing.prefix)
            && listing.folder_of(key).is_none()
            && let Ok(name) = ObjectName::new(listing.bucket.clone(), key)
            && self.add_older(listing, &name, *id, &mut page)?
        {
            return Ok((page.versions, true));
        }
        let mut named = self.next_named(listing, after)?;
        let mut kept = self.next_kept(listing, after)?;
        loop {
            let candidates = named.iter().chain(&kept);
            let Some(current) = candidates.min_by_key(|it| it.name().key()).cloned() else {
                return Ok((page.versions, false));
            };
            if !listing.has_room(&page) {
                return Ok((page.versions, true));
            }
            let (name, id) = (current.name().clone(), current.id());
            let folder = listing.folder_of(name.key());
            page.add(current);
            match listing.scope {
                Scope::All
                    if folder.is_none() && self.add_older(listing, &name, id, &mut page)? =>
                {
                    return Ok((page.versions, true));
                }
                Scope::At(millis) if folder.is_none() => {
                    let then = self.head(&name, Selector::At(millis))?.version;
                    then.into_iter().filter(|it| it.id() != id).for_each(|it| page.add(it));
                }
                _ => {}
            }
            let is_passed = |next: &Option<KeptVersion>| {
                next.as_ref().map(|it| it.name().key()).is_some_and(|key| {
                    key == name.key() || folder.is_some_and(|folder| key.starts_with(folder))
                })
            };
            if is_passed(&named) {
                named = self.next_named(listing, Some(name.key()))?;
            }
            if is_passed(&kept) {
                kept = self.next_kept(listing, Some(name.key()))?;
            }
        }
    }

    /// Adds the versions of `name` that are older than `id`. Returns whether some did not fit.
    fn add_older(
        &self,
        listing: &Listing,
        name: &ObjectName,
        id: VersionId,
        page: &mut Page,
    ) -> Result<bool, Error> {
        let limit =
            (listing.limit as usize).min(MAX_PAGE_ENTRIES).saturating_sub(page.versions.len());
        let after = history::version(name, id);
        for key in self.keys_under(&history::versions(name), Some(&after), limit + 2)? {
            if !listing.has_room(page) {
                return Ok(true);
            }
            page.add(self.get(&key)?.ok_or(Error::Corrupt)?);
        }
        Ok(false)
    }

    /// The next key that still has a name record.
    fn next_named(
        &self,
        listing: &Listing,
        after: Option<&str>,
    ) -> Result<Option<KeptVersion>, Error> {
        let Some(key) = listing.first_in(self, table::name, &[], after)? else { return Ok(None) };
        self.get(&key)?.and_then(KeptVersion::of_name).ok_or(Error::Corrupt).map(Some)
    }

    /// The current version of the next key that has a history.
    fn next_kept(
        &self,
        listing: &Listing,
        after: Option<&str>,
    ) -> Result<Option<KeptVersion>, Error> {
        let key = if listing.scope == Scope::Live {
            let Some(live) = listing.first_in(self, history::live, &[], after)? else {
                return Ok(None);
            };
            let text = str::from_utf8(live.rest()).map_err(|_| Error::Corrupt)?;
            let name = ObjectName::new(listing.bucket.clone(), text).map_err(|_| Error::Corrupt)?;
            Some(history::version(&name, self.get(&live)?.ok_or(Error::Corrupt)?))
        } else {
            listing.first_in(self, history::under, &[1], after)?
        };
        key.map(|key| self.get(&key)?.ok_or(Error::Corrupt)).transpose()
    }
}
