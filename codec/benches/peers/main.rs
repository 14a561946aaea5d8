//! Our codes beside other libraries, on one core and the same 4 MiB.
//!
//! [`mds`] compares Reed-Solomon codes. For the others, encoding makes as many repair bytes as there are source bytes. Ours builds a new graph each time
//! and decodes from repair data alone. The peers keep their plans and buffers, and but for rlnc, which
//! has no source pieces, they decode with whichever is quicker of half their source and none.

mod mds;

use std::hint::black_box;
use std::time::{Duration, Instant};

use datacube_codec::{Scheme, regenerating};
use rand::SeedableRng;
use raptorq::{
    ObjectTransmissionInformation, SourceBlockDecoder, SourceBlockEncoder, SourceBlockEncodingPlan,
};
use reed_solomon_simd::{ReedSolomonDecoder, ReedSolomonEncoder};

/// It keeps freed memory. With glibc's, page faults make raptorq three times slower.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const BYTES: usize = 4 << 20;
const ROUNDS: usize = 101;
/// The first of these warms the caches, and is not counted.
const RUNS_PER_ROUND: usize = 4;

/// Does its work once for this round, checks the result, and returns the time of the work alone.
type Work<'a> = Box<dyn FnMut(usize) -> Duration + 'a>;

struct Codec<'a> {
    encode: Work<'a>,
    decode: Work<'a>,
}

#[allow(clippy::disallowed_methods)]
fn timed<T>(work: impl FnOnce() -> T) -> (Duration, T) {
    let start = Instant::now();
    let result = black_box(work());
    (start.elapsed(), result)
}

/// It encodes the shards in `made`, and decodes from few of those that are `available`.
fn ours(data: &[u8], scheme: Scheme, made: Vec<u32>, available: Vec<u32>) -> Codec<'_> {
    let (key, encoding) =
        (|round: usize| blake3::hash(&round.to_le_bytes()).into(), scheme.clone());
    let (mut chosen, mut shards, mut made_for) = (Vec::new(), Vec::new(), None);
    Codec {
        encode: Box::new(move |round| timed(|| encoding.shards(&key(round), data, &made)).0),
        decode: Box::new(move |round| {
            if made_for.replace(round) != Some(round) {
                chosen = scheme.choose(&key(round), &available).expect("so many shards decode");
                shards = scheme.shards(&key(round), data, &chosen).expect("the code has them");
            }
            let shards = chosen.iter().copied().zip(shards.chunks(scheme.shard_bytes(BYTES)));
            let (time, decoded) = timed(|| scheme.decode(&key(round), BYTES, shards));
            assert!(decoded.is_ok_and(|decoded| decoded == data));
            time
        }),
    }
}

fn raptorq(data: &[u8]) -> Codec<'_> {
    let config = ObjectTransmissionInformation::new(BYTES as u64, (BYTES / 128) as u16, 1, 1, 8);
    let (plan, encoder) =
        (SourceBlockEncodingPlan::generate(128), SourceBlockEncoder::new(0, &config, data));
    let half = encoder.source_packets().into_iter().step_by(2).chain(encoder.repair_packets(0, 66));
    let sets = [Vec::from_iter(half), encoder.repair_packets(0, 130)];
    Codec {
        encode: Box::new(move |_| {
            let encoder = || SourceBlockEncoder::with_encoding_plan(0, &config, data, &plan);
            timed(|| encoder().repair_packets(0, 128)).0
        }),
        decode: Box::new(move |_| {
            let [half, none] = sets.clone().map(|packets| {
                let (time, decoded) =
                    timed(|| SourceBlockDecoder::new(0, &config, BYTES as u64).decode(packets));
                assert!(decoded.is_some_and(|decoded| decoded == data));
                time
            });
            half.min(none)
        }),
    }
}

