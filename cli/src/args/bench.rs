//! The options of `bench`.

use datacube_node::BucketName;

use super::Keeping;
use super::values::size;

#[derive(clap::Args)]
pub(crate) struct Bench {
    /// The size of the large object
    #[arg(long, value_name = "SIZE", default_value = "256MiB", value_parser = size)]
    pub(crate) size: u64,
    /// How many small objects
    #[arg(long, value_name = "N", default_value_t = 500, value_parser = clap::value_parser!(u32).range(..=1_000_000))]
    pub(crate) objects: u32,
    /// The size of each
    #[arg(long, value_name = "SIZE", default_value = "4KiB", value_parser = size)]
    pub(crate) object_size: u64,
    /// How many of those at a time
    #[arg(long, value_name = "N", default_value_t = 16, value_parser = clap::value_parser!(u16).range(1..=256))]
    pub(crate) parallel: u16,
    /// A bucket of yours to write in [default: one that is made for this, and deleted again]
    #[arg(long, value_name = "BUCKET")]
    pub(crate) bucket: Option<BucketName>,
    #[command(flatten)]
    pub(crate) keeping: Keeping,
}
