//! Going through every item that a node has, and then those in its catalogs that it does not.

use std::sync::Arc;

use datacube_overlay::Id;
use datacube_protocol::catalog::parse;
use datacube_protocol::keyspace::{BODIES, COPIES, RECORDS, record};
use datacube_protocol::records::Item;
use datacube_storage::Error;

use crate::context::Context;

pub(super) const ITEMS_PER_PAGE: usize = 128;
const HELD: [u8; 3] = [BODIES, COPIES, RECORDS];

/// Each page is from the latest state. Whatever is added behind the walk has its own chore.
#[derive(Default, Clone)]
pub(super) struct Walk {
    /// An index into [`HELD`], or past that for the catalogs.
    stage: usize,
    after: Option<Vec<u8>>,
}

impl Walk {
    /// Up to `limit` more items, which may be none, or `None` at the end.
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
            // It comes up again, by its record.
            let has_record = || node.disk.store().contains(&record(&item.position()));
            if (is_copies || (is_catalog && matches!(item, Item::Segment(_)))) && has_record()? {
                continue;
            }
            // A guardian has a duty toward its neighbours' bodies, and none toward their segments.
            let may_be_due = matches!(item, Item::Body(_)) || own.contains(&item.position());
            if !is_catalog || (may_be_due && node.disk.holding(&item)?.is_empty()) {
                items.push(item);
            }
        }
        Ok(Some(items))
    }
}
