//! `status`, and the warning that a small network deserves.

use std::collections::BTreeMap;

use anyhow::Result;
use datacube_node::overlay::{Address, Id, Member, Role};
use datacube_node::{Error, HomeDir, Network, NodeReport, SEGMENT_BYTES};
use serde_json::{Value, json};

use crate::connect::connected;
use crate::output::{self, Output, count, size};

type Reports = BTreeMap<Id, NodeReport>;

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
        out.result(document(&network, &reports), text(&network, &reports)).and(silence)
    })
    .await
}

pub(crate) fn note_if_small(network: &Network) {
    match network.view().core().count() {
        1 => output::note(
            "this network has one node, so there is one copy of everything; `datacube invite` adds nodes",
        ),
        nodes @ (2 | 3) => output::note(format!(
            "this network has {nodes} nodes, so it keeps {nodes} copies, needs {} of them up, and tolerates no liar; a fourth node changes that",
            network.quorum()
        )),
        _ => {}
    }
}

/// The core member that proposes next, according to the node that has committed most.
pub(crate) fn proposer<'a>(network: &'a Network, reports: &Reports) -> Option<&'a Member> {
    network.view().member(&reports.values().max_by_key(|report| report.height)?.proposer)
}

fn role(member: &Member) -> &'static str {
    match member.role {
        Role::Core => "core",
        Role::Spare => "spare",
        _ => "joining",
    }
}

/// The nodes that say they have caught `member` equivocating.
fn accusers<'a>(member: &'a Member, reports: &'a Reports) -> impl Iterator<Item = &'a Id> {
    reports
        .iter()
        .filter(|(_, report)| report.equivocators.contains(&member.contact.key))
        .map(|(id, _)| id)
}

fn document(network: &Network, reports: &Reports) -> Value {
    let view = network.view();
    let ids = |role| Value::from_iter(view.with_role(role).map(|member| member.id.to_string()));
    let node = |member: &Member| {
        let report = reports.get(&member.id);
        json!({
            "id": member.id.to_string(),
            "address": member.contact.address,
            "role": role(member),
            "up": report.is_some(),
            "height": report.map(|report| report.height),
            "used_bytes": report.map(|report| report.used_bytes),
            "capacity_bytes": report.and_then(|report| report.capacity_bytes),
            "moving_data": report.map(|report| report.is_moving_data),
            "agreement_messages": report.map(|report| report.agreement_messages),
            "accused_by": Value::from_iter(accusers(member, reports).map(Id::to_string)),
        })
    };
    json!({
        "network": network.id().to_string(),
        "clusters": [{
            "label": view.label().to_string(),
            "core": ids(Role::Core),
            "spares": ids(Role::Spare),
            "joining": ids(Role::Joining),
            "proposer": proposer(network, reports).map(|member| member.id.to_string()),
            "quorum": network.quorum(),
            "tolerated_liars": network.tolerated_liars(),
        }],
        "nodes": Value::from_iter(view.members().iter().map(node)),
    })
}

fn text(network: &Network, reports: &Reports) -> String {
    let view = network.view();
    let (core, up) = (
        view.core().count(),
        view.core().filter(|member| reports.contains_key(&member.id)).count(),
    );
    let state = if up >= network.quorum() { "working" } else { "STALLED" };
    let mut lines = vec![
        format!(
            "network {:.8}: {state}, with {up} of {} up and {} needed",
            network.id(),
            count(core, "core node"),
            network.quorum()
        ),
        format!("\n{:<8}  {:<7}  {:<21}  {:<20}  STATE", "NODE", "ROLE", "ADDRESS", "STORED"),
    ];
    for member in
        [Role::Core, Role::Spare, Role::Joining].into_iter().flat_map(|role| view.with_role(role))
    {
        let (stored, state) = match reports.get(&member.id) {
            None => ("-".into(), "not answering"),
            Some(report) => (
                size(report.used_bytes)
                    + &report
                        .capacity_bytes
                        .map(|bytes| format!(" of {}", size(bytes)))
                        .unwrap_or_default(),
                match report
                    .capacity_bytes
                    .map(|capacity| capacity.saturating_sub(report.used_bytes))
                {
                    Some(room) if room < SEGMENT_BYTES as u64 => "up, full or nearly",
                    _ if report.is_moving_data => "up, checking its share",
                    _ => "up",
                },
            ),
        };
        let accused = match accusers(member, reports).count() {
            0 => String::new(),
            nodes => format!("; {} saw it sign conflicting votes", count(nodes, "node")),
        };
        lines.push(format!(
            "{:.8}  {:<7}  {:<21}  {stored:<20}  {state}{accused}",
            member.id,
            role(member),
            member.contact.address
        ));
    }
    lines.join("\n")
}
