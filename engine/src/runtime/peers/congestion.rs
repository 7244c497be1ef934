//! Chooses a long link's congestion control, by what it has to carry.
//!
//! CUBIC takes every loss for congestion: at one in a thousand it fills 400 kB/s of a 150 ms path.
//! BBR fills the path and keeps its queue short. But it paces small packets, all but stops every ten
//! seconds to measure, and learns a false capacity from a light load. So a link has BBR, from a fresh
//! start, only while CUBIC would hold it back.

use super::gauge::Gauge;
use super::policy;
use crate::protocol::Time;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Regime {
    /// The system's default serves.
    #[default]
    Near,
    Calm,
    Heavy {
        until: Time,
    },
}

impl Regime {
    pub fn next(self, gauge: &Gauge) -> Self {
        let now = gauge.last.at;
        let is_backed_up = gauge.last.queued_bytes() >= policy::BUSY_BYTES;
        let would_back_up =
            gauge.lost_at == Some(now) && gauge.sent_bytes_per_s > policy::LIGHT_BYTES_PER_S;
        match self {
            Self::Near if gauge.last.tcp.least_round_trip < policy::LONG_ROUND_TRIP => self,
            _ if is_backed_up || would_back_up => Self::Heavy { until: now + policy::BBR_LINGERS },
            Self::Heavy { until } if now < until => self,
            _ => Self::Calm,
        }
    }

    pub fn is_heavy(self) -> bool {
        matches!(self, Self::Heavy { .. })
    }

    /// The algorithms to ask the kernel for, best first.
    pub fn algorithms(self) -> &'static [&'static str] {
        match self {
            Self::Near => &[],
            // Any process may have Reno, and at a light load the two are alike.
            Self::Calm => &["cubic", "reno"],
            Self::Heavy { .. } => &["bbr"],
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::super::gauge::Sample;
    use super::*;
    use crate::runtime::net::TcpInfo;

    /// The first choice in each second, given what waits in it.
    fn choices(round_trip_ms: u64, waiting_bytes: [u64; 8]) -> [&'static str; 8] {
        let (mut gauge, mut regime, mut at) = (Gauge::default(), Regime::default(), Time(0));
        let least_round_trip = Duration::from_millis(round_trip_ms);
        waiting_bytes.map(|wire_bytes| {
            at = at + Duration::from_secs(1);
            let tcp = TcpInfo { least_round_trip, ..TcpInfo::default() };
            gauge.add(Sample { at, tcp, wire_bytes, bulk: 0..0 });
            regime = regime.next(&gauge);
            regime.algorithms().first().copied().unwrap_or("default")
        })
    }

    #[test]
    fn only_a_long_link_that_is_backed_up_gets_bbr_and_keeps_it_for_a_while() {
        let waiting = [100, 1 << 20, 0, 0, 0, 0, 0, 100];
        let expected = ["cubic", "bbr", "bbr", "bbr", "bbr", "bbr", "cubic", "cubic"];
        assert_eq!(choices(80, waiting), expected);
        assert_eq!(choices(1, waiting), ["default"; 8]);
    }
}
