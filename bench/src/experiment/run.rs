//! One load at one rate: all that was recorded, and the figures drawn from it.

use std::fmt;

use anyhow::{Result, ensure};
use kcensus_engine::runtime::config::ClientOrder;
use kcensus_engine::runtime::local::Packets;
use serde::{Deserialize, Serialize};

use super::probe::NodeWindow;
use super::{Contender, Spread};
use crate::load::{Measurement, Summary, Workload};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Run {
    /// `None` for servers that were given by address.
    pub cluster: Option<Conditions>,
    pub measurement: Measurement,
    pub(super) nodes: Vec<NodeWindow>,
    /// The other runs of the same load, if it was repeated. This one then has the median latency.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(super) others: Vec<Run>,
}

/// The local cluster that a run measured.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Conditions {
    pub topology: String,
    pub protocol: Contender,
    pub replicas: usize,
    pub down: Vec<String>,
    pub memory: bool,
    pub order: ClientOrder,
    pub delay: bool,
    /// `None` if frames were delayed above TCP.
    pub packets: Option<Packets>,
    pub tls: bool,
    /// What the latency table predicts of writes with no conflicts and no processing time.
    pub planned_mean_ms: f64,
}

/// What the nodes' own counters say of the window. `None` where the servers are not kcensus nodes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Cost {
    /// Also `None` if nothing was written.
    pub fast_path_share: Option<f64>,
    pub busiest_cpu_us_per_request: Option<f64>,
    pub mean_cpu_us_per_request: Option<f64>,
    /// All that nodes sent to nodes, pings included, over the replicas that are up.
    pub bytes_per_request_per_replica: Option<f64>,
    pub messages_per_request_per_replica: Option<f64>,
    /// Of the largest node, since it started.
    pub peak_rss_mib: Option<f64>,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Figures {
    pub cluster: Option<Conditions>,
    pub workload: Workload,
    #[serde(flatten)]
    pub summary: Summary,
    #[serde(flatten)]
    pub cost: Cost,
    /// Over all runs, if the load was repeated.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub repeated: Option<Medians>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Medians {
    pub runs: usize,
    /// Over all of them.
    pub errors: u64,
    pub achieved_per_s: Spread,
    /// Of reads and writes together.
    pub mean_ms: Spread,
    pub write_mean_ms: Spread,
    pub write_p99_ms: Spread,
    pub read_mean_ms: Spread,
    pub read_p99_ms: Spread,
    pub busiest_cpu_us_per_request: Option<Spread>,
}

/// What a report of these runs must say first.
pub fn warnings<'a>(runs: impl IntoIterator<Item = &'a Run>) -> Vec<String> {
    let runs = Vec::from_iter(runs.into_iter().flat_map(Run::all));
    let mut lines = Vec::new();
    let shortfalls = |run: &Run| run.measurement.generator.shortfalls();
    let short = Vec::from_iter(runs.iter().filter(|run| !shortfalls(run).is_empty()));
    if let Some(lightest) = short.iter().min_by_key(|run| run.measurement.summary().offered_per_s) {
        let which = match runs.len() {
            1 => "this run".into(),
            all => format!("{} of {all} runs. The lightest was {lightest}", short.len()),
        };
        lines.push(format!(
            "the host could not keep up, so the figures describe it as much as the servers, in {which}: {}",
            shortfalls(lightest).join("; ")
        ));
    }
    let errors: u64 = runs.iter().map(|run| run.measurement.summary().errors).sum();
    let failed = runs.iter().find(|run| run.measurement.summary().errors > 0);
    let first = failed.and_then(|run| run.measurement.first_error.as_ref());
    lines.extend(first.map(|error| format!("{errors} requests failed; the first: {error}")));
    lines
}

impl Run {
    /// The run with the median latency, which keeps the others. There must be at least one.
    pub(super) fn typical(mut runs: Vec<Self>) -> Self {
        runs.sort_by_cached_key(|run| (run.measurement.summary().mean_ms() * 1e3) as u64);
        let typical = runs.remove(runs.len() / 2);
        Self { others: runs, ..typical }
    }

    /// This run, and the others of the same load.
    pub fn all(&self) -> impl Iterator<Item = &Self> {
        std::iter::once(self).chain(&self.others)
    }

    pub fn spread(&self, figure: impl Fn(&Self) -> f64) -> Spread {
        Spread::of(self.all().map(figure))
    }

