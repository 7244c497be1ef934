//! Books each request's fate, if it fell due within the measured window.

use std::ops::Range;

use super::schedule::Arrival;
use super::{Histogram, Interval, Load, Operation, Region, Target};

/// The longest that the count of replies waits for the first one.
const FIRST_REPLY_WAIT_NS: u64 = 1_000_000_000;

/// A request that awaits its reply.
#[derive(Clone, Copy, Debug)]
pub(super) struct Pending {
    pub due_ns: u64,
    pub key: u32,
    pub target: u16,
    pub operation: Operation,
}

pub(super) struct Recorder {
    pub window_ns: Range<u64>,
    pub regions: Vec<Region>,
    pub lag: Histogram,
    pub first_error: Option<String>,
    /// Measured requests with no fate yet.
    outstanding: u64,
    interval_ns: u64,
    /// When replies count as throughput. It trails the window if the warm-up was shorter than a
    /// request's latency, since no reply can arrive before then.
    counted_ns: Option<Range<u64>>,
}

impl Recorder {
    pub fn new(load: &Load, targets: &[Target]) -> Self {
        let (start_ns, duration_ns) =
            (load.warmup.as_nanos() as u64, load.duration.as_nanos() as u64);
        let interval_ns = (load.interval.as_nanos() as u64).max(1);
        let timeline = vec![Interval::default(); duration_ns.div_ceil(interval_ns) as usize];
        let region = |target: &Target| Region {
            name: target.name.clone(),
            timeline: timeline.clone(),
            ..Region::default()
        };
        Self {
            window_ns: start_ns..start_ns + duration_ns,
            regions: targets.iter().map(region).collect(),
            lag: Histogram::default(),
            first_error: None,
            outstanding: 0,
            interval_ns,
            counted_ns: None,
        }
    }

    pub fn offer(&mut self, arrival: Arrival, now_ns: u64) -> Pending {
        let Arrival { due_ns, target, operation, key } = arrival;
        let request = Pending { due_ns, key: key as u32, target: target as u16, operation };
        if let Some(interval) = self.interval_of(request) {
            interval.offered += 1;
            self.outstanding += 1;
            self.lag.record_us(age_us(request, now_ns), 1);
        }
        request
    }

    pub fn succeed(&mut self, request: Pending, now_ns: u64) {
        let counted_ns = self.counted_ns.get_or_insert_with(|| {
            let late_ns = now_ns.min(FIRST_REPLY_WAIT_NS).saturating_sub(self.window_ns.start);
            self.window_ns.start + late_ns..self.window_ns.end + late_ns
        });
        self.regions[request.target as usize].achieved += u64::from(counted_ns.contains(&now_ns));
        if let Some(interval) = self.settle(request, now_ns) {
            interval.succeeded += 1;
            interval.latency_sum_us += age_us(request, now_ns);
            self.record_latency(request, now_ns);
        }
    }

    pub fn fail(&mut self, request: Pending, now_ns: u64, reason: impl AsRef<[u8]>) {
        if self.settle(request, now_ns).is_some() && self.first_error.is_none() {
            let region = &self.regions[request.target as usize].name;
            let reason = String::from_utf8_lossy(reason.as_ref());
            self.first_error = Some(format!("{region}: {reason}"));
        }
    }

    /// Gives up on a request. Its age counts as its latency, or the worst would go unseen.
    pub fn abandon(&mut self, request: Pending, now_ns: u64, reason: &str) {
        if self.window_ns.contains(&request.due_ns) {
            self.record_latency(request, now_ns);
            self.fail(request, now_ns, reason);
        }
    }

    /// Whether nothing more can change the measurement, once every measured request is offered.
    pub fn is_complete(&self, now_ns: u64) -> bool {
        self.outstanding == 0 && now_ns >= self.counted_ns.as_ref().unwrap_or(&self.window_ns).end
    }

    fn settle(&mut self, request: Pending, now_ns: u64) -> Option<&mut Interval> {
        self.outstanding -= u64::from(self.window_ns.contains(&request.due_ns));
        let interval = self.interval_of(request)?;
        interval.latency_max_us = interval.latency_max_us.max(age_us(request, now_ns));
        Some(interval)
    }

    fn interval_of(&mut self, request: Pending) -> Option<&mut Interval> {
        self.window_ns.contains(&request.due_ns).then(|| {
            let step = (request.due_ns - self.window_ns.start) / self.interval_ns;
            &mut self.regions[request.target as usize].timeline[step as usize]
        })
    }

    fn record_latency(&mut self, request: Pending, now_ns: u64) {
        let region = &mut self.regions[request.target as usize];
        let histogram = match request.operation {
            Operation::Write => &mut region.write,
            Operation::Read => &mut region.read,
        };
        histogram.record_us(age_us(request, now_ns), 1);
    }
}

fn age_us(request: Pending, now_ns: u64) -> u64 {
    (now_ns.saturating_sub(request.due_ns) + 500) / 1000
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    const MS: u64 = 1_000_000;

    /// Offers a write every millisecond for 12 s, and answers each when `answer_ms` says.
    fn run(warmup_s: u64, answer_ms: impl Fn(u64) -> Option<u64>) -> Region {
        let load = Load { warmup: Duration::from_secs(warmup_s), ..Load::default() };
        let mut recorder = Recorder::new(&load, &[Target::resolve("127.0.0.1:1").unwrap()]);
        for due_ms in 0..12_000 {
            let arrival =
                Arrival { due_ns: due_ms * MS, target: 0, operation: Operation::Write, key: 0 };
            let request = recorder.offer(arrival, arrival.due_ns);
            match answer_ms(due_ms) {
                Some(at_ms) => recorder.succeed(request, at_ms * MS),
                None => recorder.abandon(request, 20_000 * MS, "no reply"),
            }
        }
        assert_eq!(recorder.outstanding, 0);
        recorder.regions.remove(0)
    }

    #[test]
    fn a_pause_counts_against_every_request_that_it_delayed() {
        let region =
            run(1, |due_ms| Some(if (4000..5000).contains(&due_ms) { 5000 } else { due_ms }));
        let latency = region.write.latency();
        assert_eq!((latency.count, latency.p50_ms), (10_000, 0.0));
        assert!((latency.mean_ms - 50.05).abs() < 0.1, "{latency:?}");
        assert!((latency.p99_ms - 900.0).abs() < 1.0, "{latency:?}");
        assert_eq!(region.timeline[3].latency_max_us, 1_000_000);
        assert_eq!(region.timeline[4].latency_max_us, 0);
    }

    #[test]
    fn unanswered_requests_are_errors_and_stay_in_the_tail() {
        let region = run(1, |due_ms| (due_ms < 10_000).then_some(due_ms));
        assert_eq!((region.total().errors(), region.achieved), (1000, 9000));
        assert!(region.write.latency().p99_ms > 9000.0);
    }

    #[test]
    fn throughput_needs_no_warmup() {
        assert_eq!(run(0, |due_ms| Some(due_ms + 400)).achieved, 10_000);
    }
}
