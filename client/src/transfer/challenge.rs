//! Challenges a holder to prove that it has its data, by sending one random block and its Merkle
//! proof. The holder has to read the whole copy or shard to build the proof, so an honest holder
//! also finds any bit rot.

use datacube_overlay::Contact;
use datacube_protocol::messages::{GetBlocks, Prove};
use datacube_protocol::records::SegmentRecord;

use crate::rpc::{Failure, Peers};

pub async fn copy(peers: &Peers, holder: &Contact, record: &SegmentRecord) -> Result<(), Failure> {
    let leaves = record.leaves();
    let first =
        u32::from(u16::from_le_bytes(peers.runtime().environment.random())) % leaves.count as u32;
    let (proof, block) =
        peers.call(holder, GetBlocks { segment: record.key, first, count: 1 }).await?;
    leaves.verify(&record.root, (first, 1), &block, &proof).then_some(()).ok_or(Failure::Lied)
}

/// Returns the `indices` of the shards that `holder` proves. A missing shard is left out, but a
/// wrong proof fails the whole challenge.
pub async fn shards(
    peers: &Peers,
    holder: &Contact,
    record: &SegmentRecord,
    indices: &[u32],
) -> Result<Vec<u32>, Failure> {
    let per_shard = record.blocks_per_shard();
    let pick =
        |index: &u32| (*index, peers.runtime().environment.random::<1>()[0] % per_shard as u8);
    let picks = Vec::from_iter(indices.iter().map(pick));
    let (proofs, body) =
        peers.call(holder, Prove { segment: record.key, blocks: picks.clone() }).await?;
    let mut rest = &body[..];
    let shown = picks.into_iter().zip(proofs).filter_map(|(pick, proof)| Some((pick, proof?)));
    let check = |((index, at), proof): ((u32, u8), Vec<_>)| {
        let block = rest.split_off(..record.block_range(at.into()).len());
        let is_genuine = block.is_some_and(|it| record.is_block(index, at.into(), it, &proof));
        is_genuine.then_some(index).ok_or(Failure::Lied)
    };
    shown.map(check).collect()
}
