//! `demo`: the product's claim, acted out on real processes in a temporary directory.

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use datacube_node::overlay::Settings;
use datacube_node::{Client, HomeDir, ObjectName, PutOptions};
use serde_json::json;
use tokio::fs::File;

use crate::dev::{DevCluster, DevNode};
use crate::output::{Output, count, printable, progress, size};

const NODES: usize = 8;

/// Kills the nodes and then removes their directory, however the demo ends.
struct Stage {
    cluster: DevCluster,
    directory: tempfile::TempDir,
}

impl Drop for Stage {
    fn drop(&mut self) {
        for node in self.cluster.nodes() {
            // There is nothing more to try for a process that cannot be killed.
            let _ = node.kill();
        }
    }
}

pub(crate) async fn run(out: Output, file: Option<PathBuf>) -> Result<()> {
    let file = file.map_or_else(std::env::current_exe, Ok)?;
    ensure!(file.is_file(), "{} is not a file; name one to store, or none", file.display());
    let original = hash(&file).await?;
    let say = |line: String| match out.is_json {
        true => writeln!(std::io::stderr(), "{line}"),
        false => writeln!(std::io::stdout(), "{line}"),
    };

    let directory = tempfile::Builder::new().prefix("datacube-demo-").tempdir()?;
    let home = HomeDir::new(directory.path().join("home"));
    let mut stage = Stage { cluster: DevCluster::load(home.clone())?, directory };
    stage.cluster.up(NODES, Settings::default(), None).await?;
    let client = home.connect().await?;
    let view = client.network().clusters()[0].view().clone();
    say(format!(
        "1. Started {NODES} node processes: a core of {} and {}.",
        view.core().count(),
        count(view.spares().count(), "spare")
    ))?;

    let name: ObjectName = "demo/file".parse()?;
    let source = progress(Some(file.metadata()?.len())).wrap_async_read(File::open(&file).await?);
    let stored = client.put(&name, source, &PutOptions::default()).await?;
    let stat = client.stat(&client.open(&name).await?).await?;
    let copies = stat.inline_copies.len()
        + stat.segments.iter().map(|segment| segment.copies.len()).sum::<usize>();
    let shards: usize =
        stat.segments.iter().flat_map(|segment| &segment.shards).map(Vec::len).sum();
    let shown = printable(file.file_name().unwrap_or_default().display());
    say(format!(
        "2. Stored {shown} ({}), encrypted, as {}: {copies} copies and {shards} shards.",
        size(stored.size),
        count(stat.segments.len(), "segment")
    ))?;

    let victim = proposer(&client, &stage.cluster).await?;
    victim.kill()?;
    ensure!(victim.home.running_pid()?.is_none(), "{} could not be killed", victim.name);
    say(format!(
        "3. Killed {}, the core member that was leading agreement, with SIGKILL.",
        victim.name
    ))?;

    let (object, fetched) = (client.open(&name).await?, stage.directory.path().join("fetched"));
    client
        .read(
            &object,
            ..,
            progress(Some(object.size())).wrap_async_write(File::create(&fetched).await?),
        )
        .await?;
    ensure!(hash(&fetched).await? == original, "the file came back changed; please report this");
    say(format!(
        "4. Read it back. Its BLAKE3 hash, {:.16}, is that of the original.",
        original.to_hex()
    ))?;

    client.put(&"demo/after".parse()?, &b"still writable"[..], &PutOptions::default()).await?;
    say("5. Stored another object, under a new leader.".into())?;
    client.close().await?;
    drop(stage);
    let document = json!({ "nodes": NODES, "size": stored.size, "killed": victim.id.to_string(), "blake3": original.to_string() });
    out.result(document, "6. Stopped the nodes and removed their data.")
}

async fn proposer(client: &Client, cluster: &DevCluster) -> Result<DevNode> {
    let reports = client.reports().await?;
    let id =
        crate::status::proposer(&client.network().clusters()[0], &reports).map(|member| member.id);
    cluster.nodes().into_iter().find(|node| Some(node.id) == id).context("no node says who leads")
}

async fn hash(path: &Path) -> Result<blake3::Hash> {
    let owned = path.to_owned();
    let hash = move || {
        std::io::Result::Ok(
            blake3::Hasher::new().update_reader(std::fs::File::open(owned)?)?.finalize(),
        )
    };
    tokio::task::spawn_blocking(hash)
        .await?
        .with_context(|| format!("cannot read {}", path.display()))
}
