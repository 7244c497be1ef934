//! Nodes of any [`Protocol`], their network and their clients, in virtual time.
//!
//! Left alone it has no faults, and handling a message takes no time.

mod ask;
mod clients;
mod direct;
mod label;
mod ledger;
mod network;
mod node;
mod recorder;
mod registers;
mod service;

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fmt;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use kcensus_codec::frame::PREFIX_BYTES;
use kcensus_engine::ShardId;
use kcensus_engine::protocol::{Channel, Lineage, NodeId, Order, Protocol, Time};

pub use ask::{Ask, RedisAsk};
pub use clients::{Call, Clients, End, OPERATOR, Submission};
pub use direct::Direct;
pub use label::{Label, Purpose, REPLY_END, split_tag};
pub use ledger::{Execution, Ledger, rank};
pub use network::Network;
use node::Input;
pub use node::{Clock, Node};
pub use recorder::{Recorded, Recorder};
pub(super) use registers::decode_replies;
pub use registers::{Registers, Values};
pub use service::{Service, Turn};

use super::trace::Trace;
use crate::check::{self, Operation};

/// Node ids are below this.
const MAX_NODES: usize = 128;

pub struct World<P> {
    now: Time,
    /// Inputs on their way, by time of arrival and then of sending.
    arrivals: BinaryHeap<Reverse<(Time, u64, usize)>>,
    parcels: Vec<Option<(NodeId, Input<P>)>>,
    free_parcels: Vec<usize>,
    sent: u64,
    nodes: Vec<Node<P>>,
    places: [u8; MAX_NODES],
    /// The pairs that dial each other in vain, since neither has a lineage.
    strangers: Vec<[NodeId; 2]>,
    pub(crate) network: Network,
    pub(super) clients: Clients,
    pub(super) ledger: Ledger,
    pub(super) trace: Trace,
}

impl<P: Protocol<Machine = Registers>> World<P> {
    /// Starts `nodes`, numbered from 0, and connects each pair. `delay` is one way. Sessions keep
    /// their order on each shard.
    pub fn new(nodes: Vec<P>, delay: impl Fn(NodeId, NodeId) -> Duration) -> Self {
        let ids: Vec<_> = (0..nodes.len() as u8).map(NodeId).collect();
        let mut world = Self::stopped(&ids, delay, 0);
        world.clients.order = Order::Shard;
        for (&id, protocol) in ids.iter().zip(nodes) {
            world.node_mut(id).start(protocol, Box::new(Direct::default()), Time(0));
            ids[..id.index()].iter().for_each(|&peer| world.connect(id, peer));
        }
        world
    }

    /// Runs up to `until`, checking that replicas agree and that no command runs twice.
    pub fn run_until(&mut self, until: Time) -> Result<()> {
        while let Some(id) = self.step(until)? {
            let (Some(node), ledger) = self.protocol_and_ledger(id) else { continue };
            ledger.sighted(node.machine().take_sightings());
            node.machine().take_executions().iter().try_for_each(|it| ledger.executed(id, it))?;
        }
        Ok(())
    }

    /// Checks that the history could be that of one server, and that no refused command ran.
    pub fn check_history(&self) -> Result<()> {
        self.ledger.check_refusals(&self.clients.refused)?;
        let rank = |place, key| self.rank(place as u32, registers::shard_of(key));
        Ok(check::witnessed(self.history(), self.clients.order, rank)?)
    }
}

impl<P: Protocol> World<P> {
    /// Nodes that have yet to start.
    pub(super) fn stopped(
        ids: &[NodeId],
        delay: impl Fn(NodeId, NodeId) -> Duration,
        seed: u64,
    ) -> Self {
        let mut places = [u8::MAX; MAX_NODES];
        (0..).zip(ids).for_each(|(place, id)| places[id.index()] = place);
        Self {
            now: Time(0),
            arrivals: BinaryHeap::new(),
            parcels: Vec::new(),
            free_parcels: Vec::new(),
            sent: 0,
            nodes: ids.iter().map(|&id| Node::new(id)).collect(),
            places,
            strangers: Vec::new(),
            network: Network::new(ids, delay, seed),
            clients: Clients::default(),
            ledger: Ledger::default(),
            trace: Trace::default(),
        }
    }

