//! The checked table: all that a replica needs to run the fast path.

use crate::{MAX_REPLICAS, NodeId, ReplicaSet, Requirement, default_f};

/// An edge's position in its graph. On the wire it stands for the evidence that the edge carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct EdgeId(pub u16);

impl EdgeId {
    pub fn index(self) -> usize {
        usize::from(self.0)
    }
}

/// One message of a dissemination graph.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Edge {
    pub from: NodeId,
    pub to: NodeId,
    /// Earlier edges into `from`. The message leaves once these and the payload have arrived, and
    /// it carries their evidence along with the sender's own acceptance.
    pub after: Vec<EdgeId>,
    /// Whether the message carries the value. A replica gets it on one edge at most.
    pub payload: bool,
}

/// How one proposer commits on the fast path.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Strategy {
    pub proposer: NodeId,
    /// Who commits, once every edge into it has arrived. A live replica is its own delegate.
    pub delegate: NodeId,
    pub requirement: Requirement,
    pub edges: Vec<Edge>,
}

/// A strategy whose graph is known to meet its requirement.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Route {
    strategy: Strategy,
    acceptors: Vec<ReplicaSet>,
    needed: ReplicaSet,
}

/// Why strategies do not make a table.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TableError {
    #[error("{replicas} replicas cannot tolerate {f} crashes, or are more than {MAX_REPLICAS}")]
    Size { replicas: usize, f: usize },
    #[error("the requirement of {0} is not valid")]
    Invalid(NodeId),
    #[error("the requirements of {0} and {1} are not compatible")]
    Incompatible(NodeId, NodeId),
    #[error("the graph of {0} {1}")]
    Graph(NodeId, &'static str),
    #[error("the hubs are not all replicas")]
    Hubs,
}

/// Strategies that are valid and pairwise compatible. Only [`Table::check`] makes one.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Table {
    replicas: usize,
    f: usize,
    routes: Vec<Route>,
    hubs: Vec<NodeId>,
}

impl Table {
    /// Checks `strategies`. A proposer without one uses the fallback, so none at all is a table too.
    pub fn check(
        replicas: usize,
        f: usize,
        strategies: Vec<Strategy>,
        hubs: Vec<NodeId>,
    ) -> Result<Self, TableError> {
        let table = Self::check_each(replicas, f, strategies, hubs)?;
        for (position, a) in table.strategies().enumerate() {
            for b in table.strategies().take(position) {
                if a.proposer == b.proposer || !a.requirement.is_compatible(&b.requirement, f) {
                    return Err(TableError::Incompatible(b.proposer, a.proposer));
                }
            }
        }
        Ok(table)
    }

    /// A planted bug: a table whose requirements were not compared.
    #[cfg(feature = "mutants")]
    pub fn skip_compatibility(
        replicas: usize,
        f: usize,
        strategies: Vec<Strategy>,
        hubs: Vec<NodeId>,
    ) -> Result<Self, TableError> {
        Self::check_each(replicas, f, strategies, hubs)
    }

    fn check_each(
        replicas: usize,
        f: usize,
        strategies: Vec<Strategy>,
        hubs: Vec<NodeId>,
    ) -> Result<Self, TableError> {
        if !(1..=MAX_REPLICAS).contains(&replicas) || f > default_f(replicas) {
            return Err(TableError::Size { replicas, f });
        }
        if hubs.iter().any(|hub| hub.index() >= replicas) {
            return Err(TableError::Hubs);
        }
        let routes = strategies.into_iter().map(|strategy| Route::check(strategy, replicas, f));
        Ok(Self { replicas, f, routes: routes.collect::<Result<_, _>>()?, hubs })
    }

    pub fn replicas(&self) -> usize {
        self.replicas
    }

    pub fn f(&self) -> usize {
        self.f
    }

    pub fn routes(&self) -> &[Route] {
        &self.routes
    }

    pub fn strategies(&self) -> impl Iterator<Item = &Strategy> {
        self.routes.iter().map(Route::strategy)
    }

    pub fn route(&self, proposer: NodeId) -> Option<&Route> {
        self.routes.iter().find(|route| route.strategy.proposer == proposer)
    }

