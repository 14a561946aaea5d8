//! When each node was up, and what a membership timeout makes of that.

use std::collections::BTreeMap;
use std::ops::Range;

use anyhow::{Result, ensure};

use crate::figures::extremes;

/// When each of some nodes was up.
#[derive(Debug, Clone, PartialEq)]
pub struct Trace {
    /// For each node, its sessions in order, in hours from the start. None overlaps another.
    nodes: Vec<Vec<Range<f64>>>,
    pub(super) hours: f64,
}

/// Means over the members.
pub(super) struct Membership {
    pub(super) leaves_an_hour: f64,
    pub(super) availability: f64,
}

impl Trace {
    /// From each session's node and its seconds, in any order. It runs from the first start to the last
    /// end.
    pub fn of_sessions(sessions: Vec<(String, Range<f64>)>) -> Result<Self> {
        let (first, last) = extremes(sessions.iter().flat_map(|(_, it)| [it.start, it.end]));
        let (hour, mut nodes) =
            (|seconds: f64| (seconds - first) / 3600.0, BTreeMap::<_, Vec<_>>::new());
        ensure!(
            hour(last) >= 1.0,
            "a trace must cover at least an hour, and its times are in seconds"
        );
        for (node, session) in sessions {
            nodes.entry(node).or_default().push(hour(session.start)..hour(session.end));
        }
        Ok(Self::new(nodes.into_values().collect(), hour(last)))
    }

    pub(super) fn new(mut nodes: Vec<Vec<Range<f64>>>, hours: f64) -> Self {
        for sessions in &mut nodes {
            sessions.sort_by(|a, b| a.start.total_cmp(&b.start));
            sessions.dedup_by(|next, last| {
                let overlaps = next.start <= last.end;
                last.end = if overlaps { last.end.max(next.end) } else { last.end };
                overlaps
            });
        }
        Self { nodes, hours }
    }

    /// A node is a member until it has been away for `timeout` hours. The first so many hours are left
    /// out, since the trace cannot show who was a member then. `None` if no one was up after them.
    pub(super) fn under(&self, timeout: f64) -> Option<Membership> {
        let counted =
            |time: Range<f64>| (time.end.min(self.hours) - time.start.max(timeout)).max(0.0);
        let (mut up, mut away, mut leaves) = (0.0, 0.0, 0.0);
        for sessions in &self.nodes {
            let returns = sessions.iter().skip(1).map(|next| next.start).chain([self.hours]);
            for (session, back) in sessions.iter().zip(returns) {
                up += counted(session.clone());
                away += counted(session.end..back.min(session.end + timeout));
                leaves += f64::from(session.end + timeout < back);
            }
        }
        (up > 0.0).then(|| Membership {
            leaves_an_hour: leaves / (up + away),
            availability: up / (up + away),
        })
    }
}
