//! The experiments of the papers behind DataCube, rerun on its codec, planner and node. This is the
//! inside of `datacube lab`, and its API may change in any release.
//!
//! Where a paper leaves a setting out, the experiment names the one that it takes. None is chosen to
//! match a printed figure.

mod attack;
mod availability;
mod cache;
mod coding_vs_replication;
mod decoding;
mod figures;
mod overhead;
mod plot;
mod report;
mod timeout;
mod upload;

use anyhow::Result;

use self::report::Findings;
pub use self::report::{Claim, Report};
pub use self::timeout::Trace;

/// How to run an experiment.
#[derive(Debug)]
pub struct Options {
    /// It settles everything but timings.
    pub seed: u64,
    /// Whether to take fewer trials and smaller networks.
    pub is_quick: bool,
    /// For `timeout`, in place of the synthetic ones.
    pub trace: Option<Trace>,
    /// For `attack`, the size of each network in place of the usual ones.
    pub nodes: Option<usize>,
    /// Hears how a long run is going.
    pub tell: fn(&str),
}

/// One of the [`EXPERIMENTS`].
#[derive(Debug)]
pub struct Experiment {
    /// What it and its files are called.
    pub name: &'static str,
    /// What it reruns, in a line.
    pub about: &'static str,
    findings: fn(&Options) -> Result<Findings>,
}

/// All of them, in the order of their papers.
pub static EXPERIMENTS: [Experiment; 8] = [
    Experiment {
        name: "decoding",
        about: "Blocks and time to decode an Online code, by collect strategy",
        findings: decoding::run,
    },
    Experiment {
        name: "availability",
        about: "The stretch or copies that the model asks for among malicious nodes",
        findings: availability::run,
    },
    Experiment {
        name: "overhead",
        about: "Storage and maintenance bandwidth, up to a million nodes and 1,000 TB",
        findings: overhead::run,
    },
    Experiment {
        name: "attack",
        about: "Reads among up to 30% malicious nodes, in a simulated network of real ones",
        findings: attack::run,
    },
    Experiment {
        name: "coding-vs-replication",
        about: "What coding saves over copies, by the availability of nodes",
        findings: coding_vs_replication::run,
    },
    Experiment {
        name: "timeout",
        about: "Churn, availability, redundancy and bandwidth against the membership timeout",
        findings: timeout::run,
    },
    Experiment {
        name: "cache",
        about: "Reads and repairs of a regenerating code, with a cache on the last reader",
        findings: cache::run,
    },
    Experiment {
        name: "upload",
        about: "Upload plans over a cloud and peers, beside three baselines",
        findings: upload::run,
    },
];

impl Experiment {
    /// Runs it, which can block for minutes.
    pub fn run(&self, options: &Options) -> Result<Report> {
        (self.findings)(options)?.report(self)
    }
}

/// `work` on each of `items`, each in a thread of its own.
fn side_by_side<T: Sync, R: Send>(
    items: &[T],
    work: impl Fn(&T) -> Result<R> + Sync,
) -> Result<Vec<R>> {
    std::thread::scope(|scope| {
        let threads = Vec::from_iter(items.iter().map(|item| scope.spawn(|| work(item))));
        let finished = threads.into_iter().map(|thread| thread.join());
        finished.map(|it| it.unwrap_or_else(|panic| std::panic::resume_unwind(panic))).collect()
    })
}

#[cfg(test)]
const QUICK: Options = Options { seed: 0, is_quick: true, trace: None, nodes: None, tell: |_| {} };

#[cfg(test)]
#[track_caller]
fn near(found: f64, expected: f64, tolerance: f64) {
    assert!((found - expected).abs() <= tolerance, "{found} is not {expected}");
}
