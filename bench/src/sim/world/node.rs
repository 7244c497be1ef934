//! One process: its clock, its inbox and its turns.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use kcensus_codec::frame::Body;
use kcensus_codec::peer::OnDisk;
use kcensus_engine::protocol::{Flow, Frame, NodeId, Output, Protocol, Time};

use super::{Ask, Direct, MAX_NODES, Network, OPERATOR, Service, Turn};
use crate::sim::trace::describe;

/// A protocol that asks for this many turns with no input and no time passing is spinning.
const MAX_IDLE_TURNS: u32 = 10_000;

/// How often a node is told how its links are moving.
const FLOW_INTERVAL: Duration = Duration::from_millis(15);

/// When every run begins.
const FIRST_UNIX_MS: u64 = 1_800_000_000_000;

type Call<P> = Box<dyn FnOnce(&mut P, Time)>;

pub enum Input<P> {
    Frame {
        from: NodeId,
        connection: u32,
        sent: Time,
        bytes: Vec<u8>,
    },
    Connected {
        peer: NodeId,
        connection: u32,
    },
    Disconnected {
        peer: NodeId,
        connection: u32,
    },
    /// A request that its client has yet to make.
    Request {
        session: u32,
        ask: Ask,
    },
    /// A request that is in the history.
    Submit(u32),
    /// For the process that followed this many stops.
    Call {
        stops: u32,
        call: Call<P>,
    },
}

/// A node's own clock, which has an origin and a speed of its own.
#[derive(Clone, Copy, Debug)]
pub struct Clock {
    pub origin_ns: u64,
    /// 1,024 is true time.
    pub speed: u64,
    /// How far its wall clock is ahead.
    pub wall_error_ms: i64,
}

impl Clock {
    pub fn read(self, now: Time) -> Time {
        Time(self.origin_ns + now.0 * self.speed / 1024)
    }

    /// The wall clock.
    pub fn unix_ms(self, now: Time) -> u64 {
        Self::true_unix_ms(now).strict_add_signed(self.wall_error_ms)
    }

    pub fn true_unix_ms(now: Time) -> u64 {
        FIRST_UNIX_MS + now.0 / 1_000_000
    }

    /// The true time at which the clock first shows `local`.
    pub fn when(self, local: Time) -> Time {
        let scaled = local.0.saturating_sub(self.origin_ns).checked_mul(1024);
        scaled.map_or(Time::NEVER, |scaled| Time(scaled.div_ceil(self.speed)))
    }
}

pub struct Node<P> {
    pub id: NodeId,
    pub protocol: Option<P>,
    service: Box<dyn Service<P>>,
    pub clock: Clock,
    /// How long inputs gather before a turn takes them.
    pub gathering: Duration,
    /// When the next turn is.
    pub(super) due: Time,
    pub(super) stops: u32,
    paused_until: Time,
    inbox: Vec<Input<P>>,
    /// The connection to each peer, as far as this node has heard; 0 for none.
    connections: [u32; MAX_NODES],
    /// When each peer sent the latest frame that this node has taken.
    heard_of: [Time; MAX_NODES],
    /// The same for the marks of its disk.
    marked_at: [Time; MAX_NODES],
    /// When it last took a frame of each peer that it is connected to.
    fed_at: BTreeMap<NodeId, Time>,
    flows_due: Time,
    /// The peers whose links may have a backlog, as far as the protocol knows.
    backlogged: Vec<NodeId>,
    idle_turns: u32,
}

impl<P: Protocol> Node<P> {
    pub(super) fn new(id: NodeId) -> Self {
        Self {
            id,
            protocol: None,
            service: Box::new(Direct::default()),
            clock: Clock { origin_ns: 0, speed: 1024, wall_error_ms: 0 },
            gathering: Duration::ZERO,
            due: Time::NEVER,
            stops: 0,
            paused_until: Time(0),
            inbox: Vec::new(),
            connections: [0; MAX_NODES],
            heard_of: [Time(0); MAX_NODES],
            marked_at: [Time(0); MAX_NODES],
            fed_at: BTreeMap::new(),
            flows_due: Time(0),
            backlogged: Vec::new(),
            idle_turns: 0,
        }
    }

    pub fn start(&mut self, protocol: P, service: Box<dyn Service<P>>, now: Time) {
        (self.protocol, self.service) = (Some(protocol), service);
        self.due = now.max(self.paused_until);
    }

    pub(super) fn stop(&mut self) {
        *self = Self { stops: self.stops + 1, ..Self::new(self.id) };
    }

    pub fn pause(&mut self, until: Time) {
        self.paused_until = self.paused_until.max(until);
        self.due = self.due.max(until);
    }

    pub(super) fn enqueue(&mut self, input: Input<P>, now: Time) {
        self.inbox.push(input);
        self.due = self.due.min(now + self.gathering).max(self.paused_until);
    }

    pub(super) fn connection(&self, peer: NodeId) -> Option<u32> {
        self.connections.get(peer.index()).copied().filter(|&connection| connection != 0)
    }

    pub fn is_paused(&self, now: Time) -> bool {
        self.paused_until > now
    }

    pub fn heard_of(&self, peer: NodeId) -> Time {
        self.heard_of[peer.index()]
    }

    pub fn marked_at(&self, peer: NodeId) -> Time {
        self.marked_at[peer.index()]
    }

