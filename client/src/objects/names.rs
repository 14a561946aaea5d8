//! Small steps that the reads and writes of names share.

use datacube_overlay::{PublicKey, Signable, Signed};
use datacube_protocol::Error;
use datacube_protocol::catalog::Operation;
use datacube_protocol::records::{Manifest, ObjectName, Release};

use super::entry::Entry;
use crate::client::Client;
use crate::encryption::ObjectKey;

impl Client {
    pub(super) fn require_met(
        &self,
        name: &ObjectName,
        old: Option<&Manifest>,
        condition: impl Fn(Option<&Entry>) -> bool,
    ) -> Result<(), Error> {
        match old.map(|old| self.entry(name, old)).transpose()? {
            old if condition(old.as_ref()) => Ok(()),
            old => Err(old.map_or(Error::NotFound, |_| Error::Unmet)),
        }
    }

    /// One of the owner's objects, as a listing shows it.
    pub(super) fn entry(&self, name: &ObjectName, manifest: &Manifest) -> Result<Entry, Error> {
        Entry::of(name, manifest, &ObjectKey::new(&self.0.owner, &manifest.id))
    }

    pub(super) async fn release(&self, release: Release) -> Result<(), Error> {
        self.0.session.submit(&Operation::Release(self.signed(release))).await.map(drop)
    }

    /// Verifies that `owner` signed the record. Because of this check, even a wholly malicious core
    /// can only withhold a record, and cannot forge one.
    pub(crate) fn signed_by<'a, T: Signable>(
        &self,
        owner: &PublicKey,
        signed: &'a Signed<T>,
    ) -> Result<&'a T, Error> {
        signed
            .verify(self.network().id())
            .ok()
            .filter(|_| signed.signer() == owner)
            .ok_or(Error::Forged)
    }
}
