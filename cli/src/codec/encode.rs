//! `codec encode`. It reads the file twice, since every frame names the hash of the whole.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use datacube_codec::Hash;
use datacube_codec::frame::{Code, Header, SEGMENT_BYTES, Source};
use serde_json::json;
use tokio::fs::File;
use tokio::io::{AsyncReadExt, AsyncSeekExt};

use crate::access::Access;
use crate::destination::Destination;
use crate::output::{Output, count, printable, progress, size};

pub(super) async fn encode(
    out: Output,
    path: &Path,
    directory: &Path,
    code: Code,
    stretch: f64,
) -> Result<()> {
    let cannot_read = || format!("cannot read {}", path.display());
    ensure!(
        path.metadata().with_context(cannot_read)?.is_file(),
        "{}: it is not a regular file",
        cannot_read()
    );
    let mut file = File::open(path).await.with_context(cannot_read)?;
    let (source, keys) = survey(&mut file, code).await.with_context(cannot_read)?;
    let scheme = code.scheme();
    let wanted = (f64::from(scheme.least_shards()) * stretch).ceil() as u32;
    let shards = keys.iter().fold(wanted, |shards, key| scheme.shards_with_margin(key, shards));

    std::fs::create_dir_all(directory)
        .with_context(|| format!("cannot make the directory {}", directory.display()))?;
    let paths: Vec<PathBuf> =
        (0..shards).map(|index| directory.join(format!("{index:03}.shard"))).collect();
    ensure!(
        !paths.iter().any(|path| path.exists()),
        "{} has shards in it already; choose an empty directory",
        directory.display()
    );
    // Shards are not encrypted.
    let original = Some(Access::at(path).as_data());
    let outputs = paths
        .iter()
        .map(|path| Destination::replacing(path, original))
        .collect::<Result<Vec<_>>>()?;

    file.rewind().await?;
    let (bar, mut written) = (progress(Some(source.bytes)), 0);
    for (number, key) in (0..).zip(&keys) {
        let segment = next_segment(&mut file).await.with_context(cannot_read)?;
        ensure!(
            blake3::hash(&segment) == *key,
            "{} changed while it was being read; try again",
            path.display()
        );
        let made = scheme.shards(key, &segment, &Vec::from_iter(0..shards))?;
        for ((index, output), shard) in
            (0..).zip(&outputs).zip(made.chunks(scheme.shard_bytes(segment.len())))
        {
            let frame =
                [&Header::new(source, number, *key, index, shard).to_bytes(), shard].concat();
            written += frame.len() as u64;
            output.write(frame).await?;
        }
        bar.inc(segment.len() as u64);
    }
    for output in outputs {
        output.finish().await?;
    }
    drop(bar);
    let text = format!(
        "wrote {} ({}) to {}",
        count(shards, "shard"),
        size(written),
        printable(directory.display())
    );
    out.result(json!({ "shards": shards, "size": source.bytes, "stored_bytes": written }), text)
}

/// The file's hash and length, and the hash of each segment.
async fn survey(file: &mut File, code: Code) -> std::io::Result<(Source, Vec<Hash>)> {
    let (mut whole, mut keys) = (blake3::Hasher::new(), Vec::new());
    loop {
        let segment = next_segment(file).await?;
        whole.update(&segment);
        if !segment.is_empty() || keys.is_empty() {
            keys.push(blake3::hash(&segment).into());
        }
        if segment.len() < SEGMENT_BYTES {
            return Ok((
                Source { hash: whole.finalize().into(), bytes: whole.count(), code },
                keys,
            ));
        }
    }
}

async fn next_segment(file: &mut File) -> std::io::Result<Vec<u8>> {
    let mut segment = Vec::with_capacity(SEGMENT_BYTES + 1);
    file.take(SEGMENT_BYTES as u64).read_to_end(&mut segment).await.map(|_| segment)
}
