//! What the executor tells of this replica's commands: their results, and the slots that pass without them.

use kcensus_codec::ids::Slot;
use kcensus_codec::value::{Command, Origin};

use super::stream::{Stream, Way};
use super::{Client, Requests};
use crate::ShardId;
use crate::consensus::context::Context;
use crate::consensus::probe::{Branch, Bug};
use crate::consensus::shard_table::{Handle, Work};
use crate::protocol::Time;

/// Whose command is being applied, and whether it was decided on the fast path.
#[derive(Clone, Copy, Debug)]
pub struct Source {
    pub origin: Origin,
    pub stream: u32,
    pub is_fast: bool,
}

/// How a shard's log has moved.
#[derive(Clone, Copy, Debug)]
pub struct Move {
    pub shard: ShardId,
    pub from: Slot,
    pub next: Slot,
    /// A peer's state took the place of what was never seen here.
    pub has_skipped: bool,
}

impl Requests {
    /// Takes the result of a command that has just been applied. If it is from here, it is the oldest in flight
    /// of its stream.
    #[inline]
    pub fn on_result(
        &mut self,
        cx: &mut Context<impl Default>,
        Source { origin, stream, is_fast }: Source,
        command: Command<'_>,
        reply: &[u8],
    ) {
        if origin != cx.origin() || !is_fast && cx.settings.has(Bug::ProposeLostCommandTwice) {
            return self.replies.subscriptions.tell_applied(origin, command, reply);
        }
        let Some(handle) = Handle::new(stream) else { return };
        let Some(request) = self.streams.get_mut(handle).and_then(|it| it.finish()) else { return };
        self.growth.release(&request);
        self.replies.reply(&mut cx.outbox, &request, reply);
        if matches!(request.client, Some(Client::Local(_))) && request.access.writes() {
            self.commits.count(is_fast, cx.now - request.since);
        }
        let stream = &mut self.streams[handle];
        let neighbours = std::mem::take(&mut stream.course.neighbours);
        if stream.way() == Way::Idle {
            self.tend(handle);
        } else if !is_fast && stream.way() != Way::Forwarded && cx.has_fast_path(0) {
            self.held_up = self.held_up.saturating_add(neighbours);
        }
    }

    /// The same for a command that needed shards which it did not name. Neither it nor any behind it has run.
    pub fn on_strayed(&mut self, cx: &mut Context<impl Default>, source: Source) {
        cx.probe.hit(Branch::Strayed);
        let handle = Handle::new(source.stream).filter(|_| source.origin == cx.origin());
        handle.and_then(|it| self.streams.get_mut(it)).into_iter().for_each(Stream::note_strayed);
    }

    #[inline]
    pub fn on_log_moved(&mut self, cx: &mut Context<impl Default>, work: Work, moved: Move) {
        let Move { shard, from, next, has_skipped } = moved;
        if shard.has_data() {
            let skipped_part = has_skipped.then(|| cx.shards.done(shard) > 0);
            self.replies.subscriptions.tell_log_moved(shard, next, skipped_part);
        } else if shard == ShardId::ORDERED && (has_skipped || from.term() != next.term()) {
            self.review_forwarded(cx, has_skipped, from.term() != next.term());
            return self.review_claim(cx, cx.shards.work(shard), moved);
        }
        self.review_claim(cx, work, moved);
    }

    pub fn on_floor_raised(&mut self, cx: &mut Context<impl Default>, has_skipped: bool) {
        self.replies.subscriptions.tell_floor(cx.shards.floor().0, has_skipped);
        for shard in self.claims.all().filter(|shard| shard.can_be_lent()).collect::<Vec<_>>() {
            let (next, work) = cx.shards.locate(shard);
            self.review_claim(cx, work, Move { shard, from: next, next, has_skipped });
        }
    }

    /// Ends the attempts whose home the log has passed, and wakes whoever waits for it.
    #[inline]
    fn review_claim(&mut self, cx: &mut Context<impl Default>, work: Work, moved: Move) {
        let (Move { shard, next, has_skipped, .. }, Some(claim)) =
            (moved, self.claims.get_mut(work))
        else {
            return;
        };
        claim.moved_at = cx.now;
        for waiter in std::mem::take(&mut claim.waiters) {
            if let Some(stream) = self.streams.get_mut(waiter) {
                stream.waits_on.take_if(|it| *it == shard);
                self.wake(waiter);
            }
        }
        if has_skipped {
            let has_begun = |slot| slot < next || slot == next && cx.shards.done(shard) > 0;
            let flights = self.claims.get(work).into_iter().flat_map(|claim| claim.flights.iter());
            let lost: Vec<_> = flights.filter(|it| has_begun(it.0)).map(|it| it.1).collect();
            lost.into_iter().for_each(|handle| self.lose_track(cx, handle));
        }
        // The claim outlasts this, as it still has its last slot.
        while let Some(claim) = self.claims.get_mut(work)
            && let Some((_, handle)) = claim.flights.pop_front_if(|(slot, _)| *slot < next)
        {
            let mut dropped = Vec::new();
            if !self.streams[handle].end_attempt(|request| dropped.push(request)) {
                cx.probe.hit(Branch::ProposedAgain);
                claim.chain_start = None;
            }
            if claim.flights.is_empty() && shard.is_lane() {
                self.free_lanes.push_back(shard);
            }
            dropped.iter().for_each(|request| self.growth.release(request));
            if self.streams[handle].way() == Way::Idle {
                self.tend(handle);
            }
        }
        let claim = self.claims.get_mut(work).expect("it was there");
        claim.last.take_if(|last| *last < next);
        if claim.is_idle() {
            cx.shards.release(shard, &mut self.claims);
        }
    }

    /// Commands that were forwarded in a term which has ended can no longer run.
    fn review_forwarded(
        &mut self,
        cx: &mut Context<impl Default>,
        has_skipped: bool,
        has_ended: bool,
    ) {
        for handle in self.streams.begun_before(Time::NEVER) {
            if self.streams[handle].way() != Way::Forwarded {
                continue;
            }
            if has_skipped {
                self.lose_track(cx, handle);
            }
            if has_ended {
                cx.probe.hit(Branch::ProposedAgain);
                let (stream, mut dropped) = (&mut self.streams[handle], Vec::new());
                stream.unsend(|request| dropped.push(request));
                dropped.iter().for_each(|request| self.growth.release(request));
                self.tend(handle);
            }
        }
    }

    fn lose_track(&mut self, cx: &mut Context<impl Default>, handle: Handle) {
        for lost in self.streams[handle].lose_track() {
            cx.probe.hit(Branch::FateUnknown);
            self.replies.fail(&mut cx.outbox, &lost, lost.doubt());
        }
    }
}
