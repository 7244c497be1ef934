//! What the client port talks to when there is no store behind it.

use std::time::Duration;

use crate::protocol::{Frame, FrameError, NodeId, Outbox, Protocol, Request, Status, Time};
use crate::store::Store;

/// Refuses every request, so that logins, probes and `KCENSUS` are all that works.
pub struct StandIn {
    reason: &'static str,
    outbox: Outbox,
    empty: Store,
}

impl StandIn {
    pub fn new(reason: &'static str) -> Self {
        Self { reason, outbox: Outbox::new(false), empty: Store::default() }
    }
}

impl Protocol for StandIn {
    type Machine = Store;

    fn submit(&mut self, _now: Time, request: Request<'_>) {
        self.outbox.refuse(request.ticket);
    }

    fn cluster_time(&mut self, _now: Time, _wall_clock: Duration) -> Option<Duration> {
        None
    }

    fn receive(&mut self, _now: Time, _from: NodeId, frame: Frame<'_>) -> Result<(), FrameError> {
        Err(FrameError::Kind(frame.kind))
    }

    fn link_changed(&mut self, _now: Time, _peer: NodeId, _up: bool) {}

    fn end_turn(&mut self, _now: Time) {}

    fn deadline(&self) -> Time {
        Time::NEVER
    }

    fn outbox(&mut self) -> &mut Outbox {
        &mut self.outbox
    }

    fn machine(&self) -> &Store {
        &self.empty
    }

    fn status(&self) -> Status {
        Status { unavailable: Some(self.reason), refuses: true, ..Status::default() }
    }
}
