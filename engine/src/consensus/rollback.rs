//! Finds out that a replica runs on an older copy of its disk, and so has forgotten votes.
//!
//! Every write to disk holds a *mark* that names it, and the [outbox](crate::protocol::Outbox) tells a
//! peer the latest mark before anything that depends on it. Peers log the marks, and return them in
//! their pings. A replica that is shown a mark which its own log does not lead to was rolled back.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use kcensus_codec::ids::{Boot, Incarnation, Mark};
use kcensus_codec::record::Reached;

use super::policy::{GRACES_WITHOUT_QUORUM, REMEMBERED_STARTS};
use crate::protocol::{NodeId, Outbox, ReplicaSet, Time};

#[derive(Clone, Debug, Default)]
pub struct RollbackGuard {
    /// The last mark of each of this incarnation's earlier starts, oldest first.
    earlier: VecDeque<Mark>,
    /// This start, before its first write.
    current: Mark,
    peers: BTreeMap<NodeId, Mark>,
    /// The peers that know of nothing which this replica has forgotten.
    vouchers: ReplicaSet,
    wait: Wait,
    /// The peer that last showed a rollback.
    known_by: Option<NodeId>,
}

/// A replica that starts from its log votes only once it has asked the peers in reach.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Wait {
    #[default]
    Over,
    ForAnyone,
    ForQuorum {
        since: Time,
    },
    ForTheRest {
        since: Time,
    },
}

impl RollbackGuard {
    pub fn replay(&mut self, me: NodeId, Reached { node, mark }: Reached) {
        if node != me.0 {
            self.peers.insert(NodeId(node), mark);
            return;
        }
        self.earlier.retain(|it| it.incarnation == mark.incarnation && it.start < mark.start);
        self.earlier.push_back(mark);
        self.earlier.drain(..self.earlier.len().saturating_sub(REMEMBERED_STARTS));
    }

    /// Begins a start, which `has_past` if this incarnation may have voted before.
    pub fn start(
        &mut self,
        (me, incarnation, boot): (NodeId, Incarnation, Boot),
        has_past: bool,
        outbox: &mut Outbox,
    ) {
        self.earlier.retain(|it| it.incarnation == incarnation);
        let start = self.earlier.back().map_or(1, |last| last.start.saturating_add(1));
        self.current = Mark { incarnation, start, boot, write: 0 };
        self.wait = if has_past { Wait::ForAnyone } else { Wait::Over };
        outbox.mark_writes(me, self.current);
    }

    pub fn known_by(&self) -> Option<NodeId> {
        self.known_by
    }

    pub fn is_waiting(&self) -> bool {
        self.wait != Wait::Over
    }

    /// Ends the wait once all `peers` have vouched, or `grace` after a quorum has.
    pub fn review(
        &mut self,
        now: Time,
        peers: ReplicaSet,
        is_quorum: impl Fn(ReplicaSet) -> bool,
        grace: Duration,
    ) {
        self.wait = match self.wait {
            _ if peers.is_subset(self.vouchers) => Wait::Over,
            Wait::ForAnyone | Wait::ForQuorum { .. } if is_quorum(self.vouchers) => {
                Wait::ForTheRest { since: now }
            }
            Wait::ForAnyone if self.vouchers != ReplicaSet::EMPTY => Wait::ForQuorum { since: now },
            Wait::ForQuorum { since } if now - since > GRACES_WITHOUT_QUORUM * grace => Wait::Over,
            Wait::ForTheRest { since } if now - since > grace => Wait::Over,
            wait => wait,
        };
    }

    /// The latest mark of `peer` that is known here.
    pub fn mark_of(&self, peer: NodeId) -> Mark {
        self.peers.get(&peer).copied().unwrap_or_default()
    }

