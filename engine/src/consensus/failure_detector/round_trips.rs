//! A link's latency, told apart from the queueing that load adds to its round trips. Were the two
//! confused, an overloaded cluster would change its table, and so add to its load.

use std::time::Duration;

use crate::consensus::policy;

const RECENT: usize = 8;

#[derive(Clone, Copy, Debug, Default)]
pub struct RoundTrips {
    recent_us: [u32; RECENT],
    count: usize,
    estimate_us: Option<u32>,
    least_since_revision_us: Option<u32>,
}

impl RoundTrips {
    /// The estimate falls at once, and rises only on good evidence.
    pub fn add(&mut self, sample_us: u32) {
        self.recent_us[self.count % RECENT] = sample_us;
        self.count += 1;
        let lower = |held: Option<u32>| Some(held.map_or(sample_us, |held| held.min(sample_us)));
        self.least_since_revision_us = lower(self.least_since_revision_us);
        self.estimate_us = lower(self.estimate_us);
        if let Some(least_us) = self.steady_us() {
            (self.estimate_us, self.least_since_revision_us) = (Some(least_us), Some(least_us));
        } else if self.count.is_multiple_of(policy::SAMPLES_PER_REVISION) {
            self.estimate_us = self.least_since_revision_us.take();
        }
    }

    /// The least of the recent round trips, if they are steady.
    fn steady_us(&self) -> Option<u32> {
        let mut sorted_us = self.recent_us;
        sorted_us.sort_unstable();
        let (least_us, most_us) = (sorted_us[0], sorted_us[RECENT / 2]);
        let is_steady =
            most_us - least_us <= policy::STEADY_US.max(least_us / policy::STEADY_SHARE);
        (self.count >= RECENT && is_steady).then_some(least_us)
    }

    /// Whether messages seem to wait in queues on the way.
    pub fn is_queueing(&self) -> bool {
        self.count >= RECENT && self.steady_us().is_none()
    }

    pub fn estimate_us(&self) -> Option<u32> {
        self.estimate_us
    }

    /// The longest of late, queueing included: what a timeout must allow for. One alone does not count, as it may
    /// have sat out a pause, and a link that is cut just after that must not be waited for as long again.
    pub fn longest(&self) -> Duration {
        let mut sorted_us = self.recent_us;
        sorted_us.sort_unstable();
        Duration::from_micros(sorted_us[RECENT - self.count.clamp(1, 2)].into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn estimate_ms(samples_ms: impl Iterator<Item = u32>) -> u32 {
        let mut round_trips = RoundTrips::default();
        [100; RECENT].into_iter().chain(samples_ms).for_each(|ms| round_trips.add(ms * 1000));
        round_trips.estimate_us().unwrap() / 1000
    }

    #[test]
    fn timeouts_allow_for_a_queue_but_not_for_one_pause() {
        let mut round_trips = RoundTrips::default();
        let longest_ms = [100, 110, 3000, 100, 400, 500].map(|ms| {
            round_trips.add(ms * 1000);
            round_trips.longest().as_millis()
        });
        assert_eq!(longest_ms, [100, 100, 110, 110, 400, 500]);
    }

    #[test]
    fn follows_the_link_but_not_its_queue() {
        let queueing = || [150, 260, 190, 340, 220].into_iter().cycle();
        assert_eq!(estimate_ms([60].into_iter()), 60);
        assert_eq!(estimate_ms([300, 305].into_iter().cycle().take(RECENT)), 300);
        assert_eq!(estimate_ms(queueing().take(100)), 100);
        assert_eq!(estimate_ms(queueing().take(2 * policy::SAMPLES_PER_REVISION)), 150);
    }
}
