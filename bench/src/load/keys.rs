//! Which keys are read and written.

use std::ops::Range;

use rand::Rng;

use super::{KeyDistribution, Part, Workload};

const KEY_BYTES: usize = 8;
pub(super) const KEYS_MAX: u64 = 10u64.pow(KEY_BYTES as u32);
/// Begins the name of a key that holds a number.
pub(super) const COUNTER_PREFIX: &[u8] = b"n";

#[derive(Clone)]
pub(super) enum Keys {
    /// A range for each target.
    Uniform(Vec<Range<u64>>),
    /// The same, and the last key that each has used.
    InTurn(Vec<(Range<u64>, u64)>),
    Zipf(Zipf),
}

impl Keys {
    pub fn new(workload: &Workload, part: Part, targets: usize) -> Self {
        let all = 0..workload.keys;
        let (ours, count) = (piece(&all, part.index, part.count), targets as u64);
        let own = (0..count).map(|index| piece(&ours, index, count));
        match workload.dist {
            KeyDistribution::Partitioned => Self::Uniform(own.collect()),
            KeyDistribution::Fresh => {
                Self::InTurn(own.map(|it| (it.clone(), it.end - 1)).collect())
            }
            KeyDistribution::Own => Self::Uniform(own.map(|it| it.start..it.start + 1).collect()),
            KeyDistribution::Uniform => Self::Uniform(vec![all; targets]),
            KeyDistribution::Zipf => Self::Zipf(Zipf::new(workload.keys, workload.skew)),
        }
    }

    /// The first key of a request that has `width`.
    #[inline]
    pub fn draw(&mut self, target: usize, width: usize, random: &mut impl Rng) -> u64 {
        let Self::InTurn(turns) = self else { return self.follow(target, 0, random) };
        let (range, last) = &mut turns[target];
        let first = step(range, *last, 1);
        *last = step(range, *last, width as u64);
        first
    }

    /// The key that comes after `last` in a request.
    #[inline]
    pub fn follow(&self, target: usize, last: u64, random: &mut impl Rng) -> u64 {
        match self {
            Self::Uniform(ranges) => random.random_range(ranges[target].clone()),
            Self::InTurn(turns) => step(&turns[target].0, last, 1),
            Self::Zipf(zipf) => zipf.rank(random.random()),
        }
    }
}

fn step(range: &Range<u64>, from: u64, steps: u64) -> u64 {
    range.start + (from - range.start + steps) % (range.end - range.start)
}

fn piece(whole: &Range<u64>, index: u64, count: u64) -> Range<u64> {
    let bound = |index| whole.start + (whole.end - whole.start) * index / count;
    bound(index)..bound(index + 1)
}

/// The approximation of Gray and others that YCSB uses: exact for the first two ranks.
#[derive(Clone)]
pub(super) struct Zipf {
    keys: u64,
    exponent: f64,
    weight_of_two: f64,
    weight_of_all: f64,
    eta: f64,
}

impl Zipf {
    fn new(keys: u64, skew: f64) -> Self {
        let weight = |ranks: u64| (1..=ranks).map(|rank| (rank as f64).powf(-skew)).sum::<f64>();
        let (weight_of_two, weight_of_all) = (weight(2), weight(keys));
        let eta =
            (1.0 - (2.0 / keys as f64).powf(1.0 - skew)) / (1.0 - weight_of_two / weight_of_all);
        Self { keys, exponent: 1.0 / (1.0 - skew), weight_of_two, weight_of_all, eta }
    }

    fn rank(&self, quantile: f64) -> u64 {
        let weight = quantile * self.weight_of_all;
        if weight < self.weight_of_two {
            return u64::from(weight >= 1.0);
        }
        let share = (self.eta * (quantile - 1.0) + 1.0).powf(self.exponent);
        ((self.keys as f64 * share) as u64).min(self.keys - 1)
    }
}

pub(crate) fn key_name(mut key: u64) -> [u8; KEY_BYTES] {
    let mut digits = [0; KEY_BYTES];
    for digit in digits.iter_mut().rev() {
        *digit = b'0' + (key % 10) as u8;
        key /= 10;
    }
    digits
}

pub(super) fn is_key_name(name: &[u8]) -> bool {
    let name = name.strip_prefix(COUNTER_PREFIX).unwrap_or(name);
    name.len() == KEY_BYTES && name.iter().all(u8::is_ascii_digit)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn partitions_cover_the_keys_once_across_generators() {
        let workload = Workload { keys: 20, ..Workload::default() };
        let ranges =
            (0..3).flat_map(|index| match Keys::new(&workload, Part { index, count: 3 }, 4) {
                Keys::Uniform(ranges) => ranges,
                _ => unreachable!(),
            });
        let keys = ranges.inspect(|range| assert!(!range.is_empty())).flatten();
        assert!(keys.eq(0..20));
    }

    #[test]
    fn fresh_keys_come_in_turn_and_a_region_has_one_hot_key() {
        let firsts = |dist, width| {
            let workload = Workload { keys: 20, dist, ..Workload::default() };
            let mut keys = Keys::new(&workload, Part::WHOLE, 2);
            [0, 1, 1, 0, 0, 0].map(|target| keys.draw(target, width, &mut rand::rng()))
        };
        assert_eq!(firsts(KeyDistribution::Fresh, 4), [0, 10, 14, 4, 8, 2]);
        assert_eq!(firsts(KeyDistribution::Own, 1), [0, 10, 10, 0, 0, 0]);
    }

    #[test]
    fn zipf_gives_the_hottest_keys_their_share() {
        let zipf = Zipf::new(100_000, 0.99);
        let share_below = |rank| {
            (0..100_000).filter(|&step| zipf.rank(f64::from(step) / 1e5) < rank).count() as f64
                / 1e5
        };
        for (ranks, tolerance) in [(1, 1e-4), (2, 1e-4), (100, 0.015), (10_000, 0.015)] {
            let exact = (1..=ranks).map(|rank| (rank as f64).powf(-0.99)).sum::<f64>() / 12.7783;
            assert!((share_below(ranks) - exact).abs() < tolerance, "the first {ranks} ranks");
        }
    }

    #[test]
    fn zipf_stays_within_tiny_key_spaces() {
        for keys in 1..=3 {
            assert_eq!(Zipf::new(keys, 0.99).rank(0.999_999), keys - 1);
        }
    }
}
