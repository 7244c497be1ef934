//! The seam between a front and its protocol, where each request is numbered and followed.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use kcensus_engine::ShardId;
use kcensus_engine::protocol::{
    Access, Failure, Frame, FrameError, NodeId, Outbox, Protocol, Request, Status, Ticket, Time,
};
use kcensus_engine::store::Store;

use super::recorder::{Label, Recorder};
use crate::sim::member::Member;
use crate::sim::world::Clients;

/// One read in so many goes through the log.
const LOGGED_READS: u32 = 12;

/// What a client has sent for one shard, by which the front's request for it is recognised.
#[derive(Clone)]
pub struct Write {
    pub call: u32,
    pub shard: ShardId,
    /// Bytes that the request holds, and whether no other does. One `INCR` looks like the next.
    pub mark: Vec<u8>,
    pub is_unique: bool,
    pub operations: Vec<usize>,
}

#[derive(Default)]
pub struct Requests {
    /// By the front's session, the writes that it has yet to submit.
    expected: BTreeMap<u32, VecDeque<Write>>,
    /// The number of each request that has no reply, and how long the node had run when it was submitted.
    owed: BTreeMap<Ticket, (u32, Duration)>,
}

impl Requests {
    pub fn expect(&mut self, session: usize, writes: Vec<Write>) {
        self.expected.entry(session as u32).or_default().extend(writes);
    }

    pub fn forget(&mut self, session: usize) {
        self.expected.remove(&(session as u32));
    }

    pub fn answer(
        &mut self,
        ticket: Ticket,
        failure: Option<Failure>,
        clients: &mut Clients,
    ) -> Result<()> {
        let request = self.owed.remove(&ticket);
        let (request, _) =
            request.with_context(|| format!("{ticket:?} got a reply that was not owed"))?;
        if failure == Some(Failure::NotApplied) {
            clients.refuse(request);
        }
        Ok(())
    }

    /// Whatever else is wrong, a request fails once its time is up.
    pub fn check_age(&self, awake: Duration, limit: Duration) -> Result<()> {
        let overdue = self.owed.iter().find(|(_, (_, since))| awake - *since > limit);
        overdue.map_or(Ok(()), |(ticket, _)| bail!("{ticket:?} has no reply after {limit:?}"))
    }

    /// A front submits in order, so it has itself refused the writes that it passes over.
    fn recognise(&mut self, request: &Request<'_>, clients: &Clients) -> Option<Write> {
        let writes = self.expected.get_mut(&request.ticket.session)?;
        while writes.pop_front_if(|it| clients.calls()[it.call as usize].end.is_some()).is_some() {}
        let fits = |it: &Write| {
            it.shard == request.shards[0] && memchr::memmem::find(request.bytes, &it.mark).is_some()
        };
        let place = writes.iter().position(|it| it.is_unique && fits(it));
        let place = place.or_else(|| writes.iter().position(fits))?;
        let write = writes.remove(place);
        for passed in (0..place).rev() {
            if writes[passed].shard == request.shards[0] {
                writes.remove(passed);
            }
        }
        write
    }
}

/// A node as its front sees it.
pub struct Tap<'a> {
    pub member: &'a mut Member<Recorder>,
    pub requests: &'a mut Requests,
    pub clients: &'a mut Clients,
    pub awake: Duration,
}

impl Protocol for Tap<'_> {
    type Machine = Store;

    fn submit(&mut self, now: Time, request: Request<'_>) {
        let (number, is_write) = (self.clients.next_request(), request.access == Access::Write);
        let earlier = self.requests.owed.insert(request.ticket, (number, self.awake));
        assert!(earlier.is_none(), "the front has two requests with {:?}", request.ticket);
        if is_write
            && let Some(Write { operations, .. }) = self.requests.recognise(&request, self.clients)
        {
            operations.into_iter().for_each(|it| self.clients.set_carrier(it, number));
        }
        let needs_log = request.access == Access::Read && number % LOGGED_READS == 0;
        let label = Label { request: number, shard: request.shards[0].number(), is_write, needs_log };
        self.member.submit(now, Request { bytes: &label.put_before(request.bytes), ..request });
    }

    fn replies_taken(&mut self, ticket: Ticket) {
        self.member.replies_taken(ticket);
    }

    fn cluster_time(&mut self, now: Time, wall_clock: Duration) -> Option<Duration> {
        self.member.cluster_time(now, wall_clock)
    }

    fn receive(&mut self, now: Time, from: NodeId, frame: Frame<'_>) -> Result<(), FrameError> {
        self.member.receive(now, from, frame)
    }

    fn link_changed(&mut self, now: Time, peer: NodeId, up: bool) {
        self.member.link_changed(now, peer, up);
    }

    fn end_turn(&mut self, now: Time) {
        self.member.end_turn(now);
    }

    fn deadline(&self) -> Time {
        self.member.deadline()
    }

    fn outbox(&mut self) -> &mut Outbox {
        self.member.outbox()
    }

    fn machine(&self) -> &Store {
        self.member.machine().store()
    }

    fn status(&self) -> Status {
        self.member.status()
    }
}
