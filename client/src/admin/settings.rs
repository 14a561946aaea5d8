//! Reading and changing the settings that all of a network's nodes share.

use std::time::Duration;

use datacube_overlay::{Identity, Member, Signed};
use datacube_protocol::messages::{GetSettings, PushSettings};
use datacube_protocol::records::{BucketName, Class, Profile, SettingsRecord};
use datacube_protocol::{Error, Level, Refusal};
use futures_util::future::BoxFuture;

use crate::client::Client;
use crate::options::BucketSettings;
use crate::quorum::to_error;
use crate::rpc::{Failure, FanOut, Peers};

/// The settings that all of a network's nodes share.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct NetworkSettings {
    /// The protocol level that the network has been moved to. See [`Client::upgrade`].
    pub protocol: u16,
    /// How long a silent node keeps its place, before its data is rebuilt elsewhere.
    pub membership_timeout: Duration,
    /// The class of new buckets.
    pub default_class: Class,
}

impl NetworkSettings {
    /// Fails if a network cannot have these settings.
    #[doc(hidden)]
    pub fn check(membership_timeout: Duration, default_class: Class) -> Result<(), Error> {
        if membership_timeout < Duration::from_secs(1) {
            return Err(Error::Invalid("the membership timeout must be at least a second".into()));
        }
        if Profile::of(default_class).is_some_and(Profile::uses_cloud) {
            return Err(Error::Invalid(format!(
                "{default_class} cannot be the default class, since it needs each owner to have a cloud bucket"
            )));
        }
        Ok(())
    }
}

impl Client {
    /// The network's settings: the newest that any node has. This needs no quorum.
    pub async fn network_settings(&self) -> Result<NetworkSettings, Error> {
        let SettingsRecord { level, membership_timeout, default_class, .. } =
            self.fetch_settings().await?;
        Ok(NetworkSettings { protocol: level.0, membership_timeout, default_class })
    }

    /// Changes the network's membership timeout and default class to those of `settings`.
    /// `admission` must be the network's admission key.
    ///
    /// This needs no quorum. Nodes that do not answer get the change from the others when they are
    /// back. A shorter timeout takes effect once it has been known for its own length.
    pub async fn configure_network(
        &self,
        admission: &Identity,
        settings: &NetworkSettings,
    ) -> Result<(), Error> {
        let NetworkSettings { membership_timeout, default_class, .. } = *settings;
        NetworkSettings::check(membership_timeout, default_class)?;
        let known = self.fetch_settings().await?;
        self.require_level(Level::TWO, "changing a setting").await?;
        self.publish_settings(
            admission,
            SettingsRecord { membership_timeout, default_class, ..known },
        )
        .await
    }

    /// The settings that `bucket` gets if it is created with no others: the defaults, with the
    /// network's default class.
    pub async fn new_bucket_settings(&self, bucket: &BucketName) -> BucketSettings {
        self.learn_settings_near(bucket).await;
        BucketSettings {
            class: self.peers().admin().settings().default_class,
            ..BucketSettings::default()
        }
    }

    /// Learns the settings from a quorum of the home cluster of `bucket`.
    pub(super) fn learn_settings_near<'a>(&'a self, bucket: &'a BucketName) -> BoxFuture<'a, ()> {
        Box::pin(async move {
            let peers = self.peers();
            let home = peers.views().cluster_of(&bucket.position());
            let voters = home.view().voters().map(|voter| &voter.contact);
            let mut calls = FanOut::each(peers, voters, |voter| peers.call(voter, GetSettings));
            let mut answers = 0;
            while answers < home.quorum()
                && let Some((_, reply)) = calls.next().await
            {
                answers += usize::from(!matches!(reply, Err(Failure::Silent(_))));
                if let Ok((Some(signed), _)) = reply {
                    let _ = peers.admin().learn_settings(&signed);
                }
            }
        })
    }

    /// Asks every node for its settings record, and returns the newest that is known.
    pub(super) fn fetch_settings(&self) -> BoxFuture<'_, Result<SettingsRecord, Error>> {
        Box::pin(async move {
            let network = self.survey().await;
            learn_settings(self.peers(), network.members().collect()).await?;
            Ok(self.peers().admin().settings())
        })
    }

    /// Signs `known`, which the caller has edited, as the next record, and gives it to every node.
    pub(super) fn publish_settings<'a>(
        &'a self,
        admission: &'a Identity,
        known: SettingsRecord,
    ) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(async move {
            let network = self.network();
            let record = SettingsRecord {
                number: known.number.saturating_add(1),
                issued_millis: self.now_millis(),
                ..known
            };
            let signed = Signed::new(record, admission, network.id());
            SettingsRecord::verify(&signed, network.genesis())?;
            let (taken, failures) = self
                .peers()
                .ask_all(network.members().collect(), PushSettings(signed.clone()))
                .await;
            if taken.is_empty() {
                return Err(to_error(self.peers(), &failures));
            }
            Ok(self.peers().admin().learn_settings(&signed)?)
        })
    }
}

/// Learns the settings records of `members`. Fails if none of them answers.
async fn learn_settings(peers: &Peers, members: Vec<&Member>) -> Result<(), Error> {
    let (records, failures) = peers.ask_all(members, GetSettings).await;
    // A record that does not verify is ignored.
    records.values().flatten().for_each(|signed| _ = peers.admin().learn_settings(signed));
    let is_old = |(_, failure): &(_, Failure)| *failure == Failure::Refused(Refusal::MALFORMED);
    if records.is_empty() && !failures.iter().any(is_old) {
        Err(to_error(peers, &failures))
    } else {
        Ok(())
    }
}
