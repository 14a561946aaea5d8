//! Figures 2 and 3 of Ribeiro and Anceaume: how much of a file the blocks collected so far give, and
//! how long decoding takes.

mod peeling;

use anyhow::{Result, ensure};
use datacube_codec::online::{Code, Decoder, Encoder, Graph, Strategy};
use datacube_rig::SeededRng;
use serde::Serialize;
use tokio::time::Instant;

use self::peeling::Peeling;
use crate::Options;
use crate::figures::{extremes, listed};
use crate::plot::{Axis, Panel};
use crate::report::Findings;

const INPUT_BLOCKS: usize = 100;
const EPS: [f64; 5] = [0.01, 0.05, 0.1, 0.5, 0.9];
const FILE_BYTES: [usize; 5] = [10_000, 100_000, 250_000, 500_000, 1_000_000];
/// There are so many times c0 blocks to collect from. The paper does not say.
const SUPPLY: usize = 5;
const OURS: &str = "DataCube's set and decoder";
const OUR_DECODER: &str = "random, DataCube's decoder";
/// Each with whether it feeds the paper's decoder, which only peels, or ours.
const STRATEGIES: [(Strategy, bool, &str); 5] = [
    (Strategy::Random, true, "random"),
    (Strategy::DegreeOneFirst, true, "degree-one-first"),
    (Strategy::DegreeOneOnly, true, "degree-one-only"),
    (Strategy::Random, false, OUR_DECODER),
    (Strategy::Minimal, false, OURS),
];

#[derive(Clone, Copy, Serialize)]
struct Case {
    eps: f64,
    file_bytes: usize,
    strategy: &'static str,
    c0: usize,
}

struct Trial {
    /// How many input blocks were known with no check block, with one, and so on to the last.
    recovered: Vec<usize>,
    xors: Option<usize>,
    decoding_ms: f64,
}

#[derive(Serialize)]
struct Progress {
    #[serde(flatten)]
    case: Case,
    blocks_over_c0: f64,
    share_recovered: f64,
}

/// Means over the trials, as in the paper.
#[derive(Serialize)]
struct Work {
    #[serde(flatten)]
    case: Case,
    blocks_over_c0: f64,
    xors: Option<f64>,
    trials_unfinished: usize,
}

/// The median, which leaves out choosing the blocks.
#[derive(Serialize)]
struct Time {
    #[serde(flatten)]
    case: Case,
    decoding_ms: f64,
}

#[derive(Default)]
struct Tables {
    progress: Vec<Progress>,
    work: Vec<Work>,
    times: Vec<Time>,
}

pub(crate) fn run(options: &Options) -> Result<Findings> {
    let (tables, mut findings) = (measure(options)?, Findings::default());
    findings.table("", &tables.progress)?;
    findings.table("-work", &tables.work)?;
    findings.table("-times", &tables.times)?;
    tables.claim(&mut findings);
    tables.plot(&mut findings);
    Ok(findings)
}

fn measure(options: &Options) -> Result<Tables> {
    let (mut rng, mut tables) = (SeededRng::new(options.seed), Tables::default());
    let (trials, sizes) =
        if options.is_quick { (15, &FILE_BYTES[..2]) } else { (50, &FILE_BYTES[..]) };
    for (eps, &file_bytes) in EPS.iter().flat_map(|eps| sizes.iter().map(|size| (*eps, size))) {
        let (code, data) = (Code::new(INPUT_BLOCKS, eps, 3, 0.55)?, rng.bytes(file_bytes));
        let c0 = ((1.0 + eps) * code.composite_blocks() as f64).ceil() as usize;
        let (supply, mut outcomes) =
            (Vec::from_iter(0..(SUPPLY * c0) as u32), STRATEGIES.map(|_| Vec::new()));
        for _ in 0..trials {
            let graph = Graph::new(&code, std::array::from_fn(|_| rng.next_u64() as u8));
            let checks = Encoder::new(&graph, &data).shards(&supply);
            let checks = Vec::from_iter(checks.chunks(code.block_bytes(file_bytes)));
            for ((strategy, peels, _), outcomes) in STRATEGIES.iter().zip(&mut outcomes) {
                outcomes.push(decode((*strategy, *peels), &graph, (&supply, &checks), &data)?);
            }
        }
        for ((.., strategy), trials) in STRATEGIES.iter().zip(outcomes) {
            tables.add(Case { eps, file_bytes, strategy, c0 }, &trials);
        }
    }
    Ok(tables)
}

