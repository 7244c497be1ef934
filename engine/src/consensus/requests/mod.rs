//! A client's requests, from their arrival to their replies: once, and in order. `queue.rs` has those
//! two rules. It knows nothing of ballots.

mod commits;
mod delegate;
mod queue;
mod reads;
mod replies;
mod reply_room;
mod request;
mod subscriptions;
#[cfg(test)]
mod tests;

pub use commits::Commits;
use kcensus_codec::ids::{Boot, Slot};
use kcensus_codec::packed::{Item, List};
use kcensus_codec::value::Part;
pub use queue::Queue;
pub use request::Client;

use self::replies::{Arrival, Replies};
use self::reply_room::{ReplyRoom, Session, Turn};
use self::request::Request;
use super::context::Context;
use super::policy;
use super::probe::Overruns;
use super::probe::{Branch, Bug};
use super::read_index::{Barriers, ReadIndex};
use super::settings::Settings;
use super::shard_table::{Column, REQUEST_QUEUES, Work};
use crate::protocol::{Access, Failure, MAX_COMMAND_BYTES, NodeId, Outbox, Ticket, Time};
use crate::{Forecast, ShardId, StateMachine};

/// How a shard's log has moved.
#[derive(Clone, Copy, Debug)]
pub struct Move {
    pub shard: ShardId,
    pub from: Slot,
    pub next: Slot,
    /// A peer's state took the place of slots that were never seen here.
    pub has_skipped: bool,
}

#[derive(Clone, Debug)]
pub struct Requests {
    /// This turn's, which are queued together.
    arrivals: Vec<Arrival>,
    queues: Column<Queue, REQUEST_QUEUES>,
    /// The shards with commands to propose, and those whose slots keep going to others.
    listed: Vec<ShardId>,
    losing: Vec<ShardId>,
    /// Each with the number of the barrier that it waits for.
    scans: Vec<(u64, Arrival)>,
    /// Numbers the forwarded parts. It starts at random, so that no two boots share a number.
    next_part: u64,
    replies: Replies,
    commits: Commits,
    scratch: Vec<u8>,
}

impl Requests {
    pub fn new(settings: &Settings, meters_replies: bool) -> Self {
        let room = meters_replies
            .then(|| ReplyRoom::new(settings.session_reply_bytes, settings.reply_bytes));
        let (arrivals, queues, listed, losing, scans, commits, scratch) = Default::default();
        let (replies, next_part) =
            (Replies { subscriptions: Default::default(), room }, settings.draw(5) >> 29);
        Self { arrivals, queues, listed, losing, scans, next_part, replies, commits, scratch }
    }

    /// Takes a request, or refuses it unless `is_welcome`. It waits for [`Self::start_arrivals`].
    #[inline]
    pub fn arrive(
        &mut self,
        cx: &mut Context<impl Default>,
        client: Client,
        (shard, access, bytes): (ShardId, Access, &[u8]),
        is_welcome: bool,
    ) {
        if is_welcome && bytes.len() <= MAX_COMMAND_BYTES {
            let request = Request::new(client, cx.now, bytes, access != Access::Write);
            self.arrivals.push(Arrival { shard, access, request });
        } else {
            self.replies.fail(
                &mut cx.outbox,
                &Request::new(client, cx.now, &[], true),
                Failure::NotApplied,
            );
        }
    }

    pub fn arrivals(&self) -> impl ExactSizeIterator<Item = ShardId> {
        self.arrivals.iter().map(|arrival| arrival.shard)
    }

    /// Starts the requests whose replies have room: first the parked ones, then the new.
    pub fn start_arrivals<M: StateMachine>(
        &mut self,
        cx: &mut Context<M::Shard>,
        machine: &M,
        (read_index, barriers): (&mut ReadIndex, &mut Barriers),
    ) {
        for session in
            self.replies.room.as_mut().map(ReplyRoom::parked_sessions).unwrap_or_default()
        {
            while let Some(arrival) = self.resume::<M>(cx, session) {
                self.start(cx, machine, (read_index, barriers), arrival);
            }
        }
        let mut arrivals = std::mem::take(&mut self.arrivals);
        for mut arrival in arrivals.drain(..) {
            if M::METERS_REPLIES {
                let forecast = forecast::<M>(cx, &self.queues, &arrival);
                arrival.request.growth_bytes = forecast.growth_bytes as u32;
                if self.replies.is_behind_parked(&arrival.request)
                    || !self.replies.reserve(&arrival.request, forecast.reply_bytes)
                {
                    self.replies.park(arrival);
                    continue;
                }
            }
            self.start(cx, machine, (read_index, barriers), arrival);
        }
        self.arrivals = arrivals;
    }

