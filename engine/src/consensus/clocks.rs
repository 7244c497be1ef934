//! The cluster's time, which no minority of wall clocks can move.
//!
//! A node keeps it as an offset from its own monotonic clock. It changes the offset only as far as it
//! must to stay within what a majority of the replicas' wall clocks allow.

use std::collections::BTreeMap;
use std::time::Duration;

use kcensus_codec::peer::Ping;

use crate::protocol::{NodeId, ReplicaSet, Time};

/// Unix time less this node's monotonic time, in microseconds.
type Offset = i64;

/// A peer's clocks, as they were when it sent a ping.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Reading {
    /// Its own wall clock, and the cluster's time as it knows it. Zero stands for none.
    pub wall_us: u64,
    pub agreed_us: u64,
}

impl From<&Ping> for Reading {
    fn from(ping: &Ping) -> Self {
        Self { wall_us: ping.wall_us, agreed_us: ping.agreed_us }
    }
}

/// The offsets between which a clock lies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Bounds {
    least: Offset,
    most: Offset,
}

impl Bounds {
    /// For a reading that took up to `flight` to get here.
    fn of(reading_us: u64, now: Time, flight: Duration) -> Option<Self> {
        let least = i64::try_from(reading_us).ok().filter(|us| *us > 0)? - micros(now);
        Some(Self { least, most: least.saturating_add(flight.as_micros() as i64) })
    }

    fn hold(self, offset: Offset) -> Offset {
        offset.max(self.least).min(self.most)
    }
}

#[derive(Clone, Debug, Default)]
pub struct Clocks {
    own: Option<Offset>,
    /// Each peer's wall clock, and the cluster's time as it knows it.
    peers: BTreeMap<NodeId, (Bounds, Option<Bounds>)>,
    agreed: Option<Offset>,
}

impl Clocks {
    pub fn set_wall_clock(&mut self, now: Time, since_1970: Duration) {
        self.own = Some(since_1970.as_micros() as i64 - micros(now));
    }

    /// The cluster's time since 1970, once a majority's clocks have agreed on it.
    pub fn time(&self, now: Time) -> Option<Duration> {
        self.agreed.map(|offset| Duration::from_micros(unix_us(offset, now)))
    }

    /// Whether the driver has a use for the time, and there is none to give.
    pub fn is_wanting(&self) -> bool {
        self.own.is_some() && self.agreed.is_none()
    }

    /// How far this node's wall clock is ahead of the cluster's time.
    pub fn skew_us(&self) -> Option<i64> {
        Some(self.own? - self.agreed?)
    }

    /// What this node tells its peers.
    pub fn reading(&self, now: Time) -> Reading {
        let read = |offset: Option<Offset>| offset.map_or(0, |offset| unix_us(offset, now));
        Reading { wall_us: read(self.own), agreed_us: read(self.agreed) }
    }

    /// Takes a reading that left `peer` no more than `flight` ago.
    pub fn hear(&mut self, now: Time, peer: NodeId, reading: Reading, flight: Duration) {
        if let Some(wall) = Bounds::of(reading.wall_us, now, flight) {
            self.peers.insert(peer, (wall, Bounds::of(reading.agreed_us, now, flight)));
        }
    }

    /// Forgets the readings that have gone stale.
    pub fn retain(&mut self, is_heard: impl Fn(NodeId) -> bool) {
        self.peers.retain(|peer, _| is_heard(*peer));
    }

    /// Follows the readings of `replicas`. Clocks that lie within `tolerance` agree.
    pub fn agree(&mut self, me: NodeId, replicas: ReplicaSet, tolerance: Duration) {
        let Some(own) = self.own else { return };
        let known_to_peer = replicas.iter().find_map(|peer| self.peers.get(&peer)?.1);
        let Some(bounds) = self.majority_bounds(me, replicas).or(known_to_peer) else { return };
        let is_narrow = bounds.most.abs_diff(bounds.least) <= tolerance.as_micros() as u64;
        // A bare majority cannot tell whose clock is wrong, so a peer's word on the time comes first.
        let first = known_to_peer.map(|it| it.hold(own)).or(is_narrow.then_some(own));
        self.agreed = self.agreed.or(first).map(|offset| bounds.hold(offset));
    }

