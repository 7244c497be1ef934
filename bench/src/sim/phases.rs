//! The course of a run. The cluster forms and weathers a storm of requests and faults. A quorum is
//! healed and must serve; then all are, and must agree and let go of every slot.

use std::time::Duration;

use anyhow::{Result, bail};
use kcensus_engine::consensus::Branch;
use kcensus_engine::protocol::{NodeId, Order};
use kcensus_engine::store::MAX_VALUE_BYTES;
use rand::Rng;
use rand::seq::IndexedRandom;

use super::cluster::{Cluster, Event};
use super::coverage::Ordeal;
use super::faults::LONGEST_OUTAGE;
use super::redis::{Recorder, promises};
use super::scenario::{pick, up_to};
use super::world::{Ask, Call, End, RedisAsk};
use crate::check::{Command, Outcome};

/// Apart from the workload's.
const PROBE_SESSION: u32 = 100;

impl Cluster<Recorder> {
    pub fn run(&mut self) -> Result<()> {
        if self.scenario.long_bytes == MAX_VALUE_BYTES {
            self.coverage.note(Ordeal::LongestValues);
        }
        self.form()?;
        self.check_both_disks(|cluster| {
            cluster.brew_storm();
            cluster.run_for(cluster.scenario.storm + Duration::from_millis(200))
        })?;
        self.heal_quorum()?;
        self.heal_all()?;
        self.end()?;
        self.check_history()?;
        // One node's time sets a deadline, and another's judges it.
        let leeway = 2 * self.scenario.leeway().at(self.world.now());
        promises::check(&self.world.clients, &self.scenario.redis.layout, leeway)
    }

    /// Schedules the requests, and the faults that strike while they are in flight.
    pub fn brew_storm(&mut self) {
        let now = self.world.now();
        let requests = self.workload().draw(now);
        let stranding = self.scenario.stranding.filter(|_| !self.is_resizing);
        stranding.into_iter().for_each(|change| self.brew_stranding(change));
        // Many more faults would keep the change from getting through.
        let counts = if stranding.is_some() { [0, 0, 1, 3] } else { [2, 5, 10, 20] };
        for _ in 0..pick(&mut self.rng, &counts) {
            let Some(&fault) = self.scenario.faults.choose(&mut self.rng) else { break };
            let request = requests.choose(&mut self.rng).expect("a run has requests");
            let at = request.at + up_to(&mut self.rng, Duration::from_millis(100));
            match self.rng.random_range(0..3) {
                0 => self.schedule(request.at, Event::Ambush(fault)),
                _ => self.schedule(at, Event::Strike(fault, None)),
            }
        }
        for request in requests {
            self.world.submit(request.at, request.node, request.session, request.ask);
        }
    }

    fn is_impaired(&self, id: NodeId) -> bool {
        let is_mistimed = self.hosts[&id].wall_error_ms.is_some_and(|error_ms| error_ms != 0);
        !self.works(id) || self.has_cuts(id) || is_mistimed
    }

    /// Up to f replicas stay impaired, counting those without their state. Gateways keep their cuts
    /// and their clocks.
    fn heal_quorum(&mut self) -> Result<()> {
        self.call_off();
        let lost = self.hosts.values().filter(|host| host.is_lost()).count();
        let is_fixed = self.scenario.spares.is_empty();
        let mut spare = if is_fixed { self.scenario.tolerated() - lost } else { 0 };
        for id in self.world.ids() {
            if self.is_impaired(id) && spare > 0 && !id.is_gateway() {
                spare -= 1;
            } else if is_fixed && id.is_gateway() {
                self.start(id)?;
            } else {
                self.heal(id)?;
            }
        }
        self.world.note(format_args!("a quorum is healed"));
        if is_fixed && self.scenario.has_ample_limits() {
            // A gateway may yet lose its delegate, and with it what waits there.
            self.resume_load(|id| !id.is_gateway())?;
        }
        self.await_ends()?;
        if self.scenario.is_calm() {
            self.expect_answers(0, "no fault", |_| false)?;
        }
        self.demand("the membership settles", |cluster| cluster.members().is_some())?;
        self.probe()?;
        let is_degraded = self.scenario.replicas().any(|id| self.is_impaired(id));
        if is_degraded && self.scenario.has_ample_limits() {
            self.resume_load(|_| true)?;
        }
        Ok(())
    }

    pub fn probe(&mut self) -> Result<()> {
        self.probe_at(|_| true)
    }

    /// Has every node that reaches a quorum write a key, and read another, until it succeeds.
    pub fn probe_at(&mut self, at: impl Fn(NodeId) -> bool) -> Result<()> {
        // A full store still takes deletes.
        let is_limited = self.scenario.settings.memory_bytes.is_some();
        let write = if is_limited { Command::Del } else { Command::Incr };
        let (first, mut owed) = (self.world.clients.calls().len(), Vec::new());
        let gateways = self.scenario.gateways.clone();
        for id in self.members().into_iter().flatten().chain(gateways) {
            let [written, read] = [(); 2].map(|()| self.rng.random_range(0..self.scenario.keys));
            let probes =
                [(id, Ask::Key(written, write.clone())), (id, Ask::Key(read, Command::Get))];
            owed.extend(probes.into_iter().filter(|_| at(id) && self.reaches_quorum(id)));
        }
        self.demand("requests succeed", |cluster| {
            if cluster.world.unanswered() > 0 {
                return false;
            }
            for done in cluster.world.clients.calls()[first..].iter().filter(|it| it.is_answered())
            {
                owed.retain(|(id, ask)| (*id, ask) != (done.node, &done.ask));
            }
            // A removal whose outcome was unknown may take effect this late.
            if let Some(members) = cluster.members() {
                owed.retain(|(id, ..)| id.is_gateway() || members.contains(id));
            }
            for (id, ask) in &owed {
                let session = PROBE_SESSION + u32::from(matches!(ask, Ask::Key(_, Command::Get)));
                cluster.world.submit(cluster.world.now(), *id, session, ask.clone());
            }
            owed.is_empty()
        })
    }

