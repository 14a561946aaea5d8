//! One node's metrics, for Prometheus. `docs/reference/metrics.md` lists them, and their names are
//! stable across releases.

use std::sync::Arc;

use datacube_overlay::Role;
use datacube_protocol::Refusal;
use prometheus_client::encoding::text::encode;
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::metrics::info::Info;
use prometheus_client::registry::Registry;

use super::report::{is_up, readiness, report};
use super::state::Reporter;
use crate::repair;

pub(super) const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

pub(super) async fn scrape(reporter: Arc<Reporter>) -> Result<String, Refusal> {
    let node = &reporter.node;
    let risk = repair::risk(&reporter.repair).await;
    let of_sites = repair::site_risk(&reporter.repair);
    let reading = reporter.clone();
    let own = node.cluster();
    let report = node.runtime.offload(move || report(&reading, &reading.node.key)).await?;
    let view = own.view();
    let mut registry = Registry::with_prefix("datacube");
    let labels = [
        ("id", node.id.to_string()),
        ("network", node.network_id.to_string()),
        ("name", node.peers.admin().called(&node.id)),
        (
            "site",
            node.peers
                .admin()
                .traits()
                .site_name(&node.id)
                .map(ToString::to_string)
                .unwrap_or_default(),
        ),
        ("cluster", view.label().to_string()),
        ("version", env!("CARGO_PKG_VERSION").into()),
    ];
    registry.register("node", "Which node this is", Info::new(labels));

    let reach = reporter.relays.report();
    let number = |count: usize| Some(count as u64);
    let convictions = report.suspicions.iter().filter(|it| it.is_conviction).count();
    let is_core = node.member().is_some_and(|me| me.role == Role::Core);
    #[rustfmt::skip]
    let gauges = [
        ("ready", "Whether it is doing its part in a cluster that works", Some(readiness(&reporter).is_ok().into())),
        ("core", "Whether it is in its cluster's core", Some(is_core.into())),
        ("protocol_level", "The protocol level that its cluster has committed", Some(node.level_at(&node.id).0.into())),
        ("cluster_members", "The members of its cluster", number(view.members().len())),
        ("cluster_members_up", "The members of its cluster that answer it", number(view.members().iter().filter(|it| is_up(node, it)).count())),
        ("cluster_voters_up", "The voters of its cluster that answer it", number(view.voters().filter(|it| is_up(node, it)).count())),
        ("cluster_quorum", "The voters that a write takes", number(own.quorum())),
        ("log_height", "The batches of its cluster's log that it has committed", Some(report.height)),
        ("used_bytes", "The size of its store", Some(report.used_bytes)),
        ("free_bytes", "How much more it can take", report.free_bytes),
        ("capacity_bytes", "The most that it is allowed to store", report.capacity_bytes),
        ("items", "The segments and small objects that it counts for its cluster", risk.map(|it| it.items)),
        ("items_short", "The items that lack a copy or a shard", risk.map(|it| it.short)),
        ("items_critical", "The items that would not outlive one more node", risk.map(|it| it.critical)),
        ("items_unreadable", "The items that cannot be read now", risk.map(|it| it.unreadable)),
        ("items_in_one_site", "The items that the loss of some one site would make unreadable", of_sites.as_ref().map(|it| it.in_one_site)),
        ("items_to_spread", "The segments that have yet to be spread over the sites and clusters", of_sites.as_ref().map(|it| it.crowded)),
        ("items_missing", "The items that it has yet to fetch for a new or damaged store", Some(node.disk.refill().read(|it| it.items_left()))),
        ("repairs_pending", "The items in its repair queue", Some(report.pending_repairs)),
        ("repairs_failing", "The queued items that it has failed to repair so far", Some(report.failing_repairs)),
        ("relays", "The relays that work for it, if it needs any", number(reach.relays.len())),
        ("suspects", "The nodes that it suspects", number(report.suspicions.len())),
        ("suspects_convicted", "The suspects that it would expel", number(convictions)),
    ];
    for (name, help, value) in gauges {
        value.inspect(|value: &u64| registry.register(name, help, ConstGauge::new(*value)));
    }
    let counters = [
        ("repaired_bytes", "The bytes that it has fetched for repairs", report.repaired_bytes),
        ("damaged_values", "Values that have failed their checksums", report.damage_found),
        ("relayed_bytes", "The bytes that it has carried as a relay", reach.forwarded_bytes),
        ("scrubs", "Scrubs of its whole store", report.scrubs),
        ("agreement_messages", "Agreement messages sent", report.agreement_messages),
    ];
    for (name, help, value) in counters {
        registry.register(name, help, ConstCounter::new(value));
    }
    let mut text = String::new();
    encode(&mut text, &registry).expect("writing to a string cannot fail");
    Ok(text)
}
