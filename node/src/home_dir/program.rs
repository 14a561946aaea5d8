//! What the `datacube` and `datacube-node` programs share. This is not part of the library's API.

use std::ffi::OsString;
use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use datacube_client::Client;
pub use datacube_client::admin::{
    ClusterStatus, Forecast, Machine, NodeStatus, Status, bucket_of, count, forecast, size,
    would_stall_without,
};
pub use datacube_client::home_dir::{text_of, text_within};
use datacube_overlay::Address;
use datacube_protocol::Error;
/// The programs' allocator. glibc's allocator lets each thread keep the memory of the segments that
/// it has freed, which doubles a busy node's memory.
pub use mimalloc::MiMalloc as Allocator;
use tokio::signal::unix::{SignalKind, signal};
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use super::config::{AdminPort, Config};
pub use super::doctor::examine;
pub use super::finding::{Finding, Verdict};
use super::home::HomeDir;
pub use super::reachability::check_reach;

/// Enough threads to keep a disk busy.
const BLOCKING_THREADS: usize = 16;
/// How long an idle blocking thread lives. A thread keeps the memory that it has used until it
/// ends. An idle node wakes less often than this, so its threads do end.
const THREAD_REST: Duration = Duration::from_secs(1);

/// The `tracing` target under which [`tell`] logs. No filter hides this target.
const TOLD: &str = "datacube::program";

static LOGS_JSON: AtomicBool = AtomicBool::new(false);

/// The option that names the home directory.
#[derive(Debug, clap::Args)]
pub struct HomeArgs {
    /// The directory for keys, settings and data [default: the platform's data directory]
    #[arg(long, global = true, env = "DATACUBE_HOME", value_name = "DIR")]
    home: Option<OsString>,
}

impl HomeArgs {
    /// The home directory that was named, or the default one.
    pub fn open(&self) -> Result<HomeDir, Error> {
        let Some(path) = self.home.as_deref().filter(|path| !path.is_empty()).map(Path::new) else {
            return HomeDir::platform_default();
        };
        std::path::absolute(path).map(HomeDir::new).map_err(Error::at(path))
    }
}

/// The options that override `datacube.toml`.
#[derive(Debug, clap::Args)]
pub struct NodeArgs {
    /// The UDP address to listen on, like 192.0.2.7:7440
    #[arg(long, env = "DATACUBE_LISTEN", value_name = "ADDR")]
    listen: Option<Address>,
    /// The address that other machines use, if it differs
    #[arg(long, env = "DATACUBE_ADVERTISE", value_name = "ADDR")]
    advertise: Option<Address>,
    /// The size at which the node takes no more objects, like 500GB
    #[arg(long, env = "DATACUBE_CAPACITY", value_name = "SIZE", value_parser = Config::parse_capacity)]
    capacity: Option<u64>,
    /// The most that the node takes of any one owner's objects, like 100GB
    #[arg(long, env = "DATACUBE_QUOTA", value_name = "SIZE", value_parser = Config::parse_capacity)]
    quota: Option<u64>,
    /// The loopback TCP address of the status page and metrics, or off
    /// [default: 127.0.0.1 and the UDP port]
    #[arg(long, env = "DATACUBE_ADMIN", value_name = "ADDR")]
    admin: Option<AdminPort>,
    /// The most that the node sends, like 20Mbit/s or 5MB/s
    #[arg(long, env = "DATACUBE_UPLOAD_LIMIT", value_name = "RATE", value_parser = Config::parse_rate)]
    upload_limit: Option<u64>,
    /// The most that the node receives
    #[arg(long, env = "DATACUBE_DOWNLOAD_LIMIT", value_name = "RATE", value_parser = Config::parse_rate)]
    download_limit: Option<u64>,
    /// The most that the node uses for repair, in each direction
    #[arg(long, env = "DATACUBE_REPAIR_LIMIT", value_name = "RATE", value_parser = Config::parse_rate)]
    repair_limit: Option<u64>,
}

/// The options of `serve`.
#[derive(Debug, clap::Args)]
pub struct ServeArgs {
    #[command(flatten)]
    node: NodeArgs,
    /// Confirm that an empty store is on a new disk, and not on one that failed to mount
    #[arg(long)]
    new_disk: bool,
}

