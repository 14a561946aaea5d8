//! Says whether the data is safe, and what to do about each problem. It claims no more than has been counted.

use datacube_client::admin::{Status, count, size};
use serde::Serialize;

/// These are the status page's classes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Tone {
    Bad,
    Warn,
    Good,
}

/// While a node is down, a count that is older than this may be from before that.
const FRESH_SECONDS: u64 = 30;

/// What a few of the owner's objects would survive.
#[derive(Clone, Copy, Default)]
pub(super) enum Sample {
    #[default]
    Failed,
    Empty,
    Unreadable,
    Survives {
        nodes: usize,
        site: bool,
    },
}

#[derive(Clone, Copy, Default)]
pub(super) struct Facts {
    nodes_up: usize,
    items: u64,
    /// Whether a node is down, or some data lacks a copy or a shard or could not have one rebuilt.
    is_degraded: bool,
    critical: u64,
    unreadable: u64,
    is_counted: bool,
    has_quorum: bool,
    /// Whether there are sites, and nothing has been counted that would be lost with one.
    survives_site: bool,
    sample: Sample,
}

#[derive(Serialize)]
pub(super) struct Problem {
    tone: Tone,
    what: String,
    /// What to do. A command is between backticks.
    advice: String,
    /// The button that the page shows for it.
    action: Option<&'static str>,
}

impl Facts {
    pub(super) fn of(status: &Status, sample: Sample) -> Self {
        let risk = &status.risk;
        let are_all_up = status.nodes.iter().all(|it| it.up);
        Self {
            nodes_up: status.nodes.iter().filter(|it| it.up).count(),
            items: risk.items,
            is_degraded: !are_all_up || risk.short > 0 || status.bad_encodings > 0,
            critical: risk.critical,
            unreadable: risk.unreadable,
            is_counted: risk.uncounted.is_empty()
                && (are_all_up || risk.age_seconds <= FRESH_SECONDS),
            has_quorum: status.clusters.iter().all(|it| it.is_working()),
            survives_site: status.sites.len() > 1 && risk.in_one_site == 0,
            sample,
        }
    }

    pub(super) fn verdict(self) -> (Tone, String) {
        let (tone, sentence) = match self {
            Self { nodes_up: 0, .. } => {
                (Tone::Bad, "No node answers, so your data cannot be reached or checked now.")
            }
            Self { unreadable: 1.., .. } | Self { sample: Sample::Unreadable, .. } => {
                (Tone::Bad, "Some data cannot be read from the nodes that answer.")
            }
            Self { has_quorum: false, .. } => (
                Tone::Bad,
                "Too few nodes answer, so some files cannot be changed, and may be out of reach.",
            ),
            Self { critical: 1.., .. } => (
                Tone::Bad,
                "Your data can be read, but some would not survive the loss of one more node.",
            ),
            Self { is_counted: false, .. } | Self { sample: Sample::Failed, .. } => (
                Tone::Warn,
                "Not all of the data could be checked just now, so it is not known whether it is safe.",
            ),
            Self { nodes_up: 1, .. } => (
                Tone::Warn,
                "There is one copy of everything, so your data would not survive the loss of that one disk.",
            ),
            Self { items: 0, sample: Sample::Empty, .. } => {
                (Tone::Good, "Nothing is stored yet, so nothing is at risk.")
            }
            Self { sample: Sample::Survives { nodes: 0, .. }, .. } => (
                Tone::Warn,
                "Your data can be read, but some would not survive the loss of one node.",
            ),
            // The sample may have missed what is degraded.
            Self { is_degraded: true, .. } => (
                Tone::Warn,
                "Your data is safe for now: it has less to spare than usual, but would survive the loss of one more node.",
            ),
            Self { sample: Sample::Empty, .. } => {
                (Tone::Good, "Your data is safe: all of its copies are in place.")
            }
            Self { sample: Sample::Survives { nodes, site }, .. } => {
                let nodes = if nodes == 1 { "one node".into() } else { count(nodes, "node") };
                let site = if site && self.survives_site { ", or of any one site" } else { "" };
                return (
                    Tone::Good,
                    format!("Your data is safe: it would survive the loss of any {nodes}{site}."),
                );
            }
        };
        (tone, sentence.into())
    }
}

/// A period, rounded to its largest unit that counts at least two.
pub(super) fn in_words(seconds: u64) -> String {
    let units = [(86_400, "day"), (3600, "hour"), (60, "minute")];
    let (length, unit) = units.into_iter().find(|it| seconds >= 2 * it.0).unwrap_or((1, "second"));
    count(seconds.saturating_add(length / 2) / length, unit)
}

