//! One connection: its input, its limits, and its end.

use std::mem;
use std::net::SocketAddr;

use kcensus_codec::resp::{RequestParser, Version, Words, Writer};

use super::SessionId;
use super::call::Call;
use super::commands::{Identity, Role, Transaction};
use super::error::{NOT_APPLIED, UNKNOWN};
use super::replies::{Kind, Pending, Replies};
use super::shared::{Clock, Node, Shared};
use crate::protocol::{Failure, MAX_COMMAND_BYTES, Time};

/// The largest request, or transaction. Its encoding is at most a few bytes larger.
pub(super) const MAX_REQUEST_BYTES: usize = MAX_COMMAND_BYTES - (1 << 10);
/// What any connection may buffer, even before it logs in or when the node's buffers are full.
pub(super) const SMALL_BYTES: usize = 64 << 10;
/// The room that a connection in use keeps between bursts.
const KEPT_BYTES: usize = 256 << 10;

/// Why a session's next request waits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stall {
    /// For its own replies, or for its client to read them.
    Own,
    /// One of those has happened, so it is to try again.
    Woken,
    /// For its turn, since the node has all that it can take in flight.
    Turn,
}

/// The sessions besides the one that is running.
#[derive(Clone, Copy)]
pub(super) struct Others<'a> {
    pub before: &'a [Session],
    pub after: &'a [Session],
}

pub(super) struct Session {
    pub id: SessionId,
    pub identity: Identity,
    pub replies: Replies,
    pub transaction: Transaction,
    pub parser: RequestParser,
    /// What has arrived and not yet run.
    pub input: Vec<u8>,
    /// The size of the latest request.
    pub request_bytes: usize,
    pub stall: Option<Stall>,
    pub in_flight_bytes: usize,
    pub writes_in_flight: u32,
    /// Its share of the node's `buffered_bytes`.
    pub accounted_bytes: usize,
    /// Since when it has had too much output and read none.
    pub unread_since: Option<Time>,
    /// Whether it has had input or output since it was last tidied.
    pub active: bool,
    pub input_ended: bool,
    /// Whether even the input that has come is to be dropped.
    pub stopped: bool,
    /// Whether its output is dropped too.
    pub abandoned: bool,
    pub closed: bool,
    /// Whether it is among the front's changed sessions.
    pub listed: bool,
}

impl Session {
    pub fn new(id: SessionId, peer: SocketAddr, shared: &Shared) -> Self {
        Self {
            id,
            identity: Identity::new(shared.counters.connections_opened, peer, &shared.settings),
            replies: Replies::default(),
            transaction: Transaction::default(),
            parser: RequestParser::default(),
            input: Vec::new(),
            request_bytes: 0,
            stall: None,
            in_flight_bytes: 0,
            writes_in_flight: 0,
            accounted_bytes: 0,
            unread_since: None,
            active: false,
            input_ended: false,
            stopped: false,
            abandoned: false,
            closed: false,
            listed: false,
        }
    }

    pub fn wants_input(&self) -> bool {
        self.stall.is_none() && !self.input_ended
    }

    #[inline]
    pub fn is_finished(&self) -> bool {
        let answered = || self.replies.is_settled() && self.replies.output().is_empty();
        self.abandoned || self.input_ended && self.stall.is_none() && answered()
    }

    /// Runs as much of the input as can run now, and keeps the rest.
    pub fn receive(
        &mut self,
        bytes: &[u8],
        words: &mut Words,
        others: Others<'_>,
        shared: &mut Shared,
        clock: Clock,
        node: &mut dyn Node,
    ) {
        self.active = true;
        let bytes = if self.input_ended { &[] } else { bytes };
        let mut input = mem::take(&mut self.input);
        let mut call = Call { session: self, others, shared, clock, node };
        if input.is_empty() {
            let used = call.run_all(bytes, words);
            input.extend_from_slice(&bytes[used..]);
        } else {
            input.extend_from_slice(bytes);
            input.drain(..call.run_all(&input, words));
        }
        self.input = input;
        if self.stall.is_none() && self.gathered_bytes() > SMALL_BYTES && shared.buffers_are_full()
        {
            self.hang_up("ERR the buffers of this node's clients are full", shared);
        }
    }

    /// The input that has not run yet.
    #[inline]
    pub fn gathered_bytes(&self) -> usize {
        self.input.len() + self.transaction.bytes()
    }

    /// Whether the connection's own backlog lets it run another request.
    #[inline]
    pub fn may_run(&self, shared: &Shared) -> bool {
        let limits = &shared.settings.limits;
        self.replies.len() < limits.pipeline_requests.max(1)
            && self.in_flight_bytes < limits.pipeline_bytes.max(1)
            && !self.replies.awaits_barrier()
            && !self.has_too_much_output(shared)
    }

