//! Connections whose other end is not yet known to be a node of this cluster.

use std::collections::BTreeSet;
use std::io;
use std::net::SocketAddr;

use kcensus_codec::frame;
use kcensus_codec::link::{Hello, PREAMBLE, Refusal, read_greeting};
use mio::event::Event;
use tracing::warn;

use super::policy::PATIENCE;
use crate::protocol::{Lineage, NodeId, Time};
use crate::runtime::config::{Config, MAX_NODES, Member};
use crate::runtime::net::{ByteQueue, Io, Listener, Namespace, Source, Stream};
use crate::runtime::tls::{self, PeerTls};
use crate::throttle::Throttle;

/// Beyond this many, the oldest gives way, so that idle strangers cannot lock peers out.
const MAX_STRANGERS: usize = 256;

pub struct Greeter {
    pub own: Hello,
    /// By node number: the round of the latest node that is known to have had it.
    pub rounds: Vec<u32>,
    listed: Vec<NodeId>,
    /// The names of the nodes that the cluster has removed.
    pub removed: BTreeSet<String>,
    listener: Option<Listener>,
    pub tls: Option<PeerTls>,
    /// Those that this node dialled, by node number; then those that it accepted, in a ring.
    slots: Vec<Option<Box<Handshake>>>,
    accepted: usize,
    /// Slots to look at.
    ready: Vec<usize>,
    throttle: Throttle,
}

struct Handshake {
    stream: Stream,
    input: ByteQueue,
    output: ByteQueue,
    expires: Time,
}

/// A connection to a node that has proved itself.
pub struct Greeted {
    pub hello: Hello,
    pub was_dialled: bool,
    pub stream: Stream,
    pub input: ByteQueue,
    pub output: ByteQueue,
}

impl Greeter {
    pub fn new(config: &Config, namespace: &Namespace, io: &Io) -> io::Result<Self> {
        let tls = config.tls.as_ref().map(|files| PeerTls::load(config, files));
        let tls = tls.transpose().map_err(io::Error::other)?;
        let lacks = (tls.is_none() && !config.insecure).then_some("[tls]");
        let bind =
            |address| namespace.within(|| Listener::bind(address, lacks, Source::PeerListener, io));
        let listener = config.listen.peers.as_ref().map(bind).transpose()?;
        let own = Hello {
            cluster: config.cluster.clone(),
            shard_seed: config.shard_seed,
            node: config.me().0,
            name: config.name.clone(),
            address: config.member().addr.clone().map(String::from).unwrap_or_default(),
            round: config.member().round,
            lineage: Lineage::NONE,
        };
        let mut rounds = vec![0; MAX_NODES];
        config.nodes.iter().for_each(|node| rounds[usize::from(node.id)] = node.round);
        let listed = config.nodes.iter().map(|node| NodeId(node.id)).collect();
        let slots = std::iter::repeat_with(|| None).take(MAX_NODES + MAX_STRANGERS).collect();
        let (removed, ready, throttle) = Default::default();
        Ok(Self {
            own,
            rounds,
            listed,
            removed,
            listener,
            tls,
            slots,
            accepted: 0,
            ready,
            throttle,
        })
    }

    pub fn address(&self) -> io::Result<Option<SocketAddr>> {
        self.listener.as_ref().map(Listener::address).transpose()
    }

    pub fn is_listed(&self, node: NodeId) -> bool {
        self.listed.contains(&node)
    }

    pub fn notice(&mut self, source: Source, event: &Event) {
        if let Source::Handshake(slot) = source {
            self.slots[slot].iter_mut().for_each(|handshake| handshake.stream.notice(event));
            self.ready.push(slot);
        } else {
            self.listener.iter_mut().for_each(Listener::notice);
        }
    }

    pub fn deadline(&self) -> Time {
        let has_callers = self.listener.as_ref().is_some_and(Listener::is_ready);
        if has_callers || !self.ready.is_empty() { Time(0) } else { Time::NEVER }
    }

    pub fn tick(&mut self, now: Time) {
        self.listener.iter_mut().for_each(Listener::tick);
        let expired = |slot: &usize| self.slots[*slot].as_ref().is_some_and(|h| h.expires <= now);
        self.ready.extend((0..self.slots.len()).filter(expired));
    }

    pub fn dial(
        &mut self,
        node: NodeId,
        name: &str,
        address: SocketAddr,
        now: Time,
        io: &Io,
    ) -> io::Result<()> {
        let identity = tls::identity(&self.own.cluster, node.0, name);
        let tls = self.tls.as_ref().map(|tls| tls.dial(identity)).transpose()?;
        let stream = Stream::dial(address, tls, Source::Handshake(node.index()), io)?;
        let mut handshake = Handshake::new(stream, now);
        handshake.say(&self.own);
        self.slots[node.index()] = Some(handshake);
        Ok(())
    }

    /// Takes this turn's share of the callers.
    pub fn accept(&mut self, now: Time, io: &Io) {
        for connection in self.listener.iter_mut().flat_map(Listener::accept) {
            self.accepted = (self.accepted + 1) % MAX_STRANGERS;
            let slot = MAX_NODES + self.accepted;
            let tls = self.tls.as_ref().map(PeerTls::accept).transpose();
            let stream =
                tls.and_then(|tls| Stream::new(connection, tls, Source::Handshake(slot), io));
            self.slots[slot] = stream.ok().map(|stream| Handshake::new(stream, now));
        }
    }

