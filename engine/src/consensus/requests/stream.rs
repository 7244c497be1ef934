//! A *stream*: requests that must take effect in the order in which they came. It has the two rules about them.
//!
//! **A command runs once.** It is in flight in one attempt, or for one term of the ordered log, and is sent
//! again only once that has ended without it. So no table of past commands is needed.
//!
//! **A stream keeps its order.** All that it has in flight goes one [`Way`], and each way keeps the order. It
//! changes ways only when nothing is in flight, or only reads, which are then forgotten.

use std::ops::Range;

use kcensus_codec::ids::Slot;

use super::request::Request;
use crate::ShardId;
use crate::consensus::shard_table::SmallDeque;
use crate::protocol::{Access, Time};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Way {
    #[default]
    Idle,
    /// By read indexes.
    Reading,
    /// In attempts, of which this many are not yet applied. They follow one another in `lane`, if they have one.
    Attempts {
        flights: u32,
        lane: Option<ShardId>,
    },
    Forwarded,
}

/// A read that has asked for its index.
#[derive(Clone, Copy, Debug)]
pub struct Asked {
    pub round: u64,
    /// Where its shards are among the round's, unless it asked only about the ordered log.
    pub offset: Option<usize>,
    /// Whether its shards were all lent, and how far they had come.
    pub were_lent: bool,
    pub version: u64,
    pub answer: Option<Answer>,
}

#[derive(Clone, Copy, Debug)]
pub struct Answer {
    /// The index of its first shard, and that of the ordered log.
    pub index: Slot,
    pub ordered: Slot,
    pub is_sealed: bool,
    /// Whether no shard's index was beyond what is applied here.
    pub is_level: bool,
}

/// What steers a stream's next commands. No safety rests on it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Course {
    /// Void attempts and taken slots, in a row.
    pub losses: u8,
    /// Whether commands have had to wait for an attempt that could not be followed.
    pub wants_lane: bool,
    /// The last two times that a command needed the ordered log.
    pub ordered_at: [Option<Time>; 2],
    /// How many of the unsent are forwarded with those before them, whatever they need themselves.
    pub escorted: usize,
    pub has_asked_again: bool,
    /// How many other streams of its session had replies to come when it last made an attempt.
    pub neighbours: u32,
}

#[derive(Clone, Debug, Default)]
pub struct Stream {
    /// Oldest first. The first `sent` are in flight.
    requests: SmallDeque<Request>,
    sent: usize,
    /// How many of them need the log.
    logged: usize,
    way: Way,
    /// For each read in flight, what it has asked.
    asked: SmallDeque<Asked>,
    /// Whether the attempt that is being applied has run, and whether an earlier one was void, as all behind it
    /// then are.
    has_run: bool,
    is_broken: bool,
    /// Nobody can tell which of those in flight have run, so no result is taken for theirs.
    is_blind: bool,
    /// A read ran on a later state than its round's instant. See `reads.rs`.
    pub late: Option<(u64, ShardId)>,
    pub course: Course,
    /// The shard whose log it waits for, and whether it is among those to look at, and to send for.
    pub waits_on: Option<ShardId>,
    pub is_woken: bool,
    pub is_listed: bool,
}

impl Stream {
    #[inline]
    pub fn way(&self) -> Way {
        self.way
    }

    #[inline]
    pub fn is_idle(&self) -> bool {
        self.requests.is_empty() && self.way == Way::Idle
    }

    /// Whether its requests go through the log. Reads do while a command is among them.
    #[inline]
    pub fn needs_log(&self) -> bool {
        self.logged > 0
    }

    pub fn is_blind(&self) -> bool {
        self.is_blind
    }

    pub fn oldest(&self) -> Option<&Request> {
        self.requests.get(0)
    }

    #[inline]
    pub fn sent(&self) -> usize {
        self.sent
    }

    #[inline]
    pub fn unsent(&self) -> usize {
        self.requests.len() - self.sent
    }

