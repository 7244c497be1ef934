//! One connection: its input, its requests in flight, its limits, and its end.

mod limits;

use std::collections::BTreeMap;
use std::net::SocketAddr;

use kcensus_codec::resp::{RequestParser, Version, Writer};

use super::blocking::Waiter;
use super::channels::Subscriptions;
use super::identity::Identity;
use super::refusal::{Refusal, UNKNOWN};
use super::replies::{Kind, Pending, Replies};
use super::shared::Shared;
use super::timer::Timer;
use super::transaction::Transaction;
use crate::protocol::{Failure, LONG_REPLY_BYTES, Order, Ticket, Time};

/// A blocked connection is read until this much waits behind its command, to learn if its client leaves.
const READ_AHEAD_BYTES: usize = 64 << 10;

/// Names a connection from `Front::open` until `Front::close`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SessionId(pub(super) u32);

impl SessionId {
    /// A small number that no other open session has.
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// Why a session's next request waits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stall {
    /// For its own replies, or for its client to read them.
    Own,
    /// It is about to try again.
    Woken,
    /// For its turn, since the node can take no request just now.
    Turn,
}

pub(super) struct Session {
    pub id: SessionId,
    pub identity: Identity,
    pub order: Order,
    /// Whether the protocol has said of any of its writes that it may yet run.
    pub has_lost_write: bool,
    pub replies: Replies,
    pub transaction: Transaction,
    pub subscriptions: Subscriptions,
    /// The blocking command that its later ones wait behind.
    pub waiter: Option<Box<Waiter>>,
    /// The number of its latest command.
    pub command: Option<u16>,
    pub opened_at: Time,
    pub timer: Timer,
    pub parser: RequestParser,
    /// What has been read and has not run.
    pub input: Vec<u8>,
    pub stall: Option<Stall>,
    in_flight_bytes: usize,
    pub writes_in_flight: u32,
    /// The sizes of the requests that the protocol still holds, though the client was told that they
    /// timed out.
    given_up: BTreeMap<u32, u32>,
    /// The latest request that the protocol may keep room for.
    last_long: Option<u32>,
    /// What it counts for in the node's `buffered_bytes` and `busy_connections`.
    accounted_bytes: usize,
    is_busy: bool,
    /// Since when it has had too much output and read none.
    blocked_since: Option<Time>,
    /// Whether a `PING` got `CLUSTERDOWN`, and the node has not been seen to serve since.
    pub was_told_down: bool,
    /// Whether it has had input or output since it was last tidied.
    pub active: bool,
    pub input_ended: bool,
    /// Whether even the input that has come is to be dropped.
    pub stopped: bool,
    /// Whether its output is dropped too.
    abandoned: bool,
    pub closed: bool,
    /// Whether it is among the front's changed sessions.
    pub listed: bool,
}

/// Its start and end.
impl Session {
    /// Takes over from the `previous` session with its id, whose tickets it goes on counting.
    pub fn new(id: SessionId, peer: SocketAddr, previous: Option<&Self>, shared: &Shared) -> Self {
        Self {
            id,
            identity: Identity::new(shared.counters.connections_opened, peer, &shared.settings),
            order: shared.settings.order,
            has_lost_write: false,
            replies: Replies::starting_at(previous.map_or(0, |it| it.replies.next_sequence())),
            transaction: Transaction::default(),
            subscriptions: Subscriptions::default(),
            waiter: None,
            command: None,
            opened_at: shared.now,
            timer: Timer::default(),
            parser: RequestParser::default(),
            input: Vec::new(),
            stall: None,
            in_flight_bytes: 0,
            writes_in_flight: 0,
            given_up: BTreeMap::new(),
            last_long: None,
            accounted_bytes: 0,
            is_busy: false,
            blocked_since: None,
            was_told_down: false,
            active: false,
            input_ended: false,
            stopped: false,
            abandoned: false,
            closed: false,
            listed: previous.is_some_and(|it| it.listed),
        }
    }

    pub fn wants_input(&self) -> bool {
        let reads_ahead = self.waiter.is_some() && self.input.len() < READ_AHEAD_BYTES;
        (self.stall.is_none() || reads_ahead) && !self.input_ended
    }

