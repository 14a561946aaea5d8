//! The status of the whole network, from its nodes' reports. The terminal and the status page both
//! show it, and its fields are those of `status --json`.
#![expect(missing_docs, reason = "the manual's page on commands has the fields")]

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use datacube_overlay::{Address, Contact, Exit, Id, Member, NodeName, Role, SiteName};
use datacube_protocol::messages::{
    COUNT_TIMEOUT, GetBadEncodings, GetReach, GetReport, GetRisk, GetSiteRisk, NodeReport,
    RepairCounts, Risk, SiteRisk,
};
use datacube_protocol::placement::Fleet;
use datacube_protocol::views::Cluster;
use futures_util::future::{BoxFuture, join_all, join5};
use serde::Serialize;
use tokio::time::{Instant, timeout};

use super::capacity::{Machine, bucket_of, forecast, sum};
use super::levels::{NodeLevels, committed, levels_of};
use super::names::learn_records;
use super::reach::{self, ReachReports};
use super::sites::{self, SiteStatus};
use super::units::count;
use crate::rpc::{AdminCache, Failure, Peers};

pub(super) type Reports = BTreeMap<Id, NodeReport>;

const ROLES: [(Role, &str); 4] = [
    (Role::Core, "core"),
    (Role::Spare, "spare"),
    (Role::Joining, "joining"),
    (Role::Leaving, "leaving"),
];

#[derive(Debug, Serialize)]
pub struct Status {
    pub network: String,
    /// The lowest protocol level that any cluster has committed.
    pub protocol: u16,
    pub core_size: u8,
    pub membership_timeout_seconds: u64,
    pub default_class: String,
    pub private_repairs_due: u64,
    /// How many of the caller's `erasure` segments some node says are wrongly encoded.
    pub bad_encodings: usize,
    pub capacity: Capacity,
    pub risk: NetworkRisk,
    pub repair: Repair,
    /// The nodes that are the only relay of some node behind a router.
    pub sole_relays: Vec<String>,
    /// What to do, if no relay answers.
    #[serde(skip)]
    pub missing_relays: Option<String>,
    pub sites: Vec<SiteStatus>,
    pub clusters: Vec<ClusterStatus>,
    pub nodes: Vec<NodeStatus>,
}

/// Disk space, summed over the nodes that answer.
#[derive(Debug, Serialize)]
pub struct Capacity {
    pub used_bytes: u64,
    pub free_bytes: u64,
    pub full_nodes: usize,
    /// The users' data that still fits, in the default class.
    pub usable_bytes: u64,
    /// The free space that would be left over then.
    pub unusable_bytes: u64,
    /// Why that space cannot be used, if there is much of it.
    pub limit: Option<String>,
    /// Whether the fleet lets the default class survive the loss of any one site.
    pub survives_site: bool,
}

#[derive(Debug, Serialize)]
/// Data at risk, summed over the nodes that answer.
pub struct NetworkRisk {
    pub items: u64,
    pub short: u64,
    pub critical: u64,
    pub unreadable: u64,
    /// The items that the loss of some one site would make unreadable.
    pub in_one_site: u64,
    pub age_seconds: u64,
    /// The labels of the clusters whose data is wholly or partly missing from these counts.
    pub uncounted: Vec<String>,
}

#[derive(Debug, Serialize)]
/// Repair work, summed over the nodes that answer.
pub struct Repair {
    pub pending: u64,
    pub failing: u64,
    /// The segments that have yet to be spread over the sites and clusters.
    pub to_spread: u64,
    pub repaired_bytes: u64,
}

#[derive(Debug, Serialize)]
pub struct ClusterStatus {
    pub label: String,
    pub adopted: Vec<String>,
    /// `working`, `merging`, `stalled` or `unreachable`.
    pub state: &'static str,
    pub core: Vec<String>,
    pub spares: Vec<String>,
    pub joining: Vec<String>,
    pub leaving: Vec<String>,
    pub voters: Vec<String>,
    pub voters_up: usize,
    pub proposer: Option<String>,
    pub quorum: usize,
    pub tolerated_liars: usize,
    pub successions: u64,
}

