//! A client's requests, from their arrival to their replies: once, and in order. `stream.rs` has those
//! two rules, `sending.rs` makes attempts and forwards, and `reads.rs` says when a read needs neither. It knows
//! nothing of ballots.

mod claim;
mod commits;
mod delegate;
mod growth;
mod listeners;
mod reads;
mod replies;
mod reply_room;
mod request;
mod results;
mod sending;
mod stream;
mod streams;
mod subscriptions;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;

pub use claim::Claim;
pub use commits::Commits;
pub use request::Client;
pub use results::{Move, Source};
pub use sending::Outlets;

use self::growth::Growth;
use self::listeners::Listeners;
use self::replies::Replies;
use self::reply_room::{ReplyRoom, Session, Turn};
use self::request::Request;
use self::sending::Draft;
use self::stream::Way;
use self::streams::Streams;
use super::acceptor::Acceptor;
use super::context::Context;
use super::policy;
use super::probe::{Bug, Overruns};
use super::read_index::{Barriers, ReadIndex};
use super::settings::Settings;
use super::shard_table::{CLAIMS, Column, Handle};
use crate::protocol::{self, Access, Failure, NodeId, Order, Outbox, Ticket, Time};
use crate::{Forecast, ShardId, StateMachine};

pub type Claims = Column<Claim, CLAIMS>;

#[derive(Clone, Debug)]
pub struct Requests {
    /// This turn's, which are queued together.
    arrivals: Vec<Request>,
    streams: Streams,
    /// The streams to look at, and those of them that have commands to send.
    woken: Vec<Handle>,
    listed: VecDeque<Handle>,
    claims: Claims,
    growth: Growth,
    free_lanes: VecDeque<ShardId>,
    lanes_made: u32,
    /// Each with the number of the barrier that it waits for.
    scans: Vec<(u64, Request)>,
    replies: Replies,
    listeners: Listeners,
    commits: Commits,
    /// How many replies have waited a round trip for others of their sessions, since that was last asked.
    held_up: u32,
    replies_in_order: bool,
    draft: Draft,
    scratch: Vec<u8>,
}

/// What [`Requests::review`] finds of the streams that wait for the ordered log.
#[derive(Clone, Copy, Debug, Default)]
pub struct Forwarding {
    pub has_any: bool,
    /// Some have lost track of their commands, and can go on only in another term.
    pub needs_new_term: bool,
}

impl Requests {
    pub fn new<M: StateMachine>(settings: &Settings) -> Self {
        let room = M::METERS_REPLIES
            .then(|| ReplyRoom::new(settings.session_reply_bytes, settings.reply_bytes));
        let replies = Replies { subscriptions: Default::default(), room };
        let (arrivals, streams, woken, listed, claims, free_lanes) = Default::default();
        let (lanes_made, scans, commits, draft, scratch) = Default::default();
        Self {
            arrivals,
            streams,
            woken,
            listed,
            claims,
            growth: Growth::default(),
            free_lanes,
            lanes_made,
            scans,
            replies,
            listeners: Listeners::default(),
            commits,
            held_up: 0,
            replies_in_order: M::REPLIES_IN_ORDER,
            draft,
            scratch,
        }
    }

    /// Takes a request, or refuses it unless `is_welcome`. It waits for [`Self::start`].
    #[inline]
    pub fn arrive(
        &mut self,
        cx: &mut Context<impl Default>,
        client: Client,
        request: protocol::Request<'_>,
        is_welcome: bool,
    ) {
        if is_welcome && request.is_well_formed() {
            self.arrivals.push(Request::new(client, cx.now, request));
        } else {
            let refused = Request { client: Some(client), ..Request::default() };
            self.replies.fail(&mut cx.outbox, &refused, Failure::NotApplied);
        }
    }

    pub fn arrived(&self) -> usize {
        self.arrivals.len()
    }

    pub fn arrivals(&self) -> impl Iterator<Item = ShardId> {
        self.arrivals.iter().flat_map(|request| &request.shards).copied()
    }

