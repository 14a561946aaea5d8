//! The home directory itself, and its `network` file.

use std::path::{Path, PathBuf};

use datacube_overlay::encoding;
use datacube_protocol::Error;
use datacube_protocol::views::Network;

use super::files;

const NETWORK_FILE: &str = "network";
const NETWORK_PREFIX: &str = "dcnetwork";
const NETWORK_VERSION: u16 = 1;
const MAX_NETWORK_BYTES: usize = 512 << 10;

/// A home directory, which holds an owner's keys. Creating this value touches nothing on disk.
///
/// `datacube join` sets up such a directory, and so does [`import_key`](Self::import_key).
#[derive(Debug, Clone)]
pub struct ClientHome {
    pub(super) path: PathBuf,
}

impl ClientHome {
    /// The home directory at `path`.
    pub fn new(path: impl Into<PathBuf>) -> Self {
        Self { path: path.into() }
    }

    /// The default home directory, inside the platform's data directory: for example,
    /// `~/.local/share/datacube`.
    pub fn platform_default() -> Result<Self, Error> {
        let directories = directories::BaseDirs::new().ok_or_else(|| {
            Error::Setup("this user has no home directory; name one with --home".into())
        })?;
        Ok(Self::new(directories.data_dir().join("datacube")))
    }

    /// The directory's path.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The saved views of the network that this home directory belongs to, or `None` if the
    /// directory is not set up.
    pub fn network(&self) -> Result<Option<Network>, Error> {
        let path = self.path.join(NETWORK_FILE);
        let parse = |text: String| encoding::from_token(NETWORK_PREFIX, NETWORK_VERSION, &text);
        let network = files::read_text(&path)?.map(parse).transpose();
        network.map_err(|cause| Error::Setup(format!("{} cannot be read: {cause}", path.display())))
    }

    #[doc(hidden)]
    pub fn require_network(&self) -> Result<Network, Error> {
        self.network()?.ok_or_else(|| {
            let path = self.path.display();
            Error::Setup(format!("{path} is not part of a network; start one with `datacube init`, or use `datacube join`"))
        })
    }

    /// Merges `network` into the views that are saved in this home directory. Call this
    /// periodically with [`Client::network`](crate::Client::network), so that the next start does
    /// not depend on nodes that have since left.
    pub fn save_network(&self, network: &Network) -> Result<(), Error> {
        let news = || {
            Ok::<_, Error>(match self.network()? {
                Some(saved) => Some(saved.union(network)).filter(|all| *all != saved),
                None => Some(network.clone()),
            })
        };
        if news()?.is_some() {
            let _guard = files::lock_directory(&self.path)?;
            // Skip the save if the views are too large. Newer views only give a head start, whereas
            // a file that is too long to read would make the home directory unusable.
            if let Some(all) =
                news()?.filter(|all| encoding::encode(all).len() <= MAX_NETWORK_BYTES)
            {
                self.write_network(&all)?;
            }
        }
        Ok(())
    }

    #[doc(hidden)]
    pub fn write_network(&self, network: &Network) -> Result<(), Error> {
        files::replace(
            &self.path.join(NETWORK_FILE),
            &encoding::to_token(NETWORK_PREFIX, NETWORK_VERSION, network),
        )
    }
}
