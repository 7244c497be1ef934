//! Drives a kcensus cluster: starts and stops its nodes, and serves their disks and solvers.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result};
use kcensus_engine::consensus::{Branch, Settings};
use kcensus_engine::protocol::{NodeId, Protocol, Time};
use rand::Rng;
use rand_chacha::ChaCha8Rng;

use super::coverage::Coverage;
use super::cuts::Cut;
use super::faults::Fault;
use super::host::Host;
use super::member::{Machine, Member};
use super::scenario::{Scenario, up_to};
use super::workload::Workload;
use super::world::{Clock, Registers, World};

const LONGEST_SOLVE: Duration = Duration::from_millis(200);
const LONGEST_DIAL: Duration = Duration::from_millis(30);

pub enum Event {
    /// At this node, or at any.
    Strike(Fault, Option<NodeId>),
    /// The fault waits for the next replica that learns a decision.
    Ambush(Fault),
    /// What this node sends next is stranded, until that time.
    Strand(NodeId, Time),
    Start(NodeId),
    Connect(NodeId, NodeId),
    /// The write that the node began after this many starts is done.
    Sync(NodeId, u32),
}

pub struct Cluster<M: Machine = Registers> {
    pub world: World<Member<M>>,
    pub scenario: Scenario,
    pub rng: ChaCha8Rng,
    pub hosts: BTreeMap<NodeId, Host>,
    pub coverage: Coverage,
    pub ambush: Option<Fault>,
    pub cuts: Vec<Cut>,
    /// Every founder has voted, so that the cluster can outlive the loss of one.
    pub is_formed: bool,
    /// It is being shrunk to one replica, which could outlive no loss.
    pub is_resizing: bool,
    /// The last of the workload's serial numbers.
    pub serial: u32,
    /// How often an operator has asked to replace a replica.
    pub replacements: u32,
    agenda: BTreeMap<(Time, u64), Event>,
    scheduled: u64,
}

impl<M: Machine> Cluster<M> {
    /// A cluster whose nodes are about to start.
    pub fn new(scenario: Scenario, mut rng: ChaCha8Rng) -> Self {
        let ids: Vec<_> = scenario.nodes().collect();
        let mut world = World::stopped(&ids, |from, to| scenario.delay(from, to), rng.random());
        (world.clients.order, world.clients.strays) = (scenario.order, scenario.strays);
        world.network.jitter_percent = scenario.jitter_percent;
        world.network.bytes_per_s = scenario.bytes_per_s;
        world.network.quantum_bytes = scenario.quantum_bytes;
        world.network.queue_limits = scenario.queue_limits();
        let host = |&id| (id, Host::new(rng.random(), scenario.founders.contains(&id)));
        let hosts = ids.iter().map(host).collect();
        let (coverage, cuts, agenda) = Default::default();
        let (ambush, is_formed, scheduled) = (None, false, 0);
        let mut cluster = Self {
            world,
            scenario,
            rng,
            hosts,
            coverage,
            ambush,
            replacements: 0,
            cuts,
            is_formed,
            is_resizing: false,
            serial: 0,
            agenda,
            scheduled,
        };
        ids.into_iter().for_each(|id| cluster.within(LONGEST_DIAL, Event::Start(id)));
        cluster
    }

    pub fn schedule(&mut self, at: Time, event: Event) {
        self.scheduled += 1;
        self.agenda.insert((at, self.scheduled), event);
    }

    pub fn within(&mut self, longest: Duration, event: Event) {
        let at = self.world.now() + up_to(&mut self.rng, longest);
        self.schedule(at, event);
    }

    /// Calls off the faults and the restarts that are still to come.
    pub fn call_off(&mut self) {
        self.agenda.retain(|_, event| matches!(event, Event::Sync(..) | Event::Connect(..)));
        self.ambush = None;
    }

    pub fn run_for(&mut self, duration: Duration) -> Result<()> {
        let until = self.world.now() + duration;
        loop {
            let next = self.agenda.first_key_value().map_or(Time::NEVER, |((at, _), _)| *at);
            match self.world.step(next.min(until))? {
                Some(id) => self.after_turn(id)?,
                None if next > until => return Ok(()),
                None => {
                    let (_, event) = self.agenda.pop_first().expect("an event is due");
                    self.handle(event)?;
                }
            }
        }
    }

