//! Connections to the other nodes: one to each, which the newer node dials.
//!
//! A `link` carries two channels over its connection, from `outbound` to `inbound`. Its `gauge` measures
//! it, `congestion` control follows from that, and so does whether the `copier` sends urgent frames
//! by the `shortcut` too.

mod access;
mod congestion;
mod copier;
mod datagrams;
mod dialer;
mod emulation;
mod gauge;
mod greeter;
mod inbound;
mod joining;
mod link;
mod outbound;
mod policy;
mod roster;
mod seal;
mod shortcut;
#[cfg(test)]
mod tests;

use std::io;
use std::sync::Arc;

use mio::Waker;
use mio::event::Event;
use tracing::{info, warn};

use super::config::{Config, MAX_NODES, Member};
use super::net::{Io, Namespace, Source};
use super::report::Traffic;
use crate::protocol::{NodeId, Protocol, Status, Time};
use datagrams::Datagrams;
use dialer::Dialer;
pub use emulation::Condition;
use emulation::Emulator;
use greeter::{Greeted, Greeter, member_of};
use link::Link;
use roster::Roster;

pub struct Peers {
    me: NodeId,
    /// By node number.
    links: Vec<Option<Link>>,
    /// The nodes that have a link, so that a turn need not look at every number.
    linked: Vec<NodeId>,
    /// By node number: from the config, or from the node's own greeting.
    names: Vec<Option<String>>,
    namespace: Namespace,
    greeter: Greeter,
    /// The connections that wait until this node has a lineage, and since when.
    waiting: Vec<(Time, Greeted)>,
    dialer: Dialer,
    datagrams: Datagrams,
    /// A link has lately lost a packet, so the others may too.
    lossy_until: Time,
    /// Until then, a replica that was just removed keeps its link.
    farewell_until: Time,
    emulator: Option<Emulator>,
    /// A gateway's.
    roster: Option<Roster>,
}

impl Peers {
    pub fn new(config: &Config, waker: Arc<Waker>, io: &Io) -> io::Result<Self> {
        let mut names = vec![None; MAX_NODES];
        for node in &config.nodes {
            names[usize::from(node.id)] = Some(node.name.clone());
        }
        let namespace = config.emulation.as_ref().and_then(|it| it.namespace.as_deref());
        let namespace = Namespace::open(namespace)?;
        let greeter = Greeter::new(config, &namespace, io)?;
        let mut peers = Self {
            me: config.me(),
            links: std::iter::repeat_with(|| None).take(MAX_NODES).collect(),
            linked: Vec::new(),
            names,
            datagrams: Datagrams::new(config.me(), greeter.address()?, &namespace, io),
            lossy_until: Time(0),
            farewell_until: Time(0),
            namespace,
            greeter,
            waiting: Vec::new(),
            dialer: Dialer::new(config, waker)?,
            emulator: config.emulation.clone().map(Emulator::new),
            roster: None,
        };
        let roster = config.member().is_gateway().then(|| Roster::open(config)).transpose()?;
        roster.iter().flat_map(Roster::removed).for_each(|name| peers.refuse(name));
        roster.iter().flat_map(Roster::replicas).for_each(|replica| peers.learn(replica.clone()));
        Ok(Self { roster, ..peers })
    }

    pub fn notice(&mut self, source: Source, event: &Event) {
        match source {
            Source::Peer(node) => self.links[node].iter_mut().for_each(|link| link.notice(event)),
            Source::Datagrams(port) => self.datagrams.notice(port),
            _ => self.greeter.notice(source, event),
        }
    }

    /// When a turn is next needed; in the past if there is work now.
    pub fn deadline(&self) -> Time {
        if self.datagrams.is_readable() {
            return Time(0);
        }
        let links = self.linked.iter().filter_map(|node| self.links[node.index()].as_ref());
        links
            .map(Link::deadline)
            .fold(self.greeter.deadline().min(self.dialer.deadline()), Time::min)
    }