#[derive(Debug, Serialize)]
pub struct NodeStatus {
    pub id: String,
    pub name: Option<NodeName>,
    pub site: Option<SiteName>,
    /// The version of its program, if it answers.
    pub version: Option<String>,
    /// The highest protocol level that its program supports.
    pub highest_protocol: Option<u16>,
    pub cluster: String,
    pub address: Address,
    /// `direct`, `punched` or `relayed`, if it answers.
    pub reach: Option<&'static str>,
    /// Its relays that work.
    pub relays: Vec<String>,
    /// The nodes that it now calls through a relay.
    pub relayed_to: Vec<String>,
    /// What it has carried as a relay.
    pub relayed_bytes: Option<u64>,
    pub role: &'static str,
    pub up: bool,
    /// The median of the voters' measurements, so that no single malicious voter decides it.
    pub availability: Option<f64>,
    pub age_seconds: u64,
    pub height: Option<u64>,
    pub used_bytes: Option<u64>,
    pub capacity_bytes: Option<u64>,
    pub free_bytes: Option<u64>,
    pub moving_data: Option<bool>,
    pub agreement_messages: Option<u64>,
    pub pending_repairs: Option<u64>,
    pub failing_repairs: Option<u64>,
    pub repaired_bytes: Option<u64>,
    pub archive_repairs: Option<RepairCounts>,
    pub scrubs: Option<u64>,
    pub damage_found: Option<u64>,
    pub unmerged_catalogs: Option<u32>,
    pub suspicions: Vec<Charge>,
    /// The node's state, as text.
    #[serde(skip)]
    pub state: String,
}

/// One node's suspicion of another.
#[derive(Debug, Serialize)]
pub struct Charge {
    pub by: String,
    pub reason: String,
    pub seconds: u64,
    pub convicted: bool,
}

/// What the nodes have said, and when.
struct Heard<'a> {
    reports: Reports,
    risks: BTreeMap<Id, Risk>,
    site_risks: Vec<SiteRisk>,
    levels: NodeLevels,
    bad_encodings: BTreeSet<Id>,
    reaches: ReachReports,
    missing_relays: Option<String>,
    admin: &'a AdminCache,
    now: Duration,
}

impl Heard<'_> {
    /// Whether `member` runs a program that is too old for the log of its `cluster`.
    fn is_too_old(&self, cluster: &Cluster, member: &Member) -> bool {
        self.levels
            .get(&member.id)
            .is_some_and(|it| Some(it.highest) < committed(cluster, &self.levels))
    }
}

/// Asks every node for its report. Also returns the failure of each call that failed.
pub fn gather(peers: &Peers) -> BoxFuture<'_, (Status, Vec<(Contact, Failure)>)> {
    Box::pin(async move {
        peers.survey_all(Instant::now()).await;
        let network = peers.views().network();
        let members = || network.clusters().iter().flat_map(|cluster| cluster.view().members());
        let (mut reports, failures) = peers.ask_all(members().collect(), GetReport).await;
        let counters = members().filter(|it| it.role == Role::Core && reports.contains_key(&it.id));
        let risks = join_all(counters.map(async |member| {
            let reply = timeout(COUNT_TIMEOUT * 3 / 2, peers.call(&member.contact, GetRisk)).await;
            let (risk, _) = reply.ok()?.ok()?;
            // This is from the same count. Release 0.1 has none.
            let of_sites =
                timeout(COUNT_TIMEOUT / 2, peers.call(&member.contact, GetSiteRisk)).await;
            let of_sites = of_sites.ok().and_then(Result::ok).unwrap_or_default().0;
            Some(((member.id, risk), of_sites))
        }));
        let up = || Vec::from_iter(members().filter(|it| reports.contains_key(&it.id)));
        let levels = timeout(COUNT_TIMEOUT * 3 / 2, levels_of(peers, up()));
        let bad_encodings = timeout(COUNT_TIMEOUT, peers.ask_all(up(), GetBadEncodings));
        let reaches = timeout(COUNT_TIMEOUT, peers.ask_all(up(), GetReach));
        let (risks, levels, bad_encodings, reaches, ()) =
            join5(risks, levels, bad_encodings, reaches, learn_records(peers, up())).await;
        let (reaches, _) = reaches.unwrap_or_default();
        let bad_encodings = bad_encodings.unwrap_or_default().0.into_values().flatten().collect();
        let (risks, site_risks): (BTreeMap<_, _>, _) = risks.into_iter().flatten().unzip();
        let (levels, _) = levels.unwrap_or_default();
        // Counting the data at risk queues repairs, and finds the repairs that only an owner can make.
        // So fetch again the reports that the count may have changed.
        let has_found = |member: &&Member| risks.get(&member.id).is_some_and(|risk| risk.short > 0);
        let may_differ = members().filter(|member| {
            has_found(member)
                || reports.get(&member.id).is_some_and(|it| it.private_repairs_due > 0)
        });
        let (later, _) = peers.ask_all(may_differ.collect(), GetReport).await;
        reports.extend(later);
        let missing_relays = peers.missing_relays();
        let now = peers.runtime().environment.wall_clock();
        let heard = Heard {
            reports,
            risks,
            site_risks,
            levels,
            bad_encodings,
            reaches,
            missing_relays,
            admin: peers.admin(),
            now,
        };
        (Status::new(&Fleet { network, ..peers.views().fleet() }, &heard), failures)
    })
}

