//! DataCube beside MinIO and Garage, all through S3, in interleaved rounds.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use tokio::time::{Instant, sleep};

use crate::cube::Cube;
use crate::figures::{Table, seconds};
use crate::garage::{self, Garage};
use crate::load::{SMALL_AT_ONCE, Target, noise};
use crate::minio::{self, Minio};
use crate::process::{disk_bytes, loopback_bytes, private, processor_time, resident};

const NODES: usize = 12;
const PEERS: usize = 2;
const LARGE_BYTES: usize = 512 << 20;
/// Each size, with the number of objects in a round.
const SMALL: [(usize, usize); 3] = [(1 << 20, 100), (64 << 10, 400), (4 << 10, 800)];
const FOOTPRINTS: [(usize, usize); 3] = [(64 << 20, 16), (64 << 10, 10_000), (4 << 10, 10_000)];
/// Time to finish, or to tidy up after, the work that came before.
const REST: Duration = Duration::from_secs(2);
const LONG_REST: Duration = Duration::from_secs(60);
const IDLE: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
#[group(id = "versus_options")]
pub(crate) struct Options {
    /// The classes to measure, each on a network of its own
    #[arg(long, value_delimiter = ',', default_value = "erasure")]
    class: Vec<String>,
    /// Leave MinIO and Garage out, as for a profile
    #[arg(long)]
    alone: bool,
    /// For `small` and `footprint`, only the objects of this many KiB
    #[arg(long, value_name = "KIB")]
    only: Option<usize>,
    #[command(flatten)]
    minio: minio::Options,
    #[command(flatten)]
    garage: garage::Options,
}

impl Options {
    fn chosen(&self, sizes: [(usize, usize); 3]) -> impl Iterator<Item = (usize, usize)> {
        sizes.into_iter().filter(|(bytes, _)| self.only.is_none_or(|only| only == bytes >> 10))
    }
}

/// A store that is running, with a bucket.
struct System {
    name: String,
    target: Target,
    path: PathBuf,
    pids: Vec<u32>,
    _running: Box<dyn std::any::Any>,
    cube: Option<Cube>,
}

async fn start_peers(directory: &Path, options: &Options) -> Result<Vec<System>> {
    let minio = Minio::start(directory, &options.minio).await?;
    let garage = Garage::start(directory, &options.garage)?;
    Ok(vec![
        System {
            name: "MinIO".into(),
            target: Target::create(&minio.s3, "bench").await?,
            path: minio.path().into(),
            pids: minio.pids(),
            _running: Box::new(minio),
            cube: None,
        },
        System {
            name: "Garage".into(),
            target: Target::create(&garage.s3, "bench").await?,
            path: garage.path().into(),
            pids: garage.pids(),
            _running: Box::new(garage),
            cube: None,
        },
    ])
}

/// The peers, and then ours.
async fn start(directory: &Path, options: &Options) -> Result<Vec<System>> {
    let mut systems =
        if options.alone { Vec::new() } else { start_peers(directory, options).await? };
    for class in &options.class {
        let cube = Cube::start(directory, NODES)?;
        cube.run(&["bucket", "bench", "--class", class])?;
        let (gateway, s3) = cube.gateway()?;
        systems.push(System {
            name: class.clone(),
            target: Target { s3, bucket: "bench" },
            path: cube.path().into(),
            pids: cube.pids()?,
            _running: Box::new(gateway),
            cube: Some(cube),
        });
    }
    Ok(systems)
}