    pub fn medians(&self) -> Medians {
        let summaries = Vec::from_iter(self.all().map(|run| run.measurement.summary()));
        let of = |figure: fn(&Summary) -> f64| Spread::of(summaries.iter().map(figure));
        let cpu_us = self.all().map(|run| run.cost().busiest_cpu_us_per_request);
        Medians {
            runs: summaries.len(),
            errors: summaries.iter().map(|it| it.errors).sum(),
            achieved_per_s: of(|it| it.achieved_per_s as f64),
            mean_ms: of(Summary::mean_ms),
            write_mean_ms: of(|it| it.write.mean_ms),
            write_p99_ms: of(|it| it.write.p99_ms),
            read_mean_ms: of(|it| it.read.mean_ms),
            read_p99_ms: of(|it| it.read.p99_ms),
            busiest_cpu_us_per_request: cpu_us.collect::<Option<Vec<_>>>().map(Spread::of),
        }
    }

    pub fn figures(&self) -> Figures {
        Figures {
            cluster: self.cluster.clone(),
            workload: self.measurement.workload,
            summary: self.measurement.summary(),
            cost: self.cost(),
            repeated: (!self.others.is_empty()).then(|| self.medians()),
        }
    }

    /// Adds the run of a generator that worked at the same time.
    pub fn merge(&mut self, other: Self) -> Result<()> {
        ensure!(self.others.is_empty() && other.others.is_empty(), "repeated runs do not merge");
        self.measurement.merge(other.measurement)?;
        let name = |node: &NodeWindow| (node.after.cluster.clone(), node.after.node.clone());
        self.nodes.extend(other.nodes);
        self.nodes.sort_by_key(name);
        self.nodes.dedup_by_key(|node| name(node));
        Ok(())
    }

    /// Those that the whole cluster answered.
    pub(super) fn requests(&self) -> f64 {
        self.nodes.iter().map(NodeWindow::requests).sum()
    }

    pub fn cost(&self) -> Cost {
        let sum = |of: fn(&NodeWindow) -> f64| self.nodes.iter().map(of).sum::<f64>();
        let most = |of: fn(&NodeWindow) -> f64| self.nodes.iter().map(of).reduce(f64::max);
        let per_replica =
            |of| ratio(sum(of), self.requests() * sum(|node| f64::from(node.after.voting)));
        let fast = sum(|node| node.growth(|report| report.fast_commits));
        let fallback = sum(|node| node.growth(|report| report.fallback_commits));
        Cost {
            fast_path_share: ratio(fast, fast + fallback),
            busiest_cpu_us_per_request: most(NodeWindow::cpu_us)
                .and_then(|cpu_us| ratio(cpu_us, self.requests())),
            mean_cpu_us_per_request: per_replica(NodeWindow::cpu_us),
            bytes_per_request_per_replica: per_replica(|node| {
                node.growth(|report| report.work.bytes_sent)
            }),
            messages_per_request_per_replica: per_replica(|node| {
                node.growth(|report| report.work.frames_sent)
            }),
            peak_rss_mib: most(|node| {
                node.after.process.peak_rss_bytes as f64 / f64::from(1 << 20)
            }),
        }
    }
}

pub(super) fn ratio(amount: f64, per: f64) -> Option<f64> {
    (per > 0.0).then(|| amount / per)
}

impl fmt::Display for Conditions {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { protocol, topology, replicas, .. } = self;
        write!(out, "{} on {topology}, {replicas} replicas", protocol.title())?;
        if !self.down.is_empty() {
            write!(out, " ({} down)", self.down.join(", "))?;
        }
        out.write_str(if self.memory { ", in memory" } else { ", durable" })?;
        out.write_str(match self.order {
            ClientOrder::Connection => ", connection order",
            ClientOrder::Key => ", key order",
        })?;
        out.write_str(if self.tls { ", TLS" } else { "" })?;
        if let Some(Packets { loss, mbit_per_s }) = self.packets {
            write!(out, ", real packets with a loss of {loss}")?;
            mbit_per_s.iter().try_for_each(|mbit| write!(out, " at {mbit} Mbit/s"))?;
        }
        out.write_str(if self.delay { "" } else { ", no delay" })
    }
}

/// One line, for progress.
impl fmt::Display for Run {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(cluster) = &self.cluster {
            write!(out, "{cluster}: ")?;
        }
        let summary = self.measurement.summary();
        let Summary { offered_per_s, achieved_per_s, errors, .. } = summary;
        write!(
            out,
            "{achieved_per_s} of {offered_per_s} requests/s, mean {:.2} ms",
            summary.mean_ms()
        )?;
        if errors > 0 { write!(out, ", {errors} errors") } else { Ok(()) }
    }
}
