//! Binomial tails. Each is summed from its own terms, since one minus the other would lose every
//! digit of a small one.

use std::ops::Range;

/// The chance of at least `wanted` successes in `trials`, each with this `chance`.
pub fn at_least(wanted: u64, trials: u64, chance: f64) -> f64 {
    fewer_than(trials.saturating_add(1).saturating_sub(wanted), trials, 1.0 - chance)
}

/// The chance of fewer than `wanted` successes in `trials`, each with this `chance`. It takes time
/// in proportion to `wanted`.
pub(crate) fn fewer_than(wanted: u64, trials: u64, chance: f64) -> f64 {
    match wanted {
        _ if wanted > trials => 1.0,
        _ => terms(0..wanted, trials, chance).sum::<f64>().clamp(0.0, 1.0),
    }
}

/// The chance of each number of `successes`.
pub(crate) fn terms(successes: Range<u64>, trials: u64, chance: f64) -> impl Iterator<Item = f64> {
    let log_power = |log: f64, times: u64| if times == 0 { 0.0 } else { log * times as f64 };
    let mut log_ways = 0.0;
    let all = (0..successes.end.min(trials.saturating_add(1))).map(move |count| {
        let log =
            log_ways + log_power(chance.ln(), count) + log_power((-chance).ln_1p(), trials - count);
        log_ways += ((trials - count) as f64 / (count + 1) as f64).ln();
        log.exp()
    });
    all.skip(successes.start as usize)
}

/// The ways to choose `some` from `all`.
pub(crate) fn choose(all: u64, some: u64) -> f64 {
    (0..some).map(|taken| all.saturating_sub(taken) as f64 / (taken + 1) as f64).product()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tails_are_exact_at_the_edges_and_keep_their_digits() {
        assert_eq!([0, 3, 4].map(|wanted| at_least(wanted, 3, 1.0)), [1.0, 1.0, 0.0]);
        assert_eq!([0, 1, 4].map(|wanted| fewer_than(wanted, 3, 0.0)), [0.0, 1.0, 1.0]);
        assert!((fewer_than(1, 40, 0.9) / 1e-40 - 1.0).abs() < 1e-9);
        assert!((at_least(3, 5, 0.5) - 0.5).abs() < 1e-12);
    }
}
