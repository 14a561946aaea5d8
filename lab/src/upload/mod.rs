//! Tables 5, 6 and 8 and figures 5 to 9 of the paper on hybrid P2P and cloud storage: the search for an
//! upload plan, planning again, and plans beside three baselines.

mod baselines;
mod replanning;
mod scenarios;

use anyhow::Result;
use datacube_planner::upload::{Problem, Timing};
use serde::Serialize;

use self::baselines::{BLOCK, Spread};
use self::replanning::Leg;
use self::scenarios::{SCENARIOS, table_4};
use crate::figures::{listed, rounded};
use crate::plot::{Axis, Panel};
use crate::report::Findings;
use crate::{Options, side_by_side};

const TIMINGS: [(Timing, &str); 2] =
    [(Timing::Ffdh, "taking turns (FFDH)"), (Timing::Shared, "sharing the uplink")];
const OURS: &str = "DataCube";
/// Each as the paper has it, and the last two again at their best.
const BASELINES: [(&str, Baseline); 5] = [
    ("LTCS", baselines::ltcs),
    ("ERC", |problem| baselines::erc(problem, 4)),
    ("replication", baselines::replication),
    ("best ERC", baselines::best_erc),
    ("best replication", baselines::best_replication),
];
/// The planner's default is the last.
const EFFORTS: [u64; 5] = [0, 2000, 20_000, 200_000, 2_000_000];
/// The points that the paper's search looked at, and the milliseconds of its plan.
const TABLE_5: [(f64, f64); 7] = [
    (415.0, 5.637),
    (796.0, 5.620),
    (4264.0, 5.620),
    (71_602.0, 5.620),
    (1_900_253.0, 5.618),
    (58_703_521.0, 5.618),
    (1_291_467_969.0, 5.618),
];
const TABLE_8: [u32; 11] = [32, 13, 3, 3, 5, 3, 13, 3, 3, 5, 5];

type Baseline = fn(&Problem) -> Option<Spread>;

#[derive(Serialize)]
struct Row {
    figure: u8,
    peers: &'static str,
    timing: &'static str,
    scheme: &'static str,
    /// For the cloud and then each peer.
    kilobytes: String,
    redundant_kilobytes: f64,
    block_ms: f64,
    risk: f64,
}

#[derive(Serialize)]
struct Search {
    timing: &'static str,
    effort: u64,
    plans_examined: u64,
    packets: String,
    block_ms: f64,
    proven_optimal: bool,
}

pub(crate) fn run(options: &Options) -> Result<Findings> {
    let (efforts, mut findings) =
        (if options.is_quick { &EFFORTS[..3] } else { &EFFORTS }, Findings::default());
    let effort = efforts[efforts.len() - 1];
    let (rows, searches) = (plans(effort)?, searches(efforts)?);
    let runs = side_by_side(&[true, false], |replans| {
        Ok((
            replanning::planned(options.seed, *replans, effort)?,
            replanning::on_nodes(options.seed, *replans)?,
        ))
    })?;
    findings.table("", &rows)?;
    findings.table("-search", &searches)?;
    findings.table("-replanning", &Vec::from_iter(runs.iter().flat_map(|(legs, _)| legs)))?;
    show_search(&mut findings, &searches);
    show_replanning(&mut findings, [&runs[0], &runs[1]]);
    show_plans(&mut findings, &rows);
    Ok(findings)
}

fn plans(effort: u64) -> Result<Vec<Row>> {
    let mut rows = Vec::new();
    for (scenario, (timing, timing_name)) in
        TIMINGS.iter().flat_map(|timing| SCENARIOS.iter().map(|it| (it, *timing)))
    {
        let mut problem = scenario.problem(timing);
        problem.effort = effort;
        let others = BASELINES.map(|(name, spread)| (name, spread(&problem)));
        let ours: Option<Spread> = Some((problem.clone(), problem.solve()?.packets));
        for (scheme, spread) in [(OURS, ours)].into_iter().chain(others) {
            let Some((problem, parts)) = spread else { continue };
            let kilobytes =
                parts.iter().map(|count| f64::from(count * problem.packet_bytes) / 1024.0);
            rows.push(Row {
                figure: scenario.figure,
                peers: scenario.name,
                timing: timing_name,
                scheme,
                kilobytes: spaced(kilobytes.clone()),
                redundant_kilobytes: kilobytes.sum::<f64>() - f64::from(BLOCK),
                block_ms: problem.seconds(&parts) * 1e3,
                risk: problem.risk_of(&parts),
            });
        }
    }
    Ok(rows)
}

