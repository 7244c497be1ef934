//! The solver's entry points.

use crate::distances::{Distances, NEVER, kth_smallest, shortest_paths_us};
use crate::search::{self, Choice, Ladder, Space};
use crate::trim::{Draft, trim};
use crate::{Network, NodeId, Objective, Score, SolveError, Table, graph};

/// Enough to prove most plans optimal, and used up in well under a second.
pub const DEFAULT_STEP_LIMIT: u64 = 30_000_000;

/// What to minimise, and how hard to try.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Options {
    pub objective: Objective,
    /// A step compares two candidate requirements. Past the limit the best plan yet is returned.
    pub step_limit: u64,
}

impl Default for Options {
    fn default() -> Self {
        Self { objective: Objective::Mean, step_limit: DEFAULT_STEP_LIMIT }
    }
}

/// A checked table, and what it should cost.
#[derive(Clone, Debug, PartialEq)]
pub struct Plan {
    pub table: Table,
    /// By node; `None` for one that does not propose.
    pub latencies_us: Vec<Option<u32>>,
    pub score: Score,
    /// Whether the search finished within its steps.
    pub optimal: bool,
    /// No plan's objective is lower than this one's by more.
    pub gap_us: f64,
    pub steps: u64,
}

/// The combinations of latencies in which no proposer can gain unless another loses.
#[derive(Clone, Debug, PartialEq)]
pub struct Frontier {
    /// The best for the objective first; each by node, like [`Plan::latencies_us`].
    pub combinations: Vec<(Score, Vec<Option<u32>>)>,
    /// Whether the search finished within its steps.
    pub complete: bool,
}

/// Synthesizes the fastest fast path. The same input gives the same plan on every machine.
///
/// ```
/// use kcensus_solver::{Latencies, Network, Options, solve};
///
/// let three_replicas_10_ms_apart = Network::new(Latencies::from_fn(3, |_, _| Some(10_000)), 3);
/// let plan = solve(&three_replicas_10_ms_apart, &Options::default())?;
/// assert_eq!(plan.latencies_us, [Some(20_000); 3]);
/// # Ok::<(), kcensus_solver::SolveError>(())
/// ```
pub fn solve(network: &Network, options: &Options) -> Result<Plan, SolveError> {
    let distances = Distances::new(network)?;
    let mut space = Space::new(&distances, options.step_limit)?;
    let mut best = search::optimise(&mut space, options.objective, None);
    search::fit_weightless(&mut space, &mut best.choices);

    let mut latencies_us = vec![None; network.latencies.nodes()];
    let mut drafts = Vec::new();
    for Choice { ladder, budget_us } in best.choices.into_iter().flatten() {
        let ladder @ &Ladder { proposer, delegate, .. } = &space.ladders[ladder];
        latencies_us[proposer.index()] = Some(budget_us);
        let commit_us = budget_us - distances.reply_us(delegate, proposer);
        let requirement = ladder.requirement(&distances, budget_us);
        drafts.push(Draft { proposer, delegate, commit_us, requirement });
    }
    trim(&distances, &mut drafts);
    let strategies = drafts.iter().map(|draft| graph::route(&distances, draft)).collect();
    Ok(Plan {
        table: Table::check(network.replicas, network.f, strategies, hubs(&distances))?,
        latencies_us,
        score: best.score,
        optimal: best.bound_us.is_none(),
        gap_us: best.bound_us.map_or(0.0, |bound_us| (best.score.objective_us - bound_us).max(0.0)),
        steps: space.steps,
    })
}

/// Lists the Pareto-optimal combinations.
pub fn pareto(network: &Network, options: &Options) -> Result<Frontier, SolveError> {
    let distances = Distances::new(network)?;
    let mut space = Space::new(&distances, options.step_limit)?;
    let (mut found, complete) = search::frontier(&mut space);
    found.sort_unstable();
    let scored = |budgets_us: Vec<u32>| {
        let mut latencies_us = vec![None; network.latencies.nodes()];
        for ((node, _), budget_us) in network.proposers().into_iter().zip(budgets_us) {
            latencies_us[node.index()] = Some(budget_us);
        }
        Some((options.objective.score(network, &latencies_us)?, latencies_us))
    };
    let mut combinations: Vec<_> = found.into_iter().filter_map(scored).collect();
    combinations.sort_by(|(a, _), (b, _)| a.partial_cmp(b).unwrap_or(std::cmp::Ordering::Equal));
    Ok(Frontier { combinations, complete })
}

/// Each node's round trip to its nearest f+1 replicas, with live replicas as relays. No protocol
/// commits sooner: a write must reach that many, and the node must hear that it did.
pub fn floors(network: &Network) -> Result<Vec<Option<u32>>, SolveError> {
    network.check()?;
    let (live, nodes) = (network.live(), network.latencies.nodes());
    let shortest_us = shortest_paths_us(network, live.iter().map(NodeId::index));
    let leg_us = |from: NodeId, to: NodeId| shortest_us[from.index() * nodes + to.index()];
    let mut floors_us = vec![None; nodes];
    for (node, _) in network.proposers() {
        let mut trips_us: Vec<u32> =
            live.iter().map(|r| leg_us(node, r) + leg_us(r, node)).collect();
        floors_us[node.index()] =
            Some(kth_smallest(&mut trips_us, network.f + 1)).filter(|&us| us < NEVER);
    }
    Ok(floors_us)
}

/// The live replicas, by the mean of three direct hops: origin, hub, f+1 acceptors, origin.
fn hubs(distances: &Distances) -> Vec<NodeId> {
    let network = distances.network;
    let proposers = network.proposers();
    let three_hops_us = |hub, origin| {
        let trip_us =
            |acceptor| distances.link_us(hub, acceptor) + distances.link_us(acceptor, origin);
        let mut trips_us: Vec<u32> = distances.voters.iter().map(trip_us).collect();
        (distances.link_us(origin, hub) + kth_smallest(&mut trips_us, network.f + 1)).min(NEVER)
    };
    let mut hubs: Vec<NodeId> = distances.voters.iter().collect();
    hubs.sort_by_cached_key(|&hub| {
        let costs = proposers.iter().map(|&(p, weight)| weight * u64::from(three_hops_us(hub, p)));
        costs.sum::<u64>()
    });
    hubs
}