    #[inline]
    pub fn is_finished(&self) -> bool {
        let answered = || self.replies.is_settled() && self.replies.output().is_empty();
        self.abandoned || self.input_ended && self.stall.is_none() && answered()
    }

    /// Whether its id can be given to another session.
    pub fn is_gone(&self) -> bool {
        self.closed && self.replies.is_settled() && self.given_up.is_empty()
    }

    /// Ends the connection, once the earlier replies and this error are sent.
    pub fn hang_up(&mut self, error: &str, shared: &mut Shared) {
        self.say_error(error, shared);
        self.stop();
    }

    /// Runs nothing more.
    pub fn stop(&mut self) {
        (self.input_ended, self.stall, self.input) = (true, None, Vec::new());
        self.stopped = true;
        self.transaction.reset();
    }

    /// Drops all that the session holds, except the places of the replies still to come.
    pub fn abandon(&mut self, shared: &mut Shared) {
        self.stop();
        if !self.replies.is_settled() {
            self.note_long(self.replies.next_sequence().wrapping_sub(1));
        }
        self.abandoned = true;
        self.replies.abandon(&mut shared.spares);
    }
}

/// Requests and replies.
impl Session {
    pub fn say(&mut self, reply: &[u8], shared: &mut Shared) {
        self.timer.note_answer(0, shared.now, &shared.settings.limits);
        if !self.identity.is_muted() {
            self.push(reply, shared);
        }
    }

    /// Sends what `CLIENT REPLY` does not silence.
    #[inline]
    pub fn push(&mut self, bytes: &[u8], shared: &mut Shared) {
        self.replies.push(Ok(bytes), &mut shared.spares);
    }

    /// Sends a subscriber a message. Publishers cannot wait for it, so it is closed if it has too much to read.
    pub fn deliver(&mut self, message: &[u8], shared: &mut Shared) {
        self.active = true;
        match self.exceeds(self.replies.buffered_bytes(), shared) {
            true => self.give_up_on_reader(shared),
            false => self.push(message, shared),
        }
    }

    /// Gives the command that is running an error.
    pub fn fail(&mut self, text: &str, shared: &mut Shared) {
        self.command.inspect(|command| shared.stats.of(*command).failed += 1);
        self.say_error(text, shared);
    }

    pub fn say_error(&mut self, text: &str, shared: &mut Shared) {
        shared.stats.count_error(text.as_bytes());
        let mut reply = shared.spares.take();
        Writer::new(&mut reply, Version::Resp2).error(text);
        self.say(&reply, shared);
        shared.spares.give(reply);
    }

    pub fn refuse(&mut self, refusal: Refusal, shared: &mut Shared) {
        shared.stats.count_error(refusal.code().as_bytes());
        if !self.identity.is_muted() {
            self.replies.push(Err(refusal), &mut shared.spares);
        }
    }

    /// Counts a request as in flight.
    #[inline]
    pub fn launch(
        &mut self,
        kind: Kind,
        writes: bool,
        bytes: usize,
        shared: &mut Shared,
    ) -> Ticket {
        self.set_busy(true, shared);
        self.in_flight_bytes += bytes;
        self.writes_in_flight += u32::from(writes);
        shared.counters.in_flight_bytes += bytes;
        shared.counters.in_flight_requests += 1;
        let (is_muted, command) = (self.identity.is_muted(), self.command.unwrap_or_default());
        let (bytes, arrived) = (bytes as u32, self.timer.arrived());
        let pending = Pending { kind, writes, is_muted, command, bytes, arrived };
        Ticket { session: self.id.0, sequence: self.replies.expect(pending) }
    }

    /// Takes the protocol's answer. Returns `None` unless one was due.
    #[inline]
    pub fn reply(
        &mut self,
        sequence: u32,
        result: Result<&[u8], Failure>,
        shared: &mut Shared,
    ) -> Option<()> {
        let pending = self.replies.pending(sequence);
        let bytes = pending.map(|it| it.bytes).or_else(|| self.given_up.remove(&sequence))?;
        shared.counters.in_flight_bytes -= bytes as usize;
        shared.counters.in_flight_requests -= 1;
        match result {
            Ok(reply) => {
                shared.window.count_finished();
                if reply.len() >= LONG_REPLY_BYTES {
                    self.note_long(sequence);
                }
            }
            // It may stand for a long reply that waited for a stalled disk.
            Err(Failure::Unknown) => {
                self.note_long(sequence);
                self.has_lost_write = true;
            }
            Err(Failure::Severed) => {
                self.note_long(sequence);
                self.stop();
            }
            Err(Failure::NotApplied) => {}
        }
        pending.inspect(|pending| self.answer(sequence, *pending, result, shared));
        Some(())
    }

