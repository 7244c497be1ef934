//! What some runs go on to once all is healed: more than the faults of a storm could be outlived.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use kcensus_engine::protocol::{Admin, NodeId, Protocol};
use rand::Rng;
use rand::seq::IteratorRandom;

use super::cluster::Cluster;
use super::coverage::Ordeal;
use super::host::Host;
use super::redis::{Recorder, stray_write};
use super::scenario::{pick, up_to};
use super::world::{Ask, Call};
use crate::check::Command;

/// Apart from the workload's.
const SESSION: u32 = 100;
const CORRUPTED_KEY: u32 = 50;

impl Cluster<Recorder> {
    pub fn end(&mut self) -> Result<()> {
        let members = self.settled_members()?.len();
        let is_sound = self.hosts.values().all(|host| !host.disk.is_harmed());
        // It takes four more storms.
        let is_light = members <= 5 && !self.scenario.is_crowded;
        match self.rng.random_range(0..100) {
            0..15 if !self.scenario.spares.is_empty() && is_light && is_sound => self.resize(),
            24..36 if !self.scenario.spares.is_empty() && is_light && is_sound => self.rotate(),
            15..20 if self.scenario.spares.is_empty() => self.lose_too_many(),
            20..24 if members >= 3 && self.scenario.settings.memory_bytes.is_none() => {
                self.corrupt()
            }
            _ => Ok(()),
        }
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
        let before = self.world.clients.calls().len();
        let start = self.world.now() + Duration::from_millis(200);
        for request in self.workload().draw(start).into_iter().take(20) {
            self.world.submit(request.at, request.node, request.session, request.ask);
        }
        self.run_for(self.scenario.storm + Duration::from_millis(500))?;
        let served = self.world.clients.calls()[before..].iter().find(|it| it.is_answered());
        if let Some(Call { ask: served, .. }) = served {
            ensure!(replicas - count > f, "the cluster lost its state and still served {served}");
        }
        Ok(())
    }

    /// Shrinks the cluster to one replica, and grows it to three.
    fn resize(&mut self) -> Result<()> {
        self.is_resizing = true;
        while let members @ [_, _, ..] = &self.settled_members()?[..] {
            let node = pick(&mut self.rng, members);
            self.change(Admin::Remove { node, name: node.to_string() }, members.len() <= 3)?;
            if members.len() == 3 {
                self.check_both_disks(|cluster| cluster.weather(None))?;
            }
        }
        self.coverage.note(Ordeal::ShrunkToOne);
        while let members @ ([_] | [_, _]) = &self.settled_members()?[..] {
            let outsiders = self.scenario.replicas().filter(|node| !members.contains(node));
            let Some(node) = outsiders.choose(&mut self.rng) else { break };
            self.change(Admin::Add { node, card: node.to_string() }, members.len() == 1)?;
        }
        self.probe()
    }

    /// Replaces replicas by new nodes, which take the ids that others have left. Then one of those returns on
    /// its old disk, in its successor's place, and must get no vote.
    fn rotate(&mut self) -> Result<()> {
        self.is_resizing = true;
        let mut former = None;
        for round in 0..3 {
            let members = self.settled_members()?;
            let outsiders = self.scenario.replicas().filter(|node| !members.contains(node));
            let Some(new) = outsiders.choose(&mut self.rng) else { return Ok(()) };
            let (old, name) = (pick(&mut self.rng, &members), format!("{new}-{round}"));
            let (card, host) = (format!("{name} there"), Host::named(self.rng.random(), name));
            former = Some((new, self.hand_over(new, host)?));
            self.change(Admin::Replace { old, name: old.to_string(), new, card }, round == 1)?;
        }
        self.coverage.note(Ordeal::IdReused);
        if let Some((id, former)) = former.filter(|_| self.scenario.settings.durable) {
            let successor = self.hand_over(id, former)?;
            self.run_for(Duration::from_secs(2))?;
            self.hand_over(id, successor)?;
            self.heal_all()?;
        }
        self.probe()
    }

