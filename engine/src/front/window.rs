//! How many requests a node lets in at once: as many as it finished in the last period, which is two
//! round trips and a little. More would only queue and conflict, until timeouts took the queue for a
//! failure. Fewer would throttle the fallback, which takes two round trips.

use std::time::Duration;

use super::settings::Limits;
use crate::protocol::Time;

#[derive(Default)]
pub(super) struct Window {
    /// How long a write takes without queueing.
    pub round_trip: Duration,
    requests: usize,
    finished: usize,
    began: Time,
}

impl Window {
    #[inline]
    pub fn requests(&self, limits: &Limits) -> usize {
        self.requests.max(limits.least_window_requests)
    }

    #[inline]
    pub fn count_finished(&mut self) {
        self.finished += 1;
    }

    pub fn tick(&mut self, now: Time, limits: &Limits) {
        let (period, elapsed) = (2 * self.round_trip + limits.queueing, now - self.began);
        if elapsed > period {
            let finished = std::mem::take(&mut self.finished) as f64;
            let wanted = (finished * period.div_duration_f64(elapsed)) as usize;
            // Replies come in waves, so one slow period does not shut it.
            (self.requests, self.began) = (wanted.max(self.requests / 2), now);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use super::*;

    /// What is in flight after four seconds of endless demand on a node of this capacity and latency.
    fn in_flight(capacity_per_s: usize, latency_ms: u64) -> usize {
        let (round_trip, limits) = (Duration::from_millis(latency_ms), Limits::default());
        let (mut window, mut due) = (Window { round_trip, ..Window::default() }, VecDeque::new());
        for millisecond in 1..=4_000 {
            let now = Time(0) + Duration::from_millis(millisecond);
            let finished =
                due.iter().take(capacity_per_s / 1000).filter(|due| **due <= now).count();
            due.drain(..finished).for_each(|_| window.count_finished());
            window.tick(now, &limits);
            due.resize(due.len().max(window.requests(&limits)), now + round_trip);
        }
        due.len()
    }

    #[test]
    fn grows_to_fill_a_long_link_and_no_further() {
        for (capacity_per_s, latency_ms, expected) in [
            (400_000, 220, 196_000),
            (50_000, 220, 24_500),
            (400_000, 2, 21_600),
            (1_000, 1, 8_192),
        ] {
            let in_flight = in_flight(capacity_per_s, latency_ms);
            assert!(in_flight.abs_diff(expected) < 10, "{in_flight} is not {expected}");
        }
    }
}
