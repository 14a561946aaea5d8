//! What Ribeiro and Anceaume only computed: whether reads succeed when many nodes are malicious, and
//! more of those in the data's own cluster. These are real nodes, on a virtual clock.
//!
//! A malicious node corrupts data, garbles every reply, or never answers. The reads begin as soon
//! as the nodes turn malicious, and the membership timeout is the default, so nothing heals
//! meanwhile.

use std::ops::Range;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use datacube_node::cloud::Cloud;
use datacube_node::overlay::Id;
use datacube_node::{Class, Client, Network, ObjectName, PutOptions, Stat};
use datacube_planner::hypercube::Model;
use datacube_rig::peers::{Conduct, Corrupter, Withholder};
use datacube_rig::{Rig, SeededRng, Setup, eventually, simulate_with};
use futures_util::future::{join_all, try_join_all};
use serde::Serialize;
use tokio::time::{Instant, sleep, timeout_at};

use crate::figures::listed;
use crate::plot::{Axis, Panel};
use crate::report::Findings;
use crate::{Options, side_by_side};

/// Each level has the percentage of nodes outside the targets that are malicious, and the number of
/// times that those nodes are drawn. Each draw takes the next group of clusters as its targets.
const LEVELS: [(usize, usize); 4] = [(0, 1), (10, 1), (20, 1), (30, 2)];
const AT_TARGET_PERCENT: usize = 45;
/// Each class, with its stretch if that can be set.
const KINDS: [(Class, Option<f64>); 7] = [
    (Class::Hybrid, Some(1.5)),
    (Class::Hybrid, Some(3.0)),
    (Class::Erasure, None),
    (Class::Lean, Some(1.5)),
    (Class::Replicated, None),
    (Class::Archive, None),
    (Class::Private, None),
];
const OBJECT_BYTES: usize = 16 << 10;
const OBJECTS_PER_BUCKET: usize = 2;
/// Time for the last holders to get their shares. Asking whether they have costs more than waiting.
const SETTLING: Duration = Duration::from_secs(2);
/// A read that takes longer has failed.
const READ_TIMEOUT: Duration = Duration::from_secs(20);

/// One cluster in so many is a target at a time, which makes the whole more malicious than is said. With
/// one target, nearly all of the run would go on idle nodes.
const TARGET_GROUPS: usize = 4;

#[derive(Clone, Copy)]
struct Size {
    nodes: usize,
    core_size: u8,
    objects_per_kind: usize,
}

/// A node's work grows with its core, so only the default core gets the paper's thousand nodes.
const USUAL: [Size; 3] = [
    Size { nodes: 1000, core_size: 4, objects_per_kind: 40 },
    Size { nodes: 150, core_size: 7, objects_per_kind: 40 },
    Size { nodes: 150, core_size: 10, objects_per_kind: 40 },
];
const QUICK: Size = Size { nodes: 40, core_size: 4, objects_per_kind: 4 };

#[derive(Default, Serialize)]
struct Row {
    nodes: usize,
    core_size: u8,
    clusters: usize,
    /// Outside the targets.
    malicious_percent: usize,
    malicious_percent_in_all: f64,
    class: String,
    stretch: Option<f64>,
    reads: u32,
    /// Those that could not read the object's name. The paper has no names.
    name_failures: u32,
    data_failures: u32,
    success: Option<f64>,
    /// For the paper's own scheme, and for its data alone.
    model_bound: Option<f64>,
    /// The replies of malicious nodes that were not the honest ones, during all kinds' reads.
    lies: u64,
}

struct Object {
    kind: usize,
    name: ObjectName,
    bytes: Vec<u8>,
    /// Its one segment's key.
    key: Id,
}

enum Outcome {
    Read,
    NoName,
    NoData,
}

