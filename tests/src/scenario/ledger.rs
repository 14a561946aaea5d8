//! Small objects that are each written once. Whichever were acknowledged must be there at the end.

use std::cell::{Cell, RefCell};

use datacube_node::{BucketName, Client, Error, ObjectName, Refusal};
use datacube_rig::eventually;
use datacube_rig::workload::{get, put};

/// Enough for most clusters to be the home of one.
const BUCKETS: u64 = 4;

/// The writes that were acknowledged.
#[derive(Default)]
pub struct Ledger {
    begun: Cell<u64>,
    acknowledged: RefCell<Vec<u64>>,
}

impl Ledger {
    /// Writes a new object, and returns its name if the write is acknowledged.
    pub async fn write(&self, client: &Client) -> Result<ObjectName, Error> {
        let number = self.begun.replace(self.begun.get() + 1);
        put(client, &name(number), &number.to_le_bytes()).await?;
        self.acknowledged.borrow_mut().push(number);
        Ok(name(number))
    }

    /// The acknowledged writes that the network says it does not have.
    ///
    /// # Panics
    ///
    /// If the network gives no answer for minutes, or gives other bytes.
    pub async fn lost(&self, client: &Client) -> Vec<ObjectName> {
        let mut lost = Vec::new();
        let acknowledged = self.acknowledged.borrow().clone();
        for number in acknowledged {
            let name = name(number);
            eventually(&format!("{name} could be looked up"), async || {
                match get(client, &name).await {
                    Ok(bytes) => {
                        assert_eq!(bytes, number.to_le_bytes(), "{name} has changed");
                        true
                    }
                    Err(Error::NotFound | Error::Refused(Refusal::NoSuchBucket)) => {
                        lost.push(name.clone());
                        true
                    }
                    Err(_) => false,
                }
            })
            .await;
        }
        lost
    }

    /// Requires each bucket's running total to agree with a listing.
    pub(super) async fn check_totals(&self, client: &Client) {
        for bucket in (0..BUCKETS).map(bucket) {
            let (total, listed) =
                (client.usage(&bucket, "").await, client.usage(&bucket, "entry").await);
            assert_eq!(total.ok(), listed.ok(), "the total of {bucket} is wrong");
        }
    }

    /// Asks for a bucket's total, which begins to count a bucket that dates from level 1.
    pub(super) async fn ask_total(&self, client: &Client) {
        let _ = client.usage(&bucket(self.begun.get()), "").await;
    }
}

fn bucket(number: u64) -> BucketName {
    format!("ledger-{}", number % BUCKETS).parse().expect("it is valid")
}

fn name(number: u64) -> ObjectName {
    ObjectName::new(bucket(number), format!("entry-{number}")).expect("it is valid")
}
