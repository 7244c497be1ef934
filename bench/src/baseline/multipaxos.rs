//! Multi-Paxos: a stable leader gives each bundle the next slot of one log.
//!
//! A shard's mark names the last bundle on it: at a follower the last accepted, and at the leader,
//! who learns every commit first, the last executed.

use kcensus_codec::baseline::multipaxos::{Accept, Accepted, Commit, Forward, Message};
use kcensus_codec::ids::BundleId;
use kcensus_codec::packed::List;
use kcensus_engine::protocol::{Frame, FrameError, NodeId};
use kcensus_engine::{ShardId, StateMachine};

use super::Setup;
use super::bundles::{Bundles, marked};
use super::leader_log::LeaderLog;
use super::role::{OUT_OF_TURN, Order};
use super::site::{Lane, ReadRule, Site};

pub struct MultiPaxos<M: StateMachine> {
    site: Site<M, ()>,
    leader: NodeId,
    log: LeaderLog<BundleId>,
    /// How many of this follower's own bundles have a slot.
    placed: u64,
}

/// The log is all that there is to know.
impl Lane for () {
    type Progress = ();
    type Memo = ();

    fn is_idle(&self, _mark: u64) -> bool {
        true
    }

    fn read_index(&self, _marks: &mut Vec<u64>) {}

    fn has_reached(
        &self,
        bundles: &Bundles<()>,
        shard: ShardId,
        _own_mark: u64,
        mark: u64,
    ) -> bool {
        bundles.is_executed(marked(mark), shard)
    }
}

impl<M: StateMachine> MultiPaxos<M> {
    pub fn new(setup: &Setup, me: NodeId, machine: M) -> Self {
        let site = Site::new(setup, me, machine, ReadRule::leader_or_quorum(setup, me));
        Self { site, leader: setup.leader, log: LeaderLog::new(setup, me), placed: 0 }
    }

    fn lead(&mut self, id: BundleId) {
        let (site, origin) = (&mut self.site, NodeId(id.node));
        self.log.push(id);
        let (committed, entries) = (self.log.tell_committed(), site.bundles[id].entries());
        let accept = Accept { origin: origin.0, committed, entries };
        site.outbox.broadcast(site.peers.without(origin), &accept);
        if origin != site.me {
            site.outbox.send(origin, &Accept { entries: List::EMPTY, ..accept });
        }
    }

    fn follow(&mut self, accept: Accept<'_>) -> Result<(), FrameError> {
        let id = if accept.origin == self.site.me.0 {
            self.placed += 1;
            BundleId { node: accept.origin, number: self.placed }
        } else {
            self.site.bundles.receive(NodeId(accept.origin), accept.entries)?
        };
        self.site.bundles.get(id).ok_or(OUT_OF_TURN)?;
        self.site.mark_accepted(id);
        self.log.push(id);
        self.log.commit(accept.committed);
        Ok(())
    }

    fn execute_committed(&mut self) {
        while let Some(id) = self.log.take_committed() {
            if self.log.is_leader() {
                self.site.mark_accepted(id);
            }
            self.site.execute_all(id);
        }
    }
}

impl<M: StateMachine> Order for MultiPaxos<M> {
    type Machine = M;
    type Lane = ();

    fn site(&self) -> &Site<M, ()> {
        &self.site
    }

    fn site_mut(&mut self) -> &mut Site<M, ()> {
        &mut self.site
    }

    fn propose(&mut self, id: BundleId) {
        if self.log.is_leader() {
            self.lead(id);
        } else {
            self.site
                .outbox
                .send(self.leader, &Forward { entries: self.site.bundles[id].entries() });
        }
    }

    fn handle(&mut self, from: NodeId, frame: Frame<'_>) -> Result<(), FrameError> {
        let (is_leader, is_from_leader) = (self.log.is_leader(), from == self.leader);
        match Message::decode(frame)? {
            Message::Forward(Forward { entries }) if is_leader => {
                let id = self.site.bundles.receive(from, entries)?;
                self.lead(id);
            }
            Message::Accepted(Accepted { slots }) if is_leader => self.log.acknowledge(from, slots),
            Message::Accept(accept) if is_from_leader => self.follow(accept)?,
            Message::Commit(Commit { slots }) if is_from_leader => self.log.commit(slots),
            _ => return Err(OUT_OF_TURN),
        }
        Ok(())
    }

    fn flush(&mut self) {
        if let Some(slots) = self.log.untold_commits() {
            self.site.outbox.broadcast(self.site.peers, &Commit { slots });
        }
        if let Some(slots) = self.log.untold_acceptances(|_| true) {
            self.site.outbox.send(self.leader, &Accepted { slots });
        }
        self.execute_committed();
    }
}
