//! One writer's account of what each of its names may hold.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use crate::home::{Home, noise};
use crate::roll;

const LENGTHS: [usize; 6] = [0, 100, 4000, 20_000, 300_000, 4_500_000];
pub(crate) const CLASSES: [&str; 5] = ["erasure", "hybrid", "lean", "replicated", "archive"];

/// A seed and a length, or nothing.
type Version = Option<(usize, usize)>;

/// A way to reach the network: the command line or S3. Each method says whether it succeeded.
pub(crate) trait Frontend {
    fn store(&self, name: &str, class: &str, bytes: &[u8]) -> bool;
    fn delete(&self, name: &str) -> bool;
    fn fetch(&self, name: &str) -> Option<Vec<u8>>;
}

impl Frontend for Home {
    fn store(&self, name: &str, class: &str, bytes: &[u8]) -> bool {
        self.run(&["put", "-", name, "--class", class], bytes).status.success()
    }

    fn delete(&self, name: &str) -> bool {
        self.run(&["rm", name], b"").status.success()
    }

    fn fetch(&self, name: &str) -> Option<Vec<u8>> {
        Some(self.run(&["get", name, "-"], b""))
            .filter(|it| it.status.success())
            .map(|it| it.stdout)
    }
}

#[derive(Default)]
pub(crate) struct Ledger {
    /// The last version that was acknowledged, and then those that have failed since.
    names: BTreeMap<String, Vec<Version>>,
    pub(crate) acknowledged: usize,
    pub(crate) failed: usize,
}

impl Ledger {
    /// Writes, deletes and reads up to so many `names` in `bucket`, until it `is_over`.
    pub(crate) fn keep(
        frontend: &impl Frontend,
        bucket: &str,
        names: usize,
        is_over: &AtomicBool,
    ) -> Self {
        let mut ledger = Self::default();
        while !is_over.load(SeqCst) {
            let name = format!("{bucket}/{}", roll(names));
            if let Some(found) =
                ledger.names.contains_key(&name).then(|| frontend.fetch(&name)).flatten()
            {
                ledger.require(&name, Some(found));
            }
            ledger.write(frontend, name);
        }
        ledger
    }

    pub(crate) fn write(&mut self, frontend: &impl Frontend, name: String) {
        let version = (roll(6) > 0).then(|| (roll(1 << 30), LENGTHS[roll(LENGTHS.len())]));
        let is_acknowledged = match version {
            Some((seed, length)) => {
                frontend.store(&name, CLASSES[roll(CLASSES.len())], &noise(seed, length))
            }
            None if self.names.get(&name).is_none_or(|it| it[..] == [None]) => return,
            None => frontend.delete(&name),
        };
        let versions = self.names.entry(name).or_insert(vec![None]);
        versions.retain(|_| !is_acknowledged);
        versions.push(version);
        *(if is_acknowledged { &mut self.acknowledged } else { &mut self.failed }) += 1;
    }

    fn require(&self, name: &str, found: Option<Vec<u8>>) {
        let versions = &self.names[name];
        let is_it = |version: &Version| version.map(|(seed, length)| noise(seed, length)) == found;
        assert!(
            versions.iter().any(is_it),
            "{name} has {:?} bytes, and is none of {versions:?}",
            found.map(|it| it.len())
        );
    }

    /// Reads every name back.
    pub(crate) fn audit(&self, home: &Home, bucket: &str) {
        let keys = home.keys(bucket);
        for name in self.names.keys() {
            let exists = keys.iter().any(|key| *name == format!("{bucket}/{key}"));
            self.require(name, exists.then(|| home.get(name)));
        }
        println!(
            "{bucket}: {} writes acknowledged and {} failed, over {} names",
            self.acknowledged,
            self.failed,
            self.names.len()
        );
        assert!(self.acknowledged > 0);
    }
}

/// Raises its flag when it is dropped, so that the writers end even if the test fails.
pub(crate) struct Ending<'a>(pub(crate) &'a AtomicBool);

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}
