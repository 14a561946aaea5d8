//! `evict`.

use anyhow::{Context, Result, bail};
use datacube_node::overlay::{self, Id, PublicKey};
use datacube_node::{Client, Error, Eviction, HomeDir, Refusal, program};
use serde_json::json;

use crate::args::Evict;
use crate::connect::connected;
use crate::output::{self, Output, Usage};

/// As many as `status` shows. Fewer could name the wrong node by a slip.
const LEAST_DIGITS: usize = 8;
const DIGITS: usize = 64;
const OWN_OWNER: &str =
    "that is this home's own owner, who could then read nothing; evict it from another home";

pub(crate) async fn run(home: &HomeDir, out: Output, evict: Evict) -> Result<()> {
    let (id, owner) = (
        evict.id.as_deref().map(|id| digits(id, LEAST_DIGITS)).transpose()?,
        evict.owner.as_deref().map(|key| digits(key, DIGITS)).transpose()?,
    );
    connected(home, async |client| {
        let candidates = match (id, owner, &evict.owner_of) {
            (Some(id), ..) => by_id(client, &id).await?,
            (_, Some(key), _) => vec![Eviction::Owner(PublicKey(bytes(&key)))],
            (.., Some(bucket)) => {
                vec![Eviction::Owner(client.owner_of(bucket).await.context("cannot evict")?)]
            }
            _ => Vec::new(),
        };
        for eviction in candidates {
            if eviction == Eviction::Owner(client.owner()) {
                bail!(OWN_OWNER);
            }
            if let (Eviction::Node(id), false) = (eviction, evict.force) {
                require_quorum_without(client, &id).await?;
            }
            match (client.evict(eviction).await, eviction) {
                (Err(Error::Refused(Refusal::Invalid(overlay::Error::NotMember))), _) => {}
                (Err(error), _) => return Err(error).context("cannot evict"),
                (Ok(()), Eviction::Node(id)) => {
                    output::note(
                        "what it held is rebuilt wherever a node can take it; `datacube status` shows what is still at risk",
                    );
                    let document = json!({ "node": id.to_string(), "owner": null });
                    return out.result(document, format!("evicted node {id:.8}"));
                }
                (Ok(()), Eviction::Owner(key)) => {
                    let document = json!({ "node": null, "owner": key.to_string() });
                    return out.result(document, format!("evicted owner {key:.8}"));
                }
                _ => {}
            }
        }
        bail!("this network has no such node or owner; `datacube status` lists the nodes")
    })
    .await
}

/// An eviction cannot be undone, and a cluster with no quorum cannot take another node in.
async fn require_quorum_without(client: &Client, id: &Id) -> Result<()> {
    // If no node answers, the eviction itself says so.
    let reports = client.reports().await.unwrap_or_default();
    anyhow::ensure!(
        !program::would_stall_without(client.network().owner(id), id, &reports),
        "node {id:.8} is up, and without it too few of its cluster would answer to take writes, so nothing has changed; check the id against `datacube status`, and start or evict the nodes that are down first, or add --force"
    );
    Ok(())
}

/// What `id` could mean. A node that has departed is not listed, and so takes its whole id.
async fn by_id(client: &Client, id: &str) -> Result<Vec<Eviction>> {
    if id.len() == DIGITS {
        return Ok(vec![Eviction::Node(Id(bytes(id))), Eviction::Owner(PublicKey(bytes(id)))]);
    }
    let network = client.survey().await;
    let members = network.clusters().iter().flat_map(|cluster| cluster.view().members());
    let found = Vec::from_iter(
        members.filter(|m| m.id.to_string().starts_with(id)).map(|m| Eviction::Node(m.id)),
    );
    anyhow::ensure!(
        found.len() <= 1,
        "several nodes' ids start with {id}; `datacube status --json` has them whole"
    );
    Ok(found)
}

fn digits(text: &str, least: usize) -> Result<String, Usage> {
    let digits = text.trim().to_ascii_lowercase();
    let is_valid = (least..=DIGITS).contains(&digits.len())
        && digits.bytes().all(|byte| byte.is_ascii_hexdigit());
    is_valid.then_some(digits).ok_or_else(|| {
        Usage(format!("a node is named by at least {LEAST_DIGITS} hex digits of its id, and an owner by all {DIGITS} of its key; `datacube status` shows both"))
    })
}

fn bytes(digits: &str) -> [u8; 32] {
    std::array::from_fn(|at| {
        u8::from_str_radix(&digits[2 * at..2 * at + 2], 16).expect("they are hex digits")
    })
}
