//! Which sets of replicas are enough.

use kcensus_solver::Route;

use crate::protocol::ReplicaSet;

/// Replicas of which `f` may crash.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Voters {
    pub set: ReplicaSet,
    pub f: usize,
}

/// While the membership changes, a quorum must be one of both the old voters and the new. It then
/// meets the quorums before the change and those after it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Quorums {
    pub voters: Voters,
    pub outgoing: Option<Voters>,
    /// See [`crate::consensus::Settings::writes_alone`]. Asking more of a write is always safe, so
    /// nodes need not agree on it.
    pub writes_alone: bool,
}

impl Quorums {
    pub fn replicas(self) -> ReplicaSet {
        self.both().fold(ReplicaSet::EMPTY, |all, voters| all | voters.set)
    }

    /// f+1 replicas, and both of two: enough to choose a value.
    pub fn can_choose(self, replicas: ReplicaSet) -> bool {
        self.both().all(|voters| (replicas & voters.set).len() > self.spare_copies(voters))
    }

    /// Whether a value that commits on this route is on enough replicas.
    pub fn can_commit(self, route: &Route) -> bool {
        self.can_choose(route.strategy().requirement.quorum())
    }

    /// How many copies a value needs beyond the first. Two replicas outlive no crash, but with a write
    /// on both they outlive the loss of a disk.
    pub fn spare_copies(self, voters: Voters) -> usize {
        if voters.set.len() == 2 && !self.writes_alone { 1 } else { voters.f }
    }

    /// n-f replicas: enough to meet every set that chose a value.
    pub fn is_census(self, replicas: ReplicaSet) -> bool {
        self.both().all(|voters| (voters.set - replicas).len() <= voters.f)
    }

    fn both(self) -> impl Iterator<Item = Voters> {
        [self.voters].into_iter().chain(self.outgoing)
    }
}
