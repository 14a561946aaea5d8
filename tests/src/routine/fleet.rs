//! A network at the default settings, with objects of every class, and an operator to look after it.

use std::time::Duration;

use datacube_node::cloud::Cloud;
use datacube_node::{Class, Client, Error, ObjectName, Refusal, Stored, program};
use datacube_overlay::Id;
use datacube_rig::Rig;
use datacube_rig::workload::{SEGMENT_BYTES, get, put_as};
use tokio::time::{Instant, sleep};

/// How soon after a fault has ended everything must have all its copies and shards again.
pub const RECOVERY: Duration = Duration::from_secs(180);
const CLASSES: [Class; 6] =
    [Class::Erasure, Class::Hybrid, Class::Replicated, Class::Lean, Class::Archive, Class::Private];
const BUCKETS: usize = 4;

/// The objects that a network has acknowledged.
pub struct Fleet {
    cloud: Cloud,
    /// Each with its class and its bytes.
    pub objects: Vec<(ObjectName, Class, Vec<u8>)>,
    /// The writes that were refused, which must have had no effect.
    refused: Vec<ObjectName>,
    /// The private writes that met too few nodes, and so may have taken effect.
    in_doubt: Vec<ObjectName>,
    writes: usize,
    /// How often `status` has asked for `repair`.
    pub repairs: u64,
}

impl Default for Fleet {
    fn default() -> Self {
        let (objects, refused, in_doubt) = Default::default();
        Self { cloud: Cloud::in_memory(), objects, refused, in_doubt, writes: 0, repairs: 0 }
    }
}

impl Fleet {
    /// A new client of the owner, as each command is.
    pub fn owner(&self, rig: &mut Rig) -> Client {
        let client = rig.client();
        client.use_cloud(self.cloud.clone(), 0.999);
        client
    }

    /// Writes one object of `bytes` bytes, and remembers it if that is acknowledged.
    pub async fn store(
        &mut self,
        rig: &mut Rig,
        class: Class,
        bytes: usize,
    ) -> Result<Stored, Error> {
        self.writes += 1;
        let name = format!("bucket-{}/{}", rig.rng.below(BUCKETS), self.writes);
        let (name, bytes) = (name.parse().expect("it is valid"), rig.rng.bytes(bytes));
        let outcome = put_as(&self.owner(rig), class, &name, &bytes).await;
        match &outcome {
            Ok(_) => self.objects.push((name, class, bytes)),
            Err(Error::Refused(_)) => self.refused.push(name),
            Err(_) => self.in_doubt.extend((class == Class::Private).then_some(name)),
        }
        outcome
    }

    /// Writes an object of each class and an inline one, and returns what came of each.
    pub async fn store_each(&mut self, rig: &mut Rig) -> Vec<Result<Stored, Error>> {
        let mut outcomes = vec![self.store(rig, Class::Hybrid, 100).await];
        for class in CLASSES {
            let bytes = 5000 + rig.rng.below(SEGMENT_BYTES);
            outcomes.push(self.store(rig, class, bytes).await);
        }
        outcomes
    }

    /// Looks at `status`, and runs `repair` on the private objects if it asks. Returns whether it
    /// showed nothing at risk.
    pub async fn heed_status(&mut self, rig: &mut Rig) -> bool {
        let client = self.owner(rig);
        let (status, _) = program::status(&client).await;
        if status.private_repairs_due > 0 {
            self.repairs += 1;
            let private = self.objects.iter().filter(|(_, class, _)| *class == Class::Private);
            for name in private.map(|(name, ..)| name).chain(&self.in_doubt) {
                match async { client.repair(&client.open(name).await?).await }.await {
                    Err(error) if is_absent(&error) && self.in_doubt.contains(name) => {}
                    Err(error) => panic!("{name} was not repaired: {error}"),
                    Ok(_) => {}
                }
            }
        }
        status.short_items() == Some(0) && status.private_repairs_due == 0
    }

