//! How long a plan takes.

use super::Problem;

/// How transfers use the uplink.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Timing {
    /// All run at once, and share it. No schedule is quicker.
    Shared,
    /// Each runs at its holder's full rate, in rounds packed first-fit by decreasing time, as in the
    /// paper.
    Ffdh,
}

impl Timing {
    pub(super) fn seconds(self, problem: &Problem, packets: &[u32]) -> f64 {
        let rates = problem.holders.iter().map(|holder| holder.bandwidth.min(problem.uplink));
        let transfers = rates.zip(packets).map(|(rate, count)| (problem.time(*count, rate), rate));
        match self {
            Self::Shared => {
                let all = problem.time(packets.iter().sum(), problem.uplink);
                transfers.map(|(seconds, _)| seconds).fold(all, f64::max)
            }
            Self::Ffdh => {
                let mut transfers = Vec::from_iter(transfers.filter(|(seconds, _)| *seconds > 0.0));
                transfers.sort_by(|a, b| b.0.total_cmp(&a.0));
                let (mut total, mut rounds) = (0.0, Vec::<f64>::new());
                for (seconds, rate) in transfers {
                    match rounds.iter_mut().find(|used| **used + rate <= problem.uplink) {
                        Some(used) => *used += rate,
                        None => {
                            rounds.push(rate);
                            total += seconds;
                        }
                    }
                }
                total
            }
        }
    }
}
