//! How a replica serves its clients.

mod bulk;
mod commits;
mod reads;
mod replies;
mod rounds;
mod writes;

pub(super) use bulk::Bulk;
pub(super) use commits::Commits;
pub(super) use replies::Replies;
pub(super) use rounds::Queries;

use super::Replica;
use super::state::{Client, Handle, LaneUse, LoneRequest, Parts, Stage, Waiting};
use crate::protocol::{Access, Ahead, Failure, MAX_COMMAND_BYTES, Request, Time};
use crate::{ShardId, StateMachine};

/// No more are queued together, which bounds the size of a query.
const MAX_ARRIVALS: usize = 16 << 10;

impl<M: StateMachine> Replica<M> {
    pub(super) fn on_request(&mut self, Request { ticket, access, shard, bytes }: Request<'_>) {
        if access == Access::Write {
            self.traffic.note_write(shard);
        }
        self.serve(Client::Local(ticket), access, shard, bytes);
    }

    pub(super) fn serve(&mut self, client: Client, access: Access, shard: ShardId, bytes: &[u8]) {
        // A replica that has not caught up holds only a part of the state, however stale.
        let is_local = matches!(access, Access::LocalRead | Access::LocalSurvey);
        if bytes.len() > MAX_COMMAND_BYTES || is_local && !self.is_whole {
            return self.replies().fail(client, Failure::NotApplied);
        }
        match access {
            Access::Write | Access::Read => self.arrive(client, access, shard, bytes),
            Access::LocalRead => self.read_locally(shard, client, bytes),
            Access::Survey => {
                let request = self.waiting(client, true, bytes, self.now);
                self.barriers.queue_survey(shard, request);
            }
            Access::LocalSurvey => self.survey(shard, client, bytes),
        }
    }

    #[inline]
    fn arrive(&mut self, client: Client, access: Access, shard: ShardId, bytes: &[u8]) {
        if self.arrivals.len() + self.bulk.gathered() >= MAX_ARRIVALS {
            self.queue_arrivals();
        }
        if !matches!(client, Client::Local(it) if self.keep_loose(it, access, shard, bytes)) {
            let handle = self.keep_request(client, access == Access::Read, bytes, self.now);
            self.arrivals.push((shard, handle));
        }
    }

    #[inline]
    fn waiting(&mut self, client: Client, is_query: bool, bytes: &[u8], since: Time) -> Waiting {
        Waiting { client: Some(client), since, bytes: self.buffers.hold(bytes), is_query }
    }

    #[inline]
    fn keep_request(
        &mut self,
        client: Client,
        is_query: bool,
        bytes: &[u8],
        since: Time,
    ) -> Handle {
        let request = self.waiting(client, is_query, bytes, since);
        self.logs.keep_request(request)
    }

    /// Queues the requests that have arrived, and sends the queries for the reads.
    pub(super) fn queue_arrivals(&mut self) {
        let round = self.queries.gathering();
        for position in 0..self.arrivals.len() {
            let ahead = Ahead::new(&self.arrivals, position);
            self.warm(&ahead, |(shard, _)| *shard, Parts::lane(LaneUse::Write));
            self.logs.warm_requests(&ahead, |(_, handle)| *handle);
            let (shard, handle) = self.arrivals[position];
            if !self.logs.wait_behind(shard, handle) {
                self.queue(shard, handle, round);
            }
        }
        self.arrivals.clear();
        self.send_queries();
    }

    /// Gives a kept request its shard. A read then waits for `round`.
    #[inline]
    fn queue(&mut self, shard: ShardId, handle: Handle, round: u64) {
        match self.logs.wait_alone(shard, handle, round) {
            Some(&LoneRequest { stage: Stage::Asking(_), next, .. }) => {
                self.queries.ask_about(round, shard, next)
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
        let mut replies = Replies::new(&mut self.outbox, &mut self.subscriptions);
        let is_overdue =
            |request: &Waiting| self.now - request.since > self.settings.request_timeout;
        while let Some(read) = lane.reads.pop_front_if(|read| is_overdue(&read.request)) {
            replies.fail_waiting(read.request, Failure::NotApplied);
        }
        // One in flight keeps its place, since it may still come up in the log.
        for write in lane.writes.range_mut(..lane.in_flight).take_while(|write| is_overdue(write)) {
            let failure = if write.is_query { Failure::NotApplied } else { Failure::Unknown };
            write.client.take().into_iter().for_each(|client| replies.fail(client, failure));
        }
        let unsent =
            lane.writes.range(lane.in_flight..).take_while(|write| is_overdue(write)).count();
        for write in lane.writes.drain(lane.in_flight..lane.in_flight + unsent) {
            replies.fail_waiting(write, Failure::NotApplied);
        }
    }

    pub(super) fn replies(&mut self) -> Replies<'_> {
        Replies::new(&mut self.outbox, &mut self.subscriptions)
    }
}
