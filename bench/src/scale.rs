//! Whether ten times the size takes ten times as long, and no more memory.

use std::path::Path;

use anyhow::{Context, Result};

use crate::cube::{Cube, kill};
use crate::figures::{median, seconds};
use crate::load::{Target, whole};
use crate::process::{output, peak_resident};
use crate::transfer;

const NODES_FOR_BYTES: usize = 12;
const NODES_FOR_OBJECTS: usize = 4;
const OBJECT_BYTES: usize = 100;
const PUTS_AT_ONCE: usize = 256;
const GETS: usize = 10_000;
const PAGES: usize = 21;

pub(crate) async fn bytes(directory: &Path, mebibytes: u64) -> Result<()> {
    println!("MiB      put ms/MiB  get ms/MiB  client MiB  node MiB  restart s");
    for mebibytes in [mebibytes as usize, 10 * mebibytes as usize] {
        let (cube, name, mut client) =
            (Cube::start(directory, NODES_FOR_BYTES)?, "bench/large", 0.0);
        let put =
            seconds(async { transfer::put(&cube, name, mebibytes).map(|peak| client = peak) })
                .await?;
        let get = seconds(async { output(&mut cube.command(&["get", name, "/dev/null"])) }).await?;
        let [put, get] = [put, get].map(|seconds| 1e3 * seconds / mebibytes as f64);
        let (node, restart) = (peak_resident(&cube.pids()?)?, restart(&cube).await?);
        println!(
            "{mebibytes:<8} {put:>10.2}  {get:>10.2}  {client:>10.0}  {node:>8.0}  {restart:>9.2}"
        );
    }
    Ok(())
}

pub(crate) async fn objects(directory: &Path, objects: usize) -> Result<()> {
    let cube = Cube::start(directory, NODES_FOR_OBJECTS)?;
    let (gateway, s3) = cube.gateway()?;
    let (target, mut stored, mut putting) = (Target::create(&s3, "bench").await?, 0, 0.0);
    println!("objects  put µs  get µs  page ms  gateway MiB  node MiB  restart s");
    for count in [objects, 10 * objects] {
        let keys = std::mem::replace(&mut stored, count)..count;
        putting += seconds(target.put_small(keys, OBJECT_BYTES, PUTS_AT_ONCE)).await?;
        // A prime stride, so that neighbours in time are not neighbours on disk.
        let scattered = (0..GETS).map(|number| number * 7919 % count);
        let get = 1e6 * seconds(target.get_small(scattered, OBJECT_BYTES)).await? / GETS as f64;
        let (put, page) = (1e6 * putting / count as f64, 1e3 * page(&target).await?);
        let (gateway, node) = (peak_resident(&[gateway.pid()])?, peak_resident(&cube.pids()?)?);
        let restart = restart(&cube).await?;
        println!(
            "{count:<8} {put:>6.0}  {get:>6.0}  {page:>7.1}  {gateway:>11.0}  {node:>8.0}  {restart:>9.2}"
        );
    }
    Ok(())
}

/// The seconds that it takes to list 500 keys from the middle of the bucket.
async fn page(target: &Target) -> Result<f64> {
    let mut times = Vec::new();
    for _ in 0..PAGES {
        let request = target.s3.request("GET", target.bucket).query("list-type", 2);
        let request = request.query("start-after", 5).query("max-keys", 500);
        times.push(seconds(async { whole(request.send("").await) }).await?);
    }
    Ok(median(times))
}

/// The seconds from starting a node that was killed until it is serving with the others.
async fn restart(cube: &Cube) -> Result<f64> {
    let (name, _, pid) = cube.nodes()?.pop().context("no node is running")?;
    kill(pid)?;
    seconds(async { cube.revive(&[name]) }).await
}