    /// Any majority of the readings has a right one, so the time is no earlier than the earliest of
    /// the latest majority, and no later than the latest of the earliest majority.
    fn majority_bounds(&self, me: NodeId, replicas: ReplicaSet) -> Option<Bounds> {
        let wall = |node| match node == me {
            true => self.own.map(|own| Bounds { least: own, most: own }),
            false => self.peers.get(&node).map(|(wall, _)| *wall),
        };
        let (mut least, mut most): (Vec<_>, Vec<_>) =
            replicas.iter().filter_map(wall).map(|it| (it.least, it.most)).unzip();
        least.sort_unstable_by(|a, b| b.cmp(a));
        most.sort_unstable();
        let last_of_majority = replicas.len() / 2;
        Some(Bounds { least: *least.get(last_of_majority)?, most: most[last_of_majority] })
    }
}

fn micros(time: Time) -> i64 {
    (time.0 / 1000) as i64
}

fn unix_us(offset: Offset, now: Time) -> u64 {
    offset.saturating_add(micros(now)).max(0) as u64
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: Time = Time(7_000_000_000);
    const TRUE_S: u64 = 1_800_000_000;
    const FLIGHT: Duration = Duration::from_millis(50);

    /// Node 0's time, less the true one, once the first nodes' clocks are off by these many seconds.
    fn error_s(clocks: &mut Clocks, replicas: usize, offs_s: &[i64]) -> Option<i64> {
        let wall = |off_s: i64| Duration::from_secs(TRUE_S.strict_add_signed(off_s));
        clocks.set_wall_clock(NOW, wall(offs_s[0]));
        for (peer, off_s) in (0..).map(NodeId).zip(offs_s).skip(1) {
            let reading = Reading { wall_us: wall(*off_s).as_micros() as u64, agreed_us: 0 };
            clocks.hear(NOW, peer, reading, FLIGHT);
        }
        clocks.agree(NodeId(0), ReplicaSet::first(replicas), 4 * FLIGHT);
        clocks.time(NOW).map(|time| time.as_secs() as i64 - TRUE_S as i64)
    }

    #[test]
    fn no_minority_moves_the_time() {
        for offs_s in [[3600, 0, 0, 3600, 0], [-3600, 0, 9, 0, 0], [0, -60, -60, 0, 0]] {
            assert_eq!(error_s(&mut Clocks::default(), 5, &offs_s), Some(0));
        }
    }

    #[test]
    fn a_majority_does() {
        let mut clocks = Clocks::default();
        assert_eq!(error_s(&mut clocks, 3, &[0, 0, 0]), Some(0));
        assert_eq!(error_s(&mut clocks, 3, &[0, 60, 60]), Some(60));
        assert_eq!(clocks.skew_us(), Some(-60_000_000));
    }

    #[test]
    fn the_time_is_carried_forward_while_the_clocks_left_disagree() {
        for offs_s in [&[3600, 0][..], &[0, -3600], &[3600]] {
            let mut clocks = Clocks::default();
            assert_eq!(error_s(&mut clocks, 3, &[0, 0, 0]), Some(0));
            clocks.retain(|_| false);
            assert_eq!(error_s(&mut clocks, 3, offs_s), Some(0));
        }
    }

    #[test]
    fn a_node_that_starts_trusts_a_peers_word_over_its_own_clock() {
        let (mut clocks, truth) = (Clocks::default(), Duration::from_secs(TRUE_S));
        let true_us = TRUE_S * 1_000_000;
        clocks.set_wall_clock(NOW, truth - 2 * FLIGHT);
        clocks.hear(NOW, NodeId(1), Reading { wall_us: true_us, agreed_us: true_us }, FLIGHT);
        clocks.agree(NodeId(0), ReplicaSet::first(3), 4 * FLIGHT);
        assert_eq!(clocks.time(NOW), Some(truth));
    }

    #[test]
    fn a_node_that_starts_among_clocks_that_disagree_needs_a_peers_word() {
        let mut clocks = Clocks::default();
        assert_eq!(error_s(&mut clocks, 3, &[3600, 0]), None);
        assert!(clocks.is_wanting());
        let true_us = TRUE_S * 1_000_000;
        clocks.hear(NOW, NodeId(1), Reading { wall_us: true_us, agreed_us: true_us }, FLIGHT);
        assert_eq!(error_s(&mut clocks, 3, &[3600]), Some(0));
    }
}
