//! The solver's part in a running node.

use std::io;
use std::sync::Arc;

use crossbeam_channel::{Receiver, Sender, unbounded};
use kcensus_solver::{Latencies, Network, Options, Plan, SolveError, Table, default_f, solve};
use mio::Waker;
use tracing::error;

use super::config::Config;
use crate::protocol::{NodeId, PlanJob, Planned};
use crate::threads;

/// The network that a config describes, by node number. Without `one_way_ms` it has no links.
pub fn network(config: &Config) -> Network {
    let nodes = config.nodes.iter().map(|node| usize::from(node.id) + 1).max().unwrap_or(0);
    let mut network = Network::new(Latencies::new(nodes), config.replicas().count());
    network.relayed_replies = false;
    network.f = config.tolerated();
    let down = config.replicas().filter(|replica| config.down.contains(&replica.name));
    network.down = down.map(|replica| NodeId(replica.id)).collect();
    network.weights = vec![None; nodes];
    for (from, row) in config.nodes.iter().zip(config.plan.one_way_ms.iter().flatten()) {
        network.weights[usize::from(from.id)] = Some(1);
        for (to, ms) in config.nodes.iter().zip(row) {
            let link_us = ms.is_finite().then(|| (ms * 1e3).round() as u32);
            network.latencies.set(NodeId(from.id), NodeId(to.id), link_us);
        }
    }
    network
}

/// The table that a node starts with, and the latency of each of its routes. Only the first
/// replica's is used, and only to found the cluster, so the others are empty.
pub(super) fn first_table(config: &Config, founder: bool) -> Result<(Table, Vec<u32>), SolveError> {
    let mut network = network(config);
    // Unless the config says otherwise, a write is on both of two replicas.
    network.f = config.f.unwrap_or(default_f(network.replicas));
    if !founder || config.me() != NodeId(0) || config.plan.one_way_ms.is_none() {
        return Ok((
            Table::check(network.replicas, network.f, Vec::new(), Vec::new())?,
            Vec::new(),
        ));
    }
    let objective = config.objective().unwrap_or_default();
    let Plan { table, latencies_us, .. } =
        solve(&network, &Options { objective, ..Options::default() })?;
    let planned_us =
        table.strategies().map(|it| latencies_us[it.proposer.index()].unwrap_or(0)).collect();
    Ok((table, planned_us))
}

/// The side thread that solves a protocol's jobs, which come one at a time.
pub(super) struct Solver {
    jobs: Sender<PlanJob>,
    results: Receiver<Planned>,
}

impl Solver {
    pub fn spawn(waker: Arc<Waker>) -> io::Result<Self> {
        let ((jobs, inbox), (outbox, results)) = (unbounded::<PlanJob>(), unbounded());
        threads::spawn("kcensus-solver", move || {
            for job in inbox {
                // Both fail only once the node has stopped.
                let _ = outbox.send(job.solve());
                let _ = waker.wake();
            }
        })?;
        Ok(Self { jobs, results })
    }

    pub fn submit(&self, job: PlanJob) {
        if self.jobs.send(job).is_err() {
            error!("the solver's thread has ended, so this node cannot plan");
        }
    }

    pub fn poll(&self) -> Option<Planned> {
        self.results.try_recv().ok()
    }
}

/// A deployment's latencies in the topology's order, as a config holds them.
pub fn one_way_ms(latencies: &Latencies, order: &[NodeId]) -> Vec<Vec<f64>> {
    let ms = |from, to| latencies.get(from, to).map_or(f64::INFINITY, |us| f64::from(us) / 1e3);
    order.iter().map(|from| order.iter().map(|to| ms(*from, *to)).collect()).collect()
}
