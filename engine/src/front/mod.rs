//! The Redis front: bytes in, requests to a protocol, replies back in order, bytes out. Like the
//! protocol, it does no I/O and reads no clock.
//!
//! In each turn a driver hands over what clients sent ([`Front::receive`]), calls [`Front::tick`],
//! ends the protocol's turn, hands over its replies ([`Front::reply`]), and then serves every
//! session that [`Front::take_changed`] names.

mod call;
mod commands;
mod error;
mod merge;
mod replies;
mod session;
mod settings;
mod shared;
mod submit;
mod sweep;
mod translate;
mod window;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use kcensus_codec::resp::Words;
use session::{Others, Session, Stall};
pub use settings::{Limits, Secret, Settings};
pub use shared::{AdminCall, Clock, Counters};
use shared::{Node, Shared};
use sweep::Sweep;
pub use translate::{Translated, translate};

use crate::protocol::{Failure, Protocol, Status, Ticket, Time, prefetch_each};
use crate::store::Store;

const TIDY_INTERVAL: Duration = Duration::from_secs(1);
/// A busy node reads about this many of a connection's requests at a time, within these sizes, or
/// more to complete a larger request.
const SHARE_REQUESTS: usize = 64;
const LEAST_SHARE_BYTES: usize = 16 << 10;
const MOST_SHARE_BYTES: usize = 128 << 10;

/// Names a connection from [`Front::open`] until [`Front::close`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SessionId(u32);

impl SessionId {
    /// A small number that no other open session has.
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

pub struct Front {
    sessions: Vec<Session>,
    /// A closed session's place is reused only once its last reply has come.
    free: Vec<SessionId>,
    shared: Shared,
    words: Words,
    /// Sessions that waited for their own replies or reader, and may now go on.
    woken: Vec<SessionId>,
    /// Sessions that wait, in turn, for the node to have less in flight.
    waiting: VecDeque<SessionId>,
    changed: Vec<SessionId>,
    sweep: Sweep,
    next_tidy: Time,
    /// Whether that was done in this turn.
    was_tidied: bool,
    draining: bool,
}

/// Connections.
impl Front {
    pub fn new(settings: Settings) -> Self {
        Self {
            sessions: Vec::new(),
            free: Vec::new(),
            sweep: Sweep::new(&settings),
            shared: Shared::new(settings),
            words: Words::default(),
            woken: Vec::new(),
            waiting: VecDeque::new(),
            changed: Vec::new(),
            next_tidy: Time(0),
            was_tidied: false,
            draining: false,
        }
    }

    /// Starts a session, or gives the bytes to send before hanging up.
    pub fn open(&mut self, peer: SocketAddr) -> Result<SessionId, &'static [u8]> {
        if self.draining {
            return Err(b"-CLUSTERDOWN this node is shutting down\r\n");
        }
        let counters = &mut self.shared.counters;
        if counters.connections >= self.shared.settings.limits.connections {
            counters.connections_refused += 1;
            return Err(b"-ERR max number of clients reached\r\n");
        }
        counters.connections += 1;
        counters.connections_opened += 1;
        let id = self.free.pop().unwrap_or(SessionId(self.sessions.len() as u32));
        let session = Session::new(id, peer, &self.shared);
        match self.sessions.get_mut(id.index()) {
            // The old session may still be listed as changed.
            Some(old) => *old = Session { listed: old.listed, ..session },
            None => self.sessions.push(session),
        }
        Ok(id)
    }

    /// Gives the address of the client behind a proxy, for `CLIENT LIST` and logs.
    pub fn relocate(&mut self, id: SessionId, peer: SocketAddr) {
        self.sessions[id.index()].identity.peer = peer;
    }

    /// Whether to read the connection. When it turns true, the session counts as changed.
    pub fn wants_input(&self, id: SessionId) -> bool {
        self.sessions[id.index()].wants_input()
    }

