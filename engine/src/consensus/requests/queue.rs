//! The requests that wait on one shard, and the two rules about them.
//!
//! **A command runs once.** It is in flight for one slot, or for one term, and is proposed again only
//! once that has ended without it. So no table of past commands is needed.
//!
//! **A session's requests keep their order.** While it has both reads and writes here, its reads go
//! through the log too.

use std::collections::BTreeSet;

use kcensus_codec::ids::Slot;

use super::reply_room::Session;
use super::request::Request;
use crate::consensus::policy;
use crate::consensus::shard_table::SmallDeque;
use crate::protocol::Time;

#[derive(Clone, Debug)]
struct Read {
    request: Request,
    /// The first round of queries that was sent after it arrived, and then its answer.
    round: u64,
    index: Option<Slot>,
}

#[derive(Clone, Debug, Default)]
pub struct Queue {
    /// What goes through the log, oldest first. The first `in_flight` are proposed.
    commands: SmallDeque<Request>,
    in_flight: usize,
    growth_bytes: usize,
    /// Commands of unknown fate may still come up in this term, so none may follow them in it.
    is_barred: bool,
    /// The number of the latest part that was forwarded.
    last_part: u64,
    /// When the commands in flight last made progress, and since when the log has been waited for.
    progress_at: Time,
    blocked_since: Time,
    /// Whether the slot being applied had commands from here.
    has_won: bool,
    /// Slots in a row that went to others while commands waited here, and that were won with more waiting.
    losses: u8,
    backlogs: u8,
    is_listed: bool,
    reads: SmallDeque<Read>,
}

impl Queue {
    pub fn is_idle(&self) -> bool {
        self.commands.is_empty() && self.reads.is_empty() && !self.is_barred
    }

    pub fn has_unsent(&self) -> bool {
        self.commands.len() > self.in_flight && !self.is_barred
    }

    pub fn has_in_flight(&self) -> bool {
        self.in_flight > 0
    }

    pub fn has_reads(&self) -> bool {
        !self.reads.is_empty()
    }

    pub fn growth_bytes(&self) -> usize {
        self.growth_bytes
    }

    pub fn losses_and_backlogs(&self) -> (u8, u8) {
        (self.losses, self.backlogs)
    }

    /// Since when a request here has waited for the shard's log to move, if one does.
    pub fn blocked_since(&self) -> Option<Time> {
        let read_waits = self.reads.get(0).is_some_and(|read| read.index.is_some());
        (!self.commands.is_empty() || self.is_barred || read_waits).then_some(self.blocked_since)
    }

    /// Returns whether it has unsent commands, and was not listed as having them.
    #[inline]
    pub fn list(&mut self) -> bool {
        self.has_unsent() && !std::mem::replace(&mut self.is_listed, true)
    }

    pub fn unlist(&mut self) {
        self.is_listed = false;
    }

    /// The session's earlier reads must not see a write, so they go ahead of it in the log. Returns
    /// whether any did.
    #[inline]
    pub fn add_command(&mut self, now: Time, request: Request) -> bool {
        self.note_blocking(now);
        let has_moved = self.has_reads() && self.move_reads_to_log(request.session());
        self.push(request);
        has_moved
    }

    /// Whether a read must follow a command of its session through the log, to see it.
    #[inline]
    pub fn must_follow(&self, read: &Request) -> bool {
        self.commands.len() > policy::SEARCHED_REQUESTS
            || self.commands.iter().rev().any(|it| it.session() == read.session())
    }

    /// Returns whether it is its round's first.
    #[inline]
    pub fn add_read(&mut self, request: Request, round: u64) -> bool {
        let is_first = self.reads.back().is_none_or(|last| last.round != round);
        self.reads.push_back(Read { request, round, index: None });
        is_first
    }

    /// The round was sent after earlier rounds' reads arrived, so it serves those too.
    #[inline]
    pub fn set_read_index(&mut self, now: Time, round: u64, index: Slot) {
        self.note_blocking(now);
        for read in self.reads.iter_mut().take_while(|read| read.round <= round) {
            read.index.get_or_insert(index);
        }
    }

    /// How many reads may run with the log applied up to `next`. A read's index serves those before it too.
    #[inline]
    pub fn ready_reads(&self, next: Slot) -> usize {
        let indexes = self.reads.iter().map_while(|read| read.index).zip(1..);
        indexes.filter(|(index, _)| *index <= next).last().map_or(0, |(_, count)| count)
    }

    #[inline]
    pub fn pop_read(&mut self) -> Option<Request> {
        self.reads.pop_front_if(|_| true).map(|read| read.request)
    }

    /// Sends a read that was popped through the log, and its session's later ones behind it.
    pub fn divert_read(&mut self, read: Request) {
        let session = read.session();
        self.push(read);
        self.move_reads_to_log(session);
    }

    pub fn take_reads_of(
        &mut self,
        session: Option<Session>,
    ) -> impl Iterator<Item = Request> + use<> {
        self.reads
            .extract(|_, read| read.request.session() == session)
            .into_iter()
            .map(|read| read.request)
    }

