//! The paper's sets of a cloud and peers.

use datacube_planner::risk_of;
use datacube_planner::upload::{Holder, Problem, Timing};

const CLOUD_AVAILABILITY: f64 = 0.999_999;
const UPLINK: f64 = 100e6;
const MEGABITS: [f64; 11] =
    [96.12, 15.83, 16.74, 14.66, 42.83, 14.79, 41.35, 42.28, 14.64, 15.70, 41.86];
const TABLE_7: [f64; 10] = [0.749, 0.767, 0.760, 0.790, 0.769, 0.728, 0.698, 0.782, 0.750, 0.689];
const TABLE_9: [f64; 10] = [0.902, 0.933, 0.920, 0.905, 0.904, 0.874, 0.899, 0.925, 0.899, 0.923];
const TABLE_10: [f64; 10] = [0.155, 0.933, 0.920, 0.294, 0.904, 0.298, 0.178, 0.925, 0.150, 0.923];

pub(super) struct Scenario {
    pub(super) name: &'static str,
    pub(super) figure: u8,
    peers: [f64; 10],
    nines: f64,
    /// The percentage of time that the paper's plan saves over LTCS, and over adaptive ERC.
    pub(super) printed: [f64; 2],
}

pub(super) const SCENARIOS: [Scenario; 4] = [
    Scenario { name: "75% up", figure: 6, peers: TABLE_7, nines: 6.0, printed: [3.5, 15.3] },
    Scenario { name: "91% up", figure: 7, peers: TABLE_9, nines: 6.0, printed: [12.2, 35.9] },
    Scenario {
        name: "half mostly down",
        figure: 8,
        peers: TABLE_10,
        nines: 6.0,
        printed: [8.4, 19.6],
    },
    Scenario {
        name: "91% up, 7 nines",
        figure: 9,
        peers: TABLE_9,
        nines: 7.0,
        printed: [6.3, 34.2],
    },
];

impl Scenario {
    pub(super) fn problem(&self, timing: Timing) -> Problem {
        problem(&self.peers, &MEGABITS, self.nines, timing)
    }
}

pub(super) fn table_4(timing: Timing) -> Problem {
    problem(
        &[0.9989, 0.9992, 0.9988, 0.9987, 0.9990],
        &[51.21, 51.31, 47.81, 52.01, 52.54, 48.33],
        6.0,
        timing,
    )
}

/// The cloud is the first holder.
fn problem(peers: &[f64], megabits: &[f64], nines: f64, timing: Timing) -> Problem {
    let holders = [CLOUD_AVAILABILITY].iter().chain(peers).zip(megabits);
    let mut problem = Problem::new(
        holders.map(|(up, megabits)| Holder::new(*up, megabits * 1e6)).collect(),
        risk_of(nines),
        UPLINK,
    );
    problem.timing = timing;
    problem
}
