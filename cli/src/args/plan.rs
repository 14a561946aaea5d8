//! The arguments of `plan`.

use std::path::PathBuf;
use std::time::Duration;

use clap::Subcommand;
use datacube_node::Class;

use super::values::{duration, nines, positive, share, size};

#[derive(Subcommand)]
pub(crate) enum Plan {
    /// How much data a set of disks and sites would hold, and what limits that
    Capacity(Capacity),
    /// How many copies or shards a target takes, and which class is cheapest
    Redundancy(Redundancy),
    /// How to spread an upload over a cloud and peers, so that it is quickest
    Upload(Upload),
    /// What it takes to stay available among malicious nodes, by the DataCube paper's bound
    Attack(Attack),
    /// The traffic that it costs each node to keep data as members come and go
    Upkeep(Upkeep),
    /// The chance that a peer stays, if lifetimes have a Pareto distribution
    Peer(Peer),
}

#[derive(clap::Args)]
pub(crate) struct Capacity {
    /// A table with the column capacity, and perhaps node, site and count, or - for standard input
    #[arg(value_name = "DISKS.csv")]
    pub(crate) disks: PathBuf,
    /// Answer for this class alone [default: every class that needs no cloud]
    #[arg(long, value_name = "CLASS")]
    pub(crate) class: Option<Class>,
}

#[derive(clap::Args)]
pub(crate) struct Redundancy {
    /// The share of the time that a node is up, like 0.95 or 95%
    #[arg(long, value_name = "A", value_parser = share, required_unless_present = "live")]
    pub(crate) availability: Option<f64>,
    /// The target: 4 means that the data can be read 99.99% of the time
    #[arg(long, value_name = "N", value_parser = nines, default_value_t = 5.0)]
    pub(crate) nines: f64,
    /// How many of the shards suffice
    #[arg(long, value_name = "M", default_value_t = 7, value_parser = clap::value_parser!(u32).range(1..=10_000))]
    pub(crate) fragments: u32,
    /// How many nodes there are [default: as many as it takes]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    pub(crate) nodes: Option<u32>,
    /// Measure the availability and count the nodes of this home's network
    #[arg(long)]
    pub(crate) live: bool,
}

#[derive(clap::Args)]
pub(crate) struct Upload {
    /// A table with the columns name, availability and bandwidth_mbps, or - for standard input
    #[arg(value_name = "NODES.csv", required_unless_present = "live")]
    pub(crate) nodes: Option<PathBuf>,
    /// The chance that the data can be retrieved, like 0.999999 or 99.9999%
    #[arg(long, value_name = "P", value_parser = share)]
    pub(crate) target: f64,
    /// The sender's own bandwidth, in megabits a second
    #[arg(long, value_name = "MBPS", value_parser = positive)]
    pub(crate) uplink: f64,
    /// Have transfers take turns at full speed, as in the paper, and not share the uplink
    #[arg(long)]
    pub(crate) ffdh: bool,
    /// Plan for this home's network and cloud, each taken to be as fast as the uplink
    #[arg(long, conflicts_with = "nodes")]
    pub(crate) live: bool,
}

#[derive(clap::Args)]
pub(crate) struct Attack {
    /// How many nodes there are
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = clap::value_parser!(u32).range(16..))]
    pub(crate) nodes: u32,
    /// The share of them that are malicious
    #[arg(long, value_name = "SHARE", default_value = "30%", value_parser = share)]
    pub(crate) malicious: f64,
    /// That share in the data's own cluster
    #[arg(long, value_name = "SHARE", default_value = "45%", value_parser = share)]
    pub(crate) at_target: f64,
    /// The target
    #[arg(long, value_name = "N", value_parser = nines, default_value_t = 2.0)]
    pub(crate) nines: f64,
}

#[derive(clap::Args)]
pub(crate) struct Upkeep {
    /// How much is stored, before redundancy
    #[arg(long, value_name = "SIZE", value_parser = size)]
    pub(crate) data: u64,
    /// How many times that the network holds
    #[arg(long, value_name = "X", value_parser = positive)]
    pub(crate) redundancy: f64,
    /// How many nodes are up at a time
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    pub(crate) nodes: u32,
    /// How long a node stays a member
    #[arg(long, value_name = "DURATION", value_parser = duration)]
    pub(crate) lifetime: Duration,
    /// The share of that time that it is up
    #[arg(long, value_name = "A", default_value = "100%", value_parser = share)]
    pub(crate) availability: f64,
}

#[derive(clap::Args)]
pub(crate) struct Peer {
    /// How long it has been there
    #[arg(long, value_name = "DURATION", value_parser = duration)]
    pub(crate) stayed: Duration,
    /// How much longer it is wanted
    #[arg(long, value_name = "DURATION", value_parser = duration)]
    pub(crate) wanted: Duration,
    /// The distribution's shape: the higher, the shorter the lifetimes
    #[arg(long, value_name = "X", value_parser = positive, default_value_t = 1.0)]
    pub(crate) shape: f64,
}
