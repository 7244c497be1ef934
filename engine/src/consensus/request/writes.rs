//! Writes: a shard's waiting commands share its next slot, and are proposed again if they lose it.

use kcensus_codec::ids::{Ballot, Slot};
use kcensus_codec::packed::Item;
use kcensus_codec::peer::{Forwarded, Hint};
use kcensus_codec::value::{Entry, put_proposal};

use super::Replies;
use crate::consensus::outgoing::frames_of;
use crate::consensus::slot::{Pressure, Step};
use crate::consensus::state::{Handle, Parts, Waiting};
use crate::consensus::{Branch, Replica};
use crate::protocol::{Ahead, Failure, NodeId, ReplicaSet};
use crate::{ShardId, StateMachine};

/// After losing this many slots in a row, a replica asks the winners to open a term.
const LOSSES_BEFORE_HINT: u8 = 2;

impl<M: StateMachine> Replica<M> {
    pub(crate) fn queue_write(&mut self, shard: ShardId, request: Waiting) {
        let lane = self.logs.lane(shard, self.now);
        if !lane.reads.is_empty() {
            // The session's earlier reads must not see this write, so they go ahead of it in the log.
            let before = lane.writes.len();
            lane.move_reads_to_log(request.client);
            if lane.writes.len() > before {
                self.counters.hit(Branch::ReadThroughLog);
            }
        }
        lane.writes.push_back(request);
        lane.list(shard, &mut self.lanes_listed);
    }

    pub(crate) fn propose_listed(&mut self) {
        if self.lone_listed.is_empty() && self.lanes_listed.is_empty() {
            return;
        }
        let room = self.room_at_quorum();
        let has_room =
            |it: &Self| it.outgoing.proposals.bytes() + it.outgoing.forwards.bytes() < room;
        for position in 0..self.lone_listed.len() {
            self.logs.warm_queues(&Ahead::new(&self.lone_listed, position), |it| it.1);
            let (shard, handle) = self.lone_listed[position];
            if !has_room(self) || !self.propose_alone(shard, handle) {
                self.lanes_listed.push(shard);
            }
        }
        self.lone_listed.clear();
        let (mut listed, mut value) = (self.lanes_listed.len(), self.buffers.empty());
        for position in 0..listed {
            if !has_room(self) {
                listed = position;
                break;
            }
            value.clear();
            self.warm(&Ahead::new(&self.lanes_listed, position), |shard| *shard, Parts::PROPOSAL);
            self.propose(self.lanes_listed[position], &mut value);
        }
        self.lanes_listed.drain(..listed);
        self.buffers.give_back(value);

        let (mut proposals, epoch) =
            (std::mem::take(&mut self.outgoing.proposals), self.charters.epoch);
        proposals.drain(|plan, list| {
            frames_of(list, self.settings.batch_bytes)
                .for_each(|entries| self.spread(epoch, plan, entries))
        });
        self.outgoing.proposals = proposals;
    }

    /// How much more can be sent to each of a quorum before some link of it is busy.
    pub(crate) fn room_at_quorum(&self) -> usize {
        let room = |voter| if voter == self.me { usize::MAX } else { self.outbox.room(voter) };
        let voters =
            self.charters.quorums.replicas() & (self.view.voters | ReplicaSet::of(self.me));
        let suffices = |least: &usize| {
            self.charters
                .quorums
                .is_census(voters.iter().filter(|it| room(*it) >= *least).collect())
        };
        let rooms = || voters.iter().map(room);
        rooms().filter(suffices).max().or(rooms().min()).unwrap_or(usize::MAX)
    }

    /// The plan that a proposal on the shard follows, if the fast path can be used now.
    #[inline]
    fn fast_plan(&self, shard: ShardId) -> Option<u8> {
        let plan = self.charters.plan_of(shard);
        let is_usable = self.view.usable.get(usize::from(plan)) == Some(&true);
        // A write that is proposed in a stale slot would be in doubt once the shard is copied.
        let is_usable = is_usable && !self.catch_up.has_yet_to_copy(shard);
        (self.voting && self.view.has_quorum && self.charters.active && is_usable).then_some(plan)
    }

    /// Proposes a lone write, and those behind it. Returns whether it did.
    #[inline]
    fn propose_alone(&mut self, shard: ShardId, handle: Handle) -> bool {
        let Some(plan) = self.fast_plan(shard) else { return false };
        let Some(write) = self.logs.listed_alone(shard, handle) else { return false };
        let (slot, backlogs, queued) = (write.next, write.backlogs, 1 + write.behind().count());
        if queued > 1 {
            self.counters.hit(Branch::LoneWritesShareSlot);
        }
        let then = self.term_for(Pressure { backlogs, queued, ..Pressure::default() });
        let (origin, entries) = ((self.me.0, self.boot), self.outgoing.proposals.of(plan));
        put_proposal((shard.wire(), slot), then, origin, self.logs.send_alone(handle), entries);
        true
    }

