//! One direction of a link: a router's queue, a line of some speed, and a distance.

use std::time::Duration;

use rand::Rng;

use super::Packets;
use crate::protocol::Time;

/// The queue holds a round trip's worth of bytes, by the classic rule, and at least this much.
const LEAST_QUEUE_BYTES: usize = 64 << 10;

pub struct Path {
    packets: Packets,
    delay: Duration,
    /// A packet that would wait for longer is dropped.
    longest_wait: Duration,
    busy_until: Time,
}

impl Path {
    pub fn new(packets: Packets, delay: Duration, delay_back: Duration) -> Self {
        let longest_wait = (delay + delay_back).max(sending(packets, LEAST_QUEUE_BYTES));
        Self { packets, delay, longest_wait, busy_until: Time(0) }
    }

    /// When a packet that is sent now arrives, unless it is lost.
    pub fn send(&mut self, bytes: usize, now: Time, random: &mut impl Rng) -> Option<Time> {
        if self.busy_until - now > self.longest_wait {
            return None;
        }
        self.busy_until = self.busy_until.max(now) + sending(self.packets, bytes);
        (!random.random_bool(self.packets.loss)).then(|| self.busy_until + self.delay)
    }
}

fn sending(packets: Packets, bytes: usize) -> Duration {
    let seconds = packets.mbit_per_s.map_or(0.0, |mbit| (8 * bytes) as f64 / (mbit * 1e6));
    Duration::from_secs_f64(seconds)
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;
    use rand::rngs::StdRng;

    use super::*;

    /// When each of a burst of packets of 1,000 bytes arrives, in milliseconds.
    fn arrivals_ms(packets: Packets, count: usize) -> Vec<u64> {
        let delay = Duration::from_millis(50);
        let (mut path, mut random) = (Path::new(packets, delay, delay), StdRng::seed_from_u64(1));
        let arrivals = (0..count).filter_map(|_| path.send(1000, Time(0), &mut random));
        arrivals.map(|time| time.0 / 1_000_000).collect()
    }

    #[test]
    fn a_thin_link_spaces_packets_and_queues_a_round_trip_of_them() {
        let packets = Packets { loss: 0.0, mbit_per_s: Some(8.0) };
        assert_eq!(arrivals_ms(packets, 500), Vec::from_iter(51..=151));
    }

    #[test]
    fn a_lossy_link_drops_its_share_and_only_delays_the_rest() {
        let arrivals = arrivals_ms(Packets { loss: 0.01, mbit_per_s: None }, 100_000);
        assert!(arrivals.len().abs_diff(99_000) < 150, "{}", arrivals.len());
        assert!(arrivals.iter().all(|ms| *ms == 50));
    }
}