pub(crate) fn run(options: &Options) -> Result<Findings> {
    let (sizes, mut findings) = (sizes(options), Findings::default());
    let networks = side_by_side(&sizes, |size| measure(options, *size))?;
    findings.table("", &Vec::from_iter(networks.iter().flatten()))?;
    for rows in &networks {
        let worst = &rows[rows.len() - KINDS.len()..];
        let bounds = worst
            .iter()
            .filter_map(|it| Some(format!("{} {:.0}%", it.label(), it.model_bound? * 100.0)));
        findings.claim(
            format!("Reads that succeed among {} nodes with cores of {}, 30% malicious and 45% at the targets, which is {:.0}% in all", rows[0].nodes, rows[0].core_size, worst[0].malicious_percent_in_all),
            format!("its bound is {}", listed(bounds)),
            listed(worst.iter().map(|it| format!("{} {} of {}", it.label(), it.successes(), it.reads))),
        );
        let panel = Panel::new(
            format!(
                "{} nodes, cores of {}, 45% malicious at the targets",
                rows[0].nodes, rows[0].core_size
            ),
            Axis::linear("Malicious nodes outside the targets, %"),
            Axis::linear("Reads that succeed, %"),
        );
        let point =
            |row: &Row, share: f64| (row.label(), row.malicious_percent as f64, share * 100.0);
        let bounds = rows.iter().filter_map(|it| Some(point(it, it.model_bound?)));
        findings.panel(
            panel
                .lines(rows.iter().filter_map(|it| Some(point(it, it.success?))))
                .dashed("the paper's lower bound", bounds),
        );
    }
    let total = |of: fn(&Row) -> u32| networks.iter().flatten().map(of).sum::<u32>();
    findings.claim(
        "Reads that give wrong bytes",
        "none",
        format!(
            "none of {}; {} failed for want of the name, and {} of the data",
            total(|it| it.reads),
            total(|it| it.name_failures),
            total(|it| it.data_failures)
        ),
    );
    Ok(findings)
}

fn sizes(options: &Options) -> Vec<Size> {
    let sizes = if options.is_quick { &[QUICK][..] } else { &USUAL };
    sizes.iter().map(|size| Size { nodes: options.nodes.unwrap_or(size.nodes), ..*size }).collect()
}

/// It fails if any read gives wrong bytes.
fn measure(options: &Options, size: Size) -> Result<Vec<Row>> {
    let mut setup = Setup { scatters: true, ..Setup::of(1) };
    setup.settings.core_size = size.core_size;
    let tell = |news: &str| (options.tell)(&format!("cores of {}: {news}", size.core_size));
    simulate_with(options.seed, setup, async |rig| {
        tell(&format!("growing to {} nodes", size.nodes));
        rig.grow_to(size.nodes).await;
        tell("storing objects");
        let cloud = Cloud::in_memory();
        let (objects, mut rows) = (store(rig, &cloud, size.objects_per_kind).await?, Vec::new());
        let mut next = 0;
        for (percent, draws) in LEVELS {
            tell(&format!("reading with {percent}% malicious"));
            rows.extend(besiege(rig, &cloud, &objects, next..next + draws, percent).await?);
            next += draws;
        }
        Ok(rows)
    })
}

async fn store(rig: &mut Rig, cloud: &Cloud, per_kind: usize) -> Result<Vec<Object>> {
    let client = rig.client();
    client.use_cloud(cloud.clone(), 0.999);
    let write = async |number: usize, bytes: Vec<u8>| {
        let (kind, mut options) = (number / per_kind, PutOptions::default());
        let (class, stretch) = KINDS[kind];
        (options.class, options.stretch) = (Some(class), stretch.unwrap_or(options.stretch));
        // Every kind has names in the same buckets, as far as their stretch allows.
        let bucket = format!(
            "stretch-{}-{}",
            options.stretch * 10.0,
            number % per_kind / OBJECTS_PER_BUCKET
        );
        let name: ObjectName = format!("{bucket}/{number}").parse()?;
        client.put(&name, &bytes[..], &options).await?;
        sleep(SETTLING).await;
        let (object, mut key) = (client.open(&name).await?, None);
        eventually("an object was healthy", async || {
            key = client
                .stat(&object)
                .await
                .ok()
                .filter(Stat::is_healthy)
                .map(|it| it.segments[0].key);
            key.is_some()
        })
        .await;
        Ok(Object { kind, name, bytes, key: key.context("it has no segment")? })
    };
    let writes =
        (0..per_kind * KINDS.len()).map(|number| write(number, rig.rng.bytes(OBJECT_BYTES)));
    try_join_all(writes).await
}

/// Reads the objects in each draw's targets, while `percent` of the other nodes are malicious.
async fn besiege(
    rig: &mut Rig,
    cloud: &Cloud,
    objects: &[Object],
    draws: Range<usize>,
    percent: usize,
) -> Result<Vec<Row>> {
    let first = rig.network();
    let mut rows = KINDS
        .iter()
        .map(|kind| Row::new(&first, rig.size(), *kind, percent))
        .collect::<Result<Vec<_>>>()?;
    let (groups, turns) = (TARGET_GROUPS.min(first.clusters().len()), draws.len() * rig.size());
    let group_of = |key: &Id| {
        first.clusters().iter().position(|it| it.view().span().contains(key)).unwrap_or(0) % groups
    };
    for group in draws.map(|draw| draw % groups) {
        let (network, mut conducts) = (rig.network(), Vec::new());
        for node in 0..rig.size() {
            if rig.rng.percent(if group_of(&rig.id(node)) == group {
                AT_TARGET_PERCENT
            } else {
                percent
            }) {
                let conduct = corrupt(rig, node);
                conducts.push((conduct.offences(), conduct));
            }
        }
        let targets =
            Vec::from_iter(objects.iter().filter(|object| group_of(&object.key) == group));
        // Each reader is new, and so has yet to learn which nodes are malicious.
        let reads =
            targets.iter().map(|object| read(rig.client_from(network.clone()), cloud, object));
        for (object, outcome) in targets.iter().zip(join_all(reads).await) {
            rows[object.kind].count(outcome?);
        }
        conducts.iter().for_each(|(_, conduct)| conduct.reform());
        let lies: u64 = conducts.iter().map(|(before, conduct)| conduct.offences() - before).sum();
        for row in &mut rows {
            row.lies += lies;
            row.malicious_percent_in_all += 100.0 * conducts.len() as f64 / turns as f64;
        }
    }
    Ok(rows)
}

