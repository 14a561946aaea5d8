//! Clients that write, lock, restore and remove versions, in buckets whose lifecycle rules are at work too.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::time::{Duration, SystemTime};

use datacube_node::{
    BucketName, BucketRules, Class, Client, DeleteOptions, Error, LifecycleRule, ObjectName,
    Refusal, Retention, RetentionMode, Usage, Version, Versioning, Which,
};
use datacube_rig::workload::options;
use datacube_rig::{Rig, SeededRng, WallClock, eventually};

use super::Counts;
use super::contents::contents;

/// It keeps every version. The other allows locks, and expires whatever those do not keep.
const KEEPING: usize = 0;
const LOCKING: usize = 1;
const KEYS: [&str; 3] = ["a", "b", "brief/c"];
const BRIEF: Duration = Duration::from_secs(6);
/// Longer than any run.
const LASTING: Duration = Duration::from_secs(30 * 86_400);
/// Each one adds repair work for the rest of the run.
const MAX_LASTING: usize = 12;
/// The most that an honest node's clock is ever out.
pub(super) const SKEW: Duration = Duration::from_millis(400);

/// A version that was acknowledged with its full redundancy.
#[derive(Clone)]
struct Known {
    bucket: usize,
    name: ObjectName,
    id: String,
    number: u64,
    /// The end of the compliance retention that it was written with.
    first_until: Option<SystemTime>,
    /// Whether it has been acknowledged as locked for the rest of the run.
    is_locked: bool,
    may_be_removed: bool,
    is_removed: bool,
}

pub(super) struct Versioned {
    buckets: [BucketName; 2],
    has_rules: [Cell<bool>; 2],
    clock: WallClock,
    known: RefCell<Vec<Known>>,
    writes: Cell<u64>,
    /// Whether no node will be lost any more, so that a write with a shortfall must last too.
    pub(super) trusts_every_write: Cell<bool>,
    counts: RefCell<Counts>,
}

impl Versioned {
    pub(super) fn new(rig: &mut Rig) -> Self {
        let buckets =
            [KEEPING, LOCKING].map(|at| format!("versioned-{at}-{}", rig.rng.below(1000)));
        let (has_rules, known, writes, trusts_every_write, counts) = Default::default();
        let buckets = buckets.map(|name| name.parse().expect("it is valid"));
        Self {
            buckets,
            has_rules,
            clock: rig.wall_clock(),
            known,
            writes,
            trusts_every_write,
            counts,
        }
    }

    /// Does one thing at random.
    pub(super) async fn step(&self, client: &Client, rng: &mut SeededRng) {
        let bucket = rng.below(2);
        if !self.has_rules[bucket].get() {
            return self.set_up(client, bucket).await;
        }
        let name = ObjectName::new(self.buckets[bucket].clone(), KEYS[rng.below(KEYS.len())])
            .expect("it is valid");
        let at = rng.below(self.known.borrow().len().max(1));
        let known = self.known.borrow().get(at).cloned().filter(|it| !it.is_removed);
        match (rng.below(12), known) {
            (0, _) => _ = self.note("delete markers", client.delete(&name).await),
            (1, _) if bucket == LOCKING => {
                _ = self.note("uploads left open", client.begin_multipart(&name, &options()).await)
            }
            (2..=4, Some(known)) => self.remove(client, at, &known).await,
            (5 | 6, Some(known)) if known.bucket == LOCKING => {
                self.extend(client, at, &known).await
            }
            (7, Some(known)) => self.restore(client, &known).await,
            _ => self.write(client, bucket, name, rng).await,
        }
    }

    async fn set_up(&self, client: &Client, bucket: usize) {
        let change = |rules: &mut BucketRules| {
            rules.versioning = Versioning::Enabled;
            rules.allows_locks = bucket == LOCKING;
            let (mut old, mut brief) = (LifecycleRule::default(), LifecycleRule::default());
            (old.keep_versions_for, old.removes_lone_markers, old.abort_uploads_after) =
                (Some(BRIEF), true, Some(BRIEF));
            (brief.prefix, brief.expire_after) = ("brief/".into(), Some(BRIEF));
            rules.lifecycle = if bucket == LOCKING { vec![old, brief] } else { Vec::new() };
            Ok(())
        };
        let name = &self.buckets[bucket];
        let set_up = async {
            // Before the upgrade, this leaves an object for the rules to take over.
            client
                .put(&ObjectName::new(name.clone(), KEYS[0])?, &contents(0)[..], &options())
                .await?;
            client.change_bucket_rules(name, change).await
        };
        match set_up.await {
            Err(Error::NeedsUpgrade { .. }) => {}
            outcome => {
                self.has_rules[bucket].update(|has| has | self.note("rules set", outcome).is_some())
            }
        }
    }

