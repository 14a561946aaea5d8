//! The `datacube` command. It parses, calls the libraries, and prints.

mod access;
mod access_log;
mod args;
mod bench;
mod cloud;
mod codec;
mod connect;
mod console;
mod customer_key;
mod demo;
mod destination;
mod dev;
mod doctor;
mod evict;
mod key;
mod lab;
mod leave;
mod network;
mod objects;
mod operator;
mod output;
mod plan;
mod s3;
mod salvage;
mod sharing;
mod sheet;
mod status;
mod tree;

use std::io::Write;
use std::process::ExitCode;

use anyhow::{Result, anyhow};
use clap::{CommandFactory, Parser};
use clap_complete::Shell;
use datacube_node::program;
use tracing::Level;

use crate::args::{Args, Command, Rm};
use crate::output::{Interrupted, Output};

#[global_allocator]
static ALLOCATOR: program::Allocator = program::Allocator;

fn main() -> ExitCode {
    let args = Args::parse();
    args.log.start(args.command.log_level());
    let resumes = args.command.resumes();
    let outcome = program::block_on(async {
        if args.command.sees_to_signals() {
            run(args).await
        } else {
            connect::interruptible(run(args)).await
        }
    });
    match outcome.map_err(Into::into).flatten() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if resumes && error.is::<Interrupted>() => {
            output::fail(&anyhow!("{error}; run it again, and it goes on from where it was"))
        }
        Err(error) => output::fail(&error),
    }
}

impl Command {
    fn log_level(&self) -> Level {
        match self {
            Self::Serve(_) | Self::S3(_) | Self::Console(_) => Level::INFO,
            // Its simulated nodes would warn of every false reply that they get.
            Self::Lab(_) => Level::ERROR,
            _ => Level::WARN,
        }
    }

    /// Whether it has work to finish when it is told to stop.
    fn sees_to_signals(&self) -> bool {
        matches!(self, Self::Serve(_) | Self::S3(_) | Self::Console(_) | Self::Bench(_))
    }

    fn resumes(&self) -> bool {
        match self {
            Self::Put(put) => (put.recursive || put.tree.archive) && !put.force,
            Self::Get(get) => get.recursive || get.tree.archive,
            other => matches!(other, Self::Restore(_)),
        }
    }
}

async fn run(args: Args) -> Result<()> {
    let (out, home) = (Output::new(args.json), || args.home.open());
    if args.json && matches!(args.command, Command::Serve(_) | Command::Completions { .. }) {
        output::warn("--json has no effect, since this command has no result to print as JSON");
    }
    match args.command {
        Command::Put(put) => objects::put(&home()?, out, put).await,
        Command::Get(get) => objects::get(&home()?, out, get).await,
        Command::Ls(ls) => objects::list(&home()?, out, ls).await,
        Command::Rm(Rm { place, conflict: Some(version), .. }) => {
            objects::discard(&home()?, out, place, &version).await
        }
        Command::Rm(rm) => objects::remove(&home()?, out, rm).await,
        Command::Restore(restore) => objects::restore(&home()?, out, restore).await,
        Command::Lock(lock) => objects::lock(&home()?, out, lock).await,
        Command::Rb { name } => objects::remove_bucket(&home()?, out, name).await,
        Command::Du { place } => objects::usage(&home()?, out, place).await,
        Command::Share { name } => objects::share(&home()?, out, name).await,
        Command::Stat { name, version_id } => objects::stat(&home()?, out, name, version_id).await,
        Command::Verify { place } => objects::verify(&home()?, out, place, false).await,
        Command::Repair { place } => objects::verify(&home()?, out, place, true).await,
        Command::Conflicts { place } => objects::conflicts(&home()?, out, place).await,
        Command::Bucket { name, keeping, stretch, rules, public } => {
            objects::bucket(&home()?, out, name, (keeping, stretch), rules, public).await
        }
        Command::Convert(convert) => objects::convert(&home()?, out, convert).await,
        Command::S3(s3) => s3::run(&home()?, out, s3).await,
        Command::Console(console) => console::run(&home()?, out, console).await,
        Command::Access(access) => sharing::access(&home()?, out, access).await,
        Command::Link(link) => sharing::link(&home()?, out, link).await,
        Command::Cloud(cloud) => cloud::run(&home()?, out, cloud).await,
        Command::Plan(plan) => plan::run(&args.home, out, plan).await,
        Command::Evict(evict) => evict::run(&home()?, out, evict).await,
        Command::Label { node, labels } => {
            operator::label(&home()?, out, &node, labels.into()).await
        }
        Command::Settings(change) => operator::settings(&home()?, out, change).await,
        Command::Upgrade => operator::upgrade(&home()?, out).await,
        Command::Owners => operator::owners(&home()?, out).await,
        Command::Key(key) => key::run(&home()?, out, key).await,
        Command::Init(init) => network::init(&home()?, out, init),
        Command::Invite { client, expires, labels } => {
            network::invite(&home()?, out, client, expires, labels.into()).await
        }
        Command::Join { site, .. } if !site.is_empty() => anyhow::bail!(
            "a node cannot choose its own site or name. Give --site and --name to `datacube invite`, or \
             to `datacube label` after joining"
        ),
        Command::Join { token, via, node, .. } => {
            network::join(&home()?, out, &token, via, node).await
        }
        Command::Serve(node) => Ok(program::serve(&home()?, &node).await?),
        Command::Leave => leave::run(&home()?, out).await,
        Command::Status { via } => status::status(&home()?, out, via).await,
        Command::Doctor(node) => doctor::run(&home()?, out, node).await,
        Command::Salvage(salvage) => salvage::run(&home()?, out, salvage).await,
        Command::Completions { shell } => completions(shell),
        Command::Bench(bench) => bench::run(&home()?, out, bench).await,
        Command::Dev(dev) => dev::run(home()?, out, dev).await,
        Command::Codec(codec) => codec::run(out, codec).await,
        Command::Lab(lab) => lab::run(out, lab).await,
        Command::Demo { file } => demo::run(out, file).await,
    }
}

fn completions(shell: Shell) -> Result<()> {
    // Into memory first, since the generator panics on a closed pipe.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Args::command(), "datacube", &mut script);
    Ok(std::io::stdout().write_all(&script)?)
}
