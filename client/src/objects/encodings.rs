//! Inspecting the encoding of `erasure` segments.

use std::collections::{BTreeMap, BTreeSet};

use datacube_protocol::messages::GetBadEncodings;
use datacube_protocol::placement::{self, Choice};
use datacube_protocol::records::{SegmentRecord, VerifiedRecord};

use crate::client::Client;
use crate::transfer::FetchTarget;

/// The empty places on the roster of an `erasure` segment.
pub(super) fn unused_shards(record: &SegmentRecord) -> Vec<u32> {
    let places = (0..).zip(&record.roster.holders).filter(|_| record.kind.is_shaped());
    places.filter(|(_, holder)| holder.is_none()).map(|(index, _)| index).collect()
}

impl Client {
    /// Whether any of `records` that a node has reported is indeed wrongly encoded. A report is no proof, so
    /// this fetches the segment and encodes it again.
    pub(super) async fn has_bad_encoding(&self, mut records: Vec<&VerifiedRecord>) -> bool {
        records.retain(|record| record.kind.is_reed_solomon());
        let network = self.network();
        let places = records.iter().flat_map(|it| placement::places(&network, it, Choice::First));
        let members = places.flat_map(|at| network.cluster_of(&at).view().members());
        let members = BTreeMap::from_iter(members.map(|member| (member.id, member)));
        let (said, _) =
            self.peers().ask_all(members.into_values().collect(), GetBadEncodings).await;
        let reported = BTreeSet::from_iter(said.into_values().flatten());
        for record in records.into_iter().filter(|record| reported.contains(&record.key)) {
            let target = FetchTarget::recorded(record, None);
            let Some(shards) = self.0.fetcher.enough_shards(record, &target).await else {
                continue;
            };
            let record = record.clone();
            if self.runtime().offload(move || shards.encode_again(&record).is_none()).await {
                return true;
            }
        }
        false
    }
}
