//! Real processes under kills, floods, a partition and a long load. `docs/design/testing.md` has the commands.
#![cfg(test)]

mod disks;
mod flood;
#[expect(dead_code, reason = "the tests of commands use the rest")]
#[path = "../commands/home.rs"]
mod home;
mod kills;
mod ledger;
mod partition;
#[expect(dead_code, reason = "the tests of commands use the rest")]
#[path = "../commands/s3.rs"]
mod s3;
mod soak;
mod suspension;

use std::time::Duration;

use datacube_node::Environment;

/// The number in the environment variable `name`, or else the `usual` one.
fn setting(name: &str, usual: u64) -> u64 {
    std::env::var(name).map_or(usual, |text| text.parse().expect(name))
}

fn roll(bound: usize) -> usize {
    u32::from_le_bytes(Environment::system().random()) as usize % bound
}

fn pause_up_to(millis: usize) {
    std::thread::sleep(Duration::from_millis(roll(millis) as u64));
}

/// A process's figure of this name in `/proc`, in KiB.
fn memory(pid: u32, name: &str) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    status.split_whitespace().skip_while(|word| *word != name).nth(1).unwrap().parse().unwrap()
}
