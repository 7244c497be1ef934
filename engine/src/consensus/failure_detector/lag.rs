//! How long frames take on links that are thin or full, and how much of that the timers allow for.
//!
//! A link *lags* by the time that its oldest bytes have been on their way, while it keeps delivering.
//! Nodes share their links' lags, since a write may wait for a link between two others.

use std::time::Duration;

use super::FailureDetector;
use crate::consensus::policy;
use crate::protocol::{NodeId, ReplicaSet, Time};

/// A link's longest lag of late. That is held, since a frame that has arrived may have further hops
/// ahead of it. Then it fades, so that a recovery which it put off still comes before a time limit.
#[derive(Clone, Copy, Debug, Default)]
pub struct RecentLag {
    lag: Duration,
    peak: Duration,
    held_until: Time,
    /// When the link last had no lag, and none was held.
    free_at: Time,
}

impl RecentLag {
    pub fn add(&mut self, now: Time, lag: Duration) {
        if self.lag.is_zero() || lag.is_zero() && now > self.held_until {
            self.free_at = now;
        }
        let faded = self.peak.saturating_sub((now - self.held_until) / policy::LAG_FADING);
        if lag >= faded {
            (self.peak, self.held_until) = (lag, now + lag * (policy::LAGGING_HOPS - 1));
        }
        self.lag = lag.max(faded);
    }

    pub fn get(self) -> Duration {
        self.lag
    }

    /// Whether it has lagged without a break, and for longer than one long frame can account for.
    pub fn is_full(self, now: Time) -> bool {
        let one_frame = self.peak.min(policy::CRAWLING_LAG) * (policy::LAGGING_HOPS + 1);
        !self.lag.is_zero() && now - self.free_at > policy::FULL_AFTER.max(one_frame)
    }
}

/// The lag to allow for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Allowance {
    /// Before anything is recovered, or asked for again.
    pub for_recovery: Duration,
    /// Before a request is given up.
    pub for_requests: Duration,
}

impl Allowance {
    /// Every link is waited for until it crawls. Then a quorum goes round it if it can, and requests
    /// get the time for that. What a replica is sending here is never asked for again.
    pub fn of(links: &FailureDetector, is_quorum: impl Fn(ReplicaSet) -> bool) -> Self {
        let me = links.me;
        let senders = links.heard().map(|(peer, _)| peer).chain([me]);
        let rows = senders.filter_map(|node| Some((node, links.row(node)?)));
        let mut allowance = Self::default();
        for (from, heard) in rows.flat_map(|(from, row)| row.heard.iter().map(move |it| (from, it)))
        {
            let lag = Duration::from_micros(heard.lag_us.into());
            if lag <= policy::CRAWLING_LAG || NodeId(heard.node) == me && !from.is_gateway() {
                allowance.for_recovery = allowance.for_recovery.max(lag);
            }
            allowance.for_requests = allowance.for_requests.max(lag.min(policy::CRAWLING_LAG));
        }
        let to_quorum = lag_to_quorum(links, is_quorum);
        Self {
            for_recovery: allowance.for_recovery.max(to_quorum.unwrap_or_default()),
            // Without a quorum, no bytes are bringing a request nearer to its end.
            for_requests: to_quorum.map_or(Duration::ZERO, |lag| lag.max(allowance.for_requests)),
        }
    }
}

/// The lag within which this node's frames reach a quorum, if they do.
fn lag_to_quorum(
    links: &FailureDetector,
    is_quorum: impl Fn(ReplicaSet) -> bool,
) -> Option<Duration> {
    let replicas = links.heard().filter(|(peer, _)| !peer.is_gateway());
    let mut lags: Vec<_> = replicas.map(|(peer, link)| (link.lag_out, peer)).collect();
    lags.sort_unstable();
    let mut reached = ReplicaSet::EMPTY;
    if is_quorum(reached) {
        return Some(Duration::ZERO);
    }
    lags.into_iter().find_map(|(lag, peer)| {
        reached.insert(peer);
        is_quorum(reached).then_some(lag)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lag_is_held_for_two_more_hops_and_then_fades_to_the_present_one() {
        let mut recent = RecentLag::default();
        let seconds = [(1, 3), (5, 0), (10, 1), (13, 2), (20, 0), (23, 0)].map(|(now, lag)| {
            recent.add(Time(now * 1_000_000_000), Duration::from_secs(lag));
            recent.get().as_secs()
        });
        assert_eq!(seconds, [3, 3, 2, 2, 1, 0]);
    }
}
