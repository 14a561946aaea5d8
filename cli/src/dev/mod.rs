//! `dev`: a network of node processes on this machine.

mod cluster;
mod process;
mod settling;

use anyhow::{Result, ensure};
use datacube_node::HomeDir;
use serde_json::{Value, json};

pub(crate) use self::cluster::DevCluster;
use self::cluster::DevNode;
use crate::args::{Dev, SettingsArgs};
use crate::output::{self, Output, printable};

const DEFAULT_NODES: usize = 8;

pub(crate) async fn run(home: HomeDir, out: Output, command: Dev) -> Result<()> {
    let mut cluster = DevCluster::load(home)?;
    if cluster.nodes().is_empty() && !matches!(command, Dev::Up { .. }) {
        let words = "this home has no dev network; `datacube dev up` starts one, and --home names another home";
        ensure!(matches!(command, Dev::Ls | Dev::Down), words);
        output::note(words);
    }
    match command {
        Dev::Up { nodes, settings, capacity } => {
            let existing = cluster.size();
            let nodes =
                nodes.map_or(if existing > 0 { existing } else { DEFAULT_NODES }, usize::from);
            if existing > 0
                && (settings != SettingsArgs::default() || capacity.is_some() || nodes < existing)
            {
                output::note(
                    "this home has a dev network already, which keeps its nodes and its settings",
                );
            }
            cluster
                .up(nodes, settings.settings(), settings.changeable.default_class, capacity)
                .await?;
        }
        Dev::Ls => {}
        Dev::Add { nodes } => cluster.add(nodes.into()).await?,
        Dev::Leave { names } => cluster.leave(&cluster.named(&names)?).await?,
        Dev::Stop { names } => process::stop(&cluster.named(&names)?).await?,
        Dev::Start { names } => cluster.start(&cluster.named(&names)?).await?,
        Dev::Down => process::stop(&cluster.nodes()).await?,
    }
    list(out, &cluster.nodes())
}

fn list(out: Output, nodes: &[DevNode]) -> Result<()> {
    let (mut documents, mut lines) =
        (Vec::new(), vec![format!("{:<8}  {:<8}  {:<7}  DIRECTORY", "NAME", "ID", "PID")]);
    for node in nodes {
        let (pid, directory) = (node.home.running_pid()?, node.home.path().to_string_lossy());
        documents.push(
            json!({ "name": node.name, "id": node.id.to_string(), "pid": pid, "dir": directory }),
        );
        let pid = pid
            .map_or(if node.has_left() { "left" } else { "stopped" }.into(), |pid| pid.to_string());
        lines.push(format!("{:<8}  {:.8}  {pid:<7}  {}", node.name, node.id, printable(directory)));
    }
    out.result(Value::from(documents), lines.join("\n"))
}
