//! The end of a turn, at which all that was started leaves in as few frames as it can.

use kcensus_codec::ids::Slot;
use kcensus_codec::packed::List;
use kcensus_codec::peer::{Accept, Forwarded, NO_EDGE, Spread};
use kcensus_codec::value::Then;

use super::Replica;
use crate::consensus::executor::SHARDS_END;
use crate::consensus::lists::frames_of;
use crate::consensus::ordered_log::Pressure;
use crate::consensus::policy;
use crate::consensus::proposer::copy_targets;
use crate::consensus::read_index::Passed;
use crate::consensus::requests::Queue;
use crate::consensus::shard_table::Work;
use crate::consensus::watchdog::Watchdog;
use crate::protocol::{Checkpoint, recycle};
use crate::{ShardId, StateMachine};

impl<M: StateMachine> Replica<M> {
    /// Queues the requests that have arrived, and asks for the reads' index.
    pub(super) fn start_requests(&mut self) {
        self.prefetch(self.requests.arrivals());
        let reads = (&mut self.read_index, &mut self.barriers);
        self.requests.start_arrivals(&mut self.cx, self.executor.machine(), reads);
        self.read_index.send(&mut self.cx, &self.acceptor);
        self.follow_up();
    }

    /// Proposes the queued commands, as far as the links have room, and starts them along their graphs.
    pub(super) fn propose(&mut self) {
        let room = if self.requests.has_listed() { self.cx.room_at_quorum() } else { 0 };
        if room == 0 {
            return;
        }
        let (mut listed, mut part) = (std::mem::take(&mut self.listed), Vec::new());
        self.requests.take_listed(&mut listed);
        self.prefetch(listed.iter().copied());
        for (position, shard) in listed.iter().enumerate() {
            if self.proposer.unsent_bytes() + self.ordered_log.unsent_bytes() >= room {
                self.requests.give_back_listed(&listed[position..]);
                break;
            }
            self.propose_on(*shard, &mut part);
        }
        listed.clear();
        self.listed = listed;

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

    /// A shard's commands take the fast path, go to its leader, or wait for a ballot of their own.
    #[inline]
    fn propose_on(&mut self, shard: ShardId, part: &mut Vec<u8>) {
        let Some((slot, work)) = self.cx.shards.get(shard).map(|it| (it.next, it.work)) else {
            return;
        };
        let Some(has_in_flight) = self.requests.unlist(work).map(Queue::has_in_flight) else {
            return;
        };
        // Without a quorum a command stays here, so that its client can be told "not applied".
        if !self.cx.role.votes || !self.cx.view.has_quorum {
            return;
        }
        if slot.leader().is_some() {
            return self.forward(shard, slot.term(), part);
        }
        // Otherwise the slot is taken, and its decision is awaited.
        if has_in_flight || self.acceptor.find(work, slot).is_some_and(|open| !open.is_untouched())
        {
            return;
        }
        let plan = self.cx.config.plan_of(shard);
        // A write that is proposed in a stale slot would be in doubt once the shard is copied.
        if self.cx.has_fast_path(plan) && !self.state_sync.has_yet_to_copy(shard) {
            let then = self.term_for(shard, work, 0);
            self.proposer.propose(
                &self.cx,
                (shard, slot, plan),
                then,
                self.requests.send(&self.cx, work),
            );
        } else {
            self.proposer.prepare(&mut self.cx, &mut self.acceptor, shard, slot);
        }
    }

    fn forward(&mut self, shard: ShardId, term: Slot, part: &mut Vec<u8>) {
        if let Some(leader) = self.ordered_log.reachable_leader(&self.cx, shard, term) {
            let (number, previous) = self.requests.part_for_term(&self.cx, shard, part);
            self.ordered_log.forward(
                &self.cx,
                leader,
                &Forwarded { shard: shard.wire(), term, number, previous, part },
            );
        }
    }

    /// How the log is to go on after this replica's next value, in which `rivals` share the slot.
    #[inline]
    pub(super) fn term_for(&mut self, shard: ShardId, work: Work, rivals: usize) -> Then {
        let (losses, backlogs) =
            self.requests.queues().get(work).map_or((0, 0), Queue::losses_and_backlogs);
        self.ordered_log.term_for(
            &self.cx,
            shard,
            Pressure { conflicts: rivals + usize::from(losses), backlogs },
        )
    }

    /// Sends this turn's share of terms and of the fallback.
    pub(super) fn finish_ballots(&mut self) {
        self.requests
            .take_losing()
            .into_iter()
            .for_each(|shard| self.ordered_log.tell_contended(shard));
        for shard in self.ordered_log.take_awaited() {
            let next = self.cx.shards.next(shard);
            self.acceptor.open(&mut self.cx, shard, next);
        }
        self.ordered_log
            .take_leaderless()
            .into_iter()
            .for_each(|shard| self.recover_unless_under_way(shard));
        self.ordered_log
            .end_turn(&mut self.cx, |entries| self.proposer.propose_in_ballots(entries));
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
        while let Some(passed) = self.barriers.advance(&mut self.cx) {
            match passed {
                Passed::Scans(number) => {
                    self.requests.on_barrier_passed(&mut self.cx, self.executor.machine(), number)
                }
                Passed::Drain(epoch) => {
                    self.reconfiguration.on_drained(&mut self.cx, epoch);
                    self.review_role();
                }
            }
        }
        let mark =
            self.checkpointer.advance(&mut self.cx, self.acceptor.has_old_slots(), |cx, cursor| {
                let (packed, reached) = self.executor.save_chunk(cx, cursor, SHARDS_END);
                (packed, (reached < SHARDS_END).then_some(reached))
            });
        if mark == Some(Checkpoint::Begin) {
            self.acceptor.begin_generation();
            self.rollback.log_all(self.cx.me, &mut self.cx.outbox);
            self.audit.log_verdict(&mut self.cx.outbox);
        }
        if mark.is_some() {
            self.reconfiguration.log_hard_state(&mut self.cx);
        }
        self.requests.feed_gateways(&mut self.cx);
    }

    /// Times out requests, and recovers slots, on the shards that the watchdog is to look at.
    pub(super) fn review_shards(&mut self) {
        for _ in 0..policy::REVIEWS_PER_TURN {
            let Some(shard) = self.watchdog.next_due(|| self.detector.are_links_queueing()) else {
                return;
            };
            if self.requests.review(&mut self.cx, shard) {
                self.ordered_log.ask_to_end(&self.cx, shard, self.cx.shards.next(shard).term());
            }
            let blocked_since = self
                .requests
                .queues()
                .get(self.cx.shards.work(shard))
                .and_then(Queue::blocked_since);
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

    pub(super) fn recover_unless_under_way(&mut self, shard: ShardId) {
        if !Watchdog::is_being_recovered(&self.cx, &self.acceptor, shard) {
            self.recover(shard);
        }
    }

    pub(super) fn recover(&mut self, shard: ShardId) {
        let is_leading = self.ordered_log.leads(shard);
        self.watchdog.recover(
            &mut self.cx,
            (&mut self.acceptor, &mut self.proposer),
            shard,
            is_leading,
        );
    }
}
