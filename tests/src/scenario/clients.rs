//! Clients that fight over a few names, and also store objects that they never touch again.

use std::cell::{Cell, RefCell};

use datacube_node::{Class, Client, Error, ObjectName, Refusal, Shortfall, Stored};
use datacube_rig::workload::{get, put, put_as};
use datacube_rig::{Rig, SeededRng, eventually};
use futures_util::future::join_all;
use tokio::time::sleep;

use super::Counts;
use super::contents::contents;
use super::invariants::{has_surplus, until_merged};
use super::ledger::Ledger;
use super::versioned::Versioned;
use crate::history::{Effect, History, Value};

const CLIENTS: usize = 3;
const NAMES: usize = 3;
/// Enough to put some in every cluster. Each one adds repair work for the rest of the run.
const MAX_KEEPSAKES: usize = 8;

pub(super) struct Clients {
    /// Each keeps the views that it started with, until it finds them out of date.
    clients: Vec<(Client, u64)>,
    names: Vec<(ObjectName, History)>,
    keepsakes: RefCell<Vec<(ObjectName, u64)>>,
    writes: Cell<u64>,
    ledger: Ledger,
    versioned: Versioned,
    counts: RefCell<Counts>,
}

impl Clients {
    pub(super) fn new(rig: &mut Rig) -> Self {
        let clients = (0..CLIENTS).map(|_| (rig.client(), rig.rng.next_u64())).collect();
        let names = (0..NAMES)
            .map(|n| (name(rig.rng.below(1000) * NAMES + n, "contested"), History::default()));
        let names = names.collect();
        let (keepsakes, writes, ledger, counts) = Default::default();
        Self { clients, names, keepsakes, writes, ledger, versioned: Versioned::new(rig), counts }
    }

    pub(super) async fn work(&self, is_over: &Cell<bool>) {
        let work = async |(client, seed): &(Client, u64)| {
            let mut rng = SeededRng::new(*seed);
            while !is_over.get() {
                let (name, history) = &self.names[rng.below(NAMES)];
                match rng.below(16) {
                    0..=2 => _ = self.write(client, name, history).await,
                    3 => self.delete(client, name, history).await,
                    4 if self.keepsakes.borrow().len() < MAX_KEEPSAKES => self.keep(client).await,
                    10 | 11 => _ = self.note("writes", self.ledger.write(client).await),
                    12 if rng.percent(20) => self.ledger.ask_total(client).await,
                    13.. => self.versioned.step(client, &mut rng).await,
                    _ => _ = self.read(client, name, history).await,
                }
                sleep(rng.millis(1..2500)).await;
            }
        };
        join_all(self.clients.iter().map(work)).await;
    }

    /// With the faults over, everything must be there, whole, in its place and nowhere else.
    pub(super) async fn finish(self, rig: &mut Rig, counts: &mut Counts) {
        let client = &rig.client();
        until_merged(client).await;
        self.versioned.finish(client, counts).await;
        let lost = self.ledger.lost(client).await;
        assert!(lost.is_empty(), "acknowledged writes were lost: {lost:?}");
        self.ledger.check_totals(client).await;
        for (name, history) in &self.names {
            eventually(&format!("{name} could be read"), async || {
                self.read(client, name, history).await
            })
            .await;
            eventually(&format!("{name} could be written"), async || {
                self.write(client, name, history).await
            })
            .await;
            assert!(
                self.read(client, name, history).await,
                "{name} was written and cannot be read"
            );
            if !history.is_linearizable() {
                let has_failed_over = client
                    .network()
                    .clusters()
                    .iter()
                    .any(|cluster| cluster.view().era().number() > 0);
                assert!(has_failed_over, "the history of {name} is not linearizable: {history:?}");
                counts.add("names not linearizable across a failover", 1);
            }
        }
        let keepsakes = self.keepsakes.take();
        let names = Vec::from_iter(keepsakes.iter().map(|(name, _)| name.clone()));
        rig.until_healthy(&names).await;
        for (name, number) in keepsakes {
            assert_eq!(value(get(client, &name).await).ok(), Some(Some(number)), "{name} was lost");
            eventually(&format!("the surplus of {name} was dropped"), async || {
                matches!(has_surplus(rig, client, &name).await, Ok(false))
            })
            .await;
        }
        self.counts.take().0.into_iter().for_each(|(what, times)| counts.add(what, times));
    }

