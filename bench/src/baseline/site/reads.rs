//! Quorum reads: ask what a quorum has accepted, and read once that has run here.
//!
//! A read that shares a session and a shard with a write in flight goes through the log instead,
//! which keeps the two in order without making either wait.

use kcensus_codec::baseline::{Answer, Query};
use kcensus_codec::packed::{Item, List};
use kcensus_codec::value::Shard;
use kcensus_engine::protocol::{Ahead, FrameError, NodeId};
use kcensus_engine::{Read, ShardId, StateMachine};

use super::callers::Caller;
use super::rounds::Waiting;
use super::{Lane, Lanes, Site};
use crate::baseline::bundles::{Bundles, mark, marked, shard_id};

/// In a query, stands for all shards.
const EVERY_SHARD: Shard = Shard(ShardId::COUNT);

impl<M: StateMachine, L: Lane> Site<M, L> {
    pub(super) fn start_read(&mut self, shard: ShardId, caller: Caller, query: &[u8]) {
        let mut open = self.lanes.open(shard);
        if open.clients.writers.iter().rev().any(|writer| writer.shares_session(caller)) {
            open.enqueue(&mut self.draft, self.me, caller, query);
        } else {
            let readers = &mut open.clients.readers;
            readers.push_back(self.rounds.join(
                Shard(shard.number()),
                readers.back(),
                caller,
                query,
            ));
        }
    }

    pub(super) fn start_scan(&mut self, start: ShardId, caller: Caller, query: &[u8]) {
        let latest = self.scans.last().map(|(_, scan)| scan);
        let scan = self.rounds.join(EVERY_SHARD, latest, caller, query);
        self.scans.push((start, scan));
    }

    /// Turns the reads of a session that wait on `shard` into commands.
    pub(super) fn log_reads(&mut self, shard: ShardId, session: Caller) {
        let mut open = self.lanes.open(shard);
        let is_its = |read: &Waiting| read.caller.shares_session(session);
        if open.clients.readers.iter().any(is_its) {
            for read in open.clients.readers.extract(|_, read| is_its(read)) {
                open.enqueue(&mut self.draft, self.me, read.caller, self.rounds.leave(&read));
            }
        }
    }

    pub fn send_queries(&mut self) {
        let asked = self.rounds.rule.asked;
        let Some((number, round)) = self.rounds.close() else { return };
        let shards = List::pack(round.shards.iter().copied(), &mut self.scratch);
        self.outbox.broadcast(asked, &Query { round: number, shards });
        round.take_answer(self.me, |shard, marks| {
            read_index(&self.lanes, &self.bundles, shard, marks)
        });
        self.serve_round(number);
    }

    pub(super) fn answer(&mut self, to: NodeId, Query { round, shards }: Query<'_>) {
        self.scratch.clear();
        self.asked.clear();
        self.asked.extend(shards.iter());
        for (place, &shard) in self.asked.iter().enumerate() {
            self.lanes.prefetch(&Ahead::new(&self.asked, place), |it| shard_id(*it), |_| {});
            self.marks.clear();
            read_index(&self.lanes, &self.bundles, shard, &mut self.marks);
            List::pack(self.marks.iter().copied(), &mut self.packed_marks).put(&mut self.scratch);
        }
        self.outbox.send(to, &Answer { round, read_indexes: List::new(&self.scratch) });
    }

    pub(super) fn take_answer(
        &mut self,
        from: NodeId,
        answer: Answer<'_>,
    ) -> Result<(), FrameError> {
        let Some(round) = self.rounds.awaiting(answer.round, from) else { return Ok(()) };
        if answer.read_indexes.iter().count() != round.shards.len() {
            return Err(FrameError::Malformed("read_indexes"));
        }
        let mut read_indexes = answer.read_indexes.iter();
        round.take_answer(from, |_, marks| {
            marks.extend(read_indexes.next().into_iter().flat_map(List::iter))
        });
        self.serve_round(answer.round);
        Ok(())
    }

    fn serve_round(&mut self, number: u64) {
        if !self.rounds.is_answered(number) {
            return;
        }
        let mut place = 0_usize;
        while let Some(round) = self.rounds.get_mut(number)
            && let Some(&shard) = round.shards.get(place)
        {
            self.lanes.prefetch(&Ahead::new(&round.shards, place), |it| shard_id(*it), M::prefetch);
            if shard != EVERY_SHARD {
                self.settle(shard_id(shard));
            }
            place += 1;
        }
    }

    /// Lets the shard's waiting requests go on, and gives up its lane if nothing is left in it.
    #[inline]
    pub fn settle(&mut self, shard: ShardId) {
        if self.lanes.close(shard) {
            self.lanes.open(shard).release_held(&mut self.draft, self.me);
            while self.serve_read(shard) {}
            self.lanes.close(shard);
        }
    }

    /// Serves the shard's oldest read, if it is ready.
    fn serve_read(&mut self, shard: ShardId) -> bool {
        let mut open = self.lanes.open(shard);
        let has_reached = |mark| open.lane.has_reached(&self.bundles, shard, *open.mark, mark);
        let readers = &mut open.clients.readers;
        let Some(read) = readers.pop_front_if(|read| self.rounds.is_ready(read, has_reached))
        else {
            return false;
        };
        let query = self.rounds.leave(&read);
        self.scratch.clear();
        if self.machine.read(open.state, query, &mut self.scratch) == Read::Done {
            let write = |reply: &mut Vec<u8>| reply.extend_from_slice(&self.scratch);
            self.replies.send(&mut self.outbox, read.caller, write);
        } else {
            open.enqueue(&mut self.draft, self.me, read.caller, query);
            self.log_reads(shard, read.caller);
        }
        true
    }

    pub(super) fn serve_scans(&mut self) {
        self.scans.retain(|(start, scan)| {
            let is_ready =
                self.rounds.is_ready(scan, |mark| self.bundles.is_released(marked(mark)));
            if is_ready {
                let query = self.rounds.leave(scan);
                self.replies.send(&mut self.outbox, scan.caller, |reply| {
                    self.machine.scan_from((*start, |id| self.lanes.states_from(id)), query, reply);
                });
            }
            !is_ready
        });
    }
}

/// A write finishes only after a majority has received its bundle.
fn read_index<S: Default, L: Lane>(
    lanes: &Lanes<S, L>,
    bundles: &Bundles<L::Progress>,
    shard: Shard,
    marks: &mut Vec<u64>,
) {
    match shard {
        EVERY_SHARD => marks.extend(bundles.newest().map(mark)),
        _ => lanes.read_index(shard_id(shard), marks),
    }
}