    /// Once the storm's outages are over, neither what they left behind nor what is still down or
    /// cut may fail a request where a quorum is in reach.
    fn resume_load(&mut self, at: impl Fn(NodeId) -> bool) -> Result<()> {
        self.run_for(LONGEST_OUTAGE)?;
        self.world.note(format_args!("the load resumes"));
        let (first, now) = (self.world.clients.calls().len(), self.world.now());
        let fates_lost = |cluster: &Self, id| cluster.took(id, Branch::FateUnknown);
        let before: Vec<_> =
            self.scenario.replicas().map(|id| (id, fates_lost(self, id))).collect();
        let copies = |cluster: &Self| {
            let counts =
                cluster.scenario.replicas().map(|id| cluster.took(id, Branch::StateTransferred));
            counts.collect::<Vec<_>>()
        };
        let copies_before = copies(self);
        for request in self.workload().draw(now) {
            let node = request.node;
            if at(node) && self.reaches_quorum(node) && !self.hosts[&node].is_lost() {
                self.world.submit(request.at, node, request.session, request.ask);
            }
        }
        self.run_for(self.scenario.storm + Duration::from_millis(200))?;
        self.await_ends()?;
        // A peer that has restarted keeps no earlier decisions, so a replica may still have to copy.
        let copied = before.into_iter().filter(|(id, count)| fates_lost(self, *id) > *count);
        let copied: Vec<_> = copied.map(|(id, _)| id).collect();
        let clients = &self.world.clients;
        let may_doubt = |id: NodeId| copied.contains(&id) || id.is_gateway() && !copied.is_empty();
        let is_in_doubt = |call: &Call| {
            let mut writes = clients.operations(call).iter().filter(|it| it.action.writes());
            let is_unknown = writes.any(|it| it.outcome == Outcome::Unknown)
                || matches!(call.ask, Ask::Redis(RedisAsk::Lease { .. }));
            is_unknown && !call.is_answered() && may_doubt(call.node)
        };
        // A read is not asked again if it might then see a later write of its session.
        self.expect_answers(first, "a quorum in reach", |number| {
            let calls = &clients.calls()[number..];
            let call = &calls[0];
            let reads = matches!(call.ask, Ask::Redis(RedisAsk::CheckLease(_)))
                || clients.operations(call).first().is_some_and(|it| !it.action.writes());
            let follows = |later: &Call| {
                reads && later.connection == call.connection && self.are_ordered(call, later)
            };
            is_in_doubt(call)
                || call.ask == Ask::Backup && copies(self) != copies_before
                || calls.iter().any(|later| follows(later) && is_in_doubt(later))
                || self.scenario.is_crowded && self.waited_in_line(number)
        })
    }

    /// Whether two calls of a connection must keep their order.
    fn are_ordered(&self, one: &Call, other: &Call) -> bool {
        let layout = &self.scenario.redis.layout;
        let shards = |call: &Call| match call.ask {
            Ask::Redis(RedisAsk::Lease { lease, .. } | RedisAsk::CheckLease(lease)) => {
                vec![layout.shard(&layout.lease_name(lease))]
            }
            _ => call.ask.actions().iter().flat_map(|it| layout.shards(it)).collect(),
        };
        let (own, others) = (shards(one), shards(other));
        let names_all = own.is_empty() || others.is_empty();
        self.scenario.order == Order::Session
            || names_all
            || own.iter().any(|it| others.contains(it))
    }

    /// Whether a call spent most of its time behind its own connection's calls, which were being served.
    fn waited_in_line(&self, number: usize) -> bool {
        let (earlier, call) =
            (&self.world.clients.calls()[..number], &self.world.clients.calls()[number]);
        let late = call.called + self.scenario.settings.request_timeout * 2 / 3;
        let mut own = earlier.iter().filter(|it| it.connection == call.connection);
        own.any(|it| matches!(it.end, Some(End::Answered { at, .. }) if at > late))
    }

    /// Requests that wait in a front may fail one after another, each in its own time.
    pub fn await_ends(&mut self) -> Result<()> {
        while let left @ 1.. = self.world.unanswered() {
            self.demand("another request ends", |cluster| cluster.world.unanswered() < left)?;
        }
        Ok(())
    }

    /// No call from the `first` on has failed, unless it is excused, stands for a reply that was
    /// dropped, or is a backup whose view a flush may have ended, or that writers waited for.
    fn expect_answers(
        &self,
        first: usize,
        despite: &str,
        is_excused: impl Fn(usize) -> bool,
    ) -> Result<()> {
        let (clients, calls) = (&self.world.clients, self.world.clients.calls());
        let is_held = |id| self.took(id, Branch::WritersHeld) > 0;
        let ends_views = calls[first..].iter().any(|call| call.ask == Ask::FlushAll)
            || self.scenario.replicas().any(is_held);
        let has_failed = |&number: &usize| {
            let Call { end, ask, .. } = &calls[number];
            *end == Some(End::Failed) && !(ends_views && *ask == Ask::Backup)
        };
        match (first..calls.len())
            .filter(has_failed)
            .filter(|number| !is_excused(*number))
            .nth(clients.overruns.dropped)
        {
            Some(number) => {
                let (node, call) = (calls[number].node, clients.describe(number as u32));
                bail!("a request failed with {despite}: at {node}, {call}")
            }
            None => Ok(()),
        }
    }
}
