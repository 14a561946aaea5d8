//! Works out, before any data is touched, the XORs that turn check blocks into composite blocks.
//!
//! When peeling stalls, a block is set aside as if known and peeling goes on. The equations left
//! over then involve only those few blocks, and elimination solves them. This finds the same
//! answer as eliminating the whole system, while most of the work stays sparse.

use super::Graph;
use super::peeler::Peeler;
use crate::bits::Bits;

/// Sets work block `target` to the XOR of some other work blocks and at most one check block.
pub(super) struct Step {
    pub(super) target: usize,
    pub(super) check: Option<usize>,
    pub(super) sources: Vec<usize>,
}

/// The composite blocks are the first work blocks; the rest are scratch.
pub(super) struct Schedule {
    pub(super) steps: Vec<Step>,
    pub(super) work_blocks: usize,
}

impl Schedule {
    /// `checks` holds the adjacencies of independent check blocks of full rank.
    pub(super) fn new(graph: &Graph, checks: impl Iterator<Item = Vec<usize>>) -> Self {
        let mut peeler = Peeler::new(graph);
        checks.for_each(|adjacency| peeler.add(adjacency));
        let aside: Vec<usize> = std::iter::from_fn(|| peeler.set_aside()).collect();
        let width = graph.code().composite_blocks();

        let mut is_aside = vec![false; width];
        // For each block, which of the blocks set aside its first value leaves out.
        let mut owed = vec![Bits::zeros(aside.len()); width];
        for (place, &block) in aside.iter().enumerate() {
            is_aside[block] = true;
            owed[block].flip(place);
        }
        let step = |target: usize, equation: usize, with_aside: bool| {
            let wanted = |&block: &usize| block != target && (with_aside || !is_aside[block]);
            let sources = peeler.blocks_of(equation).iter().copied().filter(wanted).collect();
            Step { target, check: equation.checked_sub(graph.constraints().len()), sources }
        };
        let owed_by = |owed: &[Bits], equation: usize| {
            let mut sum = Bits::zeros(aside.len());
            peeler.blocks_of(equation).iter().for_each(|&block| sum.add(&owed[block]));
            sum
        };

        let mut steps = Vec::new();
        let mut unused = vec![true; peeler.equation_count()];
        for &(block, equation) in peeler.solved() {
            unused[equation] = false;
            owed[block] = owed_by(&owed, equation);
            steps.push(step(block, equation, false));
        }

        let mut dense = Vec::new();
        for equation in (0..unused.len()).filter(|&equation| unused[equation]) {
            steps.push(step(width + dense.len(), equation, false));
            dense.push(owed_by(&owed, equation));
        }
        for (&target, row) in aside.iter().zip(invert(dense)) {
            let sources = row.ones().map(|place| width + place).collect();
            steps.push(Step { target, check: None, sources });
        }

        let unfinished = peeler.solved().iter().filter(|(block, _)| !owed[*block].is_zero());
        steps.extend(unfinished.map(|&(block, equation)| step(block, equation, true)));
        Self { steps, work_blocks: width + aside.len() }
    }
}

/// Gauss-Jordan inversion of a square matrix of full rank.
fn invert(matrix: Vec<Bits>) -> impl Iterator<Item = Bits> {
    let size = matrix.len();
    let mut rows: Vec<_> = matrix.into_iter().map(|row| (row, Bits::zeros(size))).collect();
    rows.iter_mut().enumerate().for_each(|(at, (_, inverse))| inverse.flip(at));
    for column in 0..size {
        let pivot = (column..size).find(|&at| rows[at].0.get(column));
        rows.swap(column, pivot.expect("the equations have full rank"));
        let pivot = rows[column].clone();
        for (at, (row, inverse)) in rows.iter_mut().enumerate() {
            if at != column && row.get(column) {
                row.add(&pivot.0);
                inverse.add(&pivot.1);
            }
        }
    }
    rows.into_iter().map(|(_, inverse)| inverse)
}
