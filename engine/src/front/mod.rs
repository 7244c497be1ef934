//! The Redis front: bytes in, requests to a protocol, replies back in order, bytes out. Like the
//! protocol, it does no I/O and reads no clock.
//!
//! In each turn a driver hands over what clients sent ([`Front::receive`]), calls [`Front::tick`],
//! ends the protocol's turn, hands over its replies ([`Front::reply`]) and events ([`Front::hear`]),
//! and then serves every session that [`Front::take_changed`] names.
//!
//! A request goes through `dispatch`, which finds it among the `commands` and decides when it may
//! run, and then `submit`. Its reply comes back through its `session` to `replies`.

mod blocking;
mod call;
mod channels;
mod commands;
mod config;
mod dispatch;
mod identity;
mod latency;
mod listening;
mod logins;
mod node;
mod refusal;
mod replies;
mod route;
mod session;
mod settings;
mod shared;
mod spares;
mod stats;
mod submit;
mod sweep;
mod timer;
mod transaction;
mod translate;
mod window;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use call::{Call, Room};
use kcensus_codec::resp::{Version, Words, Writer};
pub use logins::Secret;
pub use node::Clock;
use node::Node;
pub use refusal::was_not_applied;
use replies::{Kind, Pending};
pub use session::SessionId;
use session::{Session, Stall};
pub use settings::{Limits, Settings};
pub use shared::{AdminCall, Counters};
use shared::{Shared, Verdict};
use sweep::Sweep;
#[cfg(test)]
pub(crate) use translate::translate_stamped;
pub use translate::{Translated, translate};

use crate::protocol::{Failure, Protocol, Status, Ticket, Time};
use crate::store::Store;

const TIDY_INTERVAL: Duration = Duration::from_secs(1);
/// How often, in one time limit, the sessions are checked against it.
const REVIEWS_PER_TIMEOUT: u32 = 20;