    pub fn now(&self) -> Time {
        self.now
    }

    /// The node's protocol, unless it is down.
    pub fn protocol(&self, id: NodeId) -> Option<&P> {
        self.node(id).protocol.as_ref()
    }

    /// Has a client of `node` make a request at time `at`. Keys are below 2^24.
    pub fn submit(&mut self, at: Time, node: NodeId, session: u32, ask: Ask) {
        self.post(at, node, Input::Request { session, ask });
    }

    /// What clients have seen, by time of call.
    pub fn history(&self) -> &[Operation] {
        self.clients.history()
    }

    /// How many requests wait for a reply.
    pub fn unanswered(&self) -> usize {
        self.clients.unanswered()
    }

    /// Where a write came in a shard's order, or the run of a read whose reply its client got.
    pub(super) fn rank(&self, request: u32, shard: ShardId) -> Option<u64> {
        self.ledger.rank(request, self.clients.served.get(&request).copied(), shard)
    }

    /// Runs up to the end of the next turn, and says whose it was; `None` once `until` has come.
    pub(super) fn step(&mut self, until: Time) -> Result<Option<NodeId>> {
        let turns = self.nodes.iter().map(|node| (node.due, node.id));
        let mut turn = turns.min().context("a world has nodes")?;
        while let Some(&Reverse((at, _, parcel))) = self.arrivals.peek()
            && at <= turn.0.min(until)
        {
            self.arrivals.pop();
            self.now = at;
            self.free_parcels.push(parcel);
            let (id, input) = self.parcels[parcel].take().expect("a parcel arrives once");
            self.arrive(id, input);
            turn = turn.min((self.node(id).due, id));
        }
        let (due, id) = turn;
        self.now = self.now.max(due.min(until));
        if due > until {
            return Ok(None);
        }
        self.take_turn(id).with_context(|| format!("in a turn of {id}"))?;
        Ok(Some(id))
    }

    fn arrive(&mut self, id: NodeId, mut input: Input<P>) {
        let now = self.now;
        let is_lost = match input {
            Input::Frame { from, connection, .. } | Input::Connected { peer: from, connection } => {
                !self.network.carries(from, id, connection, now)
            }
            Input::Call { stops, .. } => stops != self.node(id).stops,
            _ => false,
        };
        if is_lost || self.protocol(id).is_none() {
            return;
        }
        if let Input::Request { session, ask } = input {
            input = Input::Submit(self.clients.call(now, id, session, ask));
        }
        self.node_mut(id).enqueue(input, now);
    }

    fn take_turn(&mut self, id: NodeId) -> Result<()> {
        let node = &mut self.nodes[usize::from(self.places[id.index()])];
        node.report_flows(&mut self.network, self.now);
        let (clients, trace) = (&mut self.clients, &mut self.trace);
        let (now, longest_lag) = (self.now, self.network.longest_lag);
        let turn = &mut Turn { node: id, now, clock: node.clock, longest_lag, clients, trace };
        let had_input = node.has_input();
        for (to, bytes) in node.turn(turn)? {
            self.send(id, to, bytes)?;
        }
        let node = &mut self.nodes[usize::from(self.places[id.index()])];
        let eased = node.report_backlogs(&mut self.network, self.now);
        node.plan_turn(self.now, eased, had_input)
    }

    fn send(&mut self, from: NodeId, to: NodeId, bytes: Vec<u8>) -> Result<()> {
        let Some(connection) = self.node(from).connection(to) else { return Ok(()) };
        let (sent, limit) = (self.now, self.network.queue_limits[usize::from(to.is_gateway())]);
        let channel = Channel::of(bytes[PREFIX_BYTES], bytes.len() > self.network.quantum_bytes);
        if let Some(at) = self.network.send(from, to, (connection, channel, bytes.len()), sent) {
            self.post(at, to, Input::Frame { from, connection, sent, bytes });
        }
        let link = self.network.link(from, to);
        let (queued, _) = link.backlog(sent);
        ensure!(!link.exceeds(limit), "{queued} bytes wait for the link to {to}");
        Ok(())
    }

