//! Benchmarks of recovery and adaptation: a local cluster under load, and one thing that happens to
//! it. They only measure; [`crate::chaos`] does the judging.

mod adapt;
mod bystanders;
mod expiry;
mod phases;
mod recover;
mod thin;

use std::path::Path;
use std::time::Duration;

use anyhow::{Result, ensure};
use kcensus_engine::runtime::config::Config;
use kcensus_engine::runtime::local::LocalCluster;
use kcensus_solver::NodeId;
use serde::Serialize;

use crate::chaos::with_cluster;
use crate::experiment::{Progress, Setup};
use crate::load::{Load, Target, Workload};

const JITTER: f64 = 0.05;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Drill {
    /// Load the keys, restart a replica, then wipe it: times, memory and the longest stalls
    Restart,
    /// Memory and disk use over a phase with every replica up, and a phase with one down
    Soak,
    /// Kill a replica and bring it back: latency elsewhere, against the optimum
    Crash,
    /// Triple the delay of the link that matters most, then cut it
    Link,
    /// Start with no latency table
    ColdStart,
    /// Change the table, by changing the objective
    Retable,
    /// Count the changes of table under 5% jitter
    Jitter,
    /// Small writes beside five values of 3 MiB, and then the bytes that one of 4 MiB moves
    LargeValues,
    /// A pipeline of 600 values of 100 kB
    Pipeline,
    /// 2,000 small writes at once, after a quiet phase
    Burst,
    /// Small writes while a wiped replica is filled, and while one is added in a region of --clients
    Refill,
    /// Small writes before and while all the keys expire, within one second
    Expiry,
}

#[derive(Clone, Debug)]
pub struct Settings {
    pub setup: Setup,
    pub rate_per_s: f64,
    pub keys: u64,
    /// How long the cluster is watched after each event.
    pub phase: Duration,
    /// Names of replicas. If empty, the drill chooses.
    pub victims: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Figure {
    /// What happened.
    pub subject: String,
    /// What was measured of it, ending in its unit.
    pub name: &'static str,
    /// `None` for something that never came about.
    pub value: Option<f64>,
}

/// A drill under way.
struct Stage<'a> {
    cluster: &'a mut LocalCluster,
    settings: &'a Settings,
    progress: &'a Progress,
    figures: Vec<Figure>,
}

impl Drill {
    pub fn run(
        self,
        binary: &Path,
        settings: &Settings,
        progress: &Progress,
    ) -> Result<Vec<Figure>> {
        let victims = self.check(settings)?;
        let last = victims[victims.len() - 1];
        let configure = |config: &mut Config| match self {
            Self::ColdStart => config.plan.one_way_ms = None,
            Self::Jitter => config.emulation.get_or_insert_default().jitter = JITTER,
            _ => {}
        };
        with_cluster(binary, &settings.setup, configure, |cluster| {
            let mut stage = Stage { cluster, settings, progress, figures: Vec::new() };
            match self {
                Self::Restart => stage.restart(last),
                Self::Soak => stage.soak(last),
                Self::Crash => victims.iter().try_for_each(|&victim| stage.crash(victim)),
                Self::Link => stage.break_link(),
                Self::ColdStart => stage.cold_start(),
                Self::Retable => stage.retable(),
                Self::Jitter => stage.jitter(),
                Self::LargeValues => stage.large_values(),
                Self::Pipeline => stage.pipeline(),
                Self::Burst => stage.burst(),
                Self::Refill => stage.refill(last),
                Self::Expiry => stage.expiry(),
            }?;
            Ok(stage.figures)
        })
    }

    /// Returns the victims, of which there is at least one.
    fn check(self, settings: &Settings) -> Result<Vec<NodeId>> {
        let Setup { deployment, memory, delay, packets, .. } = &settings.setup;
        let on_disk = matches!(self, Self::Restart | Self::Soak);
        ensure!(settings.phase >= Duration::from_secs(1), "a phase must last at least 1 s");
        settings.load(settings.phase).check(deployment.order.len())?;
        ensure!(deployment.network.f > 0, "a drill needs f of at least 1");
        ensure!(
            *delay || on_disk || self == Self::Expiry,
            "this drill needs the table's delays: leave out --no-delay"
        );
        ensure!(!memory || self != Self::Restart, "a restart needs a log: leave out --memory");
        ensure!(
            packets.is_none() || !matches!(self, Self::Link | Self::Jitter),
            "this drill changes the delay of frames: leave out --packets"
        );
        ensure!(
            packets.is_some()
                || !matches!(self, Self::LargeValues | Self::Pipeline | Self::Burst | Self::Refill),
            "this drill measures what TCP meets on real links: add --packets"
        );
        let replicas = deployment.network.live();
        let named = settings.victims.iter().map(|name| {
            let node = deployment.node(name, "--victims")?;
            ensure!(replicas.contains(node), "--victims: {name} hosts no replica");
            Ok(node)
        });
        if settings.victims.is_empty() { Ok(replicas.iter().collect()) } else { named.collect() }
    }
}

impl Settings {
    fn load(&self, duration: Duration) -> Load {
        let workload = Workload { keys: self.keys, ..Workload::default() };
        Load { workload, rate_per_s: self.rate_per_s, duration, ..Load::default() }
    }
}

impl Stage<'_> {
    fn record<const N: usize>(&mut self, subject: &str, values: [(&'static str, Option<f64>); N]) {
        let figure = |(name, value)| Figure { subject: subject.to_owned(), name, value };
        self.figures.extend(values.map(figure));
    }

    fn name(&self, node: NodeId) -> String {
        self.settings.setup.deployment.name(node).to_owned()
    }

    /// A node's place in the cluster, and among a measurement's regions.
    fn place(&self, node: NodeId) -> usize {
        let order = &self.settings.setup.deployment.order;
        order.iter().position(|&other| other == node).expect("every node has a region")
    }

    fn targets(&self) -> Vec<Target> {
        let nodes = self.cluster.nodes.iter();
        nodes.map(|node| Target::plain(&node.config.name, node.address())).collect()
    }
}
