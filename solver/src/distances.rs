//! Shortest one-way latencies, where only live replicas relay.

use crate::{Network, NodeId, ReplicaSet, SolveError};

/// Stands for "no path". Three of these still add up within an `i32`.
pub const NEVER: u32 = 1 << 29;

/// A path is ranked by its latency, then by its hops, which fill this many low bits.
const HOP_BITS: u32 = 8;
const NO_PATH: u64 = u64::MAX / 4;

pub struct Distances<'a> {
    pub network: &'a Network,
    /// The live replicas that can all reach each other; at least n-f.
    pub voters: ReplicaSet,
    nodes: usize,
    ranks: Vec<u64>,
    shortest_us: Vec<u32>,
}

impl<'a> Distances<'a> {
    pub fn new(network: &'a Network) -> Result<Self, SolveError> {
        network.check()?;
        let nodes = network.latencies.nodes();
        let live = network.live();
        let mut ranks = shortest_paths(network, live.iter().map(NodeId::index));
        let reaches = |from: NodeId, to: NodeId| ranks[from.index() * nodes + to.index()] < NO_PATH;
        let around = |a| live.iter().filter(|&b| reaches(a, b) && reaches(b, a)).collect();
        let needed = network.replicas - network.tolerated();
        let voters = live.iter().map(around).find(|group: &ReplicaSet| group.len() >= needed);
        let voters = voters.ok_or(SolveError::Partitioned { needed })?;
        if voters != live {
            ranks = shortest_paths(network, voters.iter().map(NodeId::index));
        }
        // A fact travels four legs, and their sum must stay below `NEVER`.
        if ranks.iter().any(|&rank| rank < NO_PATH && rank >> HOP_BITS >= u64::from(NEVER / 4)) {
            return Err(SolveError::TooFar);
        }
        Ok(Self { network, voters, nodes, shortest_us: latencies_us(&ranks), ranks })
    }

    pub fn link_us(&self, from: NodeId, to: NodeId) -> u32 {
        self.network.link_us(from, to).unwrap_or(NEVER)
    }

    pub fn shortest_us(&self, from: NodeId, to: NodeId) -> u32 {
        self.shortest_us[from.index() * self.nodes + to.index()]
    }

    /// The shortest latency from `from` to each replica.
    pub fn row_us(&self, from: NodeId) -> &[u32] {
        &self.shortest_us[from.index() * self.nodes..][..self.network.replicas]
    }

    /// Grows strictly along a shortest path, even over links that take no time.
    pub fn rank(&self, from: NodeId, to: NodeId) -> u64 {
        self.ranks[from.index() * self.nodes + to.index()]
    }

    pub fn reply_us(&self, delegate: NodeId, proposer: NodeId) -> u32 {
        if self.network.relayed_replies {
            self.shortest_us(delegate, proposer)
        } else {
            self.link_us(delegate, proposer)
        }
    }

    /// Where `proposer` can commit.
    pub fn delegates(&self, proposer: NodeId) -> ReplicaSet {
        if self.network.live().contains(proposer) {
            return self.voters & ReplicaSet::of(proposer);
        }
        let serves =
            |&g: &NodeId| self.shortest_us(proposer, g) + self.reply_us(g, proposer) < NEVER;
        self.voters.iter().filter(serves).collect()
    }
}

/// The shortest latency between all pairs of nodes, row by row.
pub fn shortest_paths_us(network: &Network, relays: impl Iterator<Item = usize>) -> Vec<u32> {
    latencies_us(&shortest_paths(network, relays))
}

fn latencies_us(ranks: &[u64]) -> Vec<u32> {
    ranks.iter().map(|rank| (rank >> HOP_BITS).min(NEVER.into()) as u32).collect()
}

/// Floyd and Warshall's algorithm.
fn shortest_paths(network: &Network, relays: impl Iterator<Item = usize>) -> Vec<u64> {
    let nodes = network.latencies.nodes();
    let mut ranks = Vec::with_capacity(nodes * nodes);
    for from in (0..nodes as u8).map(NodeId) {
        ranks.extend((0..nodes as u8).map(NodeId).map(|to| {
            let rank = |us| u64::from(us) << HOP_BITS | u64::from(from != to);
            network.link_us(from, to).map_or(NO_PATH, rank)
        }));
    }
    for relay in relays {
        let onward = ranks[relay * nodes..][..nodes].to_vec();
        for row in ranks.chunks_mut(nodes).filter(|row| row[relay] < NO_PATH) {
            let to_relay = row[relay];
            for (rank, onward) in row.iter_mut().zip(&onward) {
                *rank = (*rank).min(to_relay + onward);
            }
        }
    }
    ranks
}

/// The `k`-th smallest of `values`, counting from one; `NEVER` if there are fewer.
pub fn kth_smallest(values: &mut [u32], k: usize) -> u32 {
    if k > values.len() { NEVER } else { (*values.select_nth_unstable(k - 1).1).min(NEVER) }
}
