//! Tables 1 and 4 to 11 of Chen and Yuan: what a cache on the last reader does for the reads and the
//! repairs of a regenerating code.

mod model;
mod nodes;

use anyhow::Result;
use datacube_planner::at_least;
use datacube_planner::regenerating::{Way, mean_repair_cost};
use serde::Serialize;

use self::model::{HELPERS, NEEDED, Rule, Setting};
use crate::figures::listed;
use crate::plot::{Axis, Panel};
use crate::report::Findings;
use crate::{Options, side_by_side};

/// The availability of peers, and the shards of a file.
const NETWORKS: [(f64, usize); 3] = [(0.9, 14), (0.65, 21), (0.4, 42)];
const CACHE_BLOCKS: [usize; 5] = [8, 16, 32, 64, 128];
/// The paper does not say how long its peers stay, so there is a table for each of these too.
const SESSION_HOURS: f64 = 1.0;
const OTHER_SESSION_HOURS: [f64; 5] = [0.5, 1.0, 2.0, 4.0, 8.0];
/// Nor does it say how soon a departure is noticed.
const TIMEOUT_SECONDS: f64 = 30.0;
/// The availability, the shards, the helpers, and the chance that so many are up.
const TABLE_1: [(f64, u64, u64, f64); 5] = [
    (0.9, 14, 13, 0.5846),
    (0.65, 21, 20, 0.0014),
    (0.4, 42, 41, 0.0),
    (0.65, 21, 13, 0.7059),
    (0.4, 42, 13, 0.9140),
];

/// For each network and each cache size.
type Printed = [[f64; 5]; 3];
const TABLES_4_TO_6: Printed = [
    [45.76, 69.21, 86.35, 91.51, 91.30],
    [38.72, 60.69, 80.87, 89.06, 89.74],
    [28.00, 48.54, 68.97, 83.51, 85.25],
];
const TABLE_7: Printed = [
    [4.22, 2.70, 1.69, 1.44, 1.39],
    [4.61, 3.18, 1.97, 1.57, 1.45],
    [5.14, 3.85, 2.60, 1.89, 1.70],
];
/// Their first and fourth ways together.
const TABLES_8_TO_10: Printed = [
    [47.42, 71.69, 88.97, 94.81, 95.56],
    [42.11, 64.69, 85.18, 93.48, 94.92],
    [32.61, 54.51, 75.26, 90.35, 93.09],
];
const TABLE_11: Printed = [
    [0.207, 0.175, 0.153, 0.145, 0.143],
    [0.205, 0.177, 0.152, 0.141, 0.139],
    [0.218, 0.193, 0.169, 0.151, 0.147],
];

#[derive(Serialize)]
struct Row {
    #[serde(flatten)]
    setting: Setting,
    reads: u32,
    percent_read_from_last_reader: f64,
    percent_read_from_own_cache: f64,
    connections: f64,
    repairs: usize,
    percent_mended_from_last_reader: f64,
    percent_regenerated: f64,
    percent_reconstructed: f64,
    percent_mended_from_own_cache: f64,
    repair_cost: f64,
}

#[derive(Serialize)]
struct Helpers {
    availability: f64,
    shards: u64,
    helpers: u64,
    chance_that_so_many_are_up: f64,
    paper: f64,
}

/// A figure of a row: what it is, its unit, how many decimals to show, and where it is found.
type Measure = (&'static str, &'static str, usize, fn(&Row) -> f64, Printed);
const MEASURES: [Measure; 4] = [
    (
        "Reads that the last reader serves",
        "% of reads",
        1,
        |it| it.percent_read_from_last_reader,
        TABLES_4_TO_6,
    ),
    ("Connections for a read", "Connections, on average", 2, |it| it.connections, TABLE_7),
    (
        "Repairs that a cache serves",
        "% of repairs",
        1,
        |it| it.percent_mended_from_last_reader + it.percent_mended_from_own_cache,
        TABLES_8_TO_10,
    ),
    (
        "The cost of a repair",
        "Bytes moved, as a share of the file",
        3,
        |it| it.repair_cost,
        TABLE_11,
    ),
];

