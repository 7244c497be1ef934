//! Sends streams' commands: in attempts where their shards are free, and else to the ordered log.
//!
//! An attempt takes each shard's first slot that is not applied here. So all before it on any shard has run
//! without waiting for it, and attempts that share slots meet in one order: waiting has no cycles.
//!
//! An attempt may also *follow* earlier ones from here that are still in flight, by taking the next slot of
//! their *lane*. It then runs only after them, and only if they ran with their slots to themselves. That keeps a
//! stream's order at no cost in latency, and lets it take the slot behind theirs on a shard that they share.

use kcensus_codec::ids::Slot;
use kcensus_codec::packed::List;
use kcensus_codec::peer::Forwarded;
use kcensus_codec::value::{Part, Place, Then};

use super::Requests;
use super::request::Request;
use super::stream::Way;
use crate::ShardId;
use crate::consensus::acceptor::{Acceptor, OpenSlot};
use crate::consensus::context::Context;
use crate::consensus::ordered_log::OrderedLog;
use crate::consensus::policy;
use crate::consensus::probe::{Branch, Bug};
use crate::consensus::proposer::Proposer;
use crate::consensus::shard_table::{Handle, Work};
use crate::protocol::{Order, recycle};

/// Where commands go.
pub struct Outlets<'a, S> {
    pub cx: &'a mut Context<S>,
    pub acceptor: &'a mut Acceptor,
    pub proposer: &'a mut Proposer,
    pub log: &'a mut OrderedLog,
}

impl<S: Default> Outlets<'_, S> {
    #[inline]
    fn is_untouched(&self, work: Work, slot: Slot) -> bool {
        self.acceptor.find(work, slot).is_none_or(OpenSlot::is_untouched)
    }

    /// The planted bug in which an attempt takes the slot behind one that is decided and not applied.
    #[inline]
    fn passes_unapplied(&self, work: Work, next: Slot) -> bool {
        self.cx.settings.has(Bug::ProposePastUnapplied)
            && self.acceptor.find(work, next).is_some_and(|open| open.decided().is_some())
            && self.is_untouched(work, next.successor())
    }

    #[inline]
    fn needs_ordering(&self, shard: ShardId, next: Slot) -> bool {
        next.is_lent()
            || self.cx.lending.is_sealed && shard.has_data()
            || self.log.is_contended(shard)
    }
}

/// Why a request cannot join an attempt.
#[derive(Clone, Copy, PartialEq)]
enum Obstacle {
    NeedsOrdering,
    /// The shard's next slot is taken: by an attempt from here that cannot be followed, or by others.
    Own(ShardId),
    Rival(ShardId),
}

/// The attempt that is being put together.
#[derive(Clone, Debug, Default)]
pub struct Draft {
    number: u64,
    places: Vec<(ShardId, Slot, Work)>,
    commands: Vec<u8>,
    packed_places: Vec<u8>,
}

impl Requests {
    /// Sends the listed streams' commands, up to about `room` bytes of them.
    pub fn send(&mut self, out: &mut Outlets<'_, impl Default>, room: usize) {
        while out.proposer.unsent_bytes() + out.log.unsent_bytes() < room
            && let Some(handle) = self.listed.pop_front()
        {
            let Some(stream) = self.streams.get_mut(handle) else { continue };
            stream.is_listed = false;
            if stream.needs_log() && stream.next_unsent().is_some() && self.send_some(out, handle) {
                self.list(handle);
            }
        }
        recycle(&mut self.draft.commands);
    }

    /// Returns whether it sent any.
    #[inline]
    fn send_some(&mut self, out: &mut Outlets<'_, impl Default>, handle: Handle) -> bool {
        let stream = &mut self.streams[handle];
        let obstacle = match stream.way() {
            Way::Forwarded => return self.forward(out, handle),
            Way::Attempts { lane: None, .. } => {
                stream.course.wants_lane = true;
                return false;
            }
            Way::Attempts { lane: Some(lane), .. } => self.attempt(out, handle, Some(lane)),
            _ if stream.course.losses >= policy::LOSSES_BEFORE_ORDERING
                && stream.next_unsent().is_some_and(|it| it.shards[..] != [ShardId::CONTROL]) =>
            {
                Some(Obstacle::NeedsOrdering)
            }
            _ => self.attempt(out, handle, None),
        };
        let stream = &self.streams[handle];
        if matches!(obstacle, Some(Obstacle::Own(_) | Obstacle::Rival(_)))
            && stream.waits_on.is_none()
        {
            self.held_up =
                self.held_up.saturating_add(self.held_up_by(handle, stream.unsent() - 1));
        }
        let (neighbours, stream) = (self.held_up_by(handle, 0), &mut self.streams[handle]);
        // A fault or a new table slows all writes alike.
        stream.course.neighbours = if out.cx.has_fast_path(0) { neighbours } else { 0 };
        match obstacle {
            None => return true,
            // A stream with attempts in flight is looked at again when the last of them ends.
            Some(Obstacle::NeedsOrdering) if stream.way() != Way::Idle => {}
            Some(Obstacle::NeedsOrdering) => {
                stream.course.escorted = stream.unsent();
                return self.forward(out, handle);
            }
            Some(Obstacle::Own(shard)) => {
                stream.course.wants_lane = true;
                self.wait(out.cx, handle, shard);
            }
            Some(Obstacle::Rival(shard)) => {
                stream.course.losses =
                    stream.course.losses.saturating_add(stream.waits_on.is_none().into());
                if out.cx.shards.next(shard).leader().is_some() {
                    out.log.end_term_of(shard);
                }
                self.wait(out.cx, handle, shard);
            }
        }
        false
    }

