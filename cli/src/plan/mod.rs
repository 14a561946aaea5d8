//! `plan`: the planner's answers, for people.

mod capacity;
mod disks;
mod table;
mod upload;

use std::path::Path;

use anyhow::{Result, ensure};
use datacube_node::program::{self, HomeArgs};
use datacube_planner::classes::{Conditions, Quote};
use datacube_planner::hypercube::Model;
use datacube_planner::upload::pareto_availability;
use datacube_planner::{nines_of, redundancy, risk_of};
use serde_json::{Value, json};

use crate::args::{Attack, Peer, Plan, Redundancy, Upkeep};
use crate::connect::connected;
use crate::destination::is_standard_stream;
use crate::output::{self, Output, Usage, count, size};

pub(crate) async fn run(home: &HomeArgs, out: Output, plan: Plan) -> Result<()> {
    match plan {
        Plan::Capacity(arguments) => capacity::run(out, arguments),
        Plan::Redundancy(arguments) => redundancy(home, out, arguments).await,
        Plan::Upload(arguments) => upload::run(home, out, arguments).await,
        Plan::Attack(arguments) => attack(out, arguments),
        Plan::Upkeep(arguments) => upkeep(out, arguments),
        Plan::Peer(Peer { stayed, wanted, shape }) => {
            let chance = pareto_availability(stayed.as_secs_f64(), wanted.as_secs_f64(), shape);
            out.result(
                json!({ "availability": chance }),
                format!("it stays with a chance of {chance:.4}"),
            )
        }
    }
}

async fn redundancy(home: &HomeArgs, out: Output, arguments: Redundancy) -> Result<()> {
    if !arguments.live {
        return quote(out, arguments, Conditions::new(0.0, u32::MAX)?);
    }
    connected(&home.open()?, async |client| quote(out, arguments, client.conditions().await?)).await
}

fn quote(out: Output, arguments: Redundancy, mut conditions: Conditions) -> Result<()> {
    let Redundancy { availability, nines, fragments, nodes, live } = arguments;
    conditions.availability = availability.unwrap_or(conditions.availability);
    conditions.has_erasure |= !live;
    conditions.nodes = nodes.unwrap_or(conditions.nodes);
    let (availability, risk) = (conditions.availability, risk_of(nines));
    ensure!(availability > 0.0, Usage("nodes that are never up can meet no target".into()));
    let copies = redundancy::least_copies(availability, risk)?;
    let shards = redundancy::least_shards(availability, risk, fragments)?;
    let quotes = conditions.quotes(risk)?;

    let quoted = |quote: &Quote| {
        json!({
            "class": quote.shape.class(),
            "shape": quote.shape.to_string(),
            "cost": quote.cost,
            "risk": quote.risk,
            "meets_target": quote.is_enough,
        })
    };
    let document = json!({
        "copies": copies,
        "shards": shards,
        "recommended": quotes[0].shape.class(),
        "availability": availability,
        "classes": Value::from_iter(quotes.iter().map(quoted)),
    });
    let among =
        if conditions.nodes == u32::MAX { "nodes".into() } else { count(conditions.nodes, "node") };
    let mut lines = vec![
        format!("For {nines} nines on {among} up {} of the time:", percent(availability)),
        format!("  whole copies: {copies}"),
        format!(
            "  shards, of which any {fragments} suffice: {shards} ({:.2} times the data)",
            f64::from(shards) / f64::from(fragments)
        ),
        format!("\n{:<10}  {:<29}  {:>5}  NINES", "CLASS", "KEEPS", "DISK"),
    ];
    for Quote { shape, cost, risk, is_enough, .. } in &quotes {
        let note = if *is_enough { "" } else { " (too few)" };
        lines.push(format!(
            "{:<10}  {shape:<29}  {cost:>5.2}  {}{note}",
            shape.class(),
            nines_text(*risk)
        ));
    }
    lines.push(format!("\nrecommended: {}", quotes[0].shape.class()));
    if !quotes[0].is_enough {
        output::warn("no class meets that target on these nodes, so the safest is recommended");
    }
    out.result(document, lines.join("\n"))
}

fn attack(out: Output, Attack { nodes, malicious, at_target, nines }: Attack) -> Result<()> {
    let (model, risk) = (Model::new(nodes, malicious, at_target)?, risk_of(nines));
    let (stretch, copies) = (model.least_stretch(risk)?, model.least_copies(risk)?);
    let ([polluted, targeted], route) =
        ([malicious, at_target].map(|it| model.pollution(it)), model.route_success());
    let storage = model.storage(stretch, 2);
    let text = format!(
        "A core is polluted with a chance of {polluted:.4}, and the data's own with {targeted:.4}.\n\
         One of {} routes of {} hops gets through with a chance of {route:.4}.\n\
         {nines} nines take a stretch of {stretch:.2} ({storage:.1} times the data in all), or {copies} more whole copies.",
        model.routes, model.hops
    );
    let document = json!({
        "pollution": polluted,
        "pollution_at_target": targeted,
        "route_success": route,
        "stretch": stretch,
        "storage": storage,
        "copies": copies,
    });
    out.result(document, text)
}

fn upkeep(
    out: Output,
    Upkeep { data, redundancy, nodes, lifetime, availability }: Upkeep,
) -> Result<()> {
    ensure!(availability > 0.0, Usage("nodes that are never up can keep nothing".into()));
    let rate = redundancy::upkeep_bandwidth_with_timeout(
        redundancy,
        data as f64,
        nodes.into(),
        availability,
        lifetime.as_secs_f64(),
    );
    out.result(
        json!({ "bytes_per_second": rate }),
        format!("each member moves {} a second, on average", size(rate.round() as u64)),
    )
}

fn read_table(path: &Path) -> Result<String> {
    Ok(match is_standard_stream(path) {
        true => program::text_of(std::io::stdin())?,
        false => program::text_of(std::fs::File::open(path)?)?,
    })
}

fn percent(share: f64) -> String {
    format!("{}%", format!("{:.4}", share * 100.0).trim_end_matches('0').trim_end_matches('.'))
}

/// Rounded down, so that it never promises more than there is.
fn nines_text(risk: f64) -> String {
    match nines_of(risk) {
        nines if nines > 15.0 => "over 15".into(),
        nines => format!("{:.1}", (nines * 10.0 + 1e-6).floor() / 10.0),
    }
}
