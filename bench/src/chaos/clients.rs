//! Clients in every region, each on a thread of its own.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::{Result, bail};
use kcensus_engine::runtime::local::LocalCluster;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::session::{Miss, Session};
use super::workload::Requests;
use super::{TINY_LIMIT_BYTES, Workload};
use crate::check::{Command, Operation, Outcome};
use crate::local::await_that;

const CLIENTS_PER_NODE: usize = 2;
const PIPELINE_MAX: usize = 3;
/// Keeps histories short enough to check when links have no delay.
const THINKING_MAX: Duration = Duration::from_millis(4);
const BACK_OFF: Duration = Duration::from_millis(20);
/// More than a node's clients can have in flight, so that progress means new requests.
const PROGRESS_REQUESTS: u64 = 3 * (CLIENTS_PER_NODE * PIPELINE_MAX) as u64;

/// Dropping it tells the clients to stop.
pub struct Clients {
    shared: Arc<Shared>,
    threads: Vec<JoinHandle<Record>>,
}

struct Shared {
    stopping: AtomicBool,
    /// How many requests have succeeded at each node.
    successes: Vec<AtomicU64>,
}

/// What clients saw.
#[derive(Default)]
pub struct Record {
    pub history: Vec<Operation>,
    /// For each request without a result, the node that it went to and its place in the history.
    misses: Vec<(usize, usize, Miss)>,
}

impl Clients {
    pub fn start(cluster: &LocalCluster, workload: Workload, round: u32, seed: u64) -> Self {
        let successes = cluster.nodes.iter().map(|_| AtomicU64::new(0)).collect();
        let shared = Arc::new(Shared { stopping: AtomicBool::new(false), successes });
        let spawn = |client: usize| {
            let (node, shared) = (client / CLIENTS_PER_NODE, Arc::clone(&shared));
            let address = cluster.nodes[node].address();
            let mut random = ChaCha8Rng::seed_from_u64(seed);
            random.set_stream(client as u64);
            let requests = Requests { workload, round, client: client as u16, drawn: 0, random };
            thread::spawn(move || run_client(node, address, requests, &shared))
        };
        let threads = (0..cluster.nodes.len() * CLIENTS_PER_NODE).map(spawn).collect();
        Self { shared, threads }
    }

    /// Waits until new requests have succeeded at each of `nodes`.
    pub fn await_progress(&self, cluster: &mut LocalCluster, nodes: &[usize]) -> Result<()> {
        let successes = |node: usize| self.shared.successes[node].load(Ordering::Relaxed);
        let goal = |&node: &usize| (node, successes(node) + PROGRESS_REQUESTS);
        let goals: Vec<_> = nodes.iter().map(goal).collect();
        await_that(cluster, |cluster| {
            let stuck = goals.iter().find(|&&(node, goal)| successes(node) < goal);
            Ok(stuck.map(|&(node, _)| {
                let node = &cluster.nodes[node];
                format!("the clients of {} make no progress: {:?}", node.config.name, node.status())
            }))
        })
    }

    /// Waits for the requests in flight.
    pub fn finish(mut self) -> Record {
        self.shared.stopping.store(true, Ordering::Relaxed);
        let mut all = Record::default();
        for thread in self.threads.drain(..) {
            let record = thread.join().expect("a client does not panic");
            for (node, position, miss) in record.misses {
                all.misses.push((node, all.history.len() + position, miss));
            }
            all.history.extend(record.history);
        }
        all
    }
}

impl Drop for Clients {
    fn drop(&mut self) {
        self.shared.stopping.store(true, Ordering::Relaxed);
    }
}

impl Record {
    /// Every request must succeed at a `spared` replica, and be answered at a node not `killed`.
    pub fn check_answers(
        &self,
        cluster: &LocalCluster,
        spared: &[usize],
        killed: &[usize],
    ) -> Result<()> {
        for (node, position, miss) in &self.misses {
            let config = &cluster.nodes[*node].config;
            // With so few decisions kept, a moment's lag is made up by copying shards, and a
            // copied shard does not show which commands went into it.
            let copies_shards = config.limits.retention_bytes == Some(TINY_LIMIT_BYTES);
            let excused = match miss {
                Miss::Unknown if copies_shards => true,
                Miss::Refused(_) if copies_shards && self.precedes_lost_write(*position) => true,
                // A gateway's requests in flight share its delegate's fate.
                Miss::Refused(_) | Miss::Unknown => {
                    !spared.contains(node) || config.member().is_gateway()
                }
                Miss::HungUp => killed.contains(node),
                Miss::Silence | Miss::Nonsense(_) => false,
            };
            if !excused {
                bail!("a request to {} {miss}\n  {}", config.name, self.history[*position]);
            }
        }
        Ok(())
    }

    /// Whether it is a read that a write of unknown fate follows, on its key and in its pipeline.
    /// No answer to it could be sure to leave that write out.
    fn precedes_lost_write(&self, position: usize) -> bool {
        let (read, later) = (&self.history[position], &self.history[position + 1..]);
        let pipeline = |it: &Operation| (it.session, it.called_ns, it.key);
        let is_lost = |it: &Operation| it.command != Command::Get && it.outcome == Outcome::Unknown;
        read.command == Command::Get
            && later.iter().any(|it| is_lost(it) && pipeline(it) == pipeline(read))
    }
}

fn run_client(
    node: usize,
    address: SocketAddr,
    mut requests: Requests<ChaCha8Rng>,
    shared: &Shared,
) -> Record {
    let (mut record, mut session) = (Record::default(), None);
    while !shared.stopping.load(Ordering::Relaxed) {
        session = session.filter(Session::is_open).or_else(|| Session::connect(address).ok());
        let mut pause = BACK_OFF;
        if let Some(session) = &mut session {
            pause = THINKING_MAX.mul_f64(requests.random.random());
            let depth = requests.random.random_range(1..=PIPELINE_MAX);
            for (operation, miss) in session.run((0..depth).map(|_| requests.draw()).collect()) {
                if let Some(miss) = miss {
                    record.misses.push((node, record.history.len(), miss));
                    pause = BACK_OFF;
                } else {
                    shared.successes[node].fetch_add(1, Ordering::Relaxed);
                }
                record.history.push(operation);
            }
        }
        thread::sleep(pause);
    }
    record
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_read_before_a_lost_write_of_its_own_pipeline_and_key_may_be_refused() {
        let operation = |session, called_ns, key, command, outcome| Operation {
            session,
            key,
            command,
            called_ns,
            outcome,
        };
        let read =
            |session, at, key| operation(session, at, key, Command::Get, Outcome::NotApplied);
        let history = vec![
            read(1, 10, 5),
            read(1, 10, 6),
            read(1, 5, 5),
            read(2, 10, 5),
            operation(1, 10, 6, Command::Incr, Outcome::NotApplied),
            operation(1, 10, 5, Command::Incr, Outcome::Unknown),
            operation(1, 10, 5, Command::Incr, Outcome::Unknown),
            read(1, 10, 5),
        ];
        let record = Record { history, ..Record::default() };
        let excused = (0..record.history.len()).filter(|it| record.precedes_lost_write(*it));
        assert!(excused.eq([0]));
    }
}