    /// Forwards one part. Returns whether it did.
    fn forward(&mut self, out: &mut Outlets<'_, impl Default>, handle: Handle) -> bool {
        if !out.log.has_leader(out.cx) {
            self.wait(out.cx, handle, ShardId::ORDERED);
            return false;
        }
        let (stream, commands, cx) =
            (&mut self.streams[handle], &mut self.draft.commands, &*out.cx);
        let has_everything = cx.lends_everything();
        let lately = cx.now.earlier_by(policy::ORDERED_TIMEOUTS * cx.view.recovery_timeout);
        commands.clear();
        while commands.len() < cx.settings.batch_bytes
            && let Some(request) = stream.next_unsent()
        {
            let is_lent = |shard: &ShardId| out.needs_ordering(*shard, cx.shards.next(*shard));
            let needs_it = !has_everything && request.shards.iter().any(is_lent);
            let stays = stream.course.escorted > 0 || stream.course.ordered_at[0] > Some(lately);
            // Otherwise it leaves the ordered log, once all that it has there has run.
            if !(has_everything || needs_it || stays || request.needs_everything()) {
                break;
            }
            request.put_command(true, commands);
            stream.send();
            let course = &mut stream.course;
            course.escorted = course.escorted.saturating_sub(1);
            if needs_it {
                course.ordered_at = [course.ordered_at[1], Some(cx.now)];
            }
        }
        if !commands.is_empty() {
            stream.note_forwarded();
            let (others, commands) = (stream.sent() - 1, List::new(&self.draft.commands));
            let (number, gateway) = self.streams.session_of(handle).unwrap_or_default();
            let session = number ^ gateway.map_or(0, |it| u32::from(it.0) << 24);
            let held_up = self.held_up_by(handle, others);
            out.log.forward(cx, &Forwarded { stream: handle.get(), session, held_up, commands });
        }
        !self.draft.commands.is_empty()
    }

    /// Makes an attempt of as many of the stream's next requests as can go, behind those in `lane`. If none
    /// can, returns why not.
    #[inline]
    fn attempt(
        &mut self,
        out: &mut Outlets<'_, impl Default>,
        handle: Handle,
        mut lane: Option<ShardId>,
    ) -> Option<Obstacle> {
        if let Some(lane) = lane.filter(|lane| self.chain_in(out, *lane).is_none()) {
            return Some(Obstacle::Own(lane));
        }
        self.draft.number += 1;
        self.draft.places.clear();
        self.draft.commands.clear();
        let (mut count, mut keeps_whole_order) = (0, false);
        while count < policy::COMMANDS_PER_ATTEMPT
            && self.draft.commands.len() < out.cx.settings.batch_bytes
            && let Some(request) = self.streams[handle].next_unsent()
        {
            match self.lane_for(out, request, lane) {
                Ok(followed) => lane = followed,
                Err(obstacle) if count == 0 => return Some(obstacle),
                Err(_) => break,
            }
            request.put_command(false, &mut self.draft.commands);
            keeps_whole_order = request.order == Order::Session;
            for &shard in &request.shards {
                self.draft.take_slot(out, &mut self.claims, shard);
            }
            self.streams[handle].send();
            count += 1;
        }
        let stream = &self.streams[handle];
        let wants_lane = keeps_whole_order || count > 1 || stream.course.wants_lane;
        let follows = lane.is_some();
        if !follows && wants_lane && self.draft.places[0].0.has_data() {
            lane = self.take_lane(out);
        }
        self.propose(out, handle, lane, follows);
        None
    }

    /// The lane that the attempt must follow in if it takes this request, given that it follows in `lane` so far.
    #[inline]
    fn lane_for(
        &self,
        out: &Outlets<'_, impl Default>,
        request: &Request,
        mut lane: Option<ShardId>,
    ) -> Result<Option<ShardId>, Obstacle> {
        let mut obstacle = request.needs_everything().then_some(Obstacle::NeedsOrdering);
        for &shard in &request.shards {
            let (next, work) = out.cx.shards.locate(shard);
            if out.needs_ordering(shard, next) {
                return Err(Obstacle::NeedsOrdering);
            }
            let found = match self.claims.get(work).filter(|claim| claim.last.is_some()) {
                Some(claim) if claim.attempt == self.draft.number => None,
                Some(claim) => {
                    let is_in_chain = |(own, slot): &(ShardId, Slot)| {
                        self.chain_in(out, *own).is_some_and(|start| start <= *slot)
                    };
                    let guard = claim.guard.filter(is_in_chain);
                    guard
                        .is_none_or(|(own, _)| *lane.get_or_insert(own) != own)
                        .then_some(Obstacle::Own(shard))
                }
                None if out.passes_unapplied(work, next) => None,
                None => (!next.is_free() || !out.is_untouched(work, next))
                    .then_some(Obstacle::Rival(shard)),
            };
            obstacle = obstacle.or(found);
        }
        obstacle.map_or(Ok(lane), Err)
    }