fn searches(efforts: &[u64]) -> Result<Vec<Search>> {
    let search = |((timing, name), effort): ((Timing, &'static str), u64)| {
        let mut problem = table_4(timing);
        problem.effort = effort;
        let plan = problem.solve()?;
        Ok(Search {
            timing: name,
            effort,
            plans_examined: plan.examined,
            packets: spaced(plan.packets.iter().map(|count| f64::from(*count))),
            block_ms: plan.seconds * 1e3,
            proven_optimal: plan.is_optimal,
        })
    };
    TIMINGS
        .iter()
        .flat_map(|timing| efforts.iter().map(|effort| (*timing, *effort)))
        .map(search)
        .collect()
}

fn show_search(findings: &mut Findings, searches: &[Search]) {
    let best = searches.chunk_by(|a, b| a.timing == b.timing).filter_map(<[_]>::last).map(|it| {
        let proof = if it.proven_optimal { "proven optimal" } else { "not proven optimal" };
        format!("{:.3} ms {}, {proof} after {} plans", it.block_ms, it.timing, it.plans_examined)
    });
    findings.claim(
        "Table 5, the quickest upload of a block to five peers and a cloud",
        "5.618 ms by FFDH, after 1900253 plans; 58703521 by plain branch and bound",
        Vec::from_iter(best).join("; "),
    );
    let panel = Panel::new(
        "The search for a plan, over five peers and a cloud",
        Axis::log("Plans examined"),
        Axis::from_zero("Milliseconds to upload a block of 33 KiB"),
    );
    let panel =
        panel.lines(searches.iter().map(|it| (it.timing, it.plans_examined as f64, it.block_ms)));
    findings.panel(
        panel.dashed("the paper's table 5", TABLE_5.map(|(plans, ms)| (TIMINGS[0].1, plans, ms))),
    );
}

fn show_replanning(findings: &mut Findings, [with, without]: [&(Vec<Leg>, f64); 2]) {
    let seconds = |legs: &[Leg]| legs.last().map_or(0.0, |leg| leg.to_second);
    findings.claim(
        "Table 6 and figure 5, planning again as holders slow",
        "it is quicker, and always meets 0.999999",
        format!(
            "{:.1} s against {:.1} s, and never below {:.8}; the real client on simulated nodes takes {:.0} s against {:.0} s",
            seconds(&with.0),
            seconds(&without.0),
            with.0.iter().map(|leg| leg.retrievability).fold(1.0, f64::min),
            with.1,
            without.1
        ),
    );
    let labels = ["with a new plan each time", "with the first plan"];
    let points = with.0.iter().chain(&without.0).map(|leg| {
        (
            labels[usize::from(!leg.replans)],
            f64::from(leg.blocks_sent_by_then * BLOCK) / 1024.0,
            leg.to_second,
        )
    });
    let panel = Panel::new(
        "An upload whose holders slow down seven times",
        Axis::from_zero("MiB of the file sent"),
        Axis::from_zero("Seconds"),
    );
    findings.panel(panel.lines(labels.map(|label| (label, 0.0, 0.0))).lines(points));
}

fn show_plans(findings: &mut Findings, rows: &[Row]) {
    let risk = SCENARIOS[0].problem(Timing::Ffdh).risk_of(&TABLE_8);
    findings.claim(
        "Table 8, the packets for a cloud and ten peers that are 75% up",
        format!(
            "{}, whose risk of {risk:.3e} misses its target of 1e-6",
            spaced(TABLE_8.map(f64::from))
        ),
        format!("{}, with a risk of {:.3e}", rows[0].kilobytes, rows[0].risk),
    );
    for scenario in &SCENARIOS {
        let savings = TIMINGS.map(|(_, timing)| {
            let rows = Vec::from_iter(
                rows.iter().filter(|it| (it.figure, it.timing) == (scenario.figure, timing)),
            );
            let saving = |other: &&Row| {
                format!(
                    "{} {:.1}%",
                    other.scheme,
                    100.0 * (1.0 - rows[0].block_ms / other.block_ms)
                )
            };
            format!("{timing}: {}", listed(rows[1..].iter().map(saving)))
        });
        let ([ltcs, erc], copies) =
            (scenario.printed, if scenario.figure == 9 { ", replication 64.7%" } else { "" });
        findings.claim(
            format!(
                "Figure {}, the upload time saved over each baseline, with peers {}",
                scenario.figure, scenario.name
            ),
            format!("LTCS {ltcs}%, ERC {erc}%{copies}"),
            savings.join("; "),
        );
    }
    let mut plot =
        |title: String, y, timing, of: fn(&Row) -> f64| {
            let panel = Panel::new(
                title,
                Axis::names(
                    "A cloud and ten peers, for six nines",
                    SCENARIOS.each_ref().map(|it| it.name),
                ),
                Axis::from_zero(y),
            );
            let rows = rows.iter().filter(|it| it.timing == timing);
            findings.panel(panel.bars(rows.map(|it| {
                (explained(it.scheme), f64::from(it.figure - SCENARIOS[0].figure), of(it))
            })));
        };
    for (_, timing) in TIMINGS {
        plot(format!("Upload time, {timing}"), "Milliseconds a block of 33 KiB", timing, |it| {
            it.block_ms
        });
    }
    for (_, timing) in TIMINGS {
        plot(format!("Redundant data, {timing}"), "KiB beyond a block's 33", timing, |it| {
            it.redundant_kilobytes
        });
    }
}

/// For a reader who has only the plot.
fn explained(scheme: &str) -> &str {
    match scheme {
        "LTCS" => "LTCS: LT code, even shares",
        "ERC" => "ERC: Reed-Solomon, in 4",
        "replication" => "replication, with no privacy",
        _ => scheme,
    }
}

/// Several numbers in one cell.
fn spaced(numbers: impl IntoIterator<Item = f64>) -> String {
    Vec::from_iter(numbers.into_iter().map(rounded)).join(" ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_baselines_are_those_of_table_8_and_our_plans_are_as_quick_as_the_best_known() {
        let rows = plans(EFFORTS[4]).unwrap();
        // The table gives LTCS 6 packets a peer. No peer is up with a chance of 9.5e-7, and a cloud that is
        // down adds 8e-8 to that, so it takes 7.
        let problem = SCENARIOS[0].problem(Timing::Ffdh);
        crate::near(problem.risk_of(&[&[32][..], &[6; 10]].concat()), 1.03e-6, 1e-8);
        let printed = [("32", " 7"), ("24.75", " 8.25"), ("33", " 0")];
        for (row, (cloud, peer)) in rows[1..].iter().zip(printed) {
            assert_eq!(row.kilobytes, format!("{cloud}{}", peer.repeat(10)), "{}", row.scheme);
        }
        // From an independent local search.
        let ours = rows.iter().filter(|it| (it.scheme, it.timing) == (OURS, TIMINGS[1].1));
        for (row, best) in ours.zip([7.700, 4.997, 7.045, 5.734]) {
            assert!(row.block_ms < best + 0.0005 && row.risk <= 1e-6, "{}", row.block_ms);
        }
        assert!(
            searches(&EFFORTS[2..3])
                .unwrap()
                .iter()
                .all(|it| it.block_ms <= 5.618 && it.plans_examined > 0)
        );
    }
}
