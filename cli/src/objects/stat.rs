//! `stat`.

use std::collections::BTreeSet;

use anyhow::{Context, Result};
use datacube_node::overlay::Id;
use datacube_node::{Class, Client, HomeDir, Object, ObjectName, SegmentStat, Stat, Which};
use serde_json::{Value, json};

use super::lock::{lock_document, lock_in_words};
use super::names;
use crate::connect::connected;
use crate::output::{Output, printable, size};

pub(crate) async fn stat(
    home: &HomeDir,
    out: Output,
    name: ObjectName,
    version_id: Option<String>,
) -> Result<()> {
    connected(home, async |client| {
        let failure = || format!("cannot stat {name}");
        let object =
            names::open(client, &name, version_id.as_deref().map_or(Which::Latest, Which::Id))
                .await
                .with_context(failure)?;
        let stat = client.stat(&object).await.with_context(failure)?;
        crate::status::note_if_small(&client.network());
        client
            .fetch_names(&Vec::from_iter(holders(&stat).union(&stat.short_holders).copied()))
            .await;
        out.result(document(&object, &stat), text(client, &object, &stat))
    })
    .await
}

fn document(object: &Object, stat: &Stat) -> Value {
    let ids = |ids: &[Id]| Value::from_iter(ids.iter().map(Id::to_string));
    let segment = |segment: &SegmentStat| {
        let is_shown = |(index, holders): &(u32, &Vec<Id>)| {
            !holders.is_empty() || !segment.unused.contains(index)
        };
        let shards = (0..).zip(&segment.shards).filter(is_shown);
        json!({
            "key": segment.key.to_string(),
            "home": segment.home.to_string(),
            "copies": ids(&segment.copies),
            "shards": Value::from_iter(shards.map(|(index, holders)| json!({
                "index": index,
                "holders": ids(holders),
            }))),
            "shards_in_cloud": segment.in_cloud,
        })
    };
    json!({
        "size": object.size(),
        "class": object.class().to_string(),
        "written": humantime::format_rfc3339_seconds(object.written()).to_string(),
        "version": object.version_id(),
        "lock": lock_document(object.lock().unwrap_or_default()),
        "stored_bytes": stat.stored_bytes,
        "healthy": stat.is_healthy(),
        "home": stat.home.to_string(),
        "survives": stat.survives.map(|it| json!({
            "nodes": it.nodes,
            "site": it.site,
            "cluster": it.cluster,
            "core": it.core,
            "cloud": it.cloud,
        })),
        "cloud_fault": stat.cloud_fault,
        "inline_copies": ids(&stat.inline_copies),
        "segments": Value::from_iter(stat.segments.iter().map(segment)),
    })
}

fn text(client: &Client, object: &Object, stat: &Stat) -> String {
    let each = |count: fn(&SegmentStat) -> usize| {
        let counts = || stat.segments.iter().map(count);
        match (counts().min().unwrap_or(0), counts().max().unwrap_or(0)) {
            (least, most) if least == most => least.to_string(),
            (least, most) => format!("{least} to {most}"),
        }
    };
    let mut lines = vec![
        ("name", printable(object.name())),
        ("size", format!("{} ({} bytes)", size(object.size()), object.size())),
        ("class", object.class().to_string()),
        ("written", humantime::format_rfc3339_seconds(object.written()).to_string()),
    ];
    lines.extend(object.version_id().map(|id| ("version", id)));
    lines.extend(object.lock().and_then(lock_in_words).map(|words| ("lock", words)));
    if stat.segments.is_empty() {
        lines.push(("copies", format!("{}, kept with its name", stat.inline_copies.len())));
    } else {
        lines.push(("segments", stat.segments.len().to_string()));
        if object.class() != Class::Erasure {
            let copies = each(|segment| segment.copies.len());
            lines.push(("copies", format!("{copies} of each segment")));
        }
        let shards =
            each(|segment| segment.shards.iter().filter(|holders| !holders.is_empty()).count());
        let places = each(|segment| segment.shards.iter().flatten().count());
        lines.push((
            "shards",
            if places == "0" {
                "none".into()
            } else {
                format!(
                    "{shards} of each segment{}",
                    if shards == places {
                        String::new()
                    } else {
                        format!(", or {places} with their twins")
                    }
                )
            },
        ));
    }
    if uses_cloud(stat) {
        lines.push((
            "cloud",
            format!("{} more shards of each segment", each(|segment| segment.in_cloud.len())),
        ));
    }
    lines.push(("stored", size(stat.stored_bytes)));
    lines.push(("holders", names(client, &holders(stat))));
    lines.push((
        "healthy",
        if stat.is_healthy() { "yes".into() } else { format!("no; {}", faults(client, stat)) },
    ));
    lines.push(("survives", survival(stat)));
    let sites = BTreeSet::from_iter(holders(stat).iter().filter_map(|id| client.node_site(id)));
    if let Some(survives) = stat.survives.filter(|_| !sites.is_empty()) {
        let sites = Vec::from_iter(sites.iter().map(ToString::to_string)).join(" ");
        let verdict = match survives.site {
            true => "it survives the loss of any one site",
            false => "there is a site that it cannot do without",
        };
        lines.push(("sites", format!("{sites}; {verdict}")));
    }
    Vec::from_iter(lines.iter().map(|(label, value)| format!("{label:<9} {value}"))).join("\n")
}

/// What keeps it from being healthy.
pub(super) fn faults(client: &Client, stat: &Stat) -> String {
    let holders = Some(names(client, &stat.short_holders)).filter(|holders| !holders.is_empty());
    let holders = holders
        .map(|holders| format!("short on {holders} (down, full, or yet to get their share)"));
    let encoding = stat
        .has_bad_encoding
        .then(|| "its writer got some parity wrong, so it must be stored again".into());
    Vec::from_iter(
        holders.into_iter().chain(stat.cloud_fault.iter().map(printable)).chain(encoding),
    )
    .join("; ")
}

fn holders(stat: &Stat) -> BTreeSet<Id> {
    let of_segments = stat
        .segments
        .iter()
        .flat_map(|segment| segment.copies.iter().chain(segment.shards.iter().flatten()));
    of_segments.chain(&stat.inline_copies).copied().collect()
}

fn uses_cloud(stat: &Stat) -> bool {
    stat.segments.iter().any(|segment| !segment.in_cloud.is_empty())
}

/// What the object could lose now, to follow the word "survives".
pub(crate) fn survival(stat: &Stat) -> String {
    let Some(survives) = stat.survives else {
        return "nothing: too little of it is within reach to read it".into();
    };
    let group = match (survives.cluster, survives.core) {
        (true, _) => ", or of any one whole cluster",
        (false, true) => ", or of a whole core",
        (false, false) => "",
    };
    let cloud = match (uses_cloud(stat), survives.cloud) {
        (false, _) => "",
        (true, true) => ", or of the cloud",
        (true, false) => ", but not of the cloud",
    };
    match survives.nodes {
        0 => "no loss: there is a node that it cannot do without".into(),
        1 => format!("the loss of any one node{group}{cloud}"),
        nodes => format!("the loss of any {nodes} nodes{group}{cloud}"),
    }
}

fn names(client: &Client, ids: &BTreeSet<Id>) -> String {
    Vec::from_iter(ids.iter().map(|id| client.called(id))).join(" ")
}
