//! Figures 4b and 5 of Ribeiro and Anceaume: what each node stores, and moves to keep that up. The
//! storage of our own classes is measured on simulated nodes.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Result, ensure};
use datacube_node::cloud::Cloud;
use datacube_node::{Class, PutOptions, Stat};
use datacube_planner::hypercube::{Model, load_at_most};
use datacube_planner::redundancy::upkeep_bandwidth;
use datacube_planner::regenerating::regeneration_cost;
use datacube_rig::{Rig, simulate, workload};
use serde::Serialize;

use crate::Options;
use crate::figures::listed;
use crate::plot::{Axis, Panel};
use crate::report::Findings;

const NODES: [u32; 4] = [1000, 10_000, 100_000, 1_000_000];
const TERABYTES: [f64; 4] = [1.0, 10.0, 100.0, 1000.0];
const LIFETIME_DAYS: [f64; 4] = [1.0, 7.0, 30.0, 365.0];
/// The paper's figure 4b does not say how many items it has.
const ITEMS: f64 = 1000.0;
const FRAGMENTS_PER_ITEM: f64 = 50.0;
const CLASSES: [Class; 6] =
    [Class::Erasure, Class::Hybrid, Class::Replicated, Class::Lean, Class::Archive, Class::Private];

struct Scheme {
    name: String,
    /// How many times the data the nodes store.
    storage: f64,
    /// How many times what a node held is moved to replace it.
    repair: f64,
}

#[derive(Serialize)]
struct Maintenance<'a> {
    scheme: &'a str,
    times_the_data: f64,
    nodes: u32,
    terabytes: f64,
    lifetime_days: f64,
    gigabytes_a_node: f64,
    kilobytes_a_second: f64,
}

#[derive(Serialize)]
struct Load<'a> {
    scheme: &'a str,
    nodes: u32,
    mean_fragments: f64,
    fragments_at_99th_percentile: u64,
}

pub(crate) fn run(options: &Options) -> Result<Findings> {
    let (schemes, mut findings) = (schemes(options)?, Findings::default());
    let sizes = NODES.into_iter().flat_map(|nodes| TERABYTES.map(|terabytes| (nodes, terabytes)));
    let cases = Vec::from_iter(sizes.flat_map(|size| LIFETIME_DAYS.map(|days| (size, days))));
    let maintenance = Vec::from_iter(
        schemes.iter().flat_map(|it| cases.iter().map(|(size, days)| it.maintenance(*size, *days))),
    );
    let loads = Vec::from_iter(schemes.iter().flat_map(|it| NODES.map(|nodes| it.load(nodes))));
    findings.table("", &maintenance)?;
    findings.table("-load", &loads)?;

    let ([copies, hybrid, coded], ours) = ([0, 1, 2].map(|at| &schemes[at]), &schemes[3..]);
    findings.claim(
        "The storage that its hybrid saves over 33 copies",
        "3.5-fold",
        format!(
            "{:.2}-fold, since a core's copies and two of each block are {} times the data; {:.1}-fold counting the stretch alone",
            copies.storage / hybrid.storage,
            hybrid.storage,
            copies.storage / 10.0
        ),
    );
    findings.claim(
        "Its hybrid beside coding alone",
        "very close",
        format!("{:.2} times the storage", hybrid.storage / coded.storage),
    );
    let monthly =
        |scheme: &Scheme| scheme.maintenance((1_000_000, 1000.0), 30.0).kilobytes_a_second;
    findings.claim(
        "A node's maintenance traffic, for 1,000 TB on a million nodes that last a month",
        "under 20 kB/s",
        format!("{:.1} kB/s", monthly(hybrid)),
    );
    findings.claim(
        "The same for our classes, each with the times the data that nodes store",
        "not in the paper",
        listed(
            ours.iter()
                .map(|it| format!("{} {:.1} kB/s ({:.2})", it.name, monthly(it), it.storage)),
        ),
    );

    let mut bars = |title, y, of: &dyn Fn(&Scheme) -> f64| {
        let panel = Panel::new(
            title,
            Axis::names("The paper's three schemes, and our six classes", [""]),
            Axis::from_zero(y),
        );
        findings.panel(panel.bars(schemes.iter().map(|it| (&it.name, 0.0, of(it)))));
    };
    bars("What the nodes store", "Times the data", &|it| it.storage);
    bars("Maintenance of 1,000 TB on 1M nodes that last a month", "kB/s a node", &monthly);
    let panel = Panel::new(
        "Storage, for 1,000 items of 50 fragments",
        Axis::log("Nodes"),
        Axis::log("Fragments a node, on average"),
    );
    findings
        .panel(panel.lines(loads.iter().map(|it| (it.scheme, it.nodes.into(), it.mean_fragments))));
    let mut plot = |title, x, point: fn(&Maintenance<'_>) -> Option<f64>| {
        let points = maintenance
            .iter()
            .filter_map(|it| Some((it.scheme, point(it)?, it.kilobytes_a_second)));
        findings.panel(Panel::new(title, Axis::log(x), Axis::log("kB/s a node")).lines(points));
    };
    plot("Maintenance of 1,000 TB on a million nodes", "Days that a node lasts", |it| {
        ((it.nodes, it.terabytes) == (1_000_000, 1000.0)).then_some(it.lifetime_days)
    });
    plot("Maintenance on a million nodes that last a month", "Unique data, TB", |it| {
        ((it.nodes, it.lifetime_days) == (1_000_000, 30.0)).then_some(it.terabytes)
    });
    plot("Maintenance of 1,000 TB on nodes that last a month", "Nodes", |it| {
        ((it.terabytes, it.lifetime_days) == (1000.0, 30.0)).then_some(it.nodes.into())
    });
    Ok(findings)
}

