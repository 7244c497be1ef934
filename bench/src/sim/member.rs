//! A node of a simulated kcensus cluster: a replica or a gateway.

use std::time::Duration;

use kcensus_engine::StateMachine;
use kcensus_engine::consensus::{Gateway, Replica};
use kcensus_engine::protocol::{
    Admin, Flow, Frame, FrameError, Lineage, NodeId, Outbox, PlanJob, Planned, Protocol, Request,
    Status, Ticket, Time,
};

use super::scenario::Scenario;
use super::world::{Direct, Recorded, Recorder, Registers, Service, Values};

/// A state machine that says what it runs.
pub trait Machine: StateMachine<Shard: Clone> + Clone + Default + 'static {
    type Inner: Recorded;

    /// What serves the clients of a node that starts.
    fn service(scenario: &Scenario, id: NodeId, seed: u64) -> Box<dyn Service<Member<Self>>>;

    fn recorder(&self) -> &Recorder<Self::Inner>;

    /// What replicas that have run the same commands must agree on.
    fn contents(&self) -> String;
}

impl Machine for Registers {
    type Inner = Values;

    fn service(_: &Scenario, _: NodeId, _: u64) -> Box<dyn Service<Member>> {
        Box::new(Direct::default())
    }

    fn recorder(&self) -> &Self {
        self
    }

    fn contents(&self) -> String {
        format!("digest {:x}", self.digest())
    }
}

#[derive(Clone)]
pub enum Member<M: Machine = Registers> {
    Replica(Box<Replica<M>>),
    Gateway(Box<Gateway<M>>),
}

macro_rules! either {
    ($member:expr, $node:ident => $call:expr) => {
        match $member {
            Member::Replica($node) => $call,
            Member::Gateway($node) => $call,
        }
    };
}

impl<M: Machine> Member<M> {
    pub fn is_quiescent(&self) -> bool {
        either!(self, node => node.is_quiescent())
    }
}

impl<M: Machine> Protocol for Member<M> {
    type Machine = M;

    fn submit(&mut self, now: Time, request: Request<'_>) {
        either!(self, node => node.submit(now, request))
    }

    fn replies_taken(&mut self, ticket: Ticket) {
        either!(self, node => node.replies_taken(ticket))
    }

    fn listen(&mut self, wishes: &[u8]) {
        either!(self, node => node.listen(wishes))
    }

    fn cluster_time(&mut self, now: Time, wall_clock: Duration) -> Option<Duration> {
        either!(self, node => node.cluster_time(now, wall_clock))
    }

    fn receive(&mut self, now: Time, from: NodeId, frame: Frame<'_>) -> Result<(), FrameError> {
        either!(self, node => node.receive(now, from, frame))
    }

    fn lineage(&self) -> Lineage {
        either!(self, node => node.lineage())
    }

    fn join(&mut self, lineage: Lineage) {
        either!(self, node => node.join(lineage))
    }

    fn link_changed(&mut self, now: Time, peer: NodeId, up: bool) {
        either!(self, node => node.link_changed(now, peer, up))
    }

    fn link_flowed(&mut self, now: Time, peer: NodeId, flow: Flow) {
        either!(self, node => node.link_flowed(now, peer, flow))
    }

    fn end_turn(&mut self, now: Time) {
        either!(self, node => node.end_turn(now))
    }

    fn deadline(&self) -> Time {
        either!(self, node => node.deadline())
    }

    fn outbox(&mut self) -> &mut Outbox {
        either!(self, node => node.outbox())
    }

    fn machine(&self) -> &M {
        either!(self, node => node.machine())
    }

    fn status(&self) -> Status {
        either!(self, node => node.status())
    }

    fn take_job(&mut self) -> Option<PlanJob> {
        either!(self, node => node.take_job())
    }

    fn planned(&mut self, now: Time, planned: Planned) {
        either!(self, node => node.planned(now, planned))
    }

    fn administer(&mut self, now: Time, ticket: Ticket, admin: Admin) {
        either!(self, node => node.administer(now, ticket, admin))
    }
}
