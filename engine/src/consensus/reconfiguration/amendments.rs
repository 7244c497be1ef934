//! The configurations that found a cluster, and that change its members or its settings. Two replicas
//! that each propose one do no harm: the control log takes one for each epoch.
//!
//! A change of replicas takes two. Under the first, a quorum must be one of both the old voters and the
//! new. The second follows once that is active, when n-f of the new have caught up.

use kcensus_codec::ids::{Epoch, Incarnation, MembershipEpoch};
use kcensus_solver::MAX_REPLICAS;

use super::Reconfiguration;
use crate::consensus::configuration::{Configuration, Member, Plan, Quorums, Voters};
use crate::consensus::context::Context;
use crate::consensus::failure_detector::{FailureDetector, Identity};
use crate::consensus::probe::{Branch, Bug};
use crate::protocol::{Admin, NodeId, REMOVED_ALREADY, ReplicaSet};

impl Reconfiguration {
    /// The configuration that the members call for, if it is this replica's turn to propose it.
    pub fn next_due(
        &self,
        cx: &mut Context<impl Default>,
        links: &FailureDetector,
    ) -> Option<Configuration> {
        if let Some(config) = self.admit_incarnations(cx, links) {
            cx.probe.hit(Branch::IncarnationAdmitted);
            return Some(config);
        }
        let quorums = cx.config.quorums;
        (quorums.outgoing.is_some() && cx.view.planner() == Some(cx.me)).then(|| {
            let mut config =
                with_quorums(cx.config.successor(), Quorums { outgoing: None, ..quorums });
            config.members.retain(|member| quorums.voters.set.contains(member.node));
            config
        })
    }

    /// Admits the members that came back without their state, if this replica is the first healthy voter
    /// that hears them.
    fn admit_incarnations(
        &self,
        cx: &Context<impl Default>,
        links: &FailureDetector,
    ) -> Option<Configuration> {
        let newcomer = |node: NodeId| {
            // What was heard before this membership epoch may be the very incarnation that it replaced.
            let link = links
                .get(node)
                .filter(|it| it.is_heard() && it.has_echoed(self.membership_entered_at));
            let (Identity { incarnation, name, .. }, member) =
                (link?.identity, cx.config.member(node)?);
            let is_holder = member.is_named(name) || cx.settings.has(Bug::AdmitFormerHolder);
            let first =
                cx.view.healthy.without(node).iter().find(|by| !links.is_broken(*by, node))?;
            (first == cx.me && is_holder && incarnation != member.incarnation)
                .then_some(incarnation)
        };
        cx.view.peers.iter().find_map(newcomer)?;
        let mut config = cx.config.successor();
        config.membership.0 += 1;
        for member in &mut config.members {
            if let Some(incarnation) = newcomer(member.node) {
                (member.incarnation, member.admitted, member.votes_from) =
                    (incarnation, config.membership, config.epoch);
            }
        }
        Some(config)
    }
}

/// Replica 0 writes the first configuration, once every founder is there and none knows of one.
pub fn founding(
    cx: &Context<impl Default>,
    own: &Reconfiguration,
    links: &FailureDetector,
) -> Option<Configuration> {
    if cx.me != NodeId(0) || !own.is_founder || cx.config.epoch > Epoch(0) {
        return None;
    }
    let founder = |node: NodeId| {
        let heard = || Some(links.get(node).filter(|link| link.is_heard())?.identity);
        let identity = if node == cx.me { own.identity(cx) } else { heard()? };
        let is_founder = identity.founder && identity.epoch == Epoch(0);
        is_founder.then(|| voter(node, identity.incarnation, MembershipEpoch(0), String::new()))
    };
    let members = cx.config.quorums.replicas().iter().map(founder).collect::<Option<_>>()?;
    Some(Configuration { membership: MembershipEpoch(1), members, ..cx.config.successor() })
}

