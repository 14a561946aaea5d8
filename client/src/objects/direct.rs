//! The classes in which the owner sends each holder its copy or shards directly: `replicated` and
//! `private`.

use datacube_overlay::{Id, Member};
use datacube_protocol::placement::{Preferences, roster};
use datacube_protocol::records::{Holding, Roster, SegmentRecord, VerifiedRecord};
use datacube_protocol::{Error, Refusal};

use super::parts::Parts;
use super::planner::UploadPlanner;
use super::stored::Shortfall;
use crate::client::Client;
use crate::quorum::record_segment;
use crate::rpc::{BackOff, Failure};
use crate::runtime::ago;
use crate::transfer::{Delivery, delivery};

/// How many rounds of one delivery may end with holders that are full. A full node refuses at once, so
/// this is higher than the limit for other failures.
const MAX_FULL_ROUNDS: usize = 64;

impl Client {
    pub(super) fn signed_record(&self, record: SegmentRecord) -> VerifiedRecord {
        VerifiedRecord::sign(record, &self.0.owner, self.network().id())
    }

    /// Fills as much of the roster of `record` as possible with nodes that seem to be up, replacing
    /// the `failed` ones. The roster's revision does not change.
    pub(super) async fn enrol(&self, record: &VerifiedRecord, failed: &[Id]) -> VerifiedRecord {
        let peers = self.peers();
        peers.survey_holders(record, ago(peers.timers().audit_interval())).await;
        let is_open = |member: &Member| peers.is_worth_a_writers_wait(&member.contact);
        let preferences = Preferences { is_open: &is_open, failed, ..Preferences::default() };
        let fleet = peers.views().fleet();
        let choose = |preferences: &Preferences<'_>| {
            roster::next(&fleet, record, preferences).unwrap_or_else(|| record.roster.clone())
        };
        let mut next = choose(&preferences);
        // A node that was full may have room by now, so it is passed over only if that costs nothing.
        let was_full = |id: &Id| {
            fleet
                .network
                .member(id)
                .is_some_and(|it| peers.is_backing_off(&it.contact.key, BackOff::Full))
        };
        let mut newcomers = next.holders.iter().filter(|it| !record.roster.holders.contains(it));
        if roster::is_weighted(&fleet, record)
            && newcomers.any(|it| it.as_ref().is_some_and(was_full))
        {
            let is_open = |member: &Member| is_open(member) && !was_full(&member.id);
            let other = choose(&Preferences { is_open: &is_open, ..preferences });
            let breaches = |roster: &Roster| {
                let sound = roster.holders.iter().map(|it| it.filter(|id| !failed.contains(id)));
                roster::breaches(&fleet, record, &Vec::from_iter(sound))
            };
            if breaches(&other) <= breaches(&next) {
                next = other;
            }
        }
        // It is better to wait for a node that was slow than to fail.
        if record.kind.is_shaped() && roster::protection(&fleet, record, &next.holders).0.disks == 0
        {
            let is_open = |member: &Member| peers.may_be_up(&member.contact);
            next = choose(&Preferences { is_open: &is_open, ..preferences });
        }
        record.with_roster(Roster { revision: record.roster.revision, ..next })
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
        let mut full = Vec::new();
        let mut lack_of_room = None;
        let is_weighted = roster::is_weighted(&self.peers().views().fleet(), &record);
        let mut attempts = 0;
        for round in 1..=MAX_FULL_ROUNDS {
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
            let is_full =
                |id: &&Id| failures[*id].as_ref().and_then(Failure::lack_of_room).is_some();
            full.extend(failures.keys().filter(is_full));
            attempts += usize::from(!is_weighted || !failures.keys().all(|id| is_full(&id)));
            if failures.is_empty() || attempts == delivery::ATTEMPTS || round == MAX_FULL_ROUNDS {
                break;
            }
            let next = self.enrol(&record, &failed).await;
            if std::mem::replace(&mut record, next.clone()) == next {
                break;
            }
        }

        let network = self.network();
        let missing = delivery.outstanding(&network, &record);
        if let Some(refusal) = lack_of_room.clone().filter(|_| is_weighted) {
            let held =
                record.roster.holders.iter().map(|it| it.filter(|id| !missing.contains_key(id)));
            failed.retain(|id| !full.contains(id));
            if self.would_be_safer_with_room(&record, &Vec::from_iter(held), &failed) {
                return Err(refusal.into());
            }
        }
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

    /// `holders` has one entry for each place on the roster.
    pub(super) fn exceeded_caps(
        &self,
        record: &SegmentRecord,
        holders: &[Option<Id>],
    ) -> Vec<Shortfall> {
        let breaches = roster::breaches(&self.peers().views().fleet(), record, holders);
        let kinds = [
            (breaches.sites, Shortfall::Sites),
            (breaches.disks, Shortfall::Crowded),
            (breaches.clusters, Shortfall::Clusters),
        ];
        kinds.into_iter().filter(|(places, _)| *places > 0).map(|(_, kind)| kind).collect()
    }

    /// Whether `holders` protect the segment less than others would if no node were full. Want of room
    /// never lowers the protection: the network is then full.
    fn would_be_safer_with_room(
        &self,
        record: &SegmentRecord,
        holders: &[Option<Id>],
        failed: &[Id],
    ) -> bool {
        let peers = self.peers();
        let fleet = peers.views().fleet();
        let blank =
            record.with_roster(Roster { holders: vec![None; holders.len()], ..Roster::default() });
        let is_open = |member: &Member| peers.is_worth_a_writers_wait(&member.contact);
        let best = roster::next(
            &fleet,
            &blank,
            &Preferences { is_open: &is_open, failed, ..Preferences::default() },
        );
        best.is_some_and(|best| roster::is_less_safe(&fleet, record, holders, &best.holders))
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
        let possible = roster::next(&self.peers().views().fleet(), record, &Preferences::default());
        let wanted = possible.as_ref().unwrap_or(&record.roster).holders.iter().flatten().count();
        held.iter().map(|held| usize::from(held.is_whole) + held.shards.len()).sum::<usize>()
            >= wanted
    }
}
