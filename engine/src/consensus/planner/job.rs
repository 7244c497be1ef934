//! The solver's job: from a snapshot of the measurements to a verdict on the configuration. It is pure,
//! and may take milliseconds, so the runtime runs it on a side thread.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use kcensus_codec::ids::Epoch;
use kcensus_solver::{
    Edge, Latencies, Network, Options, Requirement, Score, Strategy, Table, flights, predict, solve,
};

use crate::ShardId;
use crate::consensus::configuration::{Configuration, Plan};
use crate::consensus::failure_detector::{FailureDetector, View};
use crate::consensus::policy;
use crate::protocol::{NodeId, ReplicaSet};

/// What the planner knows. The solver numbers nodes densely, replicas first.
#[derive(Clone, Debug)]
pub struct PlanJob {
    configuration: Arc<Configuration>,
    nodes: Vec<NodeId>,
    network: Network,
    /// Each busy shard's writes a second, by node.
    busy: BTreeMap<ShardId, Vec<u32>>,
}

/// A [`PlanJob`]'s result.
#[derive(Clone, Debug)]
pub struct Planned {
    pub(super) job: PlanJob,
    pub(super) verdict: Verdict,
}

#[derive(Clone, Debug)]
pub(super) enum Verdict {
    Keep,
    /// Some proposer's graph cannot commit, or there is none at all.
    Repair(Configuration),
    Gain(Configuration),
}

type Latency = Vec<Option<u32>>;

impl PlanJob {
    pub(super) fn measure(
        configuration: &Arc<Configuration>,
        view: &View,
        links: &FailureDetector,
    ) -> Self {
        let voters = configuration.quorums.voters;
        let heard =
            view.healthy.iter().filter_map(|node| links.row(node)).flat_map(|row| &row.heard);
        let gateways: BTreeSet<_> =
            heard.map(|it| NodeId(it.node)).filter(|it| it.is_gateway()).collect();
        let nodes: Vec<NodeId> = voters.set.iter().chain(gateways).collect();
        let is_up = |node: NodeId| node.is_gateway() || view.healthy.contains(node);
        let typical_us =
            median(view.healthy.iter().filter_map(|node| Some(links.row(node)?.hop_us)));
        // A message waits for its sender's disk.
        let hop_us =
            |node| links.row(node).map_or(typical_us, |row| disk_us(row.hop_us, typical_us));
        let latencies = Latencies::from_fn(nodes.len(), |from, to| {
            let (from, to) = (nodes[from], nodes[to]);
            let round_trip_us = |a, b| Some(links.row(a)?.hears(b)?.round_trip_us);
            let least_us =
                round_trip_us(from, to).into_iter().chain(round_trip_us(to, from)).min()?;
            let works = is_up(from) && is_up(to) && !links.is_broken(from, to);
            let full = links.row(from).and_then(|row| row.hears(to)).filter(|it| it.is_full);
            let waiting_us = hop_us(from).saturating_add(full.map_or(0, |it| it.lag_us));
            works.then(|| waiting_us.saturating_add(least_us / 2))
        });
        let measured = |node| links.row(node).map_or(0, |row| row.load.writes_per_s);
        let rate = |node| {
            // A node that has just come has no history, so it counts as a typical one at least.
            let least = if configuration.route(0, node).is_some() {
                0
            } else {
                median(view.healthy.iter().map(measured))
            };
            measured(node).max(least).saturating_add(policy::PRIOR_WRITES_PER_S)
        };
        let mut busy = BTreeMap::new();
        for (position, row) in
            nodes.iter().enumerate().filter_map(|(at, node)| Some((at, links.row(*node)?)))
        {
            for shard in &row.load.busiest {
                let writers = busy
                    .entry(ShardId::from_wire(shard.shard))
                    .or_insert_with(|| vec![0; nodes.len()]);
                writers[position] = shard.writes_per_s;
            }
        }
        let network = Network {
            down: voters
                .set
                .iter()
                .zip(0..)
                .filter(|(node, _)| !is_up(*node))
                .map(|(_, at)| NodeId(at))
                .collect(),
            f: configuration.quorums.spare_copies(voters),
            weights: nodes.iter().map(|node| is_up(*node).then(|| rate(*node))).collect(),
            relayed_replies: false,
            ..Network::new(latencies, voters.set.len())
        };
        Self { configuration: Arc::clone(configuration), nodes, network, busy }
    }

    pub(super) fn epoch(&self) -> Epoch {
        self.configuration.epoch
    }

    /// Whether every node that is up has a graph already.
    pub(super) fn serves_all(&self) -> bool {
        let mut nodes = self.nodes.iter().zip(&self.network.weights);
        nodes.all(|(node, weight)| weight.is_none() || self.configuration.route(0, *node).is_some())
    }

