//! The checks on a healed cluster.

use std::collections::BTreeSet;

use anyhow::{Result, bail};
use kcensus_engine::runtime::local::LocalCluster;

use super::Record;
use super::session::Session;
use crate::check::{self, Command, Operation, Outcome, Reply};
use crate::local::await_that;

const READS_IN_FLIGHT: usize = 1000;

/// Remembers just enough of every round to tell whether a later one lost its writes.
#[derive(Default)]
pub struct Audit {
    /// Each key's last value, as if it had been set, and the writes that may still take effect.
    remains: Vec<Operation>,
}

impl Audit {
    /// Checks one round, whose keys no other round has.
    pub fn add(&mut self, cluster: &mut LocalCluster, record: &Record) -> Result<()> {
        await_equal_digests(cluster)?;
        for read in read_and_check(cluster, &record.history)? {
            if let Outcome::Replied { at_ns, reply: Reply::Value(Some(value)) } = read.outcome {
                let outcome = Outcome::Replied { at_ns, reply: Reply::Ok };
                self.remains.push(Operation { command: Command::Set(value), outcome, ..read });
            }
        }
        let unknown = record.history.iter().filter(|write| write.outcome == Outcome::Unknown);
        self.remains.extend(unknown.cloned());
        Ok(())
    }

    /// Checks every round's keys once more, and counts them.
    pub fn read_all_again(&self, cluster: &LocalCluster) -> Result<usize> {
        Ok(read_and_check(cluster, &self.remains)?.len())
    }
}

/// Waits until the running replicas have applied the same commands, and returns their digest.
pub fn await_equal_digests(cluster: &mut LocalCluster) -> Result<String> {
    let mut agreed = String::new();
    await_that(cluster, |cluster| {
        let running = cluster.nodes.iter().filter(|node| node.pid().is_some());
        let replicas = running.filter(|node| !node.config.member().is_gateway());
        let reports = replicas.map(|node| node.status()).collect::<Result<Vec<_>, _>>()?;
        agreed = reports.first().map(|report| report.digest.clone()).unwrap_or_default();
        let states = reports.iter().map(|report| (&report.node, &report.digest, report.keys));
        let differ = reports.iter().any(|report| report.digest != agreed);
        Ok(differ.then(|| format!("digests and keys differ: {:?}", states.collect::<Vec<_>>())))
    })?;
    Ok(agreed)
}

/// Reads every key of `history`, spread over the running nodes, and checks it with those reads: a
/// write that was lost or applied twice shows in them.
fn read_and_check(cluster: &LocalCluster, history: &[Operation]) -> Result<Vec<Operation>> {
    let keys: BTreeSet<u64> = history.iter().map(|operation| operation.key).collect();
    let keys = Vec::from_iter(keys);
    let running = cluster.nodes.iter().filter(|node| node.pid().is_some());
    let share = keys.len().div_ceil(running.clone().count()).clamp(1, READS_IN_FLIGHT);
    let mut reads = Vec::new();
    for (keys, node) in keys.chunks(share).zip(running.cycle()) {
        let commands = keys.iter().map(|&key| (key, Command::Get)).collect();
        for (read, miss) in Session::connect(node.address())?.run(commands) {
            if let Some(miss) = miss {
                bail!("a read from {} in a healed cluster {miss}\n  {read}", node.config.name);
            }
            reads.push(read);
        }
    }
    check::linearizable(&[history, &reads].concat())?;
    Ok(reads)
}
