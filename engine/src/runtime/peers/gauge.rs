//! Measures the sending side of a link, from the kernel's counters: its capacity, loss and lag.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use super::policy;
use crate::protocol::Time;
use crate::runtime::net::TcpInfo;

/// A link at one moment.
#[derive(Clone, Debug, Default)]
pub struct Sample {
    pub at: Time,
    pub tcp: TcpInfo,
    /// What waits for the socket, and behind that in the bulk channel.
    pub wire_bytes: u64,
    pub bulk: Range<u64>,
}

impl Sample {
    /// What has not left this machine.
    pub fn queued_bytes(&self) -> u64 {
        self.tcp.unsent_bytes + self.wire_bytes + (self.bulk.end - self.bulk.start)
    }

    fn undelivered_bytes(&self) -> u64 {
        let in_kernel = self.tcp.written_bytes.saturating_sub(self.tcp.acknowledged_bytes);
        in_kernel + self.wire_bytes + (self.bulk.end - self.bulk.start)
    }
}

#[derive(Debug, Default)]
pub struct Gauge {
    pub last: Sample,
    /// When the peer was last seen to have taken a packet, and one to have been lost.
    pub delivered_at: Time,
    pub lost_at: Option<Time>,
    pub sent_bytes_per_s: f64,
    pub received_bytes_per_s: f64,
    capacity_bytes_per_s: f64,
    sent_packets: f64,
    resent_packets: f64,
    /// A clock that stops while the link stands still.
    moving_time: Duration,
    /// For each sample whose bytes are not all delivered, where they end and that clock's time. They
    /// end in the bulk channel at first, and once they have left that, in the connection's stream.
    in_channel: VecDeque<(u64, Duration)>,
    in_stream: VecDeque<(u64, Duration)>,
}

impl Gauge {
    pub fn add(&mut self, sample: Sample) {
        let before = std::mem::replace(&mut self.last, sample);
        let Sample { at, tcp, .. } = self.last;
        let stands_from = self.delivered_at + 2 * tcp.round_trip + policy::STANDSTILL;
        self.moving_time += at.min(stands_from) - before.at;
        if tcp.delivered_packets != before.tcp.delivered_packets
            || tcp.acknowledged_bytes != before.tcp.acknowledged_bytes
        {
            self.delivered_at = at;
        }
        self.measure_rates(&before);
        self.measure_loss(&before);
        self.follow_bytes();
    }

    /// See [`crate::protocol::Flow::lag`].
    pub fn lag(&self) -> Duration {
        let oldest = self.in_stream.front().or(self.in_channel.front()).filter(|_| self.is_busy());
        let age = oldest.map_or(Duration::ZERO, |(_, since)| self.moving_time - *since);
        age.saturating_sub(self.last.tcp.least_round_trip)
    }

    pub fn is_busy(&self) -> bool {
        self.last.undelivered_bytes() >= policy::BUSY_BYTES
    }

    /// The share of recent packets that had to be sent again.
    pub fn loss(&self) -> f64 {
        self.resent_packets / self.sent_packets.max(1.0)
    }

    /// See [`policy::QUANTUM_TIME`].
    pub fn quantum_bytes(&self) -> usize {
        let bytes = self.capacity_bytes_per_s * policy::QUANTUM_TIME.as_secs_f64();
        // Whole powers of two, so that it seldom changes.
        1 << (bytes as usize).clamp(policy::QUANTUM_BYTES.0, policy::QUANTUM_BYTES.1).ilog2()
    }

    fn measure_rates(&mut self, before: &Sample) {
        let (tcp, elapsed) = (self.last.tcp, self.last.at - before.at);
        let rate = |bytes: u64, time: Duration| bytes as f64 / time.as_secs_f64().max(1e-6);
        let sent = rate(tcp.acknowledged_bytes - before.tcp.acknowledged_bytes, elapsed);
        let received = rate(tcp.received_bytes - before.tcp.received_bytes, elapsed);
        let kept = kept_share(elapsed, policy::THROUGHPUT_MEMORY);
        self.sent_bytes_per_s = kept * self.sent_bytes_per_s + (1.0 - kept) * sent;
        self.received_bytes_per_s = kept * self.received_bytes_per_s + (1.0 - kept) * received;

        // Only a link that had more to send all along has shown what it can carry.
        let was_full = before.tcp.unsent_bytes > 0 && tcp.unsent_bytes > 0;
        let capacity =
            if was_full { sent } else { rate(tcp.congestion_window_bytes, tcp.round_trip) };
        self.capacity_bytes_per_s = capacity.max(policy::CAPACITY_KEPT * self.capacity_bytes_per_s);
    }

