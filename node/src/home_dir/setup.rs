//! Founding a network, and joining one.

use std::sync::Arc;
use std::time::Duration;

use datacube_client::admin::learn_records;
use datacube_client::home_dir::{client_transport, files, keys};
use datacube_client::{Client, Environment, NetworkSettings};
use datacube_overlay::{
    Address, Contact, Genesis, Guest, Id, Identity, Invitation, Labels, Settings, Signed,
};
use datacube_protocol::Error;
use datacube_protocol::records::{AdminRecords, Class};
use datacube_protocol::views::Network;
use tokio::time::timeout;

use super::config::Config;
use super::home::HomeDir;
use super::{address, running};

/// How long to wait for settings and names that a command can do without.
pub(super) const RECORDS_TIMEOUT: Duration = Duration::from_secs(2);

/// What a new network starts with, beyond the [`Settings`] in its genesis. All of it can be changed
/// later.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Founding {
    /// The class of new buckets. `None` means `hybrid`.
    pub default_class: Option<Class>,
    /// The first node's name and site.
    pub labels: Labels,
}

impl HomeDir {
    /// Founds a network, with this home directory's node at `position` as its only member.
    pub fn init(
        &self,
        config: &Config,
        settings: Settings,
        position: Id,
    ) -> Result<Network, Error> {
        self.init_with(config, settings, position, &Founding::default())
    }

    /// Like [`init`](Self::init), with a default class, or a name or a site for the node.
    pub fn init_with(
        &self,
        config: &Config,
        settings: Settings,
        position: Id,
        founding: &Founding,
    ) -> Result<Network, Error> {
        let _guard = files::lock_directory(self.path())?;
        if let Some(network) = self.network()? {
            return Err(self.already_in(&network));
        }
        self.found(config, settings, position, founding)
    }

    /// This home directory's network. If it has none, one is founded with the default settings.
    pub fn network_or_init(&self) -> Result<Network, Error> {
        if let Some(network) = self.network()? {
            return Ok(network);
        }
        let _guard = files::lock_directory(self.path())?;
        let position = Id(Environment::system().random());
        self.network()?.map_or_else(
            || self.found(&Config::default(), Settings::default(), position, &Founding::default()),
            Ok,
        )
    }

    fn found(
        &self,
        config: &Config,
        settings: Settings,
        position: Id,
        founding: &Founding,
    ) -> Result<Network, Error> {
        self.require_no_store()?;
        if ![4, 7, 10].contains(&settings.core_size) || settings.holders_per_shard == 0 {
            return Err(Error::Invalid(
                "a core has 4, 7 or 10 seats, and a shard at least one holder".into(),
            ));
        }
        let default_class = founding.default_class.unwrap_or(Class::Erasure);
        NetworkSettings::check(settings.membership_timeout, default_class)?;
        let config = config.over_file(self.path())?;
        let listen = address::choose_listen(&config, &[])?;
        let address = address::advertised(&config, listen)?;
        let [admission, node, owner] =
            [keys::ADMISSION, keys::NODE, keys::OWNER].map(|file| self.owner_home.key_or_new(file));
        let admission = admission?;
        let founder = Contact { key: node?.public_key(), address };
        let genesis = Genesis::new(
            admission.public_key(),
            (position, founder),
            owner?.public_key(),
            settings,
            Environment::system().wall_clock().as_secs(),
        );
        self.owner_home.write_records(&AdminRecords::founding(
            &genesis,
            &admission,
            default_class,
            founding.labels.clone(),
        ))?;
        let network = Network::new(genesis);
        config.settled(listen).write(self.path())?;
        self.write_node_id(&position)?;
        self.owner_home.write_network(&network).map(|()| network)
    }

    /// A copy of `invitation` that joins through the node at `address`, for when the nodes that the
    /// invitation names have gone. The node at `address` need not be trusted.
    pub async fn redirect(invitation: &Invitation, address: &Address) -> Result<Invitation, Error> {
        let stranger = Identity::from_secret(Environment::system().random());
        Ok(invitation
            .via(running::identify(&client_transport(&stranger, [address])?, address).await?))
    }

