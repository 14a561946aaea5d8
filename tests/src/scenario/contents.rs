//! What the simulator's clients store.

use datacube_rig::SeededRng;
use datacube_rig::workload::SEGMENT_BYTES;

/// Inline, in one segment or in two. They start with their number.
pub(super) fn contents(number: u64) -> Vec<u8> {
    let length = [100, 5000, 4000, SEGMENT_BYTES + 1][number as usize % 4];
    [&number.to_le_bytes()[..], &SeededRng::new(number).bytes(length)].concat()
}