    /// Queues the requests whose replies have room: first those that waited, then the new. Then it runs the
    /// reads that may, asks for the others, and lists the streams that have commands.
    pub fn start<M: StateMachine>(
        &mut self,
        cx: &mut Context<M::Shard>,
        machine: &M,
        (read_index, barriers, acceptor): (&mut ReadIndex, &mut Barriers, &Acceptor),
    ) {
        self.streams.merges = self.replies_in_order && cx.lends_everything();
        self.streams.splits_early = cx.settings.has(Bug::SplitPastMerged);
        for request in self.streams.take_held() {
            self.growth.release(&request);
            match self.replies.is_behind_parked(&request) {
                true => self.replies.park(request),
                false => self.queue(cx, machine, barriers, request),
            }
        }
        for session in
            self.replies.room.as_mut().map(ReplyRoom::parked_sessions).unwrap_or_default()
        {
            while let Some(request) = self.resume::<M>(cx, session) {
                self.queue(cx, machine, barriers, request);
            }
        }
        let mut arrivals = std::mem::take(&mut self.arrivals);
        for mut request in arrivals.drain(..) {
            if M::METERS_REPLIES {
                let forecast = forecast::<M>(cx, &self.growth, &request);
                request.growth_bytes = forecast.growth_bytes.min(u32::MAX as usize) as u32;
                if self.replies.is_behind_parked(&request)
                    || !self.replies.reserve(&request, forecast.reply_bytes)
                {
                    self.replies.park(request);
                    continue;
                }
            }
            self.queue(cx, machine, barriers, request);
        }
        self.arrivals = arrivals;

        let mut woken = std::mem::take(&mut self.woken);
        for handle in woken.drain(..) {
            let Some(stream) = self.streams.get_mut(handle) else { continue };
            stream.is_woken = false;
            self.serve(cx, machine, handle);
            match &self.streams[handle] {
                stream if stream.is_idle() => self.streams.remove(handle),
                stream if stream.needs_log() => self.list(handle),
                stream if matches!(stream.way(), Way::Idle | Way::Reading) => {
                    self.ask(cx, (read_index, acceptor), handle)
                }
                // Its reads wait for the log to finish with its earlier ones, or it would never leave the log.
                _ => {}
            }
        }
        woken.append(&mut self.woken);
        self.woken = woken;
    }

    /// See [`crate::protocol::Protocol::replies_taken`].
    pub fn replies_taken(&mut self, outbox: &mut Outbox, ticket: Ticket, gateway: Option<NodeId>) {
        let turn = Turn { session: (ticket.session, gateway), sequence: ticket.sequence };
        for parked in
            self.replies.room.as_mut().map(|room| room.take_before(turn)).unwrap_or_default()
        {
            self.replies.fail(outbox, &parked, Failure::NotApplied);
        }
    }

    /// Takes a tick. It fails the requests that have waited too long, and looks again at the streams that have
    /// lasted since `time`.
    pub fn review(&mut self, cx: &mut Context<impl Default>, time: Time) -> Forwarding {
        let (now, timeout) = (cx.now, cx.view.time_limit(&cx.settings));
        let is_due = |request: &Request| now - request.since > timeout;
        let parked = self.replies.room.as_mut().map(|room| room.expire(now, timeout));
        let scans = self.scans.extract_if(.., |(_, scan)| is_due(scan)).map(|(_, scan)| scan);
        for request in parked.unwrap_or_default().into_iter().chain(scans) {
            self.replies.fail(&mut cx.outbox, &request, Failure::NotApplied);
        }
        self.give_up_held(cx, is_due);
        let mut forwarding = Forwarding::default();
        for handle in self.streams.begun_before(Time::NEVER) {
            let stream = &self.streams[handle];
            if stream.oldest().is_some_and(|oldest| oldest.since < time) {
                let is_forwarded = stream.way() == Way::Forwarded;
                forwarding.has_any |= is_forwarded;
                forwarding.needs_new_term |= is_forwarded && stream.is_blind();
                self.give_up(cx, handle, is_due);
            }
        }
        forwarding
    }

    pub fn take_held_up(&mut self) -> u32 {
        std::mem::take(&mut self.held_up)
    }

    pub fn claims(&self) -> &Claims {
        &self.claims
    }

    pub fn commits(&self) -> &Commits {
        &self.commits
    }

    /// Whether an operator's change, or the replica's own, is under way.
    pub fn is_amending(&self) -> bool {
        self.streams.of_session(None).is_some()
    }

    pub fn has_listed(&self) -> bool {
        !self.listed.is_empty()
    }

    pub fn has_work(&self) -> bool {
        !self.arrivals.is_empty()
            || !self.woken.is_empty()
            || self.streams.may_release_held()
            || self.replies.room.as_ref().is_some_and(ReplyRoom::may_resume)
    }

    pub fn is_idle(&self) -> bool {
        self.streams.is_empty()
            && self.claims.len() == 0
            && self.growth.is_zero()
            && self.scans.is_empty()
            && self.replies.room.as_ref().is_none_or(ReplyRoom::is_empty)
    }

    pub fn take_overruns(&mut self) -> Overruns {
        self.replies.room.as_mut().map(ReplyRoom::take_overruns).unwrap_or_default()
    }

    /// Forgets statistics, which tell no two states apart.
    pub fn forget_statistics(&mut self) {
        (self.commits, self.held_up, self.scratch) = Default::default();
    }

    fn resume<M: StateMachine>(
        &mut self,
        cx: &Context<M::Shard>,
        session: Session,
    ) -> Option<Request> {
        let mut growth_bytes = 0;
        let request = self.replies.room.as_mut()?.resume(session, |request| {
            let forecast = forecast::<M>(cx, &self.growth, request);
            growth_bytes = forecast.growth_bytes.min(u32::MAX as usize) as u32;
            forecast.reply_bytes
        })?;
        // Its time limit is for the cluster, and did not run while it waited for its client.
        Some(Request { since: cx.now, growth_bytes, ..request })
    }

