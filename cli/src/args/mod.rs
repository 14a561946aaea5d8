//! The command line. The doc comments here are its help.

mod access;
mod bench;
mod console;
mod lab;
mod network;
mod objects;
mod plan;
mod s3;
mod time;
mod values;

use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use clap::{Parser, Subcommand, ValueEnum};
use datacube_node::overlay::Address;
use datacube_node::program::{HomeArgs, LogArgs, NodeArgs};
use datacube_node::{BucketName, ObjectName};

pub(crate) use self::access::{Access, LinkArgs};
pub(crate) use self::bench::Bench;
pub(crate) use self::console::Console;
pub(crate) use self::lab::{Lab, Rerun};
pub(crate) use self::network::{
    ChangeableArgs, Dealing, Dev, Evict, Init, LabelArgs, SettingsArgs,
};
pub(crate) use self::objects::{
    Convert, Get, Keeping, LockArgs, Ls, Place, Put, Restore, Rm, RuleArgs,
};
pub(crate) use self::plan::{Attack, Capacity, Peer, Plan, Redundancy, Upkeep, Upload};
pub(crate) use self::s3::S3;
pub(crate) use self::time::now;
pub(crate) use self::values::{Period, endpoint, positive, share};
use self::values::{duration, stretch};

/// An object store that pools the disks of machines that need not trust each other.
///
/// There is nothing to set up. Try `datacube put FILE BUCKET/KEY`, or `datacube demo`.
#[derive(Parser)]
#[command(name = "datacube", version)]
pub(crate) struct Args {
    #[command(subcommand)]
    pub(crate) command: Command,
    #[command(flatten, next_help_heading = "Options for every command")]
    pub(crate) home: HomeArgs,
    /// Print the result as one JSON document
    #[arg(long, global = true)]
    pub(crate) json: bool,
    #[command(flatten)]
    pub(crate) log: LogArgs,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Store a file, a tree or standard input
    Put(Put),
    /// Fetch an object or a tree
    Get(Get),
    /// List objects, or with no argument the buckets
    Ls(Ls),
    /// Delete an object, a tree or old versions
    Rm(Rm),
    /// Make an object, a tree or a bucket current again as it stood at some time
    ///
    /// It moves no data and removes no version, so another restore can undo it.
    Restore(Restore),
    /// Keep an object or a tree from being deleted, in a bucket that allows locks
    Lock(LockArgs),
    /// Remove an empty bucket
    Rb {
        #[arg(value_name = "BUCKET", value_parser = |text: &str| text.trim_end_matches('/').parse::<BucketName>())]
        name: BucketName,
    },
    /// Count objects and add up their sizes, and show what your quota leaves
    Du {
        /// Which objects [default: all of yours]
        #[arg(value_name = "BUCKET[/PREFIX]")]
        place: Option<Place>,
    },
    /// Print a token with which any other member of the network can get an object
    Share {
        #[arg(value_name = "BUCKET/KEY")]
        name: ObjectName,
    },
    /// Show which nodes hold an object, and what it could survive
    Stat {
        #[arg(value_name = "BUCKET/KEY")]
        name: ObjectName,
        /// Show this version, and not the current one
        #[arg(long, value_name = "VERSION")]
        version_id: Option<String>,
    },
    /// Make every holder prove that it has its data; exits 1 if any object is degraded
    Verify {
        /// Which objects [default: all of yours]
        #[arg(value_name = "BUCKET[/PREFIX]")]
        place: Option<Place>,
    },
    /// Have holders fetch the data that they lack now, and restore private objects
    Repair {
        /// Which objects [default: all of yours]
        #[arg(value_name = "BUCKET[/PREFIX]")]
        place: Option<Place>,
    },
    /// List the writes that lost to others when the two sides of a partition were merged
    Conflicts {
        /// Where to look [default: all your buckets]
        #[arg(value_name = "BUCKET[/PREFIX]")]
        place: Option<Place>,
    },
    /// Show a bucket's class, versions, lock and expiry, or change that. A change makes the bucket if needed
    Bucket {
        #[arg(value_name = "BUCKET")]
        name: BucketName,
        #[command(flatten)]
        keeping: Keeping,
        /// For hybrid and lean: how many times their data its shards add up to, from 1 to 4
        #[arg(long, value_name = "X", value_parser = stretch)]
        stretch: Option<f64>,
        #[command(flatten)]
        rules: RuleArgs,
        /// Let anyone read its objects through `datacube s3`, or block all public access
        #[arg(long, value_name = "on|off", value_parser = values::switch)]
        public: Option<bool>,
    },
    /// Move an object or a tree to another class, or with no --class to its bucket's
    Convert(Convert),
    /// Serve your buckets to S3 tools, in the foreground
    ///
    /// Its keys come from DATACUBE_S3_ACCESS_KEY and DATACUBE_S3_SECRET_KEY. Without those, it makes
    /// some and keeps them in this home, in s3.credentials.
    S3(S3),
    /// Serve the web console, and print the address to sign in at
    Console(Console),
    /// Make, list and revoke S3 access keys, for an application, a backup job or a friend
    #[command(subcommand)]
    Access(Access),
    /// Print a URL at which someone with no account can fetch an object or a folder
    Link(LinkArgs),
    /// Set up the S3 bucket that the private class uses, or with no options check it
    ///
    /// Its keys come from DATACUBE_CLOUD_ACCESS_KEY and DATACUBE_CLOUD_SECRET_KEY. They are saved in
    /// this home, and no node ever sees them.
    Cloud(Cloud),
    /// Work out how much redundancy a target takes, and how to spread an upload
    #[command(subcommand)]
    Plan(Plan),
    /// Keep the owner's identity safe, or move it to another machine
    #[command(subcommand)]
    Key(Key),
    /// Start a new network
    Init(Init),
    /// Print a token that admits one node, or one owner
    Invite {
        /// Admit an owner who stores objects but runs no node
        #[arg(long, conflicts_with_all = ["name", "site"])]
        client: bool,
        /// How long the token works
        #[arg(long, value_name = "DURATION", default_value = "24h", value_parser = duration)]
        expires: Duration,
        #[command(flatten)]
        labels: LabelArgs,
    },
    /// Set this home up in the network that a token invites to
    Join {
        /// What `datacube invite` printed
        token: String,
        /// Join through the node at this address, if those that the token names have gone or cannot be reached from here
        #[arg(long, value_name = "ADDR")]
        via: Option<Address>,
        /// Accepted only so that the error can say where it belongs
        #[arg(long, alias = "name", hide = true)]
        site: Vec<String>,
        #[command(flatten)]
        node: NodeArgs,
    },
    /// Run this home's node in the foreground
    Serve(datacube_node::program::ServeArgs),
    /// Hand this home's data over to other nodes, then retire its node
    Leave,
    /// Put nodes or an owner out of the network for good. This takes the admission key
    Evict(Evict),
    /// Give a node a name or a site. This takes the admission key
    #[command(group = clap::ArgGroup::new("label").required(true).multiple(true).args(["name", "site"]))]
    Label {
        /// The node's name, or the start of its id
        node: String,
        #[command(flatten)]
        labels: LabelArgs,
    },
    /// Show the network's settings, or change them. A change takes the admission key
    Settings(ChangeableArgs),
    /// Move the network to this program's protocol level, for good. This takes the admission key
    ///
    /// First install this release on every node. If a node is too old or does not answer, this names
    /// it, changes nothing and exits 1.
    Upgrade,
    /// List the owners, and what each uses. This takes the admission key
    Owners,
    /// Show the network's nodes and how they are
    Status {
        /// Find the network through the node at this address, if its nodes have moved
        #[arg(long, value_name = "ADDR")]
        via: Option<Address>,
    },
    /// Check this home's address, UDP, clock, disk, keys and versions; exits 1 if anything is wrong
    Doctor(NodeArgs),
    /// Rebuild your objects from whatever nodes' homes survive, with no network
    ///
    /// It changes nothing in those homes. It lists what it cannot rebuild, and then exits 1.
    Salvage(Salvage),
    /// Measure how fast this home stores and fetches objects
    ///
    /// It writes one large object and many small ones under a new prefix, reads them back, compares
    /// every byte, and deletes them.
    Bench(Bench),
    /// Run a network of node processes on this machine
    #[command(subcommand)]
    Dev(Dev),
    /// Turn a file into shard files and back, with no network
    #[command(subcommand)]
    Codec(Codec),
    /// Rerun the experiments of the papers behind DataCube, on its own code
    #[command(subcommand)]
    Lab(Lab),
    /// Start a network, store a file, destroy its home cluster, read it back and watch it heal
    Demo {
        /// The file to store [default: this program]
        file: Option<PathBuf>,
    },
    /// Print a script that completes these commands in a shell
    Completions { shell: clap_complete::Shell },
}

