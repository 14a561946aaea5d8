//! A program with only the node in it, for servers. It does the same as `datacube serve`.

use std::process::ExitCode;

use clap::Parser;
use datacube_node::Error;
use datacube_node::program::{self, HomeArgs, LogArgs, ServeArgs};

#[global_allocator]
static ALLOCATOR: program::Allocator = program::Allocator;

/// Runs a DataCube node in the foreground. Set up its home directory first, with `datacube init` or
/// `datacube join`.
#[derive(Parser)]
#[command(version)]
struct Args {
    #[command(flatten)]
    home: HomeArgs,
    #[command(flatten)]
    node: ServeArgs,
    #[command(flatten)]
    log: LogArgs,
}

fn main() -> ExitCode {
    let args = Args::parse();
    args.log.start(tracing::Level::INFO);
    let outcome = program::block_on(async { program::serve(&args.home.open()?, &args.node).await });
    match outcome.map_err(Error::Stream).flatten() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            program::tell("error", error);
            ExitCode::FAILURE
        }
    }
}
