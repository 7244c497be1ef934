//! A gateway's requests. A session's keep their order: those that it has forwarded are all with one delegate,
//! and a write is proposed from here only while nothing that it must keep its order with is in flight.
//!
//! A gateway cannot tell when a write that it has lost track of can no longer run. So that ends its session.

use std::collections::VecDeque;

use kcensus_codec::frame::MAX_FRAME_BYTES;
use kcensus_codec::packed::List;
use kcensus_codec::peer::ToDelegate;
use smallvec::SmallVec;

use super::Gateway;
use crate::consensus::policy;
use crate::protocol::{Access, Failure, LONG_REPLY_BYTES, Order, Request, Ticket, Time, is_before};
use crate::{ShardId, StateMachine};

#[derive(Clone, Debug)]
pub struct Pending {
    pub ticket: Ticket,
    /// Whether its client has been told that the outcome is unknown.
    pub is_given_up: bool,
    access: Access,
    order: Order,
    pub shards: SmallVec<[ShardId; 4]>,
    pub bytes: Vec<u8>,
    pub since: Time,
    /// Whether it may be proposed from here. It may only once.
    pub may_propose: bool,
    /// The most that its reply can hold, if that is long.
    pub reply_bytes: usize,
}

impl Pending {
    /// It keeps its order with the requests that share any of these. A shard that no client can name stands for
    /// the whole session.
    fn keys(&self) -> impl Iterator<Item = (u32, ShardId)> {
        let shards =
            if self.order == Order::Shard { &self.shards[..] } else { &[ShardId::CONTROL] };
        shards.iter().map(|shard| (self.ticket.session, *shard))
    }
}

#[derive(Clone, Debug, Default)]
pub struct Session {
    waiting: VecDeque<Pending>,
    /// Whether some of those could not be sent in their turn.
    is_backed_up: bool,
    /// How many requests it has forwarded, and to which delegation.
    forwarded: usize,
    delegation: u64,
}

/// What is in flight under one key of [`Pending::keys`].
#[derive(Clone, Copy, Debug, Default)]
pub struct InFlight {
    count: u32,
    is_proposal: bool,
}

impl<M: StateMachine> Gateway<M> {
    pub(super) fn on_request(&mut self, request: Request<'_>) {
        let Request { ticket, access, order, shards, bytes } = request;
        if !request.is_well_formed() || self.severed.contains(&ticket.session) {
            return self.cx.outbox.fail(ticket, Failure::NotApplied);
        }
        self.traffic.note(&request);
        let may_propose = access == Access::Write && shards.len() == 1;
        let forecast =
            may_propose.then(|| M::forecast(&M::Shard::default(), usize::MAX / 4, bytes));
        let long_reply =
            forecast.map(|it| it.reply_bytes).filter(|bytes| *bytes >= LONG_REPLY_BYTES);
        let pending = Pending {
            ticket,
            is_given_up: false,
            access,
            order,
            shards: SmallVec::from_slice(shards),
            bytes: bytes.to_vec(),
            since: self.cx.now,
            may_propose,
            reply_bytes: long_reply.unwrap_or(0).min(MAX_FRAME_BYTES),
        };
        self.sessions.entry(ticket.session).or_default().waiting.push_back(pending);
        self.list(ticket.session);
    }

    pub(super) fn send_listed(&mut self) {
        // In the order of their arrival, in which the delegate gives their replies room.
        for session in std::mem::take(&mut self.listed) {
            while let Some(pending) = self.take_sendable(session) {
                // Behind a proposal they would wait a round trip each, and a backlog might never shrink.
                let Session { waiting, is_backed_up, .. } = &self.sessions[&session];
                let has_more =
                    !waiting.is_empty() && (pending.order == Order::Session || *is_backed_up);
                let is_alone =
                    !has_more && pending.keys().all(|key| !self.in_flight.contains_key(&key));
                let is_proposal = is_alone && self.can_propose(&pending);
                for key in pending.keys() {
                    let in_flight = self.in_flight.entry(key).or_default();
                    *in_flight = InFlight { count: in_flight.count + 1, is_proposal };
                }
                if is_proposal { self.propose(pending) } else { self.forward(pending) }
            }
            let Some(state) = self.sessions.get_mut(&session) else { continue };
            state.is_backed_up = !state.waiting.is_empty();
            if state.waiting.is_empty() && state.forwarded == 0 {
                self.sessions.remove(&session);
            }
        }
        self.spread_proposals();
    }

