//! Measures the `datacube` program that is beside this one, on loopback.

mod access;
mod bare;
mod cube;
mod figures;
mod garage;
mod link;
mod links;
mod load;
mod minio;
mod process;
mod scale;
mod transfer;
mod versions;
mod versus;

use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use clap::{Parser, Subcommand};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Starts node processes on loopback, measures them, and removes them again.
#[derive(Parser)]
#[command(name = "datacube-bench", version)]
struct Args {
    #[command(subcommand)]
    command: Command,
    /// Where to keep the nodes' data. It should be on a real disk
    #[arg(long, global = true, default_value = "target")]
    directory: PathBuf,
    /// How many times to take each figure
    #[arg(long, global = true, default_value_t = 5, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
}

#[derive(Subcommand)]
enum Command {
    /// Large objects through S3, beside MinIO and Garage
    Large(versus::Options),
    /// Objects of 1 MiB, 64 KiB and 4 KiB through S3, beside MinIO and Garage
    Small(versus::Options),
    /// Disk and traffic beside MinIO and Garage, and what an idle node takes
    Footprint(versus::Options),
    /// `datacube get` beside a bare QUIC transfer, and again with three holders dead
    Get,
    /// Puts and gets of 64 KiB, alone and beside two clients on slow links
    SlowClients,
    /// A large read over a short link and over a long one
    LongLink,
    /// One object, and one of ten times the size
    ScaleBytes {
        /// The size of the first
        #[arg(long, default_value_t = 1024)]
        mebibytes: u64,
    },
    /// Many objects, and ten times as many
    ScaleObjects {
        /// How many at first
        #[arg(long, default_value_t = 100_000, value_parser = clap::value_parser!(u32).range(1000..))]
        objects: u32,
    },
    /// Reads and listings beside many versions of one key, and beside many delete markers
    Versions {
        /// How many of each
        #[arg(long, default_value_t = 100_000)]
        count: usize,
    },
    /// Small objects with many access keys and a policy of 20 KB, beside one key and no policy
    Access {
        /// How many keys
        #[arg(long, default_value_t = 1000, value_parser = clap::value_parser!(u16).range(1..))]
        keys: u16,
    },
    /// Small objects in a bucket that has no versions, beside another build of the program
    Against {
        /// That build's `datacube`
        earlier: PathBuf,
    },
    /// The sending end of the bare transfer
    #[command(hide = true)]
    BareServer,
}

#[tokio::main]
async fn main() -> Result<()> {
    let Args { command, directory, rounds } = Args::parse();
    let (directory, rounds) = (&directory, rounds.into());
    let run = async {
        match command {
            Command::Large(options) => versus::large(directory, &options, rounds).await,
            Command::Small(options) => versus::small(directory, &options, rounds).await,
            Command::Footprint(options) => versus::footprint(directory, &options).await,
            Command::Get => transfer::run(directory, rounds).await,
            Command::SlowClients => links::slow_clients(directory, rounds).await,
            Command::LongLink => links::long_link(directory, rounds).await,
            Command::ScaleBytes { mebibytes } => scale::bytes(directory, mebibytes).await,
            Command::ScaleObjects { objects } => scale::objects(directory, objects as usize).await,
            Command::Versions { count } => versions::many(directory, count, rounds).await,
            Command::Access { keys } => access::run(directory, keys.into(), rounds).await,
            Command::Against { earlier } => versions::none(directory, earlier, rounds).await,
            Command::BareServer => bare::serve().await,
        }
    };
    // Dropping the run stops the processes that it has started.
    tokio::select! {
        biased;
        signal = tokio::signal::ctrl_c() => bail!(signal.map_or("no signal can be caught", |()| "interrupted")),
        outcome = run => outcome,
    }
}

fn scratch(directory: &std::path::Path) -> Result<tempfile::TempDir> {
    let made = std::path::absolute(directory)
        .and_then(|it| tempfile::TempDir::with_prefix_in("bench-", it));
    made.with_context(|| {
        format!("cannot write in {}; choose another --directory", directory.display())
    })
}