    /// Connects two nodes, unless they are connected, one is down, or their lineages do not meet.
    pub(super) fn connect(&mut self, a: NodeId, b: NodeId) {
        let [Some(one), Some(other)] = [a, b].map(|id| self.protocol(id).map(P::lineage)) else {
            return;
        };
        let Ok(lineage) = one.meet(other) else {
            return self.strangers.extend((one == Lineage::NONE).then_some([a, b]));
        };
        if one != other {
            let blank = if one == Lineage::NONE { a } else { b };
            self.node_mut(blank).protocol.iter_mut().for_each(|it| it.join(lineage));
            let waiting: Vec<_> = self.strangers.extract_if(.., |it| it.contains(&blank)).collect();
            waiting.into_iter().for_each(|[a, b]| self.connect(a, b));
        }
        let Some(connection) = self.network.connect(a, b) else { return };
        for (peer, to) in [(a, b), (b, a)] {
            if let Some(at) =
                self.network.send(peer, to, (connection, Channel::Urgent, 0), self.now)
            {
                self.post(at, to, Input::Connected { peer, connection });
            }
        }
    }

    /// Breaks a connection. Each end hears of it within `notice`.
    pub(crate) fn disconnect(&mut self, a: NodeId, b: NodeId, notice: Duration) {
        self.strangers.retain(|pair| *pair != [a, b] && *pair != [b, a]);
        for (peer, to) in [(a, b), (b, a)] {
            if let Some((connection, heard)) = self.network.cut(peer, to, self.now, notice) {
                self.post(heard, to, Input::Disconnected { peer, connection });
            }
        }
    }

    /// Stops a node at once. What it has sent may still arrive.
    pub(super) fn stop(&mut self, id: NodeId, notice: Duration) {
        self.node_mut(id).stop();
        self.clients.abandon(id);
        for peer in self.ids().into_iter().filter(|&peer| peer != id) {
            self.disconnect(id, peer, notice);
            self.network.drop_in_flight(peer, id);
        }
    }

    /// Has `call` made in a turn of the node at `at`, unless it has stopped by then.
    pub(super) fn call(&mut self, at: Time, id: NodeId, call: impl FnOnce(&mut P, Time) + 'static) {
        let stops = self.node(id).stops;
        self.post(at, id, Input::Call { stops, call: Box::new(call) });
    }

    pub(super) fn protocol_and_ledger(&mut self, id: NodeId) -> (Option<&mut P>, &mut Ledger) {
        (self.nodes[usize::from(self.places[id.index()])].protocol.as_mut(), &mut self.ledger)
    }

    fn post(&mut self, at: Time, to: NodeId, input: Input<P>) {
        let parcel = self.free_parcels.pop().unwrap_or_else(|| {
            self.parcels.push(None);
            self.parcels.len() - 1
        });
        self.parcels[parcel] = Some((to, input));
        self.sent += 1;
        self.arrivals.push(Reverse((at.max(self.now), self.sent, parcel)));
    }

    /// Each with its sender and its receiver.
    #[cfg(test)]
    pub(super) fn frames_in_flight(&self) -> impl Iterator<Item = (NodeId, NodeId, &[u8])> {
        self.parcels.iter().flatten().filter_map(|(to, input)| match input {
            Input::Frame { from, bytes, .. } => Some((*from, *to, &bytes[..])),
            _ => None,
        })
    }

    pub(super) fn note(&mut self, what: fmt::Arguments<'_>) {
        self.trace.line(self.now, what);
    }

    pub(super) fn ids(&self) -> Vec<NodeId> {
        self.nodes.iter().map(|node| node.id).collect()
    }

    pub(super) fn node(&self, id: NodeId) -> &Node<P> {
        &self.nodes[usize::from(self.places[id.index()])]
    }

    pub(crate) fn node_mut(&mut self, id: NodeId) -> &mut Node<P> {
        &mut self.nodes[usize::from(self.places[id.index()])]
    }
}