/// The configuration that an operator asks for, or why there can be none.
pub fn amend(
    cx: &Context<impl Default>,
    links: &FailureDetector,
    admin: Admin,
) -> Result<Configuration, &'static str> {
    let (mut config, voters) = (cx.config.successor(), cx.config.quorums.voters.set);
    let (changed, joining) = match admin {
        Admin::Objective(objective) => {
            return Ok(Configuration { objective: objective.to_string(), ..config });
        }
        Admin::Backup(backup) => return Ok(Configuration { backup, ..config }),
        Admin::Add { node, card } => {
            (adding(config, links, (node, card), voters)?, ReplicaSet::of(node))
        }
        Admin::Replace { old, .. } if old.is_gateway() || !voters.contains(old) => {
            return Err("the node to replace is not a member");
        }
        Admin::Replace { old, name, new, card } => {
            config.removed.push(name);
            (adding(config, links, (new, card), voters.without(old))?, ReplicaSet::of(new))
        }
        Admin::Remove { node, name } if node.is_gateway() || !voters.contains(node) => {
            if config.removed.contains(&name) {
                return Err(REMOVED_ALREADY);
            }
            config.removed.push(name);
            return Ok(config);
        }
        Admin::Remove { .. } if voters.len() == 1 => {
            return Err("the last replica cannot be removed");
        }
        Admin::Remove { node, name } => {
            config.removed.push(name);
            (moving_to(config, voters.without(node)), ReplicaSet::EMPTY)
        }
    };
    let keeps_quorum = changed.quorums.is_census(cx.view.voters | joining);
    keeps_quorum
        .then_some(changed)
        .ok_or("too few replicas are up: the change would lose the quorum")
}

/// Moves to the voters that are `staying`, and `node`.
fn adding(
    config: Configuration,
    links: &FailureDetector,
    (node, card): (NodeId, String),
    staying: ReplicaSet,
) -> Result<Configuration, &'static str> {
    if node.index() >= MAX_REPLICAS {
        return Err("no replica can have that number");
    }
    if config.member(node).is_some() {
        return Err("that node is a member already");
    }
    // It votes at once: until the old voters are out, safety rests on their quorums alone.
    let mut config = moving_to(config, staying | ReplicaSet::of(node));
    let mut member = voter(node, Incarnation(0), config.membership, card);
    if config.removed.iter().any(|name| member.name() == Some(name)) {
        return Err("a node of that name was removed, and a name is never used again");
    }
    let link =
        links.get(node).filter(|link| link.is_heard() && member.is_named(link.identity.name));
    member.incarnation =
        link.ok_or("that node is not connected; start it first")?.identity.incarnation;
    config.members.push(member);
    config.members.sort_by_key(|member| member.node);
    Ok(config)
}

/// The configuration of a survivor that goes on alone, without the nodes that are named `left`.
pub fn alone(
    last: &Configuration,
    (me, name, incarnation): (NodeId, &str, Incarnation),
    left: Vec<String>,
) -> Configuration {
    let voters = Voters { set: ReplicaSet::of(me), f: 0 };
    let mut config =
        with_quorums(last.successor(), Quorums { voters, outgoing: None, ..last.quorums });
    let card = last.member(me).map(|member| member.card.clone()).unwrap_or_default();
    config.members = vec![voter(me, incarnation, config.membership, card)];
    config.removed = last.refused().to_vec();
    config.removed.extend(left.into_iter().filter(|name| !last.refused().contains(name)));
    config.removed.retain(|removed| removed != name);
    config
}

fn voter(
    node: NodeId,
    incarnation: Incarnation,
    admitted: MembershipEpoch,
    card: String,
) -> Member {
    Member { node, incarnation, admitted, votes_from: Epoch(0), card }
}

/// A cluster that tolerated as many crashes as it could goes on doing so.
fn moving_to(config: Configuration, set: ReplicaSet) -> Configuration {
    let (old, most) = (config.quorums.voters, |set: ReplicaSet| (set.len() - 1) / 2);
    let f = if old.f == most(old.set) { most(set) } else { old.f.min(most(set)) };
    let quorums = Quorums { voters: Voters { set, f }, outgoing: Some(old), ..config.quorums };
    with_quorums(config, quorums)
}

fn with_quorums(config: Configuration, quorums: Quorums) -> Configuration {
    let (membership, plans) =
        (MembershipEpoch(config.membership.0 + 1), vec![Plan::empty(quorums.voters)]);
    Configuration { membership, quorums, plans, placements: Vec::new(), ..config }
}
