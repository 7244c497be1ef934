//! The best regions for a given number of replicas. Every region proposes, with or without one.

use crate::distances::{Distances, NEVER, shortest_paths_us};
use crate::input::{InputError, reject};
use crate::network::tolerance;
use crate::search::{self, Ladder, Space};
use crate::{
    DEFAULT_STEP_LIMIT, Deployment, Latencies, MAX_CLIENTS, MAX_REPLICAS, Network, NodeId, Options,
    Score, Selection, Topology, default_f,
};

/// Enough to place 5 replicas among 31 regions exactly, and used up in some seconds.
pub const PLACEMENT_STEP_LIMIT: u64 = 1_000_000_000;

/// What to place, and for whom.
#[derive(Clone, Debug, PartialEq)]
pub struct Wishes {
    pub replicas: usize,
    /// Its clients are the regions that cannot host a replica.
    pub selection: Selection,
    pub weights: Vec<(String, f64)>,
    pub hop_us: u32,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Placement {
    /// The chosen regions as replicas, and all others as clients.
    pub deployment: Deployment,
    /// If the steps ran out, the least that the objective could be with any placement.
    pub bound_us: Option<f64>,
}

/// A set of the regions that could host a replica, one bit each.
type Hosts = u128;

/// Searches all placements, within the step limit of `options`.
pub fn place(
    topology: &Topology,
    wishes: &Wishes,
    options: &Options,
) -> Result<Placement, InputError> {
    let (regions, mut is_client) = wishes.selection.resolve(topology)?;
    check_sizes(wishes.replicas, &is_client)?;
    let asked_f = wishes.selection.f;
    tolerance(wishes.replicas, asked_f)?;
    let deploy = |is_client: &[bool]| {
        let mut deployment = Deployment::number(topology, &regions, is_client, asked_f)?;
        deployment.network.hop_us = wishes.hop_us;
        deployment.weigh(&wishes.weights).map(|()| deployment)
    };
    let mut everywhere = deploy(&is_client)?;
    everywhere.network.f = asked_f.unwrap_or(default_f(wishes.replicas));
    let mut search = Search::new(&everywhere.network, wishes.replicas, *options);
    search.climb();
    search.explore(0, 0);
    let Some((_, hosts)) = search.best else {
        let found = if search.is_exact { "exists" } else { "was found within the step limit" };
        reject!(
            "no placement {found} in which all regions can reach the replicas: too many links are broken"
        );
    };
    for (is_client, node) in is_client.iter_mut().zip(&everywhere.order) {
        *is_client = hosts >> node.0 & 1 == 0;
    }
    let bound_us = (!search.is_exact).then(|| search.least(0, 0).objective_us);
    Ok(Placement { deployment: deploy(&is_client)?, bound_us })
}

fn check_sizes(replicas: usize, is_client: &[bool]) -> Result<(), InputError> {
    let most = is_client.iter().filter(|&&is_client| !is_client).count();
    if replicas > MAX_REPLICAS {
        reject!("--replicas {replicas} is over the limit of {MAX_REPLICAS}");
    }
    if !(1..=most).contains(&replicas) {
        reject!("--replicas {replicas}: there must be at least 1, and {most} regions can host one");
    }
    match is_client.len() - replicas {
        ..=MAX_CLIENTS => Ok(()),
        clients => reject!("{clients} regions would be clients, over the limit of {MAX_CLIENTS}"),
    }
}

struct Search<'a> {
    /// Its replicas are the possible hosts.
    everywhere: &'a Network,
    replicas: usize,
    options: Options,
    /// Each proposer's weight, and the hosts by round trip if all could relay, nearest first.
    nearest: Vec<(u64, Vec<(u32, usize)>)>,
    best: Option<(Score, Hosts)>,
    steps: u64,
    is_exact: bool,
}

impl<'a> Search<'a> {
    fn new(everywhere: &'a Network, replicas: usize, options: Options) -> Self {
        let nodes = everywhere.latencies.nodes();
        let shortest_us = shortest_paths_us(everywhere, 0..everywhere.replicas);
        let by_distance = |(node, weight): (NodeId, u64)| {
            let p = node.index();
            let trip = |host| (shortest_us[p * nodes + host] + shortest_us[host * nodes + p], host);
            let mut trips: Vec<_> = (0..everywhere.replicas).map(trip).collect();
            trips.sort_unstable();
            (weight, trips)
        };
        let nearest = everywhere.proposers().into_iter().map(by_distance).collect();
        Self { everywhere, replicas, options, nearest, best: None, steps: 0, is_exact: true }
    }