fn decode(
    (strategy, peels): (Strategy, bool),
    graph: &Graph,
    (supply, checks): (&[u32], &[&[u8]]),
    data: &[u8],
) -> Result<Trial> {
    let order = match peels {
        true => strategy.order(graph, supply, 0).collect(),
        false => strategy.collect(graph, supply, 0)?,
    };
    let (chosen, mut recovered) = (Instant::now(), vec![0]);
    let (decoded, xors) = if !peels {
        let mut decoder = Decoder::new(graph, data.len());
        for index in order {
            decoder.add_shard(index, checks[index as usize])?;
            recovered.push(if decoder.is_ready() { INPUT_BLOCKS } else { 0 });
        }
        (Some(decoder.finish()?), None)
    } else {
        let mut peeling = Peeling::new(graph, checks[0].len());
        for index in order {
            peeling.add(index, checks[index as usize]);
            recovered.push(peeling.recovered);
            if peeling.recovered == INPUT_BLOCKS {
                break;
            }
        }
        let xors = Some(peeling.xors);
        (peeling.finish(), xors)
    };
    let decoding_ms = chosen.elapsed().as_secs_f64() * 1e3;
    ensure!(decoded.is_none_or(|it| it.starts_with(data)), "{strategy:?} decoded the wrong bytes");
    Ok(Trial { recovered, xors, decoding_ms })
}

impl Tables {
    fn add(&mut self, case: Case, trials: &[Trial]) {
        let recovered =
            |trial: &Trial, blocks: usize| trial.recovered[blocks.min(trial.recovered.len() - 1)];
        for blocks_over_c0 in (0..=60).map(|step| f64::from(step) / 20.0) {
            let blocks = (blocks_over_c0 * case.c0 as f64) as usize;
            let all: usize = trials.iter().map(|trial| recovered(trial, blocks)).sum();
            let share_recovered = all as f64 / (trials.len() * INPUT_BLOCKS) as f64;
            self.progress.push(Progress { case, blocks_over_c0, share_recovered });
        }
        let mean = |of: fn(&Trial) -> usize| {
            trials.iter().map(of).sum::<usize>() as f64 / trials.len() as f64
        };
        self.work.push(Work {
            case,
            blocks_over_c0: mean(|it| it.recovered.len() - 1) / case.c0 as f64,
            xors: trials[0].xors.map(|_| mean(|it| it.xors.unwrap_or(0))),
            trials_unfinished: trials
                .iter()
                .filter(|it| recovered(it, usize::MAX) < INPUT_BLOCKS)
                .count(),
        });
        let mut times = Vec::from_iter(trials.iter().map(|it| it.decoding_ms));
        times.sort_by(f64::total_cmp);
        self.times.push(Time { case, decoding_ms: times[times.len() / 2] });
    }

    /// In times c0: the mean over all file sizes.
    fn blocks_needed(&self, eps: f64, strategy: &str) -> f64 {
        let rows = self.work.iter().filter(|it| (it.case.eps, it.case.strategy) == (eps, strategy));
        rows.clone().map(|it| it.blocks_over_c0).sum::<f64>() / rows.count() as f64
    }