    /// The next request to send, unless it must wait until nothing is in flight.
    #[inline]
    pub fn next_unsent(&self) -> Option<&Request> {
        self.requests.get(self.sent).filter(|_| !self.is_broken && !self.is_blind)
    }

    #[inline]
    pub fn push(&mut self, request: Request) {
        if request.needs_log {
            self.logged += 1;
            // They must not see it, so they go ahead of it in the log.
            self.forget_reads();
        }
        self.requests.push_back(request);
    }

    /// Counts the next unsent request in flight.
    #[inline]
    pub fn send(&mut self) {
        assert!(self.next_unsent().is_some(), "nothing may be sent");
        self.sent += 1;
    }

    /// Those that were just sent are an attempt.
    #[inline]
    pub fn note_attempt(&mut self, lane: Option<ShardId>) {
        let flights = match self.way {
            Way::Idle => 0,
            Way::Attempts { flights, lane: own } if own.is_some() && own == lane => flights,
            way => panic!("an attempt cannot follow {way:?}"),
        };
        self.way = Way::Attempts { flights: flights + 1, lane };
    }

    #[inline]
    pub fn note_forwarded(&mut self) {
        assert!(matches!(self.way, Way::Idle | Way::Forwarded), "a forward cannot follow");
        self.way = Way::Forwarded;
    }

    #[inline]
    pub fn note_asked(&mut self, asked: Asked) {
        assert!(matches!(self.way, Way::Idle | Way::Reading), "a read cannot follow");
        self.way = Way::Reading;
        self.asked.push_back(asked);
    }

    /// The oldest command in flight, which is being applied.
    #[inline]
    pub fn finish(&mut self) -> Option<Request> {
        if self.is_blind || self.way == Way::Reading {
            return None;
        }
        let request = self.pop_sent()?;
        (self.has_run, self.course.losses) = (self.way != Way::Forwarded, 0);
        if self.way == Way::Forwarded && self.sent == 0 {
            self.way = Way::Idle;
        }
        Some(request)
    }

    /// The oldest command in flight needs everything lent. What is left of its attempt is as good as void.
    pub fn note_strayed(&mut self) {
        if !self.is_blind && self.way != Way::Reading && self.sent > 0 {
            self.requests.get_mut(0).into_iter().for_each(|it| it.access = Access::Clear);
            self.has_run = false;
        }
    }

    /// The home slot of its oldest attempt is applied. Returns whether the attempt ran, as far as is known.
    /// Requests that are left over, and that nobody waits for, go to `drop`.
    #[inline]
    pub fn end_attempt(&mut self, drop: impl FnMut(Request)) -> bool {
        let Way::Attempts { flights, lane } = self.way else { panic!("it has no attempt") };
        let has_run = std::mem::take(&mut self.has_run);
        self.is_broken |= !has_run;
        self.way = Way::Attempts { flights: flights - 1, lane };
        if flights == 1 {
            self.course.losses =
                self.course.losses.saturating_add((self.is_broken && !self.is_blind).into());
            self.unsend(drop);
        }
        has_run
    }

    /// Nothing in flight can run any more, so it is all unsent again.
    pub fn unsend(&mut self, drop: impl FnMut(Request)) {
        if std::mem::take(&mut self.sent) > 0 {
            self.remove(|_, it| it.client.is_none()).into_iter().for_each(drop);
        }
        (self.way, self.is_broken, self.is_blind) = (Way::Idle, false, false);
    }

    /// A copy has taken the place of slots in which its commands may have run. Returns those that must never
    /// be sent again: all in flight, but for the queries that no write follows, which they might then see.
    pub fn lose_track(&mut self) -> Vec<Request> {
        // Those behind a void attempt are known to be void.
        if self.is_broken {
            return Vec::new();
        }
        self.is_blind = true;
        let writes =
            self.requests.iter().take(self.sent).zip(1..).filter(|it| it.0.access.writes());
        let count = writes.last().map_or(0, |(_, count)| count);
        self.requests.iter_mut().take(count).filter_map(abandon).collect()
    }