    /// See [`crate::protocol::Protocol::replies_taken`].
    pub fn replies_taken(&mut self, outbox: &mut Outbox, ticket: Ticket, gateway: Option<NodeId>) {
        let turn = Turn { session: (ticket.session, gateway), sequence: ticket.sequence };
        for parked in
            self.replies.room.as_mut().map(|room| room.take_before(turn)).unwrap_or_default()
        {
            self.replies.fail(outbox, &parked.request, Failure::NotApplied);
        }
    }

    /// Swaps the shards that have commands to propose for an empty list.
    pub fn take_listed(&mut self, empty: &mut Vec<ShardId>) {
        std::mem::swap(&mut self.listed, empty);
    }

    pub fn give_back_listed(&mut self, shards: &[ShardId]) {
        self.listed.splice(..0, shards.iter().copied());
    }

    /// The queue of a shard that was listed, if it has commands to propose.
    #[inline]
    pub fn unlist(&mut self, work: Work) -> Option<&Queue> {
        let queue = self.queues.get_mut(work)?;
        queue.unlist();
        queue.has_unsent().then_some(queue)
    }

    /// Puts a queue's unsent commands in flight for the shard's next slot, and returns them.
    #[inline]
    pub fn send(
        &mut self,
        cx: &Context<impl Default>,
        work: Work,
    ) -> impl Iterator<Item = &[u8]> + Clone {
        let queue = self.queues.get_mut(work).expect("it has commands");
        assert!(!queue.has_in_flight(), "a node proposes once in a slot");
        queue.send(cx.now, cx.settings.batch_bytes)
    }

    /// The same as a packed part, which is empty unless `slot` is the next and has none from here yet.
    pub fn part_for(&mut self, cx: &Context<impl Default>, shard: ShardId, slot: Slot) -> Vec<u8> {
        let work = cx.shards.work(shard);
        let is_free =
            self.queues.get(work).is_some_and(|it| it.has_unsent() && !it.has_in_flight());
        let mut part = Vec::new();
        if is_free && cx.shards.next(shard) == slot {
            put_part(cx, self.send(cx, work), &mut Vec::new(), &mut part);
        }
        part
    }

    /// Puts unsent commands in flight for the shard's term, behind any that are, and packs them in `part`.
    /// Returns its number, and that of the part before it.
    pub fn part_for_term(
        &mut self,
        cx: &Context<impl Default>,
        shard: ShardId,
        part: &mut Vec<u8>,
    ) -> (u64, Option<u64>) {
        let queue = self.queues.get_mut(cx.shards.work(shard)).expect("it has commands");
        if !(cx.settings.has(Bug::ShareNumberInTurn) && self.listed.contains(&shard)) {
            self.next_part += 1;
        }
        let previous = queue.number_part(self.next_part);
        put_part(cx, queue.send(cx.now, cx.settings.batch_bytes), &mut self.scratch, part);
        self.listed.extend(queue.list().then_some(shard));
        (self.next_part, previous)
    }

    /// Takes the result of a command that has just been applied. If it `is_own`, it is the oldest in flight.
    #[inline]
    pub fn on_result(
        &mut self,
        (now, outbox): (Time, &mut Outbox),
        (shard, work): (ShardId, Work),
        (origin, is_own, is_fast): ((NodeId, Boot), bool, bool),
        reply: &[u8],
    ) {
        if !is_own {
            return self.replies.subscriptions.tell_applied(origin, shard, reply);
        }
        if let Some(request) = self.queues.get_mut(work).and_then(|queue| queue.finish(now)) {
            self.replies.reply(outbox, &request, reply);
            if matches!(request.client, Some(Client::Local(_))) && !request.is_query {
                self.commits.count(is_fast, now - request.since);
            }
        }
    }

    #[inline]
    pub fn on_log_moved<M: StateMachine>(
        &mut self,
        cx: &mut Context<M::Shard>,
        machine: &M,
        work: Work,
        moved: Move,
    ) {
        let Move { shard, from, next, has_skipped } = moved;
        self.replies.subscriptions.tell_log_moved(shard, next, has_skipped);
        let Some(queue) = self.queues.get_mut(work) else { return };
        if has_skipped && queue.has_in_flight() {
            cx.probe.hit(Branch::FateUnknown);
            queue
                .lose_track()
                .iter()
                .for_each(|lost| self.replies.fail(&mut cx.outbox, lost, lost.doubt()));
        }
        if queue.on_log_moved(cx.now, from, next) {
            cx.probe.hit(Branch::ProposedAgain);
        }
        if queue.losses_and_backlogs().0 >= policy::LOSSES_BEFORE_HINT && next.leader().is_none() {
            self.losing.push(shard);
        }
        self.serve(cx, machine, shard, work);
    }

    pub fn take_losing(&mut self) -> Vec<ShardId> {
        std::mem::take(&mut self.losing)
    }

