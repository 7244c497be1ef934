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

use super::TINY_LIMIT_BYTES;
use super::session::{Miss, Session};
use super::workload::{Counts, OPERATIONS_IN_FLIGHT_MAX, Requests};
use crate::check::{Operation, Outcome};
use crate::local::await_that;

const CLIENTS_PER_NODE: usize = 2;
/// Keeps histories short enough to check when links have no delay.
const THINKING_MAX: Duration = Duration::from_millis(4);
const BACK_OFF: Duration = Duration::from_millis(20);
/// More than a node's clients can have in flight, so that progress means new requests.
const PROGRESS_REQUESTS: u64 = (CLIENTS_PER_NODE * OPERATIONS_IN_FLIGHT_MAX) as u64 + 2;

/// Dropping it tells the clients to stop.
pub struct Clients {
    shared: Arc<Shared>,
    threads: Vec<JoinHandle<Record>>,
}

struct Shared {
    round: u32,
    counts: Counts,
    stopping: AtomicBool,
    /// How many requests have succeeded at each node.
    successes: Vec<AtomicU64>,
}

/// What clients saw.
#[derive(Default)]
pub struct Record {
    pub round: u32,
    pub history: Vec<Operation>,
    /// For each request without a result, the node that it went to and its place in the history.
    misses: Vec<(usize, usize, Miss)>,
}

impl Clients {
    /// A node's number is its place among the `servers`.
    pub fn start(servers: &[SocketAddr], round: u32, seed: u64) -> Self {
        let successes = servers.iter().map(|_| AtomicU64::new(0)).collect();
        let (counts, stopping) = Default::default();
        let shared = Arc::new(Shared { round, counts, stopping, successes });
        let spawn = |client: usize| {
            let (node, shared) = (client / CLIENTS_PER_NODE, Arc::clone(&shared));
            let (address, mut random) = (servers[node], ChaCha8Rng::seed_from_u64(seed));
            random.set_stream(client as u64);
            thread::spawn(move || run_client(node, address, random, &shared))
        };
        let threads = (0..servers.len() * CLIENTS_PER_NODE).map(spawn).collect();
        Self { shared, threads }
    }

    pub fn successes(&self, node: usize) -> u64 {
        self.shared.successes[node].load(Ordering::Relaxed)
    }

    /// Waits until new requests have succeeded at each of `nodes`.
    pub fn await_progress(&self, cluster: &mut LocalCluster, nodes: &[usize]) -> Result<()> {
        let goal = |&node: &usize| (node, self.successes(node) + PROGRESS_REQUESTS);
        let goals: Vec<_> = nodes.iter().map(goal).collect();
        await_that(cluster, |cluster| {
            let stuck = goals.iter().find(|&&(node, goal)| self.successes(node) < goal);
            Ok(stuck.map(|&(node, _)| {
                let node = &cluster.nodes[node];
                format!("the clients of {} make no progress: {:?}", node.config.name, node.status())
            }))
        })
    }

    /// Waits for the requests in flight.
    pub fn finish(mut self) -> Record {
        self.shared.stopping.store(true, Ordering::Relaxed);
        let mut all = Record { round: self.shared.round, ..Record::default() };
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
            // With so few decisions kept, a moment's lag is made up by copying state, and a
            // copy does not show which commands went into it.
            let copies_state = config.limits.retention_bytes == Some(TINY_LIMIT_BYTES);
            let excused = match miss {
                Miss::Unknown if copies_state => true,
                Miss::Refused(_) if copies_state && self.meets_lost_write(*position) => true,
                // A gateway's requests in flight share its delegate's fate.
                Miss::Refused(_) | Miss::Unknown => {
                    !spared.contains(node) || config.member().is_gateway()
                }
                // A gateway that loses its delegate hangs up on the clients that wait for it.
                Miss::HungUp => killed.contains(node) || config.member().is_gateway(),
                Miss::Silence | Miss::Nonsense(_) => false,
            };
            if !excused {
                bail!("a request to {} {miss}\n  {}", config.name, self.history[*position]);
            }
        }
        Ok(())
    }

    /// Whether a write of unknown fate comes before it in its pipeline, and might yet follow it; or it
    /// is a read that comes before such a write, which no answer could be sure to leave out.
    fn meets_lost_write(&self, position: usize) -> bool {
        let own = &self.history[position];
        let is_lost = |it: &Operation| {
            (it.session, it.called_ns) == (own.session, own.called_ns)
                && it.outcome == Outcome::Unknown
                && it.action.writes()
        };
        self.history[..position].iter().any(is_lost)
            || !own.action.writes() && self.history[position..].iter().any(is_lost)
    }
}

fn run_client(node: usize, address: SocketAddr, random: ChaCha8Rng, shared: &Shared) -> Record {
    let mut requests = Requests { counts: &shared.counts, random };
    let (mut record, mut session) = (Record::default(), None);
    while !shared.stopping.load(Ordering::Relaxed) {
        session = session
            .filter(Session::is_open)
            .or_else(|| Session::connect(address, shared.round).ok());
        let mut pause = BACK_OFF;
        if let Some(session) = &mut session {
            pause = THINKING_MAX.mul_f64(requests.random.random());
            for (operation, miss) in session.run(requests.pipeline()) {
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
    use crate::check::{Action, Command};

    #[test]
    fn only_a_lost_write_of_its_own_pipeline_excuses_a_refusal() {
        let operation = |session, called_ns, command, outcome| Operation {
            session,
            action: Action::On(0, command),
            called_ns,
            outcome,
        };
        let history = vec![
            operation(1, 10, Command::Get, Outcome::NotApplied),
            operation(1, 5, Command::Get, Outcome::NotApplied),
            operation(2, 10, Command::Get, Outcome::NotApplied),
            operation(1, 10, Command::Incr, Outcome::NotApplied),
            operation(1, 10, Command::Incr, Outcome::Unknown),
            operation(1, 10, Command::Incr, Outcome::NotApplied),
            operation(1, 15, Command::Incr, Outcome::NotApplied),
        ];
        let record = Record { history, ..Record::default() };
        let excused = (0..record.history.len()).filter(|it| record.meets_lost_write(*it));
        assert!(excused.eq([0, 5]));
    }
}
