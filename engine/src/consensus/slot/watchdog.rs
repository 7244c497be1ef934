//! Timeouts. Any replica recovers a slot that is stuck, so that no crash blocks a shard: first the
//! replicas whose clients wait for it, then the others in turn.

use std::iter::successors;
use std::time::Duration;

use kcensus_codec::ids::Slot;
use kcensus_codec::packed::Item;
use kcensus_codec::peer::Hint;

use crate::consensus::state::Handle;
use crate::consensus::{Branch, Replica};
use crate::protocol::{Ahead, NodeId, Time};
use crate::{ShardId, StateMachine};

/// The wait doubles with each attempt, this many times.
const BACKOFF_DOUBLINGS: u8 = 3;
/// The most slots that one recovery, and one turn's recoveries, ask about.
const SLOTS_PER_RECOVERY: usize = 1024;
const RECOVERY_BYTES_PER_TURN: usize = 8 << 10;
/// A recovery in a term asks about this many more slots for each that was recovered just before.
const SLOTS_PER_RECOVERED: u64 = 8;
/// Messages whose payload has not come after this many patiences are dropped.
const PAYLOAD_PATIENCES: u32 = 8;

/// How many shards one turn looks at.
const SHARDS_PER_TURN: usize = 4096;

/// A look over all that is under way, which may take several turns.
#[derive(Clone, Copy, Debug)]
pub struct Watch {
    last: Option<Handle>,
    /// Shards that were begun or looked at since then are passed over.
    unseen_since: Time,
}

impl<M: StateMachine> Replica<M> {
    /// Most slots are over long before any timeout, so a tick looks only at those that have lasted.
    pub(crate) fn begin_watch(&mut self) {
        let patience = self.view.patience;
        self.watching
            .get_or_insert(Watch { last: None, unseen_since: self.now.earlier_by(patience / 4) });
        self.bundles.forget_awaited(self.now.earlier_by(PAYLOAD_PATIENCES * patience));
    }

    /// When the voters change, anything may have lost its owner or found its quorum.
    pub(crate) fn begin_full_watch(&mut self) {
        self.watching = Some(Watch { last: None, unseen_since: Time::NEVER });
    }

    pub(crate) fn watch(&mut self) {
        let Some(watch) = self.watching.take() else { return };
        let unfolded = self.unfold_before(self.lone_until(), SHARDS_PER_TURN);
        if unfolded > 0 {
            self.counters.hit(Branch::LoneWorkLasted);
        }
        self.review_activities(watch);
        if unfolded >= SHARDS_PER_TURN {
            self.begin_watch();
        }
    }

    fn review_activities(&mut self, Watch { last, unseen_since }: Watch) {
        let (term_idle, mut handles) =
            (self.term_idle(), std::mem::take(&mut self.buffers.handles));
        let next = |last: Option<Handle>| self.logs.activities.unseen_after(last, unseen_since);
        handles.extend(successors(next(last), |it| next(Some(*it))).take(SHARDS_PER_TURN));
        let mut paused_at = handles.last().copied().filter(|_| handles.len() == SHARDS_PER_TURN);
        // Under overload most timeouts are false, so what does not fit a turn waits for the next look.
        let may_pause = self.has_room_for_bids() && !self.links.are_queueing();
        // A review ends no activity but its own.
        for (position, &handle) in handles.iter().enumerate() {
            self.logs.warm_activities(&Ahead::new(&handles, position));
            let activity = &mut self.logs.activities[handle];
            activity.contended_until.take_if(|until| *until < self.now);
            // A hub may lead very many terms, most of them idle at any one time.
            let rest = term_idle / 4 * u32::from(activity.is_idle_reign());
            self.logs.activities.mark_seen(handle, self.now + rest);
            self.review_reign(handle, term_idle);
            self.review_lane(handle);
            self.review_slot(handle);
            self.logs.tidy(handle);
            if may_pause && !self.has_room_for_bids() {
                paused_at = Some(handle);
                break;
            }
        }
        if paused_at.is_some() {
            self.watching = Some(Watch { last: paused_at, unseen_since });
        }
        handles.clear();
        self.buffers.handles = handles;
    }