    /// A peer's disk has reached `mark`. That is logged with the next vote that this replica makes. Only
    /// the incarnation that is `admitted` replaces another's mark, since that one may come back until then.
    pub fn hear(
        &mut self,
        (peer, admitted): (NodeId, Option<Incarnation>),
        mark: Mark,
        outbox: &mut Outbox,
    ) {
        let is_news = match self.peers.get(&peer) {
            Some(known) if known.incarnation == mark.incarnation => {
                (mark.start, mark.write) > (known.start, known.write)
            }
            Some(_) => admitted.is_none_or(|admitted| admitted == mark.incarnation),
            None => !peer.is_gateway(),
        };
        if is_news {
            self.peers.insert(peer, mark);
            outbox.log_mark(Reached { node: peer.0, mark });
        }
    }

    /// Takes the latest mark of this replica that `peer` knows. Returns whether the log leads to it.
    /// Only then is the peer told later marks, which would make it forget this one.
    ///
    /// A peer that `is_ahead` in the configurations may know a successor's mark instead, so it does not
    /// vouch until this replica has learned what it knows.
    pub fn check(
        &mut self,
        peer: NodeId,
        known: Mark,
        is_ahead: bool,
        outbox: &mut Outbox,
    ) -> bool {
        let current = Mark { write: outbox.synced_writes(), ..self.current };
        let mut own = self.earlier.iter().chain([&current]).rev();
        let is_sound = known.incarnation != current.incarnation
            || match own.find(|mark| mark.start == known.start) {
                Some(last) => last.boot == known.boot && last.write >= known.write,
                None => known.start < current.start,
            };
        if !is_sound {
            self.known_by = Some(peer);
        } else if !is_ahead {
            self.vouchers.insert(peer);
            outbox.tell_marks_to(self.vouchers);
        }
        is_sound
    }

    /// A machine that is resumed from a snapshot of its memory notices nothing but new connections. So each
    /// counts as a start, or its later writes would pass for those that it has forgotten.
    pub fn on_connected(&mut self, me: NodeId, peer: NodeId, boot: Boot, outbox: &mut Outbox) {
        if let Some(last) = outbox.latest_mark().filter(|last| last.start == self.current.start) {
            let reached = Reached { node: me.0, mark: last };
            self.replay(me, reached);
            // The write that holds it may be the last before a checkpoint.
            outbox.log_mark(reached);
            self.current.start = last.start.saturating_add(1);
        }
        self.current.boot = boot;
        outbox.mark_writes(me, self.current);
        // The last mark may have been lost with the old connection.
        outbox.repeat_mark_to(peer);
    }

    /// Logs all that a checkpoint is about to take away.
    pub fn log_all(&self, me: NodeId, outbox: &mut Outbox) {
        let own = self.earlier.iter().map(|mark| (&me, mark));
        for (node, &mark) in own.chain(&self.peers) {
            outbox.log_mark(Reached { node: node.0, mark });
        }
    }
}

#[cfg(test)]
mod tests {
    use kcensus_codec::peer::OnDisk;

    use super::*;

    const ME: NodeId = NodeId(0);

    fn mark(start: u32, boot: u32, write: u64) -> Mark {
        Mark { incarnation: Incarnation(5), start, boot: Boot(boot), write }
    }

    /// In its third start, after two that made 10 and 20 writes.
    fn restarted() -> (RollbackGuard, Outbox) {
        let (mut guard, mut outbox) = (RollbackGuard::default(), Outbox::new(true));
        for mark in [mark(1, 71, 10), mark(2, 72, 19), mark(2, 72, 20)] {
            guard.replay(ME, Reached { node: ME.0, mark });
        }
        guard.start((ME, Incarnation(5), Boot(73)), true, &mut outbox);
        (guard, outbox)
    }

    #[test]
    fn a_mark_that_the_log_does_not_lead_to_shows_a_rollback() {
        let (mut guard, mut outbox) = restarted();
        let mut is_sound = |known| guard.check(NodeId(1), known, false, &mut outbox);
        assert!([Mark::default(), mark(1, 71, 3), mark(2, 72, 20)].map(&mut is_sound) == [true; 3]);
        let later_in_a_start = [mark(1, 71, 11), mark(2, 72, 21), mark(3, 73, 1)];
        let in_another_start = [mark(3, 99, 0), mark(4, 74, 1)];
        assert!(!later_in_a_start.into_iter().chain(in_another_start).any(is_sound));
    }