    /// Finds a good placement, for the bounds to cut against: the best huddle of neighbours, with
    /// one replica moved at a time for as long as that helps.
    fn climb(&mut self) {
        for centre in 0..self.nearest.len() {
            let huddle = self.nearest[centre].1.iter().take(self.replicas);
            self.consider(huddle.map(|&(_, host)| 1 << host).sum());
        }
        let mut start = None;
        while start != self.best {
            start = self.best;
            for (from, to) in
                (0..self.everywhere.replicas).flat_map(|a| (0..a).map(move |b| (a, b)))
            {
                let moved = self.best.map_or(0, |(_, hosts)| hosts ^ (1 << from | 1 << to));
                if moved.count_ones() as usize == self.replicas {
                    self.consider(moved);
                }
            }
        }
    }

    /// Completes `chosen` with the hosts from `next` on.
    fn explore(&mut self, chosen: Hosts, next: usize) {
        let missing = self.replicas - chosen.count_ones() as usize;
        if missing == 0 {
            return self.consider(chosen);
        }
        for host in next..=self.everywhere.replicas - missing {
            if !self.is_promising(chosen, host) {
                return;
            }
            self.explore(chosen | 1 << host, host + 1);
        }
    }

    fn consider(&mut self, hosts: Hosts) {
        if !self.is_promising(hosts, self.everywhere.replicas) {
            return;
        }
        let (network, objective) = (self.network(hosts), self.options.objective);
        self.steps += (network.latencies.nodes().pow(2) * self.replicas) as u64;
        let Ok(distances) = Distances::new(&network) else { return };
        let unopposed_us = |node| {
            distances.delegates(node).iter().map(|g| Ladder::floor_us(&distances, node, g)).min()
        };
        let least_us: Vec<_> =
            (0..network.weights.len() as u8).map(NodeId).map(unopposed_us).collect();
        if !objective.score(&network, &least_us).is_some_and(|least| self.would_win(least)) {
            return;
        }
        // One hard placement must not use up the steps of all the others.
        let step_limit =
            (self.options.step_limit / 10).max(self.options.step_limit.min(DEFAULT_STEP_LIMIT));
        let Ok(mut space) = Space::new(&distances, step_limit) else { return };
        let found = search::optimise(&mut space, objective, self.best.map(|(score, _)| score));
        self.steps += space.steps;
        self.is_exact &= !space.is_exhausted();
        if self.would_win(found.score) {
            self.best = Some((found.score, hosts));
        }
    }

    /// Whether there are steps left, and `chosen` with hosts from `next` on could be the best.
    fn is_promising(&mut self, chosen: Hosts, next: usize) -> bool {
        // Even with no steps to spend, the huddles get their turn until one works.
        let spare_steps = if self.best.is_none() { DEFAULT_STEP_LIMIT } else { 0 };
        if self.steps >= self.options.step_limit.saturating_add(spare_steps) {
            self.is_exact = false;
            return false;
        }
        self.steps += (self.nearest.len() * self.everywhere.replicas / 4 + 1) as u64;
        self.would_win(self.least(chosen, next))
    }

    fn would_win(&self, score: Score) -> bool {
        self.best.is_none_or(|(best, _)| score < best)
    }

    /// The score if each proposer could complete `chosen` to its own liking from `next` on, and
    /// commit as soon as its nearest f+1 replicas had answered.
    fn least(&self, chosen: Hosts, next: usize) -> Score {
        let sample = |(weight, trips): &(u64, Vec<(u32, usize)>)| {
            let mut missing = self.replicas - chosen.count_ones() as usize;
            let mut replicas = trips.iter().filter(|&&(_, host)| {
                let is_added = host >= next && missing > 0;
                missing -= usize::from(is_added);
                is_added || chosen >> host & 1 == 1
            });
            (replicas.nth(self.everywhere.f).map_or(NEVER, |&(trip_us, _)| trip_us), *weight)
        };
        self.options.objective.score_samples(self.nearest.iter().map(sample).collect())
    }

    fn network(&self, hosts: Hosts) -> Network {
        let Network { latencies, weights, f, hop_us, .. } = self.everywhere;
        let mut nodes: Vec<NodeId> = (0..latencies.nodes() as u8).map(NodeId).collect();
        nodes.sort_by_key(|node| hosts >> node.0 & 1 == 0);
        let latencies = Latencies::from_fn(nodes.len(), |a, b| latencies.get(nodes[a], nodes[b]));
        let weights = nodes.iter().map(|node| weights[node.index()]).collect();
        Network { weights, f: *f, hop_us: *hop_us, ..Network::new(latencies, self.replicas) }
    }
}
