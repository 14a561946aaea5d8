//! The options of the commands that set up and run a network.

use std::time::Duration;

use clap::Subcommand;
use datacube_node::overlay::{Labels, NodeName, Settings, SiteName};
use datacube_node::program::NodeArgs;
use datacube_node::{BucketName, Class, Config};

use super::values::{core_size, duration};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("whom").required(true).args(["nodes", "owner", "owner_of"]))]
pub(crate) struct Evict {
    /// A node's name or the start of its id, as `datacube status` shows them, or an owner's whole key
    #[arg(value_name = "NODE")]
    pub(crate) nodes: Vec<String>,
    /// Declare that the nodes are gone for good, so that their clusters go on at once, even with no quorum
    #[arg(long, conflicts_with_all = ["owner", "owner_of"])]
    pub(crate) dead: bool,
    /// An owner's key, as `datacube status` shows it in that owner's home
    #[arg(long, value_name = "KEY")]
    pub(crate) owner: Option<String>,
    /// The owner of this bucket
    #[arg(long, value_name = "BUCKET")]
    pub(crate) owner_of: Option<BucketName>,
    /// Go ahead even if writes would stop or, with --dead, if a node answers or a write could be lost
    #[arg(long, conflicts_with_all = ["owner", "owner_of"])]
    pub(crate) force: bool,
}

#[derive(clap::Args)]
pub(crate) struct LabelArgs {
    /// What to call the node
    #[arg(long)]
    name: Option<NodeName>,
    /// Where the node stands: a house, a rack, or whatever else can be lost as a whole
    #[arg(long, value_name = "NAME")]
    site: Option<SiteName>,
}

impl From<LabelArgs> for Labels {
    fn from(args: LabelArgs) -> Self {
        Self::new(args.name, args.site)
    }
}

#[derive(clap::Args)]
pub(crate) struct Init {
    #[command(flatten)]
    pub(crate) labels: LabelArgs,
    #[command(flatten)]
    pub(crate) node: NodeArgs,
    #[command(flatten)]
    pub(crate) settings: SettingsArgs,
}

/// The settings that can be changed while a network runs.
#[derive(clap::Args, Default, PartialEq, Eq)]
pub(crate) struct ChangeableArgs {
    /// How long a silent node keeps its place, before its data is rebuilt elsewhere [a new network's: 3d]
    #[arg(long, value_name = "DURATION", value_parser = duration)]
    pub(crate) membership_timeout: Option<Duration>,
    /// The class of new buckets [a new network's: erasure]
    #[arg(long, value_name = "CLASS")]
    pub(crate) default_class: Option<Class>,
}

/// What all nodes of a new network agree on.
#[derive(clap::Args, Default, PartialEq, Eq)]
pub(crate) struct SettingsArgs {
    #[command(flatten)]
    pub(crate) changeable: ChangeableArgs,
    /// The nodes in each cluster's core: 4, 7 or 10, to tolerate 1, 2 or 3 malicious nodes
    /// [default: 4]
    #[arg(long, value_name = "N", value_parser = core_size)]
    core_size: Option<u8>,
}

impl SettingsArgs {
    pub(crate) fn settings(&self) -> Settings {
        let mut settings = Settings::default();
        settings.membership_timeout =
            self.changeable.membership_timeout.unwrap_or(settings.membership_timeout);
        settings.core_size = self.core_size.unwrap_or(settings.core_size);
        settings
    }
}

/// What new dev nodes are given.
#[derive(clap::Args, Clone, Default, PartialEq, Eq)]
pub(crate) struct Dealing {
    /// Deal the nodes to this many sites in turn: site-1, site-2 and so on
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=256))]
    pub(crate) sites: Option<u16>,
    /// Deal these capacities to the nodes in turn, like 500MB,2GB
    #[arg(long, value_name = "SIZE,...", value_delimiter = ',', value_parser = Config::parse_capacity)]
    pub(crate) capacities: Vec<u64>,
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
        #[arg(long, value_name = "SIZE", value_parser = Config::parse_capacity, conflicts_with = "capacities")]
        capacity: Option<u64>,
        #[command(flatten)]
        dealing: Dealing,
    },
    /// List the nodes
    Ls,
    /// Add nodes. They get sites and capacities as `dev up` dealt them, unless others are given
    Add {
        #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..=256))]
        nodes: u16,
        #[command(flatten)]
        dealing: Dealing,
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
