//! Reed-Solomon codes at 24 + 12. Each encodes the 12 parity shards, and rebuilds 12 lost data shards,
//! into buffers that it keeps. The time to make a matrix is counted, except that of ISA-L's encoder.
//!
//! ISA-L is loaded at run time, and is left out if it is missing. Debian has it as `libisal2`.

use std::ffi::c_int;

use datacube_codec::reed_solomon::Code;
use libloading::{Library, Symbol};
use reed_solomon_simd::{ReedSolomonDecoder, ReedSolomonEncoder};

use crate::{Codec, timed};

const DATA: usize = 24;
const PARITY: usize = 12;

pub(crate) fn codecs(data: &[u8]) -> Vec<(&'static str, Codec<'static>)> {
    let code = Code::new(DATA as u32).expect("the shape is valid");
    let padded = code.shards(data, &Vec::from_iter(0..DATA as u32)).expect("the code has them");
    let shards = Vec::from_iter(padded.leak().chunks(code.shard_bytes(data.len()))).leak();
    let mut codecs = vec![
        ("Reed-Solomon, 24 + 12", ours(code, shards)),
        ("reed-solomon-simd", reed_solomon_simd(shards)),
    ];
    match isa_l(shards) {
        Ok(codec) => codecs.push(("ISA-L", codec)),
        Err(error) => println!("ISA-L is left out: {error}"),
    }
    codecs
}

type Shards = &'static [&'static [u8]];

/// A codec from a function that makes parity from the data, and one that makes the first data shards
/// from the others and the parity.
fn checked(
    data: Shards,
    encode: impl Fn(&[&[u8]], &mut [&mut [u8]]) + 'static,
    decode: impl Fn(&[&[u8]], &mut [&mut [u8]]) + 'static,
) -> Codec<'static> {
    let bytes = data[0].len();
    let [mut parity, mut made, mut rebuilt] = [(); 3].map(|()| vec![0; PARITY * bytes]);
    encode(data, &mut Vec::from_iter(parity.chunks_mut(bytes)));
    Codec {
        encode: Box::new(move |_| {
            timed(|| encode(data, &mut Vec::from_iter(made.chunks_mut(bytes)))).0
        }),
        decode: Box::new(move |_| {
            let left = Vec::from_iter(data[PARITY..].iter().copied().chain(parity.chunks(bytes)));
            let (time, ()) =
                timed(|| decode(&left, &mut Vec::from_iter(rebuilt.chunks_mut(bytes))));
            assert!(rebuilt.chunks(bytes).eq(data[..PARITY].iter().copied()));
            time
        }),
    }
}

fn ours(code: Code, data: Shards) -> Codec<'static> {
    let making = |from: usize, to: usize| {
        move |inputs: &[&[u8]], outputs: &mut [&mut [u8]]| {
            let indices = |first: usize, count| Vec::from_iter((first as u32..).take(count));
            let transform = code.transform(&indices(from, DATA), &indices(to, PARITY));
            transform.and_then(|it| it.apply(inputs, outputs)).expect("the shapes agree");
        }
    };
    checked(data, making(0, DATA), making(PARITY, 0))
}

fn reed_solomon_simd(data: Shards) -> Codec<'static> {
    let bytes = data[0].len();
    let parity = reed_solomon_simd::encode(DATA, PARITY, data).expect("the shape is valid");
    let mut encoder = ReedSolomonEncoder::new(DATA, PARITY, bytes).expect("the shape is valid");
    let mut decoder = ReedSolomonDecoder::new(DATA, PARITY, bytes).expect("the shape is valid");
    Codec {
        encode: Box::new(move |_| {
            let (time, is_made) = timed(|| {
                data.iter().try_for_each(|shard| encoder.add_original_shard(shard))?;
                encoder.encode().map(|result| result.recovery(PARITY - 1).is_some())
            });
            assert_eq!(is_made, Ok(true));
            time
        }),
        decode: Box::new(move |_| {
            let decoder = &mut decoder;
            let (time, result) = timed(|| {
                for (index, shard) in data.iter().enumerate() {
                    match parity.get(index) {
                        Some(instead) => decoder.add_recovery_shard(index, instead)?,
                        None => decoder.add_original_shard(index, shard)?,
                    }
                }
                decoder.decode()
            });
            assert!(result.is_ok_and(|it| it.restored_original(0) == Some(data[0])));
            time
        }),
    }
}

#[allow(unsafe_code)]
fn isa_l(data: Shards) -> Result<Codec<'static>, libloading::Error> {
    type Function<T> = Symbol<'static, T>;
    type Encode =
        unsafe extern "C" fn(c_int, c_int, c_int, *const u8, *const *const u8, *const *mut u8);
    const K: c_int = DATA as c_int;
    const ROWS: c_int = PARITY as c_int;
    let encoder = if cfg!(datacube_avx2_only) { "ec_encode_data_avx2" } else { "ec_encode_data" };
    // SAFETY: the types are those in ISA-L's `erasure_code.h`, and each buffer has the size that it
    // asks for there.
    unsafe {
        let library = Box::leak(Box::new(Library::new("libisal.so.2")?));
        let cauchy: Function<unsafe extern "C" fn(*mut u8, c_int, c_int)> =
            library.get(b"gf_gen_cauchy1_matrix")?;
        let invert: Function<unsafe extern "C" fn(*mut u8, *mut u8, c_int) -> c_int> =
            library.get(b"gf_invert_matrix")?;
        let expand: Function<unsafe extern "C" fn(c_int, c_int, *const u8, *mut u8)> =
            library.get(b"ec_init_tables")?;
        let encode: Encode = *library.get(encoder.as_bytes())?;

        let tables = move |rows: &[u8]| {
            let mut tables = vec![0; 32 * DATA * PARITY];
            expand(K, ROWS, rows.as_ptr(), tables.as_mut_ptr());
            tables
        };
        let apply = move |tables: &[u8], inputs: &[&[u8]], outputs: &mut [&mut [u8]]| {
            let from = Vec::from_iter(inputs.iter().map(|it| it.as_ptr()));
            let to = Vec::from_iter(outputs.iter_mut().map(|it| it.as_mut_ptr()));
            encode(inputs[0].len() as c_int, K, ROWS, tables.as_ptr(), from.as_ptr(), to.as_ptr());
        };
        let mut matrix = vec![0; (DATA + PARITY) * DATA];
        cauchy(matrix.as_mut_ptr(), K + ROWS, K);
        let encoding = tables(&matrix[DATA * DATA..]);
        let decode = move |inputs: &[&[u8]], outputs: &mut [&mut [u8]]| {
            let (mut left, mut inverse) = (matrix[PARITY * DATA..].to_vec(), vec![0; DATA * DATA]);
            assert_eq!(invert(left.as_mut_ptr(), inverse.as_mut_ptr(), K), 0);
            apply(&tables(&inverse), inputs, outputs);
        };
        Ok(checked(data, move |inputs, outputs| apply(&encoding, inputs, outputs), decode))
    }
}