pub(crate) fn run(options: &Options) -> Result<Findings> {
    let (peers, files) = if options.is_quick { (192, 64) } else { (1024, 1000) };
    let sweep = |rule, cases: &[(usize, f64)]| {
        let rows = side_by_side(&NETWORKS, |&(availability, shards)| {
            let setting = |&(cache_blocks, mean_session_hours): &(usize, f64)| Setting {
                rule,
                peers,
                files,
                availability,
                shards,
                cache_blocks,
                mean_session_hours,
                timeout_seconds: TIMEOUT_SECONDS,
            };
            Ok(Vec::from_iter(cases.iter().map(|case| Row::new(setting(case), options.seed))))
        });
        rows.map(|rows| Vec::from_iter(rows.into_iter().flatten()))
    };
    let sizes = CACHE_BLOCKS.map(|blocks| (blocks, SESSION_HOURS));
    let (ours, papers) = (sweep(Rule::DataCube, &sizes)?, sweep(Rule::Paper, &sizes)?);
    let (sessions, mut findings) = (
        sweep(Rule::DataCube, &OTHER_SESSION_HOURS.map(|hours| (64, hours)))?,
        Findings::default(),
    );
    let helpers = TABLE_1.map(|(availability, shards, helpers, paper)| Helpers {
        availability,
        shards,
        helpers,
        chance_that_so_many_are_up: at_least(helpers, shards, availability),
        paper,
    });
    let uncached = sweep(Rule::Paper, &[(0, SESSION_HOURS)])?;
    findings.table("", &Vec::from_iter(ours.iter().chain(&papers).chain(&uncached)))?;
    findings.table("-sessions", &sessions)?;
    findings.table("-helpers", &helpers)?;

    let chances =
        |of: fn(&Helpers) -> f64| listed(helpers.iter().map(|it| format!("{:.4}", of(it))));
    findings.claim(
        "Table 1, the chance that enough helpers are up",
        chances(|it| it.paper),
        chances(|it| it.chance_that_so_many_are_up),
    );
    for measure in MEASURES {
        compare(&mut findings, measure, [&ours, &papers, &sessions]);
    }
    findings.claim(
        "Connections for a read and the cost of a repair, with no cache",
        "6.98 and 0.265, 6.97 and 0.265, 6.88 and 0.265",
        listed(
            uncached.iter().map(|it| format!("{:.2} and {:.3}", it.connections, it.repair_cost)),
        ),
    );
    let (real, modelled) = check(options)?;
    findings.claim(
        "A check on the model: reads that a cache of one file serves, in a small network with no churn",
        "not in the paper",
        format!("{real:.1}% on real nodes, and {modelled:.1}% in the model"),
    );
    for (title, unit, _, of, _) in [MEASURES[0], MEASURES[3]] {
        let panel = Panel::new(
            format!("{title}, with caches of 64"),
            Axis::log("Mean hours that a peer stays"),
            Axis::from_zero(unit),
        );
        findings.panel(
            panel.lines(
                sessions.iter().map(|it| (it.label(), it.setting.mean_session_hours, of(it))),
            ),
        );
    }
    Ok(findings)
}

fn compare(
    findings: &mut Findings,
    (title, unit, decimals, of, printed): Measure,
    [ours, papers, sessions]: [&[Row]; 3],
) {
    let suffix = if unit.starts_with('%') { "%" } else { "" };
    let show = |value: f64| format!("{value:.decimals$}{suffix}");
    let at = |rows: &[Row], hours| {
        let rows = rows
            .iter()
            .filter(|it| (it.setting.cache_blocks, it.setting.mean_session_hours) == (64, hours));
        listed(rows.map(|it| show(of(it))))
    };
    findings.claim(
        format!("{title}, with caches of 64 blocks and peers up 90, 65 and 40% of the time"),
        listed(printed.map(|sizes| show(sizes[3]))),
        format!(
            "{} if peers stay an hour; {} if eight; {} if they stay an hour and every reader keeps the file",
            at(ours, 1.0),
            at(sessions, 8.0),
            at(papers, 1.0)
        ),
    );
    let point = |(place, row): (usize, &Row), value| {
        (row.label(), (place % CACHE_BLOCKS.len()) as f64, value)
    };
    let panel = Panel::new(
        format!("{title}, if peers stay an hour"),
        Axis::names("Cache, in blocks. A file is 7", CACHE_BLOCKS),
        Axis::from_zero(unit),
    );
    let printed =
        ours.iter().enumerate().zip(printed.as_flattened()).map(|(row, value)| point(row, *value));
    findings.panel(
        panel
            .lines(ours.iter().enumerate().map(|row| point(row, of(row.1))))
            .dashed("as the paper prints it", printed),
    );
}

