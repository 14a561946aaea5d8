//! `codec decode`. Damage costs only the frames that it touches, and file names do not matter.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use datacube_codec::Error;
use datacube_codec::frame::{self, Code, HEADER_BYTES, Header, Source};
use serde_json::json;

use crate::access::Access;
use crate::destination::Destination;
use crate::output::{self, Output, count, printable, progress, size};

/// How far into a file to look for an intact header before deciding that it is no shard.
const HEADERS_TRIED: u64 = 64;

pub(super) async fn decode(out: Output, directory: &Path, path: &Path) -> Result<()> {
    let (source, shards) = find_shards(directory)?;
    let original = shards.iter().map(|shard| Access::at(shard).as_data()).reduce(Access::and);
    let destination = Destination::open(path, original).await?;
    let (bar, mut whole, mut damaged) =
        (progress(Some(source.bytes)), blake3::Hasher::new(), BTreeSet::new());
    let mut outcome = Ok(());
    for number in 0..source.segments() {
        match decode_segment(source, number, &shards, &mut damaged) {
            Ok(segment) => {
                whole.update(&segment);
                bar.inc(segment.len() as u64);
                destination.write(segment).await?;
            }
            Err(error) => {
                let context = format!(
                    "cannot rebuild the file from the {} in {}",
                    count(shards.len(), "shard"),
                    directory.display()
                );
                outcome = Err(error.context(context));
                break;
            }
        }
    }
    drop(bar);
    damaged.iter().for_each(|path| output::warn(format!("{} is damaged", path.display())));
    outcome?;
    ensure!(whole.finalize() == source.hash, "the shards do not add up to the file that they name");

    let is_reported = destination.is_file();
    destination.finish().await?;
    let text = format!("rebuilt {} ({})", printable(path.display()), size(source.bytes));
    if is_reported {
        out.result(json!({ "size": source.bytes, "damaged": damaged.len() }), text)
    } else {
        out.omit_result();
        Ok(())
    }
}

/// The file that most of the shards in `directory` are of, and those shards.
fn find_shards(directory: &Path) -> Result<(Source, Vec<PathBuf>)> {
    let mut by_source: BTreeMap<Source, Vec<PathBuf>> = BTreeMap::new();
    let entries =
        directory.read_dir().and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    let paths: BTreeSet<PathBuf> =
        entries.with_context(|| format!("cannot read the directory {}", directory.display()))?;
    for path in paths.into_iter().filter(|path| path.is_file()) {
        let offsets = (0..HEADERS_TRIED)
            .flat_map(|number| Code::ALL.iter().map(move |code| code.offset(number)));
        let headers = offsets.filter_map(|offset| read(&path, offset, HEADER_BYTES));
        match headers
            .map(|bytes| Header::parse(&bytes))
            .find(|header| *header != Err(Error::Damaged))
        {
            Some(Ok(header)) => by_source.entry(header.source).or_default().push(path),
            Some(Err(cause)) => output::warn(format!("left out {}: {cause}", path.display())),
            None => output::warn(format!(
                "left out {}, which is damaged or is not a shard",
                path.display()
            )),
        }
    }
    let mut groups = Vec::from_iter(by_source);
    groups.sort_by_key(|(_, shards)| shards.len());
    let most =
        groups.pop().with_context(|| format!("there are no shards in {}", directory.display()))?;
    if groups.last().is_some_and(|(source, shards)| {
        shards.len() >= source.code.scheme().least_shards() as usize
    }) {
        bail!(
            "{} has the shards of more than one file; move each file's into a directory of its own",
            directory.display()
        );
    }
    for path in groups.iter().flat_map(|(_, shards)| shards) {
        output::warn(format!("left out {}, which is a shard of another file", path.display()));
    }
    Ok(most)
}

fn decode_segment(
    source: Source,
    number: u64,
    shards: &[PathBuf],
    damaged: &mut BTreeSet<PathBuf>,
) -> Result<Vec<u8>> {
    let frames: Vec<Vec<u8>> = shards
        .iter()
        .map(|path| {
            read(path, source.code.offset(number), source.frame_bytes(number)).unwrap_or_default()
        })
        .collect();
    let mut intact = Vec::new();
    for (path, frame) in shards.iter().zip(&frames) {
        match frame::open(frame) {
            Ok((header, shard)) if (header.source, header.segment) == (source, number) => {
                intact.push((header, shard))
            }
            _ => _ = damaged.insert(path.clone()),
        }
    }
    let key = intact
        .first()
        .with_context(|| format!("every shard is damaged in segment {number}"))?
        .0
        .key;
    let (scheme, shards) =
        (source.code.scheme(), intact.iter().filter(|(header, _)| header.key == key));
    let shards = shards.map(|(header, shard)| (header.index, *shard));
    let segment =
        scheme.decode(&key, source.segment_bytes(number), shards).map_err(|error| match error {
            Error::Undecodable { missing_blocks } => anyhow::anyhow!(
                "too few shards are intact; it takes at least {} more",
                missing_blocks.div_ceil(scheme.blocks_per_shard())
            ),
            other => other.into(),
        })?;
    ensure!(blake3::hash(&segment) == key, "the shards of segment {number} contradict each other");
    Ok(segment)
}

/// So many `bytes` from `offset`, if the file has them.
fn read(path: &Path, offset: u64, bytes: usize) -> Option<Vec<u8>> {
    let mut frame = vec![0; bytes];
    File::open(path).and_then(|file| file.read_exact_at(&mut frame, offset)).ok().map(|()| frame)
}
