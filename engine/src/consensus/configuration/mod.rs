//! A configuration is the cluster's table for one epoch: its members, and the solved requirements
//! and graphs. It holds the graphs themselves, so that different releases cannot derive different ones.

mod log;
mod quorums;

use kcensus_codec::configuration as stored;
use kcensus_codec::ids::{Epoch, Incarnation, MembershipEpoch};
use kcensus_codec::packed::Item;
use kcensus_solver::{Edge, EdgeId, MAX_REPLICAS, Requirement, Route, Strategy, Table};

pub use self::log::Configurations;
pub use self::quorums::{Quorums, Voters};
use super::settings::Settings;
use crate::ShardId;
use crate::protocol::{NodeId, ReplicaSet};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Member {
    pub node: NodeId,
    pub incarnation: Incarnation,
    pub admitted: MembershipEpoch,
    /// An incarnation that replaces another votes once it has caught up for this epoch.
    pub votes_from: Epoch,
    /// How to reach a member that was added later, in the runtime's words.
    pub card: String,
}

impl Member {
    pub fn name(&self) -> Option<&str> {
        self.card.rsplit_once(' ').map(|(name, _)| name)
    }

    /// Whether a node whose name has this checksum is the one that was added, and no earlier holder of its
    /// number. A founder has no card, and had no predecessor.
    pub fn is_named(&self, checksum: u32) -> bool {
        self.name().is_none_or(|name| kcensus_codec::checksum::of(name.as_bytes()) == checksum)
    }
}

/// A table with each proposer's predicted latency.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Plan {
    pub table: Table,
    /// In the order of the table's routes; zero if unknown.
    pub planned_us: Vec<u32>,
}

