//! The loop's side of a [`Node`](super::Node).

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crossbeam_channel::Receiver;
use smallvec::SmallVec;

use super::reply::{Promise, RequestError};
use crate::ShardId;
use crate::histogram::Histogram;
use crate::protocol::{Access, Failure, Order, Protocol, Request, Status, Ticket, Time};
use crate::runtime::Report;
use crate::runtime::net::Io;
use crate::runtime::service::Service;

const REQUESTS_PER_TURN: usize = 4096;
const MAX_IN_FLIGHT: usize = 1 << 16;
const MAX_IN_FLIGHT_BYTES: usize = 64 << 20;

/// In order of id, and each once.
pub type Shards = SmallVec<[ShardId; 4]>;

pub struct Submission {
    pub access: Access,
    pub shards: Shards,
    pub bytes: Vec<u8>,
    pub promise: Promise,
}

#[derive(Default)]
pub struct Flags {
    pub ready: AtomicBool,
    /// Set by the submitter that wakes the loop, which spares the next ones the system call.
    pub woken: AtomicBool,
}

struct InFlight {
    promise: Promise,
    bytes: usize,
    writes: bool,
    since: Time,
}

pub struct Inbox {
    waiting: Receiver<Submission>,
    flags: Arc<Flags>,
    /// By sequence number.
    in_flight: HashMap<u32, InFlight>,
    in_flight_bytes: usize,
    sequence: u32,
    /// Whether the node will not serve until an operator acts, so that no request should wait.
    refuses: bool,
    /// The start of this turn.
    now: Time,
    reads: Histogram,
    writes: Histogram,
}

impl Inbox {
    pub fn new(waiting: Receiver<Submission>, flags: Arc<Flags>) -> Self {
        let (in_flight, in_flight_bytes, sequence, refuses) = Default::default();
        let (now, reads, writes) = Default::default();
        Self { waiting, flags, in_flight, in_flight_bytes, sequence, refuses, now, reads, writes }
    }

    fn has_room(&self, congested: bool) -> bool {
        !congested
            && self.in_flight.len() < MAX_IN_FLIGHT
            && self.in_flight_bytes < MAX_IN_FLIGHT_BYTES
    }
}

impl<P: Protocol> Service<P> for Inbox {
    fn submit(&mut self, now: Time, congested: bool, protocol: &mut P, _: &mut Io) {
        self.now = now;
        // A swap, so that all that was sent before the flag was last set is seen.
        self.flags.woken.swap(false, Ordering::AcqRel);
        for _ in 0..REQUESTS_PER_TURN {
            let next = self.has_room(congested).then(|| self.waiting.try_recv());
            let Some(Ok(Submission { access, shards, bytes, promise })) = next else { break };
            if self.refuses {
                promise.keep(Err(RequestError::NotApplied));
                continue;
            }
            self.sequence = self.sequence.wrapping_add(1);
            let size = bytes.len() + size_of_val(&*shards);
            let request = InFlight { promise, bytes: size, writes: access.writes(), since: now };
            self.in_flight.insert(self.sequence, request);
            self.in_flight_bytes += size;
            let ticket = Ticket { session: 0, sequence: self.sequence };
            protocol.submit(
                now,
                Request { ticket, access, order: Order::Shard, shards: &shards, bytes: &bytes },
            );
        }
    }

    fn reply(&mut self, ticket: Ticket, result: Result<&[u8], Failure>) {
        let Some(InFlight { promise, bytes, writes, since }) =
            self.in_flight.remove(&ticket.sequence)
        else {
            return;
        };
        self.in_flight_bytes -= bytes;
        if writes { &mut self.writes } else { &mut self.reads }.count(self.now - since);
        promise.keep(result.map(Vec::from).map_err(|failure| match failure {
            Failure::NotApplied => RequestError::NotApplied,
            Failure::Unknown | Failure::Severed => RequestError::Unknown,
        }));
    }

    fn deadline(&self, congested: bool) -> Time {
        if self.has_room(congested) && !self.waiting.is_empty() { Time(0) } else { Time::NEVER }
    }

    fn tick(&mut self, _now: Time, status: &Status) {
        self.refuses = status.refuses;
        self.flags.ready.store(status.unavailable.is_none(), Ordering::Relaxed);
    }

    fn drain(&mut self) -> bool {
        self.in_flight.is_empty() && self.waiting.is_empty()
    }

    fn describe(&self, _protocol: &P, report: &mut Report) {
        report.latency = [("read".into(), self.reads), ("write".into(), self.writes)].into();
    }
}

impl Drop for Inbox {
    fn drop(&mut self) {
        self.flags.ready.store(false, Ordering::Relaxed);
        for submission in self.waiting.try_iter() {
            submission.promise.keep(Err(RequestError::NotApplied));
        }
    }
}
