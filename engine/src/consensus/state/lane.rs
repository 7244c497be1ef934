//! The requests that wait on one shard at one replica.
//!
//! A command is in flight for one slot, or for one term, and is proposed again only once that has
//! ended without it. So it cannot run twice, and no table of past commands is needed.

use std::collections::{BTreeSet, VecDeque};

use kcensus_codec::ids::{Boot, Slot};
use kcensus_codec::packed::{Item, List};
use kcensus_codec::value::Part;

use super::pool::{Buffers, Bytes, KEPT_ELEMENTS, UPCOMING};
use crate::ShardId;
use crate::consensus::reply_room::Turn;
use crate::protocol::{NodeId, Ticket, Time, prefetch, prefetch_end};

/// A longer queue is not searched for a session's requests. Every read then goes through the log,
/// which keeps any session's order, so a hot key does not cost quadratic time.
const SEARCHED_REQUESTS: usize = 512;
/// The most requests of a queue that are loaded ahead.
const WARMED_REQUESTS: usize = 4;

/// What a pass does with its lanes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LaneUse {
    Write,
    Send,
    Finish,
}

/// Who waits for a request's result.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Client {
    Local(Ticket),
    Gateway {
        node: NodeId,
        subscription: u64,
        /// The gateway's number for the errand.
        number: u32,
        ticket: Ticket,
    },
    /// Whoever asked for a new charter: an operator, or the replica itself.
    Steward(Option<Ticket>),
}

impl Client {
    pub fn turn(self) -> Option<Turn> {
        let (Self::Local(ticket) | Self::Gateway { ticket, .. }) = self else { return None };
        Some(Turn { session: self.session()?, sequence: ticket.sequence })
    }

