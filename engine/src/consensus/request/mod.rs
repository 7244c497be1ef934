//! How a replica serves its clients.

mod commits;
mod reads;
mod replies;
mod rounds;
mod writes;

pub(super) use commits::Commits;
pub(super) use replies::Replies;
pub(super) use rounds::Queries;

use super::Replica;
use super::reply_room::{LONG_REPLY_BYTES, Session, Turn};
use super::state::{Client, Handle, LaneUse, Logs, LoneRequest, Parts, Stage, Waiting};
use crate::protocol::{Access, Ahead, Failure, MAX_COMMAND_BYTES, Request};
use crate::{Forecast, ShardId, StateMachine};

/// No more are queued together, which bounds the size of a query.
const MAX_ARRIVALS: usize = 16 << 10;

/// A request that waits for room for its reply.
#[derive(Clone, Debug)]
pub struct Parked {
    pub shard: ShardId,
    pub access: Access,
    pub request: Waiting,
}

impl<M: StateMachine> Replica<M> {
    pub(super) fn on_request(&mut self, Request { ticket, access, shard, bytes }: Request<'_>) {
        if self.has_given_up_on_disk() {
            return self.outbox.refuse(ticket);
        }
        if access == Access::Write {
            self.traffic.note_write(shard);
        }
        self.serve(Client::Local(ticket), access, shard, bytes);
    }

    pub(super) fn serve(&mut self, client: Client, access: Access, shard: ShardId, bytes: &[u8]) {
        if bytes.len() > MAX_COMMAND_BYTES || self.safeguards.diverged.is_some() {
            return self.replies().fail(client, Failure::NotApplied);
        }
        if self.arrivals.len() >= MAX_ARRIVALS {
            self.queue_arrivals();
        }
        let (bytes, is_query) = (self.buffers.hold(bytes), access != Access::Write);
        let request =
            Waiting { client: Some(client), since: self.now, bytes, is_query, growth_bytes: 0 };
        self.arrivals.push((shard, self.logs.keep_request(request), access));
    }

    pub(super) fn take_replies(&mut self, session: Session, sequence: u32) {
        if !self.reply_room.is_empty() {
            for parked in self.reply_room.take_before(Turn { session, sequence }) {
                self.replies().fail_waiting(parked.request, Failure::NotApplied);
            }
            self.may_resume = true;
        }
    }

    /// Queues the requests that have arrived, and sends the queries for the reads.
    pub(super) fn queue_arrivals(&mut self) {
        self.resume_parked();
        for position in 0..self.arrivals.len() {
            let ahead = Ahead::new(&self.arrivals, position);
            self.warm(&ahead, |(shard, ..)| *shard, Parts::lane(LaneUse::Write));
            self.logs.warm_requests(&ahead, |(_, handle, _)| *handle);
            let (shard, handle, access) = self.arrivals[position];
            if M::METERS_REPLIES {
                let mut request = std::mem::take(self.logs.kept_request(handle));
                let forecast = self.forecast(shard, access, &request.bytes);
                request.growth_bytes = forecast.growth_bytes as u32;
                let turn = request.client.and_then(Client::turn).expect("a client made it");
                *self.logs.kept_request(handle) = request;
                if self.reply_room.is_behind_parked(turn)
                    || !self.reply_room.reserve(turn, forecast.reply_bytes)
                {
                    let request = self.logs.take_request(handle);
                    self.reply_room.park(turn, Parked { shard, access, request });
                    continue;
                }
            }
            self.start(shard, handle, access);
        }
        self.arrivals.clear();
        self.send_queries();
    }

    fn resume_parked(&mut self) {
        self.may_resume = false;
        for session in self.reply_room.parked_sessions() {
            let mut growth_bytes = 0;
            while let Some(Parked { shard, access, request }) =
                self.reply_room.resume(session, |it| {
                    let forecast =
                        forecast::<M>(&self.logs, it.shard, it.access, &it.request.bytes);
                    growth_bytes = forecast.growth_bytes as u32;
                    forecast.reply_bytes
                })
            {
                let handle =
                    self.logs.keep_request(Waiting { since: self.now, growth_bytes, ..request });
                self.start(shard, handle, access);
            }
        }
    }

