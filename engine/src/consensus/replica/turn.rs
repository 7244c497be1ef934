//! The end of a turn, at which all that was started leaves in as few frames as it can.

use kcensus_codec::packed::List;
use kcensus_codec::peer::{Accept, NO_EDGE, Spread};

use super::Replica;
use crate::consensus::lists::frames_of;
use crate::consensus::policy;
use crate::consensus::proposer::copy_targets;
use crate::consensus::read_index::Passed;
use crate::consensus::requests::{Claim, Outlets};
use crate::consensus::watchdog::Watchdog;
use crate::protocol::{Checkpoint, Time, recycle};
use crate::{ShardId, StateMachine};

impl<M: StateMachine> Replica<M> {
    /// Queues the requests that have arrived, and asks for the reads' index.
    pub(super) fn start_requests(&mut self) {
        self.prefetch(self.requests.arrivals());
        let reads = (&mut self.read_index, &mut self.barriers, &self.acceptor);
        self.requests.start(&mut self.cx, self.executor.machine(), reads);
        self.read_index.send(&mut self.cx, &self.acceptor);
        self.follow_up();
    }

    /// Sends the queued commands, as far as the links have room.
    pub(super) fn propose(&mut self) {
        if self.requests.has_listed() && self.may_send() {
            let room = self.cx.room_at_quorum();
            let Self { cx, acceptor, proposer, ordered_log: log, .. } = self;
            self.requests.send(&mut Outlets { cx, acceptor, proposer, log }, room);
            self.spread_proposals();
        }
    }

    /// Starts the proposals for the fast path along their graphs.
    fn spread_proposals(&mut self) {
        let (mut proposals, epoch) = (self.proposer.take_proposals(), self.cx.config.epoch);
        proposals.drain(|plan, list| {
            for entries in frames_of(list, self.cx.settings.batch_bytes) {
                let id = self.cx.bundles.new_id(self.cx.me);
                let spread =
                    Spread { id, epoch, plan, edge: NO_EDGE, spoiled: List::EMPTY, entries };
                self.on_spread(self.cx.me, spread).expect("a bundle made here is well formed");
                // Its number is on disk before anybody sees it, so that a restart does not use it again.
                self.cx.outbox.await_log();
                self.cx.outbox.broadcast(copy_targets(&self.cx, plan), &spread);
            }
        });
        self.proposer.give_back_proposals(proposals);
        self.follow_up();
    }

    /// Sends this turn's share of the ordered log and of the fallback.
    pub(super) fn finish_ballots(&mut self) {
        let was_draining = self.cx.lending.is_draining;
        let holders = |bundles: &_| self.state_sync.holders(bundles);
        self.ordered_log.end_turn((&mut self.cx, &mut self.acceptor), &mut self.proposer, holders);
        self.spread_proposals();
        if self.cx.lending.is_draining && !was_draining {
            self.watch_since_before(Time::NEVER);
        }
        if self.ordered_log.take_awaited() {
            self.await_ordered_log();
        }
        self.ordered_log
            .take_leaderless()
            .into_iter()
            .for_each(|shard| self.recover_unless_under_way(shard));
        loop {
            let own = self.acceptor.take_own_promises(self.cx.me);
            if own.is_empty() {
                break;
            }
            self.on_promises(self.cx.me, List::new(&own));
        }
        self.proposer.send_prepares(&mut self.cx);
        self.acceptor.send_promises(&mut self.cx);
        self.send_accepts();
    }

    /// Bundles the values that were given to ballots, as far as the links have room.
    pub(super) fn send_accepts(&mut self) {
        if !self.proposer.has_accepts() {
            return;
        }
        let (mut accepts, mut sent_bytes) = (self.proposer.take_accepts(), 0);
        for entries in frames_of(&accepts, self.cx.settings.batch_bytes) {
            if self.cx.room_at_quorum() == 0 {
                break;
            }
            let (id, membership) = (self.cx.bundles.new_id(self.cx.me), self.cx.config.membership);
            let accept = Accept { id, membership, withdrawn: List::EMPTY, entries };
            self.on_accept(self.cx.me, accept).expect("a bundle made here is well formed");
            sent_bytes += entries.bytes().len();
        }
        if sent_bytes == accepts.len() {
            recycle(&mut accepts)
        } else {
            drop(accepts.drain(..sent_bytes))
        }
        self.proposer.give_back_accepts(accepts);
        self.follow_up();
    }

    /// Barriers, checkpoints and gateways.
    pub(super) fn keep_up(&mut self) {
        self.barriers.cut_for(self.ordered_log.wanted_barrier(), self.cx.now);
        while let Some(passed) = self.barriers.advance(&mut self.cx) {
            match passed {
                Passed::Scans(number) => {
                    self.requests.on_barrier_passed(&mut self.cx, self.executor.machine(), number)
                }
                Passed::Cut(slot) => self.ordered_log.on_barrier_passed(slot),
                Passed::Drain(epoch) => {
                    self.reconfiguration.on_drained(&mut self.cx, epoch);
                    self.review_role();
                }
            }
        }
        let mark =
            self.checkpointer.advance(&mut self.cx, &self.executor, self.acceptor.has_old_slots());
        if mark == Some(Checkpoint::Begin) {
            self.acceptor.begin_generation();
            self.rollback.log_all(self.cx.me, &mut self.cx.outbox);
            self.audit.log_verdict(&mut self.cx.outbox);
        }
        if mark.is_some() {
            self.reconfiguration.log_hard_state(&mut self.cx);
        }
        if self.cx.lending.is_sealed {
            self.state_sync.tell_progress(&mut self.cx);
        }
        self.requests.feed_gateways(&mut self.cx);
    }

    /// Recovers slots on the shards that the watchdog is to look at.
    pub(super) fn review_shards(&mut self) {
        for _ in 0..policy::REVIEWS_PER_TURN {
            let Some(shard) = self.watchdog.next_due(|| self.detector.are_links_queueing()) else {
                return;
            };
            let (next, work) = self.cx.shards.locate(shard);
            let is_patient = shard == ShardId::ORDERED && self.ordered_log.waits_its_turn(&self.cx);
            let claim = self.requests.claims().get(work).filter(|_| !is_patient);
            let blocked_since = claim.and_then(Claim::blocked_since);
            // A slot beyond a loan shows that the shard has been returned.
            if next.is_lent() {
                if self.acceptor.open_slots().get(work).is_some() {
                    self.await_ordered_log();
                }
                continue;
            }
            if self.watchdog.review(
                &mut self.cx,
                (&self.acceptor, &mut self.state_sync),
                shard,
                blocked_since,
            ) && (blocked_since.is_some()
                || self.cx.room_at_quorum() > self.proposer.unsent_bytes())
            {
                self.recover(shard);
            }
        }
    }

    /// Has the ordered log's next slot recovered if it stays as it is.
    fn await_ordered_log(&mut self) {
        let next = self.cx.ordered();
        self.acceptor.open(&mut self.cx, ShardId::ORDERED, next);
    }

    pub(super) fn recover_unless_under_way(&mut self, shard: ShardId) {
        if !Watchdog::is_being_recovered(&self.cx, &self.acceptor, shard) {
            self.recover(shard);
        }
    }

    pub(super) fn recover(&mut self, shard: ShardId) {
        let is_leading = self.ordered_log.leads();
        self.watchdog.recover(
            &mut self.cx,
            (&mut self.acceptor, &mut self.proposer),
            shard,
            is_leading,
        );
    }
}
