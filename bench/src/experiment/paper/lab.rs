//! Runs the experiments.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use kcensus_engine::runtime::config::ClientOrder;
use kcensus_solver::{NodeId, Options, ReplicaSet};

use super::{DEPLOYMENTS, Experiment, Prediction, Programme, Results, SERIES, Solve, Trial};
use crate::experiment::{Contender, Progress, Run, Servers, Setup, Sweep, in_rounds};
use crate::load::{KeyDistribution, Load, Workload};

const NORTHERN_HEMISPHERE: &str = DEPLOYMENTS[0];
const SHARED_KEYS: [KeyDistribution; 2] = [KeyDistribution::Uniform, KeyDistribution::Zipf];
const QUICK_RATES_PER_S: [f64; 3] = [20_000.0, 80_000.0, 320_000.0];
/// What a core can carry between local processes before waiting for it shows in their latency. Each
/// wakes a process, and pings come on top.
const MESSAGES_PER_CORE_PER_S: usize = 7_000;

struct Lab<'a> {
    programme: &'a Programme,
    progress: &'a Progress,
    results: &'a mut Results,
}

impl Programme {
    /// Returns what was measured, even if an error or Ctrl-C cut the programme short.
    pub fn run(&self, progress: &Progress) -> (Results, Result<()>) {
        let experiments = self.experiments.clone();
        let mut results =
            Results { experiments, runs: vec![], predictions: vec![], solves: vec![] };
        let mut lab = Lab { programme: self, progress, results: &mut results };
        let outcome = (1..).zip(&self.experiments).try_for_each(|(number, &experiment)| {
            progress.note(format_args!(
                "Experiment {number} of {}: {experiment:?}",
                self.experiments.len()
            ));
            lab.run(experiment)
        });
        (results, outcome)
    }
}

impl Lab<'_> {
    fn run(&mut self, experiment: Experiment) -> Result<()> {
        match experiment {
            Experiment::Latency => DEPLOYMENTS.iter().try_for_each(|name| {
                self.compare(experiment, &Setup::built_in(name, 7)?, &self.load())
            }),
            Experiment::Failures => self.failures(),
            Experiment::Scale => SERIES.iter().try_for_each(|name| self.series(name)),
            Experiment::Resources if self.programme.experiments.contains(&Experiment::Scale) => {
                Ok(())
            }
            Experiment::Resources => self.series(SERIES[0]),
            Experiment::Contention => SHARED_KEYS.iter().try_for_each(|&dist| {
                self.compare(
                    experiment,
                    &Setup::built_in(NORTHERN_HEMISPHERE, 7)?,
                    &self.ycsb_a(dist),
                )
            }),
            Experiment::Load => SHARED_KEYS.iter().try_for_each(|&dist| self.curves(dist)),
            Experiment::Solver => SERIES.iter().try_for_each(|name| self.solver(name)),
        }
    }

    fn failures(&mut self) -> Result<()> {
        for down in 0..=3 {
            let mut setups = placements(&Setup::built_in(NORTHERN_HEMISPHERE, 7)?, down);
            if self.programme.quick {
                setups = Vec::from_iter(most_typical(setups));
            }
            setups
                .iter()
                .try_for_each(|setup| self.compare(Experiment::Failures, setup, &self.load()))?;
        }
        Ok(())
    }

    fn series(&mut self, topology: &str) -> Result<()> {
        let quick_sizes: &[usize] = if topology == SERIES[0] { &[3, 15, 31] } else { &[9] };
        for replicas in (3..=31).step_by(2) {
            for setup in self.each_protocol(&Setup::built_in(topology, replicas)?) {
                let (topology, protocol) = (topology.to_owned(), setup.protocol);
                let mean_ms = setup.planned_mean_ms()?;
                self.results.predictions.push(Prediction { topology, replicas, protocol, mean_ms });
                if !self.programme.quick || quick_sizes.contains(&replicas) {
                    let load = Load {
                        rate_per_s: affordable_rate_per_s(protocol, replicas),
                        ..self.load()
                    };
                    self.measure(Experiment::Scale, vec![setup], &load, &[load.rate_per_s])?;
                }
            }
        }
        Ok(())
    }

    fn curves(&mut self, dist: KeyDistribution) -> Result<()> {
        let load = Load { drain: Duration::from_secs(1), ..self.ycsb_a(dist) };
        let setups = self.each_protocol(&Setup::built_in(NORTHERN_HEMISPHERE, 7)?);
        if self.programme.quick {
            return self.measure(Experiment::Load, setups, &load, &QUICK_RATES_PER_S);
        }
        let sweep = Sweep { rate_max_per_s: 1e7, latency_limit_ms: None, refinements: 2 };
        let runs = sweep.run(&local(setups), (&load, self.programme.rounds), self.progress)?;
        self.keep(Experiment::Load, runs);
        Ok(())
    }

    /// Keeps the median of five solves.
    fn solver(&mut self, topology: &str) -> Result<()> {
        for replicas in (3..=31).step_by(2) {
            crate::interrupt::check()?;
            let network = Setup::built_in(topology, replicas)?.deployment.network;
            let mut times = [Duration::ZERO; 5];
            for time in &mut times {
                let start = Instant::now();
                kcensus_solver::solve(&network, &Options::default())?;
                *time = start.elapsed();
            }
            times.sort();
            let solve_ms = times[2].as_secs_f64() * 1e3;
            self.results.solves.push(Solve { topology: topology.to_owned(), replicas, solve_ms });
        }
        Ok(())
    }

    fn compare(&mut self, experiment: Experiment, setup: &Setup, load: &Load) -> Result<()> {
        self.measure(experiment, self.each_protocol(setup), load, &[load.rate_per_s])
    }

    /// Offers each cluster each rate in turn, until it falls behind.
    fn measure(
        &mut self,
        experiment: Experiment,
        setups: Vec<Setup>,
        load: &Load,
        rates_per_s: &[f64],
    ) -> Result<()> {
        let name = setups.first().map(|setup| format!("on {}", setup.topology)).unwrap_or_default();
        let runs =
            in_rounds(&local(setups), (load, self.programme.rounds), self.progress, |series| {
                series.climb(load, rates_per_s, self.progress)
            });
        self.keep(experiment, runs.context(name)?);
        Ok(())
    }

    fn keep(&mut self, experiment: Experiment, runs: Vec<Vec<Run>>) {
        self.results.runs.extend(runs.into_iter().flatten().map(|run| Trial { experiment, run }));
    }

    fn each_protocol(&self, setup: &Setup) -> Vec<Setup> {
        let (order, packets) = (ClientOrder::Key, self.programme.packets);
        let of = |&protocol| Setup { protocol, order, packets, ..setup.clone() };
        self.programme.protocols.iter().map(of).collect()
    }

    fn load(&self) -> Load {
        Load { warmup: self.programme.warmup, duration: self.programme.duration, ..Load::default() }
    }

    fn ycsb_a(&self, dist: KeyDistribution) -> Load {
        Load { workload: Workload { reads: 0.5, dist, ..Workload::default() }, ..self.load() }
    }
}

