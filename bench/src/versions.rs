//! Whether many versions or delete markers slow reads, and whether a bucket without them pays for their existence.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};

use crate::cube::Cube;
use crate::figures::{Table, in_turns, seconds};
use crate::load::{SMALL_AT_ONCE, Target, noise, whole};

const NODES: usize = 4;
const OBJECT_BYTES: usize = 100;
const WRITES_AT_ONCE: usize = 128;
/// The objects that each bucket has, which make one page.
const OBJECTS: usize = 500;
const GETS: usize = 2000;
const PAGES: usize = 20;

pub(crate) async fn many(directory: &Path, count: usize, rounds: usize) -> Result<()> {
    let cube = Cube::start(directory, NODES)?;
    let (_gateway, s3) = cube.gateway()?;
    let mut targets = Vec::new();
    for bucket in ["few", "versions", "markers"] {
        cube.run(&["bucket", bucket, "--versioning", "on"])?;
        targets.push(Target { s3: s3.clone(), bucket });
        targets[targets.len() - 1].put_small(0..OBJECTS, OBJECT_BYTES, WRITES_AT_ONCE).await?;
    }
    let add = async |number: usize| {
        whole(s3.request("PUT", "versions/0").send(noise(0, OBJECT_BYTES)).await)?;
        // These sort among the first objects.
        let reply = s3.request("DELETE", &format!("markers/0-{number}")).send("").await;
        ensure!(reply.header("x-amz-delete-marker") == "true", "a request failed: {reply:?}");
        Ok(())
    };
    let adding =
        seconds(stream::iter(0..count).map(Ok).try_for_each_concurrent(WRITES_AT_ONCE, add))
            .await?;
    println!("{count} versions of one key, and as many delete markers, took {adding:.0} s to add");

    let [mut gets, mut pages, mut version_pages] = [
        "Gets of that key a second",
        "Pages of 500 objects a second",
        "Pages of 500 versions a second",
    ]
    .map(Table::new);
    for _ in 0..rounds {
        for target in &targets {
            let time =
                seconds(target.get_small(std::iter::repeat_n(0, GETS), OBJECT_BYTES)).await?;
            gets.add(target.bucket, GETS as f64 / time);
            pages.add(target.bucket, page_rate(target, ("list-type", "2")).await?);
            version_pages.add(target.bucket, page_rate(target, ("versions", "")).await?);
        }
    }
    [gets, pages, version_pages].iter().for_each(Table::print);
    Ok(())
}

/// Compares this program with an `earlier` one, in a bucket that has no rules.
pub(crate) async fn none(directory: &Path, earlier: PathBuf, rounds: usize) -> Result<()> {
    let cubes = [
        ("earlier", Cube::start_with(earlier, directory, NODES)?),
        ("this", Cube::start(directory, NODES)?),
    ];
    let mut rows = Vec::new();
    for (name, cube) in &cubes {
        let (gateway, s3) = cube.gateway()?;
        rows.push((name, Target::create(&s3, "plain").await?, gateway));
    }
    let [mut puts, mut gets, mut pages] =
        ["Puts a second", "Gets a second", "Pages of 500 objects a second"].map(Table::new);
    let target = |row: usize| &rows[row].1;
    for round in 0..rounds {
        let key = |number| round * GETS + number..round * GETS + number + 1;
        let put = async |row, number| target(row).put_small(key(number), OBJECT_BYTES, 1).await;
        let get = async |row, number| target(row).get_small(key(number), OBJECT_BYTES).await;
        let list = async |row, _| page(target(row), ("list-type", "2")).await;
        for (table, rates) in [
            (&mut puts, in_turns(GETS, SMALL_AT_ONCE, put).await?),
            (&mut gets, in_turns(GETS, SMALL_AT_ONCE, get).await?),
            (&mut pages, in_turns(4 * PAGES, 1, list).await?),
        ] {
            rows.iter().zip(rates).for_each(|((name, ..), rate)| table.add(name, rate));
        }
    }
    [puts, gets, pages].iter().for_each(Table::print);
    Ok(())
}

async fn page_rate(target: &Target, kind: (&str, &str)) -> Result<f64> {
    let list = stream::iter(0..PAGES).map(Ok).try_for_each(|_| page(target, kind));
    Ok(PAGES as f64 / seconds(list).await?)
}

async fn page(target: &Target, (name, value): (&str, &str)) -> Result<()> {
    let request =
        target.s3.request("GET", target.bucket).query(name, value).query("max-keys", OBJECTS);
    ensure!(whole(request.send("").await)?.texts("<Key>").len() == OBJECTS, "a page was short");
    Ok(())
}
