//! Connections to the other nodes: one to each, which the node with the higher number dials.

mod dialer;
mod emulation;
mod greeter;
mod link;
mod roster;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use kcensus_codec::link::Hello;
use mio::Waker;
use mio::event::Event;
use tracing::{info, warn};

use super::config::{Config, MAX_NODES, Member};
use super::net::{Io, Source};
use crate::protocol::{NodeId, Protocol, Status, Time};
use dialer::Dialer;
pub use emulation::Condition;
use emulation::Emulator;
use greeter::{Greeted, Greeter};
use link::Link;
use roster::Roster;

pub struct Peers {
    /// By node number.
    links: Vec<Option<Link>>,
    /// The nodes that have a link, so that a turn need not look at every number.
    linked: Vec<NodeId>,
    /// By node number: from the config, or from the node's own greeting.
    names: Vec<Option<String>>,
    greeter: Greeter,
    dialer: Dialer,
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
        let mut peers = Self {
            links: std::iter::repeat_with(|| None).take(MAX_NODES).collect(),
            linked: Vec::new(),
            names,
            greeter: Greeter::new(config, io)?,
            dialer: Dialer::new(config, waker)?,
            emulator: config.emulation.clone().map(Emulator::new),
            roster: None,
        };
        let roster = config.member().is_gateway().then(|| Roster::open(config)).transpose()?;
        roster.iter().flat_map(Roster::replicas).for_each(|replica| peers.learn(replica.clone()));
        Ok(Self { roster, ..peers })
    }

    pub fn notice(&mut self, source: Source, event: &Event) {
        match source {
            Source::Peer(node) => self.links[node].iter_mut().for_each(|link| link.notice(event)),
            _ => self.greeter.notice(source, event),
        }
    }

    /// When a turn is next needed; in the past if there is work now.
    pub fn deadline(&self) -> Time {
        let links = self.linked.iter().filter_map(|node| self.links[node.index()].as_ref());
        links
            .map(Link::deadline)
            .fold(self.greeter.deadline().min(self.dialer.deadline()), Time::min)
    }

    /// Makes connections, and hands the protocol every frame that is due.
    pub fn receive(&mut self, now: Time, protocol: &mut impl Protocol, io: &mut Io) {
        while let Some((node, name, address)) = self.dialer.next_call(now) {
            if let Err(error) = self.greeter.dial(node, &name, address, now, io) {
                self.dialer.failed(node, &error.to_string(), now);
            }
        }
        self.greeter.accept(now, io);
        while let Some(outcome) = self.greeter.advance(now, &self.names, io) {
            match outcome {
                Ok(greeted) => self.adopt(greeted, now, protocol, io),
                Err((node, reason)) => self.dialer.failed(node, &reason, now),
            }
        }
        for node in &self.linked {
            let Some(link) = &mut self.links[node.index()] else { continue };
            link.receive(now, protocol, io);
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
            lost.extend(link.flush(now, io).err().map(|reason| (*node, reason)));
            protocol.outbox().set_backlog(*node, link.queued_bytes());
        }
        for (node, reason) in &lost {
            self.drop_link(*node, reason, now, protocol);
        }
        !lost.is_empty()
    }

    pub fn tick(&mut self, now: Time, status: &Status) {
        self.greeter.tick(now);
        self.links.iter_mut().flatten().for_each(|link| link.tick(now));
        for (node, card) in &status.members {
            if let Some((name, address)) = card.rsplit_once(' ') {
                self.learn(Member { id: node.0, name: name.into(), addr: address.parse().ok() });
            }
        }
    }

    /// Takes note of a replica that the config may not list.
    fn learn(&mut self, replica: Member) {
        self.names[usize::from(replica.id)].get_or_insert_with(|| replica.name.clone());
        self.dialer.add(NodeId(replica.id), &replica.name, replica.addr.clone());
        if let Some(roster) = &mut self.roster {
            roster.remember(replica);
        }
    }

    /// A linked node's name and address. The cluster keeps it for the nodes whose configs lack them.
    pub fn card(&self, node: NodeId) -> Option<String> {
        let Hello { name, address, .. } = self.links[node.index()].as_ref()?.peer();
        Some(format!("{name} {address}"))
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
        let link = match Link::new(greeted, wire, now, io) {
            Ok(link) => link,
            Err(error) => return self.dialer.failed(node, &error.to_string(), now),
        };
        if self.is_linked(node) {
            self.drop_link(node, "it connected again", now, protocol);
        }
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
        protocol.outbox().set_backlog(node, 0);
        protocol.link_changed(now, node, false);
    }
}

/// How long a greeting may take, and a link stay silent or take nothing, before it is given up.
const PATIENCE: Duration = Duration::from_secs(5);