    #[inline]
    fn has_too_much_output(&self, shared: &Shared) -> bool {
        let bytes = self.replies.buffered_bytes();
        bytes > shared.settings.limits.reply_buffer_bytes
            || bytes > SMALL_BYTES
                && (shared.buffers_are_full() || self.identity.role == Role::Stranger)
    }

    pub fn say_error(&mut self, text: &str, shared: &mut Shared) {
        let mut reply = shared.spares.take();
        Writer::new(&mut reply, Version::Resp2).error(text);
        self.replies.push(&reply, &mut shared.spares);
        shared.spares.give(reply);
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

    /// Returns `None` unless the request is pending.
    #[inline]
    pub fn reply(
        &mut self,
        sequence: u32,
        result: Result<&[u8], Failure>,
        shared: &mut Shared,
    ) -> Option<()> {
        let pending = self.land(sequence, shared)?;
        let mut wrapped = Vec::new();
        let reply = match (result, pending.kind) {
            (Err(failure), _) if failure == Failure::NotApplied || !pending.writes => {
                shared.counters.not_applied += 1;
                NOT_APPLIED
            }
            (Err(_), _) => {
                shared.counters.unknown += 1;
                UNKNOWN
            }
            (Ok(text), Kind::Admin) => {
                Writer::new(&mut wrapped, Version::Resp2).bulk(text);
                &wrapped
            }
            (Ok(reply), _) => {
                pending.reveals.inspect(|&key| shared.sizes_seen.note(key, reply.len()));
                reply
            }
        };
        let reply =
            if pending.kind == Kind::Watch { self.transaction.watched(reply) } else { reply };
        self.replies.fill(sequence, pending.kind, reply, &mut shared.spares);
        // The limits on what is in flight rest on guesses at the replies' sizes.
        let limits = &shared.settings.limits;
        if self.replies.buffered_bytes()
            > limits.reply_buffer_bytes.saturating_add(limits.buffer_bytes)
        {
            self.drop_slow_reader(shared);
        }
        Some(())
    }

    pub fn refuse(&mut self, sequence: u32, reason: &str, shared: &mut Shared) -> Option<()> {
        let (pending, mut reply) = (self.land(sequence, shared)?, Vec::new());
        Writer::new(&mut reply, Version::Resp2).error(&format!("ERR {reason}"));
        self.replies.fill(sequence, pending.kind, &reply, &mut shared.spares);
        Some(())
    }

    /// Counts a request as in flight, and returns its number.
    #[inline]
    pub fn launch(&mut self, pending: Pending, shared: &mut Shared) -> u32 {
        self.in_flight_bytes += pending.cost_bytes as usize;
        self.writes_in_flight += u32::from(pending.writes);
        shared.counters.in_flight_bytes += pending.cost_bytes as usize;
        shared.counters.in_flight_requests += 1;
        shared.window.launch(pending.weight());
        self.replies.expect(pending)
    }

    #[inline]
    fn land(&mut self, sequence: u32, shared: &mut Shared) -> Option<Pending> {
        let pending = self.replies.pending(sequence)?;
        self.active = true;
        self.in_flight_bytes -= pending.cost_bytes as usize;
        self.writes_in_flight -= u32::from(pending.writes);
        shared.counters.in_flight_bytes -= pending.cost_bytes as usize;
        shared.counters.in_flight_requests -= 1;
        shared.window.land(pending.weight());
        Some(pending)
    }

    #[inline]
    pub fn account(&mut self, shared: &mut Shared) {
        let bytes = self.gathered_bytes() + self.replies.buffered_bytes();
        shared.counters.buffered_bytes += bytes;
        shared.counters.buffered_bytes -= mem::replace(&mut self.accounted_bytes, bytes);
    }

    /// Drops all that the session holds, except the places of the replies still to come.
    pub fn abandon(&mut self, shared: &mut Shared) {
        self.stop();
        self.abandoned = true;
        self.replies.abandon();
        self.account(shared);
    }

    fn drop_slow_reader(&mut self, shared: &mut Shared) {
        let (peer, unread_bytes) = (self.identity.peer, self.replies.buffered_bytes());
        tracing::warn!(%peer, unread_bytes, "closing a client that does not read its replies");
        shared.counters.slow_readers_closed += 1;
        self.abandon(shared);
    }

    /// Frees idle buffers, and gives up on a client that has stopped reading.
    pub fn tidy(&mut self, now: Time, shared: &mut Shared) {
        let kept_bytes = if mem::take(&mut self.active) { KEPT_BYTES } else { 0 };
        self.input.shrink_to(kept_bytes.max(2 * self.input.len()));
        self.replies.shrink(kept_bytes);
        let is_blocked = self.input_ended || self.has_too_much_output(shared);
        if !is_blocked || self.replies.output().is_empty() {
            self.unread_since = None;
        } else if now - *self.unread_since.get_or_insert(now)
            >= shared.settings.limits.slow_reader_timeout
        {
            self.drop_slow_reader(shared);
        }
    }
}
