//! What goes wrong during a run.

use std::time::Duration;

use kcensus_engine::protocol::{Admin, NodeId, Protocol, Ticket};
use rand::Rng;
use rand::seq::IndexedRandom;

use super::cluster::{Cluster, Event};
use super::member::{Machine, Member};
use super::scenario::{pick, up_to};
use super::world::OPERATOR;
use crate::disk::{self, Harm};

pub const LONGEST_OUTAGE: Duration = Duration::from_millis(1_500);
const LONGEST_NOTICE: Duration = Duration::from_millis(300);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// A connection breaks, and is made again.
    Break,
    /// All of a node's connections do.
    Isolate,
    /// One direction of a link delivers nothing for a while, so that a live peer is suspected.
    Stall,
    /// So do all links from some nodes to the rest, and perhaps back.
    Partition,
    /// Some of a node's links [stay down](super::cuts).
    Cut,
    /// A link's latency changes for good.
    Shift,
    Pause,
    /// A disk finishes no write for a while, or until its node is healed.
    StallDisk,
    /// A wall clock is set wrong, or right again. Only a minority of the replicas' are ever wrong.
    JumpClock,
    /// A process dies, perhaps in the middle of a write. In memory mode it loses its state.
    Crash,
    /// Every machine loses power at once.
    Blackout,
    Wipe,
    /// A disk is swapped for an empty one, and later put back.
    SwapDisk,
    /// An [older copy](super::rollback) of a disk is put back.
    RollBack,
    /// A file of a stopped node is damaged.
    Damage,
    /// An operator changes the objective or the backup setting, and so the table.
    ChangeSettings,
    ChangeMembers,
}

impl Fault {
    pub const ALL: [Self; 17] = [
        Self::Break,
        Self::Isolate,
        Self::Stall,
        Self::Partition,
        Self::Cut,
        Self::Shift,
        Self::Pause,
        Self::StallDisk,
        Self::JumpClock,
        Self::Crash,
        Self::Blackout,
        Self::Wipe,
        Self::SwapDisk,
        Self::RollBack,
        Self::Damage,
        Self::ChangeSettings,
        Self::ChangeMembers,
    ];

    /// Whether it delays frames without losing them.
    pub fn holds_frames(&self) -> bool {
        matches!(self, Self::Stall | Self::Partition | Self::Pause | Self::StallDisk)
    }
}

impl<M: Machine> Cluster<M> {
    /// Strikes `victim`, or any node.
    pub fn strike(&mut self, fault: Fault, victim: Option<NodeId>) {
        let nodes: Vec<_> = self.scenario.nodes().collect();
        let node = victim.unwrap_or_else(|| pick(&mut self.rng, &nodes));
        let peers = self.peers_of(node);
        let peer = peers.choose(&mut self.rng).copied().unwrap_or(node);
        let outage = up_to(&mut self.rng, LONGEST_OUTAGE);
        let is_durable = self.scenario.settings.durable;
        match fault {
            _ if self.endangers_witness(fault, node) => {}
            Fault::Break | Fault::Stall | Fault::Shift if peer == node => {}
            Fault::Break => self.sever(node, peer, outage),
            Fault::Isolate => peers.into_iter().for_each(|peer| self.sever(node, peer, outage)),
            Fault::Stall => self.stall(node, peer, outage),
            Fault::Partition => self.partition(node, outage),
            Fault::Cut if self.is_formed => self.cut(node),
            Fault::Shift => self.shift(node, peer),
            Fault::Pause => {
                self.world.note(format_args!("FAULT {node} pauses for {outage:?}"));
                let until = self.world.now() + outage;
                self.world.node_mut(node).pause(until);
            }
            Fault::StallDisk if is_durable && !node.is_gateway() => self.stall_disk(node, outage),
            Fault::JumpClock if self.can_mistime(node) => {
                let error_ms = pick(&mut self.rng, &[0, 100, 3_000, 3_600_000, 1_000_000_000_000]);
                let sign = pick(&mut self.rng, &[1, -1]);
                self.set_wall_clock(node, sign * error_ms);
            }
            Fault::Crash if is_durable || node.is_gateway() || self.can_lose(node) => {
                self.crash(node, outage);
            }
            Fault::Blackout if is_durable => {
                nodes.into_iter().for_each(|node| self.crash(node, outage));
            }
            Fault::Wipe if self.can_lose(node) => {
                self.crash(node, outage);
                self.world.note(format_args!("FAULT {node} is wiped"));
                self.host(node).wipe();
            }
            Fault::SwapDisk if is_durable && self.can_lose(node) => self.swap_disk(node, outage),
            Fault::RollBack
                if is_durable && self.scenario.spares.is_empty() && self.can_lose(node) =>
            {
                self.roll_back(node, outage);
            }
            Fault::Damage if is_durable && self.can_lose(node) => {
                self.crash(node, outage);
                let harm = pick(&mut self.rng, &Harm::ALL);
                self.world.note(format_args!("FAULT the disk of {node} suffers {harm:?}"));
                self.host(node).disk.harm(harm);
                self.host(node).copy = None;
            }
            Fault::ChangeMembers if !self.is_resizing => self.change_members(node),
            Fault::Cut
            | Fault::StallDisk
            | Fault::JumpClock
            | Fault::RollBack
            | Fault::ChangeMembers
            | Fault::Crash
            | Fault::Blackout
            | Fault::Wipe
            | Fault::SwapDisk
            | Fault::Damage => {}
            Fault::ChangeSettings => {
                let objective = pick(&mut self.rng, &["mean", "max", "p50"]).parse();
                let objective = Admin::Objective(objective.expect("these are objectives"));
                let backup = Admin::Backup(self.rng.random());
                let admin = if self.rng.random() { objective } else { backup };
                self.administer(node, admin);
            }
        }
    }

