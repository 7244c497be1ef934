//! The checks on a healed cluster.

use std::net::SocketAddr;

use anyhow::{Context, Result, bail};
use kcensus_engine::protocol::Order;
use kcensus_engine::runtime::local::LocalCluster;

use super::Record;
use super::session::Session;
use crate::check::{self, Action, Command, Operation};
use crate::local::await_that;

const READS_IN_FLIGHT: usize = 1000;

/// Remembers enough of every round to tell whether a later one lost its writes.
pub struct Audit {
    order: Order,
    /// Each round's writes, and the reads that followed them.
    remains: Vec<(u32, Vec<Operation>)>,
}

impl Audit {
    pub fn new(order: Order) -> Self {
        Self { order, remains: Vec::new() }
    }

    /// Checks one round, whose keys no other round has.
    pub fn add(&mut self, servers: &[SocketAddr], record: &Record) -> Result<()> {
        let reads = self.read_and_check(servers, record.round, &record.history)?;
        let mut writes =
            Vec::from_iter(record.history.iter().filter(|it| it.action.writes()).cloned());
        for write in &mut writes {
            // The read that it watched from is gone.
            if let Action::Transaction { watched, .. } = &mut write.action {
                watched.clear();
            }
        }
        self.remains.push((record.round, [writes, reads].concat()));
        Ok(())
    }

    /// Checks every round's keys once more, and counts them.
    pub fn read_all_again(&self, servers: &[SocketAddr]) -> Result<usize> {
        let count = |(round, history): &(u32, Vec<_>)| {
            let reads = self.read_and_check(servers, *round, history);
            Ok(reads.with_context(|| format!("the keys of round {round}"))?.len())
        };
        self.remains.iter().map(count).sum()
    }

    /// Reads every key of `history`, spread over the servers, and checks it with those reads: a
    /// write that was lost or applied twice shows in them.
    fn read_and_check(
        &self,
        servers: &[SocketAddr],
        round: u32,
        history: &[Operation],
    ) -> Result<Vec<Operation>> {
        let keys = check::all_keys(history);
        let share = keys.len().div_ceil(servers.len()).clamp(1, READS_IN_FLIGHT);
        let mut reads = Vec::new();
        for (keys, server) in keys.chunks(share).zip(servers.iter().cycle()) {
            let actions = keys.iter().map(|&key| Action::On(key, Command::Get)).collect();
            for (read, miss) in Session::connect(*server, round)?.run(actions) {
                if let Some(miss) = miss {
                    bail!("a read from {server} in a healed cluster {miss}\n  {read}");
                }
                reads.push(read);
            }
        }
        check::inferred(&[history, &reads].concat(), self.order)?;
        Ok(reads)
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
