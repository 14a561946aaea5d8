//! `evict`.

use anyhow::{Context, Result, bail, ensure};
use datacube_node::overlay::{self, Id, PublicKey};
use datacube_node::{Client, Connection, Error, Eviction, HomeDir, Refusal, program};
use serde_json::{Value, json};

use crate::args::Evict;
use crate::connect::connected;
use crate::output::{self, Output, Usage};

const DIGITS: usize = 64;
const UNKNOWN: &str = "this network has no such node or owner; `datacube status` lists the nodes";
const REBUILT: &str = "the data is rebuilt wherever a node can take it; `datacube status` shows what is still at risk";

pub(crate) async fn run(home: &HomeDir, out: Output, evict: Evict) -> Result<()> {
    let not_a_key = || {
        Usage(format!(
            "an owner is named by all {DIGITS} hex digits of its key; `datacube owners` lists them"
        ))
    };
    let owner = evict.owner.as_deref().map(|text| key(text).ok_or_else(not_a_key)).transpose()?;
    connected(home, async |client| {
        if let Some(bucket) = &evict.owner_of {
            return evict_owner(
                client,
                out,
                client.owner_of(bucket).await.context("cannot evict")?,
            )
            .await;
        }
        if let Some(owner) = owner {
            return evict_owner(client, out, owner).await;
        }
        let mut nodes = Vec::new();
        for text in &evict.nodes {
            let id = find_node(client, text).await?;
            if !nodes.contains(&id) {
                nodes.push(id);
            }
        }
        if evict.dead {
            return declare_dead(client, out, &nodes, evict.force).await;
        }
        for (done, id) in nodes.iter().enumerate() {
            match evict_node(client, id, evict.force).await {
                Ok(true) => {}
                // A whole id that no node has may be an owner's key.
                Ok(false) if nodes.len() == 1 => {
                    return evict_owner(client, out, PublicKey(id.0)).await;
                }
                outcome => {
                    if done > 0 {
                        output::note(format!("evicted {}", called(client, &nodes[..done])));
                    }
                    outcome?;
                    bail!(UNKNOWN);
                }
            }
        }
        output::note(REBUILT);
        out.result(document(&nodes), format!("evicted {}", called(client, &nodes)))
    })
    .await
}

/// The node that `text` names. Text that is no name and no start of an id is a usage error.
pub(crate) async fn find_node(client: &Client, text: &str) -> Result<Id> {
    let could_be_id =
        text.trim().len() >= 8 && text.trim().bytes().all(|byte| byte.is_ascii_hexdigit());
    client
        .find_node(text)
        .await
        .map_err(|error| if could_be_id { error.into() } else { Usage(error.to_string()).into() })
}

/// Returns false if the network has never had that node.
async fn evict_node(client: &Connection, id: &Id, is_forced: bool) -> Result<bool> {
    // If no node answers, the eviction itself says so.
    let reports = client.reports().await.unwrap_or_default();
    let name = client.called(id);
    // An eviction cannot be undone, and a cluster with no quorum cannot take another node in.
    ensure!(
        is_forced || !program::would_stall_without(client.network().owner(id), id, &reports),
        "node {name} is up, and without it too few of its cluster would answer to take writes, so nothing has changed; check the name against `datacube status`, and start or evict the nodes that are down first, or add --force"
    );
    match client.evict(Eviction::Node(*id)).await {
        Err(Error::Refused(Refusal::Invalid(overlay::Error::NotMember))) => Ok(false),
        Err(error @ Error::Unavailable(_)) => bail!(
            "cannot evict: {error}; if the nodes that do not answer are gone for good, name them all to `datacube evict --dead`, which needs no quorum"
        ),
        outcome => outcome.map(|()| true).context("cannot evict"),
    }
}

async fn evict_owner(client: &Connection, out: Output, key: PublicKey) -> Result<()> {
    ensure!(
        key != client.owner(),
        "that is this home's own owner, who could then read nothing; evict it from another home"
    );
    match client.evict(Eviction::Owner(key)).await {
        Err(Error::Refused(Refusal::Invalid(overlay::Error::NotMember))) => bail!(UNKNOWN),
        outcome => outcome.context("cannot evict")?,
    }
    out.result(
        json!({ "node": null, "nodes": [], "owner": key.to_string() }),
        format!("evicted owner {key:.8}"),
    )
}

async fn declare_dead(
    client: &Connection,
    out: Output,
    nodes: &[Id],
    is_forced: bool,
) -> Result<()> {
    let admission = client.admission_key()?;
    let waiting = output::progress(None)
        .with_style(indicatif::ProgressStyle::default_spinner())
        .with_message("waiting for the other nodes to go on without them");
    let prognosis = match client.declare_dead(&admission, nodes, is_forced).await {
        Err(error @ Error::Declined(_)) => bail!(
            "cannot evict: {error}; compare the names with `datacube status`, start every node that is not gone, and name all that are; --force goes ahead all the same"
        ),
        // The usual advice for an unavailable network is to run this very command.
        Err(Error::Unavailable(cause)) => {
            bail!("{cause}; `datacube status` shows which nodes answer")
        }
        outcome => outcome.context("cannot evict")?,
    };
    drop(waiting);
    prognosis.dangers.iter().for_each(output::warn);
    prognosis.notes.iter().for_each(output::note);
    output::note(REBUILT);
    out.result(document(nodes), format!("declared {} dead", called(client, nodes)))
}

fn called(client: &Client, nodes: &[Id]) -> String {
    let names = Vec::from_iter(nodes.iter().map(|id| client.called(id))).join(", ");
    format!("{} {names}", if nodes.len() == 1 { "node" } else { "nodes" })
}

fn document(nodes: &[Id]) -> Value {
    let ids = Vec::from_iter(nodes.iter().map(Id::to_string));
    json!({ "node": ids.first(), "nodes": ids, "owner": null })
}

fn key(text: &str) -> Option<PublicKey> {
    let digits = text.trim();
    let byte = |at: usize| {
        u8::from_str_radix(&digits[2 * at..2 * at + 2], 16).expect("they are hex digits")
    };
    (digits.len() == DIGITS && digits.bytes().all(|byte| byte.is_ascii_hexdigit()))
        .then(|| PublicKey(std::array::from_fn(byte)))
}
