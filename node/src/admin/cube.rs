//! The status page's diagram, which draws the clusters on a cube.
//!
//! Each bit of a cluster's label is a step along one axis. The first three bits follow the cube's
//! edges, and later bits are shorter steps within a corner. A cluster is drawn in the middle of the
//! corners that its span covers. A line joins two clusters whose labels differ in one bit.

use std::f64::consts::TAU;

use datacube_client::admin::{ClusterStatus, NodeStatus, Status};
use maud::{Markup, html};

type Point = (f64, f64);

const SIZE: Point = (840.0, 620.0);
const EDGES: [Point; 3] = [(410.0, 0.0), (0.0, 300.0), (185.0, -140.0)];
/// The factor by which the steps shrink after every three bits of a label.
const SHRINK: f64 = 0.34;
const LARGEST_RADIUS: f64 = 58.0;
/// A cluster with a smaller radius than this is drawn as a plain dot.
const LEAST_DETAILED_RADIUS: f64 = 16.0;

pub(super) fn draw(status: &Status, own: &str) -> Markup {
    let clusters = Vec::from_iter(status.clusters.iter().map(|it| (it, place(&it.label))));
    let pairs = || {
        clusters.iter().enumerate().flat_map(|(at, a)| clusters[..at].iter().map(move |b| (a, b)))
    };
    let distances = pairs().map(|((_, a), (_, b))| (a.0 - b.0).hypot(a.1 - b.1));
    let radius =
        distances.fold(LARGEST_RADIUS, |least, distance| least.min(distance * 0.46)).max(3.0);
    let corners = (0..8).map(|corner| format!("{corner:03b}"));
    let corners = || corners.clone().flat_map(|a| corners.clone().map(move |b| (a.clone(), b)));
    html! {
        svg #cube viewBox={ "0 0 " (SIZE.0) " " (SIZE.1) } role="img" aria-label="The clusters, on a cube" {
            @for (a, b) in corners().filter(|(a, b)| a < b && are_neighbours(a, b)) {
                (line("frame", place(&a), place(&b)))
            }
            @for ((_, a), (_, b)) in pairs().filter(|((a, _), (b, _))| are_neighbours(&a.label, &b.label)) {
                (line("link", *a, *b))
            }
            @for (cluster, centre) in &clusters {
                (disc(cluster, status.nodes_of(cluster), own, *centre, radius))
            }
        }
    }
}

fn place(label: &str) -> Point {
    label.bytes().enumerate().fold((SIZE.0 / 2.0, SIZE.1 / 2.0), |(x, y), (at, bit)| {
        let step = if bit == b'1' { 0.5 } else { -0.5 } * SHRINK.powi(at as i32 / 3);
        (x + EDGES[at % 3].0 * step, y + EDGES[at % 3].1 * step)
    })
}

fn are_neighbours(a: &str, b: &str) -> bool {
    a.bytes().zip(b.bytes()).filter(|(a, b)| a != b).count() == 1
}

fn line(class: &str, from: Point, to: Point) -> Markup {
    html! { line class=(class) x1=(rounded(from.0)) y1=(rounded(from.1)) x2=(rounded(to.0)) y2=(rounded(to.1)) {} }
}

/// Draws one cluster. The core is the inner ring, and the other members are the outer ring.
fn disc<'a>(
    cluster: &ClusterStatus,
    nodes: impl Iterator<Item = &'a NodeStatus>,
    own: &str,
    (x, y): Point,
    radius: f64,
) -> Markup {
    let (core, others): (Vec<_>, Vec<_>) = nodes.partition(|node| node.role == "core");
    let rings = [(core, 0.52, 0.125, 0.125), (others, 0.81, 0.095, 0.0)];
    html! {
        g.cluster.stalled[!cluster.is_working()] transform={ "translate(" (rounded(x)) " " (rounded(y)) ")" } {
            circle.disc r=(rounded(radius)) { title { "cluster " (cluster.name()) ": " (cluster.state_in_words()) } }
            @if radius >= LEAST_DETAILED_RADIUS {
                text font-size=(rounded(radius * 0.3 / (cluster.label.len() as f64 / 3.0).max(1.0))) {
                    @if cluster.label.is_empty() { "all" } @else { (cluster.label) }
                }
                @for (nodes, distance, size, turn) in &rings {
                    @for (at, node) in nodes.iter().enumerate() {
                        @let (sine, cosine) = (TAU * (turn + at as f64 / nodes.len() as f64)).sin_cos();
                        circle.node.(tone(node)).core[node.role == "core"].own[node.id == own]
                            cx=(rounded(radius * distance * sine)) cy=(rounded(-radius * distance * cosine))
                            r=(rounded(radius * size)) {
                            title { (node.called()) ", " (node.role) ": " (node.state) }
                        }
                    }
                }
            }
        }
    }
}

/// The CSS class that colours a node.
pub(super) fn tone(node: &NodeStatus) -> &'static str {
    match node.up {
        false => "bad",
        true if node.suspicions.is_empty() => "good",
        true => "warn",
    }
}

fn rounded(number: f64) -> String {
    format!("{number:.1}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cluster_sits_between_its_halves_and_no_two_share_a_place() {
        let [whole, left, right] = ["01", "010", "011"].map(place);
        assert_eq!(whole, ((left.0 + right.0) / 2.0, (left.1 + right.1) / 2.0));
        let places = Vec::from_iter((0..64).map(|label| place(&format!("{label:06b}"))));
        for (at, (x, y)) in places.iter().enumerate() {
            assert!((0.0..SIZE.0).contains(x) && (0.0..SIZE.1).contains(y));
            assert!(places[..at].iter().all(|other| (other.0 - x).hypot(other.1 - y) > 4.0));
        }
        assert!(
            are_neighbours("0", "10") && are_neighbours("00", "10") && !are_neighbours("00", "11")
        );
    }
}
