//! The Reed-Solomon code.
#![cfg(test)]

use datacube_codec::Error;
use datacube_codec::reed_solomon::{Code, MAX_SHARDS};
use proptest::prelude::*;

fn data(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    blake3::Hasher::new().finalize_xof().fill(&mut bytes);
    bytes
}

/// Multiplies in the field of AES by shifting and adding, with none of the crate's tables.
fn times(mut a: u8, b: u8) -> u8 {
    (0..8).fold(0, |sum, bit| {
        let term = a * (b >> bit & 1);
        a = a << 1 ^ ((a >> 7) * 0x1b);
        sum ^ term
    })
}

/// Stored shards stop decoding if this ever changes.
#[test]
fn every_shard_is_what_the_cauchy_matrix_says() {
    let (code, data) = (Code::new(24).unwrap(), data(24 * 64));
    let shards = code.shards(&data, &Vec::from_iter(0..MAX_SHARDS)).unwrap();
    assert_eq!(shards[..data.len()], data);
    let inverse = |a: u8| (1..=255).find(|b| times(a, *b) == 1).unwrap();
    for (index, shard) in (0..=255).zip(shards.chunks(64)).skip(24) {
        let mut expected = [0; 64];
        for (column, block) in (0..).zip(data.chunks(64)) {
            let factor = inverse(index ^ column);
            expected.iter_mut().zip(block).for_each(|(sum, byte)| *sum ^= times(factor, *byte));
        }
        assert_eq!(shard, expected, "{index}");
    }
}

#[test]
fn every_eight_of_sixteen_shards_decode() {
    let (code, data) = (Code::new(8).unwrap(), data(500));
    let shards = code.shards(&data, &Vec::from_iter(0..16)).unwrap();
    for set in (0..1u32 << 16).filter(|set| set.count_ones() == 8) {
        let chosen = (0..16).zip(shards.chunks(64)).filter(|(index, _)| set >> index & 1 == 1);
        assert!(code.decode(data.len(), chosen).unwrap() == data);
    }
}

proptest! {
    #[test]
    fn any_shards_give_the_data_and_any_other_shards(
        needed in prop_oneof![Just(24), 1..MAX_SHARDS],
        length in 0..60_000usize,
        order in Just(Vec::from_iter(0..MAX_SHARDS)).prop_shuffle(),
    ) {
        let (code, data) = (Code::new(needed).unwrap(), data(length));
        let bytes = code.shard_bytes(length);
        let from = &order[..needed as usize];
        let given = code.shards(&data, from).unwrap();
        let decoded = code.decode(length, from.iter().copied().zip(given.chunks(bytes)));
        prop_assert!(decoded.unwrap() == data);

        let to = [order[0], order[100], order[255]];
        let mut made = vec![0; 3 * bytes];
        let (inputs, mut outputs) = (Vec::from_iter(given.chunks(bytes)), Vec::from_iter(made.chunks_mut(bytes)));
        code.transform(from, &to).unwrap().apply(&inputs, &mut outputs).unwrap();
        prop_assert!(made == code.shards(&data, &to).unwrap());
    }
}

#[test]
fn bad_input_is_an_error() {
    let code = Code::new(2).unwrap();
    let shard = &[0; 64][..];
    assert!([0, MAX_SHARDS].iter().all(|needed| Code::new(*needed).is_err()));
    assert!(code.shards(b"x", &[MAX_SHARDS]).is_err());
    assert!(code.decode(1, [(0, shard), (MAX_SHARDS, shard)]).is_err());
    assert!(code.decode(1, [(0, shard), (1, &shard[1..])]).is_err());
    let twice = code.decode(1, [(5, shard), (5, shard)]);
    assert_eq!(twice, Err(Error::Undecodable { missing_blocks: 1 }));
    assert!(code.transform(&[1, 1], &[0]).is_err() && code.transform(&[1], &[0]).is_err());
    let transform = code.transform(&[0, 1], &[2]).unwrap();
    assert!(transform.apply(&[shard], &mut [&mut [0; 64]]).is_err());
    assert!(transform.apply(&[shard, shard], &mut [&mut [0; 63]]).is_err());
}
