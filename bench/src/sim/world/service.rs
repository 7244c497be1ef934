//! How a node's clients reach its protocol.

use anyhow::Result;
use kcensus_engine::protocol::{Failure, NodeId, Ticket, Time};

use super::{Clients, Clock};
use crate::sim::trace::Trace;

/// A node's turn, as its service sees it.
pub struct Turn<'a> {
    pub node: NodeId,
    /// True time.
    pub now: Time,
    pub clock: Clock,
    /// The longest that any link has kept a frame waiting while it moved.
    pub longest_lag: std::time::Duration,
    pub clients: &'a mut Clients,
    pub trace: &'a mut Trace,
}

impl Turn<'_> {
    /// The time on the node's monotonic clock.
    pub fn local(&self) -> Time {
        self.clock.read(self.now)
    }
}

/// Lives and dies with one process. A turn calls these in order.
pub trait Service<P> {
    /// A client has made the call of this number.
    fn take(&mut self, number: u32, protocol: &mut P, turn: &mut Turn<'_>);

    /// The protocol is about to end its turn.
    fn submit(&mut self, _protocol: &mut P, _turn: &mut Turn<'_>) -> Result<()> {
        Ok(())
    }

    /// The protocol has ended its turn.
    fn observe(&mut self, _protocol: &mut P, _turn: &mut Turn<'_>) {}

    fn reply(
        &mut self,
        ticket: Ticket,
        result: Result<&[u8], Failure>,
        turn: &mut Turn<'_>,
    ) -> Result<()>;

    fn hear(&mut self, _event: Option<&[u8]>) {}

    /// The protocol has given all of this turn's replies.
    fn flush(&mut self, _turn: &mut Turn<'_>) -> Result<()> {
        Ok(())
    }

    /// The true time at which it needs a turn.
    fn deadline(&self, _clock: Clock) -> Time {
        Time::NEVER
    }
}