    /// The segments of all the objects.
    pub async fn segments(&self, rig: &mut Rig) -> Vec<Id> {
        let (client, mut segments) = (self.owner(rig), Vec::new());
        for (name, ..) in &self.objects {
            let stat = async { client.stat(&client.open(name).await?).await };
            let stat = stat.await.unwrap_or_else(|error| panic!("{name} was not found: {error}"));
            segments.extend(stat.segments.iter().map(|segment| segment.key));
        }
        segments
    }

    /// The objects that some holder lacks part of, going by what the holders report.
    pub async fn degraded(&self, rig: &mut Rig) -> Vec<(ObjectName, Class)> {
        let all = self.objects.iter().map(|(name, class, _)| (name.clone(), *class));
        self.degraded_among(rig, all.collect()).await
    }

    async fn degraded_among(
        &self,
        rig: &mut Rig,
        objects: Vec<(ObjectName, Class)>,
    ) -> Vec<(ObjectName, Class)> {
        let (client, mut degraded) = (self.owner(rig), Vec::new());
        for (name, class) in objects {
            let stat = async { client.stat(&client.open(&name).await?).await };
            if !stat.await.is_ok_and(|stat| stat.is_healthy()) {
                degraded.push((name, class));
            }
        }
        degraded
    }

    /// Waits until every object has all its copies and shards, and returns how long that took. Only
    /// then does it look at `status`, which would have had the network repair what it missed.
    ///
    /// # Panics
    /// If that takes longer than [`RECOVERY`], or `status` does not agree.
    pub async fn until_whole(&mut self, rig: &mut Rig, fault: &str) -> Duration {
        let (started, mut pause) = (Instant::now(), Duration::from_secs(1));
        let mut degraded = self.degraded(rig).await;
        loop {
            let needs_operator = degraded.iter().all(|(_, class)| *class == Class::Private);
            if needs_operator && self.heed_status(rig).await {
                assert_eq!(
                    self.degraded_among(rig, degraded).await,
                    [],
                    "after {fault}, `status` missed these"
                );
                return started.elapsed();
            }
            if started.elapsed() >= RECOVERY {
                let (status, _) = program::status(&self.owner(rig)).await;
                let (risk, due) = (status.risk_in_words(), status.private_repairs_due);
                panic!(
                    "after {fault}, still degraded: {degraded:?}; risk: {risk}; repairs due: {due}"
                );
            }
            sleep(pause).await;
            pause = (pause * 2).min(RECOVERY / 18);
            degraded = self.degraded_among(rig, degraded).await;
        }
    }

    /// Waits until `node` says that it is ready.
    ///
    /// # Panics
    /// If that takes longer than [`RECOVERY`].
    pub async fn until_ready(rig: &Rig, node: usize) {
        let started = Instant::now();
        while !rig.is_ready(node) {
            let reason = rig.node(node).map(|node| node.readiness());
            assert!(started.elapsed() < RECOVERY, "node {node} was never ready: {reason:?}");
            sleep(Duration::from_millis(10)).await;
        }
    }

    /// Reads every object back, and has every holder prove its share.
    ///
    /// # Panics
    /// If any is not as it was written, or a write that was refused has taken effect.
    pub async fn verify(&self, rig: &mut Rig) {
        let client = self.owner(rig);
        for (name, class, bytes) in &self.objects {
            let check = async {
                let stat = client.verify(&client.open(name).await?).await?;
                Ok::<_, Error>(stat.is_healthy() && get(&client, name).await? == *bytes)
            };
            let outcome = check.await;
            assert!(matches!(outcome, Ok(true)), "{name}, of class {class}: {outcome:?}");
        }
        for name in &self.refused {
            assert!(client.open(name).await.is_err_and(|it| is_absent(&it)), "{name} was refused");
        }
    }
}

fn is_absent(error: &Error) -> bool {
    matches!(error, Error::NotFound | Error::Refused(Refusal::NoSuchBucket))
}