    /// Where the chain of attempts in a lane starts, if it can be followed.
    #[inline]
    fn chain_in(&self, out: &Outlets<'_, impl Default>, lane: ShardId) -> Option<Slot> {
        let work = out.cx.shards.work(lane);
        let claim = self.claims.get(work)?;
        let is_free = out.is_untouched(work, claim.last?.successor());
        claim.chain_start.filter(|_| is_free)
    }

    /// A lane with nothing in flight.
    fn take_lane(&mut self, out: &Outlets<'_, impl Default>) -> Option<ShardId> {
        (0..policy::TRIED_LANES).find_map(|tries| {
            let used =
                if tries + 1 < policy::TRIED_LANES { self.free_lanes.pop_back() } else { None };
            let lane = used.or_else(|| {
                ShardId::lane(out.cx.me.0, self.lanes_made).inspect(|_| self.lanes_made += 1)
            })?;
            let (next, work) = out.cx.shards.locate(lane);
            let is_free = next.is_free() && out.is_untouched(work, next);
            if !is_free {
                self.free_lanes.push_front(lane);
            }
            is_free.then_some(lane)
        })
    }

    /// Proposes the draft. Its home is its lane, or else its first shard.
    #[inline]
    fn propose(
        &mut self,
        out: &mut Outlets<'_, impl Default>,
        handle: Handle,
        lane: Option<ShardId>,
        follows: bool,
    ) {
        let Self { draft, claims, streams, .. } = self;
        let (first, is_single) = (draft.places[0].0, draft.places.len() == 1);
        let losses = if is_single { streams[handle].course.losses } else { 0 };
        let then = out.log.then_for(out.cx, first, losses.into());
        if let Some(lane) = lane {
            draft.take_slot(out, claims, lane);
        }
        let cx = &mut *out.cx;
        let (home, slot, work) =
            draft.places.swap_remove(lane.map_or(0, |_| draft.places.len() - 1));
        let claim = claims.get_mut(work).expect("its slot was just taken");
        claim.flights.push_back((slot, handle));
        claim.chain_start = if follows { claim.chain_start } else { Some(slot) };
        streams[handle].note_attempt(lane);
        if follows {
            cx.probe.hit(Branch::Chained);
        }

        let places =
            draft.places.iter().map(|&(shard, slot, _)| Place { shard: shard.wire(), slot });
        let (places, commands) =
            (List::pack(places, &mut draft.packed_places), List::new(&draft.commands));
        let (origin, stream) = (cx.origin(), handle.get());
        // Only its own replica proposes in a lane, so any plan will do there.
        let at = (home, slot, cx.config.plan_of(first));
        let attempt = Part::Attempt { origin, stream, follows, places, commands };
        let then_home = if lane.is_some() { Then::Stay } else { then };
        out.proposer.propose((cx, out.acceptor), at, then_home, Some(attempt));
        let guard = lane.filter(|_| then == Then::Stay).zip(Some(slot));
        let share = Part::Share { origin, home: Place { shard: home.wire(), slot } };
        for &(shard, slot, work) in &draft.places {
            claims.get_mut(work).into_iter().for_each(|claim| claim.guard = guard);
            let at = (shard, slot, cx.config.plan_of(shard));
            out.proposer.propose(
                (cx, out.acceptor),
                at,
                if is_single { then } else { Then::Stay },
                Some(share),
            );
        }
    }
}

impl Draft {
    /// Takes the shard's next slot, or the one behind the last that was taken from here.
    #[inline]
    fn take_slot(
        &mut self,
        out: &mut Outlets<'_, impl Default>,
        claims: &mut super::Claims,
        id: ShardId,
    ) {
        let passed = cfg!(feature = "mutants").then(|| out.cx.shards.locate(id));
        let passed = passed.filter(|it| out.passes_unapplied(it.1, it.0)).map(|(next, _)| next);
        let cx = &mut *out.cx;
        let (next, work) = (cx.shards.next(id), cx.shards.begin_work(id));
        let claim = claims.entry(id, work, cx.now);
        if std::mem::replace(&mut claim.attempt, self.number) != self.number {
            claim.begin_waiting(cx.now);
            let slot = claim.last.or(passed).map_or(next, Slot::successor);
            (claim.last, claim.guard) = (Some(slot), None);
            self.places.push((id, slot, *work));
        }
    }
}
