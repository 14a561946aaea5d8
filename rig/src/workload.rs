//! Things to store, and a checked workload to run while faults go on.

use std::cell::Cell;
use std::time::Duration;

use datacube_node::{Class, Client, Error, ObjectName, PutOptions, Stored};
use tokio::time::{Instant, sleep};

use crate::SeededRng;

/// Small, so that a few kilobytes make several segments.
pub const SEGMENT_BYTES: usize = 16 << 10;

/// The name of `key` in the tests' bucket.
pub fn name(key: &str) -> ObjectName {
    format!("bucket/{key}").parse().expect("the key is valid")
}

/// For small segments.
pub fn options() -> PutOptions {
    let mut options = PutOptions::default();
    options.segment_bytes = SEGMENT_BYTES;
    options
}

/// Stores `bytes` in small segments.
pub async fn put(client: &Client, name: &ObjectName, bytes: &[u8]) -> Result<Stored, Error> {
    client.put(name, bytes, &options()).await
}

/// The same, in this `class`.
pub async fn put_as(
    client: &Client,
    class: Class,
    name: &ObjectName,
    bytes: &[u8],
) -> Result<Stored, Error> {
    let mut options = options();
    options.class = Some(class);
    client.put(name, bytes, &options).await
}

/// The whole of an object.
pub async fn get(client: &Client, name: &ObjectName) -> Result<Vec<u8>, Error> {
    let mut bytes = Vec::new();
    client.read(&client.open(name).await?, .., &mut bytes).await.map(|_| bytes)
}

/// One name with one writer, whose writes are numbered. Every fifth is a deletion.
///
/// A read must give a write that has begun, and none older than one that was acknowledged, or read,
/// before the read began. With a single writer, that is linearizability.
pub struct Register {
    /// Its name.
    pub name: ObjectName,
    begun: Cell<u64>,
    floor: Cell<u64>,
    /// How many writes were acknowledged.
    pub writes: Cell<u64>,
    /// How many reads gave an answer.
    pub reads: Cell<u64>,
}

impl Register {
    /// One that has never been written.
    pub fn new(key: &str) -> Self {
        let (begun, floor, writes, reads) = Default::default();
        Self { name: name(key), begun, floor, writes, reads }
    }

    /// Makes the next write, and returns whether it was acknowledged.
    pub async fn write(&self, client: &Client) -> bool {
        let number = self.begun.replace(self.begun.get() + 1) + 1;
        let outcome = match self.contents(number) {
            Some(bytes) => put(client, &self.name, &bytes).await.map(drop),
            None => client.delete(&self.name).await,
        };
        match outcome {
            Ok(()) => {
                self.floor.set(number);
                self.writes.set(self.writes.get() + 1);
                true
            }
            Err(error) => {
                assert!(is_excusable(&error), "writing {} failed: {error}", self.name);
                false
            }
        }
    }

    /// Reads and checks, and returns whether there was an answer.
    pub async fn read(&self, client: &Client) -> bool {
        let (floor, before) = (self.floor.get(), client.provisional_reads());
        let found = match get(client, &self.name).await {
            Ok(bytes) => Some(bytes),
            Err(Error::NotFound | Error::Refused(datacube_node::Refusal::NoSuchBucket)) => None,
            Err(error) => {
                assert!(is_excusable(&error), "reading {} failed: {error}", self.name);
                return false;
            }
        };
        // Such a read claims only that its bytes were once written.
        if client.provisional_reads() > before {
            assert!((0..=self.begun.get()).any(|number| self.contents(number) == found));
            return false;
        }
        let number = (floor..=self.begun.get()).find(|&number| self.contents(number) == found);
        let number = number.unwrap_or_else(|| {
            panic!("{} is none of writes {floor} to {}", self.name, self.begun.get())
        });
        self.floor.set(self.floor.get().max(number));
        self.reads.set(self.reads.get() + 1);
        true
    }

    /// Whether the last write was a deletion.
    pub fn is_deleted(&self) -> bool {
        self.contents(self.begun.get()).is_none()
    }

    /// Writes with one client and reads with another until `end`.
    pub async fn exercise(&self, writer: Client, reader: Client, end: Instant, seed: u64) {
        let (mut writing, mut reading) = (SeededRng::new(seed), SeededRng::new(!seed));
        let writes = async {
            while Instant::now() < end {
                self.write(&writer).await;
                sleep(writing.millis(0..3000)).await;
            }
        };
        let reads = async {
            while Instant::now() < end {
                self.read(&reader).await;
                sleep(Duration::from_millis(1) + reading.millis(0..1500)).await;
            }
        };
        futures_util::future::join(writes, reads).await;
    }

    fn contents(&self, number: u64) -> Option<Vec<u8>> {
        let length = [0, 100, SEGMENT_BYTES / 2, 4096, 2 * SEGMENT_BYTES + 1][number as usize % 5];
        let seed = number ^ self.name.key().bytes().map(u64::from).sum::<u64>() << 32;
        (length > 0).then(|| SeededRng::new(seed).bytes(length))
    }
}

/// Whether a network in trouble may fail in this way. It must never claim anything false.
fn is_excusable(error: &Error) -> bool {
    matches!(
        error,
        Error::Unavailable(_)
            | Error::Unreadable(_)
            | Error::Replaced
            | Error::NotFound
            | Error::Refused(datacube_node::Refusal::NoSuchBucket)
    )
}
