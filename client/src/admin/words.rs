//! A [`Status`] as text, so that the terminal and the status page use the same wording.

use datacube_overlay::NodeName;
use datacube_protocol::Level;

use super::sites::SiteStatus;
use super::status::{ClusterStatus, NodeStatus, Status};
use super::units::{count, period, size};

impl Status {
    /// Advice for the operator, if some cluster has no quorum and so accepts no writes.
    pub fn advice_in_words(&self) -> Option<String> {
        if self.missing_relays.is_some() {
            return self.missing_relays.clone();
        }
        let silent = self.clusters.iter().find(|cluster| cluster.voters_up < cluster.quorum)?;
        let up = Vec::from_iter(self.nodes_of(silent).filter(|node| node.up));
        let down =
            self.nodes_of(silent).filter(|node| !node.up && silent.voters.contains(&node.id));
        let down = Vec::from_iter(down.map(NodeStatus::called)).join(" ");
        let can_fail_over = self.clusters.iter().any(ClusterStatus::is_working)
            || 2 * up.len() > self.nodes_of(silent).count()
            || up.iter().any(|node| node.role == "spare");
        let can_declare =
            self.protocol >= Level::TWO.0 && !down.is_empty() && (can_fail_over || !up.is_empty());
        let wait =
            format!("others take their place after {}", period(self.membership_timeout_seconds));
        let declare = format!("`datacube evict --dead {down}`");
        let salvage =
            "`datacube salvage` rebuilds your objects from the home directories that are left";
        let otherwise = match (can_fail_over, can_declare) {
            (true, true) => format!("{wait}, or at once with {declare}"),
            (true, false) => wait,
            (false, true) => format!("{declare} lets the others go on, and {salvage}"),
            (false, false) => salvage.into(),
        };
        Some(format!(
            "start the core nodes that are not answering; if they are gone for good, {otherwise}"
        ))
    }

    /// Describes the protocol level, and names the nodes that keep the network from a higher one.
    pub fn protocol_in_words(&self) -> String {
        let level = self.protocol;
        let goal = Level::HIGHEST.0;
        let old =
            self.nodes.iter().filter(|node| node.highest_protocol.is_some_and(|it| it < goal));
        let old = old.map(|node| {
            format!("{} runs {}", node.called(), node.version.as_deref().unwrap_or_default())
        });
        let silent = self.nodes.iter().filter(|node| node.version.is_none() && level < goal);
        let obstacles = Vec::from_iter(
            old.chain(silent.map(|node| format!("{} does not answer", node.called()))),
        )
        .join(", ");
        match (level < goal, obstacles.is_empty()) {
            (false, true) => format!("level {level}"),
            (false, false) => format!(
                "level {level}, but {obstacles}; a node that is too old counts as down until it runs a newer release"
            ),
            (true, true) => format!(
                "level {level}; every node supports level {goal}, and `datacube upgrade` moves to it"
            ),
            (true, false) => format!(
                "level {level}; `datacube upgrade` cannot move to level {goal} while {obstacles}"
            ),
        }
    }

    /// Whether some node's program is too old for the level that the network is at.
    pub fn has_stranded_nodes(&self) -> bool {
        self.nodes.iter().any(|node| node.highest_protocol.is_some_and(|it| it < self.protocol))
    }

    /// What to call the node with this `id`.
    pub fn called<'a>(&'a self, id: &'a str) -> &'a str {
        self.nodes.iter().find(|node| node.id == id).map_or(&id[..8], NodeStatus::called)
    }

    /// Describes the used and the free space, how much more data fits, and what limits that.
    pub fn capacity_in_words(&self) -> String {
        let capacity = &self.capacity;
        let mut space =
            format!("{} used and {} free", size(capacity.used_bytes), size(capacity.free_bytes));
        if capacity.full_nodes > 0 {
            space += &format!(", with {} full", count(capacity.full_nodes, "node"));
        }
        let room =
            format!("room for {} of data in {}", size(capacity.usable_bytes), self.default_class);
        Vec::from_iter([space, room].into_iter().chain(capacity.limit.clone())).join("; ")
    }

    /// Describes what the loss of a site would do, and what is missing. `None` if no node has a site.
    pub fn sites_in_words(&self) -> Option<String> {
        let names = |is_meant: fn(&SiteStatus) -> bool, separator| {
            let meant = self.sites.iter().filter(|site| is_meant(site));
            Some(Vec::from_iter(meant.map(|site| site.name.as_str())).join(separator))
                .filter(|it| !it.is_empty())
        };
        let mut parts = vec![names(|_| true, ", ")?];
        let alone = self.nodes.iter().filter(|node| node.site.is_none()).count();
        if alone > 0 {
            parts.push(format!(
                "{} with no site, each counted as a site of its own",
                count(alone, "node")
            ));
        }
        let dark = names(|site| site.nodes_up == 0, " or ");
        parts.extend(dark.iter().map(|dark| format!("no node answers in {dark}")));
        let sites = self.sites.len() + alone;
        let class = &self.default_class;
        if sites == 1 {
            parts.push("nothing survives its loss; that takes a node in a second site".into());
        } else if !self.capacity.survives_site && dark.is_none() {
            parts.push(format!(
                "too few nodes stand outside the largest site for {class} to survive its loss"
            ));
        }
        match names(|site| site.can_stop_writes, " or ").filter(|_| sites > 1) {
            Some(needed) if sites < 4 => parts.push(format!("losing {needed} stops writes; avoiding that takes four sites")),
            Some(needed) => parts.push(format!(
                "losing {needed} stops writes, until every cluster has a voter in each of four sites"
            )),
            None if sites > 1 && dark.is_none() => parts.push("writes go on without any one of them".into()),
            None => {}
        }
        Some(parts.join("; "))
    }

