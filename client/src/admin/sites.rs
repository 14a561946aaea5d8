//! The sites in a network's status, and what the loss of each would do.

use std::collections::{BTreeMap, BTreeSet};

use datacube_overlay::{Id, Member, SiteName};
use datacube_protocol::messages::{NodeReport, SiteRisk};
use datacube_protocol::placement::Fleet;
use datacube_protocol::views::Cluster;
use serde::Serialize;

use super::capacity::sum;

/// One named site. Its fields are those of `status --json`.
#[derive(Debug, Serialize)]
pub struct SiteStatus {
    pub name: SiteName,
    pub nodes: usize,
    pub nodes_up: usize,
    pub used_bytes: u64,
    pub free_bytes: u64,
    /// The segments and inline objects that could not be read without this site.
    pub items_at_risk: u64,
    /// Whether some cluster has no quorum without this site's voters.
    pub can_stop_writes: bool,
}

pub(super) fn all(
    fleet: &Fleet,
    reports: &BTreeMap<Id, NodeReport>,
    risks: &[SiteRisk],
) -> Vec<SiteStatus> {
    let site = |member: &Member| fleet.traits.site_name(&member.id);
    let names = BTreeSet::from_iter(fleet.network.members().filter_map(site));
    let status = |name: &SiteName| {
        let members = fleet.network.members().filter(|member| site(member) == Some(name));
        let up = members.clone().filter_map(|member| reports.get(&member.id));
        let needs_it = |cluster: &Cluster| {
            cluster.view().voters().filter(|voter| site(voter) != Some(name)).count()
                < cluster.quorum()
        };
        SiteStatus {
            name: name.clone(),
            nodes: members.count(),
            nodes_up: up.clone().count(),
            used_bytes: sum(up.clone().map(|report| report.used_bytes)),
            free_bytes: sum(up.filter_map(|report| report.free_bytes)),
            items_at_risk: sum(risks.iter().filter_map(|risk| risk.by_site.get(name).copied())),
            can_stop_writes: fleet.network.clusters().iter().any(needs_it),
        }
    };
    names.into_iter().map(status).collect()
}
