//! How long frames take on links that are thin or full, and how much of that the timers allow for.
//!
//! A link *lags* by the time that its oldest bytes have been on their way, while it keeps delivering.
//! Nodes share their links' lags, since a write may wait for a link between two others.

use std::time::Duration;

use super::FailureDetector;
use crate::consensus::policy;
use crate::protocol::{NodeId, ReplicaSet, Time};

/// A link's longest lag of late. A frame that has arrived may have further hops ahead of it.
#[derive(Clone, Copy, Debug, Default)]
pub struct RecentLag {
    lag: Duration,
    until: Time,
}

impl RecentLag {
    pub fn add(&mut self, now: Time, lag: Duration) {
        if lag >= self.at(now) {
            *self = Self { lag, until: now + lag * (policy::LAGGING_HOPS - 1) };
        }
    }

    pub fn at(self, now: Time) -> Duration {
        if now <= self.until { self.lag } else { Duration::ZERO }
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
