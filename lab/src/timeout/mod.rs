//! Figures 4 to 9 of Rodrigues and Liskov: a longer membership timeout means fewer departures to repair,
//! and more members that are away.

mod synthetic;
mod trace;

use anyhow::{Result, ensure};
use datacube_node::overlay::Settings;
use datacube_planner::redundancy::{copies_estimate, stretch_estimate, upkeep_bandwidth};
use datacube_rig::SeededRng;
use serde::Serialize;

use self::trace::Membership;
pub use self::trace::Trace;
use crate::Options;
use crate::coding_vs_replication::{FOUR_NINES_SIGMA, NEEDED};
use crate::plot::{Axis, Panel};
use crate::report::Findings;

const RISK: f64 = 1e-4;
const NODES: f64 = 10_000.0;
const UNIQUE_BYTES: f64 = 10e12;
/// What the paper says of the measured trace that each synthetic one stands for.
const PAPER: [&str; 3] = [
    "Overnet is under 50% available beyond 11 h, and takes up to 20 copies. Coding more than halves that, at about 100 kbit/s",
    "Farsite is over 85% available, and takes a few copies. Its traffic steps down at 14 h and 64 h",
    "PlanetLab is over 97% available, and coding is no gain",
];

#[derive(Serialize)]
struct Row {
    trace: &'static str,
    timeout_hours: f64,
    leaves_an_hour: f64,
    availability: f64,
    copies: f64,
    coded_with_a_whole_copy: f64,
    copies_kbit_a_second: f64,
    coded_kbit_a_second: f64,
}

pub(crate) fn run(options: &Options) -> Result<Findings> {
    let traces = match &options.trace {
        Some(trace) => vec![("your trace", trace.clone())],
        None => synthetic::traces(
            &mut SeededRng::new(options.seed),
            if options.is_quick { 10 } else { 1 },
        ),
    };
    let (mut rows, mut findings) = (Vec::new(), Findings::default());
    for ((name, trace), paper) in traces.iter().zip(PAPER) {
        let own = sweep(name, trace);
        ensure!(!own.is_empty(), "no node in the trace is up for any length of time");
        claim(
            &mut findings,
            &own,
            if options.trace.is_some() { "not in the paper" } else { paper },
        );
        rows.extend(own);
    }
    findings.table("", &rows)?;

    let mut plot = |title, y, of: fn(&Row) -> f64| {
        let points = rows.iter().map(|it| (it.trace, it.timeout_hours, of(it)));
        findings.panel(
            Panel::new(title, Axis::from_zero("Membership timeout, hours"), y).lines(points),
        );
    };
    plot("Churn", Axis::log("Share of members leaving an hour"), |it| it.leaves_an_hour);
    plot("Copies for four nines", Axis::from_zero("Times the data"), |it| it.copies);
    plot("Maintenance with copies, of 10 TB on 10,000 nodes", Axis::log("kbit/s a node"), |it| {
        it.copies_kbit_a_second
    });
    plot("Availability", Axis::from_zero("Share of the time that a member is up"), |it| {
        it.availability
    });
    plot("Coding for four nines, with one whole copy", Axis::from_zero("Times the data"), |it| {
        it.coded_with_a_whole_copy
    });
    plot("Maintenance with coding, of the same", Axis::log("kbit/s a node"), |it| {
        it.coded_kbit_a_second
    });
    Ok(findings)
}

/// Timeouts of up to 100 hours, or half the trace.
fn sweep(name: &'static str, trace: &Trace) -> Vec<Row> {
    let row = |timeout_hours| {
        let Membership { leaves_an_hour, availability } = trace.under(timeout_hours)?;
        let copies = copies_estimate(availability, RISK).ceil().max(1.0);
        let coded = stretch_estimate(availability, FOUR_NINES_SIGMA, NEEDED) + 1.0;
        let kbits = |redundancy| {
            upkeep_bandwidth(redundancy, UNIQUE_BYTES, NODES, 3600.0 / leaves_an_hour) * 8e-3
        };
        Some(Row {
            trace: name,
            timeout_hours,
            leaves_an_hour,
            availability,
            copies,
            coded_with_a_whole_copy: coded,
            copies_kbit_a_second: kbits(copies),
            coded_kbit_a_second: kbits(coded),
        })
    };
    let timeouts = [0.25, 0.5].into_iter().chain((1..=100).map(f64::from));
    timeouts.take_while(|timeout| *timeout <= trace.hours / 2.0).filter_map(row).collect()
}

/// The figures at a day, and at our default timeout.
fn claim(findings: &mut Findings, rows: &[Row], paper: &str) {
    let default = Settings::default().membership_timeout.as_secs_f64() / 3600.0;
    let mut shown = Vec::from_iter(
        [24.0, default]
            .iter()
            .filter_map(|hours| rows.iter().rfind(|it| it.timeout_hours <= *hours)),
    );
    shown.dedup_by_key(|it| it.timeout_hours);
    let describe = |row: &&Row| {
        format!(
            "With a timeout of {} h, members are up {:.1}% of the time: copies take {} times the data and {:.1} kbit/s, and coding {:.1} times and {:.1} kbit/s",
            row.timeout_hours,
            row.availability * 100.0,
            row.copies,
            row.copies_kbit_a_second,
            row.coded_with_a_whole_copy,
            row.coded_kbit_a_second
        )
    };
    findings.claim(
        format!("Four nines for 10 TB on 10,000 nodes: {}", rows[0].trace),
        paper,
        Vec::from_iter(shown.iter().map(describe)).join(". "),
    );
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::near;

    fn at(trace: &Trace, hours: f64) -> Row {
        sweep("", trace).into_iter().find(|it| it.timeout_hours == hours).unwrap()
    }

    #[test]
    fn a_node_that_is_off_every_night_leaves_daily_or_never() {
        let days = (0..1000).map(|day| f64::from(day) * 24.0..f64::from(day) * 24.0 + 12.0);
        let trace = Trace::new(vec![days.collect()], 24_000.0);
        let (short, long) = (at(&trace, 4.0), at(&trace, 13.0));
        near(short.availability, 12.0 / 16.0, 1e-3);
        near(short.leaves_an_hour, 1.0 / 16.0, 1e-4);
        // Seven copies of a gigabyte, moved twice in 16 hours.
        near(short.copies_kbit_a_second, 7e6 * 8.0 * 2.0 / (16.0 * 3600.0), 1.0);
        assert_eq!((long.leaves_an_hour, long.copies, long.copies_kbit_a_second), (0.0, 14.0, 0.0));
        near(long.coded_with_a_whole_copy, 5.184 + 1.0, 0.01);
    }

    #[test]
    fn the_synthetic_traces_have_the_habits_that_they_were_given() {
        let traces = synthetic::traces(&mut SeededRng::new(0), 1);
        let [volunteer, office, server] = [0, 1, 2].map(|kind| &traces[kind].1);
        near(at(volunteer, 1.0).availability, 3.0 / (3.0 + 0.885 * 2.0 / 3.0 + 0.979 / 3.0), 0.01);
        near(at(server, 48.0).availability, 240.0 / 244.0 - 48.0 / (730.0 * 24.0), 0.003);
        for (before, after) in [(12.0, 16.0), (60.0, 64.0)] {
            assert!(at(office, before).leaves_an_hour > 2.0 * at(office, after).leaves_an_hour);
        }
    }
}
