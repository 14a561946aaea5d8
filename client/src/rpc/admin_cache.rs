//! The settings, labels and weights that a node or a client has verified.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use datacube_overlay::{Genesis, Id, NodeLabel, NodeName, Signed};
use datacube_protocol::Refusal;
use datacube_protocol::messages::SignedTraits;
use datacube_protocol::placement::Traits;
use datacube_protocol::records::{AdminRecords, SettingsRecord, Weight, by_admission_key};
use datacube_protocol::sync::lock;
use datacube_protocol::timers::Timers;
use datacube_protocol::views::Network;
use tokio::time::Instant;

/// The most nodes whose labels, and whose weights, are kept. That is far more than one party deals with.
const MAX_NODES: usize = 65_536;
/// The most labels that are saved in a home directory, since every command verifies them again.
const MAX_SAVED_LABELS: usize = 2048;

pub struct AdminCache {
    genesis: Arc<Genesis>,
    known: Mutex<Known>,
}

#[derive(Default)]
struct Known {
    settings: Option<Signed<SettingsRecord>>,
    /// An earlier, longer membership timeout, and the time until which it stays in force.
    held_over: Option<(Duration, Instant)>,
    traits: Arc<Traits>,
}

impl AdminCache {
    pub fn new(genesis: Arc<Genesis>) -> Self {
        Self { genesis, known: Mutex::default() }
    }

    /// The newest settings record that has been seen. A network at level 1 has none.
    pub fn signed_settings(&self) -> Option<Signed<SettingsRecord>> {
        lock(&self.known).settings.clone()
    }

    pub fn settings(&self) -> SettingsRecord {
        self.signed_settings()
            .map_or_else(|| SettingsRecord::founding(&self.genesis), |it| it.unverified().clone())
    }

    /// Verifies `signed`, and adopts it if it is newer than the known record.
    ///
    /// A shorter timeout takes effect only once it has been known for its own length. So no node is
    /// given up for a silence that began while that silence was allowed, and every other node has
    /// had time to hear of the change.
    pub fn learn_settings(&self, signed: &Signed<SettingsRecord>) -> Result<(), Refusal> {
        if lock(&self.known).settings.as_ref() == Some(signed) {
            return Ok(());
        }
        let record = SettingsRecord::verify(signed, &self.genesis)?;
        let known = &mut *lock(&self.known);
        if known.settings.as_ref().is_none_or(|old| old.unverified().rank() < record.rank()) {
            let before = known.timers(&self.genesis);
            let next = before.changed_to(record.membership_timeout).timeout();
            known.held_over =
                (next < before.timeout()).then(|| (before.timeout(), Instant::now() + next));
            known.settings = Some(signed.clone());
        }
        Ok(())
    }

    /// Verifies `signed`, and adopts it if it replaces the known label of its node.
    pub fn learn_label(&self, signed: &Signed<NodeLabel>) -> Result<(), Refusal> {
        let label = signed.unverified();
        let is_news = |traits: &Traits| {
            let old = traits.labels.get(&label.node);
            old.map_or(traits.labels.len() < MAX_NODES, |old| label.replaces(old.unverified()))
        };
        if is_news(&self.traits()) {
            by_admission_key(signed, &self.genesis)?;
            let traits = &mut lock(&self.known).traits;
            if is_news(traits) {
                Arc::make_mut(traits).labels.insert(label.node, signed.clone());
            }
        }
        Ok(())
    }

    /// Like [`learn_label`](Self::learn_label), for a weight that is in a catalog. It is ignored if `network` has no such
    /// member.
    pub fn learn_weight(&self, signed: &Signed<Weight>, network: &Network) -> Result<(), Refusal> {
        let weight = signed.unverified();
        let is_news = |traits: &Traits| {
            let old = traits.weights.get(&weight.node);
            old.map_or(traits.weights.len() < MAX_NODES, |old| weight.replaces(old.unverified()))
        };
        let is_own =
            network.member(&weight.node).is_some_and(|it| it.contact.key == *signed.signer());
        if is_own && is_news(&self.traits()) {
            signed.verify(network.id())?;
            let traits = &mut lock(&self.known).traits;
            if is_news(traits) {
                Arc::make_mut(traits).weights.insert(weight.node, signed.clone());
            }
        }
        Ok(())
    }

    /// Learns the settings and the labels in a node's reply. The first forgery ends that, so that the
    /// node cannot waste the caller's time.
    pub fn learn_labels(&self, reply: &SignedTraits) -> Result<(), Refusal> {
        reply.settings.iter().try_for_each(|signed| self.learn_settings(signed))?;
        reply.labels.iter().try_for_each(|signed| self.learn_label(signed))
    }

    /// Learns each weight that `f + 1` voters of its node's cluster have in their `replies`. A node
    /// could otherwise show each caller another weight, and they would never agree on a roster.
    pub fn learn_weights(&self, replies: &BTreeMap<Id, SignedTraits>, network: &Network) {
        for cluster in network.clusters() {
            let voters = cluster.view().voters().filter_map(|voter| replies.get(&voter.id));
            let mut said = BTreeMap::<Id, Vec<&Signed<Weight>>>::new();
            for reply in voters {
                let own =
                    BTreeMap::from_iter(reply.weights.iter().map(|it| (it.unverified().node, it)));
                own.into_iter()
                    .for_each(|(node, signed)| said.entry(node).or_default().push(signed));
            }
            for all in cluster.view().members().iter().filter_map(|member| said.get(&member.id)) {
                let is_committed = |one: &&&Signed<Weight>| {
                    all.iter().filter(|other| other == one).count() > cluster.tolerated_liars()
                };
                all.iter()
                    .filter(is_committed)
                    .for_each(|signed| _ = self.learn_weight(signed, network));
            }
        }
    }

