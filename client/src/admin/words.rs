//! A [`Status`] as text, so that the terminal and the status page use the same wording.

use super::status::{ClusterStatus, NodeStatus, Status};
use super::units::{count, period, size};

impl Status {
    /// Advice for the operator, if some cluster has no quorum and so accepts no writes.
    pub fn advice_in_words(&self) -> Option<String> {
        let silent = self.clusters.iter().find(|cluster| cluster.voters_up < cluster.quorum)?;
        let up = Vec::from_iter(self.nodes_of(silent).filter(|node| node.up));
        let can_fail_over = self.clusters.iter().any(ClusterStatus::is_working)
            || 2 * up.len() > self.nodes_of(silent).count()
            || up.iter().any(|node| node.role == "spare");
        let otherwise = match can_fail_over {
            true => {
                format!("others take their place after {}", period(self.membership_timeout_seconds))
            }
            false => {
                "`datacube salvage` rebuilds your objects from the home directories that are left"
                    .into()
            }
        };
        Some(format!(
            "start the core nodes that are not answering; if they are gone for good, {otherwise}"
        ))
    }

    /// Describes the used and the free space.
    pub fn capacity_in_words(&self) -> String {
        let used = size(self.capacity.used_bytes);
        let free = size(self.capacity.free_bytes);
        match self.capacity.full_nodes {
            0 => format!("{used} used and {free} free"),
            full => format!("{used} used and {free} free, with {} full", count(full, "node")),
        }
    }

    /// Describes how much data is degraded, at risk or unreadable.
    pub fn risk_in_words(&self) -> String {
        let risk = &self.risk;
        let mut parts = Vec::new();
        let all = format!("{} segments and small objects", risk.items);
        match risk.short {
            _ if risk.items == 0 && !risk.uncounted.is_empty() => {}
            0 if risk.items == 0 => parts.push("none, for nothing is stored".into()),
            0 => parts.push(format!("none of {all}")),
            short => parts.push(format!("{short} of {all} lack a copy or a shard")),
        }
        if risk.critical > 0 {
            parts.push(format!("{} would not outlive one more node", risk.critical));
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
            0 if self.risk.short > 0 => "waiting".into(),
            0 => "idle".into(),
            busy => format!("{} at work, with {} queued", count(busy, "node"), repair.pending),
        }];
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
