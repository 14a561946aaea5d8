//! A check on the model: the same reads through real nodes, in a network that is small and still.

use anyhow::{Result, ensure};
use datacube_node::Class;
use datacube_rig::workload::{SEGMENT_BYTES, get, name, put_as};
use datacube_rig::{Setup, simulate_with};

/// The share of `reads` that a cache serves, after as many to warm them. Each has room for one file.
pub(super) fn hit_rate(seed: u64, nodes: usize, files: usize, reads: usize) -> Result<f64> {
    let mut setup = Setup::of(nodes);
    setup.options.cache_bytes = 2 * SEGMENT_BYTES;
    simulate_with(seed, setup, async |rig| {
        let (client, bytes) = (rig.client(), rig.rng.bytes(SEGMENT_BYTES));
        let names = Vec::from_iter((0..files).map(|file| name(&file.to_string())));
        for name in &names {
            put_as(&client, Class::Archive, name, &bytes).await?;
        }
        rig.until_healthy(&names).await;
        let mut hits = 0;
        for read in 0..2 * reads {
            let before = rig.sim_network().traffic().body_bytes;
            ensure!(
                get(&client, &names[rig.rng.below(files)]).await? == bytes,
                "a read gave the wrong bytes"
            );
            // A miss moves the file nearly twice: as shards to the node, and then whole.
            let is_hit =
                rig.sim_network().traffic().body_bytes - before < SEGMENT_BYTES as u64 * 3 / 2;
            hits += usize::from(is_hit && read >= reads);
        }
        Ok(hits as f64 / reads as f64)
    })
}