    /// Gives up on some requests. Commands in flight keep their places, since they may still come up in the
    /// log. Returns each, and whether it was such a command.
    pub fn give_up(&mut self, is_due: impl Fn(&Request) -> bool) -> Vec<(Request, bool)> {
        if !self.requests.iter().any(&is_due) {
            return Vec::new();
        }
        self.forget_reads();
        let in_flight = self.requests.iter_mut().take(self.sent).filter(|it| is_due(it));
        let mut gone: Vec<_> = in_flight.filter_map(abandon).map(|it| (it, true)).collect();
        let sent = self.sent;
        let unsent = self.remove(|position, it| position >= sent && is_due(it));
        gone.extend(unsent.into_iter().map(|it| (it, false)));
        gone
    }

    /// The oldest read in flight.
    #[inline]
    pub fn first_read(&self) -> Option<(&Request, Asked)> {
        self.requests.get(0).zip(self.asked.get(0).copied())
    }

    /// The shards of some of the reads in flight.
    #[inline]
    pub fn shards_read(&self, places: Range<usize>) -> impl Iterator<Item = ShardId> {
        let reads =
            (places.start..places.end.min(self.sent)).filter_map(|it| self.requests.get(it));
        reads.flat_map(|read| &read.shards).copied()
    }

    pub fn latest_round(&self) -> u64 {
        self.asked.back().map_or(0, |asked| asked.round)
    }

    /// Gives each of a round's reads its answer.
    #[inline]
    pub fn answer(&mut self, round: u64, answer: impl Fn(&Request, &Asked) -> Answer) {
        let Ok(found) = self.asked.search(round, |asked| asked.round) else { return };
        let is_its =
            |position: &usize| self.asked.get(*position).is_some_and(|it| it.round == round);
        let first = (0..=found).rev().take_while(is_its).last().unwrap_or(found);
        for position in first.. {
            match self.asked.get_mut(position).zip(self.requests.get(position)) {
                Some((asked, read)) if asked.round == round => {
                    asked.answer = Some(answer(read, asked))
                }
                _ => return,
            }
        }
    }

    #[inline]
    pub fn finish_read(&mut self) -> Option<Request> {
        self.asked.pop_front_if(|_| true)?;
        let read = self.pop_sent();
        if self.sent == 0 {
            self.forget_reads();
        }
        read
    }

    pub fn ask_again(&mut self) {
        self.course.has_asked_again = true;
        self.forget_reads();
    }

    /// Sends the oldest read through the log, and so those behind it.
    pub fn divert_read(&mut self) {
        self.requests.get_mut(0).into_iter().for_each(|read| read.needs_log = true);
        self.logged += 1;
        self.forget_reads();
    }

    /// Takes out all its requests, which are reads.
    pub fn take_reads(&mut self) -> Vec<Request> {
        self.forget_reads();
        self.remove(|_, it| it.access == Access::Read)
    }

    #[inline]
    fn forget_reads(&mut self) {
        if self.way == Way::Reading {
            (self.way, self.sent, self.asked, self.late) = Default::default();
        }
    }

    #[inline]
    fn pop_sent(&mut self) -> Option<Request> {
        self.sent = self.sent.checked_sub(1)?;
        self.requests.pop_front_if(|_| true).inspect(|it| self.logged -= usize::from(it.needs_log))
    }

    fn remove(&mut self, goes: impl FnMut(usize, &Request) -> bool) -> Vec<Request> {
        let removed = self.requests.extract(goes);
        self.logged -= removed.iter().filter(|it| it.needs_log).count();
        removed
    }
}

/// Leaves a request in its place, and returns what it takes to fail its client, if it has one.
fn abandon(request: &mut Request) -> Option<Request> {
    Some(Request {
        client: Some(request.client.take()?),
        access: request.access,
        ..Request::default()
    })
}