    /// How much is worth reading from it. While sessions wait their turn, more would only be copied
    /// and grow cold, and a short share lets the next session go sooner.
    pub fn wanted_bytes(&self, id: SessionId) -> usize {
        if self.waiting.is_empty() {
            return usize::MAX;
        }
        let session = &self.sessions[id.index()];
        let share_bytes = SHARE_REQUESTS * session.request_bytes;
        share_bytes.clamp(LEAST_SHARE_BYTES, MOST_SHARE_BYTES).max(session.gathered_bytes())
    }

    /// Takes all of `bytes`.
    pub fn receive(
        &mut self,
        id: SessionId,
        bytes: &[u8],
        clock: Clock,
        protocol: &mut impl Protocol<Machine = Store>,
    ) {
        self.shared.has_turn = self.waiting.is_empty();
        self.run(id, bytes, clock, protocol);
    }

    /// Says that the client will send no more. What it did send is still answered.
    pub fn end_input(&mut self, id: SessionId) {
        self.sessions[id.index()].input_ended = true;
        self.settle(id);
    }

    /// Ends every session's input, and refuses new ones.
    pub fn drain(&mut self) {
        self.draining = true;
        (0..self.sessions.len() as u32).for_each(|index| self.end_input(SessionId(index)));
    }

    /// A session that has output, is finished, or wants input again.
    pub fn take_changed(&mut self) -> Option<SessionId> {
        loop {
            let id = self.changed.pop()?;
            self.sessions[id.index()].listed = false;
            if !self.sessions[id.index()].closed {
                return Some(id);
            }
        }
    }

    /// What to send now. A node that is overloaded saves the system call for a few replies, if more
    /// are held up behind one that is late. They go with that one, or when the front is next tidied.
    pub fn output(&self, id: SessionId) -> &[u8] {
        let replies = &self.sessions[id.index()].replies;
        let can_wait = !self.waiting.is_empty() && !self.was_tidied && replies.is_mostly_held();
        if can_wait { &[] } else { replies.output() }
    }

    /// Drops the first `bytes` of the output.
    pub fn written(&mut self, id: SessionId, bytes: usize) {
        if bytes > 0 {
            let session = &mut self.sessions[id.index()];
            session.replies.written(bytes);
            session.unread_since = None;
            session.account(&mut self.shared);
            self.wake(id);
        }
    }

    /// Whether to hang up now.
    pub fn is_finished(&self, id: SessionId) -> bool {
        self.sessions[id.index()].is_finished()
    }

    /// Says that the connection is gone. Its requests in flight still take effect.
    pub fn close(&mut self, id: SessionId) {
        let session = &mut self.sessions[id.index()];
        if !std::mem::replace(&mut session.closed, true) {
            session.abandon(&mut self.shared);
            self.shared.counters.connections -= 1;
            self.free.extend(session.replies.is_settled().then_some(id));
        }
    }

    pub fn connections(&self) -> usize {
        self.shared.counters.connections
    }

    pub fn counters(&self) -> Counters {
        self.shared.counters
    }
}

/// Replies and time.
impl Front {
    /// Takes the protocol's reply to a request, or the driver's text for an [`AdminCall`].
    pub fn reply(&mut self, ticket: Ticket, result: Result<&[u8], Failure>) {
        if Sweep::owns(ticket) {
            return self.sweep.reply(ticket, result, &mut self.shared);
        }
        self.answer(ticket, |session, shared| session.reply(ticket.sequence, result, shared));
    }

    /// Starts loading the places that are kept for these replies into the cache.
    pub fn warm(&self, tickets: impl Iterator<Item = Ticket>) {
        prefetch_each(tickets.filter_map(|Ticket { session, sequence }| {
            self.sessions.get(session as usize)?.replies.slot(sequence)
        }));
    }

    /// An authorised `KCENSUS` command, to be answered with [`Self::reply`] or [`Self::refuse`].
    pub fn take_admin(&mut self) -> Option<AdminCall> {
        self.shared.admin_calls.pop_front()
    }

    pub fn refuse(&mut self, ticket: Ticket, reason: &str) {
        self.answer(ticket, |session, shared| session.refuse(ticket.sequence, reason, shared));
    }