/// The paper's three, at its stretch of 10 on two spares, and then ours.
fn schemes(options: &Options) -> Result<Vec<Scheme>> {
    let hybrid = Model::new(1000, 0.3, 0.4)?.storage(10.0, 2);
    let papers =
        [("paper: copies", 33.0), ("paper: hybrid", hybrid), ("paper: coding alone", 20.0)];
    let mut schemes =
        Vec::from(papers.map(|(name, storage)| Scheme { name: name.into(), storage, repair: 1.0 }));
    simulate(options.seed, 24, async |rig| {
        for class in CLASSES {
            schemes.push(measure(rig, class).await?);
        }
        Ok(schemes)
    })
}

async fn measure(rig: &mut Rig, class: Class) -> Result<Scheme> {
    let (client, name, mut options) =
        (rig.client(), workload::name(&class.to_string()), PutOptions::default());
    let bytes = rig.rng.bytes(datacube_node::SEGMENT_BYTES);
    options.class = Some(class);
    client.use_cloud(Cloud::in_memory(), 0.999);
    client.put(&name, &bytes[..], &options).await?;
    // Gives the core of the home cluster time to delete the copies that it does not keep.
    tokio::time::sleep(Duration::from_secs(60)).await;
    let stat = client.stat(&client.open(&name).await?).await?;
    ensure!(stat.is_healthy(), "an object in the class {class} did not settle");

    let Stat { stored_bytes, segments, .. } = stat;
    let on_nodes = 1.0 - segments[0].in_cloud.len() as f64 / segments[0].shards.len().max(1) as f64;
    let storage = on_nodes * stored_bytes as f64 / bytes.len() as f64;
    let repair = match class {
        Class::Archive => regeneration_cost(7, 13) * 7.0,
        // A rebuilder or the owning client reads the whole segment, and sends the holder its shards.
        Class::Erasure | Class::Private => {
            1.0 + BTreeSet::from_iter(segments[0].shards.iter().flatten()).len() as f64 / storage
        }
        _ => 1.0,
    };
    Ok(Scheme { name: class.to_string(), storage, repair })
}

impl Scheme {
    fn maintenance(&self, (nodes, terabytes): (u32, f64), lifetime_days: f64) -> Maintenance<'_> {
        // Half of the traffic is for nodes that join, and only the other half is repair.
        let moved = self.storage * (1.0 + self.repair) / 2.0;
        Maintenance {
            scheme: &self.name,
            times_the_data: self.storage,
            nodes,
            terabytes,
            lifetime_days,
            gigabytes_a_node: self.storage * terabytes * 1e3 / f64::from(nodes),
            kilobytes_a_second: upkeep_bandwidth(
                moved,
                terabytes * 1e9,
                nodes.into(),
                lifetime_days * 86_400.0,
            ),
        }
    }

    fn load(&self, nodes: u32) -> Load<'_> {
        let fragments = ITEMS * FRAGMENTS_PER_ITEM * self.storage;
        let mean_fragments = fragments / f64::from(nodes);
        let mut limit = mean_fragments as u64;
        while load_at_most(limit, fragments as u64, nodes) < 0.99 {
            limit += 1;
        }
        Load { scheme: &self.name, nodes, mean_fragments, fragments_at_99th_percentile: limit }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{QUICK, near};

    #[test]
    fn storage_and_maintenance_are_what_the_shapes_add_up_to() {
        let schemes = schemes(&QUICK).unwrap();
        // 2 (4 + 10 × 2) 1,000 TB, over a million nodes and 30 days.
        near(schemes[1].maintenance((1_000_000, 1000.0), 30.0).kilobytes_a_second, 18.5, 0.05);
        for (scheme, storage) in
            schemes[3..].iter().zip([1.5, 4.0 + 1.5 * 2.0, 3.0, 1.0 + 1.5, 14.0 / 7.0])
        {
            near(scheme.storage, storage, 0.02);
        }
        // For a Poisson mean of 12, the chance of at most 20 is 0.9884, and of at most 21 is 0.9939.
        assert_eq!(schemes[1].load(100_000).fragments_at_99th_percentile, 21);
    }
}
