//! Which baseline runs, and each node's part in it.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use kcensus_solver::{
    Baseline as Model, Clients, Network, NodeId, Prediction, ReplicaSet, SolveError,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Rival {
    MultiPaxos,
    EPaxos,
    SwiftPaxos,
    Pando,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("no protocol is named {0:?}: the baselines are multipaxos, epaxos, swiftpaxos and pando")]
pub struct UnknownRival(String);

impl Rival {
    pub const ALL: [Self; 4] = [Self::MultiPaxos, Self::EPaxos, Self::SwiftPaxos, Self::Pando];

    /// Its name in flags, configs and JSON.
    pub fn key(self) -> &'static str {
        match self {
            Self::MultiPaxos => "multipaxos",
            Self::EPaxos => "epaxos",
            Self::SwiftPaxos => "swiftpaxos",
            Self::Pando => "pando",
        }
    }

    /// Its best leader and quorums, and the latencies that they give.
    pub fn predict(self, network: &Network) -> Result<Prediction, SolveError> {
        self.model().predict(network, Clients::AsDesigned)
    }

    fn model(self) -> Model {
        match self {
            Self::MultiPaxos => Model::MultiPaxos,
            Self::EPaxos => Model::EPaxos,
            Self::SwiftPaxos => Model::SwiftPaxos,
            Self::Pando => Model::Pando,
        }
    }
}

impl FromStr for Rival {
    type Err = UnknownRival;

    fn from_str(key: &str) -> Result<Self, UnknownRival> {
        let found = Self::ALL.into_iter().find(|rival| rival.key() == key);
        found.ok_or_else(|| UnknownRival(key.to_owned()))
    }
}

impl fmt::Display for Rival {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.model().name())
    }
}

/// A baseline's configuration. It is a function of the network, so all nodes derive the same.
#[derive(Clone, Debug)]
pub struct Setup {
    pub(super) rival: Rival,
    /// EPaxos has no use for one, and Pando only on a conflict.
    pub leader: NodeId,
    pub(super) live: ReplicaSet,
    network: Network,
    prediction: Prediction,
}

/// Any `size` of `members`.
#[derive(Clone, Copy, Debug)]
pub struct Quorum {
    pub members: ReplicaSet,
    pub size: usize,
}

impl Quorum {
    pub fn is_met_by(self, replicas: ReplicaSet) -> bool {
        (replicas & self.members).len() >= self.size
    }
}

impl Setup {
    pub fn new(rival: Rival, network: &Network) -> Result<Self, SolveError> {
        let prediction = rival.predict(network)?;
        let (live, needed) = (network.live(), network.replicas / 2 + 1);
        let is_linked = |node| live.iter().all(|to| network.link_us(node, to).is_some());
        if let Some(node) = live.iter().find(|&node| !is_linked(node)) {
            return Err(SolveError::Unreachable(node));
        }
        let leader = prediction.leader.or(Rival::MultiPaxos.predict(network)?.leader);
        let leader = leader.ok_or(SolveError::Partitioned { needed })?;
        Ok(Self { rival, leader, live, network: network.clone(), prediction })
    }

    pub fn prediction(&self) -> &Prediction {
        &self.prediction
    }

    pub(super) fn down(&self) -> ReplicaSet {
        self.network.down
    }

    pub fn replicas(&self) -> usize {
        self.network.replicas
    }

    pub fn majority(&self) -> usize {
        self.network.replicas / 2 + 1
    }

    /// The fewest replicas that meet every majority.
    pub(super) fn read_quorum(&self) -> usize {
        self.network.replicas + 1 - self.majority()
    }

    pub(super) fn fast_quorum(&self) -> Quorum {
        let size = self.rival.model().quorum_size(self.network.replicas, self.network.f);
        let fixed = self.prediction.quorum.map(|members| Quorum { members, size: members.len() });
        fixed.unwrap_or(Quorum { members: self.live, size })
    }

    /// Who starts the second phase for `proposer` in Pando.
    pub(super) fn delegate(&self, proposer: NodeId) -> NodeId {
        self.prediction.delegates.get(proposer.index()).copied().flatten().unwrap_or(proposer)
    }

    /// The replica that runs requests for a node that does not vote.
    pub(super) fn entry(&self, node: NodeId) -> NodeId {
        let best = self.prediction.entries.get(node.index()).copied().flatten();
        best.filter(|&best| self.live.contains(best)).unwrap_or_else(|| self.nearest(node)[0])
    }

    /// From `node` to each other live replica, by its number.
    pub(super) fn round_trips(&self, node: NodeId) -> Vec<Option<Duration>> {
        let round_trip =
            |to| self.round_trip(node, to).filter(|_| to != node && self.live.contains(to));
        (0..self.network.replicas as u8).map(NodeId).map(round_trip).collect()
    }

    /// The live replicas, by round trip from `node`, which leads if it is one.
    pub(super) fn nearest(&self, node: NodeId) -> Vec<NodeId> {
        let mut replicas: Vec<_> = self.live.iter().collect();
        replicas
            .sort_by_key(|&to| (to != node, self.round_trip(node, to).unwrap_or(Duration::MAX)));
        replicas
    }

    fn round_trip(&self, a: NodeId, b: NodeId) -> Option<Duration> {
        let link = |from, to| Some(Duration::from_micros(self.network.link_us(from, to)?.into()));
        Some(link(a, b)? + link(b, a)?)
    }
}
