//! What `datacube doctor` says of the router in front of a node: its kind, its cost and the remedy.

use std::collections::BTreeSet;

use datacube_client::admin::is_translated;
use datacube_protocol::messages::{Exposure, ReachReport};

/// `None` if no router or firewall is known to be in the way. `is_relayed` says whether most peers reach the
/// node through a relay.
pub(super) fn describe(report: &ReachReport, is_relayed: bool) -> Option<String> {
    let own = report.local.iter().next()?;
    let port = own.port();
    // A relay on the node's own LAN sees nothing of the router.
    let outside =
        Vec::from_iter(report.relays.iter().map(|(_, seen_at)| *seen_at).filter(|it| *it != own));
    let seen_at = outside.first().unwrap_or(&own);
    let public = seen_at.ip();
    let ports = BTreeSet::from_iter(outside.iter().map(|seen_at| seen_at.port()));
    let forward = format!("forward UDP port {port} on the router to {}", own.ip());
    let punching = "others punch through it with a relay's help, and then send at full speed; only those behind routers that change ports must stay on a relay";
    let relaying = "other houses can send to this node only through a relay, which is slower and uses that member's bandwidth";
    Some(match (report.exposure, is_translated(report)) {
        _ if report.relays.is_empty() => return None,
        (Exposure::Listed, _) | (Exposure::Unknown, false) => return None,
        (Exposure::Forwarded, _) => format!(
            "the router at {public} lets UDP port {port} in, so others send at full speed once a relay has introduced them; if you have forwarded that port, `advertise = \"{public}:{port}\"` in datacube.toml, or the same with a name for the router, makes this node a relay too"
        ),
        (_, false) => format!(
            "a firewall blocks calls to {own}; {punching}; open UDP port {port} to spare them that"
        ),
        // With one relay, only the punches that have failed show whether the port depends on the peer.
        _ if ports.len() > 1 || (seen_at.port() != port && is_relayed) => format!(
            "the router at {public} gives each peer a different port (symmetric NAT), so {relaying}; to avoid that, {forward}, or turn on IPv6"
        ),
        _ if is_relayed => format!(
            "the router at {public} keeps ports, but most punches fail, so {relaying}; the cause may be the other nodes' routers; to avoid it, {forward}"
        ),
        _ => format!(
            "the router at {public} blocks calls but keeps one port for every peer; {punching}; to spare them that, {forward}"
        ),
    })
}

#[cfg(test)]
mod tests {
    use datacube_overlay::Id;
    use datacube_protocol::messages::LocalAddresses;

    use super::*;

    #[test]
    fn each_kind_of_router_is_named() {
        let cases = [
            (Exposure::Hidden, &["192.0.2.9:7440"][..], false, "keeps one port"),
            (Exposure::Hidden, &["192.0.2.9:51", "192.0.2.9:51"], false, "keeps one port"),
            (Exposure::Hidden, &["192.0.2.9:51", "192.0.2.9:52"], false, "symmetric"),
            (Exposure::Hidden, &["10.0.0.2:7440", "192.0.2.9:51"], false, "192.0.2.9 blocks"),
            (Exposure::Hidden, &["192.0.2.9:51"], true, "symmetric"),
            (Exposure::Hidden, &["192.0.2.9:7440"], true, "most punches fail"),
            (Exposure::Hidden, &["10.0.0.2:7440"], false, "a firewall"),
            (Exposure::Forwarded, &["192.0.2.9:7440"], false, "lets UDP port 7440 in"),
            (Exposure::Listed, &["192.0.2.9:7440"], false, "nothing"),
        ];
        for (exposure, seen_at, is_relayed, words) in cases {
            let report = ReachReport {
                exposure,
                local: LocalAddresses::of(&["10.0.0.2:7440".parse().unwrap()]),
                relays: seen_at.iter().map(|it| (Id([0; 32]), it.parse().unwrap())).collect(),
                ..ReachReport::default()
            };
            let said = describe(&report, is_relayed).unwrap_or("nothing".into());
            assert!(said.contains(words), "{said}");
        }
    }
}
