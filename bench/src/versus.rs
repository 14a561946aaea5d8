//! DataCube beside Garage, both through S3, in interleaved rounds.

use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use tokio::time::{Instant, sleep};

use crate::cube::Cube;
use crate::figures::{Table, seconds};
use crate::garage::{Garage, Options};
use crate::load::{SMALL_AT_ONCE, SMALL_BYTES, Target, noise};
use crate::process::{Running, disk_bytes, private, processor_time, resident};

const LARGE_BYTES: usize = 512 << 20;
const SMALL_PER_ROUND: usize = 1000;
/// Too large to be kept with its name, and so the size that costs us most for each byte.
const MEDIUM_BYTES: usize = 64 << 10;
const MEDIUM_PER_ROUND: usize = 200;
const FOOTPRINT_OBJECTS: usize = 10_000;
/// Time to finish, or to tidy up after, the work that came before.
const REST: Duration = Duration::from_secs(2);
const LONG_REST: Duration = Duration::from_secs(60);
const IDLE: Duration = Duration::from_secs(30);

/// A network of ours, with a gateway and a bucket.
struct Ours {
    target: Target,
    _gateway: Running,
    cube: Cube,
}

impl Ours {
    async fn start(directory: &Path, nodes: usize, class: &str) -> Result<Self> {
        let cube = Cube::start(directory, nodes)?;
        cube.run(&["bucket", "bench", "--class", class])?;
        let (_gateway, s3) = cube.gateway()?;
        Ok(Self { target: Target { s3, bucket: "bench" }, _gateway, cube })
    }
}

pub(crate) async fn large(directory: &Path, options: &Options, rounds: usize) -> Result<()> {
    let garage = Garage::start(directory, options)?;
    let (four, twelve) = (
        Ours::start(directory, 4, "replicated").await?,
        Ours::start(directory, 12, "hybrid").await?,
    );
    let theirs = Target::create(&garage.s3, "bench").await?;
    let (mut puts, mut gets) = (Table::new("512 MiB put, MB/s"), Table::new("512 MiB get, MB/s"));
    let (start, megabytes) = (Usage::start()?, LARGE_BYTES as f64 / 1e6);
    for round in 0..rounds {
        let data = noise(round, LARGE_BYTES);
        for (name, target) in [
            ("Garage", &theirs),
            ("replicated, 4 nodes", &four.target),
            ("hybrid, 12 nodes", &twelve.target),
        ] {
            puts.add(name, megabytes / seconds(target.put_large(round, &data)).await?);
            sleep(REST).await;
            gets.add(name, megabytes / seconds(target.get_large(round, &data)).await?);
        }
    }
    [puts, gets].iter().for_each(Table::print);
    start.print()
}

pub(crate) async fn small(directory: &Path, options: &Options, rounds: usize) -> Result<()> {
    let garage = Garage::start(directory, options)?;
    let (four, twelve) =
        (Ours::start(directory, 4, "hybrid").await?, Ours::start(directory, 12, "hybrid").await?);
    let (theirs, start, mut first) =
        (Target::create(&garage.s3, "bench").await?, Usage::start()?, 0);
    for (bytes, count) in [(SMALL_BYTES, SMALL_PER_ROUND), (MEDIUM_BYTES, MEDIUM_PER_ROUND)] {
        let [mut puts, mut gets] = ["puts", "gets"]
            .map(|verb| Table::new(&format!("{} KiB {verb} a second", bytes >> 10)));
        for _ in 0..rounds {
            let keys = first..first + count;
            for (name, target) in [
                ("Garage", &theirs),
                ("hybrid, 4 nodes", &four.target),
                ("hybrid, 12 nodes", &twelve.target),
            ] {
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
    let (garage, ours) =
        (Garage::start(directory, options)?, Ours::start(directory, 12, "hybrid").await?);
    let theirs = Target::create(&garage.s3, "bench").await?;
    let systems = [
        ("Garage", &theirs, garage.path(), garage.pids()),
        ("hybrid, 12 nodes", &ours.target, ours.cube.path(), ours.cube.pids()?),
    ];
    for (title, objects, rest) in
        [("Empty", 0, REST), ("With 10,000 objects of 4 KiB", FOOTPRINT_OBJECTS, LONG_REST)]
    {
        for (_, target, ..) in &systems {
            target.put_small(0..objects, SMALL_BYTES, SMALL_AT_ONCE).await?;
        }
        sleep(rest).await;
        let before = systems.each_ref().map(|(.., pids)| processor_time(pids));
        sleep(IDLE).await;
        println!("{title}, and idle");
        for ((name, _, path, pids), before) in systems.iter().zip(before) {
            let percent = 100.0 * (processor_time(pids)? - before?).div_duration_f64(IDLE)
                / pids.len() as f64;
            print!(
                "  {name:<18} {percent:.2}% of a core a node, at most {:.1} MiB resident and {:.1} its own",
                resident(pids)?,
                private(pids)?
            );
            if objects > 0 {
                print!(
                    ", disk {:.2} times the data",
                    disk_bytes(path) as f64 / (objects * SMALL_BYTES) as f64
                );
            }
            println!();
        }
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