    /// Warns of each relay that some node cannot do without. `None` if there is no such relay.
    pub fn sole_relays_in_words(&self) -> Option<String> {
        let describe = |relay: &String| {
            let needy = self.nodes.iter().filter(|node| node.relays == std::slice::from_ref(relay));
            format!("{} is the only relay for {}", self.called(relay), count(needy.count(), "node"))
        };
        let relays = Vec::from_iter(self.sole_relays.iter().map(describe)).join(", and ");
        (!relays.is_empty() && self.missing_relays.is_none()).then(|| format!(
            "{relays}; while a node's only relay is down, no new call reaches that node; for a second relay, forward a member's UDP port and give it `--advertise HOST:PORT`"
        ))
    }

    /// Describes how much data is degraded, at risk or unreadable.
    pub fn risk_in_words(&self) -> String {
        let risk = &self.risk;
        let mut parts = Vec::new();
        let all = match risk.items {
            1 => "1 segment or small object".into(),
            items => format!("{items} segments and small objects"),
        };
        match risk.short {
            _ if risk.items == 0 && !risk.uncounted.is_empty() => {}
            0 if risk.items == 0 => parts.push("none, for nothing is stored".into()),
            0 if self.sites.iter().any(|site| site.items_at_risk > 0) => {
                parts.push(format!("all {all} are in place"))
            }
            0 => parts.push(format!("none of {all}")),
            short => parts.push(format!("{short} of {all} lack a copy or a shard")),
        }
        if risk.critical > 0 {
            parts.push(format!("{} would not outlive one more node", risk.critical));
        }
        for site in self.sites.iter().filter(|site| site.items_at_risk > 0) {
            parts.push(format!("{} would be lost with site {}", site.items_at_risk, site.name));
        }
        if risk.unreadable > 0 {
            parts.push(format!("{} cannot be read now", risk.unreadable));
        }
        if risk.age_seconds >= 10 {
            parts.push(format!("counted {} ago", period(risk.age_seconds)));
        }
        match &risk.uncounted[..] {
            [] => {}
            all if all.len() == self.clusters.len() => parts.push("not counted in full".into()),
            some => parts.push(format!("not counted in cluster {}", some.join(", "))),
        }
        parts.join("; ")
    }

    /// Describes the progress of repair.
    pub fn repair_in_words(&self) -> String {
        let repair = &self.repair;
        let down = self.nodes.iter().filter(|node| !node.up).count();
        let busy = self.nodes.iter().filter(|node| node.moving_data == Some(true)).count();
        let mut parts = vec![match busy {
            0 if self.risk.short > 0 || repair.to_spread > 0 => "waiting".into(),
            0 => "idle".into(),
            busy => format!("{} at work, with {} queued", count(busy, "node"), repair.pending),
        }];
        if repair.to_spread > 0 {
            let all = self.risk.items;
            parts.push(format!(
                "{} of {all} yet to be spread over the sites and clusters",
                repair.to_spread
            ));
        }
        if repair.failing > 0 {
            parts.push(format!("{} to be tried again", repair.failing));
        }
        if repair.repaired_bytes > 0 {
            parts.push(format!("{} fetched since the nodes started", size(repair.repaired_bytes)));
        }
        if down > 0 && self.risk.short > 0 {
            let wait = period(self.membership_timeout_seconds);
            parts.push(format!("a silent node's data is rebuilt after {wait}"));
        }
        parts.join("; ")
    }
}

impl ClusterStatus {
    /// The cluster's label, together with any labels that the cluster has adopted.
    pub fn name(&self) -> String {
        let mut labels = Vec::from_iter(self.adopted.iter().chain([&self.label]).cloned());
        labels.sort();
        labels.join(" and ")
    }

    /// Describes the cluster's state, and whether the cluster has a quorum.
    pub fn state_in_words(&self) -> String {
        let state = if self.is_working() { self.state.into() } else { self.state.to_uppercase() };
        let voters = count(self.voters.len(), "core node");
        format!("{state}, with {} of {voters} up and {} needed", self.voters_up, self.quorum)
    }
}

impl NodeStatus {
    /// The node's name, or else the start of its id.
    pub fn called(&self) -> &str {
        self.name.as_ref().map_or(&self.id[..8], NodeName::as_str)
    }

    /// The node's used space, age and availability, as text.
    pub fn figures(&self) -> [String; 3] {
        let limit = self.capacity_bytes.map(|bytes| format!(" of {}", size(bytes)));
        [
            self.used_bytes.map_or("-".into(), |used| size(used) + &limit.unwrap_or_default()),
            period(self.age_seconds),
            self.availability.map_or("-".into(), |share| format!("{:.1}%", share * 100.0)),
        ]
    }
}
