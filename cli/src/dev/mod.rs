//! `dev`: a network of node processes on this machine.

mod cluster;
mod process;
mod settling;

use anyhow::{Result, ensure};
use datacube_node::HomeDir;
use serde_json::{Value, json};

pub(crate) use self::cluster::DevCluster;
use self::cluster::DevNode;
use crate::args::{Dealing, Dev, SettingsArgs};
use crate::output::{self, Output, printable};

const DEFAULT_NODES: usize = 8;

pub(crate) async fn run(home: HomeDir, out: Output, command: Dev) -> Result<()> {
    let mut cluster = DevCluster::load(home.clone())?;
    if cluster.nodes().is_empty() && !matches!(command, Dev::Up { .. }) {
        let words = "this home has no dev network; `datacube dev up` starts one, and --home names another home";
        ensure!(matches!(command, Dev::Ls | Dev::Down), words);
        output::note(words);
    }
    match command {
        Dev::Up { nodes, settings, capacity, mut dealing } => {
            let existing = cluster.size();
            let nodes =
                nodes.map_or(if existing > 0 { existing } else { DEFAULT_NODES }, usize::from);
            dealing.capacities.extend(capacity);
            let is_ignored = settings != SettingsArgs::default()
                || (nodes <= existing && dealing != Dealing::default());
            if existing > 0 && (is_ignored || nodes < existing) {
                output::note(
                    "this home has a dev network already, which keeps its nodes and its settings",
                );
            }
            cluster
                .up(nodes, settings.settings(), settings.changeable.default_class, &dealing)
                .await?;
        }
        Dev::Ls => {}
        Dev::Add { nodes, dealing } => cluster.add(nodes.into(), &dealing).await?,
        Dev::Leave { names } => cluster.leave(&cluster.named(&names)?).await?,
        Dev::Stop { names } => process::stop(&cluster.named(&names)?).await?,
        Dev::Start { names } => cluster.start(&cluster.named(&names)?).await?,
        Dev::Down => process::stop(&cluster.nodes()).await?,
    }
    list(out, &home, &cluster.nodes())
}

fn list(out: Output, home: &HomeDir, nodes: &[DevNode]) -> Result<()> {
    let mut documents = Vec::new();
    let mut rows = vec![["NAME", "ID", "PID", "SITE", "DIRECTORY"].map(String::from).to_vec()];
    for node in nodes {
        let pid = node.home.running_pid()?;
        let directory = node.home.path().to_string_lossy();
        let site = home.labels(&node.id).site;
        documents.push(
            json!({ "name": node.name, "id": node.id.to_string(), "pid": pid, "site": site, "dir": directory }),
        );
        let pid = pid
            .map_or(if node.has_left() { "left" } else { "stopped" }.into(), |pid| pid.to_string());
        let site = site.map_or("-".into(), |site| site.to_string());
        rows.push(vec![
            node.name.clone(),
            format!("{:.8}", node.id),
            pid,
            site,
            printable(directory),
        ]);
    }
    if documents.iter().all(|node| node["site"].is_null()) {
        rows.iter_mut().for_each(|row| _ = row.remove(3));
    }
    out.result(Value::from(documents), output::columns(&rows))
}
