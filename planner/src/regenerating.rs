//! What repair costs with a minimum-storage regenerating code and a cache, after Chen and Yuan.
//! Costs are shares of the data's size.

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
