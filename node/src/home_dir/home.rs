//! The home directory of an owner who may also run a node.

use std::io::Read;
use std::path::{Path, PathBuf};

use datacube_client::home_dir::keys;
use datacube_client::{ClientHome, CloudConfig};
use datacube_overlay::Identity;
use datacube_protocol::Error;
use datacube_protocol::views::Network;

/// A DataCube home directory: everything that a [`ClientHome`] has, and perhaps a node. Creating
/// this value touches nothing on disk.
#[derive(Debug, Clone)]
pub struct HomeDir {
    pub(super) owner_home: ClientHome,
}

impl HomeDir {
    /// If the admission key lies beside the owner's key: why that weakens locks, and how to move it.
    #[doc(hidden)]
    pub fn admission_key_advice(&self) -> Option<String> {
        let path = self.path().join(keys::ADMISSION);
        self.has_admission_key().then(|| format!(
            "whoever takes this home's keys can still destroy locked versions, since its admission key can replace the nodes; run `datacube key export --admission FILE`, keep FILE off this machine, and delete {}",
            path.display()
        ))
    }

    /// The home directory at `path`.
    pub fn new(path: impl Into<PathBuf>) -> Self {
        Self { owner_home: ClientHome::new(path) }
    }

    /// The home directory in the platform's data directory, such as `~/.local/share/datacube`.
    pub fn platform_default() -> Result<Self, Error> {
        Ok(Self { owner_home: ClientHome::platform_default()? })
    }

    /// The directory's path.
    pub fn path(&self) -> &Path {
        self.owner_home.path()
    }

    /// The network that this home directory belongs to, as last verified, or `None` if the
    /// directory is not set up.
    pub fn network(&self) -> Result<Option<Network>, Error> {
        self.owner_home.network()
    }

    /// The owner's identity, if this home directory has an owner key. No other file is needed.
    pub fn owner(&self) -> Result<Option<Identity>, Error> {
        self.owner_home.owner()
    }

    /// Whether this home directory has the admission key, and so can invite and evict.
    pub fn has_admission_key(&self) -> bool {
        self.owner_home.has_admission_key()
    }

    /// See [`ClientHome::export_key`].
    pub fn export_key(&self) -> Result<String, Error> {
        self.owner_home.export_key()
    }

    /// See [`ClientHome::export_key_with_admission`].
    pub fn export_key_with_admission(&self) -> Result<String, Error> {
        self.owner_home.export_key_with_admission()
    }

    /// See [`ClientHome::import_key`].
    pub fn import_key(&self, source: impl Read) -> Result<Option<PathBuf>, Error> {
        self.owner_home.import_key(source)
    }

    /// See [`ClientHome::cloud`].
    pub fn cloud(&self) -> Result<Option<CloudConfig>, Error> {
        self.owner_home.cloud()
    }

    /// See [`ClientHome::set_cloud`].
    pub fn set_cloud(&self, config: &CloudConfig) -> Result<(), Error> {
        self.owner_home.set_cloud(config)
    }

    /// See [`ClientHome::exported_owner`].
    pub fn exported_owner(source: impl Read) -> Result<Identity, Error> {
        ClientHome::exported_owner(source)
    }
}