fn corrupt(rig: &mut Rig, node: usize) -> Conduct {
    match (rig.rng.below(3), rig.rng.next_u64()) {
        (0, _) => rig.corrupt_node(node, Corrupter::Data),
        (1, seed) => rig.corrupt_node(node, Corrupter::Anything(SeededRng::new(seed).into())),
        _ => rig.corrupt_node(node, Withholder::Everything),
    }
}

async fn read(client: Client, cloud: &Cloud, object: &Object) -> Result<Outcome> {
    let (deadline, mut bytes) = (Instant::now() + READ_TIMEOUT, Vec::new());
    client.use_cloud(cloud.clone(), 0.999);
    let Ok(Ok(opened)) = timeout_at(deadline, client.open(&object.name)).await else {
        return Ok(Outcome::NoName);
    };
    let Ok(Ok(_)) = timeout_at(deadline, client.read(&opened, .., &mut bytes)).await else {
        return Ok(Outcome::NoData);
    };
    ensure!(bytes == object.bytes, "reading {} gave the wrong bytes", object.name);
    Ok(Outcome::Read)
}

impl Row {
    fn new(
        network: &Network,
        nodes: usize,
        (class, stretch): (Class, Option<f64>),
        malicious_percent: usize,
    ) -> Result<Self> {
        let (core_size, clusters) =
            (network.genesis().settings.core_size, network.clusters().len());
        let mut model = Model::new(
            nodes as u32,
            malicious_percent as f64 / 100.0,
            AT_TARGET_PERCENT as f64 / 100.0,
        )?;
        // The paper's clusters are of log2 N nodes, which must at least seat the core.
        (model.core_size, model.cluster_size) =
            (core_size.into(), model.cluster_size.max(core_size.into()));
        let bound =
            |stretch: f64| model.availability((stretch * f64::from(model.needed_blocks)) as u32);
        let model_bound = stretch.filter(|_| class == Class::Hybrid).map(bound);
        Ok(Self {
            nodes,
            core_size,
            clusters,
            malicious_percent,
            class: class.to_string(),
            stretch,
            model_bound,
            ..Self::default()
        })
    }

    fn count(&mut self, outcome: Outcome) {
        match outcome {
            Outcome::Read => {}
            Outcome::NoName => self.name_failures += 1,
            Outcome::NoData => self.data_failures += 1,
        }
        self.reads += 1;
        self.success = Some(f64::from(self.successes()) / f64::from(self.reads));
    }

    fn successes(&self) -> u32 {
        self.reads - self.name_failures - self.data_failures
    }

    fn label(&self) -> String {
        self.stretch
            .map_or(self.class.clone(), |stretch| format!("{} at stretch {stretch}", self.class))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn among_malicious_nodes_hybrid_is_read_more_often_than_the_bound_says() {
        let rows = measure(&crate::QUICK, QUICK).unwrap();
        let hybrid = rows.iter().step_by(KINDS.len());
        let sum = |of: fn(&Row) -> f64| hybrid.clone().map(of).sum::<f64>();
        // Each object is a target at least once.
        assert!(sum(|it| it.reads.into()) >= 4.0);
        // A draw with no object among its targets is over before anyone has been asked anything.
        assert!(rows.iter().all(|row| row.lies > 0 || row.reads == 0));
        assert!(
            sum(|it| it.successes().into())
                > sum(|it| f64::from(it.reads) * it.model_bound.unwrap())
        );
    }

    /// At this stretch the bound is all but the chance that the target's own core is sound, which an
    /// independent script gives as 1 - 0.5809.
    #[test]
    fn the_bound_is_that_of_the_papers_model() {
        datacube_rig::simulate(0, 1, async |rig| {
            let row = Row::new(&rig.network(), 1000, KINDS[0], 30).unwrap();
            crate::near(row.model_bound.unwrap(), 0.4191, 1e-4);
        });
    }
}
