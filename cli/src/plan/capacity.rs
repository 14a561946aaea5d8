//! `plan capacity`.

use std::collections::BTreeSet;

use anyhow::{Context, Result, ensure};
use datacube_node::Class;
use datacube_node::overlay::{Id, Settings, positions};
use datacube_node::program::{Forecast, Machine, bucket_of, forecast};
use serde_json::{Value, json};

use super::disks::{self, Node};
use super::read_table;
use crate::args::Capacity;
use crate::output::{self, Output, Usage, count, printable, size};

/// A new network's default comes first.
const CLASSES: [Class; 5] =
    [Class::Erasure, Class::Hybrid, Class::Replicated, Class::Lean, Class::Archive];
/// With this many sites, no core needs the votes of any one.
const SITES_FOR_WRITES: usize = 4;

pub(super) fn run(out: Output, Capacity { disks, class }: Capacity) -> Result<()> {
    ensure!(
        class != Some(Class::Private),
        Usage("what fits in the private class depends on your cloud; `datacube plan upload` plans for that".into())
    );
    let table = read_table(&disks).and_then(|text| disks::parse(&text));
    let (nodes, ignored) = table.with_context(|| format!("cannot use {}", disks.display()))?;
    if !ignored.is_empty() {
        output::note(format!("these columns are ignored: {}", printable(ignored.join(", "))));
    }
    let settings = Settings::default();
    let machines = machines(&nodes, &settings);
    let named = BTreeSet::from_iter(
        machines.iter().filter_map(|it| Some(it.site.as_ref()?.to_lowercase())),
    );
    let alone = machines.iter().filter(|machine| machine.site.is_none()).count();
    if alone > 0 {
        output::note(format!(
            "{} with no site, each counted as a site of its own",
            count(alone, "node")
        ));
    }
    let sites = named.len() + alone;
    let total = nodes.iter().map(|node| node.bytes).fold(0, u64::saturating_add);

    let classes = class.map_or(CLASSES.to_vec(), |class| vec![class]);
    let answer =
        |class: &Class| Some((*class, forecast(&machines, &bucket_of(*class), &settings)?));
    let answers = Vec::from_iter(classes.iter().filter_map(answer));
    let (first, forecast) =
        answers.first().with_context(|| format!("{} needs more nodes", classes[0]))?;
    for class in classes.iter().filter(|class| answers.iter().all(|(it, _)| it != *class)) {
        output::note(format!("{class} is left out, since it needs more nodes"));
    }
    let mut document = document_of(first, forecast);
    document["nodes"] = nodes.len().into();
    document["sites"] = sites.into();
    document["total_bytes"] = total.into();
    document["writes_survive_site"] = (sites >= SITES_FOR_WRITES).into();
    document["classes"] = answers.iter().map(|(class, it)| document_of(class, it)).collect();

    let row = |(class, it): &(Class, Forecast)| {
        let survives = if it.survives_site { "yes" } else { "no" };
        vec![
            class.to_string(),
            size(it.usable_bytes),
            survives.into(),
            it.limit.clone().unwrap_or("-".into()),
        ]
    };
    let heading = ["CLASS", "HOLDS", "SURVIVES A SITE", "LIMIT"].map(String::from).into();
    let rows = Vec::from_iter([heading].into_iter().chain(answers.iter().map(row)));
    let writes = match sites {
        1 => "Nothing survives the loss of the only site; that takes a second one.",
        SITES_FOR_WRITES.. => "Writes go on without any one site.",
        _ => "Losing a site can stop writes; avoiding that takes four sites.",
    };
    let fleet = format!(
        "{} in {}, with {} of disk:",
        count(nodes.len(), "node"),
        count(sites, "site"),
        size(total)
    );
    out.result(document, format!("{fleet}\n\n{}\n\n{writes}", output::columns(&rows)))
}

fn document_of(class: &Class, forecast: &Forecast) -> Value {
    json!({
        "class": class.to_string(),
        "usable_bytes": forecast.usable_bytes,
        "unusable_bytes": forecast.unusable_bytes,
        "survives_site": forecast.survives_site,
        "limit": forecast.limit,
    })
}

/// The nodes, in the clusters that `invite` would lead to.
fn machines(nodes: &[Node], settings: &Settings) -> Vec<Machine> {
    let least_cluster = usize::from(settings.core_size + settings.holders_per_shard);
    let bits = (nodes.len() / least_cluster).max(1).ilog2();
    let mut taken = Vec::new();
    let machine = |(number, node): (usize, &Node)| {
        // A table may call a site anything, and only equality matters here.
        let site = node
            .site
            .as_ref()
            .and_then(|it| format!("{:.32}", Id::of(it.to_lowercase().as_bytes())).parse().ok());
        let position = positions::choose(&taken, site.as_ref(), Id::of(&number.to_le_bytes()));
        taken.push((position, site));
        Machine {
            name: node.name.as_ref().map_or_else(|| (number + 1).to_string(), printable),
            site: node.site.as_ref().map(printable),
            cluster: usize::from(u16::from_be_bytes([position.0[0], position.0[1]])) >> (16 - bits),
            is_core: false,
            used_bytes: 0,
            free_bytes: node.bytes,
        }
    };
    nodes.iter().enumerate().map(machine).collect()
}
