//! When each request falls due, and where it goes.

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use rand_distr::Exp1;

use super::keys::Keys;
use super::{Load, Operation};

#[derive(Clone, Copy, Debug)]
pub(super) struct Arrival {
    pub due_ns: u64,
    pub target: usize,
    pub operation: Operation,
    pub key: u64,
}

pub(super) struct Schedule {
    random: SmallRng,
    pub keys: Keys,
    width: usize,
    reads: f64,
    gap_mean_ns: f64,
    due_ns: f64,
    targets: usize,
    /// Each operation is dealt to the targets in turn, so regions weigh equally in every mean.
    turns: [usize; 2],
}

impl Schedule {
    pub fn new(load: &Load, targets: usize) -> Self {
        let mut schedule = Self {
            random: SmallRng::seed_from_u64(load.seed ^ (load.part.index << 48)),
            keys: Keys::new(&load.workload, load.part, targets),
            width: load.workload.width,
            reads: load.workload.reads,
            gap_mean_ns: 1e9 / load.rate_per_s,
            due_ns: 0.0,
            targets,
            turns: [0; 2],
        };
        schedule.advance();
        schedule
    }

    pub fn next_due_ns(&self) -> u64 {
        self.due_ns as u64
    }

    pub fn take(&mut self) -> Arrival {
        let is_read = self.random.random::<f64>() < self.reads;
        let operation = if is_read { Operation::Read } else { Operation::Write };
        let turn = &mut self.turns[operation as usize];
        let target = std::mem::replace(turn, if *turn + 1 == self.targets { 0 } else { *turn + 1 });
        let key = self.keys.draw(target, self.width, &mut self.random);
        let due_ns = self.next_due_ns();
        self.advance();
        Arrival { due_ns, target, operation, key }
    }

    fn advance(&mut self) {
        self.due_ns += self.gap_mean_ns * self.random.sample::<f64, _>(Exp1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::load::Workload;

    #[test]
    fn arrivals_are_poisson_and_regions_get_equal_shares() {
        let load =
            Load { workload: Workload { reads: 0.25, ..Workload::default() }, ..Load::default() };
        let mut schedule = Schedule::new(&load, 7);
        let arrivals: Vec<_> = (0..100_000).map(|_| schedule.take()).collect();

        let seconds = schedule.next_due_ns() as f64 / 1e9;
        assert!((seconds - 100.0).abs() < 1.5, "{seconds} s");
        // An exponential gap exceeds its mean with probability 1/e.
        let long_gaps = arrivals.windows(2).filter(|two| two[1].due_ns - two[0].due_ns > 1_000_000);
        assert!(long_gaps.count().abs_diff(36_788) < 700);

        let mut reads = [0_usize; 7];
        for arrival in arrivals.iter().filter(|arrival| arrival.operation == Operation::Read) {
            reads[arrival.target] += 1;
        }
        assert!(reads[0] - reads[6] <= 1, "{reads:?}");
        assert!(reads.iter().sum::<usize>().abs_diff(25_000) < 600, "{reads:?}");
    }
}