    /// Fails the shard's requests that have waited too long, and offers the rest again. Returns whether
    /// its commands in flight have stalled.
    pub fn review(&mut self, cx: &mut Context<impl Default>, shard: ShardId) -> bool {
        let Some(queue) = self.queues.get_mut(cx.shards.work(shard)) else { return false };
        let is_stalled = queue.take_stall(cx.now, cx.now.earlier_by(cx.view.recovery_timeout));
        for (request, was_sent) in
            queue.give_up(|it| cx.now - it.since > cx.view.time_limit(&cx.settings))
        {
            let failure = if was_sent { request.doubt() } else { Failure::NotApplied };
            self.replies.fail(&mut cx.outbox, &request, failure);
        }
        self.list_or_release(cx, shard, cx.shards.work(shard));
        is_stalled
    }

    pub fn queues(&self) -> &Column<Queue, REQUEST_QUEUES> {
        &self.queues
    }

    pub fn commits(&self) -> &Commits {
        &self.commits
    }

    pub fn has_listed(&self) -> bool {
        !self.listed.is_empty()
    }

    pub fn has_work(&self) -> bool {
        !self.arrivals.is_empty()
            || !self.losing.is_empty()
            || self.replies.room.as_ref().is_some_and(ReplyRoom::may_resume)
    }

    pub fn is_idle(&self) -> bool {
        self.queues.len() == 0
            && self.scans.is_empty()
            && self.replies.room.as_ref().is_none_or(ReplyRoom::is_empty)
    }

    pub fn take_overruns(&mut self) -> Overruns {
        self.replies.room.as_mut().map(ReplyRoom::take_overruns).unwrap_or_default()
    }

    /// Forgets statistics, which tell no two states apart.
    pub fn forget_statistics(&mut self) {
        (self.commits, self.scratch) = Default::default();
    }

    fn resume<M: StateMachine>(
        &mut self,
        cx: &Context<M::Shard>,
        session: Session,
    ) -> Option<Arrival> {
        let mut growth_bytes = 0;
        let arrival = self.replies.room.as_mut()?.resume(session, |arrival| {
            let forecast = forecast::<M>(cx, &self.queues, arrival);
            growth_bytes = forecast.growth_bytes as u32;
            forecast.reply_bytes
        })?;
        // Its time limit is for the cluster, and did not run while it waited for its client.
        Some(Arrival {
            request: Request { since: cx.now, growth_bytes, ..arrival.request },
            ..arrival
        })
    }

    #[inline]
    fn start<M: StateMachine>(
        &mut self,
        cx: &mut Context<M::Shard>,
        machine: &M,
        (read_index, barriers): (&mut ReadIndex, &mut Barriers),
        arrival: Arrival,
    ) {
        match arrival.access {
            Access::Write | Access::Read => {}
            Access::Scan => return self.scans.push((barriers.join(), arrival)),
            // A replica that has not caught up holds only a part of the state, however stale.
            _ if !cx.role.is_whole => {
                return self.replies.fail(&mut cx.outbox, &arrival.request, Failure::NotApplied);
            }
            Access::LocalRead | Access::LocalScan => {
                return self.run_at_once(cx, machine, &arrival);
            }
        }
        let Arrival { shard, request, .. } = arrival;
        let queue = self.queues.entry(shard, &mut cx.shards.entry(shard).work, cx.now);
        if request.is_query && !queue.must_follow(&request) {
            if queue.add_read(request, read_index.gathering()) {
                read_index.ask_about(shard);
            }
            return;
        }
        if request.is_query | queue.add_command(cx.now, request) {
            cx.probe.hit(Branch::ReadThroughLog);
        }
        self.listed.extend(queue.list().then_some(shard));
    }

    #[inline]
    fn list_or_release(&mut self, cx: &mut Context<impl Default>, shard: ShardId, work: Work) {
        match self.queues.get_mut(work) {
            Some(queue) if queue.is_idle() => cx.shards.release(shard, &mut self.queues),
            Some(queue) => self.listed.extend(queue.list().then_some(shard)),
            None => {}
        }
    }
}

#[inline]
fn forecast<M: StateMachine>(
    cx: &Context<M::Shard>,
    queues: &Column<Queue, REQUEST_QUEUES>,
    arrival: &Arrival,
) -> Forecast {
    match (arrival.access, cx.shards.get(arrival.shard)) {
        (Access::Scan | Access::LocalScan, _) => {
            Forecast { reply_bytes: policy::SCAN_REPLY_BYTES, growth_bytes: 0 }
        }
        (_, Some(shard)) => M::forecast(
            &shard.state,
            queues.get(shard.work).map_or(0, Queue::growth_bytes),
            &arrival.request.bytes,
        ),
        (_, None) => M::forecast(&M::Shard::default(), 0, &arrival.request.bytes),
    }
}

fn put_part<'a>(
    cx: &Context<impl Default>,
    commands: impl Iterator<Item = &'a [u8]>,
    scratch: &'a mut Vec<u8>,
    part: &mut Vec<u8>,
) {
    part.clear();
    Part { origin: cx.me.0, boot: cx.boot, commands: List::pack(commands, scratch) }.put(part);
}