    /// Counts the next unsent commands in flight, about `bytes` of them, and returns them.
    #[inline]
    pub fn send(&mut self, now: Time, bytes: usize) -> impl Iterator<Item = &[u8]> + Clone {
        assert!(self.has_unsent(), "nothing may be sent");
        if self.in_flight == 0 {
            self.progress_at = now;
        }
        let (first, mut sent_bytes) = (self.in_flight, 0);
        while sent_bytes < bytes
            && let Some(command) = self.commands.get(self.in_flight)
        {
            (self.in_flight, sent_bytes) =
                (self.in_flight + 1, sent_bytes + command.bytes.len() + 1);
        }
        (first..self.in_flight)
            .filter_map(|position| Some(self.commands.get(position)?.bytes.as_slice()))
    }

    /// Gives the next part its number. Returns the previous one's, if that is still in flight.
    pub fn number_part(&mut self, number: u64) -> Option<u64> {
        Some(std::mem::replace(&mut self.last_part, number)).filter(|_| self.has_in_flight())
    }

    /// The oldest command in flight, which is being applied.
    #[inline]
    pub fn finish(&mut self, now: Time) -> Option<Request> {
        self.in_flight = self.in_flight.checked_sub(1)?;
        (self.progress_at, self.has_won) = (now, true);
        self.commands
            .pop_front_if(|_| true)
            .inspect(|it| self.growth_bytes -= it.growth_bytes as usize)
    }

    /// The log has moved from the slot `from` to `next`. Unless it stays in a term, the commands still in
    /// flight can no longer be decided, and are unsent again. Returns whether there were any.
    #[inline]
    pub fn on_log_moved(&mut self, now: Time, from: Slot, next: Slot) -> bool {
        let has_won = std::mem::take(&mut self.has_won);
        self.blocked_since = now;
        if from.leader().is_some() && from.term() == next.term() {
            return false;
        }
        let has_lost = std::mem::take(&mut self.in_flight) > 0;
        if has_lost {
            self.remove_commands(|_, it| it.client.is_none());
        }
        let has_waited = from.leader().is_none() && !self.commands.is_empty();
        let streak = |count: u8, goes_on: bool| if goes_on { count.saturating_add(1) } else { 0 };
        self.backlogs = streak(self.backlogs, has_waited && has_won);
        self.losses = streak(self.losses, has_waited && !has_won);
        self.is_barred = false;
        has_lost
    }

    /// Nobody can tell whether the commands in flight ran, so they are never proposed again. Returns
    /// them, but for the queries that can be asked again: those that no write of their session follows,
    /// which they might then see.
    pub fn lose_track(&mut self) -> Vec<Request> {
        let (in_flight, mut writers) = (std::mem::take(&mut self.in_flight), BTreeSet::new());
        let mut is_lost = vec![true; in_flight];
        for position in (0..in_flight).rev() {
            let request = self.commands.get(position).expect("it is in flight");
            if request.is_query {
                is_lost[position] = request.session().is_none_or(|it| writers.contains(&it));
            } else {
                writers.extend(request.session());
            }
        }
        self.is_barred = true;
        self.remove_commands(|position, _| is_lost.get(position) == Some(&true))
    }

    /// Returns whether the commands in flight have made no progress since `time`, or are of unknown
    /// fate. If so, their wait begins again.
    pub fn take_stall(&mut self, now: Time, time: Time) -> bool {
        let is_stalled = self.has_in_flight() && self.progress_at < time || self.is_barred;
        self.progress_at = if is_stalled { now } else { self.progress_at };
        is_stalled
    }

    /// Gives up on some requests. Those in flight keep their places, since they may still come up in the
    /// log. Returns each, and whether it was in flight.
    pub fn give_up(&mut self, is_due: impl Fn(&Request) -> bool) -> Vec<(Request, bool)> {
        let (in_flight, mut gone) = (self.in_flight, Vec::new());
        if self.reads.iter().any(|read| is_due(&read.request)) {
            gone.extend(
                self.reads
                    .extract(|_, it| is_due(&it.request))
                    .into_iter()
                    .map(|it| (it.request, false)),
            );
        }
        for sent in
            self.commands.iter_mut().take(in_flight).filter(|it| it.client.is_some() && is_due(it))
        {
            gone.push((
                Request {
                    client: sent.client.take(),
                    is_query: sent.is_query,
                    ..Request::default()
                },
                true,
            ));
        }
        if self.commands.iter().skip(in_flight).any(&is_due) {
            let unsent = self.remove_commands(|position, it| position >= in_flight && is_due(it));
            gone.extend(unsent.into_iter().map(|it| (it, false)));
        }
        gone
    }

    #[inline]
    fn note_blocking(&mut self, now: Time) {
        self.blocked_since = self.blocked_since().unwrap_or(now);
    }

    #[inline]
    fn push(&mut self, command: Request) {
        self.growth_bytes += command.growth_bytes as usize;
        self.commands.push_back(command);
    }

    fn remove_commands(&mut self, goes: impl FnMut(usize, &Request) -> bool) -> Vec<Request> {
        let removed = self.commands.extract(goes);
        self.growth_bytes -= removed.iter().map(|it| it.growth_bytes as usize).sum::<usize>();
        removed
    }

    fn move_reads_to_log(&mut self, session: Option<Session>) -> bool {
        let is_searched = self.reads.len() <= policy::SEARCHED_REQUESTS;
        let moves = |read: &Read| !is_searched || read.request.session() == session;
        let has_any = self.reads.iter().any(moves);
        if has_any {
            self.reads
                .extract(|_, read| moves(read))
                .into_iter()
                .for_each(|read| self.push(read.request));
        }
        has_any
    }
}
