//! The status page. It is one HTML document with no script, and loads nothing else. The console shows its parts too.

use std::net::IpAddr;

use datacube_client::admin::{ClusterStatus, Status, count, period, size};
use datacube_overlay::SiteName;
use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::cube;

/// The look of the page and of its parts.
pub const STYLE: &str = include_str!("page.css");
const REFRESH_SECONDS: u32 = 10;

/// Renders the network's `status` as seen from the node whose id is `own`.
pub(super) fn render(status: &Status, own: &str) -> String {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta http-equiv="refresh" content=(REFRESH_SECONDS);
                link rel="icon" href="data:,";
                title { "DataCube " (status.network[..8]) }
                style { (PreEscaped(STYLE)) }
            }
            body.status {
                header {
                    h1 { "DataCube" }
                    p { "Network " code { (status.network[..8]) } ", as seen from node " code { (status.called(own)) } ", at protocol " (status.protocol_in_words()) }
                    nav { a href="status" { "JSON" } a href="metrics" { "Metrics" } }
                }
                main { (overview(status, own)) (details(status, own)) }
            }
        }
    };
    page.into_string()
}

/// The clusters as a diagram, and the main figures. `own` is the id of a node to mark, or is empty.
pub fn overview(status: &Status, own: &str) -> Markup {
    html! {
        .overview {
            figure { (cube::draw(status, own)) (legend(!own.is_empty())) }
            .cards { (cards(status)) }
        }
    }
}

/// The suspicions, and a table of each cluster's members.
pub fn details(status: &Status, own: &str) -> Markup {
    html! {
        (suspicions(status))
        @for cluster in &status.clusters { (table(status, cluster, own)) }
    }
}

fn legend(marks_own: bool) -> Markup {
    let keys = [
        ("good core", "core"),
        ("good", "spare"),
        ("warn core", "suspected"),
        ("bad core", "not answering"),
        ("good core own", "this node"),
    ];
    html! {
        figcaption {
            @for (class, meaning) in keys.into_iter().filter(|it| marks_own || !it.0.ends_with("own")) {
                span { svg viewBox="-8 -8 16 16" aria-hidden="true" { circle class={ "node " (class) } r="6" {} } (meaning) }
            }
        }
    }
}

fn cards(status: &Status) -> Markup {
    let capacity = &status.capacity;
    let risk = &status.risk;
    let nodes = status.nodes.len();
    let up = status.nodes.iter().filter(|node| node.up).count();
    let stalled = status.clusters.iter().filter(|cluster| !cluster.is_working()).count();
    let clusters = match stalled {
        0 => format!("{}, with no quorum lost", count(status.clusters.len(), "cluster")),
        _ => format!("no quorum in {stalled} of {}", count(status.clusters.len(), "cluster")),
    };
    let clusters = match status.sites_in_words() {
        Some(sites) => format!("{clusters}. Sites: {sites}"),
        None => clusters,
    };
    let clusters = match status.sole_relays_in_words() {
        Some(relays) => format!("{clusters}. Relays: {relays}"),
        None => clusters,
    };
    let fraction =
        |part: u64, whole: u64| if whole == 0 { 0.0 } else { part as f64 / whole as f64 };
    let fullness =
        fraction(capacity.used_bytes, capacity.used_bytes.saturating_add(capacity.free_bytes));
    let in_place = 1.0 - fraction(risk.short, risk.items).min(1.0);
    let is_unsure = !risk.uncounted.is_empty();
    let at_risk = match risk.short {
        0 if is_unsure => "Unknown".into(),
        0 => "None".into(),
        short => format!("{short} short"),
    };
    let tone = |is_bad: bool, is_poor: bool| {
        if is_bad {
            "bad"
        } else if is_poor {
            "warn"
        } else {
            "good"
        }
    };
    #[rustfmt::skip]
    let cards = [
        ("Nodes", tone(stalled > 0, up < nodes), format!("{up} of {nodes} up"), None, clusters),
        ("Capacity", tone(capacity.full_nodes > 0, fullness > 0.9), size(capacity.used_bytes), Some(fullness), status.capacity_in_words()),
        ("Data at risk", tone(risk.critical > 0 || risk.unreadable > 0, risk.short > 0 || is_unsure), at_risk, None, status.risk_in_words()),
        ("Repair", tone(false, risk.short > 0), format!("{:.0}% fully stored", (in_place * 100.0).floor()), Some(in_place), status.repair_in_words()),
    ];
    html! {
        @for (title, tone, figure, fraction, words) in cards {
            section.card.(tone) {
                h2 { (title) }
                strong { (figure) }
                @if let Some(fraction) = fraction { progress value=(format!("{fraction:.3}")) aria-label=(title) {} }
                p { (words) }
            }
        }
    }
}

fn suspicions(status: &Status) -> Markup {
    let charges =
        status.nodes.iter().flat_map(|node| node.suspicions.iter().map(move |it| (node, it)));
    html! {
        section.wide #suspicions tabindex="0" {
            h2 { "Suspicions" }
            @if charges.clone().next().is_none() {
                p { "No node holds anything against another." }
            } @else {
                table {
                    tr { th { "Node" } th { "Reason" } th { "Seen by" } th { "For" } th { "Verdict" } }
                    @for (node, charge) in charges {
                        tr {
                            td { code { (node.called()) } } td { (charge.reason) } td { code { (status.called(&charge.by)) } }
                            td { (period(charge.seconds)) }
                            td { @if charge.convicted { "would expel it" } @else { "watching" } }
                        }
                    }
                }
            }
        }
    }
}

fn table(status: &Status, cluster: &ClusterStatus, own: &str) -> Markup {
    html! {
        section.wide.members tabindex="0" {
            h2 {
                @if cluster.label.is_empty() { "The one cluster" } @else { "Cluster " (cluster.name()) }
                small.bad[!cluster.is_working()] { (cluster.state_in_words()) }
            }
            table {
                tr { @for heading in ["Node", "Site", "Role", "Address", "Version", "Stored", "Age", "Uptime", "State"] { th { (heading) } } }
                @for node in status.nodes_of(cluster) {
                    tr.own[node.id == own] {
                        td { code title=(node.id) { (node.called()) } } td { (node.site.as_ref().map_or("-", SiteName::as_str)) } td { (node.role) } td { (node.address) }
                        td { (node.version.as_deref().unwrap_or("-")) }
                        @for figure in node.figures() { td { (figure) } }
                        td.(cube::tone(node)) { (node.state) }
                    }
                }
            }
        }
    }
}

/// Whether a `Host` header is `localhost` or an IP address. Other names are refused to prevent DNS
/// rebinding, in which a web page makes its own name resolve to loopback and then reads this port.
pub fn is_local(host: &str) -> bool {
    let name =
        host.rsplit_once(':').filter(|(_, port)| !port.ends_with(']')).map_or(host, |it| it.0);
    name.eq_ignore_ascii_case("localhost")
        || name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_localhost_and_addresses_are_answered_to() {
        assert!(
            ["localhost", "LOCALHOST:1", "127.0.0.1:7440", "[::1]", "[::1]:1"]
                .into_iter()
                .all(is_local)
        );
        assert!(
            !["example.org", "localhost.example.org:1", "", "127.0.0.1.example.org"]
                .into_iter()
                .any(is_local)
        );
    }
}
