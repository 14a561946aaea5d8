//! The arguments of the commands that work on objects.

use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::{Duration, SystemTime};

use clap::ArgGroup;
use datacube_node::{BucketName, Class, ObjectName};

use super::time::time;
use super::values::{Period, duration, period, range, stretch, switch};
use crate::tree::Pattern;

#[derive(clap::Args)]
#[command(group = ArgGroup::new("is_tree").multiple(true))]
pub(crate) struct Put {
    /// A file, a directory with -r or -a, or - for standard input
    pub(crate) path: PathBuf,
    /// Where to store it. A file keeps its own name if the key is missing or ends in /
    #[arg(value_name = "BUCKET/KEY")]
    pub(crate) place: Place,
    /// Store every file under PATH, under KEY/, but for those that an earlier run has stored
    #[arg(short, long, group = "is_tree")]
    pub(crate) recursive: bool,
    #[command(flatten)]
    pub(crate) tree: Tree,
    /// With -r or -a, store what an earlier run has stored again too, and let --delete follow an empty directory
    #[arg(long, requires = "is_tree")]
    pub(crate) force: bool,
    #[command(flatten)]
    pub(crate) keeping: Keeping,
    /// If this makes the bucket: how many times their data its shards add up to, from 1 to 4 [default: 1.5]
    #[arg(long, value_name = "X", value_parser = stretch)]
    pub(crate) stretch: Option<f64>,
}

#[derive(clap::Args)]
pub(crate) struct Convert {
    #[arg(value_name = "BUCKET/KEY")]
    pub(crate) place: Place,
    /// Also convert everything under KEY/, or with no key everything in the bucket, but for what is in that class already
    #[arg(short, long)]
    pub(crate) recursive: bool,
    /// With -r, convert those too
    #[arg(long, requires = "recursive")]
    pub(crate) force: bool,
    #[command(flatten)]
    pub(crate) keeping: Keeping,
}

/// How objects are kept. What is left out is as their bucket says.
#[derive(clap::Args)]
pub(crate) struct Keeping {
    /// erasure, hybrid, lean, replicated, archive, private or auto [a new bucket's: see `datacube settings`]
    #[arg(long)]
    pub(crate) class: Option<Class>,
    /// For replicated, which it implies: how many copies [a new bucket's: 3]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..=16))]
    pub(crate) copies: Option<u8>,
    /// For archive, private and auto: the availability to aim at [a new bucket's: 5, for 99.999%]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..=9))]
    pub(crate) nines: Option<u8>,
}

#[derive(clap::Args)]
#[command(group = ArgGroup::new("is_tree").multiple(true))]
pub(crate) struct Get {
    /// An object, or a token from `datacube share`
    #[arg(value_name = "BUCKET/KEY")]
    pub(crate) source: String,
    /// A file, a directory, or - for standard output [default: .]
    pub(crate) path: Option<PathBuf>,
    /// Only these bytes, counting from 0 and including both ends. FIRST- runs to the end
    #[arg(long, value_name = "FIRST-LAST", value_parser = range, conflicts_with = "is_tree", allow_hyphen_values = true)]
    pub(crate) range: Option<RangeInclusive<u64>>,
    /// Fetch everything under KEY/, or with no key the whole bucket, into the directory PATH, but for what is there already
    #[arg(short, long, group = "is_tree")]
    pub(crate) recursive: bool,
    #[command(flatten)]
    pub(crate) tree: Tree,
    /// Fetch this version from `datacube ls --versions`
    #[arg(long, value_name = "VERSION", conflicts_with_all = ["is_tree", "at"])]
    pub(crate) version_id: Option<String>,
    /// Fetch it as it stood then: 2027-01-31, 2027-01-31T18:00:00Z or "2h ago"
    #[arg(long, value_name = "TIME", value_parser = time)]
    pub(crate) at: Option<SystemTime>,
    /// Fetch this version from `datacube conflicts`, and not the current one
    #[arg(long, value_name = "VERSION", conflicts_with_all = ["is_tree", "at", "version_id"])]
    pub(crate) conflict: Option<String>,
    /// A file with the key that an S3 client stored the object under (SSE-C)
    #[arg(long, value_name = "FILE")]
    pub(crate) customer_key: Option<PathBuf>,
}

/// How a tree is stored or fetched.
#[derive(clap::Args)]
pub(crate) struct Tree {
    /// As -r, and keep modes, times, owners, links, special files and any name, as `cp -a` does
    #[arg(short, long, group = "is_tree")]
    pub(crate) archive: bool,
    /// Also delete from the destination whatever the source does not have, unless it is excluded
    #[arg(long, requires = "is_tree")]
    pub(crate) delete: bool,
    /// List what would change, and change nothing
    #[arg(short = 'n', long, requires = "is_tree")]
    pub(crate) dry_run: bool,
    /// Leave out what matches, as in rsync: *.tmp, cache/ or /build. It can be repeated
    #[arg(long, value_name = "PATTERN", requires = "is_tree")]
    pub(crate) exclude: Vec<Pattern>,
}