fn reed_solomon(data: &[u8]) -> Codec<'_> {
    let originals = || data.chunks(BYTES / 16);
    let recovery = reed_solomon_simd::encode(16, 16, originals()).expect("the shape is valid");
    let mut encoder = ReedSolomonEncoder::new(16, 16, BYTES / 16).expect("the shape is valid");
    let mut decoder = ReedSolomonDecoder::new(16, 16, BYTES / 16).expect("the shape is valid");
    Codec {
        encode: Box::new(move |_| {
            let encode = || {
                originals().try_for_each(|shard| encoder.add_original_shard(shard))?;
                encoder.encode().map(|result| black_box(result.recovery(15)).is_some())
            };
            let (time, is_made) = timed(encode);
            assert_eq!(is_made, Ok(true));
            time
        }),
        decode: Box::new(move |_| {
            let [half, none] = [8, 16].map(|lost| {
                let decoder = &mut decoder;
                let (time, result) = timed(|| {
                    for (index, shard) in originals().enumerate() {
                        match index < lost {
                            true => decoder.add_recovery_shard(index, &recovery[index])?,
                            false => decoder.add_original_shard(index, shard)?,
                        }
                    }
                    decoder.decode()
                });
                assert!(result.is_ok_and(|it| it.restored_original(0) == originals().next()));
                time
            });
            half.min(none)
        }),
    }
}

fn rlnc(data: &[u8]) -> Codec<'_> {
    let encoder = rlnc::full::Encoder::new(data.to_vec(), 49).expect("there is data");
    let mut random = rand::rngs::SmallRng::seed_from_u64(0);
    let pieces = Vec::from_iter((0..52).map(|_| encoder.code(&mut random)));
    let (piece_bytes, mut buffers) = (encoder.get_piece_byte_len(), pieces[..49].to_vec());
    Codec {
        encode: Box::new(move |_| {
            let mut buffers = buffers.iter_mut();
            let (time, result) =
                timed(|| buffers.try_for_each(|buffer| encoder.code_with_buf(&mut random, buffer)));
            assert!(result.is_ok());
            time
        }),
        decode: Box::new(move |_| {
            let (time, decoded) = timed(|| {
                let mut decoder = rlnc::full::Decoder::new(piece_bytes, 49)?;
                // It refuses at once a piece that it does not need.
                pieces.iter().for_each(|piece| _ = decoder.decode(piece));
                decoder.get_decoded_data()
            });
            assert!(decoded.is_ok_and(|decoded| decoded == data));
            time
        }),
    }
}

fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// Runs ours, which is first, and its peers in turn. Prints speeds, and the medians of each round's ratios.
fn compare(title: &str, mut works: Vec<(&str, Work<'_>)>) {
    let mut seconds = vec![Vec::new(); works.len()];
    for round in 0..ROUNDS {
        for ((_, work), seconds) in works.iter_mut().zip(&mut seconds) {
            let runs = Vec::from_iter((0..RUNS_PER_ROUND).map(|_| work(round).as_secs_f64()));
            seconds.push(median(runs.into_iter().skip(1)));
        }
    }
    println!("{title}");
    for (at, ((name, _), theirs)) in works.iter().zip(&seconds).enumerate() {
        let speed = BYTES as f64 / 1e6 / median(theirs.iter().copied());
        let ratio = median(theirs.iter().zip(&seconds[0]).map(|(theirs, ours)| theirs / ours));
        let ratio =
            if at == 0 { String::new() } else { format!("  ours is {ratio:.2} times that") };
        println!("  {name:<26} {speed:>6.0} MB/s{ratio}");
    }
}

fn main() {
    let mut data = vec![0; BYTES];
    blake3::Hasher::new().finalize_xof().fill(&mut data);
    let regenerating = Scheme::Regenerating(regenerating::Code::new(7).expect("7 is allowed"));
    let online = vec![
        ("Online", ours(&data, Scheme::online(), (0..16).collect(), (0..48).collect())),
        ("raptorq, 128 symbols", raptorq(&data)),
        ("reed-solomon-simd, 16 + 16", reed_solomon(&data)),
    ];
    let regenerating = vec![
        ("regenerating, 7 + 7", ours(&data, regenerating, (7..14).collect(), (7..14).collect())),
        ("rlnc, 49 pieces", rlnc(&data)),
    ];
    for codecs in [mds::codecs(&data), online, regenerating] {
        let works = codecs.into_iter().map(|(name, it)| ((name, it.encode), (name, it.decode)));
        let (encoders, decoders) = works.unzip();
        compare("Encoding", encoders);
        compare("Decoding", decoders);
    }
}