/// The worst come first.
pub(super) fn problems(status: &Status) -> Vec<Problem> {
    let mut all = Vec::new();
    let mut add = |tone, what: String, advice: String, action| {
        all.push(Problem { tone, what, advice, action })
    };
    let names = |is_meant: &dyn Fn(&datacube_client::admin::NodeStatus) -> bool| {
        Some(
            Vec::from_iter(status.nodes.iter().filter(|it| is_meant(it)).map(|it| it.called()))
                .join(", "),
        )
        .filter(|it| !it.is_empty())
    };
    if let Some(advice) = status.advice_in_words() {
        add(Tone::Bad, "Writes have stopped in some or all buckets".into(), advice, None);
    }
    if let Some(silent) = names(&|it| !it.up) {
        let wait = in_words(status.membership_timeout_seconds);
        let advice = format!(
            "Check the machine's power and network, and that `datacube serve` is running on it. If it is gone for good, remove it, and its data is rebuilt at once and not after {wait}"
        );
        add(Tone::Warn, format!("No answer from {silent}"), advice, Some("remove-silent"));
    }
    if status.nodes.len() < 4 {
        let what = match status.nodes.len() {
            1 => "There is only one node".into(),
            nodes => format!("There are only {nodes} nodes"),
        };
        let advice =
            "Add machines. With three, one can be down, and with four, one can also misbehave"
                .into();
        add(Tone::Warn, what, advice, Some("invite"));
    }
    let capacity = &status.capacity;
    if capacity.full_nodes > 0 || capacity.free_bytes < capacity.used_bytes / 9 {
        let what =
            format!("Space is short: there is room for {} more", size(capacity.usable_bytes));
        add(
            Tone::Warn,
            what,
            "Add a node, or delete files and their old versions".into(),
            Some("invite"),
        );
    }
    if let Some(damaged) = names(&|it| it.damage_found.is_some_and(|found| found > 0)) {
        add(
            Tone::Warn,
            format!("Damaged data was found on {damaged}"),
            "It is rebuilt from other nodes. The disk may be failing, so check it".into(),
            None,
        );
    }
    if let Some(suspects) = names(&|it| it.up && !it.suspicions.is_empty()) {
        let advice =
            "Run `datacube doctor` on that machine. The details below have the reasons".into();
        add(Tone::Warn, format!("Other nodes have complaints about {suspects}"), advice, None);
    }
    if let Some(sites) =
        status.sites_in_words().filter(|_| status.risk.in_one_site > 0 && status.risk.short == 0)
    {
        add(
            Tone::Warn,
            "Some data would be lost with one site".into(),
            format!("Add nodes in other sites. The sites are {sites}"),
            Some("invite"),
        );
    }
    if let Some(relays) = status.sole_relays_in_words() {
        add(Tone::Warn, "Some nodes depend on one relay".into(), relays, None);
    }
    if status.private_repairs_due > 0 {
        let what = format!(
            "{} in the private class can be made only with the owner's key",
            count(status.private_repairs_due, "repair")
        );
        add(Tone::Warn, what, "Run `datacube repair BUCKET`".into(), None);
    }
    if status.bad_encodings > 0 {
        add(
            Tone::Warn,
            "Some data was encoded wrongly when it was stored".into(),
            "Run `datacube verify BUCKET`, and store those files again".into(),
            None,
        );
    }
    let highest = status.nodes.iter().filter_map(|it| it.highest_protocol).max();
    if status.has_stranded_nodes() || highest.is_some_and(|it| it > status.protocol) {
        let can_upgrade = status.nodes.iter().all(|it| it.highest_protocol > Some(status.protocol));
        add(
            Tone::Warn,
            "Not all of the network is up to date".into(),
            format!("It is at protocol {}", status.protocol_in_words()),
            can_upgrade.then_some("upgrade"),
        );
    }
    all.sort_by_key(|it| it.tone);
    all
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn data_is_called_safe_only_when_all_of_it_has_been_counted_and_would_survive_a_loss() {
        let survives = |nodes, site| Sample::Survives { nodes, site };
        let well = Facts {
            nodes_up: 6,
            items: 9,
            is_counted: true,
            has_quorum: true,
            sample: survives(2, false),
            ..Facts::default()
        };
        for (facts, tone, words) in [
            (Facts { survives_site: true, ..well }, Tone::Good, "any 2 nodes."),
            (
                Facts { survives_site: true, sample: survives(1, true), ..well },
                Tone::Good,
                "any one node, or of any one site.",
            ),
            (Facts { sample: Sample::Empty, ..well }, Tone::Good, "copies are in place"),
            (Facts { is_degraded: true, ..well }, Tone::Warn, "one more node."),
            (Facts { sample: survives(0, false), ..well }, Tone::Warn, "would not survive"),
            (Facts { nodes_up: 1, sample: Sample::Empty, ..well }, Tone::Warn, "one copy"),
            (Facts { is_counted: false, items: 0, ..well }, Tone::Warn, "not known"),
            (Facts { sample: Sample::Failed, ..well }, Tone::Warn, "not known"),
            (Facts { critical: 1, ..well }, Tone::Bad, "would not survive"),
            (Facts { has_quorum: false, ..well }, Tone::Bad, "Too few"),
            (Facts { unreadable: 1, ..well }, Tone::Bad, "cannot be read"),
            (Facts { sample: Sample::Unreadable, ..well }, Tone::Bad, "cannot be read"),
            (Facts::default(), Tone::Bad, "No node answers"),
        ] {
            let verdict = facts.verdict();
            assert!(verdict.0 == tone && verdict.1.contains(words), "{verdict:?}");
        }
    }
}