#[derive(clap::Args)]
pub(crate) struct Salvage {
    /// Nodes' homes, or directories that have them
    #[arg(required = true, value_name = "DIR")]
    pub(crate) homes: Vec<PathBuf>,
    /// Each object goes to PATH/BUCKET/KEY, and each old version to PATH/.versions/BUCKET/KEY/VERSION
    #[arg(long, value_name = "PATH")]
    pub(crate) out: PathBuf,
    /// What `datacube key export` printed, or an owner.key [default: this home's owner]
    #[arg(long, value_name = "FILE")]
    pub(crate) key: Option<PathBuf>,
    /// Rebuild only the versions that were current then: 2027-01-31, 2027-01-31T18:00:00Z or "2h ago"
    #[arg(long, value_name = "TIME", value_parser = time::time)]
    pub(crate) at: Option<SystemTime>,
    /// A file with a key that S3 clients stored objects under (SSE-C). It can be repeated
    #[arg(long, value_name = "FILE")]
    pub(crate) customer_key: Vec<PathBuf>,
}

#[derive(clap::Args)]
pub(crate) struct Cloud {
    /// A bucket that exists already
    #[arg(long, value_name = "NAME")]
    pub(crate) bucket: Option<String>,
    /// Its http or https address. Leave it out for AWS
    #[arg(long, value_name = "URL")]
    pub(crate) endpoint: Option<String>,
    /// Like eu-west-1
    #[arg(long)]
    pub(crate) region: Option<String>,
    /// The share of the time that plans may count on it [default: 99.9%]
    #[arg(long, value_name = "A", value_parser = share)]
    pub(crate) availability: Option<f64>,
}