    /// Whether solving could give another verdict than it did for `other`.
    pub(super) fn differs_from(&self, other: &Self) -> bool {
        let is_near = |a: Option<u32>, b: Option<u32>, share: u32, slack: u32| match (a, b) {
            (Some(a), Some(b)) => a.abs_diff(b) <= a / share + slack,
            _ => a == b,
        };
        let nodes = || (0..self.nodes.len() as u8).map(NodeId);
        let (now, then) = (&self.network, &other.network);
        !(self.epoch() == other.epoch()
            && self.nodes == other.nodes
            && self.busy.keys().eq(other.busy.keys())
            && self
                .busy
                .values()
                .map(|it| main_writer(it))
                .eq(other.busy.values().map(|it| main_writer(it)))
            && now.weights.iter().zip(&then.weights).all(|(a, b)| is_near(*a, *b, 8, 0))
            && nodes()
                .all(|a| nodes().all(|b| is_near(now.link_us(a, b), then.link_us(a, b), 100, 150))))
    }

    pub fn solve(self) -> Planned {
        Planned { verdict: self.judge().unwrap_or(Verdict::Keep), job: self }
    }

    /// `None` if the network has no plan at all.
    fn judge(&self) -> Option<Verdict> {
        let mut network = self.network.clone();
        network.drop_unreachable().ok()?;
        let options = Options {
            objective: self.configuration.objective.parse().unwrap_or_default(),
            ..Options::default()
        };
        let general = solve(&network, &options).ok()?;
        let (mut plans, placements) = self.place(&network, &general);
        plans.insert(0, general);

        let mut is_broken = false;
        let mut predict_old = |plan: &Plan| {
            // A plan for fewer copies than a write now needs fails the check.
            let table = self.relabel(&plan.table, network.replicas, |node| self.position(node));
            let table = table.or(Table::check(network.replicas, network.f, vec![], vec![]).ok())?;
            let latencies_us = predict(&table, &network);
            is_broken |=
                table.routes().is_empty() || table.strategies().any(|it| fails(it, &network));
            Some(latencies_us)
        };
        let old: Vec<Latency> =
            self.configuration.plans.iter().map(&mut predict_old).collect::<Option<_>>()?;
        let is_gain = match options.objective.score(&network, &old[0]) {
            Some(score) => {
                is_better(plans[0].score, score) || self.placing_pays(&old, &plans, &placements)
            }
            None => true,
        };

        let replicas = self.configuration.plans[0].table.replicas();
        let adopt = |plan: &kcensus_solver::Plan| {
            let planned = plan
                .table
                .strategies()
                .map(|it| plan.latencies_us[it.proposer.index()].unwrap_or(0));
            let table =
                self.relabel(&plan.table, replicas, |node| self.nodes.get(node.index()).copied())?;
            Some(Plan { table, planned_us: planned.collect() })
        };
        let plans = plans.iter().map(adopt).collect::<Option<_>>()?;
        let configuration = Configuration {
            plans,
            placements: placements.into_iter().collect(),
            ..self.configuration.successor()
        };
        Some(match (is_broken, is_gain) {
            (true, _) => Verdict::Repair(configuration),
            (_, true) => Verdict::Gain(configuration),
            _ => Verdict::Keep,
        })
    }

    /// Groups the busy shards by their main writer, and gives each group a plan for its own mix of
    /// writers, where that beats the general one. These plans are numbered from 1.
    fn place(
        &self,
        network: &Network,
        general: &kcensus_solver::Plan,
    ) -> (Vec<kcensus_solver::Plan>, BTreeMap<ShardId, u8>) {
        let total = |writers: &[u32]| writers.iter().map(|rate| u64::from(*rate)).sum::<u64>();
        let mut busiest: Vec<_> = self.busy.iter().collect();
        busiest.sort_by_key(|(_, writers)| std::cmp::Reverse(total(writers)));
        busiest.truncate(policy::MAX_PLACED_SHARDS);
        let (mut plans, mut placements) = (Vec::new(), BTreeMap::new());
        while let Some(writer) = busiest.first().map(|(_, writers)| main_writer(writers))
            && plans.len() + 1 < policy::MAX_PLANS
        {
            let group: Vec<_> =
                busiest.extract_if(.., |(_, writers)| main_writer(writers) == writer).collect();
            let rate = |at: usize| {
                group.iter().fold(0u32, |sum, (_, writers)| sum.saturating_add(writers[at]))
            };
            let weights =
                network.weights.iter().enumerate().map(|(at, weight)| weight.map(|_| rate(at)));
            let network = Network { weights: weights.collect(), ..network.clone() };
            let options = Options {
                objective: self.configuration.objective.parse().unwrap_or_default(),
                ..Options::default()
            };
            let shared = options.objective.score(&network, &general.latencies_us);
            if let (Ok(own), Some(shared)) = (solve(&network, &options), shared)
                && is_better(own.score, shared)
            {
                plans.push(own);
                placements.extend(group.iter().map(|(shard, _)| (**shard, plans.len() as u8)));
            }
        }
        (plans, placements)
    }

