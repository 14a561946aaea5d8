//! Storing one segment: first the copies, then agreement on its record, then the shards. In the
//! classes that are written directly, the holders get their copies or shards first, and the home
//! cluster gets only the record.

use std::collections::BTreeSet;
use std::pin::pin;
use std::time::Duration;

use bytes::Bytes;
use datacube_overlay::{Contact, Id, Settings, Signature, Signed, Span};
use datacube_protocol::catalog::{Operation, Vote};
use datacube_protocol::messages::{Call, CheckRecord, Disperse, StoreCopy};
use datacube_protocol::placement::{self, Choice};
use datacube_protocol::records::{
    self, BucketName, CopyReceipt, Extent, Holding, ObjectId, Recipe, SegmentRecord, VerifiedRecord,
};
use datacube_protocol::views::Cluster;
use datacube_protocol::{Error, Refusal};
use futures_util::future::{BoxFuture, join, join_all};
use tokio::time::Instant;

use super::choice::Method;
use super::parts::Parts;
use super::planner::UploadPlanner;
use super::stored::Shortfall;
use crate::client::Client;
use crate::encryption::{ObjectKey, sealed_bytes};
use crate::quorum::{Attempts, Tally, ask_voters, unavailable};
use crate::routing::VIEW_TIMEOUT;
use crate::rpc::{BackOff, Failure, FanOut, Health, Reply, race};
use crate::transfer::{Receipt, delivery};

/// The most times that a segment's shards are sent out. They are sent again only if the views have
/// changed meanwhile.
const MAX_DISPERSALS: usize = 3;
/// How long a healthy voter may take to store its copy after a quorum have stored theirs. A voter
/// that is left behind finds the record in its catalog, and fetches the copy itself.
const GRACE: Duration = Duration::from_secs(1);

/// The most home clusters to try for one segment. If its home cluster is silent or full, a segment
/// is encrypted again with a new salt, which changes the segment's key and so its home cluster.
const MAX_HOMES: usize = 3;
/// The same limit when the home clusters are full. It is higher, because a full cluster refuses at
/// once.
const MAX_FULL_HOMES: usize = 8;
/// The most salts to try in the search for a segment key that has a good home cluster.
const MAX_DRAWS: usize = 32;

/// What the segments of one object have in common.
#[derive(Clone)]
pub(super) struct Upload {
    pub(super) client: Client,
    pub(super) bucket: BucketName,
    pub(super) object: ObjectId,
    /// See [`records::Upload::part`].
    pub(super) part: u64,
    pub(super) key: ObjectKey,
    pub(super) method: Method,
    /// See [`PutOptions::spoils_parity`](crate::PutOptions::spoils_parity).
    pub(super) spoils_parity: bool,
}

pub(super) struct Placed {
    pub(super) extent: Extent,
    pub(super) shortfalls: Vec<Shortfall>,
    /// The segment's record, if the writer has yet to commit it.
    pub(super) uncommitted: Option<Signed<SegmentRecord>>,
}

impl Placed {
    pub(super) fn new(
        record: &SegmentRecord,
        salt: [u8; 16],
        plain_bytes: usize,
        shortfalls: Vec<Shortfall>,
    ) -> Self {
        let SegmentRecord { key: segment, content, root, .. } = *record;
        let extent = Extent { segment, content, root, salt, plain_bytes: plain_bytes as u32 };
        Self { extent, shortfalls, uncommitted: None }
    }

    pub(super) fn with_uncommitted(self, record: VerifiedRecord) -> Self {
        Self { uncommitted: Some(record.into_signed()), ..self }
    }
}

impl Upload {
    pub(super) fn id(&self) -> records::Upload {
        let whole = records::Upload::new(&self.bucket, self.object, &self.client.owner());
        records::Upload { part: self.part, ..whole }
    }

