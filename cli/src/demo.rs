//! `demo`: the product's claim, acted out on real processes in a temporary directory.

use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use datacube_node::overlay::{Label, Settings};
use datacube_node::{Client, HomeDir, Network, Object, ObjectName, PutOptions, Stat};
use indicatif::ProgressStyle;
use serde_json::json;
use tokio::fs::File;
use tokio::time::{Instant, sleep};

use crate::dev::DevCluster;
use crate::objects::survival;
use crate::output::{Output, count, printable, progress, size};

const NODES: usize = 24;
/// Short, so that the healing can be watched.
const MEMBERSHIP_TIMEOUT: Duration = Duration::from_secs(5);
const HEALING_TIMEOUT: Duration = Duration::from_secs(600);
const POLL: Duration = Duration::from_millis(500);

/// Kills the nodes and then removes their directory, however the demo ends.
struct Stage {
    cluster: DevCluster,
    directory: tempfile::TempDir,
}

impl Stage {
    async fn start() -> Result<(Self, HomeDir)> {
        // The file is fetched into it.
        let private = std::fs::Permissions::from_mode(0o700);
        let directory =
            tempfile::Builder::new().prefix("datacube-demo-").permissions(private).tempdir()?;
        let home = HomeDir::new(directory.path().join("home"));
        let mut stage = Self { cluster: DevCluster::load(home.clone())?, directory };
        let mut settings = Settings::default();
        settings.membership_timeout = MEMBERSHIP_TIMEOUT;
        let _starting = progress(None)
            .with_style(ProgressStyle::default_spinner())
            .with_message(format!("starting {NODES} nodes"));
        stage.cluster.up(NODES, settings, None, &Default::default()).await?;
        Ok((stage, home))
    }

    /// Kills the nodes of a cluster and deletes their homes. Returns their ids.
    fn destroy(&self, cluster: Label) -> Result<Vec<String>> {
        let victims = self.cluster.nodes().into_iter().filter(|node| cluster.contains(&node.id));
        let ids = victims.map(|victim| {
            victim.kill()?;
            ensure!(victim.home.running_pid()?.is_none(), "{} could not be killed", victim.name);
            std::fs::remove_dir_all(victim.home.path())?;
            Ok(victim.id.to_string())
        });
        ids.collect()
    }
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

    let (stage, home) = Stage::start().await?;
    let client = home.connect().await?;
    say(format!(
        "1. Started {NODES} node processes. They formed the clusters {}.",
        labels(&client.survey().await)
    ))?;

    let name: ObjectName = "demo/file".parse()?;
    let source = progress(Some(file.metadata()?.len())).wrap_async_read(File::open(&file).await?);
    let stored = client.put(&name, source, &PutOptions::default()).await?;
    let stat = client.stat(&client.open(&name).await?).await?;
    let shown = printable(file.file_name().unwrap_or_default().display());
    say(format!(
        "2. Stored {shown} ({}), encrypted, as {}. Its home is cluster {}.",
        size(stored.size),
        parts(&stat),
        stat.home
    ))?;

    let victims = stage.destroy(stat.home)?;
    let destroyed = Instant::now();
    say(format!(
        "3. Destroyed cluster {}: killed its {} and deleted their disks.",
        stat.home,
        count(victims.len(), "node")
    ))?;

    let (object, fetched) = (client.open(&name).await?, stage.directory.path().join("fetched"));
    let sink = progress(Some(object.size())).wrap_async_write(File::create(&fetched).await?);
    client.read(&object, .., sink).await?;
    ensure!(hash(&fetched).await? == original, "the file came back changed; please report this");
    say(format!(
        "4. Read it straight back. Its BLAKE3 hash, {:.16}, is that of the original.",
        original.to_hex()
    ))?;

    say("5. With no command given, its redundancy returns:".into())?;
    let healed = watch_healing(&client, &object, destroyed, say).await?;
    let seconds = destroyed.elapsed().as_secs();
    client.put(&"demo/after".parse()?, &b"still writable"[..], &PutOptions::default()).await?;
    say(format!("6. It is healthy, and survives {}. Its bucket takes writes.", survival(&healed)))?;

    client.close().await?;
    drop(stage);
    let document = json!({
        "nodes": NODES,
        "size": stored.size,
        "home": stat.home.to_string(),
        "destroyed": victims,
        "healed_after_seconds": seconds,
        "blake3": original.to_string(),
    });
    out.result(document, "7. Stopped the nodes and removed their data.")
}

/// Tells each change in what is held of `object`, until it is healthy.
async fn watch_healing(
    client: &Client,
    object: &Object,
    destroyed: Instant,
    say: impl Fn(String) -> std::io::Result<()>,
) -> Result<Stat> {
    let mut last = String::new();
    loop {
        ensure!(
            destroyed.elapsed() < HEALING_TIMEOUT,
            "the network has not healed; please report this"
        );
        if let Ok(stat) = client.stat(object).await {
            let now = format!("{}, in the clusters {}", parts(&stat), labels(&client.network()));
            if std::mem::replace(&mut last, now) != last {
                say(format!("   {:>3} s: {last}", destroyed.elapsed().as_secs()))?;
            }
            if stat.is_healthy() {
                return Ok(stat);
            }
        }
        sleep(POLL).await;
    }
}

fn labels(network: &Network) -> String {
    Vec::from_iter(network.clusters().iter().map(|cluster| cluster.view().label().to_string()))
        .join(" ")
}

fn parts(stat: &Stat) -> String {
    let copies = stat.inline_copies.len()
        + stat.segments.iter().map(|segment| segment.copies.len()).sum::<usize>();
    let shards: usize =
        stat.segments.iter().flat_map(|segment| &segment.shards).map(Vec::len).sum();
    if shards == 0 { format!("{copies} copies") } else { format!("{shards} shards") }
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
