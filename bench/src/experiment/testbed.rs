//! Servers that are ready for load. Those that were started here stop when it is dropped.

use std::time::{Duration, Instant};

use anyhow::Result;
use kcensus_engine::runtime::Report;
use kcensus_engine::runtime::local::{LocalCluster, LocalNode};
use tempfile::TempDir;

use super::{Conditions, Contender, Progress, Run, Setup, probe};
use crate::interrupt;
use crate::load::{Load, Target, preload};
use crate::local::{await_that, check_alive, scratch_directory};

/// After a crash the table is repaired at once, and may be improved within this time.
const PLAN_CALM: Duration = Duration::from_millis(1500);

#[derive(Clone, Debug)]
pub enum Servers {
    /// A cluster to start on this machine, from the running binary.
    Local(Box<Setup>),
    Given(Vec<Target>),
}

pub struct Testbed {
    pub(super) targets: Vec<Target>,
    local: Option<Local>,
}

struct Local {
    conditions: Conditions,
    cluster: LocalCluster,
    /// Dropped after the cluster that uses it.
    directory: TempDir,
}

impl Testbed {
    pub fn start(servers: &Servers, load: &Load, progress: &Progress) -> Result<Self> {
        let mut testbed = match servers {
            Servers::Given(targets) => {
                load.check(targets.len())?;
                Self { targets: targets.clone(), local: None }
            }
            Servers::Local(setup) => {
                load.check(setup.deployment.order.len())?;
                let local = Local::start(setup, progress)?;
                Self { targets: local.targets(setup), local: Some(local) }
            }
        };
        if load.workload.preload {
            progress.doing(format_args!("writing {} keys", load.workload.keys));
            preload(&testbed.targets, &load.workload)?;
            if let Some(local) = &mut testbed.local {
                local.attend(Local::await_rest)?;
            }
        }
        Ok(testbed)
    }

    pub fn measure(&mut self, load: &Load, progress: &Progress) -> Result<Run> {
        let cluster = self.local.as_ref().map(|local| local.conditions.clone());
        let subject = cluster.as_ref().map_or(String::new(), |cluster| format!(" to {cluster}"));
        let seconds = (load.warmup + load.duration).as_secs_f64();
        progress.doing(format_args!(
            "offering {:.0} requests/s for {seconds} s{subject}",
            load.rate_per_s
        ));
        let measured = probe::measure(&self.targets, load);
        interrupt::check()?;
        if let Some(local) = &mut self.local {
            local.attend(|local| check_alive(&mut local.cluster))?;
        }
        let (measurement, nodes) = measured?;
        Ok(Run { cluster, measurement, nodes, others: Vec::new() })
    }

    pub(super) fn pids(&self) -> Vec<u32> {
        self.local
            .iter()
            .flat_map(|local| &local.cluster.nodes)
            .filter_map(LocalNode::pid)
            .collect()
    }
}

impl Local {
    fn start(setup: &Setup, progress: &Progress) -> Result<Self> {
        let conditions = setup.conditions()?;
        progress.doing(format_args!("starting {conditions}"));
        let directory = scratch_directory()?;
        let mut cluster =
            LocalCluster::prepare(&std::env::current_exe()?, setup.layout(directory.path()))?;
        for node in &mut cluster.nodes {
            node.config.profile = setup.profile;
            node.config.clients.order = conditions.order;
        }
        if setup.tls {
            cluster.encrypt(false)?;
        }
        let mut local = Self { conditions, cluster, directory };
        local.attend(|local| match setup.protocol {
            Contender::Kcensus => local.start_kcensus(),
            baseline => local.start_baseline(baseline),
        })?;
        Ok(local)
    }

    /// Everything stays lent for a while after a heavy load, which would be measured as part of the next.
    fn await_rest(&mut self) -> Result<()> {
        if self.conditions.protocol != Contender::Kcensus {
            return Ok(());
        }
        await_that(&mut self.cluster, |cluster| {
            let node = cluster.nodes.iter().find(|node| node.pid().is_some());
            let is_lent =
                node.map(LocalNode::status).transpose()?.is_some_and(|it| it.everything_lent);
            Ok(is_lent.then(|| "everything is still lent".into()))
        })
    }

    /// A baseline is told which replicas are down, and they never start.
    fn start_baseline(&mut self, protocol: Contender) -> Result<()> {
        let down = &self.conditions.down;
        for node in self.cluster.nodes.iter_mut().filter(|node| !down.contains(&node.config.name)) {
            (node.config.protocol, node.config.down) = (Some(protocol.key()), down.clone());
            // It measures nothing, and would take the table's long links for real.
            if !self.conditions.delay {
                node.config.plan.one_way_ms.iter_mut().flatten().for_each(|row| row.fill(0.0));
            }
            node.start()?;
        }
        await_that(&mut self.cluster, |cluster| Ok(cluster.unready()?))
    }

    /// kcensus has to notice the deaths, and plan around them, by itself.
    fn start_kcensus(&mut self) -> Result<()> {
        self.cluster.start()?;
        await_that(&mut self.cluster, |cluster| Ok(cluster.unready()?))?;
        let down = self.conditions.down.clone();
        self.cluster
            .nodes
            .iter_mut()
            .filter(|node| down.contains(&node.config.name))
            .for_each(LocalNode::kill);
        let calm = if down.is_empty() { Duration::ZERO } else { PLAN_CALM };
        let mut newest = (0, Instant::now());
        await_that(&mut self.cluster, |cluster| {
            let running = cluster.nodes.iter().filter(|node| node.pid().is_some());
            let reports = running.map(LocalNode::status).collect::<Result<Vec<_>, _>>()?;
            let epoch = reports.iter().map(|report| report.epoch).max().unwrap_or(0);
            if epoch != newest.0 {
                newest = (epoch, Instant::now());
            }
            let unplanned = reports.iter().find(|report| !is_on_fast_path(report, epoch, &down));
            Ok(match unplanned {
                Some(report) => Some(format!("{} has no fast path", report.node)),
                None => (newest.1.elapsed() < calm).then(|| "the table keeps changing".to_owned()),
            })
        })
    }

    fn targets(&self, setup: &Setup) -> Vec<Target> {
        let target = |&region| {
            let entry = setup.entry(region);
            let node = self.cluster.nodes.iter().find(|node| node.config.name == entry)?;
            Some(Target::plain(setup.deployment.name(region), node.address()))
        };
        setup.deployment.order.iter().filter_map(target).collect()
    }

    /// If the nodes fail, their logs stay.
    fn attend(&mut self, step: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        let outcome = step(self);
        interrupt::check()?;
        self.directory.disable_cleanup(outcome.is_err());
        outcome
    }
}

fn is_on_fast_path(report: &Report, epoch: u32, down: &[String]) -> bool {
    report.epoch == epoch
        && report.plan.is_some()
        && down.iter().all(|name| report.suspected.contains(name))
}
