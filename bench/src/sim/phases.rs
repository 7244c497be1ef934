//! The course of a run. The cluster forms and weathers a storm of requests and faults. A quorum is
//! healed and must serve; then all are, and must agree and let go of every slot.

use std::fmt::Write;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use kcensus_engine::consensus::Branch;
use kcensus_engine::protocol::{NodeId, Protocol, Status};
use rand::Rng;
use rand::seq::{IndexedRandom, IteratorRandom};

use super::cluster::{Cluster, Event};
use super::faults::LONGEST_OUTAGE;
use super::scenario::{pick, up_to};
use super::{Ask, workload};
use crate::check::{Command, Operation, Outcome};

/// How long a healed cluster has for each thing that is demanded of it, and how often it is asked.
const PATIENCE: Duration = Duration::from_secs(30);
const POLL_INTERVAL: Duration = Duration::from_millis(40);
/// Apart from the workload's.
const PROBE_SESSION: u32 = 100;

impl Cluster {
    pub fn run(&mut self) -> Result<()> {
        self.form()?;
        self.brew_storm();
        self.run_for(self.scenario.storm + Duration::from_millis(200))?;
        self.heal_quorum()?;
        self.heal_all()?;
        if self.scenario.spares.is_empty() && self.rng.random_bool(0.05) {
            self.lose_too_many()?;
        }
        self.world.check_history()
    }

    /// Faults that lose no state may strike before the cluster has formed.
    pub fn form(&mut self) -> Result<()> {
        for _ in 0..pick(&mut self.rng, &[0, 0, 0, 3]) {
            if let Some(&fault) = self.scenario.faults.choose(&mut self.rng) {
                self.within(Duration::from_millis(200), Event::Strike(fault, None));
            }
        }
        self.demand("the cluster forms", |cluster| {
            let has_voted = |id: &NodeId| {
                cluster.status(*id).is_some_and(|it| it.voting || it.epoch > 1)
                    && cluster.hosts[id].writing.is_none()
            };
            cluster.scenario.founders.iter().all(has_voted)
        })?;
        self.is_formed = true;
        // Long enough for gateways to be planned in.
        if !self.scenario.gateways.is_empty() && self.scenario.settings.replans {
            self.run_for(self.scenario.settings.ping_interval * 14)?;
        }
        Ok(())
    }