pub(crate) async fn large(directory: &Path, options: &Options, rounds: usize) -> Result<()> {
    let systems = start(directory, options).await?;
    let [mut puts, mut gets] =
        ["put", "get"].map(|verb| Table::with_peers(&format!("512 MiB {verb}, MB/s"), PEERS));
    let (start, megabytes) = (Usage::start()?, LARGE_BYTES as f64 / 1e6);
    for round in 0..rounds {
        let data = noise(round, LARGE_BYTES);
        for System { name, target, .. } in &systems {
            puts.add(name, megabytes / seconds(target.put_large(round, &data)).await?);
            sleep(REST).await;
            gets.add(name, megabytes / seconds(target.get_large(round, &data)).await?);
        }
    }
    [puts, gets].iter().for_each(Table::print);
    for System { name, target, cube, .. } in &systems {
        let Some(cube) = cube else { continue };
        let mut degraded = Table::new(&format!("512 MiB get in {name}, MB/s"));
        for round in 0..rounds {
            let data = noise(round, LARGE_BYTES);
            let get =
                async || anyhow::Ok(megabytes / seconds(target.get_large(round, &data)).await?);
            sleep(REST).await;
            degraded.add("healthy", get().await?);
            let dead = cube.kill_spares(3)?;
            degraded.add("three holders have just died", get().await?);
            degraded.add("the next get", get().await?);
            cube.revive(&dead)?;
            // The gateway notices here that they are back.
            sleep(REST).await;
            get().await?;
        }
        degraded.print();
    }
    start.print()
}

pub(crate) async fn small(directory: &Path, options: &Options, rounds: usize) -> Result<()> {
    let systems = start(directory, options).await?;
    let (start, mut first) = (Usage::start()?, 0);
    for (bytes, count) in options.chosen(SMALL) {
        let [mut puts, mut gets] = ["puts", "gets"]
            .map(|verb| Table::with_peers(&format!("{} KiB {verb} a second", bytes >> 10), PEERS));
        for _ in 0..rounds {
            let keys = first..first + count;
            for System { name, target, .. } in &systems {
                let putting = target.put_small(keys.clone(), bytes, SMALL_AT_ONCE);
                puts.add(name, count as f64 / seconds(putting).await?);
                sleep(REST).await;
                gets.add(
                    name,
                    count as f64 / seconds(target.get_small(keys.clone(), bytes)).await?,
                );
            }
            first = keys.end;
        }
        [puts, gets].iter().for_each(Table::print);
    }
    start.print()
}

pub(crate) async fn footprint(directory: &Path, options: &Options) -> Result<()> {
    let systems = start(directory, options).await?;
    print_idle("Empty", &systems).await?;
    let mut first = 0;
    for (bytes, count) in options.chosen(FOOTPRINTS) {
        let data = (bytes * count) as f64;
        let before = Vec::from_iter(systems.iter().map(|it| disk_bytes(&it.path)));
        let mut sent = Vec::new();
        for System { target, .. } in &systems {
            let earlier = loopback_bytes()?;
            target.put_small(first..first + count, bytes, SMALL_AT_ONCE.min(count / 4)).await?;
            // The data crosses once more, on its way to the S3 server.
            sent.push((loopback_bytes()? - earlier) as f64 / data - 1.0);
        }
        first += count;
        sleep(LONG_REST).await;
        println!("{count} objects of {} KiB, as multiples of the data", bytes >> 10);
        for ((System { name, path, .. }, before), sent) in systems.iter().zip(before).zip(sent) {
            let disk = (disk_bytes(path) as f64 - before as f64) / data;
            println!("  {name:<12} {disk:.2} on disk, and {sent:.2} on the wire");
        }
    }
    print_idle("With those objects", &systems).await
}

async fn print_idle(title: &str, systems: &[System]) -> Result<()> {
    sleep(REST).await;
    let before = Vec::from_iter(systems.iter().map(|it| processor_time(&it.pids)));
    sleep(IDLE).await;
    println!("{title}, and idle");
    for (System { name, pids, .. }, before) in systems.iter().zip(before) {
        let percent =
            100.0 * (processor_time(pids)? - before?).div_duration_f64(IDLE) / pids.len() as f64;
        println!(
            "  {name:<12} {percent:.2}% of a core a node, at most {:.1} MiB resident and {:.1} its own",
            resident(pids)?,
            private(pids)?
        );
    }
    Ok(())
}

/// This process's own share of the machine, which shows that it is not the limit.
struct Usage(Instant, Duration);

impl Usage {
    fn start() -> Result<Self> {
        Ok(Self(Instant::now(), processor_time(&[std::process::id()])?))
    }

    fn print(self) -> Result<()> {
        let used = processor_time(&[std::process::id()])? - self.1;
        println!(
            "The load generator used {used:.1?} of processor time in {:.0?}",
            self.0.elapsed()
        );
        Ok(())
    }
}
