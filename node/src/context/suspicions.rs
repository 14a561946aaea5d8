//! The misbehaviour that this node has seen in other nodes. A suspicion rests only on what this
//! node has checked for itself.
//!
//! Signed evidence convicts a node at once, and for good. A failed challenge proves nothing to any
//! other node, and may be a transient fault. It convicts only if the suspect keeps failing that
//! same challenge for the membership timeout, and it is forgotten as soon as the suspect passes.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use datacube_client::rpc::AdminCache;
use datacube_consensus::Certificate;
use datacube_overlay::{Id, PublicKey, Settings, encoding};
use datacube_protocol::keyspace;
use datacube_protocol::messages::{Challenge, Offence, Suspicion};
use datacube_protocol::sync::lock;
use datacube_storage::{Batch, Store};
use serde::Serialize;
use tokio::time::Instant;

const MAX_SUSPECTS: usize = 1024;
/// Fewer failures than this do not count, however long a time they span.
const LEAST_FAILURES: u32 = 3;

pub(crate) struct Suspicions {
    store: Arc<dyn Store>,
    admin: Arc<AdminCache>,
    cases: Mutex<BTreeMap<PublicKey, Case>>,
    /// Other nodes' reports of failed challenges, by accuser and suspect.
    leads: Mutex<BTreeMap<(PublicKey, Id), Challenge>>,
    /// When each suspect first failed a challenge. The entry is removed when the suspect passes a
    /// challenge that it had been failing.
    failing_since: Mutex<BTreeMap<PublicKey, Instant>>,
}

struct Case {
    offence: Offence,
    /// The challenge that the suspect is failing, or `None` if the offence is proven.
    failing: Option<Failing>,
}

struct Failing {
    suspect: Id,
    challenge: Challenge,
    failures: u32,
    first: Instant,
    last: Instant,
    /// While the suspect is only lagging, the `failures` and `first` of a worse offence before that.
    worse: Option<(u32, Instant)>,
}

impl Case {
    fn lasted(&self) -> Duration {
        match &self.failing {
            None => Duration::MAX,
            Some(failing)
                if failing.failures < LEAST_FAILURES || self.offence == Offence::Slowness =>
            {
                Duration::ZERO
            }
            Some(failing) => failing.last - failing.first,
        }
    }

    /// Whether the suspect merely lacks data whose only source may be a faulty node. An honest node
    /// may be unable to fetch such data.
    fn is_excusable(&self) -> bool {
        self.failing.as_ref().is_some_and(|failing| is_excusable(self.offence, &failing.challenge))
    }

    /// Lagging never convicts, because an honest node on a poor link can lag for any length of
    /// time.
    fn is_conviction(&self, timeout: Duration) -> bool {
        self.lasted() >= timeout && self.offence != Offence::Lagging
    }
}

fn is_excusable(offence: Offence, challenge: &Challenge) -> bool {
    offence == Offence::Lagging
        && matches!(challenge, Challenge::Shard(..) | Challenge::ListedCopy(_))
}

impl Suspicions {
    /// Loads the convictions that are saved in `store`. This may block.
    pub(crate) fn load(store: Arc<dyn Store>, admin: Arc<AdminCache>) -> Self {
        let keys = store.keys(keyspace::EVIDENCE, None, MAX_SUSPECTS).unwrap_or_default();
        let case = |key: &Vec<u8>| {
            let (offence, _): (_, Vec<u8>) = keyspace::load(&*store, key).ok()??;
            Some((PublicKey(*key.last_chunk()?), Case { offence, failing: None }))
        };
        let cases = Mutex::new(keys.iter().filter_map(case).collect());
        Self { store, admin, cases, leads: Mutex::default(), failing_since: Mutex::default() }
    }

    /// Convicts `culprit` for good, and saves the `evidence`. This may block.
    pub(crate) fn convict(&self, culprit: PublicKey, offence: Offence, evidence: &impl Serialize) {
        let earlier = lock(&self.cases).insert(culprit, Case { offence, failing: None });
        if earlier.is_none_or(|case| case.failing.is_some()) {
            tracing::warn!("the node with key {culprit:.8} {offence}");
            let value = encoding::encode(&(offence, encoding::encode(evidence)));
            if let Err(error) =
                self.store.write(Batch::new().put(keyspace::evidence(&culprit), value).clone())
            {
                tracing::warn!("the evidence could not be saved: {error}");
            }
        }
    }

