//! Inspecting, verifying and repairing the stored copies and shards of an object.

use std::collections::{BTreeMap, BTreeSet};

use datacube_overlay::{Id, Label, Member};
use datacube_protocol::Error;
use datacube_protocol::messages::{GetBody, GetHoldings, MAX_ITEMS, Offer};
use datacube_protocol::placement::{self, Assignments, Choice, Fleet, Preferences, roster};
use datacube_protocol::records::{
    BodyKey, Holding, Item, Layout, Placement, Profile, SegmentRecord, VerifiedRecord,
};
use datacube_protocol::sync::lock;
use datacube_protocol::views::Network;
use futures_util::future::{BoxFuture, join};
use futures_util::{StreamExt, stream};
use tokio::time::{Instant, timeout};

use super::encodings::unused_shards;
use super::object::Object;
use super::survival::{SegmentStat, Survival};
use crate::client::Client;
use crate::encryption::sealed_bytes;
use crate::options::PutOptions;
use crate::quorum::record_segment;
use crate::routing::VIEW_TIMEOUT;
use crate::transfer::challenge;

const RECORDS_AT_ONCE: usize = 16;
const CALLS_AT_ONCE: usize = 32;
const PROOF_TIMEOUT: std::time::Duration = std::time::Duration::from_secs(30);

/// Where an object is stored, according to the nodes that answer.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stat {
    /// The home cluster of the object's bucket, which stores the object's name record.
    pub home: Label,
    /// The total size of the object's copies and shards, in bytes.
    pub stored_bytes: u64,
    /// The degraded holders: nodes that should have a copy or shards of the object, but did not
    /// report all of them or, when verifying, did not prove them.
    pub short_holders: BTreeSet<Id>,
    /// For a `private` object, what is wrong with its shards in the owner's cloud bucket, if
    /// anything.
    pub cloud_fault: Option<String>,
    /// Whether the writer of an `erasure` object got some parity wrong, so that lost shards cannot be
    /// rebuilt. Only verifying finds this out, and only once a node has reported it.
    pub has_bad_encoding: bool,
    /// The object's data segments in order, and then any index segments that list them. An inline
    /// object (up to 4 KiB, stored with its name) has no segments.
    pub segments: Vec<SegmentStat>,
    /// For an inline object, the nodes that have its body.
    pub inline_copies: Vec<Id>,
    /// The further failures that the object would survive. `None` if the object is unreadable.
    pub survives: Option<Survival>,
}

impl Stat {
    /// Whether the object has all the redundancy that its class calls for, as far as the size of
    /// the network allows.
    pub fn is_healthy(&self) -> bool {
        self.short_holders.is_empty() && self.cloud_fault.is_none() && !self.has_bad_encoding
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Depth {
    Claims,
    Verify,
    /// Verifies, and then repairs the degraded holders. The resulting `Stat` shows the state before
    /// the repair.
    Repair,
}

/// A segment or an inline body, with what it is checked against.
enum Piece {
    Segment(Box<VerifiedRecord>),
    Body(BodyKey, Id),
}

/// What each node has of one piece.
type Holders = BTreeMap<Id, Holding>;

impl Piece {
    fn record(&self) -> Option<&VerifiedRecord> {
        if let Self::Segment(record) = self { Some(record) } else { None }
    }

    fn item(&self) -> Item {
        match self {
            Self::Segment(record) => Item::Segment(record.key),
            Self::Body(key, _) => Item::Body(key.clone()),
        }
    }

    fn assignments<'a>(&self, network: &'a Network) -> Assignments<'a> {
        match self {
            Self::Segment(record) => placement::of_segment(network, record),
            Self::Body(key, _) => placement::of_body(network, key),
        }
    }

    /// The nodes that lack a copy or shards that they should hold, either now or once the roster is
    /// revised. A segment that is only being moved has none.
    fn degraded_holders(&self, fleet: &Fleet, holders: &Holders) -> BTreeSet<Id> {
        let due = match self {
            Self::Segment(record) if record.kind.has_roster() => {
                let next = roster::next(fleet, record, &Preferences::default());
                if next.is_none() && roster::is_as_safe_as_listed(fleet, record, holders) {
                    return BTreeSet::new();
                }
                next.map_or(record.shares(), |next| next.shares(record.kind.copies()))
            }
            _ => self
                .assignments(&fleet.network)
                .into_iter()
                .map(|(member, due)| (member.id, due))
                .collect(),
        };
        let has = |id: &Id, due: &Holding| {
            holders.get(id).is_some_and(|held| due.without(held).is_empty())
        };
        due.into_iter().filter(|(id, due)| !has(id, due)).map(|(id, _)| id).collect()
    }

