//! What an object could lose and still be read, given who has what now.

use std::collections::{BTreeMap, BTreeSet};

use datacube_codec::lt;
use datacube_overlay::{Id, Label};
use datacube_protocol::records::{Coding, SegmentRecord};
use datacube_protocol::views::Network;

/// What the data of an object could lose in the next instant, and still be read.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Survival {
    /// Any nodes, up to this many. It may well survive more.
    pub nodes: usize,
    /// Any one whole cluster.
    pub cluster: bool,
    /// The whole core of any one cluster.
    pub core: bool,
    /// The owner's cloud, while the nodes stay.
    pub cloud: bool,
}

impl Survival {
    pub(super) const ANYTHING: Self =
        Self { nodes: usize::MAX, cluster: true, core: true, cloud: true };

    pub(super) fn least(self, other: Self) -> Self {
        Self {
            nodes: self.nodes.min(other.nodes),
            cluster: self.cluster && other.cluster,
            core: self.core && other.core,
            cloud: self.cloud && other.cloud,
        }
    }

    /// Of a piece with these `copies`, which is a `segment` or else an inline body.
    pub(super) fn of(
        network: &Network,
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
        // To lose it takes every copy, and then so many more.
        let is_copy = |id: &Id| copies.contains(id);
        let others =
            shards.iter().map(|holders| Vec::from_iter(holders.iter().filter(|id| !is_copy(id))));
        let more = match segment.filter(|_| decodes(&is_copy, in_cloud)) {
            None => 0,
            Some((record, _)) => match record.kind.profile().coding {
                Coding::Regenerating => by_count(others, record.sufficient()),
                Coding::Lt => {
                    by_count(others, lt::STANDARD_NEEDED.saturating_sub(in_cloud.len() as u32))
                        .max(1)
                }
                Coding::None | Coding::Online => by_rank(others.collect(), |lost| {
                    decodes(&|id| is_copy(id) || lost.contains(&id), &[])
                }),
            },
        };
        // Only a loss that takes every copy can matter.
        let at_risk =
            copies.iter().take(1).chain(shards.iter().flatten().filter(|_| copies.is_empty()));
        let views = BTreeMap::from_iter(
            at_risk.map(|id| network.cluster_of(id).view()).map(|view| (view.span(), view)),
        );
        Some(Self {
            nodes: (copies.len() + more).checked_sub(1)?,
            cluster: views.values().all(|view| survives(&|id| view.span().contains(id))),
            core: views
                .values()
                .all(|view| survives(&|id| view.core().any(|member| member.id == *id))),
            cloud: in_cloud.is_empty() || decodes(&|_| false, &[]),
        })
    }
}

/// How few of the shards' holders it takes to leave fewer than `needed`.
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

/// The same, up to three, where it depends on which they are. `bears` says whether a loss is safe.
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

/// Where one segment is.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct SegmentStat {
    /// The hash of its owner and its record.
    pub key: Id,
    /// The cluster that owns that key.
    pub home: Label,
    /// The nodes that have it whole.
    pub copies: Vec<Id>,
    /// For each shard, by index, the nodes that have it.
    pub shards: Vec<Vec<Id>>,
    /// The shards that the owner's cloud has.
    pub in_cloud: Vec<u32>,
}
