//! A [`Status`] in words, so that the terminal and the page say the same.

use std::collections::BTreeSet;

use bytesize::ByteSize;
use datacube_overlay::{Exit, Member, Role};

use super::status::{Charge, ClusterStatus, NodeStatus, Status};
use crate::wire::NodeReport;

/// Like "1.5 GiB".
pub fn size(bytes: u64) -> String {
    ByteSize(bytes).display().iec().to_string()
}

/// "1 node", "2 nodes".
pub fn count(number: impl TryInto<u64>, noun: &str) -> String {
    match number.try_into().unwrap_or(u64::MAX) {
        1 => format!("1 {noun}"),
        number => format!("{number} {noun}s"),
    }
}

/// In the largest unit that it has one of.
pub(super) fn period(seconds: u64) -> String {
    let units = [("d", 86_400), ("h", 3600), ("m", 60)];
    let (unit, each) = units.into_iter().find(|(_, each)| seconds >= *each).unwrap_or(("s", 1));
    format!("{}{unit}", seconds / each)
}

impl Status {
    /// What to do, if some cluster takes no writes.
    #[cfg(feature = "binary")]
    pub fn advice_in_words(&self) -> Option<String> {
        let silent = self.clusters.iter().find(|cluster| cluster.voters_up < cluster.quorum)?;
        let up = Vec::from_iter(self.nodes_of(silent).filter(|node| node.up));
        let has_heirs = self.clusters.iter().any(ClusterStatus::is_working)
            || 2 * up.len() > self.nodes_of(silent).count()
            || up.iter().any(|node| node.role == "spare");
        let otherwise = match has_heirs {
            true => {
                format!("others take their place after {}", period(self.membership_timeout_seconds))
            }
            false => "`datacube salvage` rebuilds your objects from the homes that are left".into(),
        };
        Some(format!(
            "start the core nodes that are not answering; if they are gone for good, {otherwise}"
        ))
    }

    /// How much is stored, and how much more can be.
    pub fn capacity_in_words(&self) -> String {
        let (used, free) = (size(self.capacity.used_bytes), size(self.capacity.free_bytes));
        match self.capacity.full_nodes {
            0 => format!("{used} used and {free} free"),
            full => format!("{used} used and {free} free, with {} full", count(full, "node")),
        }
    }

    /// What is short of its class.
    pub fn risk_in_words(&self) -> String {
        let (risk, mut parts) = (&self.risk, Vec::new());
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

    /// What the nodes are doing about that.
    pub fn repair_in_words(&self) -> String {
        let (repair, down) = (&self.repair, self.nodes.iter().filter(|node| !node.up).count());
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
            parts.push(format!("a silent node's share is rebuilt after {wait}"));
        }
        parts.join("; ")
    }
}

impl ClusterStatus {
    /// Its label, and any that it has adopted.
    pub fn name(&self) -> String {
        let mut labels = Vec::from_iter(self.adopted.iter().chain([&self.label]).cloned());
        labels.sort();
        labels.join(" and ")
    }

    /// Whether it has a quorum.
    pub fn state_in_words(&self) -> String {
        let state = if self.is_working() { self.state.into() } else { self.state.to_uppercase() };
        let voters = count(self.voters.len(), "core node");
        format!("{state}, with {} of {voters} up and {} needed", self.voters_up, self.quorum)
    }
}

impl NodeStatus {
    /// What it has stored, its age and its uptime.
    pub fn figures(&self) -> [String; 3] {
        let limit = self.capacity_bytes.map(|bytes| format!(" of {}", size(bytes)));
        [
            self.used_bytes.map_or("-".into(), |used| size(used) + &limit.unwrap_or_default()),
            period(self.age_seconds),
            self.availability.map_or("-".into(), |share| format!("{:.1}%", share * 100.0)),
        ]
    }
}

pub(super) fn state(member: &Member, report: Option<&NodeReport>, charges: &[Charge]) -> String {
    let mut state = String::from(match report {
        None => "not answering",
        Some(report) if report.is_full() => "up, full or nearly",
        Some(_) if member.role == Role::Leaving => "up, handing its data over",
        Some(report) if report.is_moving_data => "up, checking its share",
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
