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
use super::{TINY_LIMIT_BYTES, Workload, await_that};
use crate::check::{Command, Operation};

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
    /// Each request without a result, and the node that it went to.
    misses: Vec<(usize, Operation, Miss)>,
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
            all.history.extend(record.history);
            all.misses.extend(record.misses);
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
        for (node, operation, miss) in &self.misses {
            let config = &cluster.nodes[*node].config;
            // With so few decisions kept, a moment's lag is made up by copying shards, and a
            // copied shard does not show which commands went into it.
            let copies_shards = config.limits.retention_bytes == Some(TINY_LIMIT_BYTES);
            let excused = match miss {
                Miss::Unknown if copies_shards => true,
                Miss::Refused(_) if copies_shards && self.is_logged_read(operation) => true,
                // A gateway's requests in flight share its delegate's fate.
                Miss::Refused(_) | Miss::Unknown => {
                    !spared.contains(node) || config.member().is_gateway()
                }
                Miss::HungUp => killed.contains(node),
                Miss::Silence | Miss::Nonsense(_) => false,
            };
            if !excused {
                bail!("a request to {} {miss}\n  {operation}", config.name);
            }
        }
        Ok(())
    }

    /// Whether it is a read that was pipelined with a write of its key, and so went through the log.
    fn is_logged_read(&self, read: &Operation) -> bool {
        let pipeline = |it: &Operation| (it.session, it.called_ns, it.key);
        let is_write = |it: &Operation| it.command != Command::Get;
        !is_write(read)
            && self.history.iter().any(|it| is_write(it) && pipeline(it) == pipeline(read))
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
                    record.misses.push((node, operation.clone(), miss));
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
    use crate::check::Outcome;

    #[test]
    fn only_a_read_beside_a_write_of_its_own_pipeline_and_key_is_logged() {
        let operation = |session, called_ns, key, command| Operation {
            session,
            key,
            command,
            called_ns,
            outcome: Outcome::NotApplied,
        };
        let history = vec![
            operation(1, 10, 5, Command::Incr),
            operation(1, 10, 5, Command::Get),
            operation(1, 10, 6, Command::Get),
            operation(1, 20, 5, Command::Get),
            operation(2, 10, 5, Command::Get),
        ];
        let record = Record { history, ..Record::default() };
        let logged: Vec<_> = record.history.iter().map(|it| record.is_logged_read(it)).collect();
        assert_eq!(logged, [false, true, false, false, false]);
    }
}
