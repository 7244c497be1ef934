//! One node of any baseline, and the watch on its links.
//!
//! No baseline sends anything twice. So none starts before all live replicas are linked, and all
//! stop for good when a link is lost.

use std::collections::BTreeSet;
use std::time::Duration;

use kcensus_codec::baseline::{Message, Standing};
use kcensus_codec::frame::Body;
use kcensus_engine::StateMachine;
use kcensus_engine::protocol::{
    Failure, Frame, FrameError, NodeId, Outbox, Protocol, ReplicaSet, Request, Status, Time,
};

use super::epaxos::EPaxos;
use super::gateway::Gateway;
use super::multipaxos::MultiPaxos;
use super::pando::Pando;
use super::request::ShardRequest;
use super::role::{Order, Role};
use super::swiftpaxos::SwiftPaxos;
use super::{Rival, Setup};

pub struct Baseline<M> {
    role: Box<dyn Role<Machine = M> + Send>,
    is_voting: bool,
    /// The live replicas, but for this node.
    peers: ReplicaSet,
    down: ReplicaSet,
    /// From the table. The runtime sizes its window and paces its turns by them.
    round_trips: Vec<Option<Duration>>,
    linked: BTreeSet<NodeId>,
    /// The peers that have all their own links.
    ready: ReplicaSet,
    is_halted: bool,
}

impl<M> Baseline<M>
where
    M: StateMachine<Shard: Send> + Default + Send + 'static,
{
    pub fn new(setup: &Setup, me: NodeId, machine: M) -> Self {
        match setup.rival {
            Rival::MultiPaxos => Self::of(setup, me, machine, MultiPaxos::new),
            Rival::EPaxos => Self::of(setup, me, machine, EPaxos::new),
            Rival::SwiftPaxos => Self::of(setup, me, machine, SwiftPaxos::new),
            Rival::Pando => Self::of(setup, me, machine, Pando::new),
        }
    }

    /// A node of the protocol whose replicas `make` makes. One that is not a live replica only stands for its
    /// region's clients.
    pub fn of<O: Order<Machine = M> + Send + 'static>(
        setup: &Setup,
        me: NodeId,
        machine: M,
        make: impl FnOnce(&Setup, NodeId, M) -> O,
    ) -> Self {
        let is_voting = setup.live.contains(me);
        let role: Box<dyn Role<Machine = M> + Send> = match is_voting {
            true => Box::new(make(setup, me, machine)),
            false => Box::new(Gateway::new(setup, me, machine)),
        };
        Self {
            role,
            is_voting,
            peers: setup.live.without(me),
            down: setup.down(),
            round_trips: setup.round_trips(me),
            linked: BTreeSet::new(),
            ready: ReplicaSet::EMPTY,
            is_halted: false,
        }
    }
}

impl<M> Baseline<M> {
    fn has_all_links(&self) -> bool {
        self.peers.iter().all(|peer| self.linked.contains(&peer))
    }

    fn unavailable(&self) -> Option<&'static str> {
        if self.is_halted {
            Some("a link was lost, and a baseline does not recover: start a new cluster")
        } else {
            (self.ready != self.peers).then_some("the live replicas have not all met")
        }
    }

    fn tell_everyone(&mut self) {
        for &node in &self.linked {
            self.role.outbox().send(node, &Standing { halted: self.is_halted });
        }
    }

    fn link_made(&mut self, peer: NodeId) {
        let had_all_links = self.has_all_links();
        self.linked.insert(peer);
        if self.is_voting && (had_all_links || self.is_halted) {
            self.role.outbox().send(peer, &Standing { halted: self.is_halted });
        } else if self.is_voting && self.has_all_links() {
            self.tell_everyone();
        }
    }

    fn link_lost(&mut self, peer: NodeId) {
        let is_needed = self.peers.contains(peer) || self.role.has_heard(peer);
        let has_started = self.has_all_links();
        self.linked.remove(&peer);
        self.ready = self.ready.without(peer);
        if is_needed && has_started {
            self.halt();
        }
    }

    fn halt(&mut self) {
        if !std::mem::replace(&mut self.is_halted, true) {
            self.role.abandon();
            if self.is_voting {
                self.tell_everyone();
            }
        }
    }
}

impl<M: StateMachine> Protocol for Baseline<M> {
    type Machine = M;

    fn submit(&mut self, _now: Time, request: Request<'_>) {
        match ShardRequest::new(request).filter(|_| self.unavailable().is_none()) {
            Some(request) => self.role.submit(request),
            None => self.role.outbox().fail(request.ticket, Failure::NotApplied),
        }
    }

    fn receive(&mut self, _now: Time, from: NodeId, frame: Frame<'_>) -> Result<(), FrameError> {
        if frame.kind != Standing::KIND {
            return if self.is_halted { Ok(()) } else { self.role.receive(from, frame) };
        }
        match Message::decode(frame)? {
            Message::Standing(Standing { halted: true }) => self.halt(),
            _ => self.ready |= self.peers & ReplicaSet::of(from),
        }
        Ok(())
    }

    fn link_changed(&mut self, _now: Time, peer: NodeId, up: bool) {
        if up { self.link_made(peer) } else { self.link_lost(peer) }
    }

    fn end_turn(&mut self, _now: Time) {
        if !self.is_halted {
            self.role.end_turn();
        }
    }

    fn deadline(&self) -> Time {
        Time::NEVER
    }

    fn outbox(&mut self) -> &mut Outbox {
        self.role.outbox()
    }

    fn machine(&self) -> &M {
        self.role.machine()
    }

    fn status(&self) -> Status {
        let unavailable = self.unavailable();
        Status {
            voting: self.is_voting,
            unavailable,
            epoch: u32::from(self.is_halted || unavailable.is_none()),
            table_active: unavailable.is_none(),
            suspected: self.down,
            round_trips: self.round_trips.clone(),
            ..self.role.activity()
        }
    }
}
