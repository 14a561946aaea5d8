//! The checks that other nodes can reach a home directory's node, for `datacube join` and `datacube doctor`.

use datacube_client::admin::{Status, count};
use datacube_client::home_dir::client_transport;
use datacube_client::{Client, Environment};
use datacube_overlay::traversal::{is_loopback, is_private};
use datacube_overlay::{Address, Id, Identity, Member, Transport, quic};
use futures_util::future::join_all;

use super::config::Config;
use super::finding::{Outcome, Verdict};
use super::home::HomeDir;
use super::{address, router};

const CALLERS: usize = 3;
const UNREACHABLE_REMEDY: &str =
    "correct `advertise` in datacube.toml or --advertise, or open and forward that UDP port";

/// Checks that other nodes can reach the node that has just joined in `home`, and describes the
/// problem if they cannot. The node is not running yet, so this function listens on its address
/// during the check.
pub async fn check_reach(home: &HomeDir) -> Option<String> {
    let network = home.network().ok()??;
    let (id, identity) = home.node().ok()??;
    let address = network.member(&id)?.contact.address.clone();
    let mut config = Config::default().over_file(home.path()).ok()?;
    let has_relays = home.is_at_level_two() && !is_loopback(&address);
    if has_relays && config.advertise.is_none() {
        return None;
    }
    config.advertise.get_or_insert(address.clone());
    let listener =
        quic::Quic::server(&identity, address::choose_listen(&config, &[]).ok()?).ok()?;
    let client = home.client(network, None).ok()?;
    let is_unreachable = client.is_unreachable(id).await;
    tokio::join!(client.disconnect(), listener.close());
    is_unreachable.then(|| {
        let cost = if has_relays {
            "so they will use relays"
        } else {
            "and it takes no place until they can"
        };
        format!("other nodes cannot reach this one at {address}, {cost}; {UNREACHABLE_REMEDY}")
    })
}

/// Checks that the node can be reached at its advertised address. Calls from other nodes count for
/// more than a call from this machine, since a router may not forward a call from inside back in.
pub(super) async fn advertised(
    client: &Client,
    (id, identity): (Id, &Identity),
    config: &Config,
    answering: &[&Member],
) -> Outcome {
    let network = client.network();
    let listed = network.cluster_of(&id).view().member(&identity.public_key());
    let listed = listed.map(|member| &member.contact.address);
    let Some(address) = listed.or(config.advertise.as_ref()) else {
        return (
            Verdict::Note,
            "the network does not list this node; it is asking to be let back in".into(),
        );
    };
    if let Some(given) =
        config.advertise.as_ref().filter(|given| *given != address && answering.is_empty())
    {
        let message = format!(
            "the network still lists this node at {address}, and no other node answers; run `datacube status --via {given}` in the other nodes' home directories"
        );
        return (Verdict::Problem, message);
    }
    let calls = answering.iter().take(CALLERS).map(|caller| client.call_back(&caller.contact, id));
    let (calls, from_here) = tokio::join!(join_all(calls), dial(address, identity));
    let calls = Vec::from_iter(calls.into_iter().flatten());
    let remedy = UNREACHABLE_REMEDY;
    match (calls.iter().filter(|it| **it).count(), from_here) {
        (0, Ok(())) if calls.is_empty() => {
            let is_local = address::resolve(address).is_ok_and(|it| it.ip().is_loopback());
            let rest = if is_local {
                "no other machine can, since it is loopback"
            } else {
                "no other node could be asked to try"
            };
            (Verdict::Note, format!("this machine reaches the node at {address}; {rest}"))
        }
        (0, Err(_)) if calls.is_empty() && !is_loopback(address) && !is_private(address) => (
            Verdict::Note,
            format!(
                "this machine does not reach the node at {address}, but many routers pass no call from inside back in, and no other node could be asked to try; a `join` from outside shows whether the port is forwarded"
            ),
        ),
        (0, Err(cause)) => (
            Verdict::Problem,
            format!("the node cannot be reached at {address}: {cause}; {remedy}"),
        ),
        (0, Ok(())) => (
            Verdict::Problem,
            format!(
                "other nodes cannot reach {address}, though this machine can, so incoming UDP is blocked or the address is only local; {remedy}"
            ),
        ),
        (reached, _) if reached < calls.len() => (
            Verdict::Problem,
            format!(
                "only {reached} of {} that tried can reach {address}; {remedy}",
                count(calls.len(), "node")
            ),
        ),
        _ => (Verdict::Ok, format!("other nodes reach this one at {address}")),
    }
}

/// Describes the router of the node with `id`, if others reach the node with the help of relays.
pub(super) async fn behind_router(
    client: &Client,
    id: &Id,
    status: Option<&Status>,
) -> Option<String> {
    let report = client.reach_of(&client.network().member(id)?.contact).await?;
    let own = status?.nodes.iter().find(|node| node.id == id.to_string())?;
    router::describe(&report, own.reach == Some("relayed"))
}

async fn dial(address: &Address, node: &Identity) -> Result<(), String> {
    address::resolve(address).map_err(|error| error.to_string())?;
    let stranger = Identity::from_secret(Environment::system().random());
    let transport = client_transport(&stranger, [address]).map_err(|it| it.to_string())?;
    match transport.identify(address).await {
        Ok(key) if key == node.public_key() => Ok(()),
        Ok(_) => Err("another node answers there".into()),
        Err(cause) => Err(cause.to_string()),
    }
}
