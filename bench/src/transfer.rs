//! `datacube get` beside a bare QUIC transfer, and with three holders dead.

use std::io::Write;
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use crate::cube::Cube;
use crate::figures::{Table, seconds};
use crate::process::{output, peak_resident};
use crate::{bare, load};

const BYTES: usize = 1 << 30;
const PIECE_BYTES: usize = 1 << 20;
const REST: Duration = Duration::from_secs(3);
const NAME: &str = "bench/large";

pub(crate) async fn run(directory: &Path, rounds: usize) -> Result<()> {
    let (cube, bare) = (Cube::start(directory, 12)?, bare::Server::start()?);
    put(&cube, NAME, BYTES / PIECE_BYTES)?;
    let file = cube.path().join("fetched");
    let file = file.to_str().context("the directory's name is not UTF-8")?;
    let rate = |seconds: f64| BYTES as f64 / 1e6 / seconds;
    let get = async |path: &str| {
        seconds(async { output(&mut cube.command(&["get", NAME, path])) }).await.map(rate)
    };
    let (mut healthy, mut degraded) =
        (Table::new("1 GiB get, MB/s"), Table::new("The same with holders dead"));
    for _ in 0..rounds {
        healthy.add("bare quinn", rate(seconds(bare.fetch(BYTES)).await?));
        let discarded = get("/dev/null").await?;
        healthy.add("datacube get, to /dev/null", discarded);
        degraded.add("healthy", discarded);
        healthy.add("datacube get, to a file, flushed", get(file).await?);
        std::fs::remove_file(file)?;
        let dead = cube.kill_spares(3)?;
        degraded.add("three dead", get("/dev/null").await?);
        cube.revive(&dead)?;
        tokio::time::sleep(REST).await;
    }
    [healthy, degraded].iter().for_each(Table::print);
    Ok(())
}

/// Stores so many mebibytes through standard input. Returns the command's peak memory until their end.
pub(crate) fn put(cube: &Cube, name: &str, mebibytes: usize) -> Result<f64> {
    let mut command = cube.command(&["put", "-", name]);
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::null()).spawn()?;
    let (mut input, mut piece) = (child.stdin.take().expect("it is piped"), vec![0; PIECE_BYTES]);
    let fed = (0..mebibytes).try_for_each(|seed| {
        load::fill(seed, &mut piece);
        input.write_all(&piece)
    });
    let peak = peak_resident(&[child.id()]);
    drop(input);
    ensure!(child.wait()?.success() && fed.is_ok(), "the put failed");
    peak
}