    #[inline]
    fn answer(
        &mut self,
        sequence: u32,
        pending: Pending,
        result: Result<&[u8], Failure>,
        shared: &mut Shared,
    ) {
        self.active = true;
        self.in_flight_bytes -= pending.bytes as usize;
        self.writes_in_flight -= u32::from(pending.writes);
        if let (Kind::Selecting(database), Ok([b'*', b'0'..=b'9', ..])) = (pending.kind, result) {
            self.identity.database = database;
        }
        let goes_on =
            pending.kind == Kind::Try && self.waiter.as_mut().is_some_and(|it| !it.hear(result));
        let reply = match result {
            _ if goes_on => Ok(&b""[..]),
            _ if pending.kind == Kind::Watch && self.transaction.watched(result.ok()) => {
                Ok(&b"+OK\r\n"[..])
            }
            Ok(reply) => Ok(reply),
            Err(failure) if failure == Failure::NotApplied || !pending.writes => {
                shared.counters.not_applied += 1;
                Err(shared.refuses.map_or(Refusal::TimedOut, Refusal::Down))
            }
            Err(_) => {
                shared.counters.unknown += 1;
                // Only waiting for its reply kept it ahead of the later commands.
                if matches!(pending.kind, Kind::Barrier | Kind::Selecting(_)) {
                    self.stop();
                }
                Ok(UNKNOWN)
            }
        };
        let (time, unix_ms) = (shared.now - pending.arrived, shared.time_ms.unwrap_or(0));
        shared.stats.count_time(pending.command, time, &self.identity, unix_ms);
        if let Some(error) =
            reply.map_or_else(|it| Some(it.code().as_bytes()), |it| it.strip_prefix(b"-"))
        {
            shared.stats.of(pending.command).failed += 1;
            shared.stats.count_error(error);
        }
        let reply = if pending.is_muted { Ok(&b""[..]) } else { reply };
        // A reply that waits behind another request is no reason to give that one more time.
        let before = self.replies.output().len();
        self.replies.fill(sequence, pending.writes, reply, &mut shared.spares);
        if result.is_ok() {
            let bytes = self.replies.output().len() - before;
            self.timer.note_answer(bytes, shared.now, &shared.settings.limits);
        }
    }

    /// Whether the protocol still holds a request that the client was told had timed out.
    pub fn has_given_up(&self) -> bool {
        !self.given_up.is_empty()
    }

    /// Call this only after the input has had its chance to run.
    pub fn release_refusals(&mut self, shared: &mut Shared) {
        let has_more = !self.stopped
            && (!self.input.is_empty() || self.timer.has_unread() || self.transaction.is_open);
        self.replies.release_refusals(has_more, &mut shared.spares);
    }

    /// Answers the requests that the protocol has had for too long, or all if the node refuses for good.
    /// An operator's change may take longer.
    pub fn enforce_time_limit(&mut self, shared: &mut Shared) {
        let (now, limits) = (shared.now, &shared.settings.limits);
        if self.exceeds(self.replies.output().len(), shared) {
            // Input that ran out of time before the client fell behind gets no more. Nor is a client behind
            // whose replies were made in this very turn.
            if std::mem::replace(&mut self.timer.was_behind, true)
                && !self.timer.is_input_overdue(now, limits)
            {
                self.timer.restart(now);
            }
            return;
        }
        let pending = self.replies.all_pending();
        let pending = pending.filter(|(_, it)| !matches!(it.kind, Kind::Admin | Kind::Echo));
        let is_overdue = |it: &Pending| {
            shared.refuses.is_some() || self.timer.is_reply_overdue(it.arrived, now, limits)
        };
        let overdue: Vec<_> = pending.take_while(|(_, it)| is_overdue(it)).collect();
        for (sequence, pending) in overdue {
            self.given_up.insert(sequence, pending.bytes);
            self.note_long(sequence);
            self.answer(sequence, pending, Err(Failure::Unknown), shared);
        }
    }
}
