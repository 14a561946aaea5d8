//! Iterates over every item that a node stores, and then over the items in its catalogs that it
//! does not store.

use std::sync::Arc;

use datacube_overlay::Id;
use datacube_protocol::catalog::parse;
use datacube_protocol::keyspace::{BODIES, COPIES, RECORDS, record};
use datacube_protocol::records::Item;
use datacube_storage::Error;

use crate::context::Context;

pub(super) const ITEMS_PER_PAGE: usize = 128;
const HELD: [u8; 3] = [BODIES, COPIES, RECORDS];

/// A cursor over the items. Each page is read from the latest state. An item that is added behind
/// the cursor is missed, but has its own entry in the repair queue.
#[derive(Default, Clone)]
pub(super) struct Walk {
    /// An index into [`HELD`], or `HELD.len()` while the walk is reading the catalogs.
    stage: usize,
    after: Option<Vec<u8>>,
}

impl Walk {
    /// The next page of up to `limit` items, or `None` at the end. A page may be empty before the
    /// end.
    pub(super) async fn next(
        &mut self,
        node: &Arc<Context>,
        limit: usize,
    ) -> Result<Option<Vec<Item>>, Error> {
        let mut walk = self.clone();
        let reading = node.clone();
        let page;
        (page, *self) = node.runtime.offload(move || (walk.page(&reading, limit), walk)).await;
        page
    }

    fn page(&mut self, node: &Context, limit: usize) -> Result<Option<Vec<Item>>, Error> {
        let after = self.after.as_deref();
        let rows = match HELD.get(self.stage) {
            Some(kind) => node.disk.items(*kind, after, limit)?,
            None => {
                let mut catalogs = node.logs.held();
                catalogs.sort_by_key(|held| held.state.view().span());
                let from = after.and_then(parse).map_or(Id([0; 32]), |(position, _)| position);
                let left = catalogs.iter().filter(|held| held.state.view().span().last() >= from);
                let mut pages = left.map(|held| held.state.items(after, limit));
                let page = pages.find(|page| !page.as_ref().is_ok_and(Vec::is_empty));
                let Some(page) = page else { return Ok(None) };
                page?
            }
        };
        let is_catalog = self.stage == HELD.len();
        self.after = rows.last().map(|(key, _)| key.clone());
        self.stage += usize::from(rows.is_empty());
        let own = node.cluster().view().span();
        let mut items = Vec::new();
        let is_copies = HELD.get(self.stage) == Some(&COPIES);
        for item in rows.into_iter().flat_map(|(_, items)| items) {
            // Skip a segment whose record is in the store, because the `RECORDS` stage lists it.
            let has_record = || node.disk.store().contains(&record(&item.position()));
            if (is_copies || (is_catalog && matches!(item, Item::Segment(_)))) && has_record()? {
                continue;
            }
            // A guardian may have to hold its neighbours' inline bodies. Their catalogs never give
            // it segments to fetch.
            let may_be_due = matches!(item, Item::Body(_)) || own.contains(&item.position());
            if !is_catalog || (may_be_due && node.disk.holding(&item)?.is_empty()) {
                items.push(item);
            }
        }
        Ok(Some(items))
    }
}
