//! What an operator changes: the settings in the charter, and the replicas.
//!
//! A change of replicas takes two charters. Under the first, a quorum must be one of both the old
//! voters and the new. The second follows once that is active, when n-f of the new have caught up.

use kcensus_codec::ids::{Epoch, Era};
use kcensus_solver::MAX_REPLICAS;

use super::Charter;
use super::charter::{Member, Plan};
use super::quorums::{Quorums, Voters};
use crate::StateMachine;
use crate::consensus::Replica;
use crate::protocol::{Admin, NodeId, ReplicaSet, Ticket};

impl<M: StateMachine> Replica<M> {
    pub(crate) fn on_admin(&mut self, ticket: Ticket, admin: Admin) {
        match self.amend(admin) {
            Ok(charter) => self.propose_charter(&charter, Some(ticket)),
            Err(refusal) => {
                self.outbox.reply(ticket, |reply| reply.extend_from_slice(refusal.as_bytes()))
            }
        }
    }

    fn amend(&mut self, admin: Admin) -> Result<Charter, &'static str> {
        if !self.voting || !self.view.has_quorum {
            return Err("this node does not vote, or reaches no quorum");
        }
        if !self.can_amend() || self.charters.quorums.outgoing.is_some() {
            return Err("another change is under way; try again");
        }
        let (charter, voters) = (self.charters.successor(), self.charters.quorums.voters.set);
        let (changed, joining) = match admin {
            Admin::Objective(objective) => {
                return Ok(Charter { objective: objective.to_string(), ..charter });
            }
            Admin::Backup(backup) => return Ok(Charter { backup, ..charter }),
            Admin::Add { node, .. } if node.index() >= MAX_REPLICAS => {
                return Err("no replica can have that number");
            }
            Admin::Add { node, .. } if voters.contains(node) => {
                return Err("that node is a member already");
            }
            Admin::Add { node, card } => (self.add(charter, node, card)?, ReplicaSet::of(node)),
            Admin::Remove { node } if !voters.contains(node) => {
                return Err("that node is not a member");
            }
            Admin::Remove { .. } if voters.len() == 1 => {
                return Err("the last replica cannot be removed");
            }
            Admin::Remove { node } => (charter.moving_to(voters.without(node)), ReplicaSet::EMPTY),
        };
        let keeps_quorum = changed.quorums.is_census(self.view.voters | joining);
        keeps_quorum
            .then_some(changed)
            .ok_or("too few replicas are up: the change would lose the quorum")
    }

    fn add(
        &self,
        mut charter: Charter,
        node: NodeId,
        card: String,
    ) -> Result<Charter, &'static str> {
        let link = self.links.get(node).filter(|link| link.is_heard());
        let incarnation =
            link.ok_or("that node is not connected; start it first")?.identity.incarnation;
        let voters = charter.quorums.voters.set | ReplicaSet::of(node);
        charter = charter.moving_to(voters);
        // It votes at once: until the old voters are out, safety rests on their quorums alone.
        charter.members.push(Member {
            node,
            incarnation,
            admitted: charter.era,
            votes_from: Epoch(0),
            card,
        });
        charter.members.sort_by_key(|member| member.node);
        Ok(charter)
    }
}

impl Charter {
    /// A cluster that tolerated as many crashes as it could goes on doing so.
    fn moving_to(self, set: ReplicaSet) -> Self {
        let (old, most) = (self.quorums.voters, |set: ReplicaSet| (set.len() - 1) / 2);
        let f = if old.f == most(old.set) { most(set) } else { old.f.min(most(set)) };
        let quorums = Quorums { voters: Voters { set, f }, outgoing: Some(old), ..self.quorums };
        self.with_quorums(quorums)
    }

    /// The second charter of a change.
    pub(super) fn without_outgoing(&self) -> Self {
        let mut charter = self.successor().with_quorums(Quorums { outgoing: None, ..self.quorums });
        charter.members.retain(|member| self.quorums.voters.set.contains(member.node));
        charter
    }

    fn with_quorums(self, quorums: Quorums) -> Self {
        let plans = vec![Plan::empty(quorums.voters)];
        Self { era: Era(self.era.0 + 1), quorums, plans, placements: Vec::new(), ..self }
    }
}