    #[test]
    fn a_restarted_replica_waits_for_all_its_peers_or_a_while_after_a_quorum() {
        let waits = |vouchers: &[u8], for_ms: u64| {
            let (mut guard, mut outbox) = restarted();
            for peer in vouchers {
                guard.check(NodeId(*peer), Mark::default(), false, &mut outbox);
            }
            for now in [Time(0), Time(for_ms * 1_000_000)] {
                let (peers, grace) = (ReplicaSet(0b110), Duration::from_secs(1));
                guard.review(now, peers, |vouchers| !vouchers.is_empty(), grace);
            }
            guard.is_waiting()
        };
        assert!(waits(&[], 9_000) && waits(&[1], 900));
        assert!(!waits(&[1], 1_100) && !waits(&[1, 2], 0));
    }

    #[test]
    fn a_replica_that_reaches_a_peer_but_no_quorum_votes_in_the_end() {
        let (mut guard, mut outbox) = restarted();
        guard.check(NodeId(1), Mark::default(), false, &mut outbox);
        let waits = [0, 4, 6].map(|seconds| {
            let (now, grace) = (Time(seconds * 1_000_000_000), Duration::from_secs(1));
            guard.review(now, ReplicaSet(0b11110), |_| false, grace);
            guard.is_waiting()
        });
        assert_eq!(waits, [true, true, false]);
    }

    #[test]
    fn only_an_admitted_incarnation_replaces_anothers_mark() {
        let (mut guard, mut outbox) = restarted();
        let (peer, successor) = (NodeId(1), Mark { incarnation: Incarnation(6), ..mark(1, 1, 1) });
        let known =
            [(5, mark(2, 9, 50)), (5, successor), (6, successor)].map(|(admitted, mark)| {
                guard.hear((peer, Some(Incarnation(admitted))), mark, &mut outbox);
                guard.mark_of(peer).write
            });
        assert_eq!(known, [50, 50, 1]);
    }

    /// Finishes a write, and returns how many frames a message to node 1 then takes.
    fn write(outbox: &mut Outbox) -> usize {
        let mut frames = 0;
        outbox.log(&Reached { node: 1, mark: Mark::default() });
        outbox.take_write().into_iter().for_each(|write| outbox.synced(write.into_synced()));
        outbox.send(NodeId(1), &OnDisk { mark: Mark::default() });
        outbox.drain(|_| frames += 1);
        frames
    }

    #[test]
    fn writes_after_a_new_connection_do_not_pass_for_forgotten_ones() {
        let (mut guard, mut outbox) = restarted();
        for number in 1..=9 {
            write(&mut outbox);
            if number == 2 {
                // A snapshot is taken between these two.
                guard.on_connected(ME, NodeId(2), Boot(74), &mut outbox);
                guard.on_connected(ME, NodeId(2), Boot(75), &mut outbox);
            }
        }
        let marks = [mark(3, 73, 2), mark(4, 75, 9), mark(3, 73, 3), mark(4, 74, 5)];
        assert_eq!(
            marks.map(|it| guard.check(NodeId(1), it, false, &mut outbox)),
            [true, true, false, false]
        );
    }

    #[test]
    fn a_peer_is_told_marks_once_it_has_shown_its_own() {
        let (mut guard, mut outbox) = restarted();
        assert_eq!(write(&mut outbox), 1);
        guard.check(NodeId(1), Mark::default(), false, &mut outbox);
        assert_eq!(write(&mut outbox), 2);
        guard.on_connected(ME, NodeId(1), Boot(74), &mut outbox);
        assert_eq!(write(&mut outbox), 2);
    }
}