    fn claim(&self, findings: &mut Findings) {
        let needed = |all: &[f64], strategy| {
            listed(
                all.iter().map(|eps| format!("{:.2} at {eps}", self.blocks_needed(*eps, strategy))),
            )
        };
        findings.claim(
            "Blocks to decode at small eps, in times c0, collected at random",
            "about 2",
            format!(
                "{}; by our decoder, {}",
                needed(&EPS[..2], "random"),
                needed(&EPS[..2], OUR_DECODER)
            ),
        );
        findings.claim("The same from an eps of 0.1", "at most 1", needed(&EPS[2..], "random"));
        let cases = Vec::from_iter(
            self.times
                .as_chunks()
                .0
                .iter()
                .map(|times: &[Time; 5]| times.each_ref().map(|it| it.decoding_ms)),
        );
        let wins = cases
            .iter()
            .filter(|[random, first, only, _, _]| only < random && only < first)
            .count();
        let (least, most) = extremes(cases.iter().map(|[random, _, only, ..]| random / only));
        findings.claim(
            "Degree-one-only is the fastest of the three strategies",
            "for every eps and file size",
            format!(
                "in {} of {} cases; random takes {least:.1} to {most:.1} times as long",
                wins,
                cases.len()
            ),
        );
        let (least, most) = extremes(cases.iter().map(|[.., only, _, ours]| only / ours));
        findings.claim(
            format!("Degree-one-only against {OURS}"),
            "not in the paper",
            format!("it takes {least:.1} to {most:.1} times as long"),
        );
    }

    fn plot(&self, findings: &mut Findings) {
        let largest = self.work.last().map_or(0, |it| it.case.file_bytes);
        let progress = |title: String, label: &dyn Fn(&Case) -> Option<String>| {
            let points = self
                .progress
                .iter()
                .filter_map(|it| Some((label(&it.case)?, it.blocks_over_c0, it.share_recovered)));
            Panel::new(
                title,
                Axis::from_zero("Check blocks collected, over c0, the number that should do"),
                Axis::from_zero("Share of the input blocks recovered"),
            )
            .lines(points)
        };
        for bytes in [FILE_BYTES[1], largest] {
            findings.panel(progress(
                format!("Peeling a file of {} kB, collected at random", bytes / 1000),
                &|case| {
                    ((case.file_bytes, case.strategy) == (bytes, "random"))
                        .then(|| format!("eps = {}", case.eps))
                },
            ));
        }
        findings.panel(progress("Each strategy, at eps = 0.01".into(), &|case| {
            ((case.file_bytes, case.eps) == (largest, 0.01)).then(|| case.strategy.into())
        }));
        for eps in [0.01, 0.05, 0.9] {
            let times = self.times.iter().filter(|it| it.case.eps == eps);
            let panel = Panel::new(
                format!("Decoding time at eps = {eps}"),
                Axis::from_zero("File size, kB"),
                Axis::from_zero("Median milliseconds"),
            );
            findings.panel(panel.lines(
                times.map(|it| (it.case.strategy, it.case.file_bytes as f64 / 1e3, it.decoding_ms)),
            ));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{QUICK, near};

    #[test]
    fn peeling_needs_far_more_blocks_than_elimination_and_least_work_by_degree_one_only() {
        let tables = measure(&QUICK).unwrap();
        // 100 inputs and 2 auxiliary blocks, and a hundredth more.
        assert_eq!(tables.work[0].case.c0, 104);
        // A set with no block to spare has one for each input.
        near(tables.blocks_needed(0.01, OURS), 100.0 / 104.0, 1e-9);
        near(tables.blocks_needed(0.01, "random"), 2.0, 0.5);
        // An independent script needs 8.6 blocks beyond the 100, with elimination.
        near(tables.blocks_needed(0.01, OUR_DECODER), 108.6 / 104.0, 0.05);
        for [random, first, only, _, _] in tables.work.as_chunks().0 {
            assert!(only.xors < random.xors && only.xors < first.xors, "at eps {}", only.case.eps);
        }
    }
}
