//! The classes in which the owner sends each holder its copy or shards directly: `replicated` and
//! `private`.

use datacube_overlay::{Id, Member};
use datacube_protocol::placement::{Preferences, roster};
use datacube_protocol::records::{Holding, Roster, SegmentRecord, VerifiedRecord};
use datacube_protocol::{Error, Refusal};

use super::parts::Parts;
use super::planner::UploadPlanner;
use crate::client::Client;
use crate::quorum::record_segment;
use crate::rpc::Failure;
use crate::runtime::ago;
use crate::transfer::{Delivery, delivery};

impl Client {
    /// Fills as much of the roster of `record` as possible with nodes that seem to be up, replacing
    /// the `failed` ones. The roster's revision does not change.
    pub(super) async fn enrol(&self, record: &VerifiedRecord, failed: &[Id]) -> VerifiedRecord {
        let peers = self.peers();
        peers.survey_holders(record, ago(peers.timers().audit_interval())).await;
        let is_open = |member: &Member| peers.is_worth_a_writers_wait(&member.contact);
        let preferences = Preferences { is_open: &is_open, failed, ..Preferences::default() };
        match roster::next(&self.network(), record, &preferences) {
            Some(next) => record.with_roster(Roster { revision: record.roster.revision, ..next }),
            None => record.clone(),
        }
    }

    /// Sends each holder on the roster its copy or shards, skipping the `sound` holders, and
    /// replaces the holders that fail. Returns the record with its final roster, and the holdings
    /// that are in place.
    pub(super) async fn deliver(
        &self,
        mut record: VerifiedRecord,
        parts: &Parts,
        sound: &[Id],
        planner: Option<&UploadPlanner>,
    ) -> Result<(VerifiedRecord, Vec<Holding>), Error> {
        let mut delivery = Delivery {
            receipts: Vec::new(),
            sound: sound.into(),
            waits_for_all: planner.is_some(),
        };
        let mut failed = Vec::new();
        let mut lack_of_room = None;
        for attempt in 1..=delivery::ATTEMPTS {
            let current = &record;
            let send = |holder: Member, holding: Holding| async move {
                let transfer = async {
                    let body = if holding.is_whole {
                        parts.whole.clone()
                    } else {
                        parts.joined(holding.shards.iter().copied())
                    };
                    delivery::hand(
                        self.peers(),
                        &holder.contact,
                        (current.signed(), &[]),
                        &holding,
                        body,
                    )
                    .await
                };
                match planner {
                    Some(planner) => {
                        planner.to_peer(holder.id, current.bytes_of(&holding), transfer).await
                    }
                    None => transfer.await,
                }
            };
            let failures = delivery.attempt(self.peers(), current, send).await;
            let refusal = failures.values().flatten().find_map(Failure::lack_of_room);
            lack_of_room = refusal.cloned().or(lack_of_room);
            failed.extend(failures.keys());
            if failures.is_empty() || attempt == delivery::ATTEMPTS {
                break;
            }
            let next = self.enrol(&record, &failed).await;
            if std::mem::replace(&mut record, next.clone()) == next {
                break;
            }
        }

        let network = self.network();
        let missing = delivery.outstanding(&network, &record);
        let mut shares = record.shares();
        shares.retain(|id, _| !missing.contains_key(id));
        let cloud = Holding { is_whole: false, shards: (0..record.kind.in_cloud()).collect() };
        match record.is_within(shares.values().chain([&cloud])) {
            true => Ok((record, shares.into_values().collect())),
            false => Err(lack_of_room.map_or_else(
                || {
                    Error::Unavailable(
                        "too few nodes took their copies or shards of a segment".into(),
                    )
                },
                Into::into,
            )),
        }
    }

    /// Makes the home cluster of a directly written segment record the holders in `record`,
    /// replacing its current roster.
    pub(super) async fn impose(&self, record: &VerifiedRecord) -> Result<(), Error> {
        let mut outcome = Ok(());
        for _ in 0..delivery::ATTEMPTS {
            let agreed = self
                .0
                .fetcher
                .record(record.key, record.owner())
                .await
                .ok_or(Error::Unreadable(record.key))?;
            let next = record.with_roster(agreed.roster.revised(record.roster.holders.clone()));
            outcome = record_segment(self.peers(), next.signed()).await;
            if !matches!(outcome, Err(Error::Refused(Refusal::Superseded))) {
                break;
            }
        }
        outcome
    }

    /// Whether `held` has as many copies and shards of the segment as the network has nodes to
    /// place.
    pub(super) fn is_complete(&self, record: &SegmentRecord, held: &[Holding]) -> bool {
        let possible = roster::next(&self.network(), record, &Preferences::default());
        let wanted = possible.as_ref().unwrap_or(&record.roster).holders.iter().flatten().count();
        held.iter().map(|held| usize::from(held.is_whole) + held.shards.len()).sum::<usize>()
            >= wanted
    }
}
