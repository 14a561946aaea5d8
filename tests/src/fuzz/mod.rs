//! What the fuzz targets do with their input. The tests run each on a hundred mutations of its seeds,
//! and `fuzz/run.sh` hands them to libFuzzer.

mod circuits;
mod packs;
mod s3;
mod settings;
mod shards;
mod tokens;
mod wire;

/// One parser, and all that acts on what it has parsed.
pub struct Target {
    /// Its name in `fuzz/`.
    pub name: &'static str,
    /// It panics only on a finding.
    pub run: fn(&[u8]),
    /// Inputs that get far.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

/// All of them.
pub static TARGETS: [Target; 11] = [
    Target { name: "requests", run: wire::request, seeds: wire::requests },
    Target { name: "replies", run: wire::reply, seeds: wire::replies },
    Target { name: "circuits", run: circuits::run, seeds: circuits::seeds },
    Target { name: "packs", run: packs::run, seeds: packs::seeds },
    Target { name: "shards", run: shards::run, seeds: shards::seeds },
    Target { name: "tokens", run: tokens::run, seeds: tokens::seeds },
    Target { name: "s3", run: s3::run, seeds: s3::seeds },
    Target { name: "policy", run: settings::policy, seeds: settings::policies },
    Target { name: "cors", run: settings::cors, seeds: settings::cors_configurations },
    Target { name: "lifecycle", run: settings::lifecycle, seeds: settings::lifecycles },
    Target { name: "form", run: settings::form, seeds: settings::forms },
];
