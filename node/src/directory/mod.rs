//! A directory that holds an owner's keys and settings, and perhaps a node.
//!
//! | File | Holds |
//! | --- | --- |
//! | `owner.key` | The owner's secret, without which its objects cannot be read |
//! | `node.key` | The node's secret |
//! | `node.id` | The node's position. It becomes `node.left` when the node has left |
//! | `admission.key` | The secret that signs invitations, where the network was founded |
//! | `network` | The genesis and the latest verified views. Written last, it marks the set-up done |
//! | `datacube.toml` | The node's settings |
//! | `cloud.toml` | The owner's cloud bucket and its keys, if there is one |
//! | `store/` | The node's data |
//! | `store.id` | Which store the node last ran on |
//! | `node.lock`, `guests.lock` | Who is running the node, and who is using it |

mod address;
mod cloud;
mod config;
mod connection;
#[cfg(feature = "binary")]
mod doctor;
#[cfg_attr(not(feature = "binary"), expect(unreachable_pub, reason = "only the programs use it"))]
mod files;
mod keys;
mod leave;
mod lock;
mod running;
mod setup;
mod store;

use std::path::{Path, PathBuf};

use datacube_overlay::encoding;
use datacube_protocol::Error;
use datacube_protocol::views::Network;

pub use self::cloud::CloudConfig;
pub use self::config::{AdminPort, Config};
pub use self::connection::Connection;
pub use self::doctor::{Finding, Verdict, check_reach, examine};
pub use self::files::{text_of, text_within};

const NETWORK_FILE: &str = "network";
const NETWORK_PREFIX: &str = "dcnetwork";
const NETWORK_VERSION: u16 = 1;
const MAX_NETWORK_BYTES: usize = 512 << 10;

/// A DataCube home. Making one touches nothing on disk.
#[derive(Debug, Clone)]
pub struct HomeDir {
    path: PathBuf,
}

impl HomeDir {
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

    fn require_network(&self) -> Result<Network, Error> {
        self.network()?.ok_or_else(|| {
            let path = self.path.display();
            Error::Setup(format!("{path} is not part of a network; start one with `datacube init`, or use `datacube join`"))
        })
    }

    /// Records what `network` adds to what other processes have recorded.
    fn save_network(&self, network: &Network) -> Result<(), Error> {
        let news = || {
            Ok::<_, Error>(match self.network()? {
                Some(saved) => Some(saved.union(network)).filter(|all| *all != saved),
                None => Some(network.clone()),
            })
        };
        if news()?.is_some() {
            let _turn = files::take_turn(&self.path)?;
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

    fn write_network(&self, network: &Network) -> Result<(), Error> {
        files::replace(
            &self.path.join(NETWORK_FILE),
            &encoding::to_token(NETWORK_PREFIX, NETWORK_VERSION, network),
        )
    }
}