impl Status {
    fn new(fleet: &Fleet, heard: &Heard<'_>) -> Self {
        let Heard { reports, risks, site_risks, levels, admin, .. } = heard;
        let network = &fleet.network;
        let settings = admin.settings();
        let bucket = bucket_of(settings.default_class);
        let forecast =
            forecast(&machines(fleet, heard), &bucket, network.settings()).unwrap_or_default();
        let clusters = network.clusters().iter();
        let total = |of: fn(&NodeReport) -> u64| sum(reports.values().map(of));
        let risk = |of: fn(&Risk) -> u64| sum(risks.values().map(of));
        let is_uncounted = |cluster: &&Cluster| {
            let up =
                Vec::from_iter(cluster.view().core().filter(|it| reports.contains_key(&it.id)));
            up.is_empty() || up.iter().any(|it| !risks.contains_key(&it.id))
        };
        let nodes = clusters.clone().flat_map(|cluster| {
            let members = ROLES.iter().flat_map(move |(role, word)| {
                cluster.view().with_role(*role).map(move |member| (member, *word))
            });
            members.map(move |member| NodeStatus::new(cluster, member, heard))
        });
        Self {
            network: network.id().to_string(),
            protocol: clusters
                .clone()
                .filter_map(|it| committed(it, levels))
                .min()
                .unwrap_or(settings.level)
                .0,
            core_size: network.settings().core_size,
            default_class: settings.default_class.to_string(),
            membership_timeout_seconds: settings.membership_timeout.as_secs(),
            private_repairs_due: total(|it| it.private_repairs_due),
            bad_encodings: heard.bad_encodings.len(),
            capacity: Capacity {
                used_bytes: total(|it| it.used_bytes),
                free_bytes: total(|it| it.free_bytes.unwrap_or(0)),
                full_nodes: reports.values().filter(|it| it.is_full()).count(),
                usable_bytes: forecast.usable_bytes,
                unusable_bytes: forecast.unusable_bytes,
                limit: forecast.limit,
                survives_site: forecast.survives_site,
            },
            risk: NetworkRisk {
                items: risk(|it| it.items),
                short: risk(|it| it.short),
                critical: risk(|it| it.critical),
                unreadable: risk(|it| it.unreadable),
                in_one_site: sum(site_risks.iter().map(|it| it.in_one_site)),
                age_seconds: risks.values().map(|it| it.age.as_secs()).max().unwrap_or(0),
                uncounted: Vec::from_iter(
                    clusters.clone().filter(is_uncounted).map(|it| it.view().label().to_string()),
                ),
            },
            repair: Repair {
                pending: total(|it| it.pending_repairs),
                failing: total(|it| it.failing_repairs),
                to_spread: sum(site_risks.iter().map(|it| it.crowded)),
                repaired_bytes: total(|it| it.repaired_bytes),
            },
            sole_relays: reach::sole_relays(&heard.reaches).iter().map(Id::to_string).collect(),
            missing_relays: heard.missing_relays.clone(),
            sites: sites::all(fleet, reports, site_risks),
            nodes: nodes.collect(),
            clusters: clusters.map(|cluster| ClusterStatus::new(cluster, heard)).collect(),
        }
    }