    /// Convicts every signer of `certificate`, which must have been verified. This may block.
    pub(crate) fn convict_signers(&self, certificate: &Certificate, offence: Offence) {
        certificate
            .signers()
            .for_each(|signer| self.convict(PublicKey(signer.0), offence, certificate));
    }

    /// Records a failed challenge, and returns how many times in a row the suspect has now failed
    /// it. Returns 0 if the failure is not counted: the suspect already has a different case, or
    /// there are too many suspects.
    pub(crate) fn fail(
        &self,
        key: PublicKey,
        suspect: Id,
        challenge: &Challenge,
        offence: Offence,
    ) -> u32 {
        let cases = &mut *lock(&self.cases);
        let now = Instant::now();
        let is_slow = |offence| offence == Offence::Slowness;
        // A suspect has one case at a time, and a minor case must not hide a worse one. Slowness is
        // not a failure, so it gives way to any other offence and does not count toward it. An
        // excusable case gives way to one that is not excusable.
        let gives_way = |case: &Case| {
            let is_other = case.failing.as_ref().is_some_and(|it| it.challenge != *challenge);
            is_slow(case.offence)
                || (is_other && case.is_excusable() && !is_excusable(offence, challenge))
        };
        if !is_slow(offence) && cases.get(&key).is_some_and(gives_way) {
            cases.remove(&key);
        }
        if cases.len() >= MAX_SUSPECTS && !cases.contains_key(&key) {
            return 0;
        }
        let failing = Failing {
            suspect,
            challenge: challenge.clone(),
            failures: 0,
            first: now,
            last: now,
            worse: None,
        };
        let case = cases.entry(key).or_insert(Case { offence, failing: Some(failing) });
        let Some(failing) = case.failing.as_mut().filter(|failing| failing.challenge == *challenge)
        else {
            return 0;
        };
        let failing_since = &mut *lock(&self.failing_since);
        if !is_slow(offence) && failing_since.len() < MAX_SUSPECTS {
            failing_since.entry(key).or_insert(now);
        }
        // Lagging does not count toward a worse offence that follows it. Nor does it wipe out one
        // that came before, or a node could escape by doing each in turn.
        match (case.offence == Offence::Lagging, offence == Offence::Lagging) {
            (true, false) => {
                (failing.failures, failing.first) = failing.worse.take().unwrap_or((0, now));
            }
            (false, true) => failing.worse = Some((failing.failures, failing.first)),
            _ => {}
        }
        (case.offence, failing.failures, failing.last) =
            (offence, failing.failures.saturating_add(1), now);
        if failing.failures == LEAST_FAILURES {
            tracing::warn!("node {} {offence}", self.admin.called(&suspect));
        }
        failing.failures
    }

    /// Closes the case for a challenge that was passed or no longer applies. A conviction stands
    /// unless the challenge `was_passed`.
    pub(crate) fn clear(&self, key: &PublicKey, challenge: &Challenge, was_passed: bool) {
        let cases = &mut *lock(&self.cases);
        let is_over = |case: &Case| {
            case.failing.as_ref().is_some_and(|failing| failing.challenge == *challenge)
                && (was_passed || !case.is_conviction(self.admin.timers().timeout()))
        };
        if cases.get(key).is_some_and(is_over) {
            cases.remove(key);
            if was_passed {
                lock(&self.failing_since).remove(key);
            }
        }
    }

    /// How long a node has been failing its current challenge. `Duration::MAX` for a proven
    /// offence.
    pub(crate) fn lasted(&self, key: &PublicKey) -> Duration {
        lock(&self.cases).get(key).map_or(Duration::ZERO, Case::lasted)
    }

    /// How long a node has been failing in a way that makes it useless to its own cluster. Like
    /// [`lasted`](Self::lasted), but an excusable case counts as zero.
    pub(crate) fn unfit_for(&self, key: &PublicKey) -> Duration {
        let cases = lock(&self.cases);
        cases.get(key).filter(|case| !case.is_excusable()).map_or(Duration::ZERO, Case::lasted)
    }

    /// If a node is failing now, how long it has been failing without once recovering. This spans
    /// different challenges, and includes excusable failures.
    pub(crate) fn failing_for(&self, key: &PublicKey) -> Duration {
        let lasted = self.lasted(key);
        let since = lock(&self.failing_since).get(key).copied();
        since.filter(|_| !lasted.is_zero()).map_or(lasted, |since| lasted.max(since.elapsed()))
    }

