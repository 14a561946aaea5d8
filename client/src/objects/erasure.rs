//! Storing one segment in the `erasure` class. The writer encodes it once, and sends each holder its shards
//! in one call. Its record is committed later, with the name.

use std::sync::Arc;

use bytes::Bytes;
use datacube_overlay::{Id, Member, Signed};
use datacube_protocol::Error;
use datacube_protocol::placement::Preferences;
use datacube_protocol::placement::roster::{self, Protection};
use datacube_protocol::records::erasure::Encoded;
use datacube_protocol::records::{Holding, Kind, Roster, SegmentRecord, VerifiedRecord};
use tokio::time::Instant;

use super::segment::{Placed, Upload};
use super::stored::Shortfall;
use crate::client::Client;
use crate::routing::VIEW_TIMEOUT;
use crate::rpc::Failure;
use crate::transfer::{Delivery, delivery};

/// Every round replaces all the holders that failed in the one before.
const MAX_ROUNDS: usize = 16;
/// What the receipts of a write must outlive, as far as the nodes that answer allow.
const ACKNOWLEDGED: Protection =
    Protection { is_readable: true, site: true, disks: 2, cluster: false };
/// What they must outlive in any case, if the network has the nodes. An S3 client cannot see a warning.
const LEAST: Protection = Protection { site: false, disks: 1, ..ACKNOWLEDGED };

impl Upload {
    pub(super) async fn store_shards(&self, plain: Bytes, kind: Kind) -> Result<Placed, Error> {
        let client = &self.client;
        let upload = self.clone();
        let salt = client.runtime().environment.random();
        let plain_bytes = plain.len();
        let encode = move || {
            let encoded = Encoded::new(upload.key.seal(&salt, &plain).into());
            let encoded = if upload.spoils_parity { encoded.spoiled() } else { encoded };
            let record = SegmentRecord::of_encoded(&encoded, kind, upload.id());
            (upload.client.signed_record(record), Arc::new(encoded))
        };
        let (record, encoded) = client.runtime().compute(3 * plain_bytes, encode).await;
        let deliver = || client.deliver_shards(record.clone(), &encoded);
        let (record, shortfalls) = client.across_outages(deliver, |(_, it)| it.is_empty()).await?;
        Ok(Placed::new(&record, salt, plain_bytes, shortfalls).with_uncommitted(record))
    }
}

impl Client {
    /// Sends the shards to the best holders that answer. Returns the record with their roster.
    async fn deliver_shards(
        &self,
        blank: VerifiedRecord,
        encoded: &Arc<Encoded>,
    ) -> Result<(VerifiedRecord, Vec<Shortfall>), Error> {
        let peers = self.peers();
        let mut record = self.enrol(&blank, &[]).await;
        let mut delivery = Delivery::default();
        let mut failed = Vec::new();
        let mut silent = Vec::new();
        let mut lack_of_room = None;
        for round in 1..=MAX_ROUNDS {
            let current = &record;
            let send = |holder: Member, holding: Holding| async move {
                let body = encoded.shards(&holding.shards).expect("a roster has no other places");
                delivery::hand(peers, &holder.contact, (current.signed(), &[]), &holding, body)
                    .await
            };
            let is_enough = |delivery: &Delivery| {
                let (own, promised) = self.protection(current, &self.signed_for(current, delivery));
                own.covers(promised.within(ACKNOWLEDGED))
            };
            let failures = delivery.attempt_until(peers, current, send, is_enough).await;
            // A holder that has signed counts for nothing if it is then found to be leaving.
            if (failures.is_empty() && is_enough(&delivery)) || round == MAX_ROUNDS {
                break;
            }
            for (id, failure) in failures {
                match failure.as_ref().and_then(Failure::lack_of_room) {
                    Some(refusal) => lack_of_room = Some(refusal.clone()),
                    None => silent.push(id),
                }
                failed.push(id);
            }
            let next = self.enrol(&record, &failed).await;
            if std::mem::replace(&mut record, next.clone()) == next {
                break;
            }
        }

        let held = self.signed_for(&record, &delivery);
        let (own, promised) = self.protection(&record, &held);
        let mut shortfalls =
            Vec::from_iter((held != record.roster.holders).then_some(Shortfall::Holders));
        if own != promised {
            let required = self.possible(&blank, &failed).within(ACKNOWLEDGED);
            let is_enough = own.covers(required) && own.covers(promised.within(LEAST));
            match lack_of_room {
                // Want of room never lowers the protection: the network is then full.
                Some(refusal) if !is_enough || own < self.possible(&blank, &silent) => {
                    return Err(refusal.into());
                }
                _ if !is_enough => {
                    return Err(Error::Unavailable(
                        "too few nodes took the shards of a segment for it to be safe".into(),
                    ));
                }
                _ => shortfalls.extend(self.exceeded_caps(&record, &held)),
            }
        }
        Ok((record, shortfalls))
    }

    /// Whether every holder of `records` is still a member, and is not leaving. Fails if so many are not
    /// that a segment is unsafe.
    pub(super) async fn have_holders_stayed(
        &self,
        records: &[Signed<SegmentRecord>],
    ) -> Result<bool, Error> {
        let since = Instant::now();
        let mut have_all = true;
        for record in records.iter().map(Signed::unverified) {
            let listed = &record.roster.holders;
            self.peers().survey(listed.iter().flatten().copied(), since, VIEW_TIMEOUT).await;
            let network = self.network();
            let stays = |id: &Id| network.member(id).is_some_and(Member::is_staying);
            let staying = Vec::from_iter(listed.iter().map(|holder| holder.filter(stays)));
            let (own, promised) = self.protection(record, &staying);
            if staying != *listed && !(own.is_readable && own.covers(promised.within(LEAST))) {
                let cause = "nodes left the network while this upload was stalled; try again";
                return Err(Error::Unavailable(cause.into()));
            }
            have_all &= staying == *listed;
        }
        Ok(have_all)
    }

    /// The holder of each place on the roster, if it has signed for that place.
    fn signed_for(&self, record: &SegmentRecord, delivery: &Delivery) -> Vec<Option<Id>> {
        let mut held = record.roster.holders.clone();
        let missing = delivery.outstanding(&self.network(), record).into_values();
        missing.flat_map(|it| it.shards).for_each(|index| held[index as usize] = None);
        held
    }

    fn protection(
        &self,
        record: &SegmentRecord,
        holders: &[Option<Id>],
    ) -> (Protection, Protection) {
        roster::protection(&self.peers().views().fleet(), record, holders)
    }

    /// The most protection that a segment with no holders yet could have without the `failed` nodes.
    fn possible(&self, blank: &SegmentRecord, failed: &[Id]) -> Protection {
        let is_open = |member: &Member| self.peers().is_worth_a_writers_wait(&member.contact);
        let preferences = Preferences { is_open: &is_open, failed, ..Preferences::default() };
        let best = roster::next(&self.peers().views().fleet(), blank, &preferences);
        best.map_or_else(Protection::default, |Roster { holders, .. }| {
            self.protection(blank, &holders).0
        })
    }
}