    /// The next connection that is made, or the next dialled node that failed, and why.
    pub fn advance(
        &mut self,
        now: Time,
        names: &[Option<String>],
        io: &mut Io,
    ) -> Option<Result<Greeted, (NodeId, String)>> {
        while let Some(slot) = self.ready.pop() {
            let Some(mut handshake) = self.slots[slot].take() else { continue };
            let dialled = (slot < MAX_NODES).then_some(NodeId(slot as u8));
            let verdict = handshake.step(now, io).and_then(|hello| {
                let check = |hello| self.check(hello, &handshake.stream, dialled, names);
                hello.map(check).transpose()
            });
            match (verdict, dialled) {
                (Ok(None), _) => self.slots[slot] = Some(handshake),
                (Ok(Some(hello)), _) => {
                    if dialled.is_none() {
                        handshake.say(&self.own);
                    }
                    let Handshake { stream, input, output, .. } = *handshake;
                    let was_dialled = dialled.is_some();
                    return Some(Ok(Greeted { hello, was_dialled, stream, input, output }));
                }
                (Err(reason), Some(node)) => return Some(Err((node, reason))),
                (Err(reason), None) => self.refuse(*handshake, reason, now, io),
            }
        }
        None
    }

    fn check(
        &self,
        hello: Hello,
        stream: &Stream,
        dialled: Option<NodeId>,
        names: &[Option<String>],
    ) -> Result<Hello, String> {
        let Hello { cluster, shard_seed, node, name, .. } = &hello;
        let identity = tls::identity(&self.own.cluster, *node, name);
        let namesake = names.iter().position(|known| known.as_ref() == Some(name));
        let holder = names.get(usize::from(*node));
        // This node may not have heard that the id's last holder was removed.
        let is_successor = *node != self.own.node
            && self.rounds.get(usize::from(*node)).is_some_and(|it| hello.round > *it);
        Err(if *cluster != self.own.cluster {
            format!("{name:?} belongs to another cluster, {cluster:?}")
        } else if stream.tls().is_some_and(|connection| !tls::proves(connection, identity)) {
            format!("the certificate is not that of {name:?} with id {node}")
        } else if let Err(error) = self.check_trust(stream) {
            error
        } else if self.removed.contains(name) {
            format!("{name:?} was removed from the cluster")
        } else if *shard_seed != self.own.shard_seed {
            format!("{name:?} has another `shard_seed`")
        } else if holder.is_none()
            || dialled.is_none() && member_of(&hello).rank() <= member_of(&self.own).rank()
        {
            format!("{name:?} has id {node}, and id {} takes calls from higher ids", self.own.node)
        } else if dialled.is_some_and(|dialled| dialled.0 != *node) {
            format!("{name:?} answered at that address")
        } else if let Some(Some(holder)) =
            holder.filter(|_| !is_successor && namesake != Some(usize::from(*node)))
        {
            format!("{name:?} claims id {node}, which is {holder:?}'s")
        } else if let Some(id) = namesake.filter(|id| *id != usize::from(*node)) {
            format!("{name:?} claims id {node}, but has id {id}")
        } else if let Err(reason) = self.own.lineage.meet(hello.lineage) {
            format!("{name:?} {reason}")
        } else {
            return Ok(hello);
        })
    }

    /// A handshake goes by the authorities of its start, and a reload may have changed them since.
    pub fn check_trust(&self, stream: &Stream) -> Result<(), String> {
        let Some((tls, connection)) = self.tls.as_ref().zip(stream.tls()) else { return Ok(()) };
        tls.check(connection).map_err(|error| format!("its certificate is no longer good: {error}"))
    }

    fn refuse(&mut self, mut handshake: Handshake, reason: String, now: Time, io: &mut Io) {
        if self.throttle.allows(now) {
            warn!(from = %handshake.stream.remote(), reason, "refused a peer connection");
        }
        handshake.say(&Refusal { reason });
        handshake.stream.close_with(handshake.output.as_slice(), io);
    }
}

pub fn member_of(Hello { node, name, address, round, .. }: &Hello) -> Member {
    Member { id: *node, name: name.clone(), addr: address.parse().ok(), round: *round }
}

impl Handshake {
    fn new(stream: Stream, now: Time) -> Box<Self> {
        let (input, output) = Default::default();
        Box::new(Self { stream, input, output, expires: now + PATIENCE })
    }

    fn say(&mut self, greeting: &impl frame::Body) {
        self.output.back().extend_from_slice(&PREAMBLE);
        frame::encode(greeting, self.output.back());
    }

    /// Reads, a second time if the other end has hung up, and then writes.
    fn step(&mut self, now: Time, io: &mut Io) -> Result<Option<Hello>, String> {
        for _ in 0..2 {
            let fresh = self.stream.receive(io).map_err(|error| error.to_string())?;
            self.input.back().extend_from_slice(fresh);
            let greeting = read_greeting(self.input.as_slice());
            if let Some((hello, bytes)) = greeting.map_err(|error| error.to_string())? {
                self.input.consume(bytes);
                return Ok(Some(hello));
            }
        }
        let sent = self.stream.send(self.output.as_slice(), io);
        self.output.consume(sent.map_err(|error| error.to_string())?);
        if now < self.expires { Ok(None) } else { Err("no greeting in time".into()) }
    }
}