    /// Positions in the clusters that hold this piece.
    fn places(&self, network: &Network) -> Vec<Id> {
        let home = self.item().position();
        let others = match self {
            Self::Segment(record) => placement::places(network, record, Choice::First),
            Self::Body(..) => network.cluster_of(&home).view().span().borders().into(),
        };
        [others, vec![home]].concat()
    }
}

impl Client {
    /// Reports where `object` is stored, by asking every node in the clusters that should hold it.
    /// Nodes answer from their indexes, and read no data.
    pub async fn stat(&self, object: &Object) -> Result<Stat, Error> {
        self.examine(object, Depth::Claims).await
    }

    /// Like [`stat`](Self::stat), but counts only the data that each node reads back from disk and
    /// proves.
    pub async fn verify(&self, object: &Object) -> Result<Stat, Error> {
        self.examine(object, Depth::Verify).await
    }

    /// Asks every degraded holder to fetch its missing data now, and then [verifies](Self::verify)
    /// the object.
    ///
    /// For a `private` object, this client regenerates the shards itself, and replaces the holders
    /// that do not answer. If holders have left the network and no unused node can replace them,
    /// the client [converts](Self::convert) the object to a new plan, with the availability target
    /// of its bucket. It also writes an `erasure` object again if its encoding is bad.
    pub async fn repair(&self, object: &Object) -> Result<Stat, Error> {
        let stat = match self.examine(object, Depth::Repair).await? {
            stat if stat.is_healthy() => return Ok(stat),
            _ => self.verify(object).await?,
        };
        let has_departed = |id: &Id| self.network().member(id).is_none();
        let is_planned =
            Profile::of(object.class()).is_some_and(|it| it.placement == Placement::OwnersPlan);
        let needs_rewrite =
            stat.has_bad_encoding || (is_planned && stat.short_holders.iter().any(has_departed));
        if !needs_rewrite || !object.is_latest() || object.token.owner != self.owner() {
            return Ok(stat);
        }
        Box::pin(
            self.convert(
                object,
                &PutOptions { class: Some(object.class()), ..PutOptions::default() },
            ),
        )
        .await?;
        self.verify(&self.open(object.name()).await?).await
    }

