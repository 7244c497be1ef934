//! A gateway's requests. On one shard, those in flight go one way and to one delegate, so that a
//! session's keep their order.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use kcensus_codec::frame::MAX_FRAME_BYTES;
use kcensus_codec::ids::Slot;
use kcensus_codec::packed::List;
use kcensus_codec::peer::{Evidence, NO_EDGE, Spread, ToDelegate};
use kcensus_codec::value::{Then, put_proposal};

use super::Gateway;
use crate::consensus::lists::frames_of;
use crate::consensus::policy::LONG_REPLY_BYTES;
use crate::consensus::proposer::copy_targets;
use crate::protocol::{Access, Failure, MAX_COMMAND_BYTES, Request, Ticket, Time};
use crate::{ShardId, StateMachine};

#[derive(Clone, Debug)]
pub struct Pending {
    /// `None` once the client has been told that the outcome is unknown.
    ticket: Option<Ticket>,
    access: Access,
    shard: ShardId,
    bytes: Vec<u8>,
    since: Time,
    /// Whether it was proposed from here before, and lost.
    has_lost: bool,
    /// The most that its reply can hold, if that is long.
    reply_bytes: usize,
}

impl Pending {
    /// What its client is told if it was sent and nothing is heard.
    fn doubt(&self) -> Failure {
        if self.access == Access::Write { Failure::Unknown } else { Failure::NotApplied }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Queue {
    waiting: VecDeque<Pending>,
    /// The slot that commands were proposed for from here, and when that was last pressed.
    proposal: Option<(Slot, Time)>,
    proposed: VecDeque<Pending>,
    forwarded: usize,
    /// The delegation that those in flight belong to.
    delegation: u64,
}

impl Queue {
    fn is_in_flight(&self) -> bool {
        self.proposal.is_some() || self.forwarded > 0
    }
}

impl<M: StateMachine> Gateway<M> {
    pub(super) fn on_request(&mut self, Request { ticket, access, shard, bytes }: Request<'_>) {
        if bytes.len() > MAX_COMMAND_BYTES {
            return self.cx.outbox.fail(ticket, Failure::NotApplied);
        }
        if access == Access::Write {
            self.traffic.note_write(shard);
        }
        let reply_bytes = match access {
            Access::Write => M::forecast(&M::Shard::default(), usize::MAX / 4, bytes).reply_bytes,
            _ => 0,
        };
        let reply_bytes =
            if reply_bytes < LONG_REPLY_BYTES { 0 } else { reply_bytes.min(MAX_FRAME_BYTES) };
        let bytes = bytes.to_vec();
        let pending = Pending {
            ticket: Some(ticket),
            access,
            shard,
            bytes,
            since: self.cx.now,
            has_lost: false,
            reply_bytes,
        };
        let queue = self.queues.entry(shard).or_default();
        let is_same_session =
            |other: &Pending| other.ticket.is_some_and(|it| it.session == ticket.session);
        // A read need not wait for other sessions' proposals.
        let can_overtake = access != Access::Write
            && queue.proposal.is_some()
            && self.delegations.last().is_some_and(|it| it.id == queue.delegation)
            && !queue.proposed.iter().chain(&queue.waiting).any(is_same_session);
        if can_overtake {
            self.forward(pending);
        } else {
            queue.waiting.push_back(pending);
            self.listed.push(shard);
        }
    }

    pub(super) fn send_listed(&mut self) {
        // In the order of their arrival, in which the delegate gives their replies room.
        for shard in std::mem::take(&mut self.listed) {
            self.send_waiting(shard);
            if self
                .queues
                .get(&shard)
                .is_some_and(|queue| queue.waiting.is_empty() && !queue.is_in_flight())
            {
                self.queues.remove(&shard);
            }
        }
        let (me, epoch) = (self.cx.me, self.cx.config.epoch);
        self.proposals.drain(|plan, list| {
            let edges =
                self.cx.config.route(plan, me).map_or(&[][..], |route| &route.strategy().edges);
            for entries in frames_of(list, self.cx.settings.batch_bytes) {
                let (id, spoiled) = (self.cx.bundles.new_id(me), List::EMPTY);
                let spread = Spread { id, epoch, plan, edge: NO_EDGE, spoiled, entries };
                for (edge, number) in edges.iter().zip(0..).filter(|(edge, _)| edge.from == me) {
                    match edge.payload {
                        true => self.cx.outbox.send(edge.to, &Spread { edge: number, ..spread }),
                        false => {
                            self.cx.outbox.send(edge.to, &Evidence { id, edge: number, spoiled })
                        }
                    }
                }
                self.cx.outbox.broadcast(copy_targets(&self.cx, plan), &spread);
            }
        });
    }

    fn send_waiting(&mut self, shard: ShardId) {
        let (Some(queue), Some(delegation)) =
            (self.queues.get_mut(&shard), self.delegations.last())
        else {
            return;
        };
        if queue.waiting.is_empty()
            || !self.cx.view.heard.contains(delegation.node)
            || !delegation.has_room(&self.cx.outbox)
            || queue.proposal.is_some()
            || queue.forwarded > 0 && queue.delegation != delegation.id
        {
            return;
        }
        queue.delegation = delegation.id;
        let (slot, plan) = (self.cx.shards.next(shard), self.cx.config.plan_of(shard));
        let route = self.cx.config.route(plan, self.cx.me);
        let has_fast_path = self.cx.has_fast_path(plan)
            && route.is_some_and(|route| route.strategy().delegate == delegation.node)
            && delegation.is_confirmed()
            && slot.leader().is_none();
        // The delegate finds room for forwarded requests' replies, but cannot hold back a proposal.
        let reply_bytes = || queue.waiting.iter().map(|pending| pending.reply_bytes).sum::<usize>();
        let can_propose = queue.forwarded == 0
            && queue
                .waiting
                .iter()
                .all(|pending| pending.access == Access::Write && !pending.has_lost)
            && queue.waiting.iter().skip(1).map(|pending| pending.bytes.len()).sum::<usize>()
                < self.cx.settings.batch_bytes
            && reply_bytes() + self.proposed_reply_bytes <= self.cx.settings.session_reply_bytes;
        if !has_fast_path || !can_propose {
            while let Some(pending) =
                self.queues.get_mut(&shard).and_then(|queue| queue.waiting.pop_front())
            {
                self.forward(pending);
            }
            return;
        }
        let (origin, commands) =
            ((self.cx.me.0, delegation.boot()), queue.waiting.iter().map(|it| &it.bytes[..]));
        put_proposal((shard.wire(), slot), Then::Stay, origin, commands, self.proposals.of(plan));
        self.proposed_reply_bytes += reply_bytes();
        std::mem::swap(&mut queue.proposed, &mut queue.waiting);
        queue.proposal = Some((slot, self.cx.now));
    }

    fn forward(&mut self, pending: Pending) {
        let (queue, delegation) =
            (self.queues.get_mut(&pending.shard), self.delegations.last_mut());
        let (Some(queue), Some(delegation), Some(ticket)) = (queue, delegation, pending.ticket)
        else {
            return;
        };
        let (number, shard) = (self.next_number, pending.shard.wire());
        self.next_number = number.wrapping_add(1);
        let (Ticket { session, sequence }, access) = (ticket, pending.access as u8);
        delegation.ask(ToDelegate::Request {
            number,
            session,
            sequence,
            access,
            shard,
            bytes: &pending.bytes,
        });
        queue.forwarded += 1;
        self.forwarded.insert(number, (ticket, pending));
    }

    pub(super) fn finish_forwarded(&mut self, number: u32, result: Result<&[u8], Failure>) {
        let Some((ticket, pending)) = self.forwarded.remove(&number) else { return };
        if let Some(queue) = self.queues.get_mut(&pending.shard) {
            queue.forwarded -= 1;
            self.listed.push(pending.shard);
        }
        if M::METERS_REPLIES && result.is_ok_and(|reply| reply.len() >= LONG_REPLY_BYTES) {
            let latest = self.long_replies.entry(ticket.session).or_default();
            if latest.is_none_or(|latest| ticket.sequence.wrapping_sub(latest).cast_signed() > 0) {
                *latest = Some(ticket.sequence);
            }
            if pending.ticket.is_none() {
                // It comes too late for any client to take.
                self.take_replies(Ticket { sequence: ticket.sequence.wrapping_add(1), ..ticket });
            }
        }
        self.answer(pending, result, false);
    }

    /// Tells the delegates of room that they can give to other replies.
    pub(super) fn take_replies(&mut self, Ticket { session, sequence }: Ticket) {
        let Some(latest) = self.long_replies.get_mut(&session).filter(|it| it.is_some()) else {
            return;
        };
        latest.take_if(|latest| sequence.wrapping_sub(*latest).cast_signed() > 0);
        self.delegations.iter_mut().for_each(|it| it.ask(ToDelegate::Taken { session, sequence }));
    }

    pub(super) fn on_applied(&mut self, delegation: u64, shard: ShardId, reply: &[u8]) {
        let queue = self.queues.get_mut(&shard).filter(|queue| queue.delegation == delegation);
        if let Some(pending) = queue.and_then(|queue| queue.proposed.pop_front()) {
            self.proposed_reply_bytes =
                self.proposed_reply_bytes.saturating_sub(pending.reply_bytes);
            self.answer(pending, Ok(reply), true);
        }
    }

    /// A delegate's log has reached `next`. If it saw every slot on the way, the commands proposed
    /// for one of them that have had no result have lost.
    pub(super) fn on_advance(
        &mut self,
        delegation: u64,
        shard: ShardId,
        next: Slot,
        has_skipped: bool,
    ) {
        let counter = &mut self.cx.shards.entry(shard).next;
        *counter = next.max(*counter);
        let Some(queue) =
            self.queues.get_mut(&shard).filter(|queue| queue.delegation == delegation)
        else {
            return;
        };
        if queue.proposal.take_if(|(slot, _)| *slot < next).is_none() {
            return;
        }
        while let Some(pending) = queue.proposed.pop_back() {
            match pending.ticket {
                Some(ticket) if has_skipped => self.cx.outbox.fail(ticket, Failure::Unknown),
                Some(_) => queue.waiting.push_front(Pending { has_lost: true, ..pending }),
                None => {}
            }
        }
        self.listed.push(shard);
    }

    /// Nothing more will be heard of what a delegation had in flight. A shard's reads are sent
    /// again, unless a write there is in doubt: nothing that waits can then be ordered against it.
    pub(super) fn give_up_on(&mut self, delegation: u64) {
        let is_lost = |queue: &Queue| queue.delegation == delegation && queue.is_in_flight();
        let lost =
            self.forwarded.extract_if(|_, (_, it)| self.queues.get(&it.shard).is_some_and(is_lost));
        let mut lost: Vec<_> = lost.collect();
        lost.sort_unstable_by_key(|(number, _)| number.wrapping_sub(self.next_number));
        for (_, (_, pending)) in lost {
            if let Some(queue) = self.queues.get_mut(&pending.shard) {
                queue.proposed.push_back(pending);
            }
        }
        for (shard, queue) in self.queues.iter_mut().filter(|(_, queue)| is_lost(queue)) {
            if queue.proposed.iter().all(|pending| pending.access != Access::Write) {
                queue.proposed.drain(..).rev().for_each(|read| queue.waiting.push_front(read));
            } else {
                let sent = queue.proposed.drain(..).map(|it| (it.ticket, it.doubt()));
                let unsent = queue.waiting.drain(..).map(|it| (it.ticket, Failure::NotApplied));
                for (ticket, failure) in sent.chain(unsent) {
                    ticket.into_iter().for_each(|ticket| self.cx.outbox.fail(ticket, failure));
                }
            }
            (queue.proposal, queue.forwarded) = (None, 0);
            self.listed.push(*shard);
        }
    }

    /// Fails what is overdue, presses for proposals that are stuck, and leaves idle delegations.
    pub(super) fn review_requests(&mut self) {
        let (now, timeout, recovery) = (
            self.cx.now,
            self.cx.view.time_limit(&self.cx.settings),
            self.cx.view.recovery_timeout,
        );
        let proposed = self.queues.values().flat_map(|queue| &queue.proposed);
        self.proposed_reply_bytes = proposed.map(|pending| pending.reply_bytes).sum();
        self.expire_forwarded(timeout + recovery);
        self.recall_reads();
        for (shard, queue) in &mut self.queues {
            let is_overdue = |pending: &mut Pending| now - pending.since > timeout;
            while let Some(pending) = queue.waiting.pop_front_if(is_overdue) {
                pending
                    .ticket
                    .into_iter()
                    .for_each(|ticket| self.cx.outbox.fail(ticket, Failure::NotApplied));
            }
            for pending in
                queue.proposed.iter_mut().take_while(|pending| now - pending.since > timeout)
            {
                pending
                    .ticket
                    .take()
                    .into_iter()
                    .for_each(|ticket| self.cx.outbox.fail(ticket, Failure::Unknown));
            }
            let delegation = self.delegations.iter_mut().find(|it| it.id == queue.delegation);
            if let (Some((slot, pressed_at)), Some(delegation)) = (&mut queue.proposal, delegation)
                && now - *pressed_at > recovery
            {
                delegation.ask(ToDelegate::Resolve { shard: shard.wire(), slot: *slot });
                *pressed_at = now;
            }
            if queue.proposal.is_none() {
                self.listed.push(*shard);
            }
        }
        let current = self.delegations.last().map(|delegation| delegation.id);
        let is_used = |id| {
            Some(id) == current
                || self.queues.values().any(|it| it.is_in_flight() && it.delegation == id)
        };
        self.delegations
            .extract_if(.., |it| !is_used(it.id))
            .for_each(|idle| idle.leave(&mut self.cx.outbox));
    }

    /// The delegate's own time limit tells more, so this `limit` is longer. Time does not count while the
    /// delegate may be waiting for the session's client to read.
    fn expire_forwarded(&mut self, limit: Duration) {
        for (ticket, pending) in self.forwarded.values_mut() {
            if self.long_replies.contains_key(&ticket.session) {
                pending.since = self.cx.now;
            } else if self.cx.now - pending.since > limit && pending.ticket.take().is_some() {
                self.cx.outbox.fail(*ticket, pending.doubt());
            }
        }
        self.long_replies.retain(|_, latest| latest.is_some());
    }

    /// A former delegate may hold reads back for a client that does not read, and with them the shard's
    /// other clients. If it has no write, they are all sent to the present one.
    fn recall_reads(&mut self) {
        let Some(current) = self.delegations.last().map(|it| it.id) else { return };
        let overdue = |it: &Pending| self.cx.now - it.since > self.cx.view.recovery_timeout;
        let in_flight = || self.queues.values().filter(|queue| queue.is_in_flight());
        let mut formers: BTreeSet<u64> = in_flight()
            .filter(|queue| {
                queue.delegation != current && queue.waiting.front().is_some_and(overdue)
            })
            .map(|queue| queue.delegation)
            .collect();
        if formers.is_empty() {
            return;
        }
        let writes = self.forwarded.values().filter(|(_, it)| it.access == Access::Write);
        let writing = writes.filter_map(|(_, it)| self.queues.get(&it.shard));
        for queue in writing.chain(in_flight().filter(|queue| queue.proposal.is_some())) {
            formers.remove(&queue.delegation);
        }
        self.lose_delegations(|it| formers.contains(&it.id));
    }

    fn answer(&mut self, pending: Pending, result: Result<&[u8], Failure>, is_fast: bool) {
        match (pending.ticket, result) {
            (Some(ticket), Ok(bytes)) => {
                if pending.access == Access::Write {
                    self.commits.count(is_fast, self.cx.now - pending.since);
                }
                self.cx.outbox.reply(ticket, |reply| reply.extend_from_slice(bytes));
            }
            (Some(ticket), Err(failure)) => self.cx.outbox.fail(ticket, failure),
            (None, _) => {}
        }
    }
}
