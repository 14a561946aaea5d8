//! Where reads and repairs go with a minimum-storage regenerating code and a cache, and what that
//! costs, after Chen and Yuan. Costs are fractions of the data's size.

/// A way to get shards that a node should hold, and does not.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Way {
    /// It has the data in its own cache.
    OwnCache,
    /// The last node to read the data makes them from its cache.
    LastReader,
    /// A node that used to hold them still does.
    FormerHolder,
    /// Each of enough helpers sends one block.
    Regeneration,
    /// It decodes the data.
    Reconstruction,
}

impl Way {
    /// The ways to try in turn for so many `lost` shards. Beyond a few, decoding moves less than
    /// regenerating does.
    pub fn in_turn(needed: u32, helpers: u32, lost: u32) -> impl Iterator<Item = Self> {
        let is_cheaper = f64::from(lost) * regeneration_cost(needed, helpers) < 1.0;
        let ways = [Self::OwnCache, Self::LastReader, Self::FormerHolder].into_iter();
        ways.chain(is_cheaper.then_some(Self::Regeneration)).chain([Self::Reconstruction])
    }
}

/// The nodes to read through, in turn: the last to read the data, and then the `others`.
pub fn relays<T: Clone + PartialEq>(
    last_reader: Option<T>,
    others: impl Iterator<Item = T>,
) -> impl Iterator<Item = T> {
    last_reader.clone().into_iter().chain(others.filter(move |it| Some(it) != last_reader.as_ref()))
}

/// The cost of regenerating one shard from `helpers`, where any `needed` shards decode.
pub fn regeneration_cost(needed: u32, helpers: u32) -> f64 {
    let (k, d) = (f64::from(needed), f64::from(helpers));
    d / (k * (d - k + 1.0))
}

/// The mean cost of a repair. The shares are of those made from the last reader's cache, by
/// regeneration, and by reconstruction. The rest are from the node's own cache, and free.
pub fn mean_repair_cost(
    needed: u32,
    helpers: u32,
    [cached, regenerated, reconstructed]: [f64; 3],
) -> f64 {
    cached / f64::from(needed) + regenerated * regeneration_cost(needed, helpers) + reconstructed
}