    /// How many items lack a copy or a shard. `None` if the count is zero but incomplete.
    pub fn short_items(&self) -> Option<u64> {
        Some(self.risk.short).filter(|short| *short > 0 || self.risk.uncounted.is_empty())
    }

    pub fn nodes_of(&self, cluster: &ClusterStatus) -> impl Iterator<Item = &NodeStatus> + Clone {
        self.nodes.iter().filter(|node| node.cluster == cluster.label)
    }
}

/// The nodes that answer and mean to stay.
fn machines(fleet: &Fleet, heard: &Heard<'_>) -> Vec<Machine> {
    let clusters = fleet.network.clusters().iter().enumerate();
    let members = clusters
        .flat_map(|(number, it)| it.view().members().iter().map(move |member| (number, member)));
    let machine = |(cluster, member): (usize, &Member)| {
        let report = heard.reports.get(&member.id).filter(|_| member.is_staying())?;
        Some(Machine {
            name: heard.admin.called(&member.id),
            site: fleet.traits.site_name(&member.id).map(ToString::to_string),
            cluster,
            is_core: member.role == Role::Core,
            used_bytes: report.used_bytes,
            free_bytes: report.free_bytes.unwrap_or(0),
        })
    };
    members.filter_map(machine).collect()
}

/// Whether `member` answers and has the catalog of `cluster`. A member that has lost the catalog
/// reports a height of zero.
pub fn can_vote(cluster: &Cluster, member: &Member, reports: &Reports) -> bool {
    reports.get(&member.id).is_some_and(|report| report.height > 0 || cluster.since() == 0)
}

/// Whether `cluster` accepts writes now, but would lose its quorum if `node` were evicted.
pub fn would_stall_without(cluster: &Cluster, node: &Id, reports: &Reports) -> bool {
    let view = cluster.view();
    let is_up = |member: &&Member| can_vote(cluster, member, reports);
    let mut voters = Vec::from_iter(view.voters().filter(|voter| voter.id != *node));
    if voters.len() == view.voters().count()
        || view.voters().filter(is_up).count() < cluster.quorum()
    {
        return false;
    }
    voters.extend(view.spares().filter(|spare| !spare.votes).max_by_key(is_up));
    let keys = voters.iter().map(|voter| datacube_consensus::MemberKey(voter.contact.key.0));
    let left = datacube_consensus::Members::new(keys);
    left.is_ok_and(|left| voters.into_iter().filter(is_up).count() < left.quorum())
}

impl ClusterStatus {
    fn new(cluster: &Cluster, heard: &Heard<'_>) -> Self {
        let reports = &heard.reports;
        let view = cluster.view();
        let ids = |role| view.with_role(role).map(|member| member.id.to_string()).collect();
        let adopted = view.span().labels().into_iter().filter(|label| *label != view.label());
        let voters_up = view
            .voters()
            .filter(|voter| can_vote(cluster, voter, reports) && !heard.is_too_old(cluster, voter))
            .count();
        let own = view.members().iter().filter_map(|member| reports.get(&member.id));
        let proposer = own.max_by_key(|report| report.height).and_then(|report| report.proposer);
        Self {
            label: view.label().to_string(),
            adopted: adopted.map(|label| label.to_string()).collect(),
            state: match voters_up >= cluster.quorum() {
                true if view.has_yielded() => "merging",
                true => "working",
                false if reports.is_empty() => "unreachable",
                false => "stalled",
            },
            core: ids(Role::Core),
            spares: ids(Role::Spare),
            joining: ids(Role::Joining),
            leaving: ids(Role::Leaving),
            voters: view.voters().map(|member| member.id.to_string()).collect(),
            voters_up,
            proposer: proposer.and_then(|key| Some(view.member(&key)?.id.to_string())),
            quorum: cluster.quorum(),
            tolerated_liars: cluster.tolerated_liars(),
            successions: view.era().number(),
        }
    }

    pub fn is_working(&self) -> bool {
        self.voters_up >= self.quorum
    }
}