    pub fn workload(&mut self) -> Workload<'_> {
        Workload { rng: &mut self.rng, scenario: &self.scenario, serial: &mut self.serial }
    }

    pub fn is_up(&self, id: NodeId) -> bool {
        self.world.protocol(id).is_some()
    }

    pub fn host(&mut self, id: NodeId) -> &mut Host {
        self.hosts.get_mut(&id).expect("every node has a host")
    }

    pub fn start(&mut self, id: NodeId) -> Result<()> {
        if self.is_up(id) {
            return Ok(());
        }
        let (now, rng) = (self.world.now(), &mut self.rng);
        let speed = if self.scenario.skews_clocks { rng.random_range(800..1300) } else { 1024 };
        let wall_error_ms = self.hosts[&id].wall_error_ms.unwrap_or(0);
        let clock = Clock { origin_ns: rng.random_range(0..1 << 40), speed, wall_error_ms };
        let gathering = up_to(rng, self.scenario.gathering_max);
        let settings = Settings { me: id, entropy: rng.random(), ..self.scenario.settings.clone() };
        let service = M::service(&self.scenario, id, settings.entropy);
        self.world.note(format_args!("{id} starts"));
        let member = self.host(id).start(settings, clock.read(now));
        let node = self.world.node_mut(id);
        (node.clock, node.gathering) = (clock, gathering);
        node.start(member.with_context(|| format!("as {id} starts"))?, service, now);
        for peer in self.peers_of(id) {
            self.within(LONGEST_DIAL, Event::Connect(id, peer));
        }
        Ok(())
    }

    /// Stops a node at once. A write that is under way is lost.
    pub fn stop(&mut self, id: NodeId, notice: Duration) {
        self.count_branches(id);
        self.world.stop(id, notice);
        let host = self.host(id);
        (host.log, host.writing, host.disk_stalled_until) = (None, None, Time(0));
        // Its next start has yet to hear its peers.
        host.copy.iter_mut().for_each(|copy| copy.outdated = None);
        host.observations.clear();
    }

    /// Has another machine run under a node's id, and returns the one that did.
    pub fn hand_over(&mut self, id: NodeId, mut host: Host) -> Result<Host> {
        self.world.note(format_args!("{id} is now {:?}", host.name));
        self.stop(id, Duration::ZERO);
        let former = self.host(id);
        former.disk.restart();
        (host.starts, host.wall_error_ms) = (former.starts, former.wall_error_ms);
        let former = std::mem::replace(former, host);
        self.start(id).map(|()| former)
    }

    /// Gateways do not talk to each other.
    pub fn peers_of(&self, id: NodeId) -> Vec<NodeId> {
        let is_peer = |peer: &NodeId| *peer != id && !(peer.is_gateway() && id.is_gateway());
        self.scenario.nodes().filter(is_peer).collect()
    }

    pub fn count_branches(&mut self, id: NodeId) {
        if let Some(Member::Replica(replica)) = self.world.protocol(id) {
            self.coverage.add_counters(replica.counters());
        }
    }

    /// How often a replica has taken a branch since it started.
    pub fn took(&self, id: NodeId, branch: Branch) -> u64 {
        match self.world.protocol(id) {
            Some(Member::Replica(replica)) => replica.counters().get(branch),
            _ => 0,
        }
    }

    fn handle(&mut self, event: Event) -> Result<()> {
        match event {
            Event::Strike(fault, victim) => self.strike(fault, victim),
            Event::Ambush(fault) => self.ambush = Some(fault),
            Event::Strand(origin, until) => self.strand(origin, until),
            Event::Start(id) => self.start(id)?,
            Event::Connect(a, b) => self.world.connect(a, b),
            Event::Sync(id, starts) if self.hosts[&id].starts == starts => self.sync(id)?,
            Event::Sync(..) => {}
        }
        Ok(())
    }

    /// Finishes the write that is under way, unless the disk has stalled.
    pub fn sync(&mut self, id: NodeId) -> Result<()> {
        let (now, host) = (self.world.now(), self.host(id));
        if host.disk_stalled_until > now {
            let (until, event) = (host.disk_stalled_until, Event::Sync(id, host.starts));
            self.schedule(until, event);
        } else if let Some(write) = host.writing.take() {
            let synced = host.write(write, now)?;
            self.world.call(now, id, |member: &mut Member<M>, _| member.outbox().synced(synced));
            self.outdate_copy(id);
        }
        Ok(())
    }

    fn after_turn(&mut self, id: NodeId) -> Result<()> {
        let Some(member) = &mut self.world.node_mut(id).protocol else { return Ok(()) };
        let (write, job) = (member.outbox().take_write(), member.take_job());
        if write.is_some() {
            let host = self.host(id);
            host.writing = write;
            let (event, least) = (Event::Sync(id, host.starts), host.write_time);
            let done = self.world.now() + least + up_to(&mut self.rng, self.scenario.sync_max);
            self.schedule(done, event);
        }
        if let Some(job) = job {
            let at = self.world.now() + up_to(&mut self.rng, LONGEST_SOLVE);
            self.world.call(at, id, |member, now| member.planned(now, job.solve()));
        }
        if self.audit(id)?
            && let Some(fault) = self.ambush.take()
        {
            self.strike(fault, Some(id));
        }
        Ok(())
    }
}
