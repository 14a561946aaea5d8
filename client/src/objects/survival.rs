//! Computes which failures an object would survive, given the nodes that hold it now.

use std::collections::{BTreeMap, BTreeSet};

use datacube_codec::lt;
use datacube_overlay::{Id, Label};
use datacube_protocol::placement::Fleet;
use datacube_protocol::records::{Coding, SegmentRecord};

/// The failures that an object's data would survive if they happened now, before any repair.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Survival {
    /// The data survives the loss of any set of this many nodes. This is a lower bound.
    pub nodes: usize,
    /// Whether the data survives the loss of any one site. A node with no site is a site of its own.
    pub site: bool,
    /// Whether the data survives the loss of any one whole cluster.
    pub cluster: bool,
    /// Whether the data survives the loss of the whole core of any one cluster.
    pub core: bool,
    /// Whether the data survives the loss of the owner's cloud bucket, if no node is lost too.
    pub cloud: bool,
}

impl Survival {
    pub(super) const ANYTHING: Self =
        Self { nodes: usize::MAX, site: true, cluster: true, core: true, cloud: true };

    pub(super) fn least(self, other: Self) -> Self {
        Self {
            nodes: self.nodes.min(other.nodes),
            site: self.site && other.site,
            cluster: self.cluster && other.cluster,
            core: self.core && other.core,
            cloud: self.cloud && other.cloud,
        }
    }

    /// The survival of one `segment`, or of an inline body if that is `None`. `copies` are the
    /// nodes that have it whole. Returns `None` if the data is already unreadable.
    pub(super) fn of(
        Fleet { network, traits, .. }: &Fleet,
        copies: &[Id],
        segment: Option<(&SegmentRecord, &SegmentStat)>,
    ) -> Option<Self> {
        let (shards, in_cloud) =
            segment.map_or((&[][..], &[][..]), |(_, stat)| (&stat.shards, &stat.in_cloud));
        let decodes = |is_lost: &dyn Fn(&Id) -> bool, in_cloud: &[u32]| {
            let left = (0..).zip(shards).filter(|(_, holders)| !holders.iter().all(is_lost));
            segment.is_some_and(|(record, _)| {
                record.decodes(left.map(|(index, _)| index).chain(in_cloud.iter().copied()))
            })
        };
        let survives = |is_lost: &dyn Fn(&Id) -> bool| {
            !copies.iter().all(is_lost) || decodes(is_lost, in_cloud)
        };
        // The data is lost only if every copy is lost, and `more` shard holders as well.
        let is_copy = |id: &Id| copies.contains(id);
        let others =
            shards.iter().map(|holders| Vec::from_iter(holders.iter().filter(|id| !is_copy(id))));
        let more = match segment.filter(|_| decodes(&is_copy, in_cloud)) {
            None => 0,
            Some((record, _)) => match record.kind.profile().coding {
                Coding::Regenerating | Coding::ReedSolomon => by_count(others, record.sufficient()),
                Coding::Lt => {
                    by_count(others, lt::STANDARD_NEEDED.saturating_sub(in_cloud.len() as u32))
                        .max(1)
                }
                Coding::None | Coding::Online => by_rank(others.collect(), |lost| {
                    decodes(&|id| is_copy(id) || lost.contains(&id), &[])
                }),
            },
        };
        // Only a loss that includes every copy matters, so if there are copies, checking the first
        // copy's site and cluster is enough.
        let at_risk =
            copies.iter().take(1).chain(shards.iter().flatten().filter(|_| copies.is_empty()));
        let sites = BTreeSet::from_iter(at_risk.clone().map(|id| traits.site(id)));
        let views = BTreeMap::from_iter(
            at_risk.map(|id| network.cluster_of(id).view()).map(|view| (view.span(), view)),
        );
        Some(Self {
            nodes: (copies.len() + more).checked_sub(1)?,
            site: sites.iter().all(|site| survives(&|id| traits.site(id) == *site)),
            cluster: views.values().all(|view| survives(&|id| view.span().contains(id))),
            core: views
                .values()
                .all(|view| survives(&|id| view.core().any(|member| member.id == *id))),
            cloud: in_cloud.is_empty() || decodes(&|_| false, &[]),
        })
    }
}

/// The fewest holders whose loss leaves fewer than `needed` shards.
fn by_count<'a>(shards: impl Iterator<Item = Vec<&'a Id>>, needed: u32) -> usize {
    let mut loads = BTreeMap::new();
    shards
        .filter_map(|holders| holders.first().copied())
        .for_each(|id| *loads.entry(id).or_insert(0) += 1);
    let mut loads = Vec::from_iter(loads.into_values());
    loads.sort_unstable();
    let kept = loads.iter().scan(0, |sum, load| {
        *sum += load;
        Some(*sum)
    });
    kept.filter(|sum| *sum >= needed).count()
}

/// The fewest holders whose loss makes the segment undecodable, counting no higher than three. This
/// is for codes in which decoding depends on which shards are left. `bears` says whether the
/// segment survives the loss of two given nodes.
fn by_rank(shards: BTreeSet<Vec<&Id>>, bears: impl Fn([&Id; 2]) -> bool) -> usize {
    let alone = Vec::from_iter(
        shards.iter().filter(|holders| holders.len() == 1).map(|holders| holders[0]),
    );
    let twins =
        shards.iter().filter(|holders| holders.len() == 2).map(|holders| [holders[0], holders[1]]);
    let pairs = alone
        .iter()
        .flat_map(|one| alone.iter().filter(move |other| one < other).map(|other| [*one, *other]));
    match alone.iter().all(|one| bears([one, one])) {
        false => 1,
        true if !twins.chain(pairs).all(&bears) => 2,
        true => 3,
    }
}

/// Where one segment is stored.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct SegmentStat {
    /// The segment's key, which is the hash of its owner and its record.
    pub key: Id,
    /// The segment's home cluster, which is the cluster that owns its key.
    pub home: Label,
    /// The nodes that have a whole copy of the segment.
    pub copies: Vec<Id>,
    /// For each shard, by index, the nodes that have that shard.
    pub shards: Vec<Vec<Id>>,
    /// The indices of the shards that the owner's cloud bucket has.
    pub in_cloud: Vec<u32>,
    /// The indices of the `erasure` shards that could be made, and that the fleet has no need of.
    pub unused: Vec<u32>,
}