    /// Has an operator ask for a change until it is made.
    fn change(&mut self, admin: Admin, in_storm: bool) -> Result<()> {
        if in_storm {
            self.weather(Some(admin.clone()))?;
        }
        self.demand("the members change", |cluster| {
            let Some(members) = cluster.members() else { return false };
            let is_made = match admin {
                Admin::Add { node, .. } | Admin::Replace { new: node, .. } => {
                    members.contains(&node)
                }
                Admin::Remove { node, .. } => !members.contains(&node),
                _ => true,
            };
            if !is_made {
                let at = pick(&mut cluster.rng, &members);
                cluster.administer(at, admin.clone());
            }
            is_made
        })?;
        self.heal_all()
    }

    /// A storm, in the middle of which an operator may ask for a change.
    fn weather(&mut self, admin: Option<Admin>) -> Result<()> {
        let (members, calm) = (self.settled_members()?, up_to(&mut self.rng, self.scenario.storm));
        self.brew_storm();
        self.run_for(calm)?;
        if let Some(admin) = admin {
            let at = pick(&mut self.rng, &members);
            self.administer(at, admin);
        }
        self.run_for(self.scenario.storm - calm + Duration::from_millis(200))?;
        self.call_off();
        self.world.ids().into_iter().try_for_each(|id| self.heal(id))?;
        self.await_ends()
    }

    /// A replica whose state goes wrong stops serving, whether or not the shard is written again,
    /// and even after a restart. The others go on, and it is sound once it has been wiped.
    fn corrupt(&mut self) -> Result<()> {
        // A replica that is level may still lack forgotten bundles, and its copy would spread the fault.
        self.run_for(Duration::from_secs(5))?;
        let members = self.settled_members()?;
        let (victim, is_busy) = (pick(&mut self.rng, &members), self.rng.random());
        let writer = members.into_iter().filter(|id| *id != victim).choose(&mut self.rng);
        let (writer, write) =
            (writer.context("it has peers")?, Ask::Key(CORRUPTED_KEY, Command::Incr));
        self.world.note(format_args!("FAULT the next write corrupts {victim}"));
        self.coverage.note(Ordeal::Corrupted);
        self.host(victim).is_corrupt = true;
        self.world.protocol(victim).context("it runs")?.machine().corrupt_next_write(stray_write());
        self.demand("a corrupted replica finds out", |cluster| {
            let is_pending = |it: &Recorder| it.is_corruption_pending();
            if is_busy || cluster.world.protocol(victim).is_some_and(|it| is_pending(it.machine()))
            {
                cluster.world.submit(cluster.world.now(), writer, SESSION, write.clone());
            }
            cluster.status(victim).is_some_and(|it| it.diverged)
        })?;
        if self.scenario.settings.durable && self.rng.random() {
            self.demand("it notes that", |cluster| {
                let member = cluster.world.node_mut(victim).protocol.as_mut();
                member.is_some_and(|it| it.outbox().awaited_write().is_none())
            })?;
            self.crash(victim, Duration::ZERO);
            self.run_for(Duration::from_millis(500))?;
        }
        let first = self.world.clients.calls().len();
        for ask in [write, Ask::Key(CORRUPTED_KEY, Command::Get)] {
            self.world.submit(self.world.now(), victim, SESSION, ask);
        }
        self.run_for(Duration::ZERO)?;
        self.await_ends()?;
        let is_served = |it: &Call| it.node == victim && it.is_answered();
        let has_served = self.world.clients.calls()[first..].iter().any(is_served);
        ensure!(!has_served, "{victim} has diverged, and still serves");
        self.probe_at(|id| id != victim)?;
        self.crash(victim, Duration::ZERO);
        self.host(victim).wipe();
        self.heal_all()
    }

    fn settled_members(&mut self) -> Result<Vec<NodeId>> {
        self.demand("the membership settles", |cluster| cluster.members().is_some())?;
        self.members().context("it has settled")
    }
}
