//! `status`, and the warning that a small network deserves.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use anyhow::Result;
use datacube_node::overlay::{Address, Exit, Id, Member, Role};
use datacube_node::{
    Cluster, Environment, Error, HomeDir, Network, NodeReport, SEGMENT_BYTES, Suspicion,
};
use serde_json::{Value, json};

use crate::connect::connected;
use crate::output::{self, Output, count, size};

type Reports = BTreeMap<Id, NodeReport>;

const ROLES: [(Role, &str); 4] = [
    (Role::Core, "core"),
    (Role::Spare, "spare"),
    (Role::Joining, "joining"),
    (Role::Leaving, "leaving"),
];

pub(crate) async fn status(home: &HomeDir, out: Output, via: Option<Address>) -> Result<()> {
    if let Some(address) = via {
        home.find_network_at(&address).await?;
    }
    connected(home, async |client| {
        let (reports, silence) = match client.reports().await {
            // The table still says which nodes there should be.
            Err(error @ Error::Unavailable(_)) => (Reports::new(), Err(error.into())),
            reports => (reports?, Ok(())),
        };
        let network = client.network();
        note_if_small(&network);
        if home.running_pid()? == Some(std::process::id()) {
            output::note(
                "the node runs only for the length of each command; `datacube serve` keeps it up",
            );
        }
        let mut document = document(&network, &reports);
        document["owner"] = client.owner().to_string().into();
        let mut text = format!("{}\n\nthis home's owner is {}", text(&network, &reports), client.owner());
        let due = reports.values().map(|report| report.private_repairs_due).fold(0, u64::saturating_add);
        document["private_repairs_due"] = due.into();
        if due > 0 {
            text += &format!("\nrepair is due: {} of yours lost shards, and only `datacube repair` can restore them", count(due, "private segment"));
        }
        out.result(document, text)
        .and(silence)
    })
    .await
}

pub(crate) fn note_if_small(network: &Network) {
    let [only] = network.clusters() else { return };
    match only.view().core().count() {
        1 => output::note(
            "this network has one node, so there is one copy of everything; `datacube invite` adds nodes",
        ),
        nodes @ (2 | 3) => output::note(format!(
            "this network has {nodes} nodes, so it keeps {nodes} copies, needs {} of them up, and tolerates no liar; a fourth node changes that",
            only.quorum()
        )),
        _ => {}
    }
}

/// The voter that proposes next, according to the member that has committed most.
fn proposer<'a>(cluster: &'a Cluster, reports: &Reports) -> Option<&'a Member> {
    let own = cluster.view().members().iter().filter_map(|member| reports.get(&member.id));
    cluster.view().member(&own.max_by_key(|report| report.height)?.proposer?)
}

/// One member, as it and the others report it.
struct Row<'a> {
    member: &'a Member,
    role: &'static str,
    report: Option<&'a NodeReport>,
    /// What other nodes hold against it, each with which.
    suspicions: Vec<(Id, &'a Suspicion)>,
    /// The middle one of the voters' measurements, so that no liar decides it.
    availability: Option<f64>,
    age: Duration,
}

fn rows<'a>(cluster: &'a Cluster, reports: &'a Reports) -> impl Iterator<Item = Row<'a>> {
    let members = ROLES
        .iter()
        .flat_map(|(role, word)| cluster.view().with_role(*role).map(move |m| (m, *word)));
    members.map(|(member, role)| {
        let suspicions = reports.iter().filter_map(|(id, report)| {
            Some((
                *id,
                report.suspicions.iter().find(|suspicion| suspicion.node == member.contact.key)?,
            ))
        });
        let seen = cluster
            .view()
            .voters()
            .filter_map(|voter| reports.get(&voter.id))
            .flat_map(|report| &report.attendance);
        let seen =
            seen.filter(|(id, _)| *id == member.id).filter_map(|(_, seen)| seen.availability());
        let mut shares = Vec::from_iter(seen.map(|share| share.min(1.0)));
        shares.sort_by(f64::total_cmp);
        let age = Environment::system().wall_clock().as_secs().saturating_sub(member.joined);
        Row {
            member,
            role,
            report: reports.get(&member.id),
            suspicions: suspicions.collect(),
            availability: shares.get(shares.len() / 2).copied(),
            age: Duration::from_secs(age),
        }
    })
}

fn document(network: &Network, reports: &Reports) -> Value {
    let cluster = |cluster: &Cluster| {
        let view = cluster.view();
        let ids = |role| Value::from_iter(view.with_role(role).map(|member| member.id.to_string()));
        let adopted = view.span().labels().into_iter().filter(|label| *label != view.label());
        json!({
            "label": view.label().to_string(),
            "adopted": Value::from_iter(adopted.map(|label| label.to_string())),
            "core": ids(Role::Core),
            "spares": ids(Role::Spare),
            "joining": ids(Role::Joining),
            "leaving": ids(Role::Leaving),
            "voters": Value::from_iter(view.voters().map(|member| member.id.to_string())),
            "proposer": proposer(cluster, reports).map(|member| member.id.to_string()),
            "quorum": cluster.quorum(),
            "tolerated_liars": cluster.tolerated_liars(),
        "successions": view.era().number(),
        })
    };
    let node = |cluster: &Cluster, Row { member, role, report, suspicions, availability, age }| {
        json!({
            "id": member.id.to_string(),
            "cluster": cluster.view().label().to_string(),
            "address": member.contact.address,
            "role": role,
            "up": report.is_some(),
            "availability": availability,
            "age_seconds": age.as_secs(),
            "height": report.map(|report| report.height),
            "used_bytes": report.map(|report| report.used_bytes),
            "capacity_bytes": report.and_then(|report| report.capacity_bytes),
            "moving_data": report.map(|report| report.is_moving_data),
            "agreement_messages": report.map(|report| report.agreement_messages),
            "failing_repairs": report.map(|report| report.failing_repairs),
            "archive_repairs": report.map(|report| report.archive_repairs),
            "scrubs": report.map(|report| report.scrubs),
            "damage_found": report.map(|report| report.damage_found),
            "unmerged_catalogs": report.map(|report| report.unmerged_catalogs),
            "suspicions": Value::from_iter(suspicions.iter().map(|(by, suspicion)| json!({
                "by": by.to_string(),
                "reason": suspicion.offence.to_string(),
                "seconds": suspicion.lasted.as_secs(),
                "convicted": suspicion.is_conviction,
            }))),
        })
    };
    let (settings, clusters) = (&network.genesis().settings, network.clusters().iter());
    json!({
        "network": network.id().to_string(),
        "core_size": settings.core_size,
        "membership_timeout_seconds": settings.membership_timeout.as_secs(),
        "clusters": Value::from_iter(clusters.clone().map(cluster)),
        "nodes": Value::from_iter(clusters.flat_map(|c| rows(c, reports).map(move |row| node(c, row)))),
    })
}

