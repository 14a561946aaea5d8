//! Peeling: an equation with one unknown block gives that block, which may leave others with one.

use super::Graph;

/// Peeling over adjacencies alone. It records the order in which real blocks could be solved.
pub(super) struct Peeler {
    equations: Vec<Equation>,
    /// For each block, the equations in which it appeared while it was unknown.
    appearances: Vec<Vec<usize>>,
    known: Vec<bool>,
    /// Each solved block with the equation that gave it, in order.
    solved: Vec<(usize, usize)>,
}

struct Equation {
    blocks: Vec<usize>,
    unknowns: usize,
}

impl Peeler {
    /// Starts from the pre-code's constraints, which become the first equations.
    pub(super) fn new(graph: &Graph) -> Self {
        let width = graph.code().composite_blocks();
        let mut peeler = Self {
            equations: Vec::new(),
            appearances: vec![Vec::new(); width],
            known: vec![false; width],
            solved: Vec::new(),
        };
        graph.constraints().iter().for_each(|constraint| peeler.add(constraint.clone()));
        peeler
    }

    /// Adds an equation over `blocks` and peels as far as it leads.
    pub(super) fn add(&mut self, blocks: Vec<usize>) {
        let number = self.equations.len();
        let unknowns = self.unknowns_among(&blocks);
        for &block in blocks.iter().filter(|&&block| !self.known[block]) {
            self.appearances[block].push(number);
        }
        self.equations.push(Equation { blocks, unknowns });
        self.peel(vec![number]);
    }

    /// When peeling has stalled, treats one unknown block as known so that it can go on, and
    /// returns that block. Returns `None` once no equation has an unknown.
    pub(super) fn set_aside(&mut self) -> Option<usize> {
        // Each block set aside adds a dense equation, so pick the one that frees the most.
        let freed = |&block: &usize| {
            let equations = &self.appearances[block];
            let pairs = equations.iter().filter(|&&e| self.equations[e].unknowns == 2).count();
            (pairs, equations.len())
        };
        let block = (0..self.known.len()).filter(|&block| !self.known[block]).max_by_key(freed)?;
        let mut ready = Vec::new();
        self.learn(block, &mut ready);
        self.peel(ready);
        Some(block)
    }

    pub(super) fn unknowns_among(&self, blocks: &[usize]) -> usize {
        blocks.iter().filter(|&&block| !self.known[block]).count()
    }

    pub(super) fn solved(&self) -> &[(usize, usize)] {
        &self.solved
    }

    pub(super) fn equation_count(&self) -> usize {
        self.equations.len()
    }

    pub(super) fn blocks_of(&self, equation: usize) -> &[usize] {
        &self.equations[equation].blocks
    }

    fn peel(&mut self, mut ready: Vec<usize>) {
        while let Some(number) = ready.pop() {
            let equation = &self.equations[number];
            if equation.unknowns != 1 {
                continue;
            }
            let unknown = equation.blocks.iter().find(|&&block| !self.known[block]);
            let block = *unknown.expect("the count of unknowns is exact");
            self.solved.push((block, number));
            self.learn(block, &mut ready);
        }
    }

    fn learn(&mut self, block: usize, ready: &mut Vec<usize>) {
        self.known[block] = true;
        for &number in &self.appearances[block] {
            self.equations[number].unknowns -= 1;
            if self.equations[number].unknowns == 1 {
                ready.push(number);
            }
        }
    }
}
