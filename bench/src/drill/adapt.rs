//! How closely the table follows failures and the network.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use kcensus_engine::runtime::local::LocalCluster;
use kcensus_solver::{Baseline, Clients, Network, NodeId, Options, solve};

use super::Stage;
use super::phases::{LEAD, Phase, merged};
use crate::chaos::start_all;
use crate::local::await_that;

/// Long enough for the nodes to have measured the load.
const WARMUP: Duration = Duration::from_secs(4);

impl Stage<'_> {
    pub(super) fn crash(&mut self, victim: NodeId) -> Result<()> {
        let (name, place) = (self.name(victim), self.place(victim));
        self.progress.doing(format_args!("killing {name} and bringing it back"));
        start_all(self.cluster)?;
        let run = self.run_phases(WARMUP, 2, self.settings.phase, |cluster, phase| {
            match phase {
                0 => cluster.nodes[place].kill(),
                _ => cluster.start()?,
            }
            Ok(())
        })?;
        let mut survivors = self.network().clone();
        survivors.down.insert(victim);
        survivors.weights[victim.index()] = None;
        let elsewhere = run.phase(0, Some(place));
        self.record_phase(&format!("{name} killed"), &elsewhere, &elsewhere, &survivors)?;
        let (elsewhere, all) = (run.phase(1, Some(place)), run.phase(1, None));
        self.record_phase(&format!("{name} back"), &elsewhere, &all, &self.network().clone())
    }

    pub(super) fn break_link(&mut self) -> Result<()> {
        let (a, b, delay_us) = self.key_link()?;
        let link = format!("{} to {}", self.name(a), self.name(b));
        self.progress.doing(format_args!("slowing, then cutting, {link}"));
        start_all(self.cluster)?;
        let ends = [(self.place(a), self.name(b)), (self.place(b), self.name(a))];
        let events =
            [("tripled", Some(3)), ("restored", Some(1)), ("cut", None), ("mended", Some(1))];
        let scaled = |factor: Option<u32>| delay_us.map(|us| factor.map(|factor| us * factor));
        let run = self.run_phases(WARMUP, 4, self.settings.phase, |cluster, phase| {
            let mut directions = ends.iter().zip(scaled(events[phase as usize].1));
            directions.try_for_each(|((from, to), us)| set_link(cluster, *from, to, us))
        })?;
        for (index, (event, factor)) in events.into_iter().enumerate() {
            let phase = run.phase(index, None);
            let network = with_link(self.network(), a, b, scaled(factor));
            self.record_phase(&format!("{link} {event}"), &phase, &phase, &network)?;
        }
        Ok(())
    }

    pub(super) fn cold_start(&mut self) -> Result<()> {
        self.progress.doing("starting with no table");
        let launched = Instant::now();
        self.cluster.start()?;
        await_that(self.cluster, |cluster| {
            let mut reports = cluster.nodes.iter().map(|node| node.status());
            Ok(reports.find_map(|report| match report {
                Ok(report) => report.unavailable,
                Err(error) => Some(error.to_string()),
            }))
        })?;
        let mut event_s = 0.0;
        let run = self.run_phases(Duration::ZERO, 1, self.settings.phase, |_, _| {
            event_s = launched.elapsed().as_secs_f64();
            Ok(())
        })?;
        let (phase, optimum_ms) = (run.phase(0, None), optimum_ms(self.network())?);
        self.record(
            "started with no table",
            [
                ("errors", Some(phase.total().errors() as f64)),
                ("serving_s", Some(event_s - LEAD.as_secs_f64())),
                ("settled_s", phase.settled_s(optimum_ms).map(|seconds| event_s + seconds)),
                ("mean_ms", phase.final_mean_ms()),
                ("optimum_ms", Some(optimum_ms)),
            ],
        );
        Ok(())
    }

    pub(super) fn retable(&mut self) -> Result<()> {
        self.progress.doing("changing the objective");
        start_all(self.cluster)?;
        let objectives = ["max", "mean"];
        let run = self.run_phases(WARMUP, 2, self.settings.phase, |cluster, phase| {
            let command = ["KCENSUS", "OBJECTIVE", objectives[phase as usize]];
            Ok(cluster.nodes[0].connect()?.call(&command).map(drop)?)
        })?;
        let round_trips_ms = self.round_trips_ms()?;
        for (index, objective) in objectives.into_iter().enumerate() {
            let phase = run.phase(index, None);
            let delays =
                phase.timelines.iter().zip(&round_trips_ms).filter_map(|(timeline, ms)| {
                    let usual_ms = merged(&timeline[timeline.len() / 2..]).mean_ms()?;
                    Some((merged(*timeline).latency_max_us as f64 / 1e3 - usual_ms) / ms)
                });
            self.record(
                &format!("objective set to {objective}"),
                [
                    ("errors", Some(phase.total().errors() as f64)),
                    ("new_tables", Some(phase.new_tables.into())),
                    ("slowest_ms", Some(phase.total().latency_max_us as f64 / 1e3)),
                    ("worst_delay_round_trips", delays.reduce(f64::max)),
                ],
            );
        }
        Ok(())
    }

    pub(super) fn jitter(&mut self) -> Result<()> {
        self.progress.doing("offering steady load under jitter");
        start_all(self.cluster)?;
        let run = self.run_phases(Duration::ZERO, 1, self.settings.phase, |_, _| Ok(()))?;
        let phase = run.phase(0, None);
        self.record(
            "steady load with jitter",
            [
                ("errors", Some(phase.total().errors() as f64)),
                ("new_tables", Some(phase.new_tables.into())),
                ("mean_ms", phase.final_mean_ms()),
                ("optimum_ms", Some(optimum_ms(self.network())?)),
            ],
        );
        Ok(())
    }

    /// The `spared` regions must not suffer from the event, and the `served` settle after it.
    fn record_phase(
        &mut self,
        subject: &str,
        spared: &Phase<'_>,
        served: &Phase<'_>,
        network: &Network,
    ) -> Result<()> {
        let (total, optimum_ms) = (spared.total(), optimum_ms(network)?);
        self.record(
            subject,
            [
                ("errors", Some(total.errors() as f64)),
                ("slowest_ms", Some(total.latency_max_us as f64 / 1e3)),
                ("new_tables", Some(served.new_tables.into())),
                ("settled_s", served.settled_s(optimum_ms)),
                ("mean_ms", served.final_mean_ms()),
                ("optimum_ms", Some(optimum_ms)),
            ],
        );
        Ok(())
    }

    fn network(&self) -> &Network {
        &self.settings.setup.deployment.network
    }

    /// The link between replicas whose loss raises the optimum most, with its delay each way.
    fn key_link(&self) -> Result<(NodeId, NodeId, [u32; 2])> {
        let (network, replicas) = (self.network(), self.network().live());
        let pairs = replicas.iter().flat_map(|a| replicas.iter().map(move |b| (a, b)));
        let losses = pairs.filter(|(a, b)| a < b).filter_map(|(a, b)| {
            let delay_us = [network.latencies.get(a, b)?, network.latencies.get(b, a)?];
            Some((optimum_ms(&with_link(network, a, b, [None; 2])).ok()?, (a, b, delay_us)))
        });
        let worst = losses.max_by(|(ours, _), (theirs, _)| ours.total_cmp(theirs));
        worst.map(|(_, link)| link).context("the cluster can spare no link")
    }

    /// Each region's round trip to a majority, which is half of what Paxos takes.
    fn round_trips_ms(&self) -> Result<Vec<f64>> {
        let paxos = Baseline::Paxos.predict(self.network(), Clients::ThroughReplica)?;
        let round_trip_ms =
            |node: &NodeId| Some(f64::from(paxos.latencies_us[node.index()]?) / 2e3);
        let order = &self.settings.setup.deployment.order;
        order.iter().map(round_trip_ms).collect::<Option<_>>().context("a region has no quorum")
    }
}

fn optimum_ms(network: &Network) -> Result<f64> {
    Ok(solve(network, &Options::default())?.score.mean_us / 1e3)
}

fn with_link(network: &Network, a: NodeId, b: NodeId, delay_us: [Option<u32>; 2]) -> Network {
    let mut network = network.clone();
    network.latencies.set(a, b, delay_us[0]);
    network.latencies.set(b, a, delay_us[1]);
    network
}

fn set_link(cluster: &LocalCluster, from: usize, to: &str, delay_us: Option<u32>) -> Result<()> {
    let mut admin = cluster.nodes[from].connect()?;
    if let Some(delay_us) = delay_us {
        admin.call(&["KCENSUS", "LINK", to, "DELAY", &(f64::from(delay_us) / 1e3).to_string()])?;
    }
    admin.call(&["KCENSUS", "LINK", to, if delay_us.is_some() { "MEND" } else { "CUT" }])?;
    Ok(())
}