    pub fn traits(&self) -> Arc<Traits> {
        lock(&self.known).traits.clone()
    }

    pub fn label(&self, node: &Id) -> Option<Signed<NodeLabel>> {
        self.traits().labels.get(node).cloned()
    }

    pub fn name(&self, node: &Id) -> Option<NodeName> {
        self.label(node)?.unverified().labels.name.clone()
    }

    /// What to call a node in a message: its name, or else the start of its id.
    pub fn called(&self, node: &Id) -> String {
        self.name(node).map_or_else(|| format!("{node:.8}"), |name| name.to_string())
    }

    pub fn records(&self) -> AdminRecords {
        let known = lock(&self.known);
        AdminRecords {
            settings: known.settings.clone(),
            labels: known.traits.labels.values().take(MAX_SAVED_LABELS).cloned().collect(),
        }
    }

    /// Learns each of `records` that verifies, and ignores the others.
    pub fn learn(&self, records: &AdminRecords) {
        records.settings.iter().for_each(|signed| _ = self.learn_settings(signed));
        records.labels.iter().for_each(|signed| _ = self.learn_label(signed));
    }

    /// The longer timeout that is still in force, if any, and for how much longer.
    pub fn held_over(&self) -> Option<(Duration, Duration)> {
        let (timeout, until) = lock(&self.known).held_over?;
        Some((timeout, until.checked_duration_since(Instant::now())?))
    }

    /// Restores what [`held_over`](Self::held_over) returned before a restart.
    pub fn set_held_over(&self, held_over: Option<(Duration, Duration)>) {
        let longest = Timers::of(&self.genesis.settings)
            .changed_to(self.settings().membership_timeout)
            .timeout();
        lock(&self.known).held_over =
            held_over.map(|(timeout, left)| (timeout, Instant::now() + left.min(longest)));
    }

    /// The periods that are in force now.
    pub fn timers(&self) -> Timers {
        lock(&self.known).timers(&self.genesis)
    }
}

impl Known {
    fn timers(&self, genesis: &Genesis) -> Timers {
        let founding = Timers::of(&genesis.settings);
        match (self.held_over, &self.settings) {
            (Some((timeout, until)), _) if Instant::now() < until => founding.changed_to(timeout),
            (_, Some(settings)) => founding.changed_to(settings.unverified().membership_timeout),
            (_, None) => founding,
        }
    }
}

#[cfg(test)]
mod tests {
    use datacube_protocol::Level;
    use datacube_protocol::fixtures::{ADMISSION, ALICE, network, signed};
    use tokio::time::advance;

    use super::*;

    fn record(signer: u8, number: u64, seconds: u64) -> Signed<SettingsRecord> {
        let founding = SettingsRecord::founding(network().genesis());
        signed(
            signer,
            SettingsRecord {
                level: Level::TWO,
                number,
                membership_timeout: Duration::from_secs(seconds),
                ..founding
            },
        )
    }

    #[tokio::test(start_paused = true)]
    async fn a_shorter_timeout_waits_for_its_own_length_and_a_longer_one_does_not() {
        let cache = AdminCache::new(network().genesis().clone());
        let in_force = || cache.timers().timeout().as_secs();
        cache.learn_settings(&record(ADMISSION, 1, 600)).unwrap();
        advance(Duration::from_secs(599)).await;
        assert_eq!(in_force(), 86_400);
        cache.learn_settings(&record(ADMISSION, 2, 60)).unwrap();
        advance(Duration::from_secs(59)).await;
        assert_eq!(in_force(), 86_400);
        advance(Duration::from_secs(1)).await;
        assert_eq!(in_force(), 60);
        cache.learn_settings(&record(ADMISSION, 3, 90)).unwrap();
        assert_eq!(in_force(), 90);
    }

    #[test]
    fn a_weight_is_taken_only_from_the_voters_of_its_cluster() {
        let network = network();
        let cache = AdminCache::new(network.genesis().clone());
        let node = network.genesis().founder.0;
        let weights = vec![signed(0, Weight { node, number: 1, disk: Default::default() })];
        for (from, expected) in [(Id([7; 32]), 0), (node, 1)] {
            let reply = SignedTraits { weights: weights.clone(), ..SignedTraits::default() };
            cache.learn_weights(&[(from, reply)].into(), &network);
            assert_eq!(cache.traits().weights.len(), expected);
        }
    }

    #[test]
    fn an_older_record_is_ignored_and_one_from_another_key_is_refused() {
        let cache = AdminCache::new(network().genesis().clone());
        cache.learn_settings(&record(ADMISSION, 2, 60)).unwrap();
        cache.learn_settings(&record(ADMISSION, 1, 5)).unwrap();
        assert!(cache.learn_settings(&record(ALICE, 3, 5)).is_err());
        assert!(cache.learn_settings(&record(ADMISSION, 3, 0)).is_err());
        assert_eq!(cache.settings().number, 2);
    }
}