    async fn write(&self, client: &Client, name: &ObjectName, history: &History) -> bool {
        let (number, began) = (self.writes.replace(self.writes.get() + 1), history.begin());
        let is_done = self.note("writes", put(client, name, &contents(number)).await).is_some();
        history.end(
            began,
            if is_done {
                Effect::Wrote(Some(number))
            } else {
                Effect::MayHaveWritten(Some(number))
            },
        );
        is_done
    }

    async fn delete(&self, client: &Client, name: &ObjectName, history: &History) {
        let began = history.begin();
        let effect = match client.delete(name).await {
            Err(error) if is_absence(&error) => Effect::Read(None),
            outcome => self
                .note("deletes", outcome)
                .map_or(Effect::MayHaveWritten(None), |()| Effect::Wrote(None)),
        };
        history.end(began, effect);
    }

    async fn read(&self, client: &Client, name: &ObjectName, history: &History) -> bool {
        let (began, before) = (history.begin(), client.provisional_reads());
        let found = self.note("reads", value(get(client, name).await));
        // Such a read claims only that its bytes were once written.
        let is_provisional = client.provisional_reads() > before;
        self.counts.borrow_mut().add("provisional reads", is_provisional.into());
        found
            .filter(|_| !is_provisional)
            .map(|value| history.end(began, Effect::Read(value)))
            .is_some()
    }

    async fn keep(&self, client: &Client) {
        let number = self.writes.replace(self.writes.get() + 1);
        let name = name(number as usize, "keepsake");
        let classes = [
            Class::Hybrid,
            Class::Erasure,
            Class::Archive,
            Class::Lean,
            Class::Replicated,
            Class::Erasure,
        ];
        let mut class = classes[self.keepsakes.borrow().len() % classes.len()];
        // One side of a partition may be too small for the class, or have too few holders in reach.
        let stored = match put_as(client, class, &name, &contents(number)).await {
            Err(Error::Invalid(_)) if class == Class::Archive => None,
            // Until the upgrade, another class takes its turn.
            Err(Error::NeedsUpgrade { .. }) if class == Class::Erasure => {
                class = Class::Hybrid;
                Some(put_as(client, class, &name, &contents(number)).await)
            }
            stored => Some(stored),
        };
        let is_whole = |stored: Stored| {
            class == Class::Hybrid
                || stored.shortfalls.iter().all(|it| {
                    matches!(it, Shortfall::Nodes { .. } | Shortfall::Target)
                        && class == Class::Archive
                })
        };
        if stored.and_then(|stored| self.note("writes", stored)).is_some_and(is_whole) {
            self.keepsakes.borrow_mut().push((name, number));
        }
    }

    /// A network in trouble may fail to answer. It must never claim anything false.
    fn note<T>(&self, what: &'static str, outcome: Result<T, Error>) -> Option<T> {
        let is_excusable = |error: &Error| {
            matches!(
                error,
                Error::Unavailable(_)
                    | Error::Unreadable(_)
                    | Error::Replaced
                    | Error::Refused(Refusal::NoLease)
            )
        };
        assert!(
            outcome.as_ref().err().is_none_or(is_excusable),
            "one of the {what} failed: {:?}",
            outcome.err()
        );
        self.counts.borrow_mut().add(if outcome.is_ok() { what } else { "calls unanswered" }, 1);
        outcome.ok()
    }
}

fn name(bucket: usize, key: &str) -> ObjectName {
    format!("bucket-{bucket}/{key}").parse().expect("it is valid")
}

fn value(read: Result<Vec<u8>, Error>) -> Result<Value, Error> {
    let bytes = match read {
        Err(error) if is_absence(&error) => return Ok(None),
        read => read?,
    };
    let number = u64::from_le_bytes(*bytes.first_chunk().expect("every object has its number"));
    assert!(bytes == contents(number), "a read gave bytes that were never written");
    Ok(Some(number))
}

fn is_absence(error: &Error) -> bool {
    matches!(error, Error::NotFound | Error::Refused(Refusal::NoSuchBucket))
}
