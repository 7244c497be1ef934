//! What a node says of itself.

use std::time::Duration;

use super::{NodeId, ReplicaSet};

/// Why a node is unavailable until it has read its log.
pub const LOADING: &str = "this node is replaying its log";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PlanStatus {
    pub delegate: NodeId,
    pub quorum: ReplicaSet,
    /// As predicted when the table was solved.
    pub latency: Option<Duration>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Status {
    /// Whether this node counts toward quorums.
    pub voting: bool,
    /// Why requests cannot be served just now, in words for an operator.
    pub unavailable: Option<&'static str>,
    /// Whether that lasts until an operator acts, so that no request should wait.
    pub refuses: bool,
    /// For how long a write to disk has been under way, once that keeps the node from serving.
    pub disk_stalled: Option<Duration>,
    /// A peer that knew this replica's disk to have been further, since when it has been a new incarnation.
    pub rollback_known_by: Option<NodeId>,
    /// Whether a majority holds another state than this replica, which therefore no longer serves.
    pub diverged: bool,
    /// How far this machine's wall clock is ahead of the cluster's time.
    pub clock_skew_us: Option<i64>,
    /// The lowest limit on data of this node and of the replicas.
    pub memory_bytes: Option<u64>,
    /// The number of the newest table known here; 0 before the cluster has formed.
    pub epoch: u32,
    /// Whether that table's fast path is in use.
    pub table_active: bool,
    pub suspected: ReplicaSet,
    /// The measured round trip to each node.
    pub round_trips: Vec<Option<Duration>>,
    /// What is added to a request's time limit just now, because frames are on their way over slow links.
    pub grace: Duration,
    /// This node's clients' commands that committed on the fast path.
    pub fast_commits: u64,
    /// This node's clients' commands that committed in any other way.
    pub fallback_commits: u64,
    /// The mean latency of its latest commits.
    pub write_latency: Option<Duration>,
    /// The replicas, each with the card that it was added under; a founder's is empty.
    pub members: Vec<(NodeId, String)>,
    /// The names of the nodes that are to be refused.
    pub removed: Vec<String>,
    pub membership_changing: bool,
    pub f: usize,
    pub objective: String,
    pub backup: bool,
    /// How many shards have a plan of their own.
    pub placed_shards: usize,
    /// This node's fast path; `None` while it uses the fallback.
    pub plan: Option<PlanStatus>,
    /// Shards with undecided slots or waiting requests.
    pub busy_shards: usize,
    /// Bundles that name a slot not yet applied here.
    pub open_bundles: usize,
    /// The size of the decisions kept for replicas that lag.
    pub retained_bytes: usize,
    /// For each replica, how many bundles it has settled that this one has not.
    pub behind: Vec<(NodeId, u64)>,
    /// How many commands from this replica, and from the gateways that it serves, have run in the ordered log.
    pub ordered_commands: u64,
    /// How many shards are lent to the ordered log one by one, and whether all are.
    pub lent_shards: usize,
    pub is_everything_lent: bool,
    /// How often it has forgotten the shards that held nothing, or all.
    pub sweeps: u64,
}

impl Status {
    /// How long a write should take without queueing. A table is kept for as long as none is better,
    /// so its prediction may be for far slower links than today's.
    pub(crate) fn expected_latency(&self) -> Duration {
        let farthest = self.round_trips.iter().flatten().copied().max().unwrap_or_default();
        let planned = self.plan.and_then(|plan| plan.latency);
        planned.map_or(farthest, |planned| planned.min(2 * farthest))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prediction_counts_only_as_far_as_the_links_bear_it_out() {
        let ms = Duration::from_millis;
        let expected = |planned_ms: Option<u64>| {
            let (delegate, quorum) = (NodeId(0), ReplicaSet::EMPTY);
            let plan = Some(PlanStatus { delegate, quorum, latency: planned_ms.map(ms) });
            let round_trips = vec![None, Some(ms(10)), Some(ms(4))];
            Status { plan, round_trips, ..Status::default() }.expected_latency()
        };
        assert_eq!([None, Some(6), Some(150)].map(expected), [10, 6, 20].map(ms));
    }
}
