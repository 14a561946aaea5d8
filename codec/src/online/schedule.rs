//! Works out, before any data is touched, the XORs that turn check blocks into composite blocks.
//!
//! When peeling stalls, a block is set aside as if known and peeling goes on. The equations left
//! over then involve only those few blocks, and elimination solves them. This finds the same
//! answer as eliminating the whole system, while most of the work stays sparse.

use super::Graph;
use super::peeler::Peeler;
use crate::bits::Bits;
use crate::xor::Program;

/// The program from check blocks to input blocks. `checks` holds the adjacencies of independent check
/// blocks of full rank.
pub(super) fn solve(graph: &Graph, checks: Vec<Vec<usize>>) -> Program {
    let (mut peeler, given) = (Peeler::new(graph), checks.len());
    checks.into_iter().for_each(|adjacency| peeler.add(adjacency));
    let aside: Vec<usize> = std::iter::from_fn(|| peeler.set_aside()).collect();
    let (code, width) = (graph.code(), graph.code().composite_blocks());
    // After the checks come the composite blocks, and then one for each equation left over.
    let mut program =
        Program::new(given, code.input_blocks(), code.auxiliary_blocks() + aside.len());

    let mut is_aside = vec![false; width];
    // For each block, which of the blocks set aside its first value leaves out.
    let mut owed = vec![Bits::zeros(aside.len()); width];
    for (place, &block) in aside.iter().enumerate() {
        is_aside[block] = true;
        owed[block].flip(place);
    }
    let step = |program: &mut Program, target: usize, equation: usize, with_aside: bool| {
        let wanted = |&&block: &&usize| block != target && (with_aside || !is_aside[block]);
        let blocks = peeler.blocks_of(equation).iter().filter(wanted).map(|block| given + block);
        program.sum(given + target, blocks.chain(equation.checked_sub(graph.constraints().len())));
    };
    let owed_by = |owed: &[Bits], equation: usize| {
        let mut sum = Bits::zeros(aside.len());
        peeler.blocks_of(equation).iter().for_each(|&block| sum.add(&owed[block]));
        sum
    };

    let mut unused = vec![true; peeler.equation_count()];
    for &(block, equation) in peeler.solved() {
        unused[equation] = false;
        owed[block] = owed_by(&owed, equation);
        step(&mut program, block, equation, false);
    }

    let mut dense = Vec::new();
    for equation in (0..unused.len()).filter(|&equation| unused[equation]) {
        step(&mut program, width + dense.len(), equation, false);
        dense.push(owed_by(&owed, equation));
    }
    for (&target, row) in aside.iter().zip(invert(dense)) {
        program.sum(given + target, row.ones().map(|place| given + width + place));
    }

    for &(block, equation) in peeler.solved().iter().filter(|(block, _)| !owed[*block].is_zero()) {
        step(&mut program, block, equation, true);
    }
    program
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
