//! Links. Each is the setting `links/ID`, in JSON. A link's URL has its id and a hash of that under the owner's key,
//! so a gateway refuses a made-up link without reading anything.

use std::fmt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use data_encoding::HEXLOWER;
use datacube_client::{BucketName, Environment, Error, MAX_RETENTION, ObjectName};
use serde::{Deserialize, Serialize};
use subtle::ConstantTimeEq;

use super::{Access, now, seconds_of};
use crate::head::escape_key;

/// How the path of a link starts. No bucket's name starts with a dot.
pub(crate) const LINK_PATH: &str = "/.link/";
const FOLDER: &str = "links/";
/// An id is the link's expiry and then random bytes, in hexadecimal. So the links that have expired come first.
const EXPIRY_CHARS: usize = 10;
const ID_CHARS: usize = EXPIRY_CHARS + 10;
const PROOF_BYTES: usize = 16;
/// How many expired links each new one clears away.
const CLEARED: usize = 4;

/// Lets anyone who has its URL read one object, or list and read a folder. It shows whatever is current there.
#[derive(Clone)]
#[non_exhaustive]
pub struct Link {
    /// What it is revoked by. This is no secret.
    pub id: String,
    /// The bucket.
    pub bucket: BucketName,
    /// The object's key. One that is empty or ends in `/` is a folder.
    pub key: String,
    /// When it stops working.
    pub expires: SystemTime,
    proof: String,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Stored {
    bucket: BucketName,
    key: String,
}

impl Link {
    /// Its URL at a gateway, whose `endpoint` is like `https://s3.example.org`.
    pub fn url(&self, endpoint: &str) -> String {
        // The name is only for the browser to show.
        let name =
            self.key.rsplit('/').next().filter(|it| !matches!(*it, "." | "..")).unwrap_or("file");
        format!(
            "{}{LINK_PATH}{}{}/{}",
            endpoint.trim_end_matches('/'),
            self.id,
            self.proof,
            escape_key(name)
        )
    }

    /// Whether it is for a folder.
    pub fn is_folder(&self) -> bool {
        self.key.is_empty() || self.key.ends_with('/')
    }

    pub(super) fn covers(&self, bucket: &str, key: &str) -> bool {
        self.bucket.as_str() == bucket
            && if self.is_folder() { key.starts_with(&self.key) } else { key == self.key }
    }
}

impl fmt::Debug for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Link").field("id", &self.id).finish_non_exhaustive()
    }
}

impl Access {
    /// Makes a [`Link`] to `key`, which lasts for `lifetime`.
    pub async fn create_link(
        &self,
        bucket: &BucketName,
        key: &str,
        lifetime: Duration,
    ) -> Result<Link, Error> {
        if lifetime > MAX_RETENTION {
            return Err(Error::Invalid("a link expires within 100 years".into()));
        }
        if !key.is_empty() {
            ObjectName::new(bucket.clone(), key)?;
        }
        let random =
            HEXLOWER.encode(&Environment::system().random::<{ (ID_CHARS - EXPIRY_CHARS) / 2 }>());
        let id = format!("{:0EXPIRY_CHARS$x}{random}", seconds_of(now() + lifetime) + 1);
        let stored = Stored { bucket: bucket.clone(), key: key.into() };
        let text =
            serde_json::to_string(&stored).map_err(|error| Error::Invalid(error.to_string()))?;
        self.settings().write(&format!("{FOLDER}{id}"), &text, false).await?;
        for oldest in self.settings().read(FOLDER, CLEARED, &[]).await.unwrap_or_default() {
            if oldest.name.strip_prefix(FOLDER).and_then(expiry_of).is_some_and(|it| it <= now()) {
                // The next link tries again.
                let _ = self.settings().delete(&oldest.name).await;
            }
        }
        self.link_from(&id, &text).ok_or(Error::Forged)
    }

    /// Lists the links that have yet to expire, soonest first.
    pub async fn links(&self) -> Result<Vec<Link>, Error> {
        let settings = self.settings().read(FOLDER, usize::MAX, &[]).await?;
        let links = settings
            .iter()
            .filter_map(|it| self.link_from(it.name.strip_prefix(FOLDER)?, &it.text));
        Ok(links.filter(|it| it.expires > now()).collect())
    }

    /// Revokes the link that has this id or URL. Fails with [`Error::NotFound`] if there is none.
    pub async fn revoke_link(&self, link: &str) -> Result<(), Error> {
        let id = link
            .split_once(LINK_PATH)
            .map_or(link, |(_, token)| token)
            .get(..ID_CHARS)
            .ok_or(Error::NotFound)?;
        self.settings().delete(&format!("{FOLDER}{id}")).await?.then_some(()).ok_or(Error::NotFound)
    }

    /// The id in a URL's `token`, if the owner made that and it has yet to expire.
    pub(crate) fn id_in<'a>(&self, token: &'a str) -> Option<&'a str> {
        let (id, proof) = token.split_at_checked(ID_CHARS)?;
        let is_genuine: bool = proof.as_bytes().ct_eq(self.proof_of(id).as_bytes()).into();
        (is_genuine && expiry_of(id)? > now()).then_some(id)
    }

    pub(crate) async fn link(&self, id: &str) -> Result<Option<Link>, Error> {
        let found = self.settings().read(&format!("{FOLDER}{id}"), 1, &[]).await?;
        Ok(found.first().and_then(|it| self.link_from(id, &it.text)))
    }

    fn link_from(&self, id: &str, text: &str) -> Option<Link> {
        let Stored { bucket, key } = serde_json::from_str(text).ok()?;
        Some(Link { id: id.into(), bucket, key, expires: expiry_of(id)?, proof: self.proof_of(id) })
    }

    fn proof_of(&self, id: &str) -> String {
        HEXLOWER.encode(&self.settings().digest(&format!("link {id}"))[..PROOF_BYTES])
    }
}

/// Cuts down to its id whatever looks like a link's token, even one that has lost or gained a few digits. A
/// mistyped link is taken for a bucket and a key, and those are logged.
pub(crate) fn without_link_secrets(text: &str) -> String {
    let mut kept = String::with_capacity(text.len());
    for piece in text.split_inclusive(|it: char| !it.is_ascii_hexdigit()) {
        let digits = piece.bytes().take_while(u8::is_ascii_hexdigit).count();
        match digits.abs_diff(ID_CHARS + 2 * PROOF_BYTES) <= 8 {
            true => kept.extend([&piece[..ID_CHARS], "...", &piece[digits..]]),
            false => kept.push_str(piece),
        }
    }
    kept
}

fn expiry_of(id: &str) -> Option<SystemTime> {
    Some(
        UNIX_EPOCH
            + Duration::from_secs(
                u64::from_str_radix(id.get(..EXPIRY_CHARS)?, 16).ok()?.min(1 << 37),
            ),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mistyped_link_loses_its_secret_and_other_hashes_stay() {
        let (id, proof) = ("006b4271b0322c2d207a", "917b5f61b740ce2eb643d4736691c2e0");
        assert_eq!(without_link_secrets(&format!("link/{id}{proof}/é")), format!("link/{id}.../é"));
        assert_eq!(without_link_secrets(&format!("{id}{proof:.31}")), format!("{id}..."));
        let hashes = format!("{proof}/{id}{id}/{proof}{proof}");
        assert_eq!(without_link_secrets(&hashes), hashes);
    }
}