    #[inline]
    fn queue<M: StateMachine>(
        &mut self,
        cx: &mut Context<M::Shard>,
        machine: &M,
        barriers: &mut Barriers,
        mut request: Request,
    ) {
        match request.access {
            Access::Scan => return self.scans.push((barriers.join(), request)),
            Access::LocalRead | Access::LocalScan | Access::ReadView => {
                return self.run_at_once(cx, machine, &request);
            }
            Access::Read => request.growth_bytes = 0,
            _ => {}
        }
        self.growth.add(&request);
        if cfg!(feature = "mutants") && self.would_overtake(cx, &request) {
            request.order = Order::Shard;
        }
        self.streams.add(cx.now, request).into_iter().for_each(|handle| self.wake(handle));
    }

    /// The planted bugs in which a stream changes ways with commands in flight.
    fn would_overtake(&self, cx: &Context<impl Default>, request: &Request) -> bool {
        let is_lent = request.shards.iter().any(|shard| cx.shards.next(*shard).is_lent());
        match self.streams.of_session(request.session()).map(|stream| stream.way()) {
            Some(Way::Attempts { .. }) if !is_lent => cx.settings.has(Bug::ChainDoesNotWait),
            Some(Way::Attempts { .. }) => cx.settings.has(Bug::ForwardPastAttempts),
            Some(Way::Reading) => request.needs_log && cx.settings.has(Bug::WritePassesRead),
            Some(Way::Forwarded) => !is_lent && cx.settings.has(Bug::AttemptPastForwards),
            _ => false,
        }
    }

    fn give_up(
        &mut self,
        cx: &mut Context<impl Default>,
        handle: Handle,
        is_due: impl Fn(&Request) -> bool,
    ) {
        for (request, was_sent) in self.streams[handle].give_up(is_due) {
            self.growth.release(&request);
            let failure = if was_sent { request.doubt() } else { Failure::NotApplied };
            self.replies.fail(&mut cx.outbox, &request, failure);
        }
        self.tend(handle);
    }

    fn give_up_held(&mut self, cx: &mut Context<impl Default>, is_due: impl Fn(&Request) -> bool) {
        for request in self.streams.give_up_held(is_due) {
            self.growth.release(&request);
            self.replies.fail(&mut cx.outbox, &request, Failure::NotApplied);
        }
    }

    /// Lets go of a stream that is idle, and has any other looked at again.
    #[inline]
    fn tend(&mut self, handle: Handle) {
        if self.streams[handle].is_idle() { self.streams.remove(handle) } else { self.wake(handle) }
    }

    #[inline]
    fn wake(&mut self, handle: Handle) {
        if !std::mem::replace(&mut self.streams[handle].is_woken, true) {
            self.woken.push(handle);
        }
    }

    #[inline]
    fn list(&mut self, handle: Handle) {
        let stream = &mut self.streams[handle];
        if stream.next_unsent().is_some() && !std::mem::replace(&mut stream.is_listed, true) {
            self.listed.push_back(handle);
        }
    }

    /// How many replies may have to wait for the stream's next command, given its `own` other requests.
    #[inline]
    fn held_up_by(&self, handle: Handle, own: usize) -> u32 {
        match self.streams.session_of(handle) {
            Some((Ticket::CHORES.., _)) => 0,
            _ if self.replies_in_order => own as u32 + self.streams.siblings(handle),
            _ => own as u32,
        }
    }

    /// Has the stream woken when the shard's log moves.
    fn wait(&mut self, cx: &mut Context<impl Default>, handle: Handle, shard: ShardId) {
        if self.streams[handle].waits_on.replace(shard) != Some(shard) {
            let claim = self.claims.entry(shard, cx.shards.begin_work(shard), cx.now);
            claim.begin_waiting(cx.now);
            claim.waiters.push(handle);
        }
    }
}

#[inline]
fn forecast<M: StateMachine>(
    cx: &Context<M::Shard>,
    growth: &Growth,
    request: &Request,
) -> Forecast {
    let growth_of = |id: &ShardId| growth.of(*id);
    let (bytes, fixed) = (&request.bytes, |reply_bytes| Forecast { reply_bytes, growth_bytes: 0 });
    match (request.access, &request.shards[..]) {
        (Access::Scan | Access::LocalScan | Access::ScanAtOnce, _) => {
            fixed(policy::SCAN_REPLY_BYTES)
        }
        (Access::OpenView, _) => fixed(0),
        (Access::ReadView, _) => fixed(3 * cx.settings.chunk_bytes),
        (access, [id]) if access != Access::Clear => {
            cx.shards.with_state(*id, |state| M::forecast(state, growth_of(id), bytes))
        }
        (_, ids) => {
            let growth_bytes = ids.iter().map(growth_of).max().unwrap_or(0);
            cx.shards.with_states(ids, |states| M::forecast_across(states, growth_bytes, bytes))
        }
    }
}
