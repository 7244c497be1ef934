//! The clients' side of the event loop.

use mio::event::Event;

use super::Report;
use super::credentials::ClientCredentials;
use super::net::{Io, Source};
use crate::front::AdminCall;
use crate::protocol::{Failure, Protocol, Status, Ticket, Time};

/// Where a node's requests come from: Redis clients, or a library's handle.
pub trait Service<P: Protocol> {
    fn notice(&mut self, _source: Source, _event: &Event) {}

    /// Submits a bounded share of the waiting requests; no new ones if the disk is `congested`.
    fn submit(&mut self, now: Time, congested: bool, protocol: &mut P, io: &mut Io);

    fn reply(&mut self, ticket: Ticket, result: Result<&[u8], Failure>);

    /// Takes an [`Output::Event`](crate::protocol::Output::Event).
    fn hear(&mut self, _event: Option<&[u8]>) {}

    /// Sends this turn's replies.
    fn flush(&mut self, _io: &mut Io) {}

    /// When a turn is next needed; in the past if there is work now.
    fn deadline(&self, congested: bool) -> Time;

    fn tick(&mut self, _now: Time, _status: &Status) {}

    fn take_call(&mut self) -> Option<AdminCall> {
        None
    }

    fn answer(&mut self, _ticket: Ticket, _result: Result<String, String>) {}

    /// Goes by these from now on.
    fn reload(&mut self, _credentials: ClientCredentials) {}

    /// Takes no more requests, and says whether all that were taken are answered.
    fn drain(&mut self) -> bool;

    fn describe(&self, _protocol: &P, _report: &mut Report) {}
}
