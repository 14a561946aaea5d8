//! Each fuzz target, on its seeds and a few changes to them.

use datacube_rig::SeededRng;
use datacube_tests::fuzz::TARGETS;

#[test]
fn no_parser_panics_on_its_seeds_or_on_damaged_ones() {
    let mut rng = SeededRng::new(0);
    for target in &TARGETS {
        let seeds = (target.seeds)();
        assert!(seeds.len() >= 3, "{}", target.name);
        seeds.iter().for_each(|seed| (target.run)(seed));
        for _ in 0..100 {
            let mut input = seeds[rng.below(seeds.len())].clone();
            let at = rng.below(input.len());
            match rng.percent(20) {
                true => input.truncate(at),
                false => input[at] = rng.next_u64() as u8,
            }
            (target.run)(&input);
        }
    }
}