    /// Takes a request out of flight.
    pub(super) fn land(&mut self, pending: &Pending) {
        for key in pending.keys() {
            let in_flight = self.in_flight.get_mut(&key).expect("it was in flight");
            in_flight.count -= 1;
            if in_flight.count == 0 {
                self.in_flight.remove(&key);
            }
        }
        self.list(pending.ticket.session);
    }

    /// Has a request that has landed without effect sent again, ahead of its session's later ones.
    pub(super) fn put_back(&mut self, pending: Pending) {
        if !pending.is_given_up {
            self.sessions.entry(pending.ticket.session).or_default().waiting.push_front(pending);
        }
    }

    pub(super) fn finish_forwarded(&mut self, number: u32, result: Result<&[u8], Failure>) {
        let Some(mut pending) = self.take_forwarded(number) else { return };
        let ticket = pending.ticket;
        if M::METERS_REPLIES && result.is_ok_and(|reply| reply.len() >= LONG_REPLY_BYTES) {
            let latest = self.long_replies.entry(ticket.session).or_default();
            if latest.is_none_or(|(latest, _)| is_before(latest, ticket.sequence)) {
                *latest = Some((ticket.sequence, self.sessions[&ticket.session].delegation));
            }
            if pending.is_given_up {
                // It comes too late for any client to take.
                self.take_replies(Ticket { sequence: ticket.sequence.wrapping_add(1), ..ticket });
            }
        }
        match result {
            Ok(reply) => self.answer(&pending, reply, false),
            Err(Failure::NotApplied) => self.fail(&mut pending, Failure::NotApplied),
            Err(_) => self.give_up(&mut pending),
        }
    }

    /// Tells the delegates of room that they can give to other replies.
    pub(super) fn take_replies(&mut self, Ticket { session, sequence }: Ticket) {
        let Some(latest) = self.long_replies.get_mut(&session).filter(|it| it.is_some()) else {
            return;
        };
        latest.take_if(|(latest, _)| is_before(*latest, sequence));
        self.list(session);
        self.delegations.iter_mut().for_each(|it| it.ask(ToDelegate::Taken { session, sequence }));
    }

    /// Nothing more will be heard of what a delegation had in flight. Reads are sent again, unless a write of
    /// their session is in doubt.
    pub(super) fn give_up_on(&mut self, delegation: u64) {
        let is_lost = |it: &Pending| self.sessions[&it.ticket.session].delegation == delegation;
        let mut numbers: Vec<_> =
            self.forwarded.iter().filter(|it| is_lost(it.1)).map(|it| *it.0).collect();
        numbers.sort_unstable_by_key(|number| number.wrapping_sub(self.next_number));
        let mut lost = self.lose_proposals(delegation);
        lost.extend(numbers.into_iter().filter_map(|number| self.take_forwarded(number)));
        lost.iter_mut().filter(|it| it.access.writes()).for_each(|write| self.give_up(write));
        for mut read in lost.into_iter().rev() {
            // The lost request may have taken its page.
            if self.severed.contains(&read.ticket.session) || read.access == Access::ReadView {
                self.fail(&mut read, Failure::NotApplied);
            }
            self.put_back(read);
        }
    }

    /// Fails what is overdue, presses for proposals that are stuck, and leaves idle delegations.
    pub(super) fn review_requests(&mut self) {
        let (now, timeout) = (self.cx.now, self.cx.view.time_limit(&self.cx.settings));
        self.expire_forwarded();
        self.review_proposals();
        for (id, session) in &mut self.sessions {
            if self.long_replies.contains_key(id) {
                session.waiting.iter_mut().for_each(|it| it.since = now);
            }
            while let Some(pending) = session.waiting.pop_front_if(|it| now - it.since > timeout) {
                self.cx.outbox.fail(pending.ticket, Failure::NotApplied);
            }
            self.listed.push(*id);
        }
        self.views.retain(|_, (_, read_at)| now - *read_at <= policy::CLIENT_VIEW_PATIENCE);
        let current = self.delegations.last().map(|delegation| delegation.id);
        let is_used = |id| {
            Some(id) == current
                || Some(id) == self.listens_to
                || self.sessions.values().any(|it| it.forwarded > 0 && it.delegation == id)
                || self.proposals.values().any(|it| it.delegation == id)
                || self.views.values().any(|(holder, _)| *holder == id)
        };
        self.delegations
            .extract_if(.., |it| !is_used(it.id))
            .for_each(|idle| idle.leave(&mut self.cx.outbox));
    }