    /// Joins a network. `config` is for the node, if the invitation is for one.
    ///
    /// The keys are on disk before anything is sent, so a join that is cut short can be repeated.
    pub async fn join(&self, invitation: &Invitation, config: &Config) -> Result<Network, Error> {
        let _guard = files::lock_directory(self.path())?;
        let is_for_node = matches!(invitation.grant().guest, Guest::Node(_));
        // A client may go on to run a node in its own network.
        if let Some(network) = self.network()?
            && (network.id() != invitation.network() || !is_for_node || self.node_id()?.is_some())
        {
            return Err(self.already_in(&network));
        }
        self.require_no_store()?;
        let mut node = None;
        if is_for_node {
            let config = config.over_file(self.path())?;
            let listen = address::choose_listen(&config, invitation.contacts())?;
            node = Some((
                address::advertised(&config, listen)?,
                self.owner_home.key_or_new(keys::NODE)?,
                config.settled(listen),
            ));
        }
        let owner = self.owner_home.key_or_new(keys::OWNER)?;

        let contacts = invitation.contacts().iter().map(|contact| &contact.address);
        let transport = Arc::new(client_transport(&owner, contacts)?);
        let applicant = node.as_ref().map(|(address, identity, ..)| (identity, address.clone()));
        let joined =
            Client::join(invitation, &owner, applicant, transport.clone(), Environment::system())
                .await;
        datacube_overlay::Transport::close(&*transport).await;
        let network = joined?;

        let network = self.network()?.map_or(network.clone(), |known| known.union(&network));
        if let Some((_, _, config)) = &node {
            config.write(self.path())?;
        }
        // The node cannot take its place without a label that has a site.
        if let Some(label) = invitation.label() {
            let mut records = self.owner_home.records();
            records.labels.insert(0, label.clone());
            self.owner_home.write_records(&records)?;
        }
        self.owner_home.write_network(&network)?;
        if is_for_node {
            self.write_node_id(&invitation.grant().position())?;
        }
        if let [via] = invitation.contacts()
            && network.member_with(&via.key).is_some_and(|it| it.contact != *via)
        {
            self.owner_home.write_via(via.clone(), &network)?;
        }
        self.save_first_records(&network, invitation).await?;
        Ok(network)
    }

    /// Saves the network's settings and names, as far as its nodes give them promptly.
    async fn save_first_records(
        &self,
        network: &Network,
        invitation: &Invitation,
    ) -> Result<(), Error> {
        let client = self.owner_home.client(network.clone(), None)?;
        let admin = client.peers().admin();
        let own = network.cluster_of(&invitation.grant().position()).view();
        let _ =
            timeout(RECORDS_TIMEOUT, learn_records(client.peers(), own.voters().collect())).await;
        self.owner_home.save_records(admin);
        // Two invitations can be made with one name before either is used.
        if let Some(label) = invitation.label().map(Signed::unverified)
            && let Some(name) = &label.labels.name
            && let Err(clash) = client.require_unused(&label.node, name)
        {
            tracing::warn!("{clash}");
        }
        client.disconnect().await;
        Ok(())
    }

    fn already_in(&self, network: &Network) -> Error {
        Error::Setup(format!(
            "{} is already part of network {:.8}; to start afresh, choose another directory with --home",
            self.path().display(),
            network.id()
        ))
    }

    /// Fails if the home directory already has a store. Data that is left over must not end up
    /// under another network, or another node.
    fn require_no_store(&self) -> Result<(), Error> {
        let path = self.path().display();
        let store = self.store_path();
        match (store.exists(), self.network()?) {
            (false, _) => Ok(()),
            (true, Some(_)) => Err(Error::Setup(format!(
                "{} holds the data of a node that has left; delete it, or choose another directory with --home",
                store.display()
            ))),
            (true, None) => Err(Error::Setup(format!(
                "{path} holds a node's data but no `network` file; restore that with `datacube key import`, \
                 or choose another directory with --home"
            ))),
        }
    }
}
