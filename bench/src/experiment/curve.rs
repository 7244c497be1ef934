//! Latency against throughput: raises the rate to saturation, and finds the knee.

use anyhow::{Result, ensure};
use serde::Serialize;

use super::{Figures, Progress, Run, Servers, Spread, in_rounds};
use crate::load::Load;

const OVERLOADS_MAX: usize = 3;

/// Which rates to try, from the load's own upwards.
#[derive(Clone, Copy, Debug)]
pub struct Sweep {
    pub rate_max_per_s: f64,
    /// The knee is the highest sustained rate whose mean stays within this. By default it is 10%
    /// above the mean at the first rate, and at least 2 ms above.
    pub latency_limit_ms: Option<f64>,
    /// How often the gap around the knee is halved.
    pub refinements: u32,
}

#[derive(Clone, Debug, Serialize)]
pub struct Curve {
    /// At the first rate.
    pub unloaded_mean_ms: f64,
    pub latency_limit_ms: f64,
    /// `None` if not even the first rate was sustained within the limit.
    pub knee_per_s: Option<u64>,
    pub peak_per_s: u64,
    /// Of the runs at the rate that gave the peak, if they were repeated.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub peak_spread: Option<Spread>,
    /// Throughput at twice the saturating load, against the peak. `None` if it was never offered.
    pub overload_share: Option<f64>,
    /// By rising rate.
    pub points: Vec<Figures>,
}

#[derive(Clone, Copy, Debug)]
struct Point {
    offered_per_s: f64,
    achieved_per_s: f64,
    mean_ms: f64,
    sustained: bool,
}

impl From<&Run> for Point {
    fn from(run: &Run) -> Self {
        let (summary, medians) = (run.measurement.summary(), run.medians());
        let (offered_per_s, achieved_per_s) =
            (summary.offered_per_s as f64, medians.achieved_per_s.median);
        let few_errors = summary.errors * 1000 <= summary.write.count + summary.read.count;
        let sustained = few_errors && achieved_per_s >= 0.9 * offered_per_s;
        Self { offered_per_s, achieved_per_s, mean_ms: medians.mean_ms.median, sustained }
    }
}

/// Whether the servers kept up with the load.
pub(super) fn is_sustained(run: &Run) -> bool {
    Point::from(run).sustained
}

impl Sweep {
    /// Returns each one's runs, by rising rate.
    pub fn run(
        &self,
        each: &[Servers],
        (load, rounds): (&Load, u32),
        progress: &Progress,
    ) -> Result<Vec<Vec<Run>>> {
        ensure!(
            (load.rate_per_s..=Load::RATE_MAX_PER_S).contains(&self.rate_max_per_s),
            "the highest rate must be from the first rate to {}",
            Load::RATE_MAX_PER_S
        );
        ensure!(
            self.latency_limit_ms.is_none_or(|limit| limit > 0.0),
            "the latency limit must be above 0"
        );
        let at = |rate_per_s| Load { rate_per_s, ..load.clone() };
        let mut all = in_rounds(each, (load, rounds), progress, |series| {
            self.search(load.rate_per_s, |rate| {
                series.measure(&at(rate), progress).map(Point::from)
            })
        })?;
        // The first round chose the rates, and its peak may have been well below the median.
        for _ in 0..if rounds > 1 { OVERLOADS_MAX } else { 0 } {
            let points = all.iter().map(|runs| Vec::from_iter(runs.iter().map(Point::from)));
            let mut missing = points.map(|points| self.missing_overload(&points));
            let added = in_rounds(each, (load, rounds), progress, |series| {
                let rate = missing.next().flatten();
                rate.map_or(Ok(()), |rate| series.measure(&at(rate), progress).map(drop))
            })?;
            all.iter_mut().zip(added).for_each(|(runs, added)| runs.extend(added));
        }
        Ok(all)
    }

    fn search(
        &self,
        first_per_s: f64,
        mut measure: impl FnMut(f64) -> Result<Point>,
    ) -> Result<()> {
        let mut rate_per_s = first_per_s;
        let mut points = vec![measure(rate_per_s)?];
        while points.iter().all(|point| point.sustained) && rate_per_s < self.rate_max_per_s {
            let factor = if rate_per_s < 16_000.0 { 4.0 } else { 2.0 };
            rate_per_s = (rate_per_s * factor).min(self.rate_max_per_s);
            points.push(measure(rate_per_s)?);
        }
        let limit_ms = self.limit_ms(&points);
        for _ in 0..self.refinements {
            let Some(knee) = knee(&points, limit_ms) else { break };
            let rates = points.iter().map(|point| point.offered_per_s);
            let Some(above) = rates.filter(|&rate| rate > knee.offered_per_s).reduce(f64::min)
            else {
                break;
            };
            points.push(measure((knee.offered_per_s + above) / 2.0)?);
        }
        // An overload can set a new peak, which then needs an overload of its own.
        for _ in 0..OVERLOADS_MAX {
            let Some(rate_per_s) = self.missing_overload(&points) else { break };
            points.push(measure(rate_per_s)?);
        }
        Ok(())
    }

