//! The nodes of a dev network. Each has an ordinary home under `dev/`, and joins by invitation.

use std::io::{ErrorKind, Write};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use datacube_node::overlay::{Guest, Id, Labels, Settings};
use datacube_node::{Class, Config, Environment, Error, Founding, HomeDir};
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};

use super::process::{self, POLL};
use super::settling::{has_place, is_reshaping};
use crate::args::Dealing;

const ROSTER_VERSION: u32 = 1;
const ADMISSION_KEY: &str = "admission.key";
const INVITATION_LIFE: Duration = Duration::from_secs(3600);
/// How long the network may go without any sign of progress.
const STALL_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub(crate) struct DevNode {
    pub(crate) name: String,
    pub(crate) id: Id,
    pub(crate) home: HomeDir,
}

/// Kept apart from the nodes' homes, so that one whose directory is destroyed is still listed.
#[derive(Default, Serialize, Deserialize)]
struct Roster {
    version: u32,
    /// The capacity of every node, if they all have the same.
    capacity_bytes: Option<u64>,
    #[serde(default)]
    capacities: Vec<u64>,
    #[serde(default)]
    sites: Option<u16>,
    ids: Vec<Id>,
}

pub(crate) struct DevCluster {
    /// The client's.
    home: HomeDir,
    roster: Roster,
}

impl DevCluster {
    pub(crate) fn load(home: HomeDir) -> Result<Self> {
        let mut cluster =
            Self { home, roster: Roster { version: ROSTER_VERSION, ..Roster::default() } };
        let path = cluster.roster_path();
        let cannot_read = || format!("cannot read {}", path.display());
        match std::fs::read(&path) {
            Err(cause) if cause.kind() == ErrorKind::NotFound => {}
            bytes => {
                cluster.roster = serde_json::from_slice(&bytes.with_context(cannot_read)?)
                    .with_context(cannot_read)?
            }
        }
        ensure!(
            cluster.roster.version == ROSTER_VERSION,
            "{}: it needs a newer release",
            cannot_read()
        );
        Ok(cluster)
    }

    pub(crate) fn nodes(&self) -> Vec<DevNode> {
        self.roster.ids.iter().enumerate().map(|(number, id)| self.node(number, *id)).collect()
    }

    /// How many nodes have not left.
    pub(super) fn size(&self) -> usize {
        self.nodes().iter().filter(|node| !node.has_left()).count()
    }

    pub(super) fn named(&self, names: &[String]) -> Result<Vec<DevNode>> {
        let nodes = self.nodes();
        let find = |name: &String| {
            let node = nodes.iter().find(|node| node.name == *name).cloned();
            node.with_context(|| {
                format!("there is no dev node called {name}; `datacube dev ls` lists them")
            })
        };
        names.iter().map(find).collect()
    }

    /// Founds the network or restarts it, and grows it to `count` nodes.
    pub(crate) async fn up(
        &mut self,
        count: usize,
        settings: Settings,
        default_class: Option<Class>,
        dealing: &Dealing,
    ) -> Result<()> {
        let is_new = self.roster.ids.is_empty();
        if is_new {
            let path = self.home.path().display();
            ensure!(
                self.home.network()?.is_none(),
                "{path} is already part of a network; give `dev` a home of its own with --home"
            );
            self.roster.sites = dealing.sites;
            match dealing.capacities[..] {
                [only] => self.roster.capacity_bytes = Some(only),
                _ => self.roster.capacities = dealing.capacities.clone(),
            }
            let founder = self.node(0, position(0));
            if founder.home.network()?.is_none() {
                let mut founding = Founding::default();
                founding.default_class = default_class;
                founding.labels = self.labels(&founder, 0, dealing)?;
                founder.home.init_with(&self.config(0, None), settings, founder.id, &founding)?;
            }
            self.enlist(&founder)?;
        }
        let mut nodes = self.nodes();
        nodes.retain(|node| node.home.path().is_dir() && !node.has_left());
        if self.home.network()?.is_none() {
            let founder = nodes.first().context(
                "the dev network's first node is gone; start afresh with another --home",
            )?;
            process::start(founder).await?;
            // With the admission key, this home can invite whichever nodes are down.
            std::fs::copy(
                founder.home.path().join(ADMISSION_KEY),
                self.home.path().join(ADMISSION_KEY),
            )?;
            self.home
                .join(&founder.home.invite(Guest::Owner, INVITATION_LIFE)?, &Config::default())
                .await?;
        }
        self.start(&nodes).await?;
        let dealing = if is_new { &Dealing::default() } else { dealing };
        self.add(count.saturating_sub(self.size()), dealing).await
    }