    pub(super) fn has_input(&self) -> bool {
        !self.inbox.is_empty()
    }

    /// Returns the frames to send, each with its receiver.
    pub(super) fn turn(&mut self, turn: &mut Turn<'_>) -> Result<Vec<(NodeId, Vec<u8>)>> {
        let (id, now, local) = (self.id, turn.now, turn.local());
        let protocol = self.protocol.as_mut().expect("only a running node is due");
        for input in self.inbox.drain(..) {
            match input {
                Input::Frame { from, connection, sent, bytes } => {
                    if self.connections[from.index()] == connection {
                        self.heard_of[from.index()] = sent.max(self.heard_of[from.index()]);
                        self.fed_at.insert(from, now);
                        let (frame, _) = Frame::split(&bytes)?.context("a frame was cut short")?;
                        if frame.kind == OnDisk::KIND {
                            self.marked_at[from.index()] = sent;
                        }
                        turn.trace.frame(now, from, id, frame);
                        protocol.receive(local, from, frame).with_context(|| {
                            format!("a frame from {from} was refused: {}", describe(frame))
                        })?;
                    }
                }
                Input::Connected { peer, connection } => {
                    if std::mem::replace(&mut self.connections[peer.index()], connection) != 0 {
                        protocol.link_changed(local, peer, false);
                    }
                    turn.trace.line(now, format_args!("{id} is connected to {peer}"));
                    protocol.outbox().set_backlog(peer, 0);
                    protocol.link_changed(local, peer, true);
                }
                Input::Disconnected { peer, connection } => {
                    if self.connections[peer.index()] == connection {
                        self.connections[peer.index()] = 0;
                        self.fed_at.remove(&peer);
                        turn.trace.line(now, format_args!("{id} has lost {peer}"));
                        protocol.link_changed(local, peer, false);
                    }
                }
                Input::Submit(number) => {
                    let Turn { clients, trace, .. } = turn;
                    trace.line(now, format_args!("{id} takes {}", clients.describe(number)));
                    self.service.take(number, protocol, turn);
                }
                Input::Call { call, .. } => call(protocol, local),
                Input::Request { .. } => unreachable!("a request enters the history as it arrives"),
            }
        }
        self.service.submit(protocol, turn)?;
        protocol.end_turn(local);
        self.service.observe(protocol, turn);

        let (mut frames, mut replied) = (Vec::new(), Ok(()));
        protocol.outbox().drain(|output| match output {
            Output::Frame { to, pieces } => frames.push((to, pieces.concat())),
            Output::Reply { ticket, result } if ticket.session == OPERATOR => {
                let result = result.map(String::from_utf8_lossy);
                turn.trace.line(now, format_args!("{id} answers the operator: {result:?}"));
            }
            Output::Reply { ticket, result } if replied.is_ok() => {
                replied = self.service.reply(ticket, result, turn);
            }
            Output::Reply { .. } => {}
            Output::Event(event) => self.service.hear(event),
        });
        replied?;
        self.service.flush(turn)?;
        for (to, _) in &frames {
            if !self.backlogged.contains(to) {
                self.backlogged.push(*to);
            }
        }
        Ok(frames)
    }

    /// Tells the protocol how its links are moving, if that is due.
    pub(super) fn report_flows(&mut self, network: &mut Network, now: Time) {
        if now < self.flows_due {
            return;
        }
        self.flows_due = now + FLOW_INTERVAL;
        let protocol = self.protocol.as_mut().expect("only a running node is due");
        for (&peer, fed_at) in &mut self.fed_at {
            // The start of a long frame has arrived.
            let inward = network.link(peer, self.id);
            if inward.lag(now) > inward.delay {
                *fed_at = now;
            }
            let outward = network.link(self.id, peer);
            if outward.is_moving(now) {
                let flow = Flow { exchanged_at: self.clock.read(*fed_at), lag: outward.lag(now) };
                network.longest_lag = network.longest_lag.max(flow.lag);
                protocol.link_flowed(self.clock.read(now), peer, flow);
            }
        }
    }

    /// Tells the protocol what waits for each link. Returns when a busy one next takes a frame, for
    /// which a socket would wake the node.
    pub(super) fn report_backlogs(&mut self, network: &mut Network, now: Time) -> Time {
        let outbox = self.protocol.as_mut().expect("only a running node is due").outbox();
        let mut eased = Time::NEVER;
        self.backlogged.retain(|&peer| {
            let is_connected = self.connections.get(peer.index()).is_some_and(|it| *it != 0);
            let (bytes, next) = if is_connected {
                network.link(self.id, peer).backlog(now)
            } else {
                (0, Time::NEVER)
            };
            outbox.set_backlog(peer, bytes);
            if bytes > 0 && outbox.room(peer) == 0 {
                eased = eased.min(next);
            }
            bytes > 0
        });
        eased
    }

    pub(super) fn plan_turn(&mut self, now: Time, latest: Time, had_input: bool) -> Result<()> {
        let protocol = self.protocol.as_ref().expect("only a running node is due");
        let due = self.clock.when(protocol.deadline()).min(self.service.deadline(self.clock));
        self.due = due.min(latest).max(now);
        self.idle_turns = if had_input || self.due > now { 0 } else { self.idle_turns + 1 };
        ensure!(self.idle_turns < MAX_IDLE_TURNS, "{}'s deadline stays in the past", self.id);
        Ok(())
    }
}
