//! Many sums over the same blocks, done a stripe at a time so that each byte comes from memory once.

use super::FASTEST;

/// A stripe of every composite block of the standard code fits in a level-2 cache.
const STRIPE_BYTES: usize = 4096;

/// Sums to do in order. Blocks are numbered through the inputs, the outputs, and then the scratch
/// blocks, of which only a stripe ever exists.
pub(crate) struct Program {
    inputs: usize,
    outputs: usize,
    /// For each block, whether it has a value by the last step.
    is_set: Vec<bool>,
    /// Each step's target, and how many of `sources` are its own.
    steps: Vec<(usize, usize)>,
    sources: Vec<usize>,
}

impl Program {
    pub(crate) fn new(inputs: usize, outputs: usize, scratch: usize) -> Self {
        let is_set = (0..inputs + outputs + scratch).map(|block| block < inputs).collect();
        Self { inputs, outputs, is_set, steps: Vec::new(), sources: Vec::new() }
    }

    /// Adds a step that sets `target` to the XOR of `sources`.
    ///
    /// # Panics
    /// If `target` is an input or among the sources, or a source has no value yet.
    pub(crate) fn sum(&mut self, target: usize, sources: impl IntoIterator<Item = usize>) {
        let first = self.sources.len();
        self.sources.extend(sources);
        let own = &self.sources[first..];
        assert!(target >= self.inputs, "an input cannot be written");
        assert!(own.iter().all(|&it| it != target && self.is_set[it]), "a source has no value");
        self.is_set[target] = true;
        self.steps.push((target, own.len()));
    }

    /// The outputs, end to end.
    ///
    /// # Panics
    /// If an input is missing or not `block_bytes` long, or no step sets some output.
    pub(crate) fn run(&self, inputs: &[&[u8]], block_bytes: usize) -> Vec<u8> {
        let (written, scratch) = self.is_set[self.inputs..].split_at(self.outputs);
        assert!(inputs.len() == self.inputs && inputs.iter().all(|it| it.len() == block_bytes));
        assert!(written.iter().all(|is_set| *is_set), "an output has no value");
        let output_bytes =
            self.outputs.checked_mul(block_bytes).expect("the output fits in memory");
        // Filling these with zeros first would be one more pass through memory.
        let mut output = Vec::<u8>::with_capacity(output_bytes);
        let mut stripes = Vec::<Stripe>::with_capacity(scratch.len());
        let (output_start, stripes_start) = (output.as_mut_ptr(), stripes.as_mut_ptr());

        let mut blocks = Vec::from_iter(inputs.iter().map(|input| input.as_ptr().cast_mut()));
        blocks.extend((0..self.outputs).map(|at| output_start.wrapping_add(at * block_bytes)));
        blocks.extend((0..scratch.len()).map(|at| stripes_start.wrapping_add(at).cast::<u8>()));
        let (run, mut sources) = (FASTEST.run, Vec::with_capacity(self.sources.len()));
        for start in (0..block_bytes).step_by(STRIPE_BYTES) {
            let bytes = STRIPE_BYTES.min(block_bytes - start);
            sources.clear();
            sources.extend(self.sources.iter().map(|&source| blocks[source].cast_const()));
            let mut rest = &sources[..];
            for (at, &(target, count)) in self.steps.iter().enumerate() {
                self.steps.get(at + 1).inspect(|(next, _)| prefetch(blocks[*next], bytes));
                let own;
                (own, rest) = rest.split_at(count);
                // SAFETY: each pointer has `bytes` of its own block ahead of it. `sum` saw to it that
                // the target is neither an input nor a source, and that each source has been written.
                unsafe { run(blocks[target], own, bytes) };
            }
            for block in &mut blocks[..self.inputs + self.outputs] {
                *block = block.wrapping_add(bytes);
            }
        }
        // SAFETY: some step has written each stripe of each output.
        unsafe { output.set_len(output_bytes) };
        output
    }
}

/// The processor follows a few streams of memory by itself, and not hundreds.
fn prefetch(start: *const u8, bytes: usize) {
    for line in (0..bytes).step_by(64).map(|at| start.wrapping_add(at)) {
        #[cfg(target_arch = "x86_64")]
        // SAFETY: it is only a hint, for any address, and every x86-64 processor has it.
        unsafe {
            std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(line.cast());
        }
        #[cfg(not(target_arch = "x86_64"))]
        let _ = line;
    }
}

#[repr(C, align(64))]
struct Stripe([u8; STRIPE_BYTES]);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn later_steps_see_earlier_ones_in_every_stripe() {
        for bytes in [0, 1, STRIPE_BYTES, 2 * STRIPE_BYTES + 77] {
            let [a, b] = [3, 7].map(|step| Vec::from_iter((0..bytes).map(|n| (n / step) as u8)));
            let mut program = Program::new(2, 2, 1);
            program.sum(4, [0, 1]);
            program.sum(2, [1]);
            program.sum(3, [4, 2]);
            program.sum(2, [4, 3]);
            assert_eq!(program.run(&[&a, &b], bytes), [&b[..], &a].concat());
        }
    }

    #[test]
    fn nothing_unwritten_can_be_read_and_no_input_written() {
        let mistakes: [fn(Program); 5] = [
            |mut program| program.sum(1, [2]),
            |mut program| program.sum(0, []),
            |mut program| [0, 1].into_iter().for_each(|source| program.sum(1, [source])),
            |program| drop(program.run(&[&[0]], 1)),
            |mut program| drop((program.sum(1, [0]), program.run(&[&[0]], 2))),
        ];
        for mistake in mistakes {
            assert!(std::panic::catch_unwind(|| mistake(Program::new(1, 1, 1))).is_err());
        }
    }
}