    /// Replicas, best first, for ordering a contended shard in three hops: from the origin to the
    /// hub, to f+1 acceptors, and back to the origin.
    pub fn hubs(&self) -> &[NodeId] {
        &self.hubs
    }
}

impl Route {
    /// Follows the evidence along the graph, as replicas will.
    fn check(strategy: Strategy, replicas: usize, f: usize) -> Result<Self, TableError> {
        let Strategy { proposer, delegate, ref requirement, ref edges } = strategy;
        let broken = |why| Err(TableError::Graph(proposer, why));
        if requirement.by_witness().len() != replicas || !requirement.is_valid(f) {
            return Err(TableError::Invalid(proposer));
        }
        if delegate.index() >= replicas || edges.len() > usize::from(u16::MAX) {
            return broken("has no replica to commit at, or too many edges");
        }
        let votes = proposer == delegate;
        let mut holders = if votes { ReplicaSet::of(proposer) } else { ReplicaSet::EMPTY };
        // One row of `replicas` sets per edge: what its receiver learns that each witness has seen.
        let mut seen: Vec<ReplicaSet> = Vec::with_capacity(edges.len() * replicas);
        let mut acceptors = Vec::with_capacity(edges.len());
        for (position, edge) in edges.iter().enumerate() {
            let is_gateway = |node| node == proposer && !votes;
            if edge.to.index() >= replicas || edge.to == edge.from || is_gateway(edge.to) {
                return broken("has an edge that leads to no other replica");
            }
            if edge
                .after
                .iter()
                .any(|id| id.index() >= position || edges[id.index()].to != edge.from)
            {
                return broken("has an edge that waits for one that does not reach it first");
            }
            if !is_gateway(edge.from) && !holders.contains(edge.from) {
                return broken("has an edge from a replica that lacks the payload");
            }
            if edge.payload {
                if holders.contains(edge.to) {
                    return broken("sends the payload to a replica twice");
                }
                holders.insert(edge.to);
            }
            let sender = (!is_gateway(edge.from)).then_some(edge.from);
            let (row, own) = merge(&seen, &acceptors, replicas, sender, edge.after.iter().copied());
            seen.extend(row);
            acceptors.push(own);
        }
        let into_delegate = (0..).zip(edges).filter(|(_, edge)| edge.to == delegate);
        let last = into_delegate.map(|(id, _)| EdgeId(id));
        let (row, needed) = merge(&seen, &acceptors, replicas, Some(delegate), last);
        if !holders.contains(delegate) || !requirement.is_met_by(&row) {
            return broken("does not bring the required evidence to the delegate");
        }
        // The replicas that hand the payload to a needed one are needed too.
        let needed = edges.iter().rev().filter(|edge| edge.payload).fold(needed, |needed, edge| {
            let relays = needed.contains(edge.to) && edge.from != proposer;
            if relays { needed | ReplicaSet::of(edge.from) } else { needed }
        });
        Ok(Self { strategy, acceptors, needed })
    }

    pub fn strategy(&self) -> &Strategy {
        &self.strategy
    }

    /// The acceptances that the receiver of `edge` witnesses.
    pub fn acceptors(&self, edge: EdgeId) -> ReplicaSet {
        self.acceptors[edge.index()]
    }

    /// The replicas without which this route cannot commit: its quorum and its relays.
    pub fn needed(&self) -> ReplicaSet {
        self.needed
    }
}

/// What `node` knows of each witness, and has itself witnessed, once `arrived` have reached it.
fn merge(
    seen: &[ReplicaSet],
    acceptors: &[ReplicaSet],
    replicas: usize,
    node: Option<NodeId>,
    arrived: impl Iterator<Item = EdgeId>,
) -> (Vec<ReplicaSet>, ReplicaSet) {
    let mut row = vec![ReplicaSet::EMPTY; replicas];
    let mut own = ReplicaSet::EMPTY;
    for edge in arrived {
        own |= acceptors[edge.index()];
        for (known, carried) in row.iter_mut().zip(&seen[edge.index() * replicas..]) {
            *known |= *carried;
        }
    }
    if let Some(node) = node {
        own.insert(node);
        row[node.index()] |= own;
    }
    (row, own)
}