    /// Whether the busy shards gain enough to show in the mean of all writes.
    fn placing_pays(
        &self,
        old: &[Latency],
        new: &[kcensus_solver::Plan],
        placements: &BTreeMap<ShardId, u8>,
    ) -> bool {
        let mut saved_us = 0.0;
        for (shard, writers) in &self.busy {
            let before = &old[usize::from(self.configuration.plan_of(*shard))];
            let after =
                &new[placements.get(shard).map_or(0, |plan| usize::from(*plan))].latencies_us;
            for ((rate, before), after) in writers.iter().zip(before).zip(after) {
                let saving_us =
                    before.zip(*after).map_or(0.0, |(old, new)| f64::from(old) - f64::from(new));
                saved_us += f64::from(*rate) * saving_us;
            }
        }
        let writes_per_s: f64 =
            self.network.weights.iter().flatten().map(|rate| f64::from(*rate)).sum();
        is_worthwhile(saved_us / writes_per_s, new[0].score.mean_us)
    }

    fn position(&self, node: NodeId) -> Option<NodeId> {
        self.nodes.iter().position(|it| *it == node).map(|position| NodeId(position as u8))
    }

    /// The same table under other node numbers, without the strategies of nodes that have none.
    fn relabel(
        &self,
        table: &Table,
        replicas: usize,
        label: impl Fn(NodeId) -> Option<NodeId>,
    ) -> Option<Table> {
        let strategy = |strategy: &Strategy| {
            let mut by_witness = vec![ReplicaSet::EMPTY; replicas];
            for witness in strategy.requirement.quorum().iter() {
                let seen = strategy.requirement.of(witness).iter().map(&label);
                *by_witness.get_mut(label(witness)?.index())? = seen.collect::<Option<_>>()?;
            }
            let edge = |edge: &Edge| {
                Some(Edge { from: label(edge.from)?, to: label(edge.to)?, ..edge.clone() })
            };
            Some(Strategy {
                proposer: label(strategy.proposer)?,
                delegate: label(strategy.delegate)?,
                requirement: Requirement::new(by_witness),
                edges: strategy.edges.iter().map(edge).collect::<Option<_>>()?,
            })
        };
        let hubs = table.hubs().iter().copied().filter_map(&label).collect();
        Table::check(
            replicas,
            self.network.f,
            table.strategies().filter_map(strategy).collect(),
            hubs,
        )
        .ok()
    }
}

/// Whether a proposer that is up has an edge that cannot arrive, other than those that only bring
/// the payload to a replica that is down.
fn fails(strategy: &Strategy, network: &Network) -> bool {
    let lost = strategy.edges.iter().zip(flights(strategy, network)).filter(|(_, it)| it.is_none());
    let mut receivers = lost
        .map(|(edge, _)| edge.to)
        .chain([strategy.delegate].into_iter().filter(|it| network.down.contains(*it)));
    network.weights[strategy.proposer.index()].is_some()
        && receivers.any(|to| to == strategy.delegate || !network.down.contains(to))
}

/// A disk's own latency, unless that is much like the typical one.
fn disk_us(own_us: u32, typical_us: u32) -> u32 {
    let (times, more_us) = policy::ALIKE_DISKS;
    let bound_us = own_us.min(typical_us).saturating_mul(times).saturating_add(more_us);
    if own_us.max(typical_us) > bound_us { own_us } else { typical_us }
}

fn median(numbers: impl Iterator<Item = u32>) -> u32 {
    let mut numbers: Vec<u32> = numbers.collect();
    numbers.sort_unstable();
    numbers.get(numbers.len() / 2).copied().unwrap_or(0)
}

fn main_writer(writers: &[u32]) -> Option<usize> {
    (0..writers.len()).max_by_key(|position| writers[*position])
}

fn is_worthwhile(saved_us: f64, of_us: f64) -> bool {
    saved_us > policy::WORTHWHILE_US.max(policy::WORTHWHILE_SHARE * of_us)
}

/// Better for the objective or, with that no worse, for the mean.
fn is_better(new: Score, old: Score) -> bool {
    is_worthwhile(old.objective_us - new.objective_us, new.objective_us)
        || new.objective_us <= old.objective_us
            && is_worthwhile(old.mean_us - new.mean_us, new.mean_us)
}
