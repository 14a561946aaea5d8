//! `leave`, and saying what it is waiting for.

use std::time::Duration;

use anyhow::{Context, Result};
use datacube_node::overlay::{Id, Member};
use datacube_node::{Error, HomeDir};
use serde_json::json;
use tokio::time::sleep;

use crate::output::{self, Output, printable};
use crate::status::note_if_small;

const FIRST_REMINDER: Duration = Duration::from_secs(5);
const REMINDER: Duration = Duration::from_secs(30);

pub(crate) async fn run(home: &HomeDir, out: Output) -> Result<()> {
    let id = leave(home).await.context("cannot leave")?;
    let store = home.path().join("store");
    let text = format!(
        "node {} has left, and {} can be deleted; this home is still a client",
        home.called(&id),
        store.display()
    );
    out.result(json!({ "node": id.to_string(), "store": store.to_string_lossy() }), printable(text))
}

/// Returns the id of the node that has left.
pub(crate) async fn leave(home: &HomeDir) -> Result<Id> {
    let reminders = async {
        let Ok(Some(id)) = home.node_id() else { return std::future::pending().await };
        output::note(format!(
            "node {} is handing its data over; if this is interrupted, it carries on whenever it runs",
            home.called(&id)
        ));
        sleep(FIRST_REMINDER).await;
        loop {
            if let Ok(reason) = hold_up(home, &id).await {
                output::note(reason);
            }
            sleep(REMINDER).await;
        }
    };
    let left = tokio::select! {
        biased;
        left = home.leave() => left,
        () = reminders => unreachable!("the reminders never end"),
    };
    if matches!(left, Err(Error::Unavailable(_))) {
        output::warn("the node may still leave when its cluster can next agree");
    }
    left?;
    home.network()?.inspect(note_if_small);
    home.former_node_id()?.context("the home has been set up again meanwhile")
}

async fn hold_up(home: &HomeDir, id: &Id) -> Result<String> {
    let client = home.connect().await?;
    let (reports, network) = (client.reports().await?, client.network());
    let members = || network.clusters().iter().flat_map(|cluster| cluster.view().members());
    let trouble = |member: &Member| match reports.get(&member.id) {
        None => Some(format!("{} is down", client.called(&member.id))),
        Some(report) => report.is_full().then(|| format!("{} is full", client.called(&member.id))),
    };
    let troubles = Vec::from_iter(members().filter_map(trouble)).join(", ");
    let waiting = match members().find(|member| member.id == *id) {
        _ if !members().any(Member::is_staying) => {
            "every node has asked to leave, so this one waits for a new one to join"
        }
        Some(me) if me.is_seated() => "waiting for another node to take its seat",
        _ => "still handing data over",
    };
    Ok(if troubles.is_empty() { waiting.into() } else { format!("{waiting}; {troubles}") })
}
