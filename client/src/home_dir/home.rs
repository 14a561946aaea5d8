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

/// The directory that holds an owner's keys. Making this value touches nothing on disk.
///
/// `datacube join` sets such a directory up, and so does [`import_key`](Self::import_key).
#[derive(Debug, Clone)]
pub struct ClientHome {
    pub(super) path: PathBuf,
}

impl ClientHome {
    /// The home at `path`.
    pub fn new(path: impl Into<PathBuf>) -> Self {
        Self { path: path.into() }
    }

    /// The home in the platform's data directory, such as `~/.local/share/datacube`.
    pub fn platform_default() -> Result<Self, Error> {
        let directories = directories::BaseDirs::new().ok_or_else(|| {
            Error::Setup("this user has no home directory; name one with --home".into())
        })?;
        Ok(Self::new(directories.data_dir().join("datacube")))
    }

    /// Where it is.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The network that it belongs to, as last verified, or `None` if it is not set up.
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

    /// Saves what `network` adds to the views in this home. Call it now and then with
    /// [`Client::network`](crate::Client::network), so that the next start does not depend on nodes
    /// that have left since.
    pub fn save_network(&self, network: &Network) -> Result<(), Error> {
        let news = || {
            Ok::<_, Error>(match self.network()? {
                Some(saved) => Some(saved.union(network)).filter(|all| *all != saved),
                None => Some(network.clone()),
            })
        };
        if news()?.is_some() {
            let _guard = files::lock_directory(&self.path)?;
            // Views are only a head start, and a file too long to read would be the end of the
            // home.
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