    fn examine<'a>(
        &'a self,
        object: &'a Object,
        depth: Depth,
    ) -> BoxFuture<'a, Result<Stat, Error>> {
        Box::pin(async move {
            let started = Instant::now();
            let home = object.name().bucket().position();
            let (stored_bytes, short_holders, segments, inline_copies) = Default::default();
            let mut stat = Stat {
                home: Label::ROOT,
                stored_bytes,
                short_holders,
                cloud_fault: None,
                has_bad_encoding: false,
                segments,
                inline_copies,
                survives: Some(Survival::ANYTHING),
            };
            if let (Layout::Inline { hash }, Some((key, _))) =
                (&object.manifest.layout, &object.body)
            {
                self.peers().survey([home], started, VIEW_TIMEOUT).await;
                self.add(&mut stat, object, vec![Piece::Body(key.clone(), *hash)], depth, started)
                    .await?;
            }
            for keys in self.segment_keys(object).await?.chunks(MAX_ITEMS) {
                self.peers().survey(keys.iter().copied(), started, VIEW_TIMEOUT).await;
                let records = stream::iter(keys.iter().copied())
                    .map(|key| self.0.fetcher.record(key, &object.token.owner));
                let records: Vec<_> = records.buffered(RECORDS_AT_ONCE).collect().await;
                let piece = |(record, key): (Option<_>, &Id)| {
                    record.map(Box::new).map(Piece::Segment).ok_or(Error::Unreadable(*key))
                };
                let pieces = records.into_iter().zip(keys).map(piece).collect::<Result<_, _>>();
                self.add(
                    &mut stat,
                    object,
                    self.unless_replaced(object, pieces).await?,
                    depth,
                    started,
                )
                .await?;
            }
            stat.home = self.network().cluster_of(&home).view().label();
            Ok(stat)
        })
    }

    async fn segment_keys(&self, object: &Object) -> Result<Vec<Id>, Error> {
        let layout = &object.manifest.layout;
        let mut extents = self.all_extents(&object.token, object.class(), layout).await?;
        if let Layout::Indexed(indexes) = layout {
            extents.extend(indexes.iter().map(|index| index.extent));
        }
        Ok(extents.iter().map(|extent| extent.segment).collect())
    }

    async fn add(
        &self,
        stat: &mut Stat,
        object: &Object,
        pieces: Vec<Piece>,
        depth: Depth,
        since: Instant,
    ) -> Result<(), Error> {
        let known = self.network();
        self.peers()
            .survey(pieces.iter().flat_map(|piece| piece.places(&known)), since, VIEW_TIMEOUT)
            .await;
        let network = self.network();
        let places = pieces.iter().flat_map(|piece| piece.places(&network)).collect();
        let (holders, ()) =
            join(self.holders(&network, &pieces, depth), self.peers().survey_traits(places, since))
                .await;
        if depth != Depth::Claims && !stat.has_bad_encoding {
            let records = pieces.iter().filter_map(Piece::record);
            stat.has_bad_encoding = self.has_bad_encoding(records.collect()).await;
        }
        let fleet = Fleet { network: network.clone(), ..self.peers().views().fleet() };
        for (piece, holders) in pieces.iter().zip(holders) {
            let degraded = piece.degraded_holders(&fleet, &holders);
            stat.short_holders.extend(&degraded);
            let with = |has: &dyn Fn(&Holding) -> bool| {
                Vec::from_iter(holders.iter().filter(|(_, held)| has(held)).map(|(id, _)| *id))
            };
            let copies = with(&|held| held.is_whole);
            let mut lacks_cloud = false;
            let survives = match piece {
                Piece::Body(..) => {
                    stat.stored_bytes += (copies.len()
                        * sealed_bytes(object.size().min(u32::MAX.into()) as usize))
                        as u64;
                    stat.inline_copies = copies;
                    Survival::of(&fleet, &stat.inline_copies, None)
                }
                Piece::Segment(record) => {
                    let key = record.key;
                    let shards = Vec::from_iter(
                        (0..record.shards())
                            .map(|index| with(&|held| held.shards.contains(&index))),
                    );
                    let in_cloud = self.in_cloud(stat, object, record, depth).await;
                    lacks_cloud = in_cloud.len() < record.kind.in_cloud() as usize;
                    let count = shards.iter().flatten().count() + in_cloud.len();
                    stat.stored_bytes += (copies.len() * record.bytes as usize
                        + count * record.shard_bytes())
                        as u64;
                    let segment = SegmentStat {
                        key,
                        home: network.cluster_of(&key).view().label(),
                        copies,
                        shards,
                        in_cloud,
                        unused: unused_shards(record),
                    };
                    let survives = Survival::of(&fleet, &segment.copies, Some((record, &segment)));
                    stat.segments.push(segment);
                    survives
                }
            };
            stat.survives = stat.survives.zip(survives).map(|(one, other)| one.least(other));
            match piece {
                _ if depth != Depth::Repair || (degraded.is_empty() && !lacks_cloud) => {}
                Piece::Segment(record) if record.kind.is_repaired_by_owner() => {
                    self.regenerate(record, self.folder_of(&object.token), &degraded, lacks_cloud)
                        .await?;
                }
                _ => self.repair_holders(piece, &degraded).await,
            }
        }
        Ok(())
    }

    /// The indices of a segment's shards that the owner's cloud has. Records any fault in `stat`.
    async fn in_cloud(
        &self,
        stat: &mut Stat,
        object: &Object,
        record: &SegmentRecord,
        depth: Depth,
    ) -> Vec<u32> {
        const LACKS: &str = "the cloud lacks some of its shards";
        // If the cloud could not be used for one segment, do not try it again for every other.
        if record.kind.in_cloud() == 0
            || stat.cloud_fault.as_ref().is_some_and(|fault| fault != LACKS)
        {
            return Vec::new();
        }
        let held =
            async { self.folder_of(&object.token)?.holding(record, depth != Depth::Claims).await }
                .await;
        match &held {
            Ok(held) if held.len() == record.kind.in_cloud() as usize => {}
            Ok(_) => stat.cloud_fault = Some(LACKS.into()),
            Err(error) => stat.cloud_fault = Some(error.to_string()),
        }
        held.unwrap_or_default()
    }

    /// What the members of the clusters that hold `pieces` have of each.
    async fn holders(&self, network: &Network, pieces: &[Piece], depth: Depth) -> Vec<Holders> {
        let places = pieces.iter().flat_map(|piece| piece.places(network));
        let spans =
            BTreeSet::from_iter(places.map(|place| network.cluster_of(&place).view().span()));
        let members = Vec::from_iter(
            spans.iter().flat_map(|span| network.cluster_of(&span.first()).view().members()),
        );
        let (said, _) = self
            .peers()
            .ask_all(members.clone(), GetHoldings(pieces.iter().map(Piece::item).collect()))
            .await;
        let claims = members.iter().flat_map(|member| {
            let holdings =
                said.get(&member.id).into_iter().flatten().take(pieces.len()).enumerate();
            holdings
                .filter(|(_, held)| !held.is_empty() && held.is_well_formed())
                .map(|(at, held)| (at, *member, held.clone()))
        });
        let mut claims = Vec::from_iter(claims);
        let mut holders = vec![Holders::new(); pieces.len()];
        claims.sort_by_key(|(at, ..)| *at);
        // A holder that has timed out once is not asked for further proofs.
        let stalled = &std::sync::Mutex::new(BTreeSet::new());
        let checks = Vec::from_iter(claims.into_iter().map(|(at, member, claim)| async move {
            let shown = match depth {
                Depth::Claims => Some(claim),
                _ if lock(stalled).contains(&member.id) => None,
                _ => timeout(PROOF_TIMEOUT, self.shown(&pieces[at], member, claim)).await.ok(),
            };
            lock(stalled).extend(shown.is_none().then_some(member.id));
            (at, member.id, shown.unwrap_or_default())
        }));
        for (at, id, held) in
            stream::iter(checks).buffer_unordered(CALLS_AT_ONCE).collect::<Vec<_>>().await
        {
            holders[at].insert(id, held);
        }
        holders
    }

    /// The part of `claim` that `holder` can prove.
    async fn shown(&self, piece: &Piece, holder: &Member, claim: Holding) -> Holding {
        let peers = self.peers();
        let holder = &holder.contact;
        let mut shown = Holding::default();
        match piece {
            Piece::Body(key, hash) => {
                shown.is_whole = peers
                    .call(holder, GetBody(key.clone()))
                    .await
                    .is_ok_and(|((), body)| Id::of(&body) == *hash);
            }
            Piece::Segment(record) => {
                shown.is_whole =
                    claim.is_whole && challenge::copy(peers, holder, record).await.is_ok();
                if !claim.shards.is_empty() {
                    shown.shards = challenge::shards(peers, holder, record, &claim.shards)
                        .await
                        .unwrap_or_default();
                }
            }
        }
        shown
    }

    /// The same segment with its next roster, if a revision is due and the home cluster commits it.
    async fn revise(&self, piece: &Piece) -> Option<Piece> {
        let Piece::Segment(record) = piece else { return None };
        let next = roster::next(&self.peers().views().fleet(), record, &Preferences::default())?;
        let next = record.with_roster(next);
        record_segment(self.peers(), next.signed()).await.ok().map(|()| Piece::Segment(next.into()))
    }

    /// Offers each degraded holder its missing data. Failures are ignored here, and show up when
    /// the object is verified again.
    async fn repair_holders(&self, piece: &Piece, degraded: &BTreeSet<Id>) {
        let network = self.network();
        let revised = self.revise(piece).await;
        let piece = revised.as_ref().unwrap_or(piece);
        let degraded = Vec::from_iter(
            piece
                .assignments(&network)
                .into_iter()
                .filter(|(holder, _)| degraded.contains(&holder.id)),
        );
        let peers = self.peers();
        let record = piece.record();
        let offer = |(holder, due): &(&Member, Holding)| {
            let offer = Offer {
                item: piece.item(),
                holding: due.clone(),
                record: record.map(|record| record.signed().clone().into()),
                is_handover: true,
            };
            let holder = holder.contact.clone();
            async move { !peers.may_be_up(&holder) || peers.call(&holder, offer).await.is_ok() }
        };
        let offer_all = || futures_util::future::join_all(degraded.iter().map(offer));
        // An offer failed, so the home cluster and all its guardians may have lost the record.
        // Commit the record again, and repeat the offers.
        if let Some(record) = offer_all().await.contains(&false).then_some(record).flatten()
            && record_segment(peers, &record.signed().amended(record.afresh())).await.is_ok()
        {
            offer_all().await;
        }
    }
}
