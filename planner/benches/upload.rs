//! How long an upload plan takes to find, with 100 peers and a cloud.
#![allow(missing_docs)]

use criterion::{Criterion, criterion_group, criterion_main};
use datacube_planner::upload::{Holder, Problem, Timing};

fn plans(criterion: &mut Criterion) {
    for (peers, least, most) in
        [("steady", 0.99, 0.9999), ("fair", 0.7, 0.95), ("flaky", 0.15, 0.6)]
    {
        let peer = |number: u32| {
            let spread = |stride: u32| f64::from(number * stride % 100) / 99.0;
            Holder::new(least + (most - least) * spread(37), 2e6 + 48e6 * spread(61))
        };
        let holders = (0..100).map(peer).chain([Holder::new(0.999_999, 96e6)]);
        let mut problem = Problem::new(holders.collect(), 1e-6, 100e6);
        for timing in [Timing::Shared, Timing::Ffdh] {
            problem.timing = timing;
            criterion.bench_function(&format!("100 {peers} peers, {timing:?}"), |bencher| {
                bencher.iter(|| problem.solve().expect("there are enough peers"));
            });
        }
    }
}

criterion_group! { name = benches; config = Criterion::default().sample_size(10); targets = plans }
criterion_main!(benches);