    fn can_lose(&self, node: NodeId) -> bool {
        let others = self.hosts.iter().filter(|(id, host)| **id != node && host.is_lost());
        let has_room = !self.is_resizing && others.count() < self.scenario.tolerated();
        self.is_formed && !node.is_gateway() && has_room
    }

    /// A reading of a clock outlives its error, so one that was ever wrong still counts.
    fn can_mistime(&self, node: NodeId) -> bool {
        let is_other = |id: &NodeId| *id != node && self.hosts[id].wall_error_ms.is_some();
        let founders = self.scenario.founders.len();
        let fewest = if self.scenario.spares.is_empty() { founders } else { founders.min(3) };
        let others = self.scenario.replicas().filter(is_other).count();
        node.is_gateway() || !self.is_resizing && 2 * (others + 1) < fewest
    }

    pub fn set_wall_clock(&mut self, node: NodeId, error_ms: i64) {
        self.world.note(format_args!("the wall clock of {node} is now {error_ms} ms ahead"));
        self.host(node).wall_error_ms = Some(error_ms);
        self.world.node_mut(node).clock.wall_error_ms = error_ms;
    }

    fn stall_disk(&mut self, node: NodeId, outage: Duration) {
        let lasts = self.is_formed && self.rng.random_bool(0.3);
        let length = if lasts { Duration::MAX } else { outage };
        self.world.note(format_args!("FAULT the disk of {node} stalls for {length:?}"));
        let (until, host) = (self.world.now() + length, self.host(node));
        host.disk_stalled_until = host.disk_stalled_until.max(until);
    }

    pub fn sever(&mut self, a: NodeId, b: NodeId, outage: Duration) {
        self.world.note(format_args!("FAULT the connection of {a} and {b} breaks"));
        self.world.disconnect(a, b, up_to(&mut self.rng, LONGEST_NOTICE));
        self.schedule(self.world.now() + outage, Event::Connect(a, b));
    }

    pub fn stall(&mut self, from: NodeId, to: NodeId, outage: Duration) {
        self.world.note(format_args!("FAULT {from} -> {to} stalls for {outage:?}"));
        let until = self.world.now() + outage;
        let link = self.world.network.link(from, to);
        link.stalled_until = link.stalled_until.max(until);
    }

