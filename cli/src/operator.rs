//! `upgrade`, `settings`, `label` and `owners`.

use std::time::Duration;

use anyhow::{Context, Result};
use datacube_node::overlay::Labels;
use datacube_node::{HomeDir, Owner};
use serde_json::{Value, json};

use crate::args::ChangeableArgs;
use crate::connect::connected;
use crate::evict::find_node;
use crate::output::{self, Output, count, size};

const SHORTEST_USUAL_TIMEOUT: Duration = Duration::from_secs(600);

pub(crate) async fn upgrade(home: &HomeDir, out: Output) -> Result<()> {
    connected(home, async |client| {
        let admission = client.admission_key()?;
        client.fetch_records().await;
        let has_changed = client.upgrade(&admission).await.context("cannot upgrade")?;
        let level = client.network_settings().await?.protocol;
        let text = match has_changed {
            true => format!("the network is now at protocol level {level}"),
            false => format!("the network is at protocol level {level} already"),
        };
        out.result(json!({ "protocol": level, "changed": has_changed }), text)
    })
    .await
}

pub(crate) async fn settings(home: &HomeDir, out: Output, change: ChangeableArgs) -> Result<()> {
    connected(home, async |client| {
let before = client.network_settings().await.context("cannot read the settings")?;
let mut settings = before;
settings.membership_timeout = change.membership_timeout.unwrap_or(before.membership_timeout);
settings.default_class = change.default_class.unwrap_or(before.default_class);
if change != ChangeableArgs::default() {
client.configure_network(&client.admission_key()?, &settings).await.context("cannot change the settings")?;
}
let timeout = humantime::format_duration(settings.membership_timeout).to_string().replace("days", "d").replace("day", "d");
if settings.membership_timeout < before.membership_timeout {
output::note(format!("the shorter timeout takes effect in {timeout}; `datacube evict --dead` gives up on a node at once"));
}
if change.membership_timeout.is_some_and(|it| it < SHORTEST_USUAL_TIMEOUT) {
output::warn("with so short a timeout, a node that only restarts may be given up, and all its data copied elsewhere");
}
if settings.default_class != before.default_class {
output::note("this is for new buckets; `datacube bucket BUCKET --class CLASS` changes one that exists");
}
let core_size = client.network().genesis().settings.core_size;
let class = settings.default_class.to_string();
let document = json!({ "protocol": settings.protocol, "membership_timeout_seconds": settings.membership_timeout.as_secs(), "default_class": class, "core_size": core_size });
let rows = [("protocol level", settings.protocol.to_string()), ("membership timeout", timeout), ("default class", class), ("core size", core_size.to_string())];
out.result(document, output::columns(&rows.map(|(name, value)| vec![name.into(), value])))
}).await
}

pub(crate) async fn label(home: &HomeDir, out: Output, node: &str, labels: Labels) -> Result<()> {
    connected(home, async |client| {
        let admission = client.admission_key()?;
        let id = find_node(client, node).await?;
        anyhow::ensure!(
            client.network().member(&id).is_some(),
            "node {} is not a member of the network; `datacube status` lists the nodes",
            client.called(&id)
        );
        let former_site = client.node_site(&id);
        client.label_node(&admission, id, labels).await.context("cannot label the node")?;
        let name = client.node_name(&id);
        let site = client.node_site(&id);
        if site != former_site {
            output::note("seats and data now move to suit the sites; `datacube status` shows how far that has got");
        }
        let said = [name.as_ref().map(|name| format!("called {name}")), site.as_ref().map(|site| format!("in site {site}"))];
        out.result(
            json!({ "node": id.to_string(), "name": name, "site": site }),
            format!("node {id:.8} is now {}", Vec::from_iter(said.into_iter().flatten()).join(" and ")),
        )
    })
    .await
}

pub(crate) async fn owners(home: &HomeDir, out: Output) -> Result<()> {
    connected(home, async |client| {
let found = client.owners(&client.admission_key()?).await.context("cannot list the owners")?;
if !found.uncounted.is_empty() {
let names = Vec::from_iter(found.uncounted.iter().map(|id| client.called(id))).join(", ");
output::warn(format!("the disks of {} are not counted: {names}; `datacube status` shows whether they are down or too old", count(found.uncounted.len(), "node")));
}
let document = |it: &Owner| json!({
"owner": it.key.to_string(), "objects": it.usage.objects, "size": it.usage.size, "stored_bytes": it.stored_bytes, "buckets": it.buckets, "evicted": it.is_evicted });
let row = |it: &Owner| {
let buckets = Vec::from_iter(it.buckets.iter().map(ToString::to_string)).join(" ");
let remark = match (it.is_evicted, it.key == client.owner()) { (true, _) => "(evicted) ", (_, true) => "(this home's) ", _ => "" };
vec![it.key.to_string(), it.usage.objects.to_string(), size(it.usage.size), size(it.stored_bytes), format!("{remark}{buckets}")]
};
let heading = ["OWNER", "OBJECTS", "SIZE", "STORED", "BUCKETS"].map(String::from).into();
let rows = Vec::from_iter([heading].into_iter().chain(found.owners.iter().map(row)));
out.result(Value::from_iter(found.owners.iter().map(document)), output::columns(&rows))
}).await
}
