//! How a node's clients reach its protocol.

use anyhow::{Context, Result, ensure};
use kcensus_engine::ShardId;
use kcensus_engine::protocol::{Access, Failure, NodeId, Protocol, Request, Ticket, Time};

use super::registers::{Order, decode_reply, scanned, shard_of};
use super::{Ask, Clients, Clock, End};
use crate::check::{Command, Outcome};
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

    /// The protocol has given all of this turn's replies.
    fn flush(&mut self, _turn: &mut Turn<'_>) -> Result<()> {
        Ok(())
    }

    /// The true time at which it needs a turn.
    fn deadline(&self, _clock: Clock) -> Time {
        Time::NEVER
    }
}

/// Each call is one request for [`super::Registers`], and has that request's number.
pub struct Direct;

impl<P: Protocol> Service<P> for Direct {
    fn take(&mut self, number: u32, protocol: &mut P, turn: &mut Turn<'_>) {
        let call = &turn.clients.calls()[number as usize];
        call.ask.with_request(call.session, number, |it| protocol.submit(turn.local(), it));
        turn.clients.set_carrier(call.operations.start, number);
    }

    fn reply(
        &mut self,
        ticket: Ticket,
        result: Result<&[u8], Failure>,
        turn: &mut Turn<'_>,
    ) -> Result<()> {
        let (number, node, now) = (ticket.sequence, turn.node, turn.now);
        let call = turn.clients.calls().get(number as usize);
        let call = call.filter(|it| (it.node, it.session) == (node, ticket.session));
        ensure!(
            call.is_some_and(|it| it.end.is_none()),
            "request {number} got a reply that was not owed"
        );
        let (end, outcome) = match result {
            Ok(bytes) => {
                let reply = match call.map(|it| &it.ask) {
                    Some(Ask::Scan(key)) => scanned(bytes, *key),
                    _ => decode_reply(bytes),
                };
                let reply =
                    reply.with_context(|| format!("request {number} got a garbled reply"))?;
                let end = End::Answered { at: now, replies: Vec::new() };
                (end, Outcome::Replied { at_ns: now.0, reply })
            }
            Err(Failure::NotApplied) => {
                turn.clients.refuse(number);
                (End::Failed, Outcome::NotApplied)
            }
            Err(_) => (End::Failed, Outcome::Unknown),
        };
        turn.trace.line(now, format_args!("{node} answers request {number}: {outcome}"));
        turn.clients.end(number, end, [outcome]);
        Ok(())
    }
}

impl Ask {
    /// Hands `submit` this as the request of that number.
    pub(crate) fn with_request(&self, session: u32, number: u32, submit: impl FnOnce(Request<'_>)) {
        let (key, command) = match self {
            Self::Key(key, command) => (*key, command.clone()),
            Self::LoggedGet(key) | Self::Scan(key) => (*key, Command::Get),
            Self::Redis(ask) => panic!("{ask:?} needs the Redis front"),
        };
        let (access, shard) = match (self, &command) {
            (Self::Scan(_), _) => (Access::Scan, ShardId::new(0)),
            (_, Command::Get) => (Access::Read, shard_of(key)),
            _ => (Access::Write, shard_of(key)),
        };
        let needs_log = matches!(self, Self::LoggedGet(_));
        let bytes = &Order { request: number, key, needs_log, command }.encode();
        submit(Request { ticket: Ticket { session, sequence: number }, access, shard, bytes });
    }
}
