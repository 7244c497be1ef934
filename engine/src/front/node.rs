//! The part of a protocol that a front uses.

use std::time::Duration;

use crate::protocol::{Protocol, Request, Status, Ticket, Time};
use crate::store::Store;

#[derive(Clone, Copy, Debug, Default)]
pub struct Clock {
    pub now: Time,
    /// This machine's wall clock. It is only the node's vote on the cluster's time.
    pub unix_ms: u64,
}

pub(super) trait Node {
    fn submit(&mut self, now: Time, request: Request<'_>);
    fn replies_taken(&mut self, ticket: Ticket);
    fn listen(&mut self, wishes: &[u8]);
    fn cluster_time_ms(&mut self, clock: Clock) -> Option<u64>;
    fn store(&self) -> &Store;
    fn status(&self) -> Status;
}

impl<P: Protocol<Machine = Store>> Node for P {
    fn submit(&mut self, now: Time, request: Request<'_>) {
        Protocol::submit(self, now, request);
    }

    fn replies_taken(&mut self, ticket: Ticket) {
        Protocol::replies_taken(self, ticket);
    }

    fn listen(&mut self, wishes: &[u8]) {
        Protocol::listen(self, wishes);
    }

    fn cluster_time_ms(&mut self, clock: Clock) -> Option<u64> {
        let time = self.cluster_time(clock.now, Duration::from_millis(clock.unix_ms));
        time.map(|time| time.as_millis() as u64)
    }

    fn store(&self) -> &Store {
        self.machine()
    }

    fn status(&self) -> Status {
        Protocol::status(self)
    }
}
