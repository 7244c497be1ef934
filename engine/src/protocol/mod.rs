//! The boundary between a replication protocol, which does no I/O, and whatever drives it: the
//! runtime or the simulator.
//!
//! A driver works in turns: it hands over whatever has arrived, calls [`Protocol::end_turn`], and
//! empties the [`Outbox`].

mod backlogs;
mod channels;
mod outbox;
mod prefetch;
mod request;
mod rope;
mod shards;
mod small_deque;
mod status;
mod time;

pub use channels::{Channel, Flow};
pub use kcensus_codec::frame::{Frame, FrameError, frames};
pub use kcensus_codec::ids::Lineage;
pub use kcensus_solver::{NodeId, ReplicaSet};
pub(crate) use outbox::recycle;
pub use outbox::{Checkpoint, DiskWrite, Outbox, Output, Synced};
pub use prefetch::{Ahead, prefetch, prefetch_all};
pub(crate) use prefetch::{BLOCK, prefetch_long};
pub use request::{
    Access, Admin, Failure, LONG_REPLY_BYTES, MAX_COMMAND_BYTES, MAX_SHARDS, Order,
    REMOVED_ALREADY, Request, STILL_FILLING, Ticket, is_before,
};
pub use rope::{Framed, Payload, Rope};
pub use shards::{Shard, Shards};
pub use small_deque::SmallDeque;
pub use status::{LOADING, PlanStatus, Status};
pub use time::Time;

use std::time::Duration;

use crate::StateMachine;
pub use crate::consensus::{PlanJob, Planned};

/// One node of a replication protocol.
pub trait Protocol {
    type Machine: StateMachine;

    /// Takes a client's request. Exactly one reply follows.
    fn submit(&mut self, now: Time, request: Request<'_>);

    /// Says that all replies of `ticket`'s session with an earlier sequence number have left the node, lie
    /// within the connection's own limit, or will never leave. Requests with long replies wait for this, beyond
    /// their time limit, so call it as a client reads, when a session closes, and when a reply is dropped. Those
    /// of them that still wait then fail. A session's sequence numbers must count up, and may wrap.
    fn replies_taken(&mut self, _ticket: Ticket) {}

    /// Gives `wishes` to [`StateMachine::listen`], at once on a replica. The events come as [`Output::Event`].
    /// A protocol that cannot bring any says that they are lost.
    fn listen(&mut self, _wishes: &[u8]) {
        self.outbox().tell(None);
    }

    /// Takes this machine's wall clock, and gives the cluster's time; both count from 1970. It is `None`
    /// until a majority's clocks have been heard to agree. Call it in every turn, or never.
    fn cluster_time(&mut self, _now: Time, wall_clock: Duration) -> Option<Duration> {
        Some(wall_clock)
    }

    /// Takes a peer's frame. On an error the driver drops that connection.
    fn receive(&mut self, now: Time, from: NodeId, frame: Frame<'_>) -> Result<(), FrameError>;

    /// The driver links two nodes only if their lineages [meet](Lineage::meet).
    fn lineage(&self) -> Lineage {
        Lineage::FOUNDED
    }

    /// Gives a node that has no lineage that of its first peer, ahead of the link.
    fn join(&mut self, _lineage: Lineage) {}

    /// Says that the connection with `peer` was made or lost. Frames in flight are lost with it.
    fn link_changed(&mut self, now: Time, peer: NodeId, up: bool);

    /// Says how the link with `peer` is moving. Call it at least twice a tick while much waits for it.
    fn link_flowed(&mut self, _now: Time, _peer: NodeId, _flow: Flow) {}

    /// Runs the timers that are due, and bundles all that this turn started.
    fn end_turn(&mut self, now: Time);

    /// When a turn is next due, even if nothing arrives.
    fn deadline(&self) -> Time;

    fn outbox(&mut self) -> &mut Outbox;

    fn machine(&self) -> &Self::Machine;

    fn status(&self) -> Status;

    /// [`Status::epoch`], cheaply enough for every turn.
    fn epoch(&self) -> u32 {
        0
    }

    /// Work for the solver, to be done off the loop and handed back to [`Self::planned`].
    fn take_job(&mut self) -> Option<PlanJob> {
        None
    }

    fn planned(&mut self, _now: Time, _planned: Planned) {}

    /// Takes an operator's change. The reply is empty if it was made, and else says why not.
    fn administer(&mut self, _now: Time, ticket: Ticket, _admin: Admin) {
        let refusal = b"only a replica can change the cluster";
        self.outbox().reply(ticket, |reply| reply.extend_from_slice(refusal));
    }
}
