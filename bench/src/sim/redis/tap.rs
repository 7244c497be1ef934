//! The seam between a front and its protocol, where each request is numbered and followed.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use kcensus_engine::protocol::{
    Access, Frame, FrameError, NodeId, Outbox, Protocol, Request, Status, Ticket, Time,
};
use kcensus_engine::store::Store;

use super::Recorder;
use crate::sim::member::Member;
use crate::sim::world::{Clients, Label, Purpose, REPLY_END, split_tag};

/// One read in so many goes through the log.
const LOGGED_READS: u32 = 12;

/// A request that has no reply.
pub struct Owed {
    pub number: u32,
    purpose: Purpose,
    /// How long the node had run when it was submitted.
    since: Duration,
}

#[derive(Default)]
pub struct Requests {
    /// By the front's session, the connection that last had it.
    pub connections: BTreeMap<u32, u64>,
    owed: BTreeMap<Ticket, Owed>,
}

impl Owed {
    /// The reply as the store wrote it, and its tag if it had one.
    pub fn untag<'a>(&self, reply: &'a [u8]) -> (Cow<'a, [u8]>, u16) {
        match split_tag(reply).filter(|_| self.purpose.is_sighted()) {
            Some((rest, tag)) => ([rest, &REPLY_END].concat().into(), tag),
            None => (reply.into(), 0),
        }
    }
}

impl Requests {
    pub fn answer(&mut self, ticket: Ticket) -> Result<Owed> {
        let owed = self.owed.remove(&ticket);
        owed.with_context(|| format!("{ticket:?} got a reply that was not owed"))
    }

    /// Whatever else is wrong, a request fails once its time is up.
    pub fn check_age(&self, awake: Duration, limit: Duration) -> Result<()> {
        let overdue = self.owed.iter().find(|(_, owed)| awake - owed.since > limit);
        overdue.map_or(Ok(()), |(ticket, _)| bail!("{ticket:?} has no reply after {limit:?}"))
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
        let connection = self.requests.connections.get(&request.ticket.session).copied();
        let number = self.clients.submit(connection, request);
        let purpose = match request.access {
            Access::Write | Access::Clear => Purpose::Write,
            Access::Read if number.is_multiple_of(LOGGED_READS) => Purpose::LoggedRead,
            Access::Read | Access::ScanAtOnce => Purpose::Read,
            _ => Purpose::Browse,
        };
        let owed = Owed { number, purpose, since: self.awake };
        let earlier = self.requests.owed.insert(request.ticket, owed);
        assert!(earlier.is_none(), "the front has two requests with {:?}", request.ticket);
        // The protocol itself reads those of views.
        if matches!(request.access, Access::OpenView | Access::ReadView) {
            return self.member.submit(now, request);
        }
        let (label, strays) =
            (Label::new(number, request.shards, purpose), self.clients.is_stray(number));
        label.submit(request, strays, |it| self.member.submit(now, it));
    }

    fn replies_taken(&mut self, ticket: Ticket) {
        self.member.replies_taken(ticket);
    }

    fn listen(&mut self, wishes: &[u8]) {
        self.member.listen(wishes);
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
        self.member.machine().inner()
    }

    fn status(&self) -> Status {
        self.member.status()
    }
}