    fn forecast(&self, shard: ShardId, access: Access, bytes: &[u8]) -> Forecast {
        forecast::<M>(&self.logs, shard, access, bytes)
    }

    #[inline]
    fn start(&mut self, shard: ShardId, handle: Handle, access: Access) {
        if matches!(access, Access::Write | Access::Read) {
            if !self.logs.wait_behind(shard, handle) {
                self.queue(shard, handle, self.queries.gathering());
            }
            return;
        }
        let request = self.logs.take_request(handle);
        let Some(client) = request.client else { return };
        match access {
            Access::Survey => self.barriers.queue_survey(shard, request),
            // A replica that has not caught up holds only a part of the state, however stale.
            _ if !self.is_whole => self.replies().fail(client, Failure::NotApplied),
            Access::LocalRead => self.read_locally(shard, client, &request.bytes),
            _ => self.survey(shard, client, &request.bytes),
        }
    }

    /// Gives a kept request its shard. A read then waits for `round`.
    #[inline]
    fn queue(&mut self, shard: ShardId, handle: Handle, round: u64) {
        match self.logs.wait_alone(shard, handle, round) {
            Some(&LoneRequest { stage: Stage::Asking(_), next, .. }) => {
                self.queries.ask_about(shard, next)
            }
            Some(_) => self.lone_listed.push((shard, handle)),
            None => match self.logs.take_request(handle) {
                read if read.is_query => self.queue_read(shard, read, round),
                write => self.queue_write(shard, write),
            },
        }
    }

    /// Fails the shard's requests that have waited too long.
    pub(super) fn expire_requests(&mut self, shard: ShardId) {
        let lane = self.logs.activity(shard).and_then(|activity| activity.lane.as_mut());
        let Some(lane) = lane else { return };
        let mut replies = Replies::new(
            &mut self.outbox,
            &mut self.subscriptions,
            M::METERS_REPLIES.then_some(&mut self.reply_room),
        );
        let is_overdue =
            |request: &Waiting| self.now - request.since > self.settings.request_timeout;
        while let Some(read) = lane.reads.pop_front_if(|read| is_overdue(&read.request)) {
            replies.fail_waiting(read.request, Failure::NotApplied);
        }
        // One in flight keeps its place, since it may still come up in the log.
        for write in lane.writes.range_mut(..lane.in_flight).filter(|write| is_overdue(write)) {
            let failure = if write.is_query { Failure::NotApplied } else { Failure::Unknown };
            write.client.take().into_iter().for_each(|client| replies.fail(client, failure));
        }
        // A read that was moved into the log may be older than the writes ahead of it.
        for write in lane.writes.split_off(lane.in_flight) {
            match is_overdue(&write) {
                true => replies.fail_waiting(write, Failure::NotApplied),
                false => lane.writes.push_back(write),
            }
        }
    }

    pub(super) fn replies(&mut self) -> Replies<'_> {
        Replies::new(
            &mut self.outbox,
            &mut self.subscriptions,
            M::METERS_REPLIES.then_some(&mut self.reply_room),
        )
    }
}

fn forecast<M: StateMachine>(
    logs: &Logs<M::Shard>,
    shard: ShardId,
    access: Access,
    bytes: &[u8],
) -> Forecast {
    match (access, logs.shards.get(shard)) {
        (Access::Survey | Access::LocalSurvey, _) => {
            Forecast { reply_bytes: 512 * LONG_REPLY_BYTES, growth_bytes: 0 }
        }
        (_, Some(home)) => M::forecast(&home.state, logs.growth(shard), bytes),
        (_, None) => M::forecast(&M::Shard::default(), 0, bytes),
    }
}