    fn lasting(&self) -> usize {
        self.known
            .borrow()
            .iter()
            .filter(|it| it.is_locked || (it.bucket == KEEPING && !it.is_removed))
            .count()
    }

    async fn write(&self, client: &Client, bucket: usize, name: ObjectName, rng: &mut SeededRng) {
        let has_room = self.lasting() < MAX_LASTING;
        if bucket == KEEPING && !has_room {
            return;
        }
        let number = self.writes.replace(self.writes.get() + 1) + 1;
        let period = [None, Some(BRIEF), has_room.then_some(LASTING)][rng.below(3)]
            .filter(|_| bucket == LOCKING);
        let first_until = period.map(|period| self.clock.now() + period);
        let mut options = options();
        options.lock.retention =
            first_until.map(|until| Retention::new(RetentionMode::Compliance, until));
        options.class = rng.percent(25).then_some(Class::Hybrid);
        let stored = match client.put(&name, &contents(number)[..], &options).await {
            // The rules are on a side of a partition that has yet to be merged.
            Err(Error::Invalid(_)) if period.is_some() => return,
            stored => self.note("versions written", stored),
        };
        if let Some(stored) =
            stored.filter(|it| it.shortfalls.is_empty() || self.trusts_every_write.get())
            && let Some(id) = stored.version_id
        {
            let is_locked = period == Some(LASTING);
            let (may_be_removed, is_removed) = (bucket == LOCKING, false);
            self.known.borrow_mut().push(Known {
                bucket,
                name,
                id,
                number,
                first_until,
                is_locked,
                may_be_removed,
                is_removed,
            });
        }
    }

    async fn remove(&self, client: &Client, at: usize, known: &Known) {
        self.known.borrow_mut()[at].may_be_removed = true;
        let mut options = DeleteOptions::default();
        (options.version_id, options.bypasses_governance) = (Some(known.id.clone()), true);
        match client.delete_with(&known.name, &options, None).await {
            Err(Error::Refused(Refusal::Locked)) => {
                self.counts.borrow_mut().add("removals refused", 1)
            }
            outcome => {
                if self.note("versions removed", outcome).is_some() {
                    let has_ended =
                        known.first_until.is_none_or(|until| until <= self.clock.now() + SKEW);
                    assert!(
                        has_ended,
                        "version {} of {} was removed while locked",
                        known.id, known.name
                    );
                    self.known.borrow_mut()[at].is_removed = true;
                }
            }
        }
    }

    /// The other side of a partition may remove the version meanwhile.
    async fn extend(&self, client: &Client, at: usize, known: &Known) {
        if self.lasting() >= MAX_LASTING {
            return;
        }
        let retention = Retention::new(RetentionMode::Compliance, self.clock.now() + LASTING);
        let extend = async {
            let object = client.open_version(&known.name, Which::Id(&known.id)).await?;
            client.set_retention(&object, Some(retention), false).await
        };
        match extend.await {
            // Another client has just extended it further.
            Err(Error::Refused(Refusal::Locked)) => {}
            outcome => {
                self.known.borrow_mut()[at].is_locked |=
                    self.note("locks extended", outcome).is_some()
            }
        }
    }

    async fn restore(&self, client: &Client, known: &Known) {
        if known.bucket == KEEPING && self.lasting() >= MAX_LASTING {
            return;
        }
        let restore = async {
            let object = client.open_version(&known.name, Which::Id(&known.id)).await?;
            client.stage_again(&object).await?.commit().await
        };
        if let Some(stored) =
            self.note("versions restored", restore.await).filter(|it| it.shortfalls.is_empty())
            && let Some(id) = stored.version_id
        {
            // Its data goes with the original, if the other side of a partition removes that.
            let may_be_removed = true;
            let restored =
                Known { id, first_until: None, is_locked: false, may_be_removed, ..known.clone() };
            self.known.borrow_mut().push(restored);
        }
    }

