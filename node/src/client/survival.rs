//! What an object could lose and still be read, given who has what now.

use std::collections::BTreeSet;

use datacube_overlay::Id;

use crate::network::Network;
use crate::records::graph_of;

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
}

impl Survival {
    pub(super) const ANYTHING: Self = Self { nodes: usize::MAX, cluster: true, core: true };

    pub(super) fn least(self, other: Self) -> Self {
        Self {
            nodes: self.nodes.min(other.nodes),
            cluster: self.cluster && other.cluster,
            core: self.core && other.core,
        }
    }

    /// Of a piece with these `copies`. For a segment, `shards` is its key and each shard's holders.
    pub(super) fn of(
        network: &Network,
        copies: &[Id],
        shards: Option<(Id, &[Vec<Id>])>,
    ) -> Option<Self> {
        let (graph, shards) =
            (shards.map(|(key, _)| graph_of(&key)), shards.map_or(&[][..], |(_, shards)| shards));
        let decodes_without = |is_lost: &dyn Fn(&Id) -> bool| {
            let left = (0..)
                .zip(shards)
                .filter(|(_, holders)| !holders.iter().all(is_lost))
                .map(|(index, _)| index);
            graph.as_ref().is_some_and(|graph| graph.decodes(left))
        };
        let survives =
            |is_lost: &dyn Fn(&Id) -> bool| !copies.iter().all(is_lost) || decodes_without(is_lost);
        // To lose it takes every copy, and then so many more.
        let is_copy = |id: &Id| copies.contains(id);
        let others = BTreeSet::from_iter(
            shards.iter().map(|holders| Vec::from_iter(holders.iter().filter(|id| !is_copy(id)))),
        );
        let alone = Vec::from_iter(
            others.iter().filter(|holders| holders.len() == 1).map(|holders| holders[0]),
        );
        let twins = others
            .iter()
            .filter(|holders| holders.len() == 2)
            .map(|holders| [holders[0], holders[1]]);
        let pairs = alone.iter().flat_map(|one| {
            alone.iter().filter(move |other| one < other).map(|other| [*one, *other])
        });
        let bears = |lost: [&Id; 2]| decodes_without(&|id| is_copy(id) || lost.contains(&id));
        let more = match decodes_without(&is_copy) {
            false => 0,
            true if !alone.iter().all(|one| bears([one, one])) => 1,
            true if !twins.chain(pairs).all(bears) => 2,
            true => 3,
        };
        let home = copies.first().map(|id| network.owner(id).view());
        let mut views = BTreeSet::from_iter(
            shards
                .iter()
                .flatten()
                .filter(|_| home.is_none())
                .map(|id| network.owner(id).view().span()),
        );
        views.extend(home.map(|view| view.span()));
        let views = || views.iter().map(|span| network.owner(&span.first()).view());
        Some(Self {
            nodes: (copies.len() + more).checked_sub(1)?,
            cluster: views().all(|view| survives(&|id| view.span().contains(id))),
            core: views().all(|view| survives(&|id| view.core().any(|member| member.id == *id))),
        })
    }
}
