//! The regenerating and LT codes.
#![cfg(test)]

use datacube_codec::online::{Graph, Rank};
use datacube_codec::regenerating::{Code, MAX_SHARDS};
use datacube_codec::{Error, Scheme, lt};
use proptest::prelude::*;

fn data(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    blake3::Hasher::new().finalize_xof().fill(&mut bytes);
    bytes
}

fn key(seed: u32) -> [u8; 32] {
    blake3::hash(&seed.to_le_bytes()).into()
}

fn all_shards(code: &Code, data: &[u8], count: u32) -> Vec<Vec<u8>> {
    let shards = code.shards(data, &Vec::from_iter(0..count)).unwrap();
    shards.chunks(code.shard_bytes(data.len())).map(Vec::from).collect()
}

#[test]
fn every_seven_of_fourteen_shards_decode_and_the_first_seven_are_the_data() {
    let (code, data) = (Code::new(7).unwrap(), data(49 * 64));
    let shards = all_shards(&code, &data, 14);
    assert_eq!(shards[..7].concat(), data);
    for set in (0..1u32 << 14).filter(|set| set.count_ones() == 7) {
        let chosen = (0..14).zip(&shards).filter(|(index, _)| set >> index & 1 == 1);
        assert!(
            code.decode(data.len(), chosen.map(|(index, shard)| (index, &shard[..]))).unwrap()
                == data
        );
    }
    let twice = [0, 1, 2, 3, 4, 5, 5].map(|index| (index, &shards[index as usize][..]));
    assert_eq!(code.decode(data.len(), twice), Err(Error::Undecodable { missing_blocks: 7 }));
}

proptest! {
    #[test]
    fn any_shard_is_regenerated_exactly_from_any_helpers(
        needed in 2..=7u32,
        length in 0..20_000usize,
        order in Just(Vec::from_iter(0..MAX_SHARDS)).prop_shuffle(),
    ) {
        let (code, data) = (Code::new(needed).unwrap(), data(length));
        let (shards, lost) = (all_shards(&code, &data, MAX_SHARDS), order[0]);
        let helpers = &order[1..=code.helpers() as usize];
        let help = Vec::from_iter(helpers.iter().map(|index| code.help(&shards[*index as usize], lost).unwrap()));
        prop_assert!(help.iter().all(|block| block.len() * needed as usize == shards[0].len()));
        let offered = || helpers.iter().copied().zip(help.iter().map(Vec::as_slice));
        prop_assert_eq!(&code.regenerate(length, lost, offered()).unwrap(), &shards[lost as usize]);
        prop_assert!(code.regenerate(length, lost, offered().skip(1)).is_err());
        let some = order[..needed as usize].iter().map(|index| (*index, &shards[*index as usize][..]));
        prop_assert_eq!(code.decode(length, some).unwrap(), data);
    }

    #[test]
    fn an_lt_code_round_trips_from_any_run_of_shards(length in 0..40_000usize, first in 0..1000u32) {
        let (scheme, data, indices) = (Scheme::lt(), data(length), Vec::from_iter(first..first + 40));
        let shards = scheme.shards(&key(first), &data, &indices).unwrap();
        let shards = indices.into_iter().zip(shards.chunks(scheme.shard_bytes(length)));
        prop_assert_eq!(scheme.decode(&key(first), length, shards).unwrap(), data);
    }
}

#[test]
fn bad_input_to_the_regenerating_code_is_an_error() {
    let code = Code::new(7).unwrap();
    assert!([0, 1, 8].iter().all(|needed| Code::new(*needed).is_err()));
    assert!(code.shards(b"x", &[MAX_SHARDS]).is_err() && code.help(&[0; 448], u32::MAX).is_err());
    assert!(code.help(&[], 0).is_err() && code.help(&[0; 8], 0).is_err());
    assert!(code.decode(1, (0..7).map(|index| (index, &[0; 447][..]))).is_err());
    assert!(code.decode(1, (42..49).map(|index| (index, &[0; 448][..]))).is_err());
}

/// Zeros there would be symbols that everyone knows, and then fewer shards would decode.
#[test]
fn an_lt_code_pads_short_data_with_what_no_holder_knows() {
    let shard = |data: &[u8]| Scheme::lt().shards(&key(0), data, &[0]).unwrap();
    let differing = shard(b"a").iter().zip(shard(b"b")).filter(|(a, b)| **a != *b).count();
    assert!(differing > 28, "{differing}");
}

/// `DATACUBE_TRIALS` makes it more.
#[test]
fn the_standard_lt_code_decodes_well_within_its_stated_number_of_shards() {
    let trials = std::env::var("DATACUBE_TRIALS").map_or(300, |trials| trials.parse().unwrap());
    let single = lt::standard().with_blocks_per_shard(1).unwrap();
    let extra = Vec::from_iter(
        (0..trials).map(|seed| Graph::new(&single, key(seed)).sufficient_shards() - 1056),
    );
    let beyond = |symbols| extra.iter().filter(|extra| **extra > symbols).count();
    println!(
        "of {trials}, more than 0, 8, 16... extra symbols: {:?}",
        Vec::from_iter((0..=96).step_by(8).map(beyond))
    );
    assert_eq!(beyond(lt::STANDARD_NEEDED * 32 - 1056), 0);

    let graph = Graph::new(&lt::standard(), key(0));
    let mut rank = Rank::new(&graph);
    (0..32).for_each(|shard| _ = rank.add_shard(shard));
    assert!(rank.missing_blocks() >= 32);
}

/// Stored shards stop decoding if these ever change.
#[test]
fn golden_bytes_pin_both_codes() {
    let regenerating = (2..=7).map(|needed| Scheme::Regenerating(Code::new(needed).unwrap()));
    let mut hasher = blake3::Hasher::new();
    for scheme in regenerating.chain([Scheme::lt()]) {
        hasher.update(
            &scheme.fingerprint(&scheme.shards(&key(0), &data(10_000), &[0, 7, 13, 47]).unwrap()),
        );
    }
    assert_eq!(&hasher.finalize().to_hex()[..16], "97865d5a5f4cc67a");
}