    pub(crate) fn is_guilty(&self, key: &PublicKey) -> bool {
        lock(&self.cases)
            .get(key)
            .is_some_and(|case| case.is_conviction(self.admin.timers().timeout()))
    }

    /// Each suspect that is failing a challenge: its public key, its id and the challenge.
    pub(crate) fn open_cases(&self) -> Vec<(PublicKey, Id, Challenge)> {
        let cases = lock(&self.cases);
        let failing = cases.iter().filter_map(|(key, case)| Some((*key, case.failing.as_ref()?)));
        failing.map(|(key, failing)| (key, failing.suspect, failing.challenge.clone())).collect()
    }

    /// Queues another node's report about a suspect, so that this node can issue the same challenge
    /// itself.
    pub(crate) fn add_lead(&self, accuser: PublicKey, suspect: Id, challenge: Challenge) {
        let leads = &mut *lock(&self.leads);
        // An accuser may report a whole core at once, but must not crowd out other accusers.
        let own = leads.keys().filter(|(other, _)| *other == accuser).count();
        if leads.len() < MAX_SUSPECTS && own < Settings::MAX_CORE_SIZE {
            leads.insert((accuser, suspect), challenge);
        }
    }

    pub(crate) fn take_leads(&self) -> Vec<(Id, Challenge)> {
        std::mem::take(&mut *lock(&self.leads))
            .into_iter()
            .map(|((_, suspect), challenge)| (suspect, challenge))
            .collect()
    }

    pub(crate) fn report(&self) -> Vec<Suspicion> {
        let cases = lock(&self.cases);
        let suspicion = |(key, case): (&PublicKey, &Case)| {
            let lasted = case.failing.as_ref().map_or(Duration::ZERO, |it| it.last - it.first);
            Suspicion::new(
                *key,
                case.offence,
                lasted,
                case.is_conviction(self.admin.timers().timeout()),
            )
        };
        cases.iter().map(suspicion).collect()
    }
}

#[cfg(test)]
mod tests {
    use datacube_protocol::fixtures::{ALICE, network, signed};
    use datacube_protocol::records::{Kind, ObjectId, Recipe, SegmentRecord, Upload};
    use datacube_storage::MemoryStore;

    use super::*;

    const KEY: PublicKey = PublicKey([1; 32]);
    const ID: Id = Id([1; 32]);

    fn suspicions() -> Suspicions {
        let admin = AdminCache::new(network().genesis().clone());
        Suspicions::load(Arc::new(MemoryStore::new()), Arc::new(admin))
    }

    fn listed_copy() -> Challenge {
        let upload = Upload { bucket: ID, object: ObjectId([0; 16]), owner: KEY, part: 0 };
        let recipe = Recipe { kind: Kind::Replicated { copies: 2 }, shards: 0 };
        Challenge::ListedCopy(signed(ALICE, SegmentRecord::new(&[7; 100], recipe, upload).0).into())
    }

    #[tokio::test]
    async fn lacking_what_a_faulty_node_may_withhold_is_excused_and_hides_nothing_worse() {
        let suspicions = suspicions();
        let lag = async |challenge: Challenge| {
            for _ in 0..LEAST_FAILURES {
                suspicions.fail(KEY, ID, &challenge, Offence::Lagging);
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
        };
        lag(listed_copy()).await;
        assert!(suspicions.unfit_for(&KEY).is_zero() && !suspicions.failing_for(&KEY).is_zero());
        lag(Challenge::Copy(ID)).await;
        assert!(!suspicions.unfit_for(&KEY).is_zero());
    }

    #[tokio::test(start_paused = true)]
    async fn lagging_neither_counts_toward_a_worse_offence_nor_wipes_it_out() {
        use Offence::{Lagging as L, NotStoring as N};
        for (offences, is_guilty) in [
            ([N, L, N, L, L, N], true),
            ([L, L, L, N, N, N], false),
            ([N, L, L, L, L, N], false),
            ([N, L, L, L, L, L], false),
        ] {
            let suspicions = suspicions();
            for offence in offences {
                tokio::time::sleep(suspicions.admin.timers().timeout() / 4).await;
                suspicions.fail(KEY, ID, &listed_copy(), offence);
            }
            assert_eq!(suspicions.is_guilty(&KEY), is_guilty, "{offences:?}");
        }
    }
}
