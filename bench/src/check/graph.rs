//! What must come before what. There are at most a few edges for each use of a key.

use std::collections::HashMap;

use kcensus_engine::protocol::Order;
use petgraph::algo::{astar, kosaraju_scc, toposort};
use petgraph::graph::{DiGraph, EdgeReference, NodeIndex};
use petgraph::visit::EdgeRef;

use super::history::Use;
use super::{Key, Operation, Outcome};

/// How many cycles are tried for the shortest.
const CYCLES_TRIED: usize = 64;

/// Why one operation comes before another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    /// The other saw or overwrote its write, or wrote what it did not see.
    Key(Key),
    Session,
    RealTime,
}

pub(super) struct Graph<'a> {
    history: &'a [Operation],
    order: Order,
    /// A node is an operation's place, or else the instant of a reply.
    edges: DiGraph<Option<usize>, Reason>,
    /// By key, rank, and whether it only reads.
    uses: Vec<(Key, u64, bool, NodeIndex)>,
    /// Of each session, or of each session and key.
    latest: HashMap<(u64, Option<Key>), NodeIndex>,
}

impl<'a> Graph<'a> {
    pub fn new(history: &'a [Operation], order: Order) -> Self {
        Self { history, order, edges: DiGraph::new(), uses: Vec::new(), latest: HashMap::new() }
    }

    /// Adds an operation that ran, after those that its session sent before it.
    pub fn add(&mut self, place: usize, ranked: &[(Use, Option<u64>)]) {
        let node = self.edges.add_node(Some(place));
        let uses =
            ranked.iter().filter_map(|(it, rank)| Some((it.key, (*rank)?, !it.writes, node)));
        self.uses.extend(uses);
        let mut follow = |key| {
            if let Some(earlier) = self.latest.insert((self.history[place].session, key), node) {
                self.edges.add_edge(earlier, node, Reason::Session);
            }
        };
        match self.order {
            Order::Session => follow(None),
            Order::Shard => ranked.iter().for_each(|(it, _)| follow(Some(it.key))),
        }
    }

    /// The operations' places in an order that keeps every rule, or else a short cycle.
    pub fn sort(mut self) -> Result<Vec<usize>, Vec<(Operation, Reason)>> {
        self.order_keys();
        self.order_times();
        let nodes = toposort(&self.edges, None).map_err(|_| self.short_cycle())?;
        Ok(nodes.into_iter().filter_map(|node| self.edges[node]).collect())
    }

    fn order_keys(&mut self) {
        self.uses.sort_unstable();
        for uses in self.uses.chunk_by(|one, other| one.0 == other.0) {
            let (mut writer, mut readers) = (None, Vec::new());
            for &(key, _, only_reads, node) in uses {
                let mut earlier = Vec::from_iter(writer);
                if only_reads {
                    readers.push(node);
                } else {
                    earlier.append(&mut readers);
                    writer = Some(node);
                }
                self.edges
                    .extend_with_edges(earlier.iter().map(|it| (*it, node, Reason::Key(key))));
            }
        }
    }

    /// A chain of the replies' instants stands for an edge between every two operations.
    fn order_times(&mut self) {
        let nodes: Vec<_> = self.edges.node_indices().collect();
        let answered = |&node: &NodeIndex| match self.operation(node)?.outcome {
            Outcome::Replied { at_ns, .. } => Some((at_ns, node)),
            _ => None,
        };
        let mut instants: Vec<_> = nodes.iter().filter_map(answered).collect();
        instants.sort_unstable();
        let mut previous = None;
        for (_, node) in &mut instants {
            let instant = self.edges.add_node(None);
            for earlier in previous.replace(instant).into_iter().chain([*node]) {
                self.edges.add_edge(earlier, instant, Reason::RealTime);
            }
            *node = instant;
        }
        for node in nodes {
            let called_ns = self.operation(node).map(|it| it.called_ns);
            let past = instants.partition_point(|(at_ns, _)| Some(*at_ns) < called_ns);
            if let Some(&(_, instant)) = instants[..past].last() {
                self.edges.add_edge(instant, node, Reason::RealTime);
            }
        }
    }

    /// Every cycle has an edge to an operation that was called earlier, so it is looked for from those.
    fn short_cycle(&self) -> Vec<(Operation, Reason)> {
        let mut components = vec![0; self.edges.node_count()];
        for (number, nodes) in kosaraju_scc(&self.edges).into_iter().enumerate() {
            nodes.into_iter().for_each(|node| components[node.index()] = number);
        }
        let call = |node| Some((self.operation(node)?.called_ns, node));
        let turns_back = |edge: &EdgeReference<'_, Reason>| {
            components[edge.source().index()] == components[edge.target().index()]
                && call(edge.target()).is_some_and(|target| Some(target) < call(edge.source()))
        };
        let edges = self.edges.edge_references().filter(turns_back).take(CYCLES_TRIED);
        edges.map(|edge| self.cycle_through(edge)).min_by_key(Vec::len).unwrap_or_default()
    }

    fn cycle_through(&self, edge: EdgeReference<'_, Reason>) -> Vec<(Operation, Reason)> {
        let cost = |it: EdgeReference<'_, Reason>| u32::from(self.edges[it.target()].is_some());
        let way_back = astar(&self.edges, edge.target(), |it| it == edge.source(), cost, |_| 0);
        let (_, nodes) = way_back.expect("both ends are in one component");
        let step = |pair: &[NodeIndex]| {
            let edge = self.edges.find_edge(pair[0], pair[1])?;
            Some((self.operation(pair[0])?, self.edges[edge]))
        };
        let mut steps: Vec<_> = nodes.windows(2).filter_map(step).collect();
        steps.extend(self.operation(edge.source()).map(|it| (it, *edge.weight())));
        // A run of one reason says no more than its ends do.
        steps.dedup_by(|(_, reason), (_, earlier)| {
            reason == earlier && (*reason != Reason::Session || self.order == Order::Session)
        });
        steps.into_iter().map(|(operation, reason)| (operation.clone(), reason)).collect()
    }

    fn operation(&self, node: NodeIndex) -> Option<&'a Operation> {
        self.edges[node].map(|place| &self.history[place])
    }
}