    fn has_room_for_bids(&self) -> bool {
        self.outgoing.bids.len() < RECOVERY_BYTES_PER_TURN
    }

    /// No timeout can be due for what began after this.
    fn lone_until(&self) -> Time {
        let (patience, timeout) = (self.view.patience, self.settings.request_timeout);
        let may_be_orphaned = !(self.view.peers - self.view.voters).is_empty() || !self.voting;
        self.now.earlier_by(timeout.min(if may_be_orphaned { patience / 2 } else { patience }))
    }

    /// Gives activities, which have timers, to about `most` of the shards that have had something
    /// lone since before `time`. Returns to how many.
    pub(crate) fn unfold_before(&mut self, time: Time, most: usize) -> usize {
        let (mut count, mut last) = (self.logs.unfold_requests(time, most), None);
        while count < most
            && let Some(handle) = self.logs.voted_alone_after(last, time)
        {
            last = Some(handle);
            for entry in self.bundles[handle].entries.iter().filter(|entry| entry.open) {
                self.logs.activity(entry.shard);
                count += 1;
            }
        }
        count
    }

    fn review_lane(&mut self, handle: Handle) {
        let activity = &mut self.logs.activities[handle];
        let shard = activity.shard;
        let Some(lane) = &mut activity.lane else { return };
        let is_stalled = lane.in_flight > 0 && self.now - lane.progress_at > self.view.patience;
        lane.list(shard, &mut self.lanes_listed);
        let has_overdue =
            lane.oldest().is_some_and(|since| self.now - since > self.settings.request_timeout);
        if is_stalled || lane.barred {
            lane.progress_at = self.now;
            let term = self.logs.next(shard).term();
            // A busy leader outruns any ballot, so it is asked to end the term itself.
            match term.leader() {
                Some(leader) if leader == self.me.0 => self.end_term(shard, term),
                Some(_) => {
                    Hint::EndTerm { shard: shard.wire(), term }.put(&mut self.outgoing.hints)
                }
                None => {}
            }
        }
        if has_overdue {
            self.expire_requests(shard);
        }
    }

    fn review_slot(&mut self, handle: Handle) {
        let activity = &mut self.logs.activities[handle];
        if activity.note_if_unstuck(self.now) {
            return;
        }
        let is_awaited = activity.is_awaited();
        let (shard, waited) = (activity.shard, self.now - activity.since);
        if waited < self.view.patience / 2 && self.view.heard == self.view.peers {
            return;
        }
        if let Some((peer, job)) =
            activity.known_by.filter(|(peer, _)| self.view.heard.contains(*peer))
        {
            if waited > self.view.patience / 2 && self.learn_from(peer, job, shard) {
                let activity = &mut self.logs.activities[handle];
                (activity.since, activity.known_by) = (self.now, None);
            }
            return;
        }
        if !self.voting {
            // It cannot bid, and so would never hear that the slot is decided.
            let is_due = waited > self.view.patience && !self.catch_up.is_far_behind();
            if is_due && let Some(peer) = self.peer_ahead(handle) {
                self.note_known_by(shard, self.logs.next(shard), peer);
            }
            return;
        }
        let can_recover = self.view.has_quorum
            && self.has_room_for_bids()
            && self.room_at_quorum() > self.outgoing.accepts.len()
            && (is_awaited || !self.catch_up.is_far_behind());
        if can_recover && waited >= self.wait_before_recovery(handle, is_awaited) {
            self.counters.hit(Branch::StuckSlotRecovered);
            self.recover(shard);
        }
    }

