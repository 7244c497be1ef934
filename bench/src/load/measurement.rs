//! What a generator saw, in a form that merges with other generators'.

use std::time::Duration;

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

use super::{Histogram, Workload};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Measurement {
    pub workload: Workload,
    /// When the measured window began, in seconds since 1970.
    pub start_unix_s: f64,
    pub duration: Duration,
    /// The length of one step of each region's timeline.
    pub interval: Duration,
    pub regions: Vec<Region>,
    pub generator: Effort,
    pub first_error: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Region {
    pub name: String,
    pub write: Histogram,
    pub read: Histogram,
    /// Successful replies that arrived within the window, whenever their requests fell due.
    pub achieved: u64,
    pub timeline: Vec<Interval>,
}

/// The requests that fell due in one step of the window.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Interval {
    pub offered: u64,
    /// Those that got a reply that was not an error. The rest are errors.
    pub succeeded: u64,
    pub latency_sum_us: u64,
    /// Over all of them: also the time to an error, and how long a request stayed unanswered.
    pub latency_max_us: u64,
}

/// How hard the generator and its host worked during the window.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Effort {
    pub connections: u64,
    pub slice_us: u64,
    /// From when a request fell due until it was sent. Latencies include it.
    pub lag_mean_ms: f64,
    pub lag_p99_ms: f64,
    /// The generator's share of one core.
    pub cpu_share: f64,
    /// The share of all the host's cores that anything used.
    pub host_cpu_share: f64,
    /// The part of that which a hypervisor gave to other machines.
    pub host_stolen_share: f64,
}

impl Interval {
    pub fn errors(&self) -> u64 {
        self.offered.saturating_sub(self.succeeded)
    }

    /// Over the requests that succeeded.
    pub fn mean_ms(&self) -> Option<f64> {
        (self.succeeded > 0).then(|| self.latency_sum_us as f64 / self.succeeded as f64 / 1e3)
    }

    pub fn merge(&mut self, other: &Self) {
        self.offered += other.offered;
        self.succeeded += other.succeeded;
        self.latency_sum_us += other.latency_sum_us;
        self.latency_max_us = self.latency_max_us.max(other.latency_max_us);
    }
}

impl Region {
    /// The whole window as one interval.
    pub fn total(&self) -> Interval {
        let mut total = Interval::default();
        self.timeline.iter().for_each(|interval| total.merge(interval));
        total
    }

    fn merge(&mut self, other: &Self) {
        self.write.merge(&other.write);
        self.read.merge(&other.read);
        self.achieved += other.achieved;
        self.timeline.iter_mut().zip(&other.timeline).for_each(|(ours, theirs)| ours.merge(theirs));
    }
}

impl Effort {
    /// Keeps the worse of the two.
    fn merge(&mut self, other: &Self) {
        self.connections += other.connections;
        self.slice_us = self.slice_us.max(other.slice_us);
        self.lag_mean_ms = self.lag_mean_ms.max(other.lag_mean_ms);
        self.lag_p99_ms = self.lag_p99_ms.max(other.lag_p99_ms);
        self.cpu_share = self.cpu_share.max(other.cpu_share);
        self.host_cpu_share = self.host_cpu_share.max(other.host_cpu_share);
        self.host_stolen_share = self.host_stolen_share.max(other.host_stolen_share);
    }
}

impl Measurement {
    pub fn writes(&self) -> Histogram {
        self.regions.iter().map(|region| &region.write).sum()
    }

    pub fn reads(&self) -> Histogram {
        self.regions.iter().map(|region| &region.read).sum()
    }

    pub fn all(&self) -> Histogram {
        [self.writes(), self.reads()].iter().sum()
    }

    /// Adds what another generator measured over the same window. Rates add up, which would
    /// overstate the throughput of runs that were not made together.
    pub fn merge(&mut self, other: Self) -> Result<()> {
        let (ours_s, theirs_s) = (self.duration.as_secs_f64(), other.duration.as_secs_f64());
        ensure!(ours_s == theirs_s, "its window lasted {theirs_s} s, not {ours_s} s");
        let apart_s = (self.start_unix_s - other.start_unix_s).abs();
        ensure!(
            apart_s <= ours_s / 10.0,
            "its window began {apart_s:.1} s apart; give every generator the same --start-at"
        );
        for region in other.regions {
            match self.regions.iter_mut().find(|ours| ours.name == region.name) {
                Some(ours) => ours.merge(&region),
                None => self.regions.push(region),
            }
        }
        self.generator.merge(&other.generator);
        self.first_error = self.first_error.take().or(other.first_error);
        Ok(())
    }
}