    fn propose(&mut self, shard: ShardId, value: &mut Vec<u8>) {
        let Some((slot, activity)) = self.logs.next_and_activity(shard) else { return };
        let Some(lane) = activity.lane.as_mut().filter(|lane| lane.listed) else { return };
        lane.listed = false;
        // Without a quorum a command stays here, so that its client can be told "not applied".
        if !lane.has_unsent() || lane.barred || !self.voting || !self.view.has_quorum {
            return;
        }
        if let Some(leader) = slot.leader() {
            return self.forward(shard, slot.term(), NodeId(leader), value);
        }
        // Otherwise the slot is taken, and its decision is awaited.
        if lane.in_flight > 0 || activity.instance(slot).is_some_and(|at| !at.is_untouched()) {
            return;
        }
        let Some(plan) = self.fast_plan(shard) else { return self.bid(shard, slot) };
        self.term_wanted(shard, 0).put(value);
        self.logs.lane(shard, self.now).send(
            (self.me, self.boot),
            self.now,
            (&mut self.buffers, self.settings.batch_bytes),
            value,
        );
        let entry = Entry { shard: shard.wire(), slot, ballot: Ballot::NONE, value };
        entry.put(self.outgoing.proposals.of(plan));
    }

    /// Sends the unsent commands to the leader of the shard's term, without waiting for earlier ones.
    fn forward(&mut self, shard: ShardId, term: Slot, leader: NodeId, part: &mut Vec<u8>) {
        if !self.view.voters.contains(leader) {
            // A leader that others hear would outrun any ballot.
            Hint::EndTerm { shard: shard.wire(), term }.put(&mut self.outgoing.hints);
            return self.recover_unless_under_way(shard);
        }
        let (lane, number) = (self.logs.lane(shard, self.now), self.outgoing.forward_number);
        self.outgoing.forward_number += 1;
        let previous = (lane.in_flight > 0).then_some(lane.last_forward);
        lane.last_forward = number;
        lane.send(
            (self.me, self.boot),
            self.now,
            (&mut self.buffers, self.settings.batch_bytes),
            part,
        );
        lane.list(shard, &mut self.lanes_listed);
        let forwarded = Forwarded { shard: shard.wire(), term, number, previous, part };
        if leader == self.me {
            self.take_forwarded(self.me, &forwarded);
        } else {
            forwarded.put(self.outgoing.forwards.of(leader));
        }
    }

    /// Packs this replica's commands for a ballot that may choose freely in `slot`, if none are
    /// proposed there yet.
    pub(crate) fn take_unsent(&mut self, shard: ShardId, slot: Slot, out: &mut Vec<u8>) {
        let Some((next, activity)) = self.logs.next_and_activity(shard) else { return };
        let lane = activity
            .lane
            .as_mut()
            .filter(|it| next == slot && it.in_flight == 0 && it.has_unsent());
        if let Some(lane) = lane {
            lane.send(
                (self.me, self.boot),
                self.now,
                (&mut self.buffers, self.settings.batch_bytes),
                out,
            );
        }
    }

    /// The shard's log has moved from the slot `from` to `next`.
    pub(crate) fn move_lane(&mut self, handle: Handle, from: Slot, next: Slot, step: Step) {
        let activity = &mut self.logs.activities[handle];
        let shard = activity.shard;
        let Some(lane) = &mut activity.lane else { return };
        let stays_in_term = from.leader().is_some() && from.term() == next.term();
        if step == Step::Skipped && lane.in_flight > 0 {
            // Writes may have run in the slots that were skipped, so they are never proposed again.
            let mut replies = Replies::new(
                &mut self.outbox,
                &mut self.subscriptions,
                M::METERS_REPLIES.then_some(&mut self.reply_room),
            );
            for write in lane.lose_track() {
                replies.fail_waiting(write, Failure::Unknown);
            }
            self.counters.hit(Branch::FateUnknown);
        }
        if !stays_in_term {
            if lane.in_flight > 0 {
                self.counters.hit(Branch::ProposedAgain);
            }
            lane.recall();
            let has_waited = from.leader().is_none() && !lane.writes.is_empty();
            let won = step == Step::Applied { won: true };
            let streak =
                |count: u8, goes_on: bool| if goes_on { count.saturating_add(1) } else { 0 };
            lane.backlogs = streak(lane.backlogs, has_waited && won);
            lane.losses = streak(lane.losses, has_waited && !won);
            // A far region's proposals arrive after their slot is gone, again and again.
            if lane.losses >= LOSSES_BEFORE_HINT && next.leader().is_none() {
                Hint::Contended { shard: shard.wire() }.put(&mut self.outgoing.hints);
            }
        }
        lane.list(shard, &mut self.lanes_listed);
    }
}
