//! MinIO with twelve nodes of one drive each, and its default of 8 data and 4 parity shards.

use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use datacube_bench::s3::S3;
use tempfile::TempDir;

use crate::load::KEYS;
use crate::process::{Running, free_addresses, output};

const NODES: usize = 12;
/// It takes some seconds for the nodes to find each other and format their drives.
const ATTEMPTS: usize = 600;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// MinIO's program
    #[arg(long, default_value = "minio")]
    minio: PathBuf,
    /// An address of the loopback interface for MinIO, which may refuse 127.0.0.1 for its peers
    #[arg(long, value_name = "IP", default_value = "127.0.0.1")]
    minio_address: IpAddr,
}

pub(crate) struct Minio {
    nodes: Vec<Running>,
    directory: TempDir,
    pub(crate) s3: S3,
}

impl Minio {
    pub(crate) async fn start(directory: &Path, options: &Options) -> Result<Self> {
        let command = || {
            let mut command = Command::new(&options.minio);
            command.envs([("MINIO_ROOT_USER", KEYS.0), ("MINIO_ROOT_PASSWORD", KEYS.1)]);
            // The last lets it use drives that are on the root file system.
            command.envs([("MINIO_UPDATE", "off"), ("MINIO_BROWSER", "off"), ("MINIO_CI_CD", "1")]);
            command
        };
        output(command().arg("--version"))
            .context("bench/run.sh installs MinIO, or name it with --minio")?;
        let directory = crate::scratch(directory)?;
        let addresses = free_addresses(options.minio_address, NODES)?;
        let drive =
            |it: &SocketAddr| format!("http://{it}{}/{}", directory.path().display(), it.port());
        let start = |address: &SocketAddr| {
            let mut command = command();
            command.arg("server").arg("--certs-dir").arg(directory.path().join("certs"));
            command.args(["--address", &address.to_string()]).args(addresses.iter().map(drive));
            Running::start(command.stdout(Stdio::null()).stderr(Stdio::null()))
        };
        let nodes = addresses.iter().map(start).collect::<Result<_>>()?;
        for address in &addresses {
            until_ready(*address).await?;
        }
        Ok(Self { nodes, s3: S3::new(addresses[0], KEYS.0, KEYS.1), directory })
    }

    pub(crate) fn pids(&self) -> Vec<u32> {
        self.nodes.iter().map(Running::pid).collect()
    }

    pub(crate) fn path(&self) -> &Path {
        self.directory.path()
    }
}

async fn until_ready(address: SocketAddr) -> Result<()> {
    let s3 = S3::new(address, KEYS.0, KEYS.1);
    for _ in 0..ATTEMPTS {
        if tokio::net::TcpStream::connect(address).await.is_ok()
            && s3.request("GET", "").send("").await.status == 200
        {
            return Ok(());
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    bail!("MinIO did not start at {address}; bench/run.sh gives it an address that it accepts")
}