    /// A peer that has settled a bundle which is open on this shard, and so is past its next slot.
    fn peer_ahead(&self, handle: Handle) -> Option<NodeId> {
        let instances = self.logs.activities[handle].instances.iter();
        instances.flat_map(|instance| instance.entries()).find_map(|at| {
            let id = self.bundles[at.bundle].id;
            let has_settled =
                |peer: &NodeId| self.links.get(*peer).is_some_and(|link| link.settled.contains(id));
            self.view.heard.iter().find(has_settled)
        })
    }

    fn wait_before_recovery(&self, handle: Handle, is_awaited: bool) -> Duration {
        let activity = &self.logs.activities[handle];
        let owner = match activity.instances.front() {
            Some(instance) => instance.owner(),
            None => self.logs.next(activity.shard).leader().map(NodeId),
        };
        let is_orphaned =
            owner.is_some_and(|owner| !(self.view.voters | self.view.healthy).contains(owner));
        let is_first = is_awaited || owner == Some(self.me);
        let rank = self.view.voters.iter().take_while(|voter| *voter != self.me).count() as u32;
        let patience = self.view.patience;
        let wait = match (is_first, is_orphaned) {
            (true, true) => Duration::ZERO,
            (true, false) => patience,
            (false, true) => patience * (1 + rank) / 2,
            (false, false) => patience * (4 + rank) / 2,
        };
        if activity.attempts == 0 {
            return wait;
        }
        // Replicas that duel drift apart, as each waits its own share of a growing time.
        let mixed = (self.settings.entropy ^ activity.since.0).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let spread = patience * (1 << activity.attempts.min(BACKOFF_DOUBLINGS));
        wait.max(patience) + spread * (mixed >> 56) as u32 / 512
    }

    /// Has the shard's next slot decided, unless a replica that lives is at it already.
    pub(crate) fn recover_unless_under_way(&mut self, shard: ShardId) {
        let next = self.logs.next(shard);
        let under_way = self.logs.instance(shard, next).filter(|instance| instance.frozen);
        if !under_way
            .and_then(|instance| instance.owner())
            .is_some_and(|owner| self.links.hears(owner))
        {
            self.recover(shard);
        }
    }

    /// Bids for the shard's next slot. If a term's leader is gone, or the slot before had to be
    /// recovered too, it bids for the whole pipeline, and for one more slot in which to end the term.
    pub(crate) fn recover(&mut self, shard: ShardId) {
        let (next, horizon) = (self.logs.next(shard), self.logs.horizon(shard));
        let (_, activity) = self.logs.activate(shard, self.now);
        let is_reigning = activity.reign.as_ref().is_some_and(|reign| reign.is_open());
        let is_gone = |leader: NodeId| {
            !self.view.voters.contains(leader) || leader == self.me && !is_reigning
        };
        let has_tried = activity.attempts > 0 || activity.recovered_slots > 0;
        let ends_term = next.leader().map(NodeId).is_some_and(|it| is_gone(it) || has_tried);
        (activity.since, activity.attempts) = (self.now, activity.attempts.saturating_add(1));
        // The pipeline may reach far beyond what has arrived here.
        let guess =
            next.0.saturating_add(SLOTS_PER_RECOVERED * u64::from(activity.recovered_slots));
        let last = if ends_term { horizon.max(Slot(guess)) } else { next };
        let slots = successors(Some(next), |slot| Some(slot.successor()));
        let in_reach = |slot: &Slot| *slot <= last && slot.term() == next.term();
        for slot in slots.take_while(in_reach).take(SLOTS_PER_RECOVERY) {
            self.bid(shard, slot);
        }
    }

    pub(super) fn note_known_by(&mut self, shard: ShardId, slot: Slot, peer: NodeId) {
        let (next, activity) = self.logs.activate(shard, self.now);
        if next == slot
            && activity.known_by.is_none_or(|(known_by, _)| !self.view.heard.contains(known_by))
        {
            activity.known_by = Some((peer, self.catch_up.next_job()));
        }
    }
}