    pub(super) async fn add(&mut self, count: usize, dealing: &Dealing) -> Result<()> {
        // The invitations must name nodes that are still there.
        if count > 0 {
            self.until_settled(&[]).await?;
        }
        let mut capacities = dealing.capacities.iter().copied().cycle();
        for _ in 0..count {
            let capacity = capacities.next();
            let number = self.roster.ids.len();
            let node = self.node(number, position(number));
            if node.home.network()?.is_none() {
                let mut labels = self.labels(&node, number, dealing)?;
                // With sites, the position is chosen so that every cluster gets each of them.
                let position = labels.site.is_none().then_some(node.id);
                let invitation =
                    match self.home.invite_node(labels.clone(), position, INVITATION_LIFE).await {
                        // The network is from release 0.1, or another node has been given that name.
                        Err(Error::NeedsUpgrade { .. } | Error::Invalid(_)) => {
                            labels.name = None;
                            self.home.invite_node(labels, position, INVITATION_LIFE).await?
                        }
                        named => named?,
                    };
                node.home
                    .join(&invitation, &self.config(number, capacity))
                    .await
                    .with_context(|| format!("cannot add {}", node.name))?;
            }
            let node = self.enlist(&node)?;
            self.start(&[node]).await?;
        }
        Ok(())
    }

    pub(super) async fn leave(&self, nodes: &[DevNode]) -> Result<()> {
        for node in nodes {
            if !node.has_left() {
                self.start(std::slice::from_ref(node)).await?;
            }
            crate::leave::leave(&node.home)
                .await
                .with_context(|| format!("{} cannot leave", node.name))?;
            crate::output::note(format!("{} has left", node.name));
            process::stop(std::slice::from_ref(node)).await?;
            self.until_settled(&[]).await?;
        }
        Ok(())
    }

    /// Starts `nodes`, and returns when each answers, has its place and has caught up.
    pub(super) async fn start(&self, nodes: &[DevNode]) -> Result<()> {
        for node in nodes {
            process::start(node).await?;
        }
        self.until_settled(nodes).await
    }

    /// Also waits for the splits and merges that are due.
    async fn until_settled(&self, nodes: &[DevNode]) -> Result<()> {
        let client = self.home.connect().await?;
        let (mut deadline, mut last_used) = (Instant::now() + STALL_TIMEOUT, 0);
        loop {
            if let Some(node) = nodes.iter().find(|node| !node.is_running()) {
                return Err(process::died(node));
            }
            let (reports, network) = (client.reports().await.unwrap_or_default(), client.network());
            let unsettled = nodes.iter().find(|node| !has_place(&network, &reports, &node.id));
            if unsettled.is_none() && !is_reshaping(&client, &reports).await {
                return Ok(client.close().await?);
            }
            let used = unsettled
                .and_then(|node| reports.get(&node.id))
                .map_or(0, |report| report.used_bytes);
            if std::mem::replace(&mut last_used, used) != used {
                deadline = Instant::now() + STALL_TIMEOUT;
            } else if Instant::now() >= deadline {
                let what = unsettled.map_or("the clusters have not settled".into(), |node| {
                    format!("{} has not taken its place", node.name)
                });
                bail!("{what}; `datacube status` shows whether the cores are up");
            }
            sleep(POLL).await;
        }
    }

    /// Records a node that has been set up, under the id that it really has.
    fn enlist(&mut self, node: &DevNode) -> Result<DevNode> {
        let id = node
            .home
            .node_id()?
            .with_context(|| format!("{} has no node", node.home.path().display()))?;
        self.roster.ids.push(id);
        let mut file = tempfile::NamedTempFile::new_in(self.home.path().join("dev"))?;
        file.write_all(&serde_json::to_vec(&self.roster)?)?;
        file.as_file().sync_all()?;
        file.persist(self.roster_path())?;
        Ok(DevNode { id, ..node.clone() })
    }

    fn node(&self, number: usize, id: Id) -> DevNode {
        let name = format!("node-{}", number + 1);
        let home = HomeDir::new(self.home.path().join("dev").join(&name));
        // After leaving, its home may have joined again as another node.
        DevNode { id: home.node_id().ok().flatten().unwrap_or(id), home, name }
    }

    fn roster_path(&self) -> PathBuf {
        self.home.path().join("dev").join("nodes.json")
    }

    fn labels(&self, node: &DevNode, number: usize, dealing: &Dealing) -> Result<Labels> {
        let sites = dealing.sites.or(self.roster.sites).filter(|sites| *sites > 0);
        let site = sites.map(|sites| format!("site-{}", number % usize::from(sites) + 1).parse());
        Ok(Labels::new(Some(node.name.parse()?), site.transpose()?))
    }

    /// Without a `capacity` of its own, the node with this `number` gets its turn of the network's.
    fn config(&self, number: usize, capacity: Option<u64>) -> Config {
        let dealt = self.roster.capacities.iter().copied().cycle().nth(number);
        let mut config = Config::default();
        config.listen = Some(std::net::SocketAddr::from(([127, 0, 0, 1], 0)).into());
        config.capacity_bytes = capacity.or(dealt).or(self.roster.capacity_bytes);
        config
    }
}

/// Reversing the bits of its number puts each node in the widest gap that the others have left.
fn position(number: usize) -> Id {
    let mut id: [u8; 32] = Environment::system().random();
    id[..2].copy_from_slice(&(number as u16).reverse_bits().to_be_bytes());
    Id(id)
}
