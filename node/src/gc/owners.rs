//! Tells the operator what each owner uses, and an owner what is left of its quota.

use std::collections::BTreeMap;
use std::sync::Arc;

use datacube_overlay::PublicKey;
use datacube_protocol::Refusal;
use datacube_protocol::catalog::{Entry, Eviction, Operation, Stage, State, Tables};
use datacube_protocol::error::require;
use datacube_protocol::messages::{GetQuota, GetUsage, OwnerRow, QuotaUse};
use datacube_protocol::records::by_admission_key;
use datacube_storage::Error;

use super::usage;
use crate::context::{Context, Incoming, Serve};

const PAGE_ENTRIES: usize = 1024;

type Rows = BTreeMap<PublicKey, OwnerRow>;

impl Serve for GetQuota {
    type Role = Context;

    async fn serve(
        self,
        node: &Arc<Context>,
        incoming: &mut Incoming,
    ) -> Result<Option<QuotaUse>, Refusal> {
        Ok(node.disk.quota().use_of(&incoming.peer))
    }
}

impl Serve for GetUsage {
    type Role = Context;

    async fn serve(
        self,
        node: &Arc<Context>,
        incoming: &mut Incoming,
    ) -> Result<Vec<(PublicKey, OwnerRow)>, Refusal> {
        // This reads the store's whole index, so only the operator may ask.
        require(by_admission_key(&self.0, &node.genesis)?.0 == incoming.peer, Refusal::NotOwner)?;
        let catalog = incoming.held()?.state;
        let mut rows = Rows::from([(node.genesis.first_owner, OwnerRow::default())]);
        let mut after = None;
        loop {
            let catalog = catalog.clone();
            let page = move || add_entries(&catalog, after, &mut rows).map(|last| (rows, last));
            (rows, after) = node.runtime.offload(page).await?;
            if after.is_none() {
                break;
            }
        }
        for (owner, bytes) in usage::count(node).await? {
            rows.entry(owner).or_default().stored_bytes = bytes;
        }
        let mut rows = Vec::from_iter(rows);
        rows.sort_by_key(|(_, row)| std::cmp::Reverse(row.stored_bytes));
        rows.truncate(OwnerRow::MAX_ROWS);
        Ok(rows)
    }
}

/// Adds one page of `catalog` to `rows`, and returns the key after which the next page starts.
fn add_entries(
    catalog: &State,
    after: Option<Vec<u8>>,
    rows: &mut Rows,
) -> Result<Option<Vec<u8>>, Error> {
    let mut keys = catalog.keys_after(after.as_deref(), PAGE_ENTRIES)?;
    for key in &keys {
        let Some(value) = catalog.raw(key)? else { continue };
        let Entry::Operations(operations) = catalog.entry(key, &value)? else { continue };
        for operation in operations {
            add(catalog, operation, rows);
        }
    }
    Ok(keys.pop())
}

fn add(catalog: &State, operation: Operation, rows: &mut Rows) {
    match operation {
        Operation::Readmit { application, stage: Stage::Owner, .. } => {
            _ = rows.entry(application.owner()).or_default()
        }
        Operation::Evict(signed) => {
            if let Eviction::Owner(owner) = signed.unverified() {
                rows.entry(*owner).or_default().is_evicted = true;
            }
        }
        Operation::Claim(signed) if catalog.standing(signed.clone()).is_ok() => {
            let buckets = &mut rows.entry(*signed.signer()).or_default().buckets;
            if buckets.len() < OwnerRow::MAX_BUCKETS {
                buckets.push(signed.unverified().name.clone());
            }
        }
        Operation::Merge(signed) => {
            if let Some(manifest) = &signed.unverified().manifest {
                let row = rows.entry(*signed.signer()).or_default();
                row.objects += 1;
                row.bytes = row.bytes.saturating_add(manifest.size);
            }
        }
        Operation::MergeVersion { version, .. } if version.is_current() => {
            if let Some(((owner, _), manifest)) = version.writer().zip(version.manifest()) {
                let row = rows.entry(*owner).or_default();
                row.objects += 1;
                row.bytes = row.bytes.saturating_add(manifest.size);
            }
        }
        _ => {}
    }
}
