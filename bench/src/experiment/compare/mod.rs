//! kcensus beside redis-server, Valkey and etcd, with the same keys, values and concurrency, in one run.

mod child;
#[cfg(feature = "etcd")]
mod etcd;
#[cfg(feature = "etcd")]
mod grpc;
mod redis;
mod types;

use std::time::Duration;

use anyhow::Result;
use serde::Serialize;

use super::{Progress, Spread};

const REDIS: &str = "redis-server";
const VALKEY: &str = "valkey-server";

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Comparison {
    /// The busiest replica's CPU per write on aws-nh-7, against redis-server's
    Cpu,
    /// Memory per key, against redis-server's
    Memory,
    /// Peak writes of three durable replicas, against three etcd nodes
    #[cfg(feature = "etcd")]
    Durable,
    /// Their bytes to disk for each byte of a 1 KiB value, in a new cluster's first run and in its second
    #[cfg(feature = "etcd")]
    Disk,
    /// As cpu, against Valkey
    ValkeyCpu,
    /// As memory, against Valkey
    ValkeyMemory,
    /// The busiest replica's CPU per LPUSH, LPOP, SADD, ZADD, XADD and script, against Valkey's
    TypesCpu,
    /// Memory per element of a list, set, sorted set and stream, against Valkey's
    TypesMemory,
}

#[derive(Clone, Debug, Serialize)]
pub struct Row {
    pub measure: String,
    /// The two figures of the round whose ratio is the median.
    pub kcensus: f64,
    /// The other program's name and version.
    pub rival: String,
    pub theirs: f64,
    pub ratio: Spread,
}

/// How a comparison is made.
pub struct Method<'a> {
    /// That of each timed step.
    pub duration: Duration,
    pub rounds: u32,
    pub progress: &'a Progress,
}

impl Comparison {
    /// Adds each row to `rows` as it is measured.
    pub fn run(self, method: &Method<'_>, rows: &mut Vec<Row>) -> Result<()> {
        match self {
            Self::Cpu => rows.extend(redis::cpu_per_write(REDIS, method)?),
            Self::Memory => rows.extend(redis::memory_per_key(REDIS, method)?),
            #[cfg(feature = "etcd")]
            Self::Durable => {
                for value_size in etcd::VALUE_SIZES {
                    rows.extend(etcd::durable_writes(value_size, method)?);
                }
            }
            #[cfg(feature = "etcd")]
            Self::Disk => rows.extend(etcd::bytes_to_disk(method)?),
            Self::ValkeyCpu => rows.extend(redis::cpu_per_write(VALKEY, method)?),
            Self::ValkeyMemory => rows.extend(redis::memory_per_key(VALKEY, method)?),
            Self::TypesCpu => rows.extend(types::cpu_per_command(method)?),
            Self::TypesMemory => rows.extend(types::memory_per_element(method)?),
        }
        Ok(())
    }
}

impl Method<'_> {
    /// kcensus and `program` take turns. Each starts afresh, and gives a figure for each measure.
    fn alternate(
        &self,
        (program, measures): (&str, &[String]),
        ours: impl Fn() -> Result<Vec<f64>>,
        theirs: impl Fn() -> Result<Vec<f64>>,
    ) -> Result<Vec<Row>> {
        let (rival, mut rounds) = (child::version(program)?, Vec::new());
        for round in 1..=self.rounds {
            self.progress.doing(format_args!("round {round} of {} against {rival}", self.rounds));
            let theirs = theirs()?;
            rounds.push((ours()?, theirs));
        }
        let row = |(place, measure): (usize, &String)| {
            let mut pairs: Vec<_> = rounds.iter().map(|(a, b)| (a[place], b[place])).collect();
            pairs.sort_by(|a, b| (a.0 / a.1).total_cmp(&(b.0 / b.1)));
            let (kcensus, theirs) = pairs[pairs.len() / 2];
            let ratio = Spread::of(pairs.iter().map(|(a, b)| a / b));
            Row { measure: measure.clone(), kcensus, rival: rival.clone(), theirs, ratio }
        };
        Ok(measures.iter().enumerate().map(row).collect())
    }
}
