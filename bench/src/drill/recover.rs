//! What the log costs over time, and how fast a replica comes back.

use std::fs;
use std::time::{Duration, Instant};

use anyhow::Result;
use kcensus_engine::runtime::Report;
use kcensus_engine::runtime::local::{LocalCluster, LocalNode};
use kcensus_solver::NodeId;

use super::Stage;
use crate::chaos::{await_equal_digests, start_all, wipe};
use crate::load::preload;

const MIB: f64 = (1 << 20) as f64;
/// A soak shows this many rows for each of its two phases.
const ROWS_PER_PHASE: usize = 5;
const SAMPLE_INTERVAL: Duration = Duration::from_secs(1);

impl Stage<'_> {
    pub(super) fn restart(&mut self, victim: NodeId) -> Result<()> {
        let (name, place) = (self.name(victim), self.place(victim));
        let (targets, workload) =
            (self.targets(), self.settings.load(self.settings.phase).workload);
        start_all(self.cluster)?;
        self.time(&format!("{} keys loaded", workload.keys), |_| preload(&targets, &workload))?;

        self.cluster.nodes[place].kill();
        self.time(&format!("{name} restarted"), start_all)?;

        // New processes, so that the longest turn is one of the transfer.
        self.cluster.nodes.iter_mut().for_each(LocalNode::kill);
        self.time("all restarted", start_all)?;

        wipe(&mut self.cluster.nodes[place])?;
        self.time(&format!("{name} wiped and filled"), start_all)
    }

    pub(super) fn soak(&mut self, victim: NodeId) -> Result<()> {
        let place = self.place(victim);
        self.progress.doing("offering steady load");
        start_all(self.cluster)?;
        let samples_per_row = (self.settings.phase.as_secs() as usize).div_ceil(ROWS_PER_PHASE);
        let (half, mut samples) = ((samples_per_row * ROWS_PER_PHASE) as u32, Vec::new());
        let run =
            self.run_phases(Duration::ZERO, 2 * half, SAMPLE_INTERVAL, |cluster, index| {
                if index == half {
                    cluster.nodes[place].kill();
                }
                let rss_mib = most(cluster, |report| report.process.rss_bytes as f64 / MIB)?;
                samples.push([rss_mib, Some(disk_mib(cluster))]);
                Ok(())
            })?;
        for (row, samples) in samples.chunks(samples_per_row).enumerate() {
            let peak = |column: usize| samples.iter().filter_map(|at| at[column]).reduce(f64::max);
            let state = if row < ROWS_PER_PHASE { "all up" } else { "one down" };
            let seconds = row * samples_per_row..(row + 1) * samples_per_row;
            let errors: u64 = seconds.map(|at| run.phase(at, Some(place)).total().errors()).sum();
            self.record(
                &format!("up to {} s, {state}", (row + 1) * samples_per_row),
                [("errors", Some(errors as f64)), ("rss_mib", peak(0)), ("disk_mib", peak(1))],
            );
        }
        Ok(())
    }

    /// Times `step` until the replicas agree. The other figures are of the node with the highest,
    /// since its process started.
    fn time(
        &mut self,
        subject: &str,
        step: impl FnOnce(&mut LocalCluster) -> Result<()>,
    ) -> Result<()> {
        self.progress.doing(format_args!("waiting until: {subject}"));
        let started = Instant::now();
        step(self.cluster)?;
        await_equal_digests(self.cluster)?;
        let cluster = &*self.cluster;
        let figures = [
            ("time_s", Some(started.elapsed().as_secs_f64())),
            ("keys", most(cluster, |report| report.keys as f64)?),
            ("peak_rss_mib", most(cluster, |report| report.process.peak_rss_bytes as f64 / MIB)?),
            ("disk_mib", Some(disk_mib(cluster))),
            ("longest_turn_ms", most(cluster, |report| report.work.longest_turn_us as f64 / 1e3)?),
        ];
        self.record(subject, figures);
        Ok(())
    }
}

/// The highest figure of any running node.
fn most(cluster: &LocalCluster, figure: impl Fn(&Report) -> f64) -> Result<Option<f64>> {
    let running = cluster.nodes.iter().filter(|node| node.pid().is_some());
    let reports = running.map(LocalNode::status).collect::<Result<Vec<_>, _>>()?;
    Ok(reports.iter().map(figure).reduce(f64::max))
}

/// The size of the largest running node's data directory, whose files may come and go meanwhile.
fn disk_mib(cluster: &LocalCluster) -> f64 {
    let size_bytes = |node: &LocalNode| -> u64 {
        let entries = fs::read_dir(&node.config.data).into_iter().flatten().flatten();
        entries.filter_map(|entry| entry.metadata().ok()).map(|file| file.len()).sum()
    };
    let running = cluster.nodes.iter().filter(|node| node.pid().is_some());
    running.map(size_bytes).max().unwrap_or(0) as f64 / MIB
}