    /// Twice the peak, if that is allowed and was not offered yet.
    fn missing_overload(&self, points: &[Point]) -> Option<f64> {
        let rate_per_s = 2.0 * peak_per_s(points);
        let is_missing = !points.iter().any(|point| is_overload(point, points));
        (is_missing && rate_per_s <= self.rate_max_per_s).then_some(rate_per_s)
    }

    fn limit_ms(&self, points: &[Point]) -> f64 {
        let unloaded_ms = points[0].mean_ms;
        self.latency_limit_ms.unwrap_or((unloaded_ms * 1.1).max(unloaded_ms + 2.0))
    }

    /// Sums up what [`Self::run`] returned.
    pub fn curve(&self, runs: &[Run]) -> Curve {
        let figures: Vec<_> = runs.iter().map(Run::figures).collect();
        let points: Vec<_> = runs.iter().map(Point::from).collect();
        let (latency_limit_ms, peak_per_s) = (self.limit_ms(&points), peak_per_s(&points));
        Curve {
            unloaded_mean_ms: points[0].mean_ms,
            latency_limit_ms,
            knee_per_s: knee(&points, latency_limit_ms).map(|knee| knee.achieved_per_s as u64),
            peak_per_s: peak_per_s as u64,
            peak_spread: figures
                .iter()
                .filter_map(|it| Some(it.repeated?.achieved_per_s))
                .find(|it| it.median == peak_per_s),
            overload_share: overload(&points)
                .map(|point| point.achieved_per_s / peak_per_s.max(1.0)),
            points: figures,
        }
    }
}

fn knee(points: &[Point], limit_ms: f64) -> Option<&Point> {
    let good = points.iter().filter(|point| point.sustained && point.mean_ms <= limit_ms);
    good.max_by(|a, b| a.offered_per_s.total_cmp(&b.offered_per_s))
}

fn peak_per_s(points: &[Point]) -> f64 {
    points.iter().map(|point| point.achieved_per_s).fold(0.0, f64::max)
}

/// Whether it offered about twice the peak, or more.
fn is_overload(point: &Point, points: &[Point]) -> bool {
    point.offered_per_s >= 1.8 * peak_per_s(points)
}

/// The lowest overload. If the first rate was one already, the peak was never seen.
fn overload(points: &[Point]) -> Option<&Point> {
    if is_overload(&points[0], points) {
        return None;
    }
    let beyond = points.iter().filter(|point| is_overload(point, points));
    beyond.min_by(|a, b| a.offered_per_s.total_cmp(&b.offered_per_s))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Searches a server that takes 100 ms at best, 110 at 50,000/s, and saturates at 100,000/s.
    fn search(rate_max_per_s: f64) -> Vec<Point> {
        let mut points = Vec::new();
        let sweep = Sweep { rate_max_per_s, latency_limit_ms: None, refinements: 3 };
        let measure = |offered_per_s: f64| {
            let mean_ms = 100.0 + 10.0 * (offered_per_s / 50_000.0).powi(4);
            let (achieved_per_s, sustained) = (offered_per_s.min(1e5), offered_per_s <= 1e5);
            points.push(Point { offered_per_s, achieved_per_s, mean_ms, sustained });
            Ok(points[points.len() - 1])
        };
        sweep.search(1000.0, measure).unwrap();
        points
    }

    #[test]
    fn the_search_brackets_the_knee_and_then_overloads() {
        let points = search(1e7);
        let rates: Vec<_> = points.iter().map(|point| point.offered_per_s / 1e3).collect();
        assert_eq!(rates, [1.0, 4.0, 16.0, 32.0, 64.0, 128.0, 48.0, 56.0, 52.0, 200.0]);
        assert_eq!(knee(&points, 110.0).unwrap().achieved_per_s, 48_000.0);
        assert_eq!(overload(&points).unwrap().offered_per_s, 200_000.0);
    }

    #[test]
    fn an_overload_that_sets_a_new_peak_is_followed_by_another() {
        let (mut rates, mut achieved) = (Vec::new(), [50e3, 60e3, 75e3, 74e3].into_iter());
        let sweep = Sweep { rate_max_per_s: 1e7, latency_limit_ms: None, refinements: 0 };
        let measure = |offered_per_s: f64| {
            rates.push(offered_per_s);
            let achieved_per_s = achieved.next().unwrap();
            let sustained = achieved_per_s == offered_per_s;
            Ok(Point { offered_per_s, achieved_per_s, mean_ms: 1.0, sustained })
        };
        sweep.search(50e3, measure).unwrap();
        assert_eq!(rates, [50e3, 100e3, 120e3, 150e3]);
    }

    #[test]
    fn a_first_rate_far_beyond_the_peak_is_not_compared_with_itself() {
        let point =
            Point { offered_per_s: 3e5, achieved_per_s: 1e5, mean_ms: 1.0, sustained: false };
        let sweep = Sweep { rate_max_per_s: 1e7, latency_limit_ms: None, refinements: 0 };
        assert!(overload(&[point]).is_none() && sweep.missing_overload(&[point]).is_none());
    }

    #[test]
    fn the_search_never_passes_the_highest_rate() {
        let points = search(20_000.0);
        assert_eq!(peak_per_s(&points), 20_000.0);
        assert!(overload(&points).is_none());
    }
}