/// The percentage of hits on real nodes, and in the model.
fn check(options: &Options) -> Result<(f64, f64)> {
    let (peers, files, reads) = if options.is_quick { (20, 20, 200) } else { (64, 64, 1280) };
    let setting = Setting {
        rule: Rule::DataCube,
        peers,
        files,
        availability: 1.0,
        shards: 14,
        cache_blocks: 8,
        mean_session_hours: f64::INFINITY,
        timeout_seconds: TIMEOUT_SECONDS,
    };
    let row = Row::new(setting, options.seed);
    let real = nodes::hit_rate(options.seed, peers, files, reads)?;
    Ok((real * 100.0, row.percent_read_from_last_reader + row.percent_read_from_own_cache))
}

impl Row {
    fn new(setting: Setting, seed: u64) -> Self {
        let counts = model::run(setting, seed);
        let (repairs, a_read) =
            (counts.repairs.len(), |count: u32| f64::from(count) / f64::from(counts.reads));
        let share =
            |way| counts.repairs.iter().filter(|it| **it == way).count() as f64 / repairs as f64;
        let shares = [Way::LastReader, Way::Regeneration, Way::Reconstruction].map(share);
        Self {
            setting,
            reads: counts.reads,
            percent_read_from_last_reader: 100.0 * a_read(counts.reads_from_last_reader),
            percent_read_from_own_cache: 100.0 * a_read(counts.reads_from_own_cache),
            connections: a_read(counts.connections),
            repairs,
            percent_mended_from_last_reader: 100.0 * shares[0],
            percent_regenerated: 100.0 * shares[1],
            percent_reconstructed: 100.0 * shares[2],
            percent_mended_from_own_cache: 100.0 * share(Way::OwnCache),
            repair_cost: mean_repair_cost(NEEDED, HELPERS, shares),
        }
    }

    fn label(&self) -> String {
        format!("peers up {:.0}% of the time", self.setting.availability * 100.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{QUICK, near};

    const SETTING: Setting = Setting {
        rule: Rule::Paper,
        peers: 1024,
        files: 1000,
        availability: 0.9,
        shards: 21,
        cache_blocks: 1024,
        mean_session_hours: 1.0,
        timeout_seconds: TIMEOUT_SECONDS,
    };

    /// A file is read 40,960 / 1,000 / 6 times an hour, and its last reader leaves once an hour.
    #[test]
    fn with_room_to_spare_a_read_misses_only_if_the_last_reader_has_left() {
        let (row, reads) = (Row::new(SETTING, 0), 40.96 / 6.0);
        near(
            row.percent_read_from_last_reader + row.percent_read_from_own_cache,
            100.0 * reads / (reads + 1.0),
            1.0,
        );
    }

    #[test]
    fn with_no_cache_a_read_takes_seven_holders_and_a_repair_thirteen_forty_ninths() {
        let row = Row::new(Setting { cache_blocks: 0, ..SETTING }, 0);
        near(row.connections, 7.0 - 21.0 / 922.0, 0.01);
        near(row.repair_cost, 13.0 / 49.0, 1e-6);
        for (availability, shards, helpers, chance) in TABLE_1 {
            near(at_least(helpers, shards, availability), chance, 1e-4);
        }
    }

    #[test]
    fn real_nodes_hit_their_caches_as_often_as_the_model_does() {
        let (real, modelled) = check(&QUICK).unwrap();
        near(real, modelled, 15.0);
        assert!((30.0..99.0).contains(&real), "{real}");
    }
}