#[derive(Subcommand)]
pub(crate) enum Key {
    /// Print the owner's identity. Whoever has it can read and delete all the owner's objects
    Export {
        /// Write it to this new file instead
        file: Option<PathBuf>,
        /// Include the network's admission key. Whoever has that can invite and evict
        #[arg(long)]
        admission: bool,
    },
    /// Make an exported identity this home's owner, and take the admission key if that came with it
    Import {
        /// A file with what `key export` printed [default: standard input]
        file: Option<PathBuf>,
        /// Find the network through the node at this address, if its nodes have moved since the export
        #[arg(long, value_name = "ADDR")]
        via: Option<Address>,
    },
}

#[derive(Subcommand)]
pub(crate) enum Codec {
    /// Write a file's shards into a directory
    Encode {
        file: PathBuf,
        dir: PathBuf,
        /// The code to use
        #[arg(long, value_enum, default_value_t = Code::Online)]
        code: Code,
        /// How many times the file's size the shards add up to, from 1 to 4 [default: 1.5, or 2 for regenerating]
        #[arg(long, value_name = "X", value_parser = stretch)]
        stretch: Option<f64>,
    },
    /// Rebuild a file from whichever of its shards are in a directory and intact
    Decode { dir: PathBuf, file: PathBuf },
}

#[derive(Clone, Copy, ValueEnum)]
pub(crate) enum Code {
    Online,
    Lt,
    Regenerating,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_definition_is_consistent() {
        <Args as clap::CommandFactory>::command().debug_assert();
    }
}
