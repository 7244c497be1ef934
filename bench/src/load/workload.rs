//! Which keys are read and written.

use std::ops::Range;

use anyhow::{Result, ensure};
use rand::Rng;
use serde::{Deserialize, Serialize};

use super::Part;

const KEY_BYTES: usize = 8;
const KEYS_MAX: u64 = 10u64.pow(KEY_BYTES as u32);
/// Every byte of every value.
const FILLER: &str = "v";
const VALUE_BYTES_MAX: usize = 4 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Operation {
    Write,
    Read,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum KeyDistribution {
    /// Each region draws uniformly from keys of its own, so regions never conflict.
    Partitioned,
    Uniform,
    /// The key of rank i is drawn in proportion to 1 / i^skew, in every region.
    Zipf,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Workload {
    pub keys: u64,
    /// The share of requests that are GETs. The rest are SETs.
    pub reads: f64,
    pub dist: KeyDistribution,
    pub skew: f64,
    pub value_size: usize,
    /// Whether every key is written beforehand, which is for [`super::preload`] to do.
    pub preload: bool,
}

impl Default for Workload {
    fn default() -> Self {
        let dist = KeyDistribution::Partitioned;
        Self { keys: 100_000, reads: 0.0, dist, skew: 0.99, value_size: 8, preload: false }
    }
}

impl Workload {
    pub(super) fn writes(&self) -> bool {
        self.preload || self.reads < 1.0
    }

    /// Whether a load, of any size of value, could have written this one. An empty value shows
    /// nothing of its writer, so it passes only where it would stay as it is.
    pub(super) fn could_write(&self, value: &[u8]) -> bool {
        value.iter().all(|byte| [*byte] == FILLER.as_bytes())
            && (!value.is_empty() || self.value_size == 0)
    }

    pub(crate) fn check(&self, partitions: u64) -> Result<()> {
        let Self { keys, reads, dist, skew, value_size, .. } = *self;
        ensure!((1..=KEYS_MAX).contains(&keys), "keys must number 1 to {KEYS_MAX}, not {keys}");
        ensure!(
            dist != KeyDistribution::Partitioned || keys >= partitions,
            "{keys} keys cannot be partitioned among {partitions} regions; \
             use more keys, or --dist uniform"
        );
        ensure!((0.0..=1.0).contains(&reads), "reads is a share from 0 to 1, not {reads}");
        ensure!(skew > 0.0 && skew < 1.0, "the skew must be above 0 and below 1, not {skew}");
        ensure!(
            value_size <= VALUE_BYTES_MAX,
            "the value size can be {VALUE_BYTES_MAX} bytes at most, not {value_size}"
        );
        Ok(())
    }
}

pub(super) enum Keys {
    /// A range for each target.
    Uniform(Vec<Range<u64>>),
    Zipf(Zipf),
}

impl Keys {
    pub fn new(workload: &Workload, part: Part, targets: usize) -> Self {
        let all = 0..workload.keys;
        match workload.dist {
            KeyDistribution::Partitioned => {
                let (ours, targets) = (piece(&all, part.index, part.count), targets as u64);
                Self::Uniform((0..targets).map(|index| piece(&ours, index, targets)).collect())
            }
            KeyDistribution::Uniform => Self::Uniform(vec![all; targets]),
            KeyDistribution::Zipf => Self::Zipf(Zipf::new(workload.keys, workload.skew)),
        }
    }

    pub fn draw(&self, target: usize, random: &mut impl Rng) -> u64 {
        match self {
            Self::Uniform(ranges) => random.random_range(ranges[target].clone()),
            Self::Zipf(zipf) => zipf.rank(random.random()),
        }
    }
}

fn piece(whole: &Range<u64>, index: u64, count: u64) -> Range<u64> {
    let bound = |index| whole.start + (whole.end - whole.start) * index / count;
    bound(index)..bound(index + 1)
}

/// The approximation of Gray and others that YCSB uses: exact for the first two ranks.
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
    name.len() == KEY_BYTES && name.iter().all(u8::is_ascii_digit)
}

/// Encodes requests, which differ only in their key.
pub(crate) struct Requests {
    value: Vec<u8>,
}

impl Requests {
    pub fn new(value_size: usize) -> Self {
        Self {
            value: format!("\r\n${value_size}\r\n{}\r\n", FILLER.repeat(value_size)).into_bytes(),
        }
    }

    /// The first command on a connection, whose reply shows that the server is usable.
    pub fn greeting(password: Option<&str>) -> Vec<u8> {
        match password {
            Some(password) => {
                format!("*2\r\n$4\r\nAUTH\r\n${}\r\n{password}\r\n", password.len()).into()
            }
            None => b"*1\r\n$4\r\nPING\r\n".into(),
        }
    }

    pub fn encode(&self, operation: Operation, key: u64, into: &mut Vec<u8>) {
        let (before, after): (&[u8; 17], &[u8]) = match operation {
            Operation::Write => (b"*3\r\n$3\r\nSET\r\n$8\r\n", &self.value),
            Operation::Read => (b"*2\r\n$3\r\nGET\r\n$8\r\n", b"\r\n"),
        };
        into.extend_from_slice(before);
        into.extend_from_slice(&key_name(key));
        into.extend_from_slice(after);
    }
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
                Keys::Zipf(_) => unreachable!(),
            });
        let keys = ranges.inspect(|range| assert!(!range.is_empty())).flatten();
        assert!(keys.eq(0..20));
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
