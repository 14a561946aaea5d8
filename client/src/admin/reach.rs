//! How each node is reached, from what it and its peers report.

use std::collections::{BTreeMap, BTreeSet};

use datacube_overlay::Id;
use datacube_protocol::messages::{Exposure, ReachReport};

pub(super) type ReachReports = BTreeMap<Id, ReachReport>;

/// Whether callers need a relay's introduction to reach the node of `report`.
fn needs_relays(report: &ReachReport) -> bool {
    match report.exposure {
        Exposure::Listed => false,
        Exposure::Forwarded | Exposure::Hidden => true,
        Exposure::Unknown => is_translated(report),
    }
}

/// Whether some relay sees the node at an address that is not its own.
pub fn is_translated(report: &ReachReport) -> bool {
    report.relays.iter().any(|(_, seen_at)| report.local.iter().all(|own| own != *seen_at))
}

/// `direct`, `punched` or `relayed`, for a node that answers. Release 0.1 gives no report, and is always direct.
pub(super) fn of(node: &Id, reports: &ReachReports) -> &'static str {
    let Some(own) = reports.get(node) else { return "direct" };
    let paths = reports.values().filter_map(|peer| peer.paths.iter().find(|(to, _)| to == node));
    let (relayed, punched): (Vec<&(Id, bool)>, Vec<_>) =
        paths.partition(|(_, is_relayed)| *is_relayed);
    match own.exposure {
        Exposure::Listed | Exposure::Forwarded => "direct",
        Exposure::Unknown if !is_translated(own) && relayed.is_empty() => "direct",
        _ if relayed.len() > punched.len() => "relayed",
        _ => "punched",
    }
}

/// The nodes that are the only working relay of some node that needs one.
pub(super) fn sole_relays(reports: &ReachReports) -> BTreeSet<Id> {
    let needy = reports.values().filter(|report| needs_relays(report) && report.relays.len() == 1);
    needy.map(|report| report.relays[0].0).collect()
}
