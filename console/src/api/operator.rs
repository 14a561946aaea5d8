//! What takes the admission key: inviting, labelling, evicting and upgrading.

use std::str::FromStr;
use std::time::Duration;

use datacube_client::admin::would_stall_without;
use datacube_client::overlay::{Guest, Identity, Labels};
use datacube_client::{ClientHome, Error, Eviction};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::Shared;
use crate::reply::{Result, invalid};

const INVITATION_LIFETIME: Duration = Duration::from_secs(86_400);

/// An empty name or site is left as it is.
#[derive(Deserialize)]
pub(super) struct Naming {
    /// An invitation has none.
    #[serde(default)]
    node: String,
    name: String,
    site: String,
    /// Whether an invitation is for an owner, who runs no node.
    #[serde(default)]
    is_for_owner: bool,
}

#[derive(Deserialize)]
pub(super) struct Departure {
    nodes: Vec<String>,
    /// Whether they are gone for good, which needs no quorum.
    are_dead: bool,
}

pub(super) async fn invite(shared: &Shared, naming: Naming) -> Result<Value> {
    let labels = naming.labels()?;
    // The token names nodes to apply to, which it takes from the home's saved views.
    ClientHome::new(shared.home.path()).save_network(&shared.client.network())?;
    let invitation = match naming.is_for_owner {
        true => shared.home.invite(Guest::Owner, INVITATION_LIFETIME)?,
        false => Box::pin(shared.home.invite_node(labels, None, INVITATION_LIFETIME)).await?,
    };
    Ok(json!({ "token": invitation.to_string() }))
}

pub(super) async fn label(shared: &Shared, naming: Naming) -> Result<Value> {
    let node = shared.client.find_node(&naming.node).await?;
    shared.client.label_node(&admission_key(shared)?, node, naming.labels()?).await?;
    changed(shared).await
}

/// Going ahead in spite of a danger is left to the command line.
pub(super) async fn evict(
    shared: &Shared,
    Departure { nodes, are_dead }: Departure,
) -> Result<Value> {
    let client = &shared.client;
    let admission = admission_key(shared)?;
    let mut ids = Vec::new();
    for node in &nodes {
        ids.push(client.find_node(node).await?);
    }
    match &ids[..] {
        [_, ..] if are_dead => drop(client.declare_dead(&admission, &ids, false).await?),
        [id] => {
            let reports = client.reports().await?;
            let network = client.network();
            if network.members().count() == 1
                || would_stall_without(network.owner(id), id, &reports)
            {
                let reason = "without this node, too few would answer to take writes; start or remove the nodes that are down, or add another first";
                return Err(Error::Declined(reason.into()).into());
            }
            client.evict(&admission, Eviction::Node(*id)).await?;
        }
        _ => return Err(invalid("name one node")),
    }
    changed(shared).await
}

pub(super) async fn upgrade(shared: &Shared) -> Result<Value> {
    let admission = admission_key(shared)?;
    shared.client.fetch_records().await;
    shared.client.upgrade(&admission).await?;
    changed(shared).await
}

async fn changed(shared: &Shared) -> Result<Value> {
    shared.network.forget().await;
    Ok(json!({}))
}

/// It is read for each use, so that taking it out of the home has effect at once.
fn admission_key(shared: &Shared) -> Result<Identity> {
    Ok(ClientHome::new(shared.home.path()).admission_key(&shared.client.network())?)
}

impl Naming {
    fn labels(&self) -> Result<Labels> {
        Ok(Labels::new(optional(&self.name)?, optional(&self.site)?))
    }
}

fn optional<T: FromStr<Err: ToString>>(text: &str) -> Result<Option<T>> {
    Some(text.trim()).filter(|it| !it.is_empty()).map(|it| it.parse().map_err(invalid)).transpose()
}
