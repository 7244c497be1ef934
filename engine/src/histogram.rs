//! Counts of durations, in the buckets that the metrics show.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// Each bucket's upper bound. They are closest where a round trip between regions lies.
const BOUNDS_US: [u64; 19] = [
    100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 75_000, 100_000, 150_000, 200_000,
    300_000, 500_000, 1_000_000, 2_500_000, 5_000_000, 10_000_000,
];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Histogram {
    /// The last has no bound.
    counts: [u64; BOUNDS_US.len() + 1],
    sum_us: u64,
}

impl Histogram {
    #[inline]
    pub fn count(&mut self, time: Duration) {
        let micros = time.as_micros() as u64;
        self.counts[BOUNDS_US.partition_point(|bound| *bound < micros)] += 1;
        self.sum_us = self.sum_us.wrapping_add(micros);
    }

    pub fn add(&mut self, other: &Self) {
        self.counts.iter_mut().zip(other.counts).for_each(|(count, more)| *count += more);
        self.sum_us = self.sum_us.wrapping_add(other.sum_us);
    }

    pub fn total(&self) -> u64 {
        self.counts.iter().sum()
    }

    pub fn sum_seconds(&self) -> f64 {
        self.sum_us as f64 / 1e6
    }

    /// Each bound in seconds, with how many took no longer. The last is infinite.
    pub fn cumulative(&self) -> impl Iterator<Item = (f64, u64)> {
        let bounds = BOUNDS_US.iter().map(|us| *us as f64 / 1e6).chain([f64::INFINITY]);
        bounds.zip(self.counts).scan(0, |sum, (bound, count)| {
            *sum += count;
            Some((bound, *sum))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bucket_includes_its_bound_and_all_below() {
        let mut histogram = Histogram::default();
        [0, 100, 101, 11_000_000]
            .map(Duration::from_micros)
            .into_iter()
            .for_each(|it| histogram.count(it));
        let buckets: Vec<_> = histogram.cumulative().collect();
        assert_eq!(buckets[..2], [(0.0001, 2), (0.00025, 3)]);
        assert_eq!(buckets[18..], [(10.0, 3), (f64::INFINITY, 4)]);
        assert_eq!((histogram.total(), histogram.sum_seconds()), (4, 11.000201));
    }
}
