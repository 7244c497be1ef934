//! Load that runs through a series of events, and what its timeline says of each.

use std::ops::Range;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use kcensus_engine::runtime::local::LocalCluster;

use super::Stage;
use crate::interrupt;
use crate::load::{Generator, Interval, Load, Measurement};
use crate::local::check_alive;

const STEP: Duration = Duration::from_millis(250);
/// Writes sent this long before an event may be in flight when it comes, so they count toward it.
pub(super) const LEAD: Duration = Duration::from_millis(500);
/// Latency has settled once it stays within this share of the optimum.
const TOLERANCE: f64 = 0.03;

/// The timelines of some regions, from just before an event to just before the next.
pub(super) struct Phase<'a> {
    pub(super) timelines: Vec<&'a [Interval]>,
    pub(super) new_tables: u32,
}

pub(super) struct Phases {
    measurement: Measurement,
    /// The newest epoch as each phase began, and after the last.
    epochs: Vec<u32>,
}

impl Stage<'_> {
    /// Offers the load for `phases` phases, and calls `begin` as each begins.
    pub(super) fn run_phases(
        &mut self,
        warmup: Duration,
        phases: u32,
        length: Duration,
        mut begin: impl FnMut(&mut LocalCluster, u32) -> Result<()>,
    ) -> Result<Phases> {
        let load = Load { warmup, interval: STEP, ..self.settings.load(length * phases) };
        let generator = Generator::connect(&self.targets(), &load)?;
        let first = Instant::now() + warmup + LEAD;
        let mut epochs = Vec::new();
        let measurement = thread::scope(|scope| {
            let running = scope.spawn(|| generator.run());
            for phase in 0..phases {
                interrupt::sleep(
                    (first + length * phase).saturating_duration_since(Instant::now()),
                )?;
                epochs.push(newest_epoch(self.cluster)?);
                begin(self.cluster, phase)?;
            }
            running.join().expect("the generator does not panic")
        })?;
        epochs.push(newest_epoch(self.cluster)?);
        Ok(Phases { measurement, epochs })
    }
}

fn newest_epoch(cluster: &mut LocalCluster) -> Result<u32> {
    check_alive(cluster)?;
    let mut running = cluster.nodes.iter().filter(|node| node.pid().is_some());
    running.try_fold(0, |newest, node| Ok(node.status()?.epoch.max(newest)))
}

impl Phases {
    /// A phase in every region but `except`.
    pub(super) fn phase(&self, index: usize, except: Option<usize>) -> Phase<'_> {
        let regions = self.measurement.regions.iter().enumerate();
        let timelines = regions.filter(|&(place, _)| Some(place) != except).map(|(_, region)| {
            let step = |phase| region.timeline.len() * phase / (self.epochs.len() - 1);
            &region.timeline[step(index)..step(index + 1)]
        });
        let new_tables = self.epochs[index + 1].saturating_sub(self.epochs[index]);
        Phase { timelines: timelines.collect(), new_tables }
    }
}

impl Phase<'_> {
    pub(super) fn total(&self) -> Interval {
        merged(self.timelines.iter().copied().flatten())
    }

    /// The mean of the regions' means over the second half.
    pub(super) fn final_mean_ms(&self) -> Option<f64> {
        self.mean_ms(self.steps() / 2..self.steps())
    }

    /// The time from the event until every later second is within the tolerance.
    pub(super) fn settled_s(&self, optimum_ms: f64) -> Option<f64> {
        let window = (Duration::from_secs(1).div_duration_f64(STEP) as usize).min(self.steps());
        let is_good = |&step: &usize| {
            self.mean_ms(step..step + window).is_some_and(|ms| ms <= optimum_ms * (1.0 + TOLERANCE))
        };
        let first = (0..=self.steps() - window).rev().take_while(is_good).last()?;
        Some((STEP * first as u32).saturating_sub(LEAD).as_secs_f64())
    }

    fn steps(&self) -> usize {
        self.timelines[0].len()
    }

    fn mean_ms(&self, steps: Range<usize>) -> Option<f64> {
        let means =
            self.timelines.iter().map(|timeline| merged(&timeline[steps.clone()]).mean_ms());
        Some(means.sum::<Option<f64>>()? / self.timelines.len() as f64)
    }
}

pub(super) fn merged<'a>(intervals: impl IntoIterator<Item = &'a Interval>) -> Interval {
    let mut total = Interval::default();
    intervals.into_iter().for_each(|interval| total.merge(interval));
    total
}

#[cfg(test)]
mod tests {
    use super::*;

    fn settled_s(latencies_ms: &[u64]) -> Option<f64> {
        let interval = |&ms: &u64| Interval {
            offered: 1,
            succeeded: 1,
            latency_sum_us: ms * 1000,
            latency_max_us: ms * 1000,
        };
        let timeline: Vec<_> = latencies_ms.iter().map(interval).collect();
        Phase { timelines: vec![&timeline], new_tables: 0 }.settled_s(100.0)
    }

    #[test]
    fn latency_has_settled_only_if_it_stays_low() {
        assert_eq!(settled_s(&[100; 8]), Some(0.0));
        assert_eq!(settled_s(&[100, 100, 200, 200, 102, 102, 102, 102]), Some(0.5));
        assert_eq!(settled_s(&[100, 100, 100, 100, 100, 100, 100, 200]), None);
        assert_eq!(settled_s(&[104; 8]), None);
    }
}
