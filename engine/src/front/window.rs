//! How many requests a node lets in at once: those that it would finish, at its present rate, in two
//! round trips and a little. More would only queue and conflict, until timeouts took the queue for
//! a failure. Fewer would throttle the fallback, which takes two, so only a node whose writes keep
//! to the fast path goes down to one and a half.
//!
//! Replies come in waves, so the rate is taken over a round: the time in which as many requests
//! finish as were in flight. A large request counts as several.

use std::time::Duration;

use crate::protocol::{Status, Time};

/// The window shrinks by at most an eighth in this time.
const PERIOD: Duration = Duration::from_millis(100);
/// The queueing that is allowed on top of the round trips. It also covers the waits for a disk.
const SLACK: Duration = Duration::from_millis(50);
/// With no disk, it is at most a third round trip and this: little in flight stays in the cache.
const SHORT_SLACK: Duration = Duration::from_millis(3);
/// The window of an idle node: this many requests, or as many as this rate calls for.
const IDLE_REQUESTS: usize = 8192;
const IDLE_REQUESTS_PER_S: f64 = 350_000.0;
/// What a round without queueing multiplies the window by.
const GROWTH: f64 = 3.0;
/// The round trips that are allowed with every write on the fast path, and with half or more off it.
const FEWEST_TRIPS: f64 = 1.5;
const MOST_TRIPS: f64 = 2.0;

pub(super) struct Window {
    requests: usize,
    in_flight: usize,
    may_wait_for_disk: bool,
    /// How long a write takes without queueing.
    round_trip: Duration,
    trips: f64,
    /// The fast commits and the others, when `trips` was set.
    commits: (u64, u64),
    /// Since the round began.
    finished: usize,
    /// When it began, and how many were in flight.
    round: Option<(Time, usize)>,
    /// What the latest round called for.
    wanted: usize,
    shrunk_at: Time,
}

impl Window {
    pub fn new(may_wait_for_disk: bool) -> Self {
        Self {
            requests: IDLE_REQUESTS,
            in_flight: 0,
            may_wait_for_disk,
            round_trip: Duration::ZERO,
            trips: MOST_TRIPS,
            commits: (0, 0),
            finished: 0,
            round: None,
            wanted: 0,
            shrunk_at: Time(0),
        }
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.in_flight >= self.requests
    }

    #[inline]
    pub fn launch(&mut self, weight: usize) {
        self.in_flight += weight;
    }

    #[inline]
    pub fn land(&mut self, weight: usize) {
        self.in_flight -= weight;
        self.finished += weight;
    }

    /// Follows the node's latency, and the share of its latest writes that left the fast path.
    pub fn follow(&mut self, status: &Status) {
        let before =
            std::mem::replace(&mut self.commits, (status.fast_commits, status.fallback_commits));
        let (fast, fallback) = (self.commits.0 - before.0, self.commits.1 - before.1);
        self.round_trip = status.expected_latency();
        // Without a plan the latency is a guess, and a gateway's reads take longer than its plan.
        self.trips = match status.voting && status.plan.is_some() && fast > 0 {
            true => MOST_TRIPS.min(FEWEST_TRIPS + fallback as f64 / (fast + fallback) as f64),
            false => MOST_TRIPS,
        };
    }

    /// Begins a round, unless one is under way.
    pub fn begin_round(&mut self, now: Time) {
        if self.round.is_none() {
            (self.round, self.finished) = (Some((now, self.in_flight)), 0);
        }
    }

    /// Ends the round, if it is over.
    pub fn end_round(&mut self, now: Time) {
        let Some((began, _)) = self.round.take_if(|(_, count)| self.finished >= *count) else {
            return;
        };
        let (took, horizon) = (now - began, self.horizon());
        let has_queued = took > self.round_trip * 9 / 8;
        let gain = if has_queued { horizon.div_duration_f64(took).min(GROWTH) } else { GROWTH };
        self.wanted = (self.finished as f64 * gain) as usize;
        self.requests = self.requests.max(self.wanted);
    }

    /// When [`Self::shrink`] is next due.
    pub fn deadline(&self) -> Time {
        self.shrunk_at + PERIOD
    }

