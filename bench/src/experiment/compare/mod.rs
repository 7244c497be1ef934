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

use super::Progress;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Comparison {
    /// The busiest replica's CPU per write on aws-nh-7, against redis-server's
    Cpu,
    /// Memory per key, against redis-server's
    Memory,
    /// Peak writes of three durable replicas, against three etcd nodes
    #[cfg(feature = "etcd")]
    Durable,
    /// The busiest replica's CPU per LPUSH, LPOP, SADD, ZADD, XADD and script, against Valkey's
    TypesCpu,
    /// Memory per element of a list, set, sorted set and stream, against Valkey's
    TypesMemory,
}

#[derive(Clone, Debug, Serialize)]
pub struct Row {
    pub measure: String,
    pub kcensus: f64,
    /// The other program's name and version.
    pub rival: String,
    pub theirs: f64,
}

impl Comparison {
    /// Adds each row to `rows` as it is measured. `duration` is that of each timed step.
    pub fn run(self, duration: Duration, progress: &Progress, rows: &mut Vec<Row>) -> Result<()> {
        match self {
            Self::Cpu => rows.push(redis::cpu_per_write(duration, progress)?),
            Self::Memory => rows.push(redis::memory_per_key(progress)?),
            #[cfg(feature = "etcd")]
            Self::Durable => {
                for value_size in etcd::VALUE_SIZES {
                    rows.push(etcd::durable_writes(value_size, duration, progress)?);
                }
            }
            Self::TypesCpu => rows.extend(types::cpu_per_command(duration, progress)?),
            Self::TypesMemory => rows.extend(types::memory_per_element(duration, progress)?),
        }
        Ok(())
    }
}