    /// Fails a request in flight of which nothing is known.
    pub(super) fn give_up(&mut self, pending: &mut Pending) {
        if !pending.access.writes() || pending.is_given_up {
            return self.fail(pending, Failure::NotApplied);
        }
        self.fail(pending, Failure::Severed);
        let session = pending.ticket.session;
        self.severed.insert(session);
        for later in self.sessions.get_mut(&session).into_iter().flat_map(|it| it.waiting.drain(..))
        {
            self.cx.outbox.fail(later.ticket, Failure::NotApplied);
        }
    }

    pub(super) fn fail(&mut self, pending: &mut Pending, failure: Failure) {
        if !std::mem::replace(&mut pending.is_given_up, true) {
            self.cx.outbox.fail(pending.ticket, failure);
        }
    }

    pub(super) fn answer(&mut self, pending: &Pending, reply: &[u8], is_fast: bool) {
        if !pending.is_given_up {
            if pending.access.writes() {
                self.commits.count(is_fast, self.cx.now - pending.since);
            }
            self.cx.outbox.reply(pending.ticket, |out| out.extend_from_slice(reply));
        }
    }

    fn list(&mut self, session: u32) {
        if self.listed.last() != Some(&session) {
            self.listed.push(session);
        }
    }

    /// The session's next request, unless it has to wait.
    fn take_sendable(&mut self, session: u32) -> Option<Pending> {
        let position = self.delegation_for(self.sessions.get(&session)?.waiting.front()?)?;
        let (session, delegation) = (self.sessions.get_mut(&session)?, &self.delegations[position]);
        let can_send = self.cx.view.heard.contains(delegation.node)
            && delegation.has_room(&self.cx.outbox)
            && (session.forwarded == 0 || session.delegation == delegation.id);
        let is_proposal = |key| self.in_flight.get(&key).is_some_and(|it| it.is_proposal);
        session.waiting.pop_front_if(|pending| {
            // A new delegate would give it a second room, on top of the replies that its client has not read.
            let unread = self.long_replies.get(&pending.ticket.session).copied().flatten();
            let is_behind = unread.is_some_and(|(latest, from)| {
                from != delegation.id && is_before(latest, pending.ticket.sequence)
            });
            can_send && !is_behind && !pending.keys().any(is_proposal)
        })
    }

    /// The one in use, but for a page of a view, which only the delegate that opened it has.
    fn delegation_for(&self, pending: &Pending) -> Option<usize> {
        let view = (pending.access == Access::ReadView).then_some(&pending.ticket.session);
        let holder = view.and_then(|session| self.views.get(session));
        let held = holder.and_then(|(id, _)| self.delegations.iter().position(|it| it.id == *id));
        held.or(self.delegations.len().checked_sub(1))
    }

    fn forward(&mut self, pending: Pending) {
        let position = self.delegation_for(&pending).expect("there is one to send to");
        let delegation = &mut self.delegations[position];
        if matches!(pending.access, Access::OpenView | Access::ReadView) {
            self.views.insert(pending.ticket.session, (delegation.id, self.cx.now));
        }
        let (number, Ticket { session, sequence }) = (self.next_number, pending.ticket);
        self.next_number = number.wrapping_add(1);
        let mut packed = Vec::new();
        delegation.ask(ToDelegate::Request {
            number,
            session,
            sequence,
            access: pending.access as u8,
            is_by_shard: pending.order == Order::Shard,
            shards: List::pack(pending.shards.iter().map(|shard| shard.wire()), &mut packed),
            bytes: &pending.bytes,
        });
        let session = self.sessions.entry(session).or_default();
        (session.forwarded, session.delegation) = (session.forwarded + 1, delegation.id);
        self.forwarded.insert(number, pending);
    }

    fn take_forwarded(&mut self, number: u32) -> Option<Pending> {
        let pending = self.forwarded.remove(&number)?;
        self.sessions.get_mut(&pending.ticket.session).expect("it has forwarded").forwarded -= 1;
        self.land(&pending);
        Some(pending)
    }

    /// The delegate's own time limit tells more, so this one is longer. Time does not count while the
    /// delegate may be waiting for the session's client to read.
    fn expire_forwarded(&mut self) {
        let (now, mut forwarded) = (self.cx.now, std::mem::take(&mut self.forwarded));
        let limit = self.cx.view.time_limit(&self.cx.settings) + self.cx.view.recovery_timeout;
        for pending in forwarded.values_mut() {
            if self.long_replies.contains_key(&pending.ticket.session) {
                pending.since = now;
            } else if now - pending.since > limit {
                self.give_up(pending);
            }
        }
        self.forwarded = forwarded;
        self.long_replies.retain(|_, latest| latest.is_some());
    }
}
