//! Spaces a busy node's turns. A turn has a fixed cost, a system call or two for every peer, and on
//! long links a pause that latency hardly feels lets each turn carry many times more.

use std::time::Duration;

use kcensus_solver::MAX_REPLICAS;

use crate::protocol::{Status, Time};

/// The period is at most this fraction of the round trip to the nearest majority.
const TURNS_PER_ROUND_TRIP: u32 = 32;
/// It grows with the traffic between nodes, and is a millisecond at this much.
const BYTES_PER_S_PER_MS: f64 = 1.5e6;
/// A shorter one gathers too little to be worth any latency.
const LEAST_PERIOD: Duration = Duration::from_micros(500);

#[derive(Default)]
pub struct Pace {
    /// The least time from the start of a turn to that of the next, unless work is left over.
    pub period: Duration,
    bytes: u64,
    since: Time,
}

impl Pace {
    /// `bytes` counts all that has come from peers so far.
    pub fn update(&mut self, now: Time, bytes: u64, status: &Status) {
        let elapsed = now - std::mem::replace(&mut self.since, now);
        let fresh = bytes - std::mem::replace(&mut self.bytes, bytes);
        let bytes_per_s = fresh as f64 / elapsed.as_secs_f64().max(1e-3);
        let by_traffic = Duration::from_secs_f64(bytes_per_s / BYTES_PER_S_PER_MS / 1e3);
        let period = by_traffic.min(majority_round_trip(status) / TURNS_PER_ROUND_TRIP);
        self.period = if period < LEAST_PERIOD { Duration::ZERO } else { period };
    }
}

/// About the least that a write can take.
fn majority_round_trip(status: &Status) -> Duration {
    let mut round_trips: Vec<_> =
        status.round_trips.iter().take(MAX_REPLICAS).flatten().copied().collect();
    round_trips.sort_unstable();
    round_trips.get(round_trips.len().saturating_sub(1) / 2).copied().unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn period_us(bytes_per_s: u64, round_trips_ms: &[u64]) -> u128 {
        let peers = round_trips_ms.iter().map(|ms| Some(Duration::from_millis(*ms)));
        let status = Status { round_trips: peers.chain([None]).collect(), ..Status::default() };
        let mut pace = Pace::default();
        pace.update(Time(1_000_000_000), 1 << 30, &status);
        pace.update(Time(2_000_000_000), (1 << 30) + bytes_per_s, &status);
        pace.period.as_micros()
    }

    #[test]
    fn grows_with_the_traffic_up_to_a_share_of_the_round_trip() {
        let links = [200, 32, 128, 64, 250, 160];
        assert_eq!(period_us(1_500_000, &links), 1000);
        assert_eq!(period_us(90_000_000, &links), 4000);
    }

    #[test]
    fn a_quiet_node_never_waits() {
        assert_eq!(period_us(700_000, &[200, 200]), 0);
    }

    #[test]
    fn a_node_with_a_near_majority_never_waits() {
        assert_eq!(period_us(90_000_000, &[1, 200]), 0);
        assert_eq!(period_us(90_000_000, &[]), 0);
    }
}