    /// Schedules the requests, and the faults that strike while they are in flight.
    pub fn brew_storm(&mut self) {
        let requests = workload::draw(&mut self.rng, &self.scenario, self.world.now());
        self.scenario.stranding.into_iter().for_each(|change| self.brew_stranding(change));
        // Many more faults would keep the change from getting through.
        let counts = if self.scenario.stranding.is_some() { [0, 0, 1, 3] } else { [2, 5, 10, 20] };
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

    /// Up to f replicas stay down or keep their cuts, counting those without their state.
    /// Gateways keep theirs.
    fn heal_quorum(&mut self) -> Result<()> {
        self.call_off();
        let lost = self.hosts.values().filter(|host| host.is_lost()).count();
        let is_fixed = self.scenario.spares.is_empty();
        let mut spare = if is_fixed { self.scenario.tolerated() - lost } else { 0 };
        for id in self.world.ids() {
            if (!self.is_up(id) || self.has_cuts(id)) && spare > 0 && !id.is_gateway() {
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
        self.demand("every request ends", |cluster| cluster.world.unanswered() == 0)?;
        if self.scenario.is_calm() {
            expect_replies(self.world.history(), "no fault")?;
        }
        self.demand("the membership settles", |cluster| cluster.members().is_some())?;
        self.probe()?;
        let is_degraded = self.scenario.replicas().any(|id| !self.is_up(id) || self.has_cuts(id));
        if is_degraded && self.scenario.has_ample_limits() {
            self.resume_load(|_| true)?;
        }
        Ok(())
    }

    /// Has every node that reaches a quorum write a key, and read another, until it succeeds.
    fn probe(&mut self) -> Result<()> {
        let mut owed = Vec::new();
        let gateways = self.scenario.gateways.clone();
        for id in self.members().into_iter().flatten().chain(gateways) {
            let [written, read] = [(); 2].map(|()| self.rng.random_range(0..self.scenario.keys));
            let probes = [(id, written, Command::Incr), (id, read, Command::Get)];
            owed.extend(probes.into_iter().filter(|_| self.reaches_quorum(id)));
        }
        self.demand("requests succeed", |cluster| {
            if cluster.world.unanswered() > 0 {
                return false;
            }
            let history = cluster.world.history();
            let probes = history.iter().filter(|it| it.session as u32 >= PROBE_SESSION);
            for done in probes.filter(|it| has_reply(&it.outcome)) {
                owed.retain(|(id, _, command)| (*id, command) != (node_of(done), &done.command));
            }
            // A removal whose outcome was unknown may take effect this late.
            if let Some(members) = cluster.members() {
                owed.retain(|(id, ..)| id.is_gateway() || members.contains(id));
            }
            for (id, key, command) in &owed {
                let session = PROBE_SESSION + u32::from(*command == Command::Get);
                let ask = Ask::Key(*key, command.clone());
                cluster.world.submit(cluster.world.now(), *id, session, ask);
            }
            owed.is_empty()
        })
    }

    /// Once the storm's outages are over, neither what they left behind nor what is still down or
    /// cut may fail a request where a quorum is in reach.
    fn resume_load(&mut self, at: impl Fn(NodeId) -> bool) -> Result<()> {
        self.run_for(LONGEST_OUTAGE)?;
        self.world.note(format_args!("the load resumes"));
        let first = self.world.history().len();
        let fates_lost = |cluster: &Self, id| cluster.took(id, Branch::FateUnknown);
        let before: Vec<_> =
            self.scenario.replicas().map(|id| (id, fates_lost(self, id))).collect();
        for request in workload::draw(&mut self.rng, &self.scenario, self.world.now()) {
            let node = request.node;
            if at(node) && self.reaches_quorum(node) && !self.hosts[&node].is_lost() {
                self.world.submit(request.at, node, request.session, request.ask);
            }
        }
        self.run_for(self.scenario.storm + Duration::from_millis(200))?;
        self.demand("every request ends", |cluster| cluster.world.unanswered() == 0)?;
        // A peer that has restarted keeps no earlier decisions, so a replica may still have to copy.
        let copied = before.into_iter().filter(|(id, count)| fates_lost(self, *id) > *count);
        let copied: Vec<_> = copied.map(|(id, _)| id).collect();
        let load = &self.world.history()[first..];
        let is_in_doubt = |it: &Operation| {
            let may_be = |id: NodeId| copied.contains(&id) || id.is_gateway() && !copied.is_empty();
            it.outcome == Outcome::Unknown && it.command != Command::Get && may_be(node_of(it))
        };
        // A read is not asked again if it might then see a later write of its session.
        let is_excused = |at: usize, it: &Operation| match it.command {
            Command::Get => load[at..].iter().any(|later| {
                (later.session, later.key) == (it.session, it.key) && is_in_doubt(later)
            }),
            _ => is_in_doubt(it),
        };
        let owed = load.iter().enumerate().filter(|(at, it)| !is_excused(*at, it));
        expect_replies(owed.map(|(_, it)| it), "a quorum in reach")
    }

    pub fn heal_all(&mut self) -> Result<()> {
        self.world.ids().into_iter().try_for_each(|id| self.heal(id))?;
        self.world.note(format_args!("all are healed"));
        self.demand("replicas agree and release every slot", |cluster| {
            let is_idle = |id| cluster.world.protocol(id).is_some_and(|it| it.is_quiescent());
            let is_level = |id| {
                let digest = cluster.world.protocol(id).map(|it| it.machine().digest());
                digest == Some(cluster.world.ledger.digest())
                    && cluster
                        .status(id)
                        .is_some_and(|it| it.voting && it.table_active && it.retained_bytes == 0)
            };
            cluster.scenario.gateways.iter().all(|&id| is_idle(id))
                && cluster.members().is_some_and(|members| {
                    members.iter().all(|&id| is_idle(id)) && members.into_iter().all(is_level)
                })
        })
    }

    fn heal(&mut self, id: NodeId) -> Result<()> {
        self.mend_cuts(id);
        self.start(id)
    }

    /// With more than f replicas wiped the cluster may stop, but never forget. With no f+1 left, it
    /// must refuse everything.
    fn lose_too_many(&mut self) -> Result<()> {
        let (replicas, f) = (self.scenario.founders.len(), self.scenario.tolerated());
        let count = self.rng.random_range(f + 1..=replicas);
        self.world.note(format_args!("FAULT {count} replicas are wiped"));
        for id in self.scenario.replicas().choose_multiple(&mut self.rng, count) {
            self.crash(id, Duration::from_millis(100));
            self.host(id).wipe();
        }
        let before = self.world.history().len();
        let start = self.world.now() + Duration::from_millis(200);
        for request in workload::draw(&mut self.rng, &self.scenario, start).into_iter().take(20) {
            self.world.submit(request.at, request.node, request.session, request.ask);
        }
        self.run_for(self.scenario.storm + Duration::from_millis(500))?;
        let served = self.world.history()[before..].iter().find(|it| has_reply(&it.outcome));
        if let Some(served) = served {
            ensure!(replicas - count > f, "the cluster lost its state and still served {served}");
        }
        Ok(())
    }

    /// Runs until `holds`.
    pub fn demand(&mut self, what: &str, mut holds: impl FnMut(&mut Self) -> bool) -> Result<()> {
        let limit = self.world.now() + PATIENCE;
        while !holds(self) {
            if self.world.now() > limit {
                bail!("no progress: waited {PATIENCE:?} until {what}{}", self.describe_nodes());
            }
            self.run_for(POLL_INTERVAL)?;
        }
        Ok(())
    }

    pub fn status(&self, id: NodeId) -> Option<Status> {
        self.world.protocol(id).map(|member| member.status())
    }

    /// The replicas of the newest table, unless they are changing.
    fn members(&self) -> Option<Vec<NodeId>> {
        if self.scenario.spares.is_empty() {
            return Some(self.scenario.founders.clone());
        }
        let statuses = self.scenario.replicas().filter_map(|id| self.status(id));
        let newest = statuses.max_by_key(|status| status.epoch)?;
        (!newest.membership_changing).then(|| newest.members.iter().map(|(id, _)| *id).collect())
    }

    fn describe_nodes(&self) -> String {
        let mut text = format!("\nall writes make digest {:x}", self.world.ledger.digest());
        for (id, member) in
            self.scenario.nodes().filter_map(|id| Some((id, self.world.protocol(id)?)))
        {
            let Status {
                epoch,
                table_active,
                busy_shards,
                open_bundles,
                retained_bytes,
                unavailable,
                ..
            } = member.status();
            let (state, digest) = (unavailable.unwrap_or("serving"), member.machine().digest());
            let owed = self.world.clients.waiting().filter(|(_, node)| *node == id);
            let owed: Vec<_> = owed.map(|(request, _)| request).collect();
            let _ = write!(
                text,
                "\n{id}: {state}; epoch {epoch}, active: {table_active}, digest {digest:x}, \
                 {busy_shards} busy shards, {open_bundles} open bundles, \
                 {retained_bytes} bytes retained, owes replies to {owed:?}"
            );
        }
        text
    }
}

fn node_of(request: &Operation) -> NodeId {
    NodeId((request.session >> 32) as u8)
}

fn expect_replies<'a>(
    requests: impl IntoIterator<Item = &'a Operation>,
    despite: &str,
) -> Result<()> {
    let failed = requests.into_iter().find(|it| !has_reply(&it.outcome));
    failed.map_or(Ok(()), |it| bail!("a request failed with {despite}: {it}"))
}

pub fn has_reply(outcome: &Outcome) -> bool {
    matches!(outcome, Outcome::Replied { .. })
}
