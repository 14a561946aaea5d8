//! Runs the target that `DATACUBE_FUZZ` names, after writing its seeds into `corpus/NAME`.
#![no_main]

use std::path::Path;
use std::sync::LazyLock;

use datacube_tests::fuzz::{TARGETS, Target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let name = std::env::var("DATACUBE_FUZZ").unwrap_or_default();
    TARGETS.iter().find(|target| target.name == name).expect("DATACUBE_FUZZ names a target")
});

fn sow() {
    for (number, seed) in (TARGET.seeds)().iter().enumerate() {
        let path = Path::new("corpus").join(TARGET.name).join(format!("seed-{number}"));
        std::fs::write(path, seed).expect("the corpus can be written");
    }
}

libfuzzer_sys::fuzz_target!(init: sow(), |input: &[u8]| (TARGET.run)(input));
