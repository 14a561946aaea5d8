//! Table I and figure 4a of Ribeiro and Anceaume: the redundancy that their bound asks for.

use anyhow::Result;
use datacube_planner::hypercube::Model;
use serde::Serialize;

use crate::Options;
use crate::figures::listed;
use crate::plot::{Axis, Panel};
use crate::report::Findings;

const TARGETS: [f64; 3] = [0.9, 0.99, 0.999];
/// The nodes, and for each target the stretch and the copies.
const TABLE_I: [(u32, [f64; 3], [u32; 3]); 5] = [
    (1000, [14.42, 17.02, 18.92], [22, 51, 80]),
    (2000, [17.92, 21.14, 23.52], [27, 63, 100]),
    (3000, [17.96, 21.18, 23.56], [27, 64, 100]),
    (4000, [22.24, 26.26, 29.2], [34, 79, 124]),
    (5000, [22.28, 26.3, 29.24], [34, 79, 125]),
];

#[derive(Serialize)]
struct Row {
    nodes: u32,
    availability: f64,
    pollution: f64,
    route_success: f64,
    stretch: f64,
    paper_stretch: f64,
    copies: u32,
    paper_copies: u32,
}

#[derive(Serialize)]
struct Scaling {
    routes: u32,
    nodes: u32,
    stretch: f64,
    copies: u32,
}

pub(crate) fn run(_: &Options) -> Result<Findings> {
    let (table, scaling, mut findings) = (table()?, scaling()?, Findings::default());
    findings.table("", &table)?;
    findings.table("-scaling", &scaling)?;

    findings.claim(
        "The chance that a request gets through, at 1,000 nodes",
        0.076,
        format!("{:.4}", table[0].route_success),
    );
    for rows in table.chunks(TARGETS.len()) {
        let figures = |of: fn(&Row) -> (f64, u32)| {
            let (stretches, copies) =
                (rows.iter().map(|it| format!("{:.2}", of(it).0)), rows.iter().map(|it| of(it).1));
            format!("a stretch of {}, or {} copies", listed(stretches), listed(copies))
        };
        findings.claim(
            format!("Table I, for 0.9, 0.99 and 0.999 at {} nodes", rows[0].nodes),
            figures(|it| (it.paper_stretch, it.paper_copies)),
            figures(|it| (it.stretch, it.copies)),
        );
    }
    for (power, paper) in
        [(8, "a stretch of 10, or 33 copies"), (16, "194 copies, which is 3 times the stretch")]
    {
        for Scaling { stretch, copies, .. } in
            scaling.iter().filter(|it| (it.routes, it.nodes) == (6, 1 << power))
        {
            let saving = f64::from(*copies) / stretch;
            findings.claim(
                format!("Figure 4a, at 2^{power} nodes and 6 routes"),
                paper,
                format!(
                    "a stretch of {stretch:.1}, or {copies} copies, which is {saving:.1} times that"
                ),
            );
        }
    }

    let points = |of: fn(&Row) -> f64| {
        table
            .iter()
            .map(move |it| (format!("availability {}", it.availability), it.nodes.into(), of(it)))
    };
    let panel = |title, y| Panel::new(title, Axis::linear("Nodes"), Axis::from_zero(y));
    let stretch = panel(
        "Stretch, with 30% malicious and 45% at the target",
        "Check blocks, in times those that decode",
    );
    findings.panel(
        stretch
            .lines(points(|it| it.stretch))
            .dashed("the paper's table I", points(|it| it.paper_stretch)),
    );
    let copies = panel("Whole copies, in the same networks", "Copies");
    findings.panel(
        copies
            .lines(points(|it| it.copies.into()))
            .dashed("the paper's table I", points(|it| it.paper_copies.into())),
    );
    let points = scaling.iter().flat_map(|it| {
        let routes =
            if it.routes == 1 { "1 route".into() } else { format!("{} routes", it.routes) };
        [("stretch", it.stretch), ("copies", it.copies.into())]
            .map(|(what, y)| (format!("{what}, {routes}"), it.nodes.into(), y))
    });
    let panel = Panel::new(
        "For 0.99, with 30% malicious and 40% at the target",
        Axis::log("Nodes"),
        Axis::log("Times the data"),
    );
    findings.panel(panel.lines(points));
    Ok(findings)
}

fn table() -> Result<Vec<Row>> {
    let mut rows = Vec::new();
    for (nodes, stretches, copies) in TABLE_I {
        let model = Model::new(nodes, 0.3, 0.45)?;
        for (column, availability) in TARGETS.into_iter().enumerate() {
            rows.push(Row {
                nodes,
                availability,
                pollution: model.pollution(model.malicious),
                route_success: model.route_success(),
                stretch: model.least_stretch(1.0 - availability)?,
                paper_stretch: stretches[column],
                copies: model.least_copies(1.0 - availability)?,
                paper_copies: copies[column],
            });
        }
    }
    Ok(rows)
}

fn scaling() -> Result<Vec<Scaling>> {
    let row = |(routes, nodes)| {
        let mut model = Model::new(nodes, 0.3, 0.4)?;
        model.routes = routes;
        Ok(Scaling {
            routes,
            nodes,
            stretch: model.least_stretch(0.01)?,
            copies: model.least_copies(0.01)?,
        })
    };
    [1, 6]
        .into_iter()
        .flat_map(|routes| (8..=16).map(move |power| (routes, 1 << power)))
        .map(row)
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::near;

    /// The values are from an independent script of the paper's formulas.
    #[test]
    fn the_first_two_rows_of_the_table_are_as_computed() {
        let table = table().unwrap();
        let rows = Vec::from_iter(table[..6].iter().map(|it| (it.stretch, it.copies)));
        assert_eq!(
            rows,
            [(14.40, 22), (16.72, 50), (18.46, 79), (19.84, 31), (23.06, 70), (25.48, 109)]
        );
        near(table[0].pollution, 0.3482, 5e-5);
        near(table[0].route_success, 0.0783, 5e-5);
    }
}
