//! What the requests are.

use std::fmt;

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

use super::keys::{COUNTER_PREFIX, KEYS_MAX};

/// Every byte of every value.
pub(super) const FILLER: &str = "v";
const VALUE_BYTES_MAX: usize = 4 << 20;
const WIDTH_MAX: usize = 10_000;
const REQUEST_BYTES_MAX: usize = 64 << 20;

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
    /// Each region takes keys of its own in turn, and so meets none twice until all are used.
    Fresh,
    /// Each region has one key.
    Own,
    Uniform,
    /// The key of rank i is drawn in proportion to 1 / i^skew, in every region.
    Zipf,
}

/// What is sent and timed as one request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Shape {
    /// A SET or a GET
    Single,
    /// An MSET or an MGET
    Multi,
    /// SETs or GETs between MULTI and EXEC
    Transaction,
    /// SETs or GETs that are sent together, and timed until the last reply
    Pipeline,
    /// An INCR, or a GET of the counter
    Counter,
    /// MULTI, DECRBY, INCRBY and EXEC on two accounts, or an MGET of both
    Transfer,
    /// An EVAL that sets each of its declared keys, or an EVAL_RO that gets them
    Script,
}

/// How requests share a region's connections.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Sharing {
    /// Reads and writes have a pool each, and what is due together is sent together.
    Pool,
    OneConnection,
    /// No connection has two requests in flight. More are opened as they are needed.
    OneAtATime,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Workload {
    pub shape: Shape,
    /// How many keys a request has.
    pub width: usize,
    pub sharing: Sharing,
    pub keys: u64,
    /// The share of requests that are reads.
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
        Self {
            shape: Shape::Single,
            width: 1,
            sharing: Sharing::Pool,
            keys: 100_000,
            reads: 0.0,
            dist,
            skew: 0.99,
            value_size: 8,
            preload: false,
        }
    }
}

impl Shape {
    /// How many keys it always has, unless that can be chosen.
    pub fn width(self) -> Option<usize> {
        match self {
            Self::Single | Self::Counter => Some(1),
            Self::Transfer => Some(2),
            Self::Multi | Self::Transaction | Self::Pipeline | Self::Script => None,
        }
    }
}

impl Workload {
    pub const KEYS_MAX: u64 = KEYS_MAX;

    pub(super) fn writes(&self) -> bool {
        self.preload || self.reads < 1.0
    }

    /// Whether a load, of any size of value, could have written this one. An empty value shows
    /// nothing of its writer, so it passes only where it would stay as it is.
    pub(super) fn could_write(&self, key: &[u8], value: &[u8]) -> bool {
        if key.starts_with(COUNTER_PREFIX) {
            return str::from_utf8(value).is_ok_and(|digits| digits.parse::<i64>().is_ok());
        }
        value.iter().all(|byte| [*byte] == FILLER.as_bytes())
            && (!value.is_empty() || self.value_size == 0)
    }

    pub(crate) fn check(&self, partitions: u64) -> Result<()> {
        let Self { shape, width, keys, reads, dist, skew, value_size, .. } = *self;
        let is_shared = matches!(dist, KeyDistribution::Uniform | KeyDistribution::Zipf);
        ensure!((1..=KEYS_MAX).contains(&keys), "keys must number 1 to {KEYS_MAX}, not {keys}");
        ensure!(
            is_shared || keys >= partitions,
            "{keys} keys cannot be partitioned among {partitions} regions; \
             use more keys, or --dist uniform"
        );
        ensure!((0.0..=1.0).contains(&reads), "reads is a share from 0 to 1, not {reads}");
        ensure!(skew > 0.0 && skew < 1.0, "the skew must be above 0 and below 1, not {skew}");
        ensure!(
            value_size <= VALUE_BYTES_MAX,
            "the value size can be {VALUE_BYTES_MAX} bytes at most, not {value_size}"
        );
        ensure!(
            (1..=WIDTH_MAX).contains(&width),
            "the width must be 1 to {WIDTH_MAX}, not {width}"
        );
        ensure!(
            shape.width().is_none_or(|fixed| fixed == width),
            "only --shape multi, transaction, pipeline and script have a --width to choose"
        );
        ensure!(
            width * value_size <= REQUEST_BYTES_MAX,
            "a request's values can come to {REQUEST_BYTES_MAX} bytes at most"
        );
        let has_two =
            dist != KeyDistribution::Own && keys >= if is_shared { 2 } else { 2 * partitions };
        ensure!(shape != Shape::Transfer || has_two, "a transfer needs two keys in each region");
        Ok(())
    }
}

impl fmt::Display for Workload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { keys, reads, skew, width, .. } = self;
        match self.shape {
            Shape::Single => f.write_str("SET and GET"),
            Shape::Multi => write!(f, "MSET and MGET of {width}"),
            Shape::Transaction => write!(f, "transactions of {width}"),
            Shape::Pipeline => write!(f, "pipelines of {width}"),
            Shape::Counter => f.write_str("INCR and GET"),
            Shape::Transfer => f.write_str("transfers"),
            Shape::Script => write!(f, "scripts on {width}"),
        }?;
        write!(f, ", {:.0}% reads, ", reads * 100.0)?;
        match self.dist {
            KeyDistribution::Partitioned => write!(f, "{keys} keys parted among the regions"),
            KeyDistribution::Fresh => f.write_str("fresh keys"),
            KeyDistribution::Own => f.write_str("one key a region"),
            KeyDistribution::Uniform => write!(f, "{keys} shared keys"),
            KeyDistribution::Zipf => write!(f, "{keys} shared keys with skew {skew}"),
        }?;
        f.write_str(match self.sharing {
            Sharing::Pool => "",
            Sharing::OneConnection => ", one connection a region",
            Sharing::OneAtATime => ", one at a time on each connection",
        })
    }
}
