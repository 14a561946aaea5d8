//! Figure 1 of Rodrigues and Liskov: the copies that a target takes, over the stretch that it does.

use anyhow::Result;
use datacube_planner::redundancy::{copies_estimate, least_copies, least_shards, stretch_estimate};
use datacube_planner::risk_of;
use serde::Serialize;

use crate::Options;
use crate::figures::extremes;
use crate::plot::{Axis, Panel};
use crate::report::Findings;

/// So many shards decode.
pub(crate) const NEEDED: u32 = 7;
/// The standard deviations that leave a tail of four nines, as the paper rounds it.
pub(crate) const FOUR_NINES_SIGMA: f64 = 3.7;
const TARGETS: [(u8, f64); 3] = [(3, 3.09), (4, FOUR_NINES_SIGMA), (5, 4.265)];

#[derive(Serialize)]
struct Row {
    nines: u8,
    availability: f64,
    copies_by_equation_1: f64,
    stretch_by_equation_2: f64,
    saving: f64,
    saving_with_a_whole_copy: f64,
    exact_copies: u32,
    exact_stretch: f64,
    exact_saving: f64,
}

pub(crate) fn run(_: &Options) -> Result<Findings> {
    let cases = TARGETS
        .into_iter()
        .flat_map(|target| (5..=99).map(move |percent| (target, f64::from(percent) / 100.0)));
    let rows = cases
        .map(|(target, availability)| row(target, availability))
        .collect::<Result<Vec<_>>>()?;
    let mut findings = Findings::default();
    findings.table("", &rows)?;

    let range = |of: fn(&Row) -> f64| {
        let (least, most) = extremes(rows.iter().map(of));
        format!("{least:.1}- to {most:.1}-fold")
    };
    findings.claim(
        "What coding saves, for 3 to 5 nines on nodes that are up 5 to 99% of the time",
        "1- to 3-fold",
        format!(
            "{} by its equations, {} by the exact tail, and {} with a whole copy kept for repair",
            range(|it| it.saving),
            range(|it| it.exact_saving),
            range(|it| it.saving_with_a_whole_copy)
        ),
    );
    let Row { stretch_by_equation_2, exact_stretch, .. } = row(TARGETS[1], 0.97)?;
    findings.claim(
        "The stretch for four nines, on nodes that are up 97% of the time",
        format!("{stretch_by_equation_2:.2}, by its equation 2"),
        format!("{exact_stretch:.2}, by the exact tail"),
    );

    let x = || Axis::from_zero("Share of the time that a node is up");
    let mut plot = |title, of: fn(&Row) -> f64| {
        let points = rows.iter().map(|it| (format!("{} nines", it.nines), it.availability, of(it)));
        findings.panel(
            Panel::new(title, x(), Axis::from_zero("Storage of copies, over that of coding"))
                .lines(points),
        );
    };
    plot("By the paper's equations, with 7 shards needed", |it| it.saving);
    plot("By the exact tail, in whole copies and shards", |it| it.exact_saving);
    plot("By the equations, with a whole copy kept for repair", |it| it.saving_with_a_whole_copy);
    let points = |of: fn(&Row) -> [f64; 2]| {
        let four = rows.iter().filter(|it| it.nines == 4);
        four.flat_map(move |it| {
            ["copies", "coding"]
                .into_iter()
                .zip(of(it))
                .map(|(label, y)| (label, it.availability, y))
        })
    };
    let panel =
        Panel::new("What four nines take, by the exact tail", x(), Axis::log("Times the data"));
    let panel = panel.lines(points(|it| [it.exact_copies.into(), it.exact_stretch]));
    findings.panel(panel.dashed(
        "the paper's equations",
        points(|it| [it.copies_by_equation_1, it.stretch_by_equation_2]),
    ));
    Ok(findings)
}

fn row((nines, sigma): (u8, f64), availability: f64) -> Result<Row> {
    let risk = risk_of(nines.into());
    let (copies, stretch) =
        (copies_estimate(availability, risk), stretch_estimate(availability, sigma, NEEDED));
    let exact_copies = least_copies(availability, risk)?;
    let exact_stretch = f64::from(least_shards(availability, risk, NEEDED)?) / f64::from(NEEDED);
    Ok(Row {
        nines,
        availability,
        copies_by_equation_1: copies,
        stretch_by_equation_2: stretch,
        saving: copies / stretch,
        saving_with_a_whole_copy: copies / (stretch + 1.0),
        exact_copies,
        exact_stretch,
        exact_saving: f64::from(exact_copies) / exact_stretch,
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::near;

    /// The values are from an independent script of the paper's formulas.
    #[test]
    fn the_savings_at_four_nines_are_as_computed() {
        for (availability, saving, exact) in [
            (0.5, 13.29 / 5.184, 14.0 * 7.0 / 34.0),
            (0.85, 4.85 / 2.009, 5.0 * 7.0 / 15.0),
            (0.97, 2.63 / 1.313, 3.0 * 7.0 / 11.0),
        ] {
            let row = row(TARGETS[1], availability).unwrap();
            near(row.saving, saving, 0.005);
            near(row.exact_saving, exact, 1e-9);
        }
    }
}
