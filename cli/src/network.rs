//! The commands that set a home up: `init`, `invite` and `join`.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use datacube_node::overlay::{self, Address, Guest, Id, Invitation, Labels};
use datacube_node::program::NodeArgs;
use datacube_node::{Config, Environment, Error, Founding, HomeDir, Network};
use serde_json::json;
use tokio::time::{Instant, sleep, timeout};

use crate::args::Init;
use crate::output::{self, Output};

/// No node has to be up for an invitation to be made, so `invite` waits only briefly for one.
const SURVEY_TIMEOUT: Duration = Duration::from_secs(2);
/// How long to wait for a `serve` that has just been put in the background to start.
const START_TIMEOUT: Duration = Duration::from_millis(300);
/// How long to wait after that for its address to be recorded.
const SETTLING_TIMEOUT: Duration = Duration::from_secs(10);
const POLL: Duration = Duration::from_millis(20);

pub(crate) fn init(home: &HomeDir, out: Output, init: Init) -> Result<()> {
    let position = Id(Environment::system().random());
    let mut founding = Founding::default();
    founding.default_class = init.settings.changeable.default_class;
    founding.labels = init.labels.into();
    let network =
        home.init_with(&init.node.config(), init.settings.settings(), position, &founding)?;
    report_membership(home, out, &network, "started")?;
    output::note("keep a copy of `datacube key export --admission` on another machine");
    note_if_local(&network);
    Ok(())
}

pub(crate) async fn invite(
    home: &HomeDir,
    out: Output,
    is_for_client: bool,
    valid_for: Duration,
    labels: Labels,
) -> Result<()> {
    let node_id = home.node_id()?;
    if node_id.is_some() {
        wait_for_node(home).await?;
    } else if home.network()?.is_some() {
        // The token names nodes to apply to, and a home with no node has none to keep it informed.
        let client = home.connect().await?;
        if timeout(SURVEY_TIMEOUT, client.survey()).await.is_err() {
            output::warn(
                "some nodes that this home knows of do not answer; if they have gone, use the token with `datacube join --via ADDR`",
            );
        }
        client.close().await?;
    }
    let invitation = match is_for_client {
        true => home.invite(Guest::Owner, valid_for)?,
        false => home.invite_node(labels, None, valid_for).await?,
    };
    let token = invitation.to_string();
    output::note("this token works once; use it with `datacube join TOKEN`");
    if let (Some(network), Some(id)) = (home.network()?, node_id) {
        if network.owner(&id).view().core().count() == 1 && home.running_pid()?.is_none() {
            output::warn(
                "this home's node is not running, and no one can join until `datacube serve` is",
            );
        }
        note_if_local(&network);
    }
    out.result(json!({ "token": token }), &token)
}

async fn wait_for_node(home: &HomeDir) -> Result<()> {
    let began = Instant::now();
    while home.running_pid()?.is_none() && began.elapsed() < START_TIMEOUT {
        sleep(POLL).await;
    }
    while home.is_settling()? {
        if began.elapsed() > SETTLING_TIMEOUT {
            output::warn(
                "this home's node is still starting or moving; if the token names an old address, use it with `datacube join --via ADDR`",
            );
            break;
        }
        sleep(POLL).await;
    }
    Ok(())
}

pub(crate) async fn join(
    home: &HomeDir,
    out: Output,
    token: &str,
    via: Option<Address>,
    node: NodeArgs,
) -> Result<()> {
    let invitation: Invitation = token.parse().map_err(|cause| match cause {
        overlay::Error::NotAToken => {
            anyhow!("this is not an invitation; pass what `datacube invite` printed")
        }
        cause @ overlay::Error::Version(_) => anyhow!("{cause}"),
        cause => anyhow!("{cause}; copy all of it again"),
    })?;
    if invitation.grant().guest == Guest::Owner && node.config() != Config::default() {
        output::warn(
            "this invitation is for an owner, who runs no node, so the node's options are ignored",
        );
    }
    let joining = async {
        match &via {
            Some(address) => {
                home.join(&HomeDir::redirect(&invitation, address).await?, &node.config()).await
            }
            None => home.join(&invitation, &node.config()).await,
        }
    };
    let network = joining.await.inspect_err(|error| {
        if via.is_none() && matches!(error, Error::Unavailable(_)) {
            output::note(
                "`--via ADDR` joins through any node at another address: use it if the nodes that the token names have gone, or with a node's LAN address if it is behind the same router",
            );
        }
    });
    let network = network.context("cannot join")?;
    if matches!(invitation.grant().guest, Guest::Node(_))
        && let Some(problem) = datacube_node::program::check_reach(home).await
    {
        output::warn(problem);
    }
    report_membership(home, out, &network, "joined")
}

fn report_membership(home: &HomeDir, out: Output, network: &Network, verb: &str) -> Result<()> {
    let id = home.node_id()?;
    let member =
        id.and_then(|id| network.owner(&id).view().members().iter().find(|member| member.id == id));
    let address = member.map(|member| &member.contact.address);
    let text = match member {
        Some(member) => format!(
            "{verb} network {:.8} as node {}{} at {}; now run `datacube serve`",
            network.id(),
            home.called(&member.id),
            home.labels(&member.id).site.map(|site| format!(" of site {site}")).unwrap_or_default(),
            member.contact.address
        ),
        None => format!("{verb} network {:.8} as an owner", network.id()),
    };
    let document = json!({
        "network": network.id().to_string(),
        "node": id.map(|id| id.to_string()),
        "address": address,
    });
    out.result(document, text)
}

fn note_if_local(network: &Network) {
    let mut addresses = network
        .clusters()
        .iter()
        .flat_map(|cluster| cluster.view().core())
        .map(|member| member.contact.address.as_str().parse::<SocketAddr>());
    if addresses.all(|address| address.is_ok_and(|address| address.ip().is_loopback())) {
        output::note(
            "only this machine can reach the network; for others to join, serve with --listen IP:PORT, and invite them after that",
        );
    }
}
