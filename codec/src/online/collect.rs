//! Chooses which shards to fetch, from their adjacencies alone.

use super::peeler::Peeler;
use super::{Graph, Rank};
use crate::Error;
use crate::sampler::{Sampler, Stream};

/// A way to choose among available shards.
///
/// The first three are those of Ribeiro and Anceaume (2010), who fetch single check blocks. Where a
/// shard has several, it counts as degree-one if any of its blocks does.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Strategy {
    /// Any order.
    Random,
    /// Shards of degree one, then the rest in any order.
    DegreeOneFirst,
    /// Always a shard whose degree the earlier ones have reduced to one. When there is none,
    /// peeling cannot finish, and any shard is taken.
    DegreeOneOnly,
    /// A set that decodes, and would not without any one of its shards. It favours shards that
    /// come early among those available, so list the cheapest first.
    Minimal,
    /// The order given.
    InOrder,
}

impl Strategy {
    /// The shards to fetch, in order, ending with the one that lets the data be decoded.
    ///
    /// `seed` settles "any order". Fails if all of `available` together do not decode.
    pub fn collect(self, graph: &Graph, available: &[u32], seed: u64) -> Result<Vec<u32>, Error> {
        let set = until_decodable(graph, self.order(graph, available, seed))?;
        Ok(if self == Self::Minimal { without_spares(graph, set) } else { set })
    }

    /// All of `available`, in the order in which this considers them.
    pub fn order(self, graph: &Graph, available: &[u32], seed: u64) -> impl Iterator<Item = u32> {
        let mut order = available.to_vec();
        if !matches!(self, Self::Minimal | Self::InOrder) {
            Sampler::new(graph.key(), Stream::CollectOrder, seed).shuffle(&mut order);
        }
        if self == Self::DegreeOneFirst {
            order.sort_by_cached_key(|&shard| {
                !graph.shard_adjacencies(shard).iter().any(|blocks| blocks.len() == 1)
            });
        }
        let peeled =
            (self == Self::DegreeOneOnly).then(|| peeling_order(graph, std::mem::take(&mut order)));
        peeled.into_iter().flatten().chain(order)
    }
}

fn until_decodable(graph: &Graph, order: impl IntoIterator<Item = u32>) -> Result<Vec<u32>, Error> {
    let mut rank = Rank::new(graph);
    let mut chosen = Vec::new();
    for shard in order {
        rank.add_shard(shard);
        chosen.push(shard);
        if rank.is_full() {
            break;
        }
    }
    rank.require_full().map(|()| chosen)
}

fn peeling_order(graph: &Graph, shards: Vec<u32>) -> impl Iterator<Item = u32> {
    let mut waiting: Vec<_> = shards.into_iter().map(|n| (n, graph.shard_adjacencies(n))).collect();
    let mut peeler = Peeler::new(graph);
    std::iter::from_fn(move || {
        let reduced = waiting.iter().position(|(_, adjacencies)| {
            adjacencies.iter().any(|blocks| peeler.unknowns_among(blocks) == 1)
        });
        let (shard, adjacencies) = waiting.remove(reduced.or((!waiting.is_empty()).then_some(0))?);
        adjacencies.into_iter().for_each(|blocks| peeler.add(blocks));
        Some(shard)
    })
}

/// Drops, latest first, each shard that the others can do without. A shard found necessary stays
/// so as the set shrinks, so one pass is enough.
fn without_spares(graph: &Graph, mut set: Vec<u32>) -> Vec<u32> {
    for at in (0..set.len()).rev() {
        if set.len() <= graph.code().least_shards() as usize {
            break;
        }
        let shard = set.remove(at);
        if !graph.decodes(set.iter().copied()) {
            set.insert(at, shard);
        }
    }
    set
}
