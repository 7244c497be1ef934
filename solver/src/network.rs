//! What the solver is asked: latencies, roles and weights, with no names.

use crate::distances::Distances;
use crate::{Latencies, MAX_REPLICAS, NodeId, ReplicaSet};

/// The most nodes, voting or not, that a network can number.
pub const MAX_NODES: usize = 128;

/// Weights are scaled to this many bits, so that no weighted sum of latencies overflows.
pub(crate) const WEIGHT_BITS: u32 = 26;

/// A deployment as numbers. Nodes `0..replicas` vote, and the others are clients. A number that
/// no node uses has no links and no weight.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Network {
    pub latencies: Latencies,
    pub replicas: usize,
    /// Replicas that neither vote nor relay. One that has a weight proposes through a delegate.
    pub down: ReplicaSet,
    /// A write is on more than this many replicas. At most [`default_f`].
    pub f: usize,
    /// How often each node proposes. `None` gets no strategy. Zero gets the best one that the
    /// others leave it, and if all are zero they count alike.
    pub weights: Vec<Option<u32>>,
    /// Processing time, added to every message.
    pub hop_us: u32,
    /// Whether a delegate's reply may take a shortcut through other replicas, as in the paper.
    pub relayed_replies: bool,
}

/// Why a network has no plan.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SolveError {
    #[error("a network has 1 to {MAX_REPLICAS} replicas among at most {MAX_NODES} weighted nodes")]
    Size,
    #[error("f = {f} needs at least {} replicas, and there are {replicas}", 2 * (*f as u128) + 1)]
    Tolerance { replicas: usize, f: usize },
    #[error("{down} replicas are down, but f = {f} tolerates at most {f}")]
    TooManyDown { down: usize, f: usize },
    #[error("broken links partition the replicas: no {needed} live ones can all reach each other")]
    Partitioned { needed: usize },
    #[error("{0} lacks a link to or from the replicas")]
    Unreachable(NodeId),
    #[error("some replicas are more than two minutes apart")]
    TooFar,
    #[error("the solver's own table failed its check: {0}")]
    Check(#[from] crate::TableError),
}

/// The f that makes writes safest: the most crashes that `replicas` can tolerate. Two tolerate
/// none, but get 1, which puts every write on both.
pub fn default_f(replicas: usize) -> usize {
    if replicas == 2 { 1 } else { most_crashes(replicas) }
}

pub(crate) fn most_crashes(replicas: usize) -> usize {
    replicas.saturating_sub(1) / 2
}

/// The crashes to tolerate: as many as a user asked for, or else as many as can be.
pub(crate) fn tolerance(replicas: usize, asked: Option<usize>) -> Result<usize, SolveError> {
    match asked.unwrap_or(most_crashes(replicas)) {
        f if f > most_crashes(replicas) => Err(SolveError::Tolerance { replicas, f }),
        f => Ok(f),
    }
}

impl Network {
    /// All up, of equal weight, tolerating as many crashes as `replicas` can.
    pub fn new(latencies: Latencies, replicas: usize) -> Self {
        Self {
            weights: vec![Some(1); latencies.nodes()],
            latencies,
            replicas,
            down: ReplicaSet::EMPTY,
            f: most_crashes(replicas),
            hop_us: 0,
            relayed_replies: true,
        }
    }

    /// The replicas that are not down.
    pub fn live(&self) -> ReplicaSet {
        ReplicaSet::first(self.replicas.min(MAX_REPLICAS)) - self.down
    }

    /// How many replicas may be down.
    pub fn tolerated(&self) -> usize {
        self.f.min(most_crashes(self.replicas))
    }

    /// What a direct message takes, processing included.
    pub fn link_us(&self, from: NodeId, to: NodeId) -> Option<u32> {
        let hop_us = if from == to { 0 } else { self.hop_us.min(crate::MAX_LATENCY_US) };
        Some(self.latencies.get(from, to)? + hop_us)
    }

    /// Takes the weight off every node that broken links keep from committing, so that the rest
    /// can have a plan.
    pub fn drop_unreachable(&mut self) -> Result<(), SolveError> {
        let distances = Distances::new(self)?;
        let nodes = self.weights.iter().zip((0..=u8::MAX).map(NodeId));
        let kept =
            nodes.map(|(weight, node)| weight.filter(|_| !distances.delegates(node).is_empty()));
        self.weights = kept.collect();
        Ok(())
    }

    /// The nodes that propose, with the weights that objectives use.
    pub(crate) fn proposers(&self) -> Vec<(NodeId, u64)> {
        let heaviest = self.weights.iter().flatten().max().copied().unwrap_or(0);
        let shift = (u32::BITS - heaviest.leading_zeros()).saturating_sub(WEIGHT_BITS);
        let scale = |weight: u32| if heaviest == 0 { 1 } else { weight.div_ceil(1 << shift) };
        let nodes = (0..=u8::MAX).map(NodeId).zip(&self.weights);
        nodes.filter_map(|(node, weight)| Some((node, scale((*weight)?).into()))).collect()
    }

    pub(crate) fn check(&self) -> Result<(), SolveError> {
        let Self { replicas, f, .. } = *self;
        let nodes = self.latencies.nodes();
        let fits = (1..=MAX_REPLICAS.min(nodes)).contains(&replicas) && nodes <= MAX_NODES;
        if !fits || self.weights.len() != nodes {
            return Err(SolveError::Size);
        }
        if f > default_f(replicas) {
            return Err(SolveError::Tolerance { replicas, f });
        }
        match replicas - self.live().len() {
            down if down > self.tolerated() => {
                Err(SolveError::TooManyDown { down, f: self.tolerated() })
            }
            _ => Ok(()),
        }
    }
}