fn local(setups: Vec<Setup>) -> Vec<Servers> {
    setups.into_iter().map(|setup| Servers::Local(setup.into())).collect()
}

/// Every way to have `down` replicas down.
fn placements(setup: &Setup, down: u32) -> Vec<Setup> {
    let replicas = setup.deployment.network.replicas as u8;
    let place = |mask: u64| {
        let mut setup = setup.clone();
        let ids = (0..replicas).filter(|id| mask >> id & 1 == 1).map(NodeId);
        setup.deployment.network.down = ReplicaSet::from_iter(ids);
        setup
    };
    (0..1 << replicas).filter(|mask: &u64| mask.count_ones() == down).map(place).collect()
}

/// The one whose plan is nearest the average of them all.
fn most_typical(setups: Vec<Setup>) -> Option<Setup> {
    let planned: Vec<_> = setups
        .into_iter()
        .filter_map(|setup| Some((setup.planned_mean_ms().ok()?, setup)))
        .collect();
    let average_ms = planned.iter().map(|(mean_ms, _)| mean_ms).sum::<f64>() / planned.len() as f64;
    let distance = |mean_ms: f64| (mean_ms - average_ms).abs();
    planned
        .into_iter()
        .min_by(|a, b| distance(a.0).total_cmp(&distance(b.0)))
        .map(|(_, setup)| setup)
}

/// The paper's rate, or as much of it as this host can carry for so many replicas.
fn affordable_rate_per_s(protocol: Contender, replicas: usize) -> f64 {
    let messages_per_replica = if protocol == Contender::SwiftPaxos { replicas.max(3) } else { 3 };
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let rate_per_s = cores * MESSAGES_PER_CORE_PER_S / (replicas * messages_per_replica);
    Load::default().rate_per_s.min(rate_per_s as f64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn placements_average_to_the_known_optima() {
        let setup = Setup::built_in(NORTHERN_HEMISPHERE, 7).unwrap();
        for (down, count, optimum_ms) in [(0, 1, 122.191), (1, 7, 135.811), (3, 35, 201.903)] {
            let setups = placements(&setup, down);
            assert_eq!(setups.len(), count);
            let sum_ms: f64 = setups.iter().map(|setup| setup.planned_mean_ms().unwrap()).sum();
            assert!((sum_ms / count as f64 - optimum_ms).abs() < 0.01, "{down} down");
        }
    }
}