    /// With the faults over and every catalog merged, all that had to last is there, and the rest expires.
    pub(super) async fn finish(&self, client: &Client, counts: &mut Counts) {
        for known in self.known.take() {
            let Known { name, id, .. } = &known;
            let must_last = known.is_locked || !known.may_be_removed;
            if must_last {
                let object = client.open_version(name, Which::Id(id)).await;
                let object = object
                    .unwrap_or_else(|error| panic!("version {id} of {name} was lost: {error}"));
                let mut bytes = Vec::new();
                eventually(&format!("version {id} of {name} could be read"), async || {
                    bytes.clear();
                    client.read(&object, .., &mut bytes).await.is_ok()
                })
                .await;
                assert!(bytes == contents(known.number), "version {id} of {name} has changed");
                let until = object.lock().and_then(|it| it.retention).map(Retention::until);
                assert!(
                    !known.is_locked || until > Some(self.clock.now() + LASTING / 2),
                    "a lock was shortened"
                );
                counts.add("versions that lasted", 1);
                counts.add(
                    "versions that a merge brought back for their locks",
                    known.is_removed.into(),
                );
            } else if known.is_removed && known.bucket == KEEPING {
                let found = client.look_up(name, Which::Id(id)).await;
                assert!(
                    matches!(found, Err(Error::NotFound)),
                    "version {id} of {name} came back: {found:?}"
                );
            }
        }
        for (at, bucket) in
            self.buckets.iter().enumerate().filter(|(at, _)| self.has_rules[*at].get())
        {
            let mut versions = Vec::new();
            eventually("all that was due had expired", async || {
                let (Ok(page), Ok(uploads)) = (
                    client.list_versions(bucket, "", "", None, 1000).await,
                    client.multiparts(bucket, "", None).await,
                ) else {
                    return false;
                };
                versions = page.versions;
                at == KEEPING
                    || (uploads.is_empty()
                        && !versions.iter().any(|it| self.will_expire(it, &versions)))
            })
            .await;
            check_totals(client, bucket, &versions).await;
        }
        self.counts.take().0.into_iter().for_each(|(what, times)| counts.add(what, times));
    }

    fn will_expire(&self, version: &Version, all: &[Version]) -> bool {
        match (version.is_latest, &version.entry) {
            (true, Some(_)) => version.key.starts_with("brief/"),
            (true, None) => all.iter().filter(|it| it.key == version.key).count() == 1,
            (false, _) => {
                version.lock.retention.is_none_or(|it| it.until() < self.clock.now() + LASTING / 2)
            }
        }
    }

    /// A network in trouble may fail to answer, and a version may have gone or be on the other side of a partition.
    fn note<T>(&self, what: &'static str, outcome: Result<T, Error>) -> Option<T> {
        let is_excusable = |error: &Error| {
            matches!(
                error,
                Error::Unavailable(_)
                    | Error::Unreadable(_)
                    | Error::Replaced
                    | Error::NotFound
                    | Error::Refused(Refusal::NoLease | Refusal::NoSuchBucket)
            )
        };
        assert!(
            outcome.as_ref().err().is_none_or(is_excusable),
            "one of the {what} failed: {:?}",
            outcome.err()
        );
        self.counts.borrow_mut().add(what, outcome.is_ok().into());
        outcome.ok()
    }
}

/// Each key has one latest version, and the listing of objects and the bucket's totals agree with its `versions`.
async fn check_totals(client: &Client, bucket: &BucketName, versions: &[Version]) {
    let keys = BTreeSet::from_iter(versions.iter().map(|it| &it.key));
    let latest = Vec::from_iter(versions.iter().filter(|it| it.is_latest));
    assert!(latest.iter().map(|it| &it.key).eq(keys), "{versions:?}");
    let listed =
        client.list(bucket, "", None, 1000).await.expect("the bucket can be listed").entries;
    assert!(listed.iter().eq(latest.iter().flat_map(|it| &it.entry)), "{listed:?} {versions:?}");
    let mut sum = Usage::default();
    for prefix in ["a", "b"] {
        sum += client.usage(bucket, prefix).await.expect("a prefix can be measured");
    }
    assert_eq!(client.usage(bucket, "").await.expect("the bucket can be measured"), sum);
}