    /// Makes connections, and hands the protocol every frame that is due.
    pub fn receive(&mut self, now: Time, protocol: &mut impl Protocol, io: &mut Io) {
        self.join(now, protocol, io);
        while let Some((node, name, address)) = self.dialer.next_call(now) {
            let dial = || self.greeter.dial(node, &name, address, now, io);
            if let Err(error) = self.namespace.within(dial) {
                self.dialer.failed(node, &error.to_string(), now);
            }
        }
        self.greeter.accept(now, io);
        while let Some(outcome) = self.greeter.advance(now, &self.names, io) {
            match outcome {
                Ok(greeted) => self.on_greeted(greeted, now, protocol, io),
                Err((node, reason)) => self.dialer.failed(node, &reason, now),
            }
        }
        self.join(now, protocol, io);
        for node in &self.linked {
            let Some(link) = &mut self.links[node.index()] else { continue };
            link.receive(now, protocol, io);
            if let Some(flow) = link.measure(now, now < self.lossy_until) {
                protocol.link_flowed(now, *node, flow);
                let lossy_until = link.lost_at().map_or(Time(0), |at| at + policy::LOSSY_FOR);
                self.lossy_until = self.lossy_until.max(lossy_until);
            }
        }
        if self.datagrams.is_readable() {
            self.receive_datagrams(now, protocol, io);
        }
    }

    fn receive_datagrams(&mut self, now: Time, protocol: &mut impl Protocol, io: &mut Io) {
        let mut buffer = [0; policy::DATAGRAM_BYTES];
        for _ in 0..policy::DATAGRAMS_PER_TURN {
            let Some((datagram, source)) = self.datagrams.receive(&mut buffer) else { return };
            let link = seal::sender(datagram).and_then(|node| self.links.get_mut(node.index()));
            if let Some(Some(link)) = link {
                link.receive_datagram((datagram, source), now, protocol, &mut io.work);
            }
        }
    }

    /// Queues a frame, which is lost if there is no link.
    pub fn send(&mut self, to: NodeId, frame: [&[u8]; 3], io: &mut Io) {
        if let Some(Some(link)) = self.links.get_mut(to.index()) {
            io.work.frames_sent += 1;
            io.work.bytes_sent += frame.iter().map(|piece| piece.len() as u64).sum::<u64>();
            link.queue(frame, io);
        }
    }

    /// Writes to each peer that has something queued, and tells the protocol what is left. Says
    /// whether it was told of a loss too.
    pub fn flush(&mut self, now: Time, protocol: &mut impl Protocol, io: &mut Io) -> bool {
        let mut lost = Vec::new();
        for node in &self.linked {
            let Some(link) = &mut self.links[node.index()] else { continue };
            let outcome = link.flush(now, &mut self.datagrams, io);
            lost.extend(outcome.err().map(|reason| (*node, reason)));
            protocol.outbox().set_backlog(*node, link.queued_bytes());
        }
        for (node, reason) in &lost {
            self.drop_link(*node, reason, now, protocol);
        }
        !lost.is_empty()
    }

    pub fn tick(&mut self, now: Time, status: &Status) {
        self.greeter.tick(now);
        self.links.iter_mut().flatten().for_each(|link| link.tick(now, &mut self.datagrams));
        let cards = status.members.iter().filter_map(|(node, card)| Member::from_card(*node, card));
        cards.for_each(|replica| self.learn(replica));
    }

    /// Forgets who had a replica's number in an earlier round. Returns whether no other node has it now.
    fn make_way(&mut self, replica: &Member) -> bool {
        let (node, round) = (NodeId(replica.id), replica.round);
        if round > self.greeter.rounds[node.index()] && node != self.me && !self.is_linked(node) {
            self.greeter.rounds[node.index()] = round;
            self.names[node.index()].take().iter().for_each(|name| self.dialer.forget(name));
        }
        self.names[node.index()].as_ref().is_none_or(|name| *name == replica.name)
    }