#[derive(clap::Args)]
pub(crate) struct Ls {
    #[arg(value_name = "BUCKET[/PREFIX]")]
    pub(crate) place: Option<Place>,
    /// List every version and delete marker, newest first
    #[arg(long, requires = "place")]
    pub(crate) versions: bool,
    /// List the objects as they stood then: 2027-01-31, 2027-01-31T18:00:00Z or "2h ago"
    #[arg(long, value_name = "TIME", value_parser = time, requires = "place", conflicts_with = "versions")]
    pub(crate) at: Option<SystemTime>,
}

#[derive(clap::Args)]
pub(crate) struct Rm {
    #[arg(value_name = "BUCKET/KEY")]
    pub(crate) place: Place,
    /// Also delete everything under KEY/, or with no key everything in the bucket
    #[arg(short, long)]
    pub(crate) recursive: bool,
    /// Delete this version or delete marker for good
    #[arg(long, value_name = "VERSION", conflicts_with_all = ["recursive", "versions"])]
    pub(crate) version_id: Option<String>,
    /// Delete every version and delete marker for good, but for those that are locked
    #[arg(long)]
    pub(crate) versions: bool,
    /// Delete versions that are under governance retention too
    #[arg(long)]
    pub(crate) bypass_governance: bool,
    /// List what would be deleted, and delete nothing
    #[arg(short = 'n', long)]
    pub(crate) dry_run: bool,
    /// With -r, keep what matches, as in rsync. It can be repeated
    #[arg(long, value_name = "PATTERN", requires = "recursive")]
    pub(crate) exclude: Vec<Pattern>,
    /// Delete this version from `datacube conflicts`, and not the current one
    #[arg(long, value_name = "VERSION", conflicts_with_all = ["recursive", "version_id", "versions", "dry_run"])]
    pub(crate) conflict: Option<String>,
}

#[derive(clap::Args)]
pub(crate) struct Restore {
    /// An object, a tree or a whole bucket
    #[arg(value_name = "BUCKET[/PREFIX]")]
    pub(crate) place: Place,
    /// The time to go back to: 2027-01-31, 2027-01-31T18:00:00Z or "2h ago"
    #[arg(long, value_name = "TIME", value_parser = time)]
    pub(crate) at: SystemTime,
    /// List what would change, and change nothing
    #[arg(short = 'n', long)]
    pub(crate) dry_run: bool,
}

#[derive(clap::Args)]
#[command(group = ArgGroup::new("change").required(true).multiple(true).args(["period", "hold"]))]
pub(crate) struct LockArgs {
    #[arg(value_name = "BUCKET/KEY")]
    pub(crate) place: Place,
    /// Lock everything under KEY/, or with no key everything in the bucket
    #[arg(short, long)]
    pub(crate) recursive: bool,
    /// Lock this version, and not the current one
    #[arg(long, value_name = "VERSION", conflicts_with = "recursive")]
    pub(crate) version_id: Option<String>,
    /// Let no one delete it for this long from now. This cannot be undone
    #[arg(long = "for", value_name = "DURATION", value_parser = duration)]
    pub(crate) period: Option<Duration>,
    /// Let `rm --bypass-governance` delete it sooner
    #[arg(long, requires = "period")]
    pub(crate) governance: bool,
    /// Put a legal hold on it, which lasts until it is taken off, or take that off
    #[arg(long, value_name = "on|off", value_parser = switch)]
    pub(crate) hold: Option<bool>,
}

/// What a bucket keeps, and for how long.
#[derive(clap::Args)]
pub(crate) struct RuleArgs {
    /// Keep what is overwritten or deleted. Turning it off keeps the versions that there are
    #[arg(long, value_name = "on|off", value_parser = switch)]
    pub(crate) versioning: Option<bool>,
    /// Let no one delete a new version for this long, or off. This turns versioning on for good
    #[arg(long, value_name = "DURATION", value_parser = period)]
    pub(crate) lock: Option<Period>,
    /// Delete each object when it is this old, or off
    #[arg(long, value_name = "DURATION", value_parser = period)]
    pub(crate) expire: Option<Period>,
    /// Remove each version this long after it was overwritten or deleted, or off to keep them all
    #[arg(long, value_name = "DURATION", value_parser = period)]
    pub(crate) keep_versions: Option<Period>,
    /// Remove every lifecycle rule, also those that were set through S3
    #[arg(long)]
    pub(crate) clear_lifecycle: bool,
}

/// A bucket, and a key or the start of one.
#[derive(Clone)]
pub(crate) struct Place {
    pub(crate) bucket: BucketName,
    pub(crate) key: String,
}

impl Place {
    /// The prefix of the keys that lie under this place as under a directory. `photos` covers
    /// `photos/a`, and not `photos2`.
    pub(crate) fn directory(&self) -> String {
        let needs_slash = !self.key.is_empty() && !self.key.ends_with('/');
        format!("{}{}", self.key, if needs_slash { "/" } else { "" })
    }

    pub(crate) fn named(&self, key: impl Into<String>) -> Result<ObjectName, datacube_node::Error> {
        ObjectName::new(self.bucket.clone(), key)
    }
}

impl FromStr for Place {
    type Err = datacube_node::Error;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (bucket, key) = text.split_once('/').unwrap_or((text, ""));
        let place = Self { bucket: bucket.parse()?, key: key.into() };
        if !key.is_empty() {
            place.named(key)?;
        }
        Ok(place)
    }
}