/// The option that sets the log's format.
#[derive(Debug, clap::Args)]
pub struct LogArgs {
    /// How log lines on standard error are written
    #[arg(
        long,
        global = true,
        env = "DATACUBE_LOG_FORMAT",
        value_name = "FORMAT",
        default_value = "text"
    )]
    log_format: LogFormat,
}

#[derive(Debug, Clone, Copy, clap::ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

impl NodeArgs {
    /// The settings that were given.
    pub fn config(&self) -> Config {
        Config {
            listen: self.listen.clone(),
            advertise: self.advertise.clone(),
            capacity_bytes: self.capacity,
            quota_bytes: self.quota,
            cache_bytes: None,
            admin: self.admin,
            upload_limit: self.upload_limit,
            download_limit: self.download_limit,
            repair_limit: self.repair_limit,
            is_new_disk: false,
        }
    }
}

impl LogArgs {
    /// Logs DataCube's events at `level` and above to standard error. `DATACUBE_LOG` overrides
    /// `level`.
    pub fn start(&self, level: Level) {
        let chosen = std::env::var("DATACUBE_LOG").ok().and_then(|it| it.parse::<Targets>().ok());
        // Ignore write errors, because a node must keep running when its log is on a full disk.
        let format =
            tracing_subscriber::fmt::layer().with_writer(io::stderr).log_internal_errors(false);
        let format = format.with_target(chosen.is_some());
        let format = match self.log_format {
            LogFormat::Json => format.json().flatten_event(true).boxed(),
            _ if level < Level::INFO && io::stderr().is_terminal() => format.without_time().boxed(),
            LogFormat::Text => format.boxed(),
        };
        let filter = chosen.unwrap_or_else(|| Targets::new().with_target("datacube", level));
        let filter = filter.with_target(TOLD, Level::INFO);
        tracing_subscriber::registry().with(format.with_filter(filter)).init();
        LOGS_JSON.store(matches!(self.log_format, LogFormat::Json), Relaxed);
    }
}

/// Writes a message of this `kind`, such as `error` or `note`, to standard error. If the log format
/// is JSON, the message is written as a log line, so that all of standard error can be parsed.
pub fn tell(kind: &str, message: impl Display) {
    match kind {
        // With standard error closed there is no one to tell.
        _ if !LOGS_JSON.load(Relaxed) => _ = writeln!(io::stderr(), "{kind}: {message}"),
        "note" => tracing::info!(target: TOLD, kind, "{message}"),
        "error" => tracing::error!(target: TOLD, kind, "{message}"),
        _ => tracing::warn!(target: TOLD, kind, "{message}"),
    }
}

/// The network's status as its nodes report it to `client`, and the error if no node answers.
pub async fn status(client: &Client) -> (Status, Result<(), Error>) {
    client.status().await
}

/// Runs `work` to completion on a new runtime. It then returns without waiting for blocking tasks,
/// because a read of standard input may never end.
pub fn block_on<T>(work: impl Future<Output = T>) -> io::Result<T> {
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .max_blocking_threads(BLOCKING_THREADS)
        .thread_keep_alive(THREAD_REST)
        .enable_all()
        .build()?;
    let result = runtime.block_on(work);
    runtime.shutdown_background();
    Ok(result)
}

/// Completes on SIGINT, SIGTERM or SIGHUP, which from this call on no longer end the process.
/// SIGHUP is left alone without a terminal, so that `nohup` works.
pub fn interrupted() -> io::Result<impl Future<Output = ()>> {
    let hangup = io::stderr().is_terminal().then(SignalKind::hangup);
    let kinds = [SignalKind::interrupt(), SignalKind::terminate()].into_iter().chain(hangup);
    let mut signals = kinds.map(signal).collect::<io::Result<Vec<_>>>()?;
    Ok(async move {
        futures_util::future::select_all(signals.iter_mut().map(|signal| Box::pin(signal.recv())))
            .await;
    })
}

/// Runs the node of `home` until the process is told to stop.
pub async fn serve(home: &HomeDir, args: &ServeArgs) -> Result<(), Error> {
    let config = Config { is_new_disk: args.new_disk, ..args.node.config() };
    home.serve(&config, interrupted().map_err(Error::Stream)?).await
}
