//! Shard files of any bytes, and decoding from any shards.

use datacube_codec::frame::{self, Code, HEADER_BYTES, Header, Source};

const HASH_BYTES: usize = 32;

pub(super) fn run(input: &[u8]) {
    let _ = frame::open(input);
    // With good checksums, which no fuzzer could find.
    let Some((header, rest)) = input.split_at_checked(HEADER_BYTES) else { return };
    let fields = &header[..HEADER_BYTES - HASH_BYTES];
    let Ok(header) = Header::parse(&[fields, blake3::hash(fields).as_bytes()].concat()) else {
        return;
    };
    let Header { source, segment, key, index, .. } = header;
    let (scheme, segment_bytes) = (source.code.scheme(), source.segment_bytes(segment));
    let _ = (source.segments(), source.code.offset(segment));
    let (shard_bytes, shards) = (scheme.shard_bytes(segment_bytes), rest);
    if let Some(shard) = shards.get(..shard_bytes) {
        let header = Header::new(source, segment, key, index, shard);
        assert_eq!(frame::open(&[&header.to_bytes()[..], shard].concat()), Ok((header, shard)));
    }

    // A few bytes may be a great many shards, and of a length that does not fit.
    let (segment_bytes, step) = (segment_bytes % 4096, key[0] % 4);
    let length = scheme.shard_bytes(segment_bytes) + usize::from(key[1] == 255);
    let shard = Vec::from_iter(shards.iter().copied().cycle().take(length));
    let indices = (0..key[2] % 64).map(|at| index.wrapping_add(u32::from(at) * u32::from(step)));
    let decodes = scheme.decodes(&key, indices.clone());
    if let Ok(decoded) = scheme.decode(&key, segment_bytes, indices.map(|at| (at, &shard[..]))) {
        assert!(decodes && decoded.len() == segment_bytes);
    }
}

pub(super) fn seeds() -> Vec<Vec<u8>> {
    let seed = |&code: &Code| {
        let (source, key) = (Source { hash: [1; 32], bytes: 100, code }, [61; 32]);
        let shard = code.scheme().shards(&key, &[7; 100], &[0]).expect("there is a first shard");
        [Header::new(source, 0, key, 0, &shard).to_bytes(), shard].concat()
    };
    Code::ALL.iter().map(seed).collect()
}