    /// Resumes the sessions that can go on, and does the background work that is due.
    pub fn tick(&mut self, clock: Clock, protocol: &mut impl Protocol<Machine = Store>) {
        self.shared.window.end_round(clock.now);
        if clock.now >= self.shared.window.deadline() {
            let is_unavailable =
                !self.waiting.is_empty() && protocol.status().unavailable.is_some();
            self.shared.window.shrink(clock.now, is_unavailable);
        }
        self.shared.has_turn = true;
        while !self.shared.is_full()
            && let Some(id) = self.waiting.pop_front()
        {
            self.resume(id, Stall::Turn, clock, protocol);
        }
        self.shared.has_turn = self.waiting.is_empty();
        while let Some(id) = self.woken.pop() {
            self.resume(id, Stall::Woken, clock, protocol);
        }
        self.shared.window.begin_round(clock.now);
        self.sweep.tick(clock, protocol, &mut self.shared);
        self.was_tidied = clock.now >= self.next_tidy;
        if self.was_tidied {
            self.next_tidy = clock.now + TIDY_INTERVAL;
            self.tidy(clock.now);
        }
    }

    /// When [`Self::tick`] is next due, even if nothing arrives.
    pub fn deadline(&self) -> Time {
        let can_resume =
            !self.woken.is_empty() || !self.waiting.is_empty() && !self.shared.is_full();
        let widening =
            if self.waiting.is_empty() { Time::NEVER } else { self.shared.window.deadline() };
        if can_resume { Time(0) } else { self.next_tidy.min(self.sweep.deadline()).min(widening) }
    }

    /// Learns how long a request should take, which bounds how much is let in at once.
    pub fn follow(&mut self, status: &Status) {
        self.shared.window.follow(status);
    }

    fn answer(
        &mut self,
        ticket: Ticket,
        fill: impl FnOnce(&mut Session, &mut Shared) -> Option<()>,
    ) {
        let id = SessionId(ticket.session);
        let Some(session) = self.sessions.get_mut(id.index()) else { return };
        if fill(session, &mut self.shared).is_some() {
            self.free.extend((session.closed && session.replies.is_settled()).then_some(id));
            self.wake(id);
            self.settle(id);
        }
    }

    fn resume(&mut self, id: SessionId, from: Stall, clock: Clock, node: &mut dyn Node) {
        let session = &mut self.sessions[id.index()];
        if session.stall.take_if(|stall| *stall == from).is_some() {
            self.run(id, &[], clock, node);
            if self.wants_input(id) {
                self.list(id);
            }
        }
    }

    fn run(&mut self, id: SessionId, bytes: &[u8], clock: Clock, node: &mut dyn Node) {
        let (before, rest) = self.sessions.split_at_mut(id.index());
        let (session, after) = rest.split_first_mut().expect("an id names a session");
        let was_stalled = session.stall.is_some();
        let others = Others { before, after };
        session.receive(bytes, &mut self.words, others, &mut self.shared, clock, node);
        if !was_stalled && session.stall == Some(Stall::Turn) {
            self.waiting.push_back(id);
        }
        self.settle(id);
    }

    fn wake(&mut self, id: SessionId) {
        let session = &mut self.sessions[id.index()];
        if session.stall == Some(Stall::Own) {
            session.stall = Some(Stall::Woken);
            self.woken.push(id);
        }
    }

    /// Follows anything that may have given a session output, or ended it.
    #[inline]
    fn settle(&mut self, id: SessionId) {
        let session = &mut self.sessions[id.index()];
        session.account(&mut self.shared);
        if !session.listed && (!session.replies.output().is_empty() || session.is_finished()) {
            self.list(id);
        }
    }

    fn list(&mut self, id: SessionId) {
        if !std::mem::replace(&mut self.sessions[id.index()].listed, true) {
            self.changed.push(id);
        }
    }

    fn tidy(&mut self, now: Time) {
        self.shared.tidy(now);
        for id in (0..self.sessions.len() as u32).map(SessionId) {
            if !self.sessions[id.index()].closed {
                self.sessions[id.index()].tidy(now, &mut self.shared);
                // It may have waited for the other sessions' buffers to shrink.
                self.wake(id);
                self.settle(id);
            }
        }
    }
}

#[cfg(test)]
mod tests;