impl Plan {
    /// No fast path: every proposer uses the fallback.
    pub fn empty(voters: Voters) -> Self {
        let replicas = voters.set.iter().last().map_or(0, |node| node.index() + 1);
        let table = Table::check(replicas, voters.f, Vec::new(), Vec::new());
        Self { table: table.expect("voters outnumber twice f"), planned_us: Vec::new() }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Configuration {
    pub epoch: Epoch,
    pub membership: MembershipEpoch,
    pub members: Vec<Member>,
    pub quorums: Quorums,
    pub objective: String,
    /// Whether proposers hold the paper's backup requirements too.
    pub backup: bool,
    /// The first serves every shard that is not placed.
    pub plans: Vec<Plan>,
    /// In order of shard.
    pub placements: Vec<(ShardId, u8)>,
    /// The names of the nodes that were removed, oldest first. Unlike a number, a name is never used again.
    pub removed: Vec<String>,
}

impl Configuration {
    /// What a node goes by until the cluster has formed: epoch 0, in which nobody votes.
    pub fn unformed(settings: &Settings) -> Self {
        let table = settings.table.clone();
        let voters = Voters {
            set: ReplicaSet::first(table.replicas()),
            f: table.f().min((table.replicas().max(1) - 1) / 2),
        };
        let mut planned_us = settings.planned_us.clone();
        planned_us.resize(table.routes().len(), 0);
        Self {
            epoch: Epoch(0),
            membership: MembershipEpoch(0),
            members: Vec::new(),
            quorums: Quorums { voters, outgoing: None, writes_alone: settings.writes_alone },
            objective: settings.objective.to_string(),
            backup: settings.backup,
            plans: vec![Plan { table, planned_us }],
            placements: Vec::new(),
            removed: Vec::new(),
        }
    }

    /// A copy to amend, for the next epoch.
    pub fn successor(&self) -> Self {
        Self { epoch: Epoch(self.epoch.0.saturating_add(1)), ..self.clone() }
    }

    pub fn member(&self, node: NodeId) -> Option<&Member> {
        self.members.iter().find(|member| member.node == node)
    }

    /// The nodes that every other refuses. A replica that is leaving is not yet one: its vote still counts.
    pub fn refused(&self) -> &[String] {
        let is_leaving = self.quorums.replicas() != self.quorums.voters.set;
        &self.removed[..self.removed.len().saturating_sub(is_leaving.into())]
    }

    pub fn plan_of(&self, shard: ShardId) -> u8 {
        let placed = self.placements.binary_search_by_key(&shard, |(shard, _)| *shard);
        placed.map_or(0, |position| self.placements[position].1)
    }

    pub fn route(&self, plan: u8, proposer: NodeId) -> Option<&Route> {
        self.plans.get(usize::from(plan))?.table.route(proposer)
    }

    pub fn pack(&self) -> Vec<u8> {
        let voters = |voters: Voters| stored::Voters { set: voters.set.0, f: voters.f as u8 };
        let members = self.members.iter().map(|member| stored::Member {
            node: member.node.0,
            incarnation: member.incarnation,
            admitted: member.admitted,
            votes_from: member.votes_from,
            card: &member.card,
        });
        let placements = self.placements.iter();
        let configuration = stored::Configuration {
            version: stored::VERSION,
            epoch: self.epoch,
            membership: self.membership,
            members: members.collect(),
            voters: voters(self.quorums.voters),
            outgoing: self.quorums.outgoing.map(voters),
            objective: &self.objective,
            backup: self.backup,
            plans: self.plans.iter().map(pack_plan).collect(),
            placements: placements
                .map(|&(shard, plan)| stored::Placement { shard: shard.wire(), plan })
                .collect(),
        };
        let mut packed = Vec::new();
        configuration.put(&mut packed);
        if !self.removed.is_empty() {
            self.removed.iter().map(String::as_str).collect::<stored::Removed>().put(&mut packed);
        }
        packed
    }

    /// Reads a configuration, and checks every plan in it: no replica trusts another's solver.
    pub fn unpack(mut packed: &[u8], settings: &Settings) -> Option<Self> {
        let configuration = stored::Configuration::take(&mut packed)?;
        let removed = if packed.is_empty() { Vec::new() } else { stored::Removed::whole(packed)? };
        let outgoing = match &configuration.outgoing {
            Some(outgoing) => Some(unpack_voters(outgoing)?),
            None => None,
        };
        let quorums = Quorums {
            voters: unpack_voters(&configuration.voters)?,
            outgoing,
            writes_alone: settings.writes_alone,
        };
        let members = configuration.members.iter().map(|member| Member {
            node: NodeId(member.node),
            incarnation: member.incarnation,
            admitted: member.admitted,
            votes_from: member.votes_from,
            card: member.card.to_owned(),
        });
        let plans =
            configuration.plans.into_iter().map(|plan| unpack_plan(plan, quorums, settings));
        let placements = configuration.placements.iter();
        let unpacked = Self {
            epoch: configuration.epoch,
            membership: configuration.membership,
            members: members.collect(),
            quorums,
            objective: configuration.objective.to_owned(),
            backup: configuration.backup,
            plans: plans.collect::<Option<_>>()?,
            placements: placements.map(|at| (ShardId::from_wire(at.shard), at.plan)).collect(),
            removed: removed.into_iter().map(String::from).collect(),
        };
        (configuration.version == stored::VERSION && unpacked.is_consistent()).then_some(unpacked)
    }

    fn is_consistent(&self) -> bool {
        let nodes = self.members.iter().map(|member| member.node);
        nodes.eq(self.quorums.replicas().iter())
            && (1..=usize::from(u8::MAX)).contains(&self.plans.len())
            && self.placements.is_sorted_by(|a, b| a.0 < b.0)
            && self.placements.iter().all(|(_, plan)| usize::from(*plan) < self.plans.len())
    }
}

fn unpack_voters(stored: &stored::Voters) -> Option<Voters> {
    let voters = Voters { set: ReplicaSet(stored.set), f: stored.f.into() };
    let fits = voters.set.is_subset(ReplicaSet::first(MAX_REPLICAS));
    (fits && voters.set.len() > 2 * voters.f).then_some(voters)
}

fn pack_plan(Plan { table, planned_us }: &Plan) -> stored::Plan {
    let edge = |edge: &Edge| stored::Edge {
        from: edge.from.0,
        to: edge.to.0,
        payload: edge.payload,
        after: edge.after.iter().map(|id| id.0).collect(),
    };
    let strategies = table.strategies().zip(planned_us).map(|(strategy, us)| stored::Strategy {
        proposer: strategy.proposer.0,
        delegate: strategy.delegate.0,
        planned_us: *us,
        requirement: strategy.requirement.by_witness().iter().map(|set| set.0).collect(),
        edges: strategy.edges.iter().map(edge).collect(),
    });
    stored::Plan {
        replicas: table.replicas() as u8,
        hubs: table.hubs().iter().map(|hub| hub.0).collect(),
        strategies: strategies.collect(),
    }
}

fn unpack_plan(plan: stored::Plan, quorums: Quorums, settings: &Settings) -> Option<Plan> {
    let edge = |edge: stored::Edge| Edge {
        from: NodeId(edge.from),
        to: NodeId(edge.to),
        payload: edge.payload,
        after: edge.after.into_iter().map(EdgeId).collect(),
    };
    let planned_us = plan.strategies.iter().map(|strategy| strategy.planned_us).collect();
    let strategies = plan.strategies.into_iter().map(|strategy| Strategy {
        proposer: NodeId(strategy.proposer),
        delegate: NodeId(strategy.delegate),
        requirement: Requirement::new(strategy.requirement.into_iter().map(ReplicaSet).collect()),
        edges: strategy.edges.into_iter().map(edge).collect(),
    });
    let hubs = plan.hubs.into_iter().map(NodeId).collect();
    let check = settings.table_check();
    let table = check(plan.replicas.into(), quorums.voters.f, strategies.collect(), hubs).ok()?;
    // A requirement speaks of one set of voters, so there is no fast path while there are two.
    let is_sound =
        |route: &Route| quorums.outgoing.is_none() && route.needed().is_subset(quorums.voters.set);
    table.routes().iter().all(is_sound).then_some(Plan { table, planned_us })
}