    fn partition(&mut self, node: NodeId, outage: Duration) {
        let nodes = self.scenario.nodes();
        let (inside, outside): (Vec<_>, Vec<_>) =
            nodes.partition(|id| *id == node || self.rng.random_bool(0.25));
        let (outward, inward) = pick(&mut self.rng, &[(true, true), (true, false), (false, true)]);
        for (&a, &b) in inside.iter().flat_map(|a| outside.iter().map(move |b| (a, b))) {
            for (from, to, _) in [(a, b, outward), (b, a, inward)].into_iter().filter(|it| it.2) {
                self.stall(from, to, outage);
            }
        }
    }

    fn shift(&mut self, a: NodeId, b: NodeId) {
        let percent = pick(&mut self.rng, &[25, 50, 200, 300]);
        self.world.note(format_args!("FAULT the latency of {a} and {b} becomes {percent}%"));
        for (from, to) in [(a, b), (b, a)] {
            self.world.network.link(from, to).delay = self.scenario.delay(from, to) * percent / 100;
        }
    }

    /// Stops a node, and has it started within `outage`.
    pub fn crash(&mut self, id: NodeId, outage: Duration) {
        if !self.is_up(id) {
            return;
        }
        let rng = &mut self.rng;
        let (interruption, changes) = (pick(rng, &disk::Fault::ALL), rng.random_range(0..3));
        let (loses_power, notice) = (rng.random(), up_to(rng, LONGEST_NOTICE));
        let is_forgetful = !self.scenario.settings.durable && !id.is_gateway();
        let (now, host) = (self.world.now(), self.host(id));
        let mut manner = "";
        if let Some(write) = host.writing.take() {
            host.disk.arm(interruption, changes);
            manner = if host.write(write, now).is_ok() { " after a write" } else { " in a write" };
        }
        if loses_power {
            host.disk.power_cut()
        } else {
            host.disk.restart()
        }
        host.is_amnesiac |= is_forgetful;
        self.world.note(format_args!("FAULT {id} crashes{manner}"));
        self.stop(id, notice);
        self.within(outage, Event::Start(id));
    }

    fn swap_disk(&mut self, node: NodeId, outage: Duration) {
        self.crash(node, outage / 8);
        let seed = self.rng.random();
        if self.host(node).swap_disk(seed) {
            self.world.note(format_args!("FAULT {node} has its old disk back"));
        } else {
            self.world.note(format_args!("FAULT {node} has a new disk"));
            self.schedule(
                self.world.now() + 2 * outage,
                Event::Strike(Fault::SwapDisk, Some(node)),
            );
        }
    }

    fn change_members(&mut self, at: NodeId) {
        let replicas: Vec<_> = self.scenario.replicas().collect();
        let members = self.world.protocol(at).map(|it| it.status().members).unwrap_or_default();
        let is_out = |node: &NodeId| members.iter().all(|(member, _)| member != node);
        let outsiders: Vec<_> = replicas.iter().copied().filter(is_out).collect();
        let admin = match outsiders.choose(&mut self.rng) {
            Some(&new) if !members.is_empty() && self.rng.random_bool(0.4) => {
                let (old, name) = (
                    pick(&mut self.rng, &members.iter().map(|it| it.0).collect::<Vec<_>>()),
                    String::new(),
                );
                Admin::Replace { old, name, new, card: new.to_string() }
            }
            Some(&node) if members.len() <= 3 || self.rng.random() => {
                Admin::Add { node, card: node.to_string() }
            }
            _ => Admin::Remove { node: pick(&mut self.rng, &replicas), name: String::new() },
        };
        // Fewer than three replicas could not outlive the faults.
        let fewest = if matches!(admin, Admin::Remove { .. }) { 4 } else { 0 };
        self.administer_among(fewest, at, admin);
    }

    pub fn administer(&mut self, at: NodeId, admin: Admin) {
        self.administer_among(0, at, admin);
    }

    /// Asks for a change, if the node knows of so many members when it gets to it.
    fn administer_among(&mut self, fewest: usize, at: NodeId, admin: Admin) {
        self.replacements += u32::from(matches!(admin, Admin::Replace { .. }));
        self.world.note(format_args!("an operator asks {at} for {admin:?}"));
        self.world.call(self.world.now(), at, move |member: &mut Member<M>, now| {
            if member.status().members.len() >= fewest {
                member.administer(now, Ticket { session: OPERATOR, sequence: 0 }, admin);
            }
        });
    }
}
