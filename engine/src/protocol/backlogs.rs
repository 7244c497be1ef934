//! Back-pressure on the links to peers.
//!
//! A link is *busy* while more than a limit waits for it, and the protocol then holds back what can
//! wait. But a quorum does not wait for a slow replica. Frames for one that is far behind are dropped,
//! as if its link had broken, and it catches up at its own pace.

use super::NodeId;

/// Frames are dropped from this many times the limit on.
const DROPPING_LIMITS: usize = 3;

#[derive(Clone, Copy, Debug, Default)]
struct Backlog {
    /// In the outbox, and in the driver's queue.
    waiting: usize,
    queued: usize,
}

#[derive(Clone, Debug, Default)]
pub struct Backlogs {
    limit: Option<usize>,
    /// By node. A driver that tells nothing of a link is taken to have no queue for it.
    links: Vec<(Backlog, bool)>,
}

impl Backlogs {
    pub fn new(limit: usize) -> Self {
        Self { limit: Some(limit), links: Vec::new() }
    }

    pub fn room(&self, peer: NodeId) -> usize {
        let Backlog { waiting, queued } =
            self.links.get(peer.index()).map(|it| it.0).unwrap_or_default();
        self.limit.unwrap_or(usize::MAX).saturating_sub(waiting + queued)
    }

    /// Counts a frame that enters the outbox.
    #[inline]
    pub fn add(&mut self, peer: NodeId, bytes: usize) {
        self.link(peer).0.waiting += bytes;
    }

    /// Counts a frame that leaves it. Returns whether the driver is to get it.
    #[inline]
    pub fn pass(&mut self, peer: NodeId, bytes: usize) -> bool {
        let most = self.limit.map_or(usize::MAX, |limit| limit.saturating_mul(DROPPING_LIMITS));
        let (link, is_told) = self.link(peer);
        link.waiting -= bytes;
        // A gateway cannot catch up, and what it is sent is bounded by what it asked for.
        let passes = link.queued < most || peer.is_gateway();
        link.queued += if passes && *is_told { bytes } else { 0 };
        passes
    }

    pub fn set_queued(&mut self, peer: NodeId, bytes: usize) {
        let (link, is_told) = self.link(peer);
        (link.queued, *is_told) = (bytes, true);
    }

    #[inline]
    fn link(&mut self, peer: NodeId) -> &mut (Backlog, bool) {
        if self.links.len() <= peer.index() {
            self.links.resize(peer.index() + 1, Default::default());
        }
        &mut self.links[peer.index()]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_link_is_busy_long_before_its_frames_are_dropped() {
        let (mut backlogs, peer) = (Backlogs::new(100), NodeId(2));
        backlogs.set_queued(peer, 30);
        (0..9).for_each(|_| backlogs.add(peer, 50));
        assert_eq!((backlogs.room(peer), backlogs.room(NodeId(1))), (0, 100));
        assert_eq!((0..9).filter(|_| backlogs.pass(peer, 50)).count(), 6);
        backlogs.set_queued(peer, 10);
        assert_eq!(backlogs.room(peer), 90);
    }
}