    /// Takes note of a replica that the config may not list.
    fn learn(&mut self, replica: Member) {
        if self.was_removed(&replica.name) || !self.make_way(&replica) {
            return;
        }
        self.names[usize::from(replica.id)].get_or_insert_with(|| replica.name.clone());
        self.dialer.add(&replica);
        if let Some(roster) = &mut self.roster {
            roster.remember(replica);
        }
    }

    /// A linked node's name and address. The cluster keeps it for the nodes whose configs lack them.
    pub fn card(&self, node: NodeId) -> Option<String> {
        Some(member_of(self.links[node.index()].as_ref()?.peer()).card())
    }

    pub fn name(&self, node: NodeId) -> String {
        self.names.get(node.index()).cloned().flatten().unwrap_or_else(|| node.to_string())
    }

    pub fn find(&self, name: &str) -> Result<NodeId, String> {
        let found = self.known().find(|node| self.names[node.index()].as_deref() == Some(name));
        found.ok_or_else(|| {
            format!("no node is named {name:?} here; a new one must be started first")
        })
    }

    /// Every node whose name is known, this one too.
    pub fn known(&self) -> impl Iterator<Item = NodeId> {
        (0..).zip(&self.names).filter(|(_, name)| name.is_some()).map(|(id, _)| NodeId(id))
    }

    pub fn is_linked(&self, node: NodeId) -> bool {
        self.linked.contains(&node)
    }

    pub fn traffic(&self, node: NodeId) -> Option<Traffic> {
        self.links[node.index()].as_ref().map(Link::traffic)
    }

    /// Changes the emulated link to a node.
    pub fn emulate(&mut self, node: NodeId, condition: Condition) -> Result<(), String> {
        let name = &self.name(node);
        let emulator = self.emulator.as_mut().ok_or("this node's config has no [emulation]")?;
        emulator.change(name, condition);
        info!(peer = name, ?condition, "emulated link changed");
        self.links[node.index()].iter_mut().for_each(|link| link.emulate(emulator.wire(name)));
        Ok(())
    }

    fn adopt(&mut self, greeted: Greeted, now: Time, protocol: &mut impl Protocol, io: &mut Io) {
        let (node, name) = (NodeId(greeted.hello.node), greeted.hello.name.clone());
        let wire = self.emulator.as_ref().map(|emulator| emulator.wire(&name));
        if wire.as_ref().is_some_and(|wire| wire.is_cut()) {
            return self.dialer.failed(node, "the emulated link is cut", now);
        }
        let member = member_of(&greeted.hello);
        let remote = (greeted.stream.remote(), greeted.was_dialled);
        let port = self.datagrams.port_for(remote, &self.namespace, io);
        let link = match Link::new(greeted, (wire, port), now, io) {
            Ok(link) => link,
            Err(error) => return self.dialer.failed(node, &error.to_string(), now),
        };
        if self.is_linked(node) {
            self.drop_link(node, "it connected again", now, protocol);
        }
        self.make_way(&member);
        info!(peer = name, "link up");
        self.names[node.index()] = Some(name);
        self.links[node.index()] = Some(link);
        self.linked.push(node);
        self.dialer.connected(node, now);
        protocol.link_changed(now, node, true);
    }

    fn drop_link(&mut self, node: NodeId, reason: &str, now: Time, protocol: &mut impl Protocol) {
        warn!(peer = self.name(node), reason, "link down");
        self.links[node.index()] = None;
        self.linked.retain(|other| *other != node);
        self.dialer.lost(node, now);
        if node.is_gateway() && !self.greeter.is_listed(node) {
            self.names[node.index()] = None;
        }
        self.free_number(node);
        protocol.outbox().set_backlog(node, 0);
        protocol.link_changed(now, node, false);
    }
}
