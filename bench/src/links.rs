//! Clients on slow links and on long ones.

use std::convert::Infallible;
use std::path::Path;
use std::time::Duration;

use anyhow::{Result, ensure};
use datacube_node::{Client, Connection, HomeDir, ObjectName, PutOptions};
use tokio::time::{Instant, sleep};

use crate::cube::Cube;
use crate::figures::{Table, median, seconds};
use crate::link::Link;
use crate::{load, transfer};

const SLOW_BITS_PER_SECOND: f64 = 10e6;
const SMALL_BYTES: usize = 64 << 10;
const SMALL_TRIES: usize = 40;
/// The tries are spread out, so as to meet the slow transfers at every stage.
const PAUSE: Duration = Duration::from_millis(250);
/// Time for the slow clients to get their segments under way.
const HEAD_START: Duration = Duration::from_secs(3);
const FAST_BITS_PER_SECOND: f64 = 1e9;
const LONG_ROUND_TRIP: Duration = Duration::from_millis(150);
const LONG_MEBIBYTES: usize = 512;

pub(crate) async fn slow_clients(directory: &Path, rounds: usize) -> Result<()> {
    let cube = Cube::start(directory, 4)?;
    transfer::put(&cube, "bench/long", 64)?;
    let quick = connect(&cube).await?;
    let titles = ["put, median", "get, median", "put, slowest", "get, slowest"];
    let mut tables = titles.map(|title| Table::new(&format!("64 KiB {title}, µs")));
    let mut add = |row: &str, [puts, gets]: [Vec<f64>; 2]| {
        let slowest = |times: &[f64]| times.iter().copied().fold(0.0, f64::max);
        let figures = [median(puts.clone()), median(gets.clone()), slowest(&puts), slowest(&gets)];
        tables.iter_mut().zip(figures).for_each(|(table, time)| table.add(row, time * 1e6));
    };
    for _ in 0..rounds {
        add("alone", small_transfers(&quick).await?);

        let (up, down) = (connect(&cube).await?, connect(&cube).await?);
        let slow = |client| Link::before(client, SLOW_BITS_PER_SECOND, Duration::from_millis(20));
        let (links, started) = ([slow(&up)?, slow(&down)?], Instant::now());
        let measure = async {
            sleep(HEAD_START).await;
            small_transfers(&quick).await
        };
        let times = tokio::select! {
            biased;
            times = measure => times?,
            Err(error) = keep_uploading(&up) => return Err(error),
            Err(error) = keep_downloading(&down) => return Err(error),
        };
        for link in &links {
            let bits_per_second =
                8.0 * link.carried_bytes() as f64 / started.elapsed().as_secs_f64();
            ensure!(bits_per_second > SLOW_BITS_PER_SECOND / 2.0, "a slow link was mostly idle");
        }
        add("beside two slow clients", times);
        tokio::try_join!(up.close(), down.close())?;
        sleep(HEAD_START).await;
    }
    tables.iter().for_each(Table::print);
    Ok(())
}

pub(crate) async fn long_link(directory: &Path, rounds: usize) -> Result<()> {
    let cube = Cube::start(directory, 4)?;
    transfer::put(&cube, "bench/long", LONG_MEBIBYTES)?;
    let mut tables = ["the whole", "the second half"]
        .map(|part| Table::new(&format!("{part} of a {LONG_MEBIBYTES} MiB get at 1 Gbit/s, MB/s")));
    for _ in 0..rounds {
        for round_trip in [Duration::from_millis(2), LONG_ROUND_TRIP] {
            let client = connect(&cube).await?;
            let _link = Link::before(&client, FAST_BITS_PER_SECOND, round_trip)?;
            let rates = read_rates(&client, "bench/long").await?;
            let row = format!("{} ms of round trip", round_trip.as_millis());
            tables.iter_mut().zip(rates).for_each(|(table, rate)| table.add(&row, rate));
            client.close().await?;
        }
    }
    tables.iter().for_each(Table::print);
    Ok(())
}

/// The MB/s of a whole read, and of its second half, when the connections have left slow start.
async fn read_rates(client: &Client, name: &str) -> Result<[f64; 2]> {
    let started = Instant::now();
    let object = client.open(&name.parse::<ObjectName>()?).await?;
    let mut reader = client.reader(&object, ..)?;
    let (mut bytes, mut half_way) = (0, (0, started));
    while let Some(piece) = reader.next().await? {
        bytes += piece.len() as u64;
        if 2 * bytes <= object.size() {
            half_way = (bytes, Instant::now());
        }
    }
    let rate = |(before, since): (u64, Instant)| {
        (bytes - before) as f64 / 1e6 / since.elapsed().as_secs_f64()
    };
    Ok([(0, started), half_way].map(rate))
}

/// Each has the same owner key, and connections of its own.
async fn connect(cube: &Cube) -> Result<Connection> {
    Ok(HomeDir::new(cube.path()).connect().await?)
}

/// The seconds that each put took, and each get.
async fn small_transfers(client: &Client) -> Result<[Vec<f64>; 2]> {
    let (mut bytes, mut puts, mut gets) = (vec![0; SMALL_BYTES], Vec::new(), Vec::new());
    for number in 0..SMALL_TRIES {
        let name = format!("bench/small-{number}");
        load::fill(number, &mut bytes);
        puts.push(seconds(upload(client, &name, &bytes)).await?);
        gets.push(seconds(download(client, &name)).await?);
        sleep(PAUSE).await;
    }
    Ok([puts, gets])
}

async fn keep_uploading(client: &Client) -> Result<Infallible> {
    let bytes = vec![0; 64 << 20];
    loop {
        upload(client, "bench/up", &bytes).await?;
    }
}

async fn keep_downloading(client: &Client) -> Result<Infallible> {
    loop {
        download(client, "bench/long").await?;
    }
}

async fn upload(client: &Client, name: &str, bytes: &[u8]) -> Result<()> {
    client.put(&name.parse()?, bytes, &PutOptions::default()).await?;
    Ok(())
}

async fn download(client: &Client, name: &str) -> Result<()> {
    let object = client.open(&name.parse::<ObjectName>()?).await?;
    client.read(&object, .., tokio::io::sink()).await?;
    Ok(())
}
