//! `console`.

use std::net::SocketAddr;

use anyhow::{Context, Result};
use datacube_console::{Console, Options};
use datacube_gateway::embedded::Tls;
use datacube_node::{HomeDir, program};
use serde_json::json;

use crate::args;
use crate::connect::connected_with;
use crate::objects::found_if_needed;
use crate::output::{self, Output};
use crate::s3::{bind, is_only_local, last_endpoint, reachable};

pub(crate) async fn run(home: &HomeDir, out: Output, arguments: args::Console) -> Result<()> {
    let args::Console { listen, content_port, domain, tls_cert, tls_key, endpoint } = arguments;
    let tls = tls_cert
        .zip(tls_key)
        .map(|files| Tls::from_files(files.into()))
        .transpose()
        .context("cannot serve HTTPS")?;
    let listener = bind("--listen", &listen).await?;
    let address = listener.local_addr()?;
    // If the system has chosen the first port, the next may well be taken.
    let next = address.port().checked_add(1).filter(|_| !listen.ends_with(":0"));
    let content_address = SocketAddr::new(address.ip(), content_port.or(next).unwrap_or(0));
    let content_listener = bind("--content-port", &content_address.to_string()).await?;
    let scheme = if tls.is_some() { "https" } else { "http" };
    let [origin, content_origin] = [address, content_listener.local_addr()?]
        .map(|it| reachable(&format!("{scheme}://{it}"), it, domain.first()));
    if tls.is_none() && !address.ip().is_loopback() {
        output::warn(
            "files and keys will cross the network to this console unencrypted; --tls-cert and --tls-key serve HTTPS",
        );
    }
    found_if_needed(home)?;
    let stop = program::interrupted()?;

    connected_with(home, false, async |connection| {
        let options = Options {
            home: home.clone(),
            hosts_node: connection.is_embedded(),
            listener,
            content_listener,
            tls,
            domains: Vec::from_iter(
                domain.iter().map(|it| it.trim_matches('.').to_ascii_lowercase()),
            ),
            endpoint: endpoint.or(Some(last_endpoint(home)).filter(|it| !is_only_local(it))),
        };
        let console = Console::new((*connection).clone(), options)?;
        let print = |token: &str| {
            let url = format!("{origin}/#token={token}");
            out.result(json!({ "url": url, "content_url": content_origin }), &url)
        };
        output::note("open this address in a browser; whoever has it can do all that you can");
        print(&console.owner_token())?;
        let announce = |token: &str| {
            output::note("the owner has signed out, and signs in again at a new address");
            // Others may still be at work, so output that has been closed stops nothing.
            let _ = print(token);
        };
        console.serve(stop, announce).await;
        Ok(())
    })
    .await
}
