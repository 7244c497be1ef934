//! A gateway's requests. On one shard, those in flight go one way and to one delegate, so that a
//! session's keep their order.

use std::collections::VecDeque;

use kcensus_codec::frame::MAX_FRAME_BYTES;
use kcensus_codec::ids::{Ballot, BundleId, Slot};
use kcensus_codec::packed::{Item, List};
use kcensus_codec::peer::{Errand, Evidence, NO_EDGE, Spread};
use kcensus_codec::value::{Entry, Part, Then};

use super::Gateway;
use crate::consensus::outgoing::frames_of;
use crate::consensus::reply_room::LONG_REPLY_BYTES;
use crate::consensus::slot::copy_targets;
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
pub struct Lane {
    waiting: VecDeque<Pending>,
    /// The slot that commands were proposed for from here, and when that was last pressed.
    proposal: Option<(Slot, Time)>,
    proposed: VecDeque<Pending>,
    errands: usize,
    /// The delegation that those in flight belong to.
    delegation: u64,
}

impl Lane {
    fn is_in_flight(&self) -> bool {
        self.proposal.is_some() || self.errands > 0
    }
}

impl<M: StateMachine> Gateway<M> {
    pub(super) fn on_request(&mut self, Request { ticket, access, shard, bytes }: Request<'_>) {
        if bytes.len() > MAX_COMMAND_BYTES {
            return self.outbox.fail(ticket, Failure::NotApplied);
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
        let bytes = self.buffers.copy(bytes);
        let pending = Pending {
            ticket: Some(ticket),
            access,
            shard,
            bytes,
            since: self.now,
            has_lost: false,
            reply_bytes,
        };
        let lane =
            self.lanes.entry(shard).or_insert_with(|| self.spare_lanes.pop().unwrap_or_default());
        let is_same_session =
            |other: &Pending| other.ticket.is_some_and(|it| it.session == ticket.session);
        // A read need not wait for other sessions' proposals.
        let can_overtake = access != Access::Write
            && lane.proposal.is_some()
            && self.delegations.last().is_some_and(|it| it.id == lane.delegation)
            && !lane.proposed.iter().chain(&lane.waiting).any(is_same_session);
        if can_overtake {
            self.send_errand(pending);
        } else {
            lane.waiting.push_back(pending);
            self.lanes_listed.push(shard);
        }
    }

    pub(super) fn send_listed(&mut self) {
        while let Some(shard) = self.lanes_listed.pop() {
            self.send_waiting(shard);
            if self
                .lanes
                .get(&shard)
                .is_some_and(|lane| lane.waiting.is_empty() && !lane.is_in_flight())
            {
                self.spare_lanes.extend(self.lanes.remove(&shard));
            }
        }
        let (me, epoch) = (self.settings.me, self.charters.epoch);
        self.proposals.drain(|plan, list| {
            let edges =
                self.charters.route(plan, me).map_or(&[][..], |route| &route.strategy().edges);
            for entries in frames_of(list, self.settings.batch_bytes) {
                self.next_bundle += 1;
                let (id, spoiled) =
                    (BundleId { node: me.0, number: self.next_bundle }, List::EMPTY);
                let spread = Spread { id, epoch, plan, edge: NO_EDGE, spoiled, entries };
                for (edge, number) in edges.iter().zip(0..).filter(|(edge, _)| edge.from == me) {
                    match edge.payload {
                        true => self.outbox.send(edge.to, &Spread { edge: number, ..spread }),
                        false => self.outbox.send(edge.to, &Evidence { id, edge: number, spoiled }),
                    }
                }
                self.outbox.broadcast(copy_targets(&self.charters, plan, me, &self.view), &spread);
            }
        });
    }

    fn send_waiting(&mut self, shard: ShardId) {
        let (Some(lane), Some(delegation)) = (self.lanes.get_mut(&shard), self.delegations.last())
        else {
            return;
        };
        if lane.waiting.is_empty()
            || !self.view.heard.contains(delegation.node)
            || !delegation.has_room(&self.outbox)
            || lane.proposal.is_some()
            || lane.errands > 0 && lane.delegation != delegation.id
        {
            return;
        }
        lane.delegation = delegation.id;
        let (slot, plan) = (self.counters.next(shard), self.charters.plan_of(shard));
        let route = self.charters.route(plan, self.settings.me);
        let has_fast_path = self.charters.active
            && self.view.usable.get(usize::from(plan)) == Some(&true)
            && route.is_some_and(|route| route.strategy().delegate == delegation.node)
            && delegation.is_confirmed()
            && slot.leader().is_none();
        // The delegate finds room for errands' replies, but cannot hold back a proposal.
        let reply_bytes = || lane.waiting.iter().map(|pending| pending.reply_bytes).sum::<usize>();
        let can_propose = lane.errands == 0
            && lane
                .waiting
                .iter()
                .all(|pending| pending.access == Access::Write && !pending.has_lost)
            && lane.waiting.iter().skip(1).map(|pending| pending.bytes.len()).sum::<usize>()
                < self.settings.batch_bytes
            && reply_bytes() + self.proposed_reply_bytes <= self.settings.session_reply_bytes;
        if !has_fast_path || !can_propose {
            while let Some(pending) =
                self.lanes.get_mut(&shard).and_then(|lane| lane.waiting.pop_front())
            {
                self.send_errand(pending);
            }
            return;
        }
        let (mut packed, mut value) = (self.buffers.empty(), self.buffers.empty());
        let commands =
            List::pack(lane.waiting.iter().map(|pending| pending.bytes.as_slice()), &mut packed);
        Then::Stay.put(&mut value);
        Part { origin: self.settings.me.0, boot: delegation.boot(), commands }.put(&mut value);
        Entry { shard: shard.wire(), slot, ballot: Ballot::NONE, value: &value }
            .put(self.proposals.of(plan));
        self.proposed_reply_bytes += reply_bytes();
        std::mem::swap(&mut lane.proposed, &mut lane.waiting);
        lane.proposal = Some((slot, self.now));
        [packed, value].into_iter().for_each(|buffer| self.buffers.give_back(buffer));
    }

    fn send_errand(&mut self, pending: Pending) {
        let (lane, delegation) = (self.lanes.get_mut(&pending.shard), self.delegations.last_mut());
        let (Some(lane), Some(delegation), Some(ticket)) = (lane, delegation, pending.ticket)
        else {
            return;
        };
        let (number, shard) = (self.next_errand, pending.shard.wire());
        self.next_errand = number.wrapping_add(1);
        let (Ticket { session, sequence }, access) = (ticket, pending.access as u8);
        delegation.ask(Errand::Request {
            number,
            session,
            sequence,
            access,
            shard,
            bytes: &pending.bytes,
        });
        lane.errands += 1;
        self.errands.insert(number, pending);
    }

    pub(super) fn finish_errand(&mut self, number: u32, result: Result<&[u8], Failure>) {
        let Some(pending) = self.errands.remove(&number) else { return };
        if let Some(lane) = self.lanes.get_mut(&pending.shard) {
            lane.errands -= 1;
            self.lanes_listed.push(pending.shard);
        }
        if let (Some(ticket), Ok(reply)) = (pending.ticket, result)
            && M::METERS_REPLIES
            && reply.len() >= LONG_REPLY_BYTES
        {
            let latest = self.long_replies.entry(ticket.session).or_insert(ticket.sequence);
            if ticket.sequence.wrapping_sub(*latest).cast_signed() > 0 {
                *latest = ticket.sequence;
            }
        }
        self.answer(pending, result, false);
    }

    /// Tells the delegates of room that they can give to other replies.
    pub(super) fn take_replies(&mut self, Ticket { session, sequence }: Ticket) {
        let Some(latest) = self.long_replies.get(&session) else { return };
        if sequence.wrapping_sub(*latest).cast_signed() > 0 {
            self.long_replies.remove(&session);
        }
        self.delegations.iter_mut().for_each(|it| it.ask(Errand::Taken { session, sequence }));
    }

    pub(super) fn on_applied(&mut self, delegation: u64, shard: ShardId, reply: &[u8]) {
        let lane = self.lanes.get_mut(&shard).filter(|lane| lane.delegation == delegation);
        if let Some(pending) = lane.and_then(|lane| lane.proposed.pop_front()) {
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
        let counter = &mut self.counters.entry(shard).next;
        *counter = next.max(*counter);
        let Some(lane) = self.lanes.get_mut(&shard).filter(|lane| lane.delegation == delegation)
        else {
            return;
        };
        if lane.proposal.take_if(|(slot, _)| *slot < next).is_none() {
            return;
        }
        while let Some(pending) = lane.proposed.pop_back() {
            match pending.ticket {
                Some(ticket) if has_skipped => self.outbox.fail(ticket, Failure::Unknown),
                Some(_) => lane.waiting.push_front(Pending { has_lost: true, ..pending }),
                None => {}
            }
        }
        self.lanes_listed.push(shard);
    }

    /// Nothing more will be heard of what a delegation had in flight. A shard's reads are sent
    /// again, unless a write there is in doubt: nothing that waits can then be ordered against it.
    pub(super) fn give_up_on(&mut self, delegation: u64) {
        let is_lost = |lane: &Lane| lane.delegation == delegation && lane.is_in_flight();
        let lost = self.errands.extract_if(|_, it| self.lanes.get(&it.shard).is_some_and(is_lost));
        let mut lost: Vec<_> = lost.collect();
        lost.sort_unstable_by_key(|(number, _)| number.wrapping_sub(self.next_errand));
        for (_, pending) in lost {
            if let Some(lane) = self.lanes.get_mut(&pending.shard) {
                lane.proposed.push_back(pending);
            }
        }
        for (shard, lane) in self.lanes.iter_mut().filter(|(_, lane)| is_lost(lane)) {
            if lane.proposed.iter().all(|pending| pending.access != Access::Write) {
                lane.proposed.drain(..).rev().for_each(|read| lane.waiting.push_front(read));
            } else {
                let sent = lane.proposed.drain(..).map(|it| (it.ticket, it.doubt()));
                let unsent = lane.waiting.drain(..).map(|it| (it.ticket, Failure::NotApplied));
                for (ticket, failure) in sent.chain(unsent) {
                    ticket.into_iter().for_each(|ticket| self.outbox.fail(ticket, failure));
                }
            }
            (lane.proposal, lane.errands) = (None, 0);
            self.lanes_listed.push(*shard);
        }
    }

    /// Fails what is overdue, presses for proposals that are stuck, and leaves idle delegations.
    pub(super) fn review_requests(&mut self) {
        let (now, timeout, patience) =
            (self.now, self.settings.request_timeout, self.view.patience);
        let proposed = self.lanes.values().flat_map(|lane| &lane.proposed);
        self.proposed_reply_bytes = proposed.map(|pending| pending.reply_bytes).sum();
        // Errands have no time limit here. A delegate that is heard keeps its own.
        for (shard, lane) in &mut self.lanes {
            let is_overdue = |pending: &mut Pending| now - pending.since > timeout;
            while let Some(pending) = lane.waiting.pop_front_if(is_overdue) {
                pending
                    .ticket
                    .into_iter()
                    .for_each(|ticket| self.outbox.fail(ticket, Failure::NotApplied));
            }
            for pending in
                lane.proposed.iter_mut().take_while(|pending| now - pending.since > timeout)
            {
                pending
                    .ticket
                    .take()
                    .into_iter()
                    .for_each(|ticket| self.outbox.fail(ticket, Failure::Unknown));
            }
            let delegation = self.delegations.iter_mut().find(|it| it.id == lane.delegation);
            if let (Some((slot, pressed_at)), Some(delegation)) = (&mut lane.proposal, delegation)
                && now - *pressed_at > patience
            {
                delegation.ask(Errand::Resolve { shard: shard.wire(), slot: *slot });
                *pressed_at = now;
            }
            if lane.proposal.is_none() {
                self.lanes_listed.push(*shard);
            }
        }
        let current = self.delegations.last().map(|delegation| delegation.id);
        let is_used = |id| {
            Some(id) == current
                || self.lanes.values().any(|it| it.is_in_flight() && it.delegation == id)
        };
        self.delegations
            .extract_if(.., |it| !is_used(it.id))
            .for_each(|idle| idle.leave(&mut self.outbox));
    }

    fn answer(&mut self, pending: Pending, result: Result<&[u8], Failure>, is_fast: bool) {
        match (pending.ticket, result) {
            (Some(ticket), Ok(bytes)) => {
                if pending.access == Access::Write {
                    self.commits.count(is_fast, self.now - pending.since);
                }
                self.outbox.reply(ticket, |reply| reply.extend_from_slice(bytes));
            }
            (Some(ticket), Err(failure)) => self.outbox.fail(ticket, failure),
            (None, _) => {}
        }
        self.buffers.give_back(pending.bytes);
    }
}
