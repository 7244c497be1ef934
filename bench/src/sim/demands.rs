//! What is demanded of any cluster, in a seeded run or a script: that it forms, and ends up agreeing.

use std::fmt::Write;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use kcensus_engine::protocol::{NodeId, Protocol, Status, Time};
use rand::seq::IndexedRandom;

use super::cluster::{Cluster, Event};
use super::coverage::Ordeal;
use super::member::Machine;
use super::scenario::pick;

/// How long a healed cluster has for each thing that is demanded of it, and how often it is asked.
const PATIENCE: Duration = Duration::from_secs(30);
const POLL_INTERVAL: Duration = Duration::from_millis(40);

impl<M: Machine> Cluster<M> {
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
        // A frame for a link that is yet to be made is lost, which is a fault.
        if self.scenario.is_calm() {
            self.demand("the founders have all met", |cluster| {
                let hears_all =
                    |id: &NodeId| cluster.status(*id).is_some_and(|it| it.suspected.is_empty());
                cluster.scenario.founders.iter().all(hears_all)
            })?;
        }
        self.is_formed = true;
        // Long enough for gateways to be planned in.
        if !self.scenario.gateways.is_empty() && self.scenario.settings.replans {
            self.run_for(self.scenario.settings.ping_interval * 14)?;
        }
        Ok(())
    }

    pub fn heal_all(&mut self) -> Result<()> {
        self.world.ids().into_iter().try_for_each(|id| self.heal(id))?;
        self.world.note(format_args!("all are healed"));
        self.demand("replicas agree and release every slot", |cluster| {
            let is_idle = |id| cluster.world.protocol(id).is_some_and(|it| it.is_quiescent());
            let is_level = |id| {
                let digest = cluster.world.protocol(id).map(|it| it.machine().recorder().digest());
                digest == Some(cluster.world.ledger.digest())
                    && cluster
                        .status(id)
                        .is_some_and(|it| it.voting && it.table_active && it.retained_bytes == 0)
            };
            cluster.scenario.gateways.iter().all(|&id| is_idle(id))
                && cluster.members().is_some_and(|members| {
                    members.iter().all(|&id| is_idle(id)) && members.into_iter().all(is_level)
                })
        })?;
        for (id, host) in &self.hosts {
            self.status(*id).iter().try_for_each(|status| host.check_trust(*id, status))?;
        }
        let contents = |id| Some((id, self.world.protocol(id)?.machine().contents()));
        let all: Vec<_> = self.members().into_iter().flatten().filter_map(contents).collect();
        ensure!(all.iter().all(|it| it.1 == all[0].1), "replicas diverge: they hold {all:?}");
        Ok(())
    }

    pub fn heal(&mut self, id: NodeId) -> Result<()> {
        self.mend_cuts(id);
        if self.hosts[&id].wall_error_ms.is_some_and(|error_ms| error_ms != 0) {
            self.set_wall_clock(id, 0);
        }
        if self.host(id).disk_stalled_until == Time::NEVER {
            self.world.note(format_args!("the disk of {id} goes on"));
            self.host(id).disk_stalled_until = Time(0);
            self.coverage.note(Ordeal::DiskStalledUntilHealed);
            self.sync(id)?;
        }
        self.start(id)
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
    pub fn members(&self) -> Option<Vec<NodeId>> {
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
            let (state, digest) =
                (unavailable.unwrap_or("serving"), member.machine().recorder().digest());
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