fn text(network: &Network, reports: &Reports) -> String {
    let (id, clusters) = (network.id(), network.clusters());
    let voters_up = |cluster: &Cluster| {
        cluster.view().voters().filter(|member| reports.contains_key(&member.id)).count()
    };
    let mut lines = Vec::new();
    if clusters.len() > 1 {
        let nodes: usize = clusters.iter().map(|cluster| cluster.view().members().len()).sum();
        let stalled =
            match clusters.iter().filter(|cluster| voters_up(cluster) < cluster.quorum()).count() {
                0 => String::new(),
                stalled => format!(" of which {stalled} NOT WORKING,"),
            };
        lines.push(format!(
            "network {id:.8}: {} clusters,{stalled} with {} of {nodes} nodes up\n",
            clusters.len(),
            reports.len()
        ));
    }
    for cluster in clusters {
        let view = cluster.view();
        let up = voters_up(cluster);
        let state = match up >= cluster.quorum() {
            true if view.has_yielded() => "merging",
            true => "working",
            false if reports.is_empty() => "UNREACHABLE",
            false => "STALLED",
        };
        let labels =
            Vec::from_iter(view.span().labels().iter().map(ToString::to_string)).join(" and ");
        let name = if clusters.len() > 1 {
            format!("cluster {labels}")
        } else {
            format!("network {id:.8}")
        };
        let voters = count(view.voters().count(), "core node");
        lines.push(format!(
            "{name}: {state}, with {up} of {voters} up and {} needed",
            cluster.quorum()
        ));
        lines.push(format!(
            "\n{:<8}  {:<7}  {:<21}  {:<20}  {:>4}  {:>6}  STATE",
            "NODE", "ROLE", "ADDRESS", "STORED", "AGE", "UPTIME"
        ));
        lines.extend(rows(cluster, reports).map(|row| line(&row)));
        lines.push(String::new());
    }
    lines.join("\n").trim_end().into()
}

fn line(Row { member, role, report, suspicions, availability, age }: &Row<'_>) -> String {
    let stored = report.map_or("-".into(), |report| {
        size(report.used_bytes)
            + &report.capacity_bytes.map(|bytes| format!(" of {}", size(bytes))).unwrap_or_default()
    });
    let mut state = String::from(match report {
        None => "not answering",
        Some(report) if is_full(report) => "up, full or nearly",
        Some(_) if member.role == Role::Leaving => "up, handing its data over",
        Some(report) if report.is_moving_data => "up, checking its share",
        Some(_) => "up",
    });
    state += match (member.role, member.votes, member.exit) {
        (Role::Core, _, Some(Exit::Asked)) => "; leaving once another can take its seat",
        (Role::Core, _, Some(_)) => "; departed, and no other can take its seat yet",
        (Role::Core, false, _) => "; a spare votes in its place",
        (Role::Spare, true, _) => "; votes in place of a core node",
        _ => "",
    };
    for offence in BTreeSet::from_iter(suspicions.iter().map(|(_, suspicion)| suspicion.offence)) {
        let watchers = suspicions.iter().filter(|(_, suspicion)| suspicion.offence == offence);
        state += &format!("; {offence}, according to {}", count(watchers.count(), "node"));
    }
    if let Some(report) = report {
        let counts = [
            (report.damage_found, "has found", "damaged value", ""),
            (report.failing_repairs, "will retry", "repair", ""),
            (report.unmerged_catalogs.into(), "has", "catalog", " to merge"),
        ];
        for (number, before, noun, after) in counts.into_iter().filter(|(number, ..)| *number > 0) {
            state += &format!("; {before} {}{after}", count(number, noun));
        }
    }
    let (unit, seconds) = [("d", 86_400), ("h", 3600), ("m", 60)]
        .into_iter()
        .find(|(_, s)| age.as_secs() >= *s)
        .unwrap_or(("s", 1));
    let (age, address) = (format!("{}{unit}", age.as_secs() / seconds), &member.contact.address);
    let uptime = availability.map_or("-".into(), |share| format!("{:.1}%", share * 100.0));
    format!(
        "{:.8}  {role:<7}  {address:<21}  {stored:<20}  {age:>4}  {uptime:>6}  {state}",
        member.id
    )
}

pub(crate) fn is_full(report: &NodeReport) -> bool {
    report
        .capacity_bytes
        .is_some_and(|all| all.saturating_sub(report.used_bytes) < SEGMENT_BYTES as u64)
}
