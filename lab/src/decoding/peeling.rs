//! The paper's decoder, as a baseline. It only peels, and it takes each block that it learns out of
//! every check block in hand, whether or not that one will be of use.

use datacube_codec::online::Graph;
use datacube_codec::xor;

pub(super) struct Peeling<'a> {
    graph: &'a Graph,
    /// Each is the XOR of some composite blocks that are still unknown.
    sums: Vec<(Vec<usize>, Vec<u8>)>,
    /// For each composite block, the sums that it is in.
    waiting: Vec<Vec<usize>>,
    known: Vec<Option<Vec<u8>>>,
    scratch: Vec<u8>,
    /// How many of the input blocks are known.
    pub(super) recovered: usize,
    /// How often one block has been added to another.
    pub(super) xors: usize,
}

impl<'a> Peeling<'a> {
    pub(super) fn new(graph: &'a Graph, block_bytes: usize) -> Self {
        let (width, zeros) = (graph.code().composite_blocks(), vec![0; block_bytes]);
        let (waiting, known, scratch) = (vec![Vec::new(); width], vec![None; width], zeros.clone());
        let mut peeling =
            Self { graph, sums: Vec::new(), waiting, known, scratch, recovered: 0, xors: 0 };
        graph.constraints().iter().for_each(|blocks| peeling.add_sum(blocks.clone(), &zeros));
        peeling
    }

    pub(super) fn add(&mut self, index: u32, check: &[u8]) {
        self.add_sum(self.graph.adjacency(index.into()), check);
    }

    /// The input blocks, end to end, if all are known.
    pub(super) fn finish(self) -> Option<Vec<u8>> {
        let inputs = self.known.into_iter().take(self.graph.code().input_blocks());
        Some(inputs.collect::<Option<Vec<_>>>()?.concat())
    }

    fn add_sum(&mut self, blocks: Vec<usize>, bytes: &[u8]) {
        let sum = self.sums.len();
        self.sums.push((blocks.clone(), bytes.into()));
        for block in blocks {
            match self.known[block] {
                Some(_) => self.take_out(block, sum),
                None => self.waiting[block].push(sum),
            }
        }
        let mut changed = vec![sum];
        while let Some(sum) = changed.pop() {
            let [block] = self.sums[sum].0[..] else { continue };
            self.known[block] = Some(std::mem::take(&mut self.sums[sum]).1);
            self.recovered += usize::from(block < self.graph.code().input_blocks());
            for other in
                std::mem::take(&mut self.waiting[block]).into_iter().filter(|it| *it != sum)
            {
                self.take_out(block, other);
                changed.push(other);
            }
        }
    }

    fn take_out(&mut self, block: usize, sum: usize) {
        let (blocks, bytes) = &mut self.sums[sum];
        blocks.retain(|other| *other != block);
        if let Some(known) = &self.known[block] {
            xor::sum(&mut self.scratch, &[bytes, known]);
            std::mem::swap(bytes, &mut self.scratch);
            self.xors += 1;
        }
    }
}