    pub(super) fn store(&self, mut plain: Bytes) -> BoxFuture<'_, Result<Placed, Error>> {
        Box::pin(async move {
            let mut dead = Vec::new();
            let mut reseatings = 0..Settings::MAX_CORE_SIZE;
            loop {
                let upload = self.clone();
                let avoided = dead.clone();
                let plain_bytes = plain.len();
                let (recipe, holders) = match &self.method {
                    Method::Fixed(recipe) => (*recipe, None),
                    Method::WithName(kind) => return self.store_shards(plain, *kind).await,
                    Method::Planned(planner) => planner
                        .next(sealed_bytes(plain_bytes))
                        .await
                        .map(|(recipe, all)| (recipe, Some(all)))?,
                };
                let (salt, mut record, parts) = self
                    .client
                    .runtime()
                    .offload(move || upload.seal(plain, recipe, &avoided))
                    .await;
                record.roster.holders = holders.unwrap_or(record.roster.holders);
                let mut record = self.client.signed_record(record);
                if recipe.kind.has_roster() {
                    record = self.client.enrol(&record, &[]).await;
                }

                let has_other_home =
                    |most: usize| dead.len() + 1 < most.min(self.client.network().clusters().len());
                let can_move = has_other_home(MAX_HOMES);
                let place = || async {
                    match recipe.kind.is_written_directly() {
                        true => self.place_directly(record.clone(), &parts, can_move).await,
                        false => {
                            self.place(
                                &record,
                                StoreCopy(record.signed().clone()),
                                &parts.whole,
                                can_move,
                            )
                            .await
                        }
                    }
                };
                let placed = self.client.across_outages(place, Vec::is_empty).await;
                let can_leave_full_home = has_other_home(MAX_FULL_HOMES);
                dead.push(self.client.network().cluster_of(&record.key).view().span());
                let is_through_home = !recipe.kind.is_written_directly();
                match placed {
                    Err(Error::Unavailable(_)) if can_move => {}
                    // A full home cluster is no reason to move a segment that is written directly,
                    // because the home cluster stores only its record.
                    Err(Error::Refused(refusal))
                        if refusal.is_full() && is_through_home && can_leave_full_home => {}
                    Err(Error::Refused(Refusal::Full))
                        if is_through_home && reseatings.next().is_some() =>
                    {
                        let homes = dead.drain(..).map(|span| span.first()).collect();
                        if !self.client.peers().has_reseated(homes).await {
                            return Err(Refusal::Full.into());
                        }
                    }
                    outcome => {
                        return outcome.map(|it| Placed::new(&record, salt, plain_bytes, it));
                    }
                }
                let key = self.key.clone();
                plain = self
                    .client
                    .runtime()
                    .offload(move || key.open(&salt, parts.whole, 0..plain_bytes))
                    .await?;
            }
        })
    }

    /// Encrypts `plain`, trying salts until the segment gets one of the best home clusters or the
    /// draws run out. The best clusters are not in `dead`, are not known to be down, and have the
    /// fewest voters that are known to be full.
    fn seal(
        &self,
        plain: Bytes,
        recipe: Recipe,
        dead: &[Span],
    ) -> ([u8; 16], SegmentRecord, Parts) {
        let client = &self.client;
        let network = self.client.network();
        let faults = |home: &Cluster| {
            let is_dead = dead.contains(&home.view().span()) || client.peers().is_out(home);
            let full = home
                .view()
                .voters()
                .filter(|it| client.peers().is_backing_off(&it.contact.key, BackOff::Full));
            (is_dead, if recipe.kind.is_written_directly() { 0 } else { full.count() })
        };
        let fewest_faults = network.clusters().iter().map(faults).min().unwrap_or_default();
        let upload = self.id();
        let mut draws = 1..MAX_DRAWS;
        loop {
            let salt = client.runtime().environment.random();
            let is_last = draws.next().is_none();
            let whole = Bytes::from(self.key.seal(&salt, &plain));
            let (record, shards) = SegmentRecord::new(&whole, recipe, upload);
            if is_last || faults(network.cluster_of(&record.key)) <= fewest_faults {
                return (salt, record, Parts { whole, shards });
            }
        }
    }

    async fn place_directly(
        &self,
        record: VerifiedRecord,
        parts: &Parts,
        can_move: bool,
    ) -> Result<Vec<Shortfall>, Error> {
        let planner =
            if let Method::Planned(planner) = &self.method { Some(&**planner) } else { None };
        let delivering = self.client.deliver(record.clone(), parts, &[], planner);
        let (delivered, sent_to_cloud) =
            join(delivering, self.send_to_cloud(&record, parts, planner)).await;
        let (record, held) = sent_to_cloud.and(delivered)?;
        let mut shortfalls = self
            .place(&record, CheckRecord(record.signed().clone()), &Bytes::new(), can_move)
            .await?;
        shortfalls.extend((!self.client.is_complete(&record, &held)).then_some(Shortfall::Holders));
        shortfalls.extend(self.client.exceeded_caps(&record, &record.roster.holders));
        shortfalls
            .extend(planner.is_some_and(|it| !it.is_met_by(&record)).then_some(Shortfall::Target));
        Ok(shortfalls)
    }

    async fn send_to_cloud(
        &self,
        record: &SegmentRecord,
        parts: &Parts,
        planner: Option<&UploadPlanner>,
    ) -> Result<(), Error> {
        let Some(planner) = planner.filter(|_| record.kind.in_cloud() > 0) else { return Ok(()) };
        let folder = self.client.folder(&self.bucket, self.object)?;
        let bytes = record.kind.in_cloud() as usize * record.shard_bytes();
        planner.to_cloud(bytes, folder.put(record, parts)).await
    }

    /// Sends `request` to collect the voters' receipts for the record, and then commits the record.
    /// If `can_move` is set, the segment can go to another home cluster, so this gives up early on
    /// a silent one.
    async fn place(
        &self,
        record: &VerifiedRecord,
        request: impl Call<Reply = Signature>,
        sealed: &Bytes,
        can_move: bool,
    ) -> Result<Vec<Shortfall>, Error> {
        let session = &self.client.0.session;
        let mut attempts = Attempts::new(record.key);

        loop {
            let cluster = session.0.views().cluster_of(&record.key);
            let mut receipts = Vec::new();
            let mut calls = ask_voters(&session.0, &cluster, &request, sealed);
            let tally = Tally::of(&mut calls, &cluster, &attempts, |member, reply| {
                let receipt = reply.result?;
                member
                    .key
                    .verify(cluster.view().network(), &CopyReceipt(record.signed()), &receipt)
                    .map_err(|_| Failure::Lied)?;
                receipts.push((member.key, receipt));
                Ok(())
            });
            let mut tally = tally.await;
            if let Some(verdict) = session.conclude(&cluster, &mut tally, Refusal::is_transient) {
                verdict?;
                let (recorded, has_all) =
                    beside_stragglers(calls, self.record(record, receipts)).await;
                let lacks_copy = !record.kind.has_roster() && (tally.has_failures() || !has_all);
                match recorded {
                    Ok(mut shortfalls) => {
                        shortfalls.extend(lacks_copy.then_some(Shortfall::Copies));
                        return Ok(shortfalls);
                    }
                    // The voters have changed, and those receipts are no longer a quorum of them.
                    Err(Error::Refused(Refusal::OutOfStep)) => {}
                    Err(error) => return Err(error),
                }
            } else {
                drop(calls);
            }
            session.recover(&mut attempts, &cluster, &tally).await?;
            if can_move
                && tally.lacks_quorum
                && session.0.views().cluster_of(&record.key) == cluster
            {
                return Err(unavailable(&session.0, &cluster, String::new()));
            }
        }
    }

    /// Commits the record and has the shards sent out. Returns the write's shortfalls.
    async fn record(
        &self,
        record: &VerifiedRecord,
        receipts: Vec<Vote>,
    ) -> Result<Vec<Shortfall>, Error> {
        let before = self.client.peers().views().cluster_of(&record.key);
        let operation =
            Operation::Record { record: record.signed().clone(), receipts: receipts.clone() };
        let is_registered = match self.client.0.session.submit(&operation).await {
            // The segment is already recorded with another roster, which may not list the nodes
            // that actually hold it.
            Err(Error::Refused(Refusal::Superseded)) if record.kind.is_written_directly() => {
                self.client.impose(record).await.map(|()| false)?
            }
            Err(Error::Refused(Refusal::Superseded)) => false,
            outcome => outcome?,
        };
        let mut shortfalls = Vec::from_iter((!is_registered).then_some(Shortfall::Registration));

        if record.kind.is_written_directly() {
            return Ok(shortfalls);
        }

        // The voters that signed receipts have the copy, even if they have stopped being voters
        // since.
        let senders = before
            .view()
            .members()
            .iter()
            .filter(|member| receipts.iter().any(|(key, _)| *key == member.contact.key));
        let mut senders = self.client.peers().nearest_first(senders, &record.key);
        // At least one of these senders is honest, so asking more would only repeat its failure.
        senders.truncate(before.tolerated_liars() + 1);
        let request = Disperse { segment: record.key, receipts };
        for _ in 0..MAX_DISPERSALS {
            let network = self.client.network();
            if !record.kind.has_roster()
                && placement::of_shards(&network, record, Choice::First).is_empty()
            {
                return Ok(shortfalls);
            }
            let dispersed =
                race(self.client.peers(), &self.client.0.dispersal, &senders, |sender| {
                    self.disperse(sender, record, request.clone())
                });
            if let Ok(holders) = dispersed.await {
                shortfalls.extend(self.client.exceeded_caps(record, &holders));
                return Ok(shortfalls);
            }
            if self.client.network() == network {
                break;
            }
        }
        shortfalls.push(if record.kind.has_roster() {
            Shortfall::Holders
        } else {
            Shortfall::Shards
        });
        Ok(shortfalls)
    }

    /// Asks `sender` to send out the shards, and returns who signed for each place on the roster. Succeeds
    /// if the receipts cover enough shards to decode the segment or, in a class with a roster,
    /// cover the whole roster.
    async fn disperse(
        &self,
        sender: &Contact,
        record: &SegmentRecord,
        request: Disperse,
    ) -> Result<Vec<Option<Id>>, Failure> {
        let peers = self.client.peers();
        let started = Instant::now();
        let (mut receipts, _) = peers.call(sender, request).await?;
        let network = self.client.network();
        let parts = record.kind.copies() + record.shards() as usize;
        receipts.truncate(2 * parts * usize::from(network.settings().holders_per_shard));
        receipts.retain(|receipt| {
            receipt.verify(network.id()).is_ok_and(|said| said.segment == record.key)
        });

        // The sender has just heard from each holder, so it can prove any newer view that a holder
        // is in.
        let mut holders =
            Vec::from_iter(receipts.iter().map(|receipt| receipt.unverified().holder));
        holders.retain(|(id, epoch)| *epoch > network.cluster_of(id).view().epoch());
        holders.sort();
        holders.dedup_by_key(|(_, epoch)| *epoch);
        join_all(holders.iter().map(|(id, _)| peers.learn_from(sender, *id))).await;
        let signer = |place: usize| {
            let mut said = receipts.iter().rev().map(|receipt| receipt.unverified());
            let found = said.find(|said| match place.checked_sub(record.kind.copies()) {
                Some(index) => said.holding.shards.contains(&(index as u32)),
                None => said.holding.is_whole,
            });
            found.map(|said| said.holder.0)
        };
        let signers = Vec::from_iter((0..record.roster.holders.len()).map(signer));
        if self.is_covered(record, &receipts) {
            return Ok(signers);
        }
        let places = placement::places(&self.client.network(), record, Choice::First).into_iter();
        peers.survey(places.filter(|_| network.clusters().len() > 1), started, VIEW_TIMEOUT).await;
        self.is_covered(record, &receipts).then_some(signers).ok_or(Refusal::Missing.into())
    }

    /// Whether `receipts` show that the segment is stored. Without a roster, a receipt counts only
    /// for the shards that its signer is the first or second choice to hold.
    fn is_covered(&self, record: &SegmentRecord, receipts: &[Receipt]) -> bool {
        let network = self.client.network();
        let mut held = BTreeSet::new();
        if record.kind.has_roster() {
            // The home cluster may have replaced some holders. If it had too few other nodes, it
            // may have given some holders extra shards.
            let receipts =
                Vec::from_iter(receipts.iter().filter(|it| delivery::is_of_member(&network, it)));
            let signers = BTreeSet::from_iter(receipts.iter().map(|it| it.signer()));
            let holdings = || receipts.iter().map(|it| &it.unverified().holding);
            held.extend(
                holdings().flat_map(|it| &it.shards).filter(|index| **index < record.shards()),
            );
            let with_copy = receipts.iter().filter(|it| it.unverified().holding.is_whole);
            let copies = BTreeSet::from_iter(with_copy.map(|it| it.signer())).len();
            let mut all = vec![Holding::WHOLE; copies.min(record.kind.copies())];
            all.push(Holding { is_whole: false, shards: held.into_iter().collect() });
            return 2 * signers.len() > record.shares().len()
                && self.client.is_complete(record, &all);
        }
        [Choice::First, Choice::Second].into_iter().any(|choice| {
            let assignments = placement::of_shards(&network, record, choice);
            for receipt in receipts {
                let due = placement::share(&assignments, receipt.signer()).shards.into_iter();
                held.extend(
                    due.filter(|index| receipt.unverified().holding.shards.contains(index)),
                );
            }
            record.decodes(held.iter().copied())
        })
    }
}

/// Runs `work` while the remaining voters answer. Also returns whether every one of those voters
/// has stored its copy, or is up and so will fetch the copy later.
async fn beside_stragglers<T>(
    mut calls: FanOut<'_, Result<Reply<Signature>, Failure>>,
    work: impl Future<Output = T>,
) -> (T, bool) {
    calls.wind_down(GRACE);
    let mut work = pin!(work);
    let mut has_all = true;
    let is_receipt = |reply: Result<Reply<_>, _>| reply.is_ok_and(|reply| reply.result.is_ok());
    let outcome = loop {
        tokio::select! {
            biased;
            outcome = &mut work => break outcome,
            Some((_, reply)) = calls.next_of_any() => has_all &= is_receipt(reply),
        }
    };
    while let Some((_, reply)) = calls.next().await {
        has_all &= is_receipt(reply);
    }
    let is_up = |it: &Contact| matches!(calls.peers().health(&it.key), Health::Up | Health::Slow);
    (outcome, has_all && calls.unanswered().all(is_up))
}
