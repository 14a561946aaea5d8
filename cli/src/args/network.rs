//! The options of the commands that set up and run a network.

use std::time::Duration;

use clap::Subcommand;
use datacube_node::overlay::Settings;
use datacube_node::program::NodeArgs;
use datacube_node::{BucketName, Config};

use super::values::{core_size, duration};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("whom").required(true).args(["id", "owner", "owner_of"]))]
pub(crate) struct Evict {
    /// A node's id or the start of it, as `datacube status` shows it, or an owner's whole key
    #[arg(value_name = "ID")]
    pub(crate) id: Option<String>,
    /// An owner's key, as `datacube status` shows it in that owner's home
    #[arg(long, value_name = "KEY")]
    pub(crate) owner: Option<String>,
    /// The owner of this bucket
    #[arg(long, value_name = "BUCKET")]
    pub(crate) owner_of: Option<BucketName>,
    /// Evict a node even if too few of its cluster would be left up to take writes
    #[arg(long, requires = "id")]
    pub(crate) force: bool,
}

#[derive(clap::Args)]
pub(crate) struct Init {
    #[command(flatten)]
    pub(crate) node: NodeArgs,
    #[command(flatten)]
    pub(crate) settings: SettingsArgs,
}

/// What all nodes of a network agree on, for good.
#[derive(clap::Args, Default, PartialEq, Eq)]
pub(crate) struct SettingsArgs {
    /// How long a silent node keeps its place, before its data is rebuilt elsewhere [default: 3d]
    #[arg(long, value_name = "DURATION", value_parser = duration)]
    membership_timeout: Option<Duration>,
    /// The nodes in each cluster's core: 4, 7 or 10, to tolerate 1, 2 or 3 malicious nodes
    /// [default: 4]
    #[arg(long, value_name = "N", value_parser = core_size)]
    core_size: Option<u8>,
}

impl SettingsArgs {
    pub(crate) fn settings(&self) -> Settings {
        let mut settings = Settings::default();
        settings.membership_timeout =
            self.membership_timeout.unwrap_or(settings.membership_timeout);
        settings.core_size = self.core_size.unwrap_or(settings.core_size);
        settings
    }
}

#[derive(Subcommand)]
pub(crate) enum Dev {
    /// Start node processes on loopback, and make this home their client
    Up {
        /// How many nodes the network should have [default: 8, or as many as it has]
        #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=256))]
        nodes: Option<u16>,
        #[command(flatten)]
        settings: SettingsArgs,
        /// The size at which each node takes no more objects
        #[arg(long, value_name = "SIZE", value_parser = Config::parse_capacity)]
        capacity: Option<u64>,
    },
    /// List the nodes
    Ls,
    /// Add nodes
    Add {
        #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..=256))]
        nodes: u16,
    },
    /// Have nodes hand their data over and leave for good
    Leave {
        #[arg(required = true, value_name = "NAME")]
        names: Vec<String>,
    },
    /// Stop nodes, keeping their data
    Stop {
        #[arg(required = true, value_name = "NAME")]
        names: Vec<String>,
    },
    /// Start nodes that were stopped or killed
    Start {
        #[arg(required = true, value_name = "NAME")]
        names: Vec<String>,
    },
    /// Stop all the nodes, keeping their data
    Down,
}
