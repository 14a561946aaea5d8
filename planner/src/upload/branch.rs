//! Branch and bound, with a step that shrinks.
//!
//! A branch is cut when it could not beat the best plan, or would miss the target even if every
//! holder still to come took all that it could in that time.

use super::{Problem, Tail, suffixes};

/// The first grid divides each holder's range into this many intervals.
const INTERVALS: u32 = 4;

struct Search<'a> {
    problem: &'a Problem,
    /// The holders, most available first, since those decide the most.
    order: Vec<usize>,
    best: Vec<u32>,
    seconds: f64,
    /// What a quicker plan must keep within: for each holder, and for all.
    limits: Vec<u32>,
    total: u32,
    /// For each place in `order`, the tail of the holders from there on at their limits.
    hopes: Vec<Tail>,
    /// The plan in the making.
    packets: Vec<u32>,
    effort: u64,
    examined: &'a mut u64,
}

/// A plan no slower than `start`, and whether none is quicker.
pub(super) fn improve(problem: &Problem, start: Vec<u32>, examined: &mut u64) -> (Vec<u32>, bool) {
    let mut order = Vec::from_iter(0..start.len());
    order.sort_by(|a, b| {
        problem.holders[*b].availability.total_cmp(&problem.holders[*a].availability)
    });
    let (best, limits, hopes, packets) = (Vec::new(), Vec::new(), Vec::new(), vec![0; start.len()]);
    let mut search = Search {
        problem,
        order,
        best,
        seconds: 0.0,
        limits,
        total: 0,
        hopes,
        packets,
        effort: 0,
        examined,
    };
    search.adopt(start);

    let mut step = (problem.cap / INTERVALS).max(1);
    let grid = |step: u32| {
        vec![Vec::from_iter((0..=problem.cap).step_by(step as usize)); problem.holders.len()]
    };
    search.run(&grid(step), problem.effort / 8);
    while step > 1 {
        step /= 2;
        let around = |count: &u32| {
            Vec::from_iter(
                [count.checked_sub(step), Some(*count), Some(count + step)].into_iter().flatten(),
            )
        };
        search.run(&Vec::from_iter(search.best.iter().map(around)), problem.effort / 8);
    }
    let is_optimal = search.run(&grid(1), problem.effort / 2);
    (search.best, is_optimal)
}

impl Search<'_> {
    fn adopt(&mut self, packets: Vec<u32>) {
        let problem = self.problem;
        (self.seconds, self.best) = (problem.seconds(&packets), packets);
        (self.limits, self.total) =
            (problem.limits(self.seconds), problem.within(self.seconds, problem.uplink));
        let share = |&holder: &usize| (problem.holders[holder].availability, self.limits[holder]);
        self.hopes = suffixes(&Vec::from_iter(self.order.iter().map(share)), problem.needed);
    }

    /// Tries every plan with each holder's count among its `choices`, which ascend. Returns whether
    /// the `effort` was enough.
    fn run(&mut self, choices: &[Vec<u32>], effort: u64) -> bool {
        self.effort = effort;
        self.visit(choices, 0, &Tail::new(self.problem.needed), 0);
        *self.examined += effort - self.effort;
        self.effort > 0
    }

    /// `tail` is of the holders before `place`, who have `used` packets.
    fn visit(&mut self, choices: &[Vec<u32>], place: usize, tail: &Tail, used: u32) {
        let problem = self.problem;
        let Some(&holder) = self.order.get(place).filter(|_| used < self.total) else {
            if problem.seconds(&self.packets) < self.seconds * (1.0 - 1e-9)
                && problem.is_feasible(&self.packets)
            {
                self.adopt(self.packets.clone());
            }
            return;
        };
        let mut next = tail.clone();
        for &count in &choices[holder] {
            if self.effort == 0 || count > self.limits[holder] || used + count > self.total {
                break;
            }
            self.effort -= 1;
            next.0.copy_from_slice(&tail.0);
            next.add(problem.holders[holder].availability, count);
            if problem.allows(next.below_with(
                &self.hopes[place + 1],
                problem.needed,
                self.total - used - count,
            )) {
                self.packets[holder] = count;
                self.visit(choices, place + 1, &next, used + count);
            }
        }
        self.packets[holder] = 0;
    }
}