pub struct Front {
    sessions: Vec<Session>,
    /// A closed session's place is reused only once its last reply has come.
    free: Vec<SessionId>,
    shared: Shared,
    words: Words,
    room: Room,
    /// Sessions that stalled, and may now go on.
    woken: Vec<SessionId>,
    /// Sessions that wait, in turn, for the node to take requests.
    waiting: VecDeque<SessionId>,
    /// Sessions whose next reply is a refusal. It is worded at the next tick, when all that reached
    /// the node with it has been seen.
    refused: Vec<SessionId>,
    /// What the protocol has yet to be told of replies that were taken.
    taken: Vec<Ticket>,
    changed: Vec<SessionId>,
    sweep: Sweep,
    next_review: Time,
    next_tidy: Time,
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
            room: Room::default(),
            woken: Vec::new(),
            waiting: VecDeque::new(),
            refused: Vec::new(),
            taken: Vec::new(),
            changed: Vec::new(),
            next_review: Time(0),
            next_tidy: Time(0),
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
        let session = Session::new(id, peer, self.sessions.get(id.index()), &self.shared);
        match self.sessions.get_mut(id.index()) {
            Some(old) => *old = session,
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

    /// How much is worth reading from it. A full node reads little, so that sessions take turns.
    pub fn wanted_bytes(&self, id: SessionId) -> usize {
        let session = &self.sessions[id.index()];
        if self.waiting.is_empty() && !self.shared.window_is_full() {
            return usize::MAX;
        }
        self.shared.settings.limits.read_bytes.max(session.gathered_bytes())
    }

    /// Says that input waits in the socket at `now`, or with `None` that there is none. Its wait
    /// counts toward the time limit, and earlier replies do not invite the client to send it again.
    pub fn set_unread(&mut self, id: SessionId, now: Option<Time>) {
        self.sessions[id.index()].timer.set_unread(now);
    }

    /// Takes all of `bytes`.
    pub fn receive(
        &mut self,
        id: SessionId,
        bytes: &[u8],
        clock: Clock,
        protocol: &mut impl Protocol<Machine = Store>,
    ) {
        self.shared.set_clock(clock, protocol);
        self.shared.has_turn = self.waiting.is_empty();
        let session = &mut self.sessions[id.index()];
        if session.stall.is_none() {
            session.timer.note_input(clock.now);
        }
        let bytes = if session.input_ended { &[] } else { bytes };
        self.run(id, bytes, protocol);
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

    /// What to send now.
    pub fn output(&self, id: SessionId) -> &[u8] {
        self.sessions[id.index()].replies.output()
    }

    /// Drops the first `bytes` of the output.
    pub fn written(&mut self, id: SessionId, bytes: usize) {
        if bytes > 0 {
            let session = &mut self.sessions[id.index()];
            session.written(bytes);
            session.timer.was_behind &= !session.replies.output().is_empty();
            self.account(id);
            self.wake(id);
        }
    }

    /// Whether to hang up now.
    pub fn is_finished(&self, id: SessionId) -> bool {
        self.sessions[id.index()].is_finished()
    }

    /// Says that the connection is gone. Its requests in flight may still take effect.
    pub fn close(&mut self, id: SessionId) {
        let session = &mut self.sessions[id.index()];
        if !std::mem::replace(&mut session.closed, true) {
            session.abandon(&mut self.shared);
            self.shared.counters.connections -= 1;
            self.free.extend(session.is_gone().then_some(id));
            self.account(id);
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
        if ticket.is_chore() {
            return self.sweep.reply(ticket, result, &mut self.shared);
        }
        let session = self.sessions.get(ticket.session as usize);
        match (session.and_then(|it| it.replies.pending(ticket.sequence)), result) {
            (Some(pending), Ok(text)) if pending.kind == Kind::Admin => {
                self.answer_admin(ticket, |reply| reply.bulk(text))
            }
            (Some(Pending { kind: Kind::View | Kind::Page, .. }), Ok(bytes)) => {
                self.answer_admin(ticket, |reply| commands::write_dump(bytes, reply))
            }
            _ => self.answer(ticket, result),
        }
    }

    /// An authorised `KCENSUS` command, to be answered with [`Self::reply`] or [`Self::refuse`].
    pub fn take_admin(&mut self) -> Option<AdminCall> {
        self.shared.admin_calls.pop_front()
    }

    pub fn refuse(&mut self, ticket: Ticket, reason: &str) {
        self.answer_admin(ticket, |reply| reply.error(&format!("ERR {reason}")));
    }

    /// Resumes the sessions that can go on, and does the background work that is due.
    pub fn tick(&mut self, clock: Clock, protocol: &mut impl Protocol<Machine = Store>) {
        self.shared.set_clock(clock, protocol);
        self.shared.window.tick(clock.now, &self.shared.settings.limits);
        if clock.now >= self.next_tidy {
            self.tidy();
            self.tidy_wishes(protocol);
        }
        if clock.now >= self.next_review {
            self.review();
        }
        self.send_wishes(protocol);
        self.serve_waiters(protocol);
        self.shared.has_turn = true;
        while self.shared.takes_requests()
            && let Some(id) = self.waiting.pop_front()
        {
            self.resume(id, Stall::Turn, protocol);
        }
        self.shared.has_turn = self.waiting.is_empty();
        while let Some(id) = self.woken.pop() {
            self.resume(id, Stall::Woken, protocol);
        }
        while let Some(id) = self.refused.pop() {
            if self.sessions[id.index()].replies.has_refusal() {
                self.sessions[id.index()].release_refusals(&mut self.shared);
                self.wake(id);
                self.settle(id);
            }
        }
        self.taken.drain(..).for_each(|ticket| Node::replies_taken(protocol, ticket));
        self.sweep.tick(protocol, &mut self.shared);
    }

    /// When [`Self::tick`] is next due, even if nothing arrives.
    pub fn deadline(&self) -> Time {
        let Counters { in_flight_requests, buffered_bytes, .. } = self.shared.counters;
        let has_work = !self.woken.is_empty()
            || !self.refused.is_empty()
            || !self.taken.is_empty()
            || self.shared.lines.has_listed()
            || !self.waiting.is_empty() && self.shared.takes_requests();
        let is_busy = in_flight_requests > 0 || buffered_bytes > 0;
        let review = if is_busy { self.next_review } else { Time::NEVER };
        let others = self.shared.waiters.deadline().min(self.shared.listening.deadline());
        let next = self.next_tidy.min(review).min(self.sweep.deadline()).min(others);
        if has_work { Time(0) } else { next }
    }

    /// Learns the node's latency, the cluster's limit on memory, and whether the node refuses for good.
    pub fn follow(&mut self, status: &Status) {
        self.shared.follow(status);
    }

    /// While the node is congested, requests wait here, within their time limit.
    pub fn set_congested(&mut self, is_congested: bool) {
        self.shared.is_congested = is_congested;
    }

    fn answer_admin(&mut self, ticket: Ticket, write: impl FnOnce(&mut Writer<'_>)) {
        let mut reply = Vec::new();
        write(&mut Writer::new(&mut reply, Version::Resp2));
        self.answer(ticket, Ok(&reply));
    }

    #[inline]
    fn answer(&mut self, ticket: Ticket, result: Result<&[u8], Failure>) {
        let id = SessionId(ticket.session);
        let Some(session) = self.sessions.get_mut(id.index()) else { return };
        if session.reply(ticket.sequence, result, &mut self.shared).is_some() {
            self.free.extend(session.is_gone().then_some(id));
            self.wake(id);
            self.settle(id);
        }
    }

    fn resume(&mut self, id: SessionId, from: Stall, node: &mut dyn Node) {
        if self.sessions[id.index()].stall.take_if(|stall| *stall == from).is_some() {
            self.run(id, &[], node);
            if self.wants_input(id) {
                self.list(id);
            }
        }
    }

    fn run(&mut self, id: SessionId, bytes: &[u8], node: &mut dyn Node) {
        let (mut call, words, room) = self.call(id, node);
        let was_stalled = call.session.stall.is_some();
        call.receive(bytes, words, room);
        if !was_stalled && call.session.stall == Some(Stall::Turn) {
            self.waiting.push_back(id);
        }
        self.settle(id);
        while let Some((other, verdict)) = self.shared.verdicts.pop() {
            match verdict {
                Verdict::Kill => self.sessions[other.index()].abandon(&mut self.shared),
                Verdict::Unblock(ending) => self.unblock(other, ending),
            }
            self.settle(other);
        }
    }

    #[inline]
    fn call<'a>(
        &'a mut self,
        id: SessionId,
        node: &'a mut dyn Node,
    ) -> (Call<'a>, &'a mut Words, &'a mut Room) {
        let (before, rest) = self.sessions.split_at_mut(id.index());
        let (session, after) = rest.split_first_mut().expect("an id names a session");
        let (others, shared, commands) = ([&*before, after], &mut self.shared, commands::all());
        (Call { session, others, shared, node, commands }, &mut self.words, &mut self.room)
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
        self.account(id);
        let session = &self.sessions[id.index()];
        if session.replies.has_refusal() {
            self.refused.push(id);
        }
        if !session.listed && (!session.replies.output().is_empty() || session.is_finished()) {
            self.list(id);
        }
    }

    /// Follows any change in what a session holds.
    #[inline]
    fn account(&mut self, id: SessionId) {
        if self.sessions[id.index()].waiter.is_some() {
            self.tend_waiter(id);
        }
        let session = &mut self.sessions[id.index()];
        if session.stopped && !session.subscriptions.is_empty() {
            session.unsubscribe_from_all(&mut self.shared);
        }
        session.account(&mut self.shared);
        if let Some(ticket) = session.take_replies(&self.shared) {
            self.taken.pop_if(|last| last.session == ticket.session);
            self.taken.push(ticket);
        }
    }

    fn list(&mut self, id: SessionId) {
        if !std::mem::replace(&mut self.sessions[id.index()].listed, true) {
            self.changed.push(id);
        }
    }

    /// Fails the requests that are out of time.
    fn review(&mut self) {
        let (now, limits) = (self.shared.now, self.shared.settings.limits);
        let interval = limits.request_timeout / REVIEWS_PER_TIMEOUT;
        self.next_review = now + interval.clamp(Duration::from_millis(1), TIDY_INTERVAL);
        for id in (0..self.sessions.len() as u32).map(SessionId) {
            let session = &mut self.sessions[id.index()];
            if session.closed || session.replies.is_settled() && session.stall.is_none() {
                continue;
            }
            session.enforce_time_limit(&mut self.shared);
            let must_fail =
                self.shared.refuses.is_some() || session.timer.is_input_overdue(now, &limits);
            if session.stall == Some(Stall::Turn) && must_fail {
                session.stall = Some(Stall::Own);
            }
            // It may also have waited for the other sessions' buffers to shrink.
            self.wake(id);
            self.settle(id);
        }
        self.waiting.retain(|id| self.sessions[id.index()].stall == Some(Stall::Turn));
    }

    fn tidy(&mut self) {
        self.next_tidy = self.shared.now + TIDY_INTERVAL;
        self.shared.spares.tidy();
        self.room = Room::default();
        for id in (0..self.sessions.len() as u32).map(SessionId) {
            if !self.sessions[id.index()].closed {
                self.sessions[id.index()].tidy(&mut self.shared);
                self.settle(id);
            }
        }
    }
}

#[cfg(test)]
mod tests;
