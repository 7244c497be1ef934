//! A measurement reduced to the figures that people and scripts read.

use serde::{Deserialize, Serialize};

use super::{Effort, Latency, Measurement, Region};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Summary {
    pub offered_per_s: u64,
    pub achieved_per_s: u64,
    /// Measured requests that got an error, lost their connection or were never answered.
    pub errors: u64,
    pub write: Latency,
    pub read: Latency,
    pub regions: Vec<RegionSummary>,
    pub generator: Effort,
    /// Reasons to doubt that the figures describe the servers alone.
    pub warnings: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RegionSummary {
    pub region: String,
    pub offered_per_s: u64,
    pub achieved_per_s: u64,
    pub errors: u64,
    pub write: Latency,
    pub read: Latency,
}

impl Summary {
    /// Over reads and writes together.
    pub fn mean_ms(&self) -> f64 {
        let sum_ms = |latency: &Latency| latency.mean_ms * latency.count as f64;
        (sum_ms(&self.write) + sum_ms(&self.read))
            / (self.write.count + self.read.count).max(1) as f64
    }
}

impl Measurement {
    pub fn summary(&self) -> Summary {
        let sum = |count: fn(&Region) -> u64| self.regions.iter().map(count).sum::<u64>();
        let errors = sum(|region| region.total().errors());
        Summary {
            offered_per_s: self.per_second(sum(|region| region.total().offered)),
            achieved_per_s: self.per_second(sum(|region| region.achieved)),
            errors,
            write: self.writes().latency(),
            read: self.reads().latency(),
            regions: self.regions.iter().map(|region| self.summarize(region)).collect(),
            generator: self.generator,
            warnings: self.warnings(errors),
        }
    }

    fn summarize(&self, region: &Region) -> RegionSummary {
        RegionSummary {
            region: region.name.clone(),
            offered_per_s: self.per_second(region.total().offered),
            achieved_per_s: self.per_second(region.achieved),
            errors: region.total().errors(),
            write: region.write.latency(),
            read: region.read.latency(),
        }
    }

    fn per_second(&self, count: u64) -> u64 {
        (count as f64 / self.duration.as_secs_f64()).round() as u64
    }

    fn warnings(&self, errors: u64) -> Vec<String> {
        let error = self.first_error.as_ref().filter(|_| errors > 0);
        let failure = error.map(|error| format!("{errors} requests failed; the first: {error}"));
        self.generator.shortfalls().into_iter().chain(failure).collect()
    }
}

impl Effort {
    /// The ways in which the host could not keep up.
    pub fn shortfalls(&self) -> Vec<String> {
        let Self { slice_us, lag_p99_ms, cpu_share, host_cpu_share, host_stolen_share, .. } = *self;
        let mut warnings = Vec::new();
        if cpu_share > 0.9 {
            let percent = cpu_share * 100.0;
            warnings
                .push(format!("the generator was the bottleneck: it used {percent:.0}% of a core"));
        }
        if lag_p99_ms > slice_us as f64 / 1e3 + 2.0 {
            warnings.push(format!(
                "the generator fell behind: it sent 1% of the requests over {lag_p99_ms:.1} ms late"
            ));
        }
        if host_cpu_share > 0.9 {
            let percent = host_cpu_share * 100.0;
            warnings.push(format!("the host was saturated: its cores were {percent:.0}% busy"));
        }
        if host_stolen_share > 0.03 {
            let percent = host_stolen_share * 100.0;
            warnings.push(format!("the hypervisor withheld {percent:.0}% of the host's time"));
        }
        warnings
    }
}
