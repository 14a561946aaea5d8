//! `status`, and the warning that a small network deserves.

use anyhow::Result;
use datacube_node::overlay::{Address, SiteName};
use datacube_node::program::{self, NodeStatus, Status};
use datacube_node::{HomeDir, Network};

use crate::connect::connected;
use crate::output::{self, Output, count};

pub(crate) async fn status(home: &HomeDir, out: Output, via: Option<Address>) -> Result<()> {
    if let Some(address) = &via {
        home.find_network_at(address).await?;
    }
    connected(home, async |client| {
        if via.is_some() {
            client.follow_moves().await?;
        }
        // If no node answers, the table still says which there should be.
        let (status, answered) = program::status(client).await;
        note_if_small(&client.network());
        if client.is_embedded() {
            output::note(
                "the node runs only for the length of each command; `datacube serve` keeps it up",
            );
        }
        let page = home.admin_address()?.map(|address| format!("http://{address}/"));
        let mut lines = vec![text(&status, via.as_ref()), format!("\nthis home's owner is {}", client.owner())];
        lines.extend(page.iter().map(|page| format!("its node's status page is at {page}")));
        if status.private_repairs_due > 0 {
            let due = count(status.private_repairs_due, "private segment");
            lines.push(format!("repair is due: {due} of yours lost shards, and only `datacube repair` can restore them"));
        }
        if status.bad_encodings > 0 {
            let segments = count(status.bad_encodings, "segment");
            lines.push(format!("repair is due: nodes report bad parity in {segments} of yours; `datacube repair` checks that, and stores such objects again"));
        }
        let mut document = serde_json::to_value(&status)?;
        (document["owner"], document["page"]) = (client.owner().to_string().into(), page.into());
        out.result(document, lines.join("\n")).and(answered.map_err(Into::into))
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
            "this network has {nodes} nodes, so it stores the data {nodes} times, needs {} of them up, and tolerates no malicious node; a fourth node changes that",
            only.quorum()
        )),
        _ => {}
    }
}

fn text(status: &Status, via: Option<&Address>) -> String {
    let (network, clusters, mut lines) = (&status.network[..8], &status.clusters, Vec::new());
    let up = status.nodes.iter().filter(|node| node.up).count();
    if clusters.len() > 1 {
        let stalled = match clusters.iter().filter(|cluster| !cluster.is_working()).count() {
            0 => String::new(),
            stalled => format!(" of which {stalled} NOT WORKING,"),
        };
        let (clusters, nodes) = (clusters.len(), status.nodes.len());
        lines.push(format!(
            "network {network}: {clusters} clusters,{stalled} with {up} of {nodes} nodes up\n"
        ));
    }
    for cluster in clusters {
        let name = match clusters.len() {
            1 => format!("network {network}"),
            _ => format!("cluster {}", cluster.name()),
        };
        lines.push(format!("{name}: {}\n", cluster.state_in_words()));
        lines.push(table(status.nodes_of(cluster)));
        lines.push(String::new());
    }
    if up > 0 {
        lines.push(format!("protocol: {}", status.protocol_in_words()));
        lines.extend(status.sites_in_words().map(|sites| format!("sites:    {sites}")));
        lines.extend(status.sole_relays_in_words().map(|relays| format!("relays:   {relays}")));
        lines.push(format!("capacity: {}", status.capacity_in_words()));
        lines.push(format!("at risk:  {}", status.risk_in_words()));
        lines.push(format!("repair:   {}", status.repair_in_words()));
    }
    let advice = match via.filter(|_| up < status.nodes.len()) {
        Some(via) => Some(format!(
            "if the nodes that do not answer have moved too, run `datacube status --via {via}` in their homes; they then find each other within a minute"
        )),
        None => status.advice_in_words(),
    };
    lines.extend(advice.map(|advice| format!("to do:    {advice}")));
    lines.join("\n").trim_end().into()
}

fn table<'a>(nodes: impl Iterator<Item = &'a NodeStatus> + Clone) -> String {
    let has_names = nodes.clone().any(|node| node.name.is_some());
    let has_sites = nodes.clone().any(|node| node.site.is_some());
    let has_routers = nodes.clone().any(|node| node.reach.is_some_and(|reach| reach != "direct"));
    let heading = [
        "NODE", "SITE", "ROLE", "ADDRESS", "REACH", "ID", "VERSION", "STORED", "AGE", "UPTIME",
        "STATE",
    ];
    let rows = nodes.map(|node| {
        let [stored, age, uptime] = node.figures();
        let version = node.version.as_deref().unwrap_or("-");
        [
            node.called(),
            node.site.as_ref().map_or("-", SiteName::as_str),
            node.role,
            node.address.as_str(),
            node.reach.unwrap_or("-"),
            &node.id[..8],
            version,
            &stored,
            &age,
            &uptime,
            &node.state,
        ]
        .map(String::from)
    });
    let mut rows =
        Vec::from_iter([heading.map(String::from)].into_iter().chain(rows).map(Vec::from));
    if !has_names {
        // The first column has the ids already.
        rows.iter_mut().for_each(|row| _ = row.remove(5));
    }
    if !has_routers {
        rows.iter_mut().for_each(|row| _ = row.remove(4));
    }
    if !has_sites {
        rows.iter_mut().for_each(|row| _ = row.remove(1));
    }
    output::columns(&rows)
}