    fn measure_loss(&mut self, before: &Sample) {
        let Sample { at, tcp, .. } = self.last;
        let sent = tcp.sent_packets.wrapping_sub(before.tcp.sent_packets);
        let resent = tcp.resent_packets.wrapping_sub(before.tcp.resent_packets);
        let kept = kept_share(at - before.at, policy::LOSS_MEMORY);
        self.sent_packets = kept * self.sent_packets + f64::from(sent);
        self.resent_packets = kept * self.resent_packets + f64::from(resent);
        if resent > 0 {
            self.lost_at = Some(at);
        }
    }

    fn follow_bytes(&mut self) {
        // A kernel that counts no acknowledgements would leave entries behind.
        if self.last.undelivered_bytes() == 0 {
            self.in_stream.clear();
        }
        let Sample { tcp, wire_bytes, bulk, .. } = &self.last;
        self.in_channel.push_back((bulk.end, self.moving_time));
        while let Some((_, since)) = self.in_channel.pop_front_if(|(end, _)| *end <= bulk.start) {
            self.in_stream.push_back((tcp.written_bytes + wire_bytes, since));
        }
        while self.in_stream.pop_front_if(|(end, _)| *end <= tcp.acknowledged_bytes).is_some() {}
    }
}

fn kept_share(elapsed: Duration, memory: Duration) -> f64 {
    (-elapsed.div_duration_f64(memory)).exp()
}

#[cfg(test)]
mod tests {
    use super::*;

    const ROUND_TRIP: Duration = Duration::from_millis(100);
    const TOTAL_BYTES: u64 = 4_000_000;

    /// The gauge of a link that was given a long frame, and has delivered this much in each 50 ms since.
    fn after(steps_bytes: impl IntoIterator<Item = u64>) -> Gauge {
        let (mut gauge, mut acknowledged_bytes) = (Gauge::default(), 0);
        for (bytes, step) in [0].into_iter().chain(steps_bytes).zip(0..) {
            acknowledged_bytes = TOTAL_BYTES.min(acknowledged_bytes + bytes);
            let written_bytes = TOTAL_BYTES.min(acknowledged_bytes + 300_000);
            let tcp = TcpInfo {
                written_bytes,
                unsent_bytes: (written_bytes - acknowledged_bytes).saturating_sub(200_000),
                acknowledged_bytes,
                round_trip: ROUND_TRIP,
                least_round_trip: ROUND_TRIP,
                ..TcpInfo::default()
            };
            let (at, bulk) = (Time(step * 50_000_000), written_bytes..TOTAL_BYTES);
            gauge.add(Sample { at, tcp, wire_bytes: 0, bulk });
        }
        gauge
    }

    #[test]
    fn lag_grows_while_bytes_move_and_ends_when_they_have_arrived() {
        let lag_ms = |steps| after(vec![100_000; steps]).lag().as_millis();
        assert_eq!([2, 20, 39, 40].map(lag_ms), [0, 900, 1850, 0]);
    }

    #[test]
    fn a_standstill_adds_little_to_the_lag_however_long_it_lasts() {
        let stalled = [vec![100_000; 20], vec![0; 200]].concat();
        assert_eq!(after(stalled.clone()).lag().as_millis(), 1300);
        assert_eq!(after([stalled, vec![100_000; 3]].concat()).lag().as_millis(), 1400);
    }

    #[test]
    fn a_round_trip_that_falls_after_a_standstill_takes_back_no_time() {
        let mut gauge = after([0; 200]);
        let (lag, mut sample) = (gauge.lag(), gauge.last.clone());
        sample.at = sample.at + ROUND_TRIP;
        (sample.tcp.round_trip, sample.tcp.delivered_packets) = (Duration::ZERO, 1);
        gauge.add(sample);
        assert_eq!(gauge.lag(), lag);
    }

    #[test]
    fn the_quantum_follows_what_a_full_link_delivers() {
        let quanta = [10_000, 400_000].map(|bytes| after([bytes; 5]).quantum_bytes());
        assert_eq!(quanta, [16 << 10, 64 << 10]);
    }
}