    /// The session's number, and its gateway if it is not local.
    fn session(self) -> Option<(u32, Option<NodeId>)> {
        match self {
            Self::Local(ticket) => Some((ticket.session, None)),
            Self::Gateway { node, ticket, .. } => Some((ticket.session, Some(node))),
            Self::Steward(_) => None,
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Waiting {
    /// `None` once the client has been told that the outcome is unknown.
    pub client: Option<Client>,
    pub since: Time,
    pub bytes: Bytes,
    /// A query that goes through the log counts as no commit.
    pub is_query: bool,
    pub growth_bytes: u32,
}

impl Waiting {
    pub fn shares_session(&self, other: Option<Client>) -> bool {
        self.session().is_some_and(|session| other.and_then(Client::session) == Some(session))
    }

    fn session(&self) -> Option<(u32, Option<NodeId>)> {
        self.client?.session()
    }
}

#[derive(Clone, Debug)]
pub struct WaitingRead {
    pub request: Waiting,
    /// The first round of queries that was sent after it arrived.
    pub round: u64,
    /// Once a quorum has answered, how far the log must be applied.
    pub horizon: Option<Slot>,
}

#[derive(Clone, Debug, Default)]
pub struct Lane {
    /// Oldest first. The first `in_flight` are proposed.
    pub writes: VecDeque<Waiting>,
    pub in_flight: usize,
    /// In order of round.
    pub reads: VecDeque<WaitingRead>,
    /// When the commands in flight last made progress.
    pub progress_at: Time,
    /// The number of the forwarded part with the newest commands in flight.
    pub last_forward: u64,
    /// Slots in a row that went to others while commands waited here.
    pub losses: u8,
    /// Slots in a row that were won with more commands waiting already.
    pub backlogs: u8,
    /// Commands of unknown fate may still come up in this term, so none may follow them in it.
    pub barred: bool,
    /// Whether it is on the list of lanes to propose from.
    pub listed: bool,
}

impl Lane {
    pub fn is_idle(&self) -> bool {
        self.writes.is_empty() && self.reads.is_empty() && !self.barred
    }

    /// Starts loading into the cache what that use touches of its queues.
    #[inline]
    pub(super) fn warm(&self, purpose: LaneUse) {
        let Self { writes, reads, in_flight, .. } = self;
        match purpose {
            // Each kind of request looks for its session's among the other.
            LaneUse::Write => {
                prefetch_end(writes);
                reads.front().into_iter().for_each(prefetch);
            }
            LaneUse::Send => writes.range(in_flight..).take(WARMED_REQUESTS).for_each(prefetch),
            LaneUse::Finish => {
                writes.range(..in_flight).take(WARMED_REQUESTS).for_each(prefetch);
                reads.front().into_iter().for_each(prefetch);
            }
        }
    }

    /// By how much its writes may grow the shard, judging by the latest of them.
    pub fn growth(&self) -> usize {
        let latest = self.writes.iter().rev().take(16).map(|it| it.growth_bytes as usize);
        latest.sum::<usize>() * self.writes.len().div_ceil(16)
    }

    pub fn has_unsent(&self) -> bool {
        self.writes.len() > self.in_flight
    }

    /// Has its unsent commands, if there are any, looked at when this turn ends.
    #[inline]
    pub fn list(&mut self, shard: ShardId, listed: &mut Vec<ShardId>) {
        if self.has_unsent() && !std::mem::replace(&mut self.listed, true) {
            listed.push(shard);
        }
    }

    /// Whether a request here waits for the shard's log to move.
    pub fn is_blocked(&self) -> bool {
        let read_waits = self.reads.front().is_some_and(|read| read.horizon.is_some());
        !self.writes.is_empty() || self.barred || read_waits
    }

    /// When the request that has waited longest arrived.
    pub fn oldest(&self) -> Option<Time> {
        let reads = self.reads.front().map(|read| read.request.since);
        self.writes.iter().map(|write| write.since).chain(reads).min()
    }

    /// Whether a write of the session may be waiting.
    pub fn may_have_write_of(&self, session: Option<Client>) -> bool {
        self.writes.len() > SEARCHED_REQUESTS
            || self.writes.iter().rev().any(|write| write.shares_session(session))
    }

    /// Adds a read behind those of its round and earlier ones. Returns whether it is its round's first.
    pub fn add_read(&mut self, read: WaitingRead) -> bool {
        let (round, position) = (read.round, self.insert_read(read));
        position == 0 || self.reads[position - 1].round != round
    }

    fn insert_read(&mut self, read: WaitingRead) -> usize {
        let position = match self.reads.back() {
            Some(last) if last.round > read.round => {
                self.reads.partition_point(|other| other.round <= read.round)
            }
            _ => self.reads.len(),
        };
        self.reads.insert(position, read);
        position
    }

    /// Queues the session's waiting reads as commands, in their order.
    pub fn move_reads_to_log(&mut self, session: Option<Client>) {
        let is_searched = self.reads.len() <= SEARCHED_REQUESTS;
        self.reads.retain_mut(|read| {
            let stays = is_searched && !read.request.shares_session(session);
            if !stays {
                let bytes = std::mem::take(&mut read.request.bytes);
                self.writes.push_back(Waiting { bytes, ..read.request });
            }
            stays
        });
    }

    /// Appends the unsent commands to `out` as one part, and counts them in flight.
    pub fn send(
        &mut self,
        origin: (NodeId, Boot),
        now: Time,
        (spare, part_bytes): (&mut Buffers, usize),
        out: &mut Vec<u8>,
    ) {
        if self.in_flight == 0 {
            self.progress_at = now;
        }
        let mut commands = spare.empty();
        while commands.len() < part_bytes
            && let Some(write) = self.writes.get(self.in_flight)
        {
            write.bytes.as_slice().put(&mut commands);
            self.in_flight += 1;
        }
        Part { origin: origin.0.0, boot: origin.1, commands: List::new(&commands) }.put(out);
        spare.give_back(commands);
    }

    /// The oldest command in flight, which is being applied.
    pub fn finish(&mut self, now: Time) -> Option<Waiting> {
        self.in_flight = self.in_flight.checked_sub(1)?;
        self.progress_at = now;
        self.writes.pop_front()
    }

    /// The commands in flight can no longer be decided. Those still wanted are unsent again.
    pub fn recall(&mut self) {
        if std::mem::take(&mut self.in_flight) > 0 {
            self.writes.retain(|write| write.client.is_some());
        }
        self.barred = false;
    }

    /// Nobody can tell whether the commands in flight ran. Removes and returns them, but for the
    /// queries that can be asked again: those that no write of their session follows, which they
    /// might then see.
    pub fn lose_track(&mut self) -> Vec<Waiting> {
        let mut lost: Vec<_> = self.writes.drain(..std::mem::take(&mut self.in_flight)).collect();
        let mut writers = BTreeSet::new();
        lost.reverse();
        for query in lost.extract_if(.., |it| match it.session() {
            Some(session) if it.is_query => !writers.contains(&session),
            session => {
                writers.extend(session);
                false
            }
        }) {
            self.writes.push_front(query);
        }
        lost.reverse();
        self.barred = true;
        lost
    }

    /// Gives up on the commands of clients that are gone, as far as they can be held back.
    pub fn withdraw(&mut self, is_gone: impl Fn(Client) -> bool) {
        self.reads.retain(|read| !read.request.client.is_some_and(&is_gone));
        let gone = self.writes.iter_mut().filter(|write| write.client.is_some_and(&is_gone));
        gone.for_each(|write| write.client = None);
        let mut positions = 0..;
        self.writes
            .retain(|write| positions.next() < Some(self.in_flight) || write.client.is_some());
    }
}

/// Idle lanes, with their queues' room.
#[derive(Clone, Debug, Default)]
#[expect(clippy::vec_box, reason = "a lane moves between here and an activity")]
pub struct SpareLanes(Vec<Box<Lane>>);

impl SpareLanes {
    /// Also starts loading those that later takes will get.
    #[inline]
    pub fn take(&mut self) -> Box<Lane> {
        self.0.iter().nth_back(UPCOMING).into_iter().for_each(|lane| prefetch::<Lane>(lane));
        self.0
            .iter()
            .nth_back(UPCOMING / 2)
            .into_iter()
            .for_each(|lane| prefetch_end(&lane.writes));
        self.0.pop().unwrap_or_default()
    }

    pub fn give_back(&mut self, mut lane: Box<Lane>) {
        // An emptied queue starts again at the front of its room.
        lane.writes.clear();
        lane.reads.clear();
        lane.writes.shrink_to(KEPT_ELEMENTS);
        lane.reads.shrink_to(KEPT_ELEMENTS);
        (lane.losses, lane.backlogs, lane.listed) = (0, 0, false);
        self.0.push(lane);
    }
}
