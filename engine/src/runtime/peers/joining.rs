//! A node without state takes the lineage of its first peers. If it reaches both sides of a recovery, it
//! takes the newer, so it first gives each replica in its config a moment to answer.

use kcensus_solver::MAX_REPLICAS;

use super::greeter::Greeted;
use super::policy::JOINING_PATIENCE;
use super::{Peers, Roster};
use crate::protocol::{Lineage, NodeId, Protocol, Time};
use crate::runtime::net::Io;

impl Peers {
    /// Links to a node that has proved itself, or has it wait until this one has a lineage.
    pub(super) fn on_greeted(
        &mut self,
        greeted: Greeted,
        now: Time,
        protocol: &mut impl Protocol,
        io: &mut Io,
    ) {
        let node = NodeId(greeted.hello.node);
        match self.greeter.own.lineage {
            Lineage::NONE => {
                self.waiting.retain(|(_, it)| it.hello.node != node.0);
                self.waiting.push((now, greeted));
            }
            own => match own.meet(greeted.hello.lineage) {
                Ok(_) => self.adopt(greeted, now, protocol, io),
                Err(reason) => self.dialer.failed(node, &format!("it {reason}"), now),
            },
        }
    }

    /// Gives this node a lineage, if it has none and the time has come.
    pub(super) fn join(&mut self, now: Time, protocol: &mut impl Protocol, io: &mut Io) {
        if self.greeter.own.lineage != Lineage::NONE {
            return;
        }
        let has_answered =
            |node: NodeId| self.waiting.iter().any(|(_, it)| it.hello.node == node.0);
        let named = (0..).map(NodeId).zip(&self.names[..MAX_REPLICAS]).filter(|it| it.1.is_some());
        let is_due = named.map(|it| it.0).filter(|node| *node != self.me).all(has_answered)
            || self.waiting.iter().any(|(since, _)| now - *since > JOINING_PATIENCE);
        let offered = self.waiting.iter().map(|(_, it)| it.hello.lineage).filter(|_| is_due).max();
        let remembered =
            self.roster.as_ref().map(Roster::lineage).filter(|it| *it != Lineage::NONE);
        if let Some(lineage) =
            remembered.or(offered).filter(|_| protocol.lineage() == Lineage::NONE)
        {
            protocol.join(lineage);
            self.roster.iter_mut().for_each(|roster| roster.join(lineage));
        }
        self.greeter.own.lineage = protocol.lineage();
        if self.greeter.own.lineage != Lineage::NONE {
            for (_, greeted) in std::mem::take(&mut self.waiting) {
                self.on_greeted(greeted, now, protocol, io);
            }
        }
    }
}