impl NodeStatus {
    fn new(cluster: &Cluster, (member, role): (&Member, &'static str), heard: &Heard<'_>) -> Self {
        let Heard { reports, levels, admin, now, .. } = heard;
        let suspicions = Vec::from_iter(reports.iter().filter_map(|(by, report)| {
            let suspicion = report.suspicions.iter().find(|it| it.node == member.contact.key)?;
            Some(Charge {
                by: by.to_string(),
                reason: suspicion.offence.to_string(),
                seconds: suspicion.lasted.as_secs(),
                convicted: suspicion.is_conviction,
            })
        }));
        let voters = cluster.view().voters().filter_map(|voter| reports.get(&voter.id));
        let seen = voters.flat_map(|report| &report.attendance).filter(|(id, _)| *id == member.id);
        let mut shares = Vec::from_iter(seen.filter_map(|(_, seen)| seen.availability()));
        shares.sort_by(f64::total_cmp);
        let report = reports.get(&member.id);
        let own = heard.reaches.get(&member.id);
        let relayed = own.iter().flat_map(|it| &it.paths).filter(|(_, is_relayed)| *is_relayed);
        Self {
            id: member.id.to_string(),
            name: admin.name(&member.id),
            site: admin.traits().site_name(&member.id).cloned(),
            version: levels.get(&member.id).map(|it| it.version.clone()),
            highest_protocol: levels.get(&member.id).map(|it| it.highest.0),
            cluster: cluster.view().label().to_string(),
            address: member.contact.address.clone(),
            reach: report.map(|_| reach::of(&member.id, &heard.reaches)),
            relays: own.iter().flat_map(|it| &it.relays).map(|(id, _)| id.to_string()).collect(),
            relayed_to: relayed.map(|(id, _)| id.to_string()).collect(),
            relayed_bytes: own.map(|it| it.forwarded_bytes),
            role,
            up: report.is_some(),
            availability: shares.get(shares.len() / 2).map(|share| share.min(1.0)),
            age_seconds: now.as_secs().saturating_sub(member.joined),
            height: report.map(|it| it.height),
            used_bytes: report.map(|it| it.used_bytes),
            capacity_bytes: report.and_then(|it| it.capacity_bytes),
            free_bytes: report.and_then(|it| it.free_bytes),
            moving_data: report.map(|it| it.is_moving_data),
            agreement_messages: report.map(|it| it.agreement_messages),
            pending_repairs: report.map(|it| it.pending_repairs),
            failing_repairs: report.map(|it| it.failing_repairs),
            repaired_bytes: report.map(|it| it.repaired_bytes),
            archive_repairs: report.map(|it| it.archive_repairs),
            scrubs: report.map(|it| it.scrubs),
            damage_found: report.map(|it| it.damage_found),
            unmerged_catalogs: report.map(|it| it.unmerged_catalogs),
            state: match heard.is_too_old(cluster, member) {
                true => "too old for the network, so it counts as down".into(),
                false => state(member, report, &suspicions),
            },
            suspicions,
        }
    }
}

pub(crate) fn state(member: &Member, report: Option<&NodeReport>, charges: &[Charge]) -> String {
    let mut state = String::from(match report {
        None => "not answering",
        Some(report) if report.is_full() => "up, full or nearly",
        Some(_) if member.role == Role::Leaving => "up, handing its data over",
        Some(report) if report.is_moving_data => "up, checking its data",
        Some(_) => "up",
    });
    state += match (member.role, member.votes, member.exit) {
        (Role::Core, _, Some(Exit::Asked)) => "; leaving once another can take its seat",
        (Role::Core, _, Some(_)) => "; departed, and no other can take its seat yet",
        (Role::Core, false, _) => "; a spare votes in its place",
        (Role::Spare, true, _) => "; votes in place of a core node",
        _ => "",
    };
    for reason in BTreeSet::from_iter(charges.iter().map(|charge| &charge.reason)) {
        let watchers = charges.iter().filter(|charge| charge.reason == *reason).count();
        state += &format!("; {reason}, according to {}", count(watchers, "node"));
    }
    let counts = report.iter().flat_map(|report| {
        [
            (report.damage_found, "has found", "damaged value", ""),
            (report.failing_repairs, "will retry", "repair", ""),
            (report.unmerged_catalogs.into(), "has", "catalog", " to merge"),
        ]
    });
    for (number, before, noun, after) in counts.filter(|(number, ..)| *number > 0) {
        state += &format!("; {before} {}{after}", count(number, noun));
    }
    state
}
