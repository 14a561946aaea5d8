//! Online codes through their public interface.
#![cfg(test)]

use datacube_codec::Error;
use datacube_codec::online::{Code, Decoder, Encoder, Graph, Rank, Strategy};
use proptest::prelude::{any, prop_assert_eq, proptest};

const STRATEGIES: [Strategy; 4] =
    [Strategy::Random, Strategy::DegreeOneFirst, Strategy::DegreeOneOnly, Strategy::Minimal];

fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof().fill(&mut bytes);
    bytes
}

fn graph(code: &Code, seed: u64) -> Graph {
    Graph::new(code, blake3::hash(&seed.to_le_bytes()).into())
}

fn one_block_a_shard() -> Code {
    Code::standard().with_blocks_per_shard(1).unwrap()
}

fn round_trip(graph: &Graph, data: &[u8], indices: &[u32]) -> Result<Vec<u8>, Error> {
    let shards = Encoder::new(graph, data).shards(indices);
    let mut decoder = Decoder::new(graph, data.len());
    for (&index, shard) in indices.iter().zip(shards.chunks(graph.code().shard_bytes(data.len()))) {
        decoder.add_shard(index, shard)?;
    }
    decoder.finish()
}

#[test]
fn the_decoder_needs_on_average_at_most_three_blocks_beyond_128() {
    let code = one_block_a_shard();
    let mut extra = 0;
    for seed in 0..1000 {
        let (graph, data) = (graph(&code, seed), noise(seed, 8192));
        let encoder = Encoder::new(&graph, &data);
        let blocks: Vec<Vec<u8>> = (0..400).map(|index| encoder.shard(index)).collect();
        let mut decoder = Decoder::new(&graph, data.len());
        let mut used = 0;
        while !decoder.is_ready() {
            decoder.add_shard(used as u32, &blocks[used]).unwrap();
            used += 1;
        }
        assert_eq!(decoder.finish().unwrap(), data, "seed {seed}");
        extra += used - 128;
    }
    println!("mean extra blocks: {}", extra as f64 / 1000.0);
    assert!(extra <= 3 * 1000, "{extra} extra blocks in 1,000 seeds");
}

proptest! {
    #[test]
    fn any_code_round_trips_any_length_by_any_strategy(
        inputs in 1..150usize,
        eps in 0.01..0.95f64,
        q in 1..5usize,
        delta in 0.1..3.0f64,
        width in 1..10usize,
        length in 0..700_000usize,
        strategy in 0..STRATEGIES.len(),
        seed in any::<u64>(),
    ) {
        let code = Code::new(inputs, eps, q, delta).unwrap().with_blocks_per_shard(width).unwrap();
        let (graph, data) = (graph(&code, seed), noise(seed, length));
        let available: Vec<u32> = (0..graph.sufficient_shards() + 5).collect();
        let chosen = STRATEGIES[strategy].collect(&graph, &available, seed).unwrap();
        prop_assert_eq!(round_trip(&graph, &data, &chosen).unwrap(), data);
    }
}

#[test]
fn lengths_around_the_block_boundaries_round_trip() {
    let graph = graph(&Code::standard(), 1);
    let indices: Vec<u32> = (0..graph.sufficient_shards()).collect();
    for length in [0, 1, 63, 64, 8191, 8192, 8193, (4 << 20) - 1, 4 << 20, (4 << 20) + 1] {
        let data = noise(2, length);
        assert!(round_trip(&graph, &data, &indices).unwrap() == data, "{length} bytes");
    }
}

#[test]
fn too_few_repeated_or_misshapen_shards_are_errors() {
    let (graph, data) = (graph(&Code::standard(), 1), noise(1, 1000));
    assert_eq!(
        round_trip(&graph, &data, &[0; 40]),
        Err(Error::Undecodable { missing_blocks: 120 })
    );
    let mut decoder = Decoder::new(&graph, data.len());
    assert_eq!(decoder.add_shard(0, &[0; 5]), Err(Error::Length { expected: 512, found: 5 }));
    for strategy in STRATEGIES {
        assert!(matches!(strategy.collect(&graph, &[1, 2], 0), Err(Error::Undecodable { .. })));
    }
}

#[test]
fn a_minimal_set_decodes_and_has_no_shard_to_spare() {
    for (code, available) in [(Code::standard(), 24), (one_block_a_shard(), 200)] {
        for seed in 0..20 {
            let graph = graph(&code, seed);
            let available: Vec<u32> = (0..available).rev().collect();
            let set = Strategy::Minimal.collect(&graph, &available, 0).unwrap();
            assert!(graph.decodes(set.iter().copied()));
            for spare in &set {
                assert!(!graph.decodes(set.iter().copied().filter(|shard| shard != spare)));
            }
        }
    }
}

#[test]
fn degree_one_first_starts_with_every_block_of_degree_one() {
    let graph = graph(&one_block_a_shard(), 3);
    let available: Vec<u32> = (0..1000).collect();
    let is_single = |block: &&u32| graph.adjacency(u64::from(**block)).len() == 1;
    let singles = available.iter().filter(is_single).count();
    let order = Strategy::DegreeOneFirst.collect(&graph, &available, 9).unwrap();
    assert!(singles > 2);
    assert_eq!(order.iter().take_while(is_single).count(), singles);
    assert_ne!(order, Strategy::DegreeOneFirst.collect(&graph, &available, 10).unwrap());
}

#[test]
fn degree_one_only_wastes_no_block_when_it_has_plenty_to_choose_from() {
    for seed in 0..10 {
        let graph = graph(&one_block_a_shard(), seed);
        let available: Vec<u32> = (0..2000).collect();
        let order = Strategy::DegreeOneOnly.collect(&graph, &available, seed).unwrap();
        let mut rank = Rank::new(&graph);
        let useful = order.iter().filter(|&&block| rank.add_shard(block)).count();
        assert_eq!(useful, 128);
        assert!(order.len() <= 131, "seed {seed} took {}", order.len());
    }
}

#[test]
fn the_margin_is_the_least_count_that_survives_any_one_loss() {
    for seed in 0..40 {
        let graph = graph(&Code::standard(), seed);
        let survives = |n: u32| (0..n).all(|lost| graph.decodes((0..n).filter(|&s| s != lost)));
        let count = graph.shards_with_margin(16);
        assert!(survives(count) && !survives(count - 1), "seed {seed}");
        assert_eq!(graph.shards_with_margin(40), 40);
    }
}

/// Stored shards are useless if these ever change.
#[test]
fn golden_vectors_pin_the_graph_the_shards_and_the_tree() {
    let graph = Graph::new(&Code::standard(), [7; 32]);
    let first: Vec<_> = (0..4).map(|block| graph.adjacency(block)).collect();
    assert_eq!(
        format!("{first:?}"),
        "[[49, 59, 74, 91, 95, 101, 113], [5, 9, 15, 110, 115], [48, 53], [36, 51, 127]]"
    );
    let all: Vec<_> = (0..10_000).map(|block| graph.adjacency(block)).collect();
    let short = |hash: [u8; 32]| blake3::Hash::from(hash).to_hex()[..16].to_owned();
    assert_eq!(short(blake3::hash(format!("{all:?}").as_bytes()).into()), "09f9226edb7b73b3");

    let data = noise(0, 100_000);
    let encoder = Encoder::new(&graph, &data);
    assert_eq!(short(encoder.merkle_tree().root()), "9432e44d8c45a6bb");
    assert_eq!(
        short(datacube_codec::Scheme::online().fingerprint(&encoder.shards(&[0, 23, u32::MAX]))),
        "5c908978a41f4fac"
    );
}
