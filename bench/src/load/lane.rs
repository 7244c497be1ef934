//! The connections that carry one kind of request to one target.
//!
//! Replies on a connection come in order, so each send takes an idle connection if there is one.
//! Reads and writes have separate lanes, unless they are to share one connection, on which a read
//! waits for the writes before it.

use std::io;

use mio::event::Event;
use mio::{Registry, Token};

use super::connection::Connection;
use super::recorder::{Pending, Recorder};
use super::requests::Requests;
use super::{Sharing, Target};

const RECONNECT_PAUSE_NS: u64 = 50_000_000;
/// The most that a lane grows to, when each request needs a connection to itself.
const CONNECTIONS_MAX: usize = 4096;

/// What all lanes share.
pub(super) struct Shared {
    pub registry: Registry,
    pub clock: quanta::Clock,
    pub origin: u64,
    pub recorder: Recorder,
    pub requests: Requests,
    pub sharing: Sharing,
    pub buffer: Vec<u8>,
    /// The most that a lane lets wait, which bounds memory when the server stalls.
    pub in_flight_max: usize,
}

impl Shared {
    pub fn now_ns(&self) -> u64 {
        self.clock.delta_as_nanos(self.origin, self.clock.raw())
    }
}

pub(super) struct Lane {
    target: Target,
    /// That of the first connection; the others follow.
    first_token: usize,
    connections: Vec<Connection>,
    /// Exactly the connections with no request in flight.
    idle: Vec<usize>,
    /// The connection that collects this send's requests.
    filling: Option<usize>,
    /// Takes turns among the connections when none is idle.
    turn: usize,
    in_flight: usize,
    reconnect_at_ns: u64,
    /// Why a connection last failed before the server had greeted it.
    pub refusal: Option<String>,
}

impl Lane {
    pub fn open(
        target: &Target,
        connections: usize,
        first_token: usize,
        shared: &Shared,
    ) -> io::Result<Self> {
        let open = |token| Connection::open(target, &shared.registry, Token(token));
        Ok(Self {
            target: target.clone(),
            first_token,
            connections: (first_token..first_token + connections)
                .map(open)
                .collect::<io::Result<_>>()?,
            idle: (0..connections).collect(),
            filling: None,
            turn: 0,
            in_flight: 0,
            reconnect_at_ns: 0,
            refusal: None,
        })
    }

    pub fn connections(&self) -> usize {
        self.connections.len()
    }

    pub fn is_greeted(&self) -> bool {
        self.connections.iter().all(|connection| connection.greeted)
    }

    /// Adds a request to the next send.
    pub fn push(&mut self, request: Pending, shared: &mut Shared) {
        let is_alone = shared.sharing == Sharing::OneAtATime;
        if is_alone && self.idle.is_empty() && self.connections.len() < CONNECTIONS_MAX {
            self.idle.push(self.connections.len());
            self.connections.push(Connection::default());
        }
        if self.in_flight >= shared.in_flight_max || is_alone && self.idle.is_empty() {
            return shared.recorder.fail(
                request,
                shared.now_ns(),
                "too many requests wait for replies",
            );
        }
        if self.filling.is_none() {
            self.filling = self.choose(shared);
        }
        let Some(index) = self.filling else {
            let reason = self.refusal.as_deref().unwrap_or_default();
            return shared.recorder.fail(request, shared.now_ns(), reason);
        };
        self.connections[index].push(request);
        self.in_flight += 1;
        if is_alone {
            self.send(shared);
        }
    }

    pub fn send(&mut self, shared: &mut Shared) {
        if let Some(index) = self.filling.take() {
            self.work_on(index, shared, |connection, shared| connection.send(&shared.requests));
        }
    }

    pub fn handle(&mut self, event: &Event, shared: &mut Shared) {
        self.work_on(event.token().0 - self.first_token, shared, |connection, shared| {
            let Shared { clock, origin, requests, recorder, buffer, .. } = shared;
            let now_ns = || clock.delta_as_nanos(*origin, clock.raw());
            // A short read empties the socket, but does not see a hang-up behind the data.
            let enough_bytes = if event.is_read_closed() { 1 } else { buffer.len() };
            while connection.receive(buffer, now_ns, requests, recorder)? >= enough_bytes {}
            connection.send(&shared.requests)
        });
    }

    pub fn unanswered(&self) -> impl Iterator<Item = Pending> {
        self.connections.iter().flat_map(|connection| connection.pending.iter().copied())
    }

    fn choose(&mut self, shared: &Shared) -> Option<usize> {
        let Some(&index) = self.idle.last() else {
            self.turn = (self.turn + 1) % self.connections.len();
            return Some(self.turn);
        };
        if !self.connections[index].is_open() {
            if shared.now_ns() < self.reconnect_at_ns {
                return None;
            }
            let token = Token(self.first_token + index);
            self.connections[index] = Connection::open(&self.target, &shared.registry, token)
                .map_err(|error| self.note_refusal(&error, shared))
                .ok()?;
        }
        self.idle.pop()
    }

    /// Keeps the lane's accounts across `work`. An error closes the connection and fails its requests.
    fn work_on(
        &mut self,
        index: usize,
        shared: &mut Shared,
        work: impl FnOnce(&mut Connection, &mut Shared) -> io::Result<()>,
    ) {
        let waiting = self.connections[index].pending.len();
        if let Err(error) = work(&mut self.connections[index], shared) {
            let closed = std::mem::take(&mut self.connections[index]);
            let (now_ns, reason) = (shared.now_ns(), error.to_string());
            closed
                .pending
                .iter()
                .for_each(|&request| shared.recorder.fail(request, now_ns, &reason));
            if !closed.greeted {
                self.note_refusal(&error, shared);
            }
        }
        let still_waiting = self.connections[index].pending.len();
        self.in_flight -= waiting - still_waiting;
        if waiting > 0 && still_waiting == 0 {
            self.idle.push(index);
        }
    }

    fn note_refusal(&mut self, error: &io::Error, shared: &Shared) {
        self.refusal = Some(error.to_string());
        self.reconnect_at_ns = shared.now_ns() + RECONNECT_PAUSE_NS;
    }
}