    /// A node that cannot serve lets everything in instead, so that each request fails in its own time.
    pub fn shrink(&mut self, now: Time, is_unavailable: bool) {
        self.shrunk_at = now;
        if is_unavailable || self.requests == usize::MAX {
            // Failures say nothing of what the node can do.
            (self.round, self.wanted, self.requests) = (None, 0, 0);
        }
        let idle = IDLE_REQUESTS.min((self.horizon().as_secs_f64() * IDLE_REQUESTS_PER_S) as usize);
        self.requests = match is_unavailable {
            true => usize::MAX,
            false => (self.requests - self.requests / 8).max(self.wanted).max(idle),
        };
    }

    /// The time in which all that is let in should finish.
    fn horizon(&self) -> Duration {
        let short = SLACK.min(self.round_trip + SHORT_SLACK);
        self.round_trip.mul_f64(self.trips) + if self.may_wait_for_disk { SLACK } else { short }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use super::*;
    use crate::protocol::{NodeId, PlanStatus, ReplicaSet};

    const TURN: Duration = Duration::from_millis(1);

    /// The least and the most that is in flight in the fourth second of endless demand, on a node of
    /// this capacity and latency that finishes requests once a `wave`.
    fn in_flight(
        has_disk: bool,
        capacity_per_s: usize,
        latency_ms: u64,
        wave_ms: u64,
    ) -> (usize, usize) {
        let round_trip = Duration::from_millis(latency_ms);
        let (mut window, mut due) =
            (Window { round_trip, ..Window::new(has_disk) }, VecDeque::new());
        let (mut least, mut most) = (usize::MAX, 0);
        for turn in 1..=4_000 {
            let now = Time(0) + TURN * turn as u32;
            let room =
                if turn % wave_ms == 0 { capacity_per_s * wave_ms as usize / 1000 } else { 0 };
            let finished = due.iter().take(room).take_while(|due| **due <= now).count();
            window.land(due.drain(..finished).len());
            window.end_round(now);
            if now >= window.deadline() {
                window.shrink(now, false);
            }
            while !window.is_full() {
                window.launch(1);
                due.push_back(now + round_trip);
            }
            window.begin_round(now);
            if turn > 3_000 {
                (least, most) = (least.min(due.len()), most.max(due.len()));
            }
        }
        (least, most)
    }

    #[test]
    fn grows_to_fill_a_long_link_and_no_further() {
        for (has_disk, capacity_per_s, latency_ms, expected) in [
            (true, 400_000, 220, 196_000),
            (false, 400_000, 220, 196_000),
            (true, 400_000, 2, 21_600),
            (false, 400_000, 2, 3_600),
            (true, 1_000, 1, IDLE_REQUESTS),
            (false, 100_000, 1, 2_100),
        ] {
            let (least, most) = in_flight(has_disk, capacity_per_s, latency_ms, 1);
            assert!(
                least.abs_diff(expected) < 10 && most.abs_diff(expected) < 10,
                "{least} {most}"
            );
        }
    }

    #[test]
    fn replies_that_come_in_waves_do_not_widen_it() {
        let (least, most) = in_flight(true, 400_000, 220, 110);
        assert!(least >= 88_000 && most <= 220_000, "{least} {most}");
    }

    #[test]
    fn is_narrower_only_while_writes_keep_to_the_fast_path() {
        let latency = Some(Duration::from_millis(100));
        let plan = Some(PlanStatus { delegate: NodeId(0), quorum: ReplicaSet::EMPTY, latency });
        let (mut window, mut status) = (Window::new(true), Status::default());
        status.round_trips = vec![latency];
        for (voting, plan, fast, fallback, horizon_ms) in [
            (true, plan, 100, 0, 200),
            (true, plan, 75, 25, 225),
            (true, plan, 10, 90, 250),
            (true, plan, 100, 0, 200),
            (true, plan, 0, 0, 250),
            (true, None, 100, 0, 250),
            (false, plan, 100, 0, 250),
        ] {
            (status.voting, status.plan) = (voting, plan);
            status.fast_commits += fast;
            status.fallback_commits += fallback;
            window.follow(&status);
            assert_eq!(window.horizon(), Duration::from_millis(horizon_ms), "{status:?}");
        }
    }

    #[test]
    fn is_open_only_while_the_node_cannot_serve() {
        let mut window = Window::new(true);
        window.shrink(window.deadline(), true);
        assert_eq!(window.requests, usize::MAX);
        window.launch(1_000_000);
        window.begin_round(window.deadline());
        window.land(1_000_000);
        window.end_round(window.deadline());
        window.shrink(window.deadline(), false);
        assert_eq!(window.requests, IDLE_REQUESTS);
    }
}
