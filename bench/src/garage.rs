//! Garage on loopback: four nodes, three copies, and fsync on.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result};
use datacube_bench::s3::S3;
use tempfile::TempDir;

use crate::load::KEYS;
use crate::process::{Running, free_addresses, output};

const NODES: usize = 4;
/// A node takes a moment to start, and a change to reach the others.
const ATTEMPTS: usize = 100;

#[derive(clap::Args)]
#[group(id = "garage_options")]
pub(crate) struct Options {
    /// Garage's program
    #[arg(long, default_value = "garage")]
    garage: PathBuf,
    /// One more line for its configuration, like 'block_size = "10M"'
    #[arg(long, value_name = "LINE")]
    garage_setting: Vec<String>,
}

pub(crate) struct Garage {
    nodes: Vec<Running>,
    directory: TempDir,
    pub(crate) s3: S3,
}

impl Garage {
    pub(crate) fn start(directory: &Path, options: &Options) -> Result<Self> {
        output(Command::new(&options.garage).arg("--version"))
            .context("bench/run.sh installs Garage, or name it with --garage")?;
        let (directory, addresses) =
            (crate::scratch(directory)?, free_addresses(Ipv4Addr::LOCALHOST.into(), 2 * NODES)?);
        let command = |node: usize| {
            let mut command = Command::new(&options.garage);
            command.arg("-c").arg(directory.path().join(format!("{node}.toml")));
            command.env("RUST_LOG", "error");
            command
        };
        let run =
            |node: usize, line: &str| with_retries(|| output(command(node).args(line.split(' '))));
        let mut nodes = Vec::new();
        for (node, pair) in addresses.chunks(2).enumerate() {
            let home = directory.path().join(node.to_string());
            std::fs::write(home.with_extension("toml"), configuration(&home, pair, options))?;
            nodes.push(Running::start(command(node).arg("server").stderr(Stdio::null()))?);
        }
        for node in 0..NODES {
            let contact = run(node, "node id --quiet")?;
            if node > 0 {
                run(0, &format!("node connect {}", contact.trim()))?;
            }
            run(0, &format!("layout assign -z zone-{node} -c 100G {contact:.16}"))?;
        }
        run(0, "layout apply --version 1")?;
        run(0, &format!("key import --yes {} {}", KEYS.0, KEYS.1))?;
        run(0, &format!("key allow --create-bucket {}", KEYS.0))?;
        Ok(Self { nodes, s3: S3::new(addresses[1], KEYS.0, KEYS.1), directory })
    }

    pub(crate) fn pids(&self) -> Vec<u32> {
        self.nodes.iter().map(Running::pid).collect()
    }

    pub(crate) fn path(&self) -> &Path {
        self.directory.path()
    }
}

fn configuration(home: &Path, addresses: &[SocketAddr], options: &Options) -> String {
    let (rpc, s3, secret) = (addresses[0], addresses[1], KEYS.1);
    let (metadata, data, more) =
        (home.join("meta"), home.join("data"), options.garage_setting.join("\n"));
    format!(
        r#"metadata_dir = {metadata:?}
data_dir = {data:?}
metadata_fsync = true
data_fsync = true
replication_factor = 3
rpc_secret = "{secret}"
rpc_bind_addr = "{rpc}"
rpc_public_addr = "{rpc}"
{more}
[s3_api]
api_bind_addr = "{s3}"
s3_region = "us-east-1"
"#
    )
}

fn with_retries<T>(attempt: impl Fn() -> Result<T>) -> Result<T> {
    let pause = |_: &anyhow::Error| std::thread::sleep(Duration::from_millis(100));
    (1..ATTEMPTS).find_map(|_| attempt().inspect_err(pause).ok()).map_or_else(attempt, Ok)
}
