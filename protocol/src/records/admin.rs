//! The records that the holder of the admission key signs to run a network.

use std::time::Duration;

use datacube_overlay::{
    Genesis, Id, Identity, Labels, NodeLabel, PublicKey, Signable, Signed, encoding,
};
use serde::{Deserialize, Serialize};

use super::class::Class;
use crate::error::{Refusal, require};
use crate::levels::Level;

/// The value of `signed`, if the admission key of this network has signed it.
pub fn by_admission_key<'a, T: Signable>(
    signed: &'a Signed<T>,
    genesis: &Genesis,
) -> Result<&'a T, Refusal> {
    require(*signed.signer() == genesis.admission_key, datacube_overlay::Error::Signature.into())?;
    Ok(signed.verify(&genesis.id())?)
}

/// A network's protocol level and the settings that can change. The genesis is hashed into the
/// network's id, so it cannot hold them.
///
/// A program learns from this record that it has become too old, so later levels must not change
/// its fields. They put any new settings in another record.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct SettingsRecord {
    pub level: Level,
    /// One more than the number of the record that this one replaces.
    pub number: u64,
    /// When it was signed. This only breaks a tie between two records with the same number.
    pub issued_millis: u64,
    pub membership_timeout: Duration,
    /// The class of new buckets.
    pub default_class: Class,
}

impl Signable for SettingsRecord {
    const PURPOSE: &'static str = "settings";
}

impl SettingsRecord {
    /// The settings of a network that has no record yet.
    pub fn founding(genesis: &Genesis) -> Self {
        Self {
            level: Level::ONE,
            number: 0,
            issued_millis: 0,
            membership_timeout: genesis.settings.membership_timeout,
            default_class: Class::Hybrid,
        }
    }

    /// The order of records: a greater one replaces a lesser one. The level comes first, so that it
    /// never falls.
    pub fn rank(&self) -> impl Ord + use<> {
        (self.level, self.number, self.issued_millis, Id::of(&encoding::encode(self)))
    }

    pub fn verify<'a>(signed: &'a Signed<Self>, genesis: &Genesis) -> Result<&'a Self, Refusal> {
        let record = by_admission_key(signed, genesis)?;
        let is_sound = record.level > Level::ONE && record.membership_timeout.as_secs() > 0;
        require(is_sound, Refusal::MALFORMED).map(|()| record)
    }
}

/// What a voter signs: "I support this level, and know of no member or guardian that does not."
#[derive(Serialize)]
pub struct Supported(pub Level);

impl Signable for Supported {
    const PURPOSE: &'static str = "level";
}

/// The operator's word that a node is gone for good, so that its cluster need not wait for the
/// membership timeout.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Declaration {
    pub node: Id,
    pub key: PublicKey,
}

impl Signable for Declaration {
    const PURPOSE: &'static str = "declared dead";
}

/// The records of the admission key that one party knows. Verify each before using it.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct AdminRecords {
    pub settings: Option<Signed<SettingsRecord>>,
    pub labels: Vec<Signed<NodeLabel>>,
}

impl AdminRecords {
    /// The records with which a new network starts at the highest protocol level.
    pub fn founding(
        genesis: &Genesis,
        admission: &Identity,
        default_class: Class,
        founder: Labels,
    ) -> Self {
        let network = genesis.id();
        let settings = SettingsRecord {
            level: Level::HIGHEST,
            number: 1,
            default_class,
            ..SettingsRecord::founding(genesis)
        };
        let label = (!founder.is_empty()).then(|| NodeLabel::first(genesis.founder.0, founder));
        Self {
            settings: Some(Signed::new(settings, admission, &network)),
            labels: Vec::from_iter(label.map(|it| Signed::new(it, admission, &network))),
        }
    }
}
