//! `plan upload`.

use anyhow::{Context, Result, bail, ensure};
use datacube_node::program::HomeArgs;
use datacube_node::{Connection, HomeDir};
use datacube_planner::Error;
use datacube_planner::upload::{Holder, Problem, Timing};
use serde_json::json;

use super::table::{self, Row};
use super::{nines_text, percent, read_table};
use crate::args::Upload;
use crate::connect::connected;
use crate::output::{Output, Usage, printable};

pub(super) async fn run(home: &HomeArgs, out: Output, arguments: Upload) -> Result<()> {
    ensure!(arguments.target > 0.0, Usage("the target must be above 0".into()));
    if let Some(path) = &arguments.nodes {
        let rows = read_table(path).and_then(|text| table::parse(&text));
        return plan(
            out,
            &arguments,
            &rows.with_context(|| format!("cannot use {}", path.display()))?,
        );
    }
    let home = &home.open()?;
    connected(home, async |client| {
        plan(out, &arguments, &measure(home, client, arguments.uplink).await?)
    })
    .await
}

fn plan(out: Output, &Upload { target, uplink, ffdh, .. }: &Upload, rows: &[Row]) -> Result<()> {
    let holders = rows.iter().map(|row| Holder::new(row.availability, row.megabits * 1e6));
    // A target of 1 is out of reach, and gets the same answer as any other that is.
    let mut problem =
        Problem::new(holders.collect(), (1.0 - target).max(f64::MIN_POSITIVE), uplink * 1e6);
    problem.timing = if ffdh { Timing::Ffdh } else { Timing::Shared };
    let plan = match problem.solve() {
        Err(Error::Unreachable { least_risk }) => bail!(
            "a retrievability of {target} is impossible with these nodes: the most that is achievable is {:.10} ({} nines), with {} packets on each; add nodes, or lower the target",
            ((1.0 - least_risk) * 1e10).floor() / 1e10,
            nines_text(least_risk),
            problem.cap
        ),
        plan => plan?,
    };

    let (milliseconds, retrievability) = (plan.seconds * 1e3, 1.0 - plan.risk);
    let names = Vec::from_iter(rows.iter().map(|row| printable(&row.name)));
    let width =
        names.iter().map(|name| name.chars().count()).fold("NAME".len(), usize::max).min(64);
    let mut lines = vec![format!("{:<width$}  AVAILABILITY  {:>8}  PACKETS", "NAME", "MBIT/S")];
    for ((name, row), packets) in names.iter().zip(rows).zip(&plan.packets) {
        lines.push(format!(
            "{name:<width$}  {:>12}  {:>8}  {packets:>7}",
            percent(row.availability),
            row.megabits
        ));
    }
    lines.push(format!(
        "\n{} packets, of which {} decode, take {milliseconds:.3} ms; retrievability {retrievability:.10}",
        plan.packets.iter().sum::<u32>(),
        problem.needed
    ));
    let document = json!({
        "packets": plan.packets,
        "milliseconds": milliseconds,
        "retrievability": retrievability,
        "proven_optimal": plan.is_optimal,
    });
    out.result(document, lines.join("\n"))
}

async fn measure(home: &HomeDir, client: &Connection, megabits: f64) -> Result<Vec<Row>> {
    let nodes = client.measure().await?;
    client.fetch_names(&Vec::from_iter(nodes.iter().map(|node| node.id))).await;
    let open = nodes.iter().filter(|node| node.free_bytes > 0);
    let peers = open.map(|node| (client.called(&node.id), node.availability));
    let cloud = home.cloud()?.map(|cloud| ("cloud".into(), cloud.availability));

    Ok(cloud
        .into_iter()
        .chain(peers)
        .map(|(name, availability)| Row { name, availability, megabits })
        .collect())
}
