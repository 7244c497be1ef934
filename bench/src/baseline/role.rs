//! What a node does once its links are up: it is a replica of one protocol, or a gateway.

use kcensus_codec::baseline::{FIRST_OWN_KIND, Message};
use kcensus_codec::ids::BundleId;
use kcensus_engine::StateMachine;
use kcensus_engine::protocol::{Frame, FrameError, NodeId, Outbox, Status};

use super::request::ShardRequest;
use super::site::{Lane, Site};

/// A frame that decodes, but that a correct peer would not have sent.
pub const OUT_OF_TURN: FrameError = FrameError::Malformed("it has no place in the protocol");

pub trait Role {
    type Machine;

    fn submit(&mut self, request: ShardRequest<'_>);

    fn receive(&mut self, from: NodeId, frame: Frame<'_>) -> Result<(), FrameError>;

    fn end_turn(&mut self);

    /// Fails every request that waits.
    fn abandon(&mut self);

    /// Whether `node` has proposed here, so that its loss may leave commands undecided.
    fn has_heard(&self, node: NodeId) -> bool;

    fn outbox(&mut self) -> &mut Outbox;

    fn machine(&self) -> &Self::Machine;

    /// The counters of a status.
    fn activity(&self) -> Status;
}

/// A replica's way of ordering bundles, which is all that the four protocols differ in.
pub trait Order {
    type Machine: StateMachine;
    type Lane: Lane;

    fn site(&self) -> &Site<Self::Machine, Self::Lane>;

    fn site_mut(&mut self) -> &mut Site<Self::Machine, Self::Lane>;

    /// Starts on a bundle of this replica's own, which the site holds.
    fn propose(&mut self, id: BundleId);

    fn handle(&mut self, from: NodeId, frame: Frame<'_>) -> Result<(), FrameError>;

    /// Does the work and sends the messages that this turn put off.
    fn flush(&mut self);
}

impl<O: Order> Role for O {
    type Machine = O::Machine;

    fn submit(&mut self, request: ShardRequest<'_>) {
        self.site_mut().arrive(request);
    }

    fn receive(&mut self, from: NodeId, frame: Frame<'_>) -> Result<(), FrameError> {
        if frame.kind < FIRST_OWN_KIND {
            self.site_mut().receive(from, Message::decode(frame)?)
        } else {
            self.handle(from, frame)
        }
    }

    fn end_turn(&mut self) {
        self.site_mut().submit_arrivals();
        // Queries go first, so that this turn's writes do not hold up its reads.
        self.site_mut().send_queries();
        loop {
            while let Some(id) = self.site_mut().seal() {
                self.propose(id);
            }
            self.flush();
            // A read that was served just now may have asked for the log.
            if !self.site().has_draft() {
                return self.site_mut().end_turn();
            }
        }
    }

    fn abandon(&mut self) {
        self.site_mut().abandon();
    }

    fn has_heard(&self, node: NodeId) -> bool {
        self.site().bundles.received(node) > 0
    }

    fn outbox(&mut self) -> &mut Outbox {
        &mut self.site_mut().outbox
    }

    fn machine(&self) -> &O::Machine {
        &self.site().machine
    }

    fn activity(&self) -> Status {
        self.site().activity()
    }
}
