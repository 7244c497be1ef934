//! Quorum reads. A read asks n-f replicas how far its shard's log may reach, and runs here once the
//! log is applied that far. Every write that finished before was accepted by one of them.

use std::collections::VecDeque;

use kcensus_codec::ids::Slot;
use kcensus_codec::packed::{Item, List};
use kcensus_codec::peer::{Answer, Query};
use kcensus_codec::value::Shard;
use smallvec::SmallVec;

use super::Replies;
use crate::consensus::state::{Waiting, WaitingRead};
use crate::consensus::{Branch, Bug, Replica};
use crate::protocol::{Ahead, NodeId, ReplicaSet, Time};
use crate::{Read, ShardId, StateMachine};

/// A round takes no more shards once its list has this size.
const ROUND_BYTES: usize = 64 << 10;

/// One turn's reads, asked about together.
#[derive(Clone, Debug, Default)]
struct Round {
    shards: Vec<u8>,
    horizons: Vec<Slot>,
    answered: ReplicaSet,
    began_at: Time,
    asked_at: Time,
}

#[derive(Clone, Debug, Default)]
pub struct Queries {
    /// The rounds that were sent, in order; one that is over has no shards.
    sent: VecDeque<Round>,
    gathering: Round,
    /// The number of the gathering round. It starts at random, so that an answer to an earlier
    /// boot's round is not taken for one to this boot's.
    number: u64,
    spare: Vec<Round>,
}

impl Queries {
    pub fn starting_at(number: u64) -> Self {
        Self { number: number / 2 + u64::from(u32::MAX), ..Self::default() }
    }

    pub fn is_idle(&self) -> bool {
        self.sent.is_empty()
    }

    /// The number of the round that a read joins now.
    pub fn gathering(&self) -> u64 {
        self.number
    }

    fn first_number(&self) -> u64 {
        self.number - self.sent.len() as u64
    }

    fn round(&mut self, number: u64) -> Option<&mut Round> {
        let position = usize::try_from(number.checked_sub(self.first_number())?).ok()?;
        self.sent.get_mut(position).filter(|round| !round.shards.is_empty())
    }

    fn drop_finished(&mut self) {
        while let Some(mut round) = self.sent.pop_front_if(|round| round.shards.is_empty()) {
            round.horizons.clear();
            round.answered = ReplicaSet::EMPTY;
            self.spare.push(round);
        }
    }
}

impl<M: StateMachine> Replica<M> {
    pub(super) fn queue_read(&mut self, shard: ShardId, request: Waiting) {
        let (lane, round) = (self.logs.lane(shard, self.now), self.queries.number);
        if lane.may_have_write_of(request.client) {
            // It must see the session's earlier write, so it follows that through the log.
            self.counters.hit(Branch::ReadThroughLog);
            return self.queue_write(shard, request);
        }
        let is_first = lane.reads.back().is_none_or(|read| read.round != round);
        lane.reads.push_back(WaitingRead { request, round, horizon: None });
        if is_first {
            self.ask_about(shard, self.logs.horizon(shard));
        }
    }

    /// Adds the shard to the gathering round, with this replica's own answer.
    pub(super) fn ask_about(&mut self, shard: ShardId, horizon: Slot) {
        shard.wire().put(&mut self.queries.gathering.shards);
        self.queries.gathering.horizons.push(horizon);
        if self.queries.gathering.shards.len() >= ROUND_BYTES {
            self.send_queries();
        }
    }

    /// This replica's own answer for each shard must be from after the round's reads of it arrived.
    pub(super) fn send_queries(&mut self) {
        let queries = &mut self.queries;
        if !queries.gathering.shards.is_empty() {
            let round =
                std::mem::replace(&mut queries.gathering, queries.spare.pop().unwrap_or_default());
            let answered = self.voting.then_some(self.me).into_iter().collect();
            queries.sent.push_back(Round { began_at: self.now, answered, ..round });
            queries.number += 1;
            self.ask(self.queries.number - 1, self.view.readers);
        }
    }

    /// Asks everyone for the answers that are overdue.
    pub(crate) fn retry_queries(&mut self) {
        for number in self.queries.first_number()..self.queries.number {
            let Some(round) = self.queries.round(number) else { continue };
            if self.now - round.began_at > self.settings.request_timeout {
                round.shards.clear();
            } else if self.now - round.asked_at > self.view.patience / 2 {
                self.ask(number, self.view.heard);
            }
        }
        self.queries.drop_finished();
    }

    /// Answers count only under the quorums of the era that they were asked in.
    pub(crate) fn restart_queries(&mut self) {
        for number in self.queries.first_number()..self.queries.number {
            if let Some(round) = self.queries.round(number) {
                round.answered = ReplicaSet::EMPTY;
                self.ask(number, self.view.heard);
            }
        }
    }

    fn ask(&mut self, number: u64, peers: ReplicaSet) {
        let Some(round) = self.queries.round(number) else { return };
        round.asked_at = self.now;
        let shards = List::<Shard>::new(&round.shards);
        self.outbox.broadcast(
            peers - round.answered,
            &Query { round: number, era: self.charters.era, shards },
        );
        if self.voting && !round.answered.contains(self.me) {
            round.answered.insert(self.me);
            for (horizon, shard) in round.horizons.iter_mut().zip(shards.iter()) {
                *horizon = self.logs.horizon(ShardId::from_wire(shard)).max(*horizon);
            }
        }
        self.finish_if_answered(number);
    }

    pub(crate) fn on_query(&mut self, from: NodeId, Query { round, era, shards }: Query<'_>) {
        // A reader that is an era behind may count a quorum that no longer is one. In a later era
        // this incarnation may have been replaced.
        if self.voting && era == self.charters.era {
            let mut packed = self.buffers.empty();
            self.visit_shards(shards, |_| {}, |it, shard| it.logs.horizon(shard).put(&mut packed));
            self.outbox.send(from, &Answer { round, era, horizons: List::new(&packed) });
            self.buffers.give_back(packed);
        }
    }

    pub(crate) fn on_answer(&mut self, from: NodeId, answer: Answer<'_>) {
        if let Some(round) =
            self.queries.round(answer.round).filter(|_| answer.era == self.charters.era)
        {
            let pairs = round.horizons.iter_mut().zip(answer.horizons.iter());
            let count = pairs.map(|(horizon, answered)| *horizon = answered.max(*horizon)).count();
            if count == round.horizons.len() {
                round.answered.insert(from);
                self.finish_if_answered(answer.round);
            }
        }
    }

    fn finish_if_answered(&mut self, number: u64) {
        let Some(round) = self.queries.round(number) else { return };
        let mut answered = round.answered;
        if self.settings.has(Bug::SmallReadQuorum) {
            answered |= (self.charters.quorums.replicas() - answered).iter().take(1).collect();
        }
        if !self.charters.quorums.is_census(answered) {
            return;
        }
        let mut finished = std::mem::take(round);
        self.serve_round(number, &finished);
        finished.shards.clear();
        let position = (number - self.queries.first_number()) as usize;
        self.queries.sent[position] = finished;
        self.queries.drop_finished();
    }

    fn serve_round(&mut self, number: u64, round: &Round) {
        let (mut horizons, mut reply) = (round.horizons.iter(), self.buffers.empty());
        let mut rest = SmallVec::<[_; 32]>::new();
        self.visit_shards(List::new(&round.shards), M::warm, |replica, shard| {
            let horizon = *horizons.next().expect("each shard has its horizon");
            if !replica.read_alone(shard, number, horizon, &mut reply) {
                rest.push((shard, horizon));
            }
        });
        for (position, &(shard, horizon)) in rest.iter().enumerate() {
            self.warm(&Ahead::new(&rest, position), |(shard, _)| *shard);
            self.tell_lane(shard, number, horizon);
        }
        self.buffers.give_back(reply);
    }

    fn tell_lane(&mut self, shard: ShardId, round: u64, horizon: Slot) {
        let Some(activity) = self.logs.activity(shard) else { return };
        activity.note_if_unstuck(self.now);
        let Some(lane) = &mut activity.lane else { return };
        // The round was sent after earlier rounds' reads arrived, so it serves those too.
        for read in lane.reads.iter_mut().take_while(|read| read.round <= round) {
            read.horizon.get_or_insert(horizon);
        }
        self.serve_reads(shard);
        self.logs.tidy_shard(shard);
    }

    /// Runs a read that is alone on its shard, if the round has shown that it need not wait.
    #[inline]
    fn read_alone(
        &mut self,
        shard: ShardId,
        round: u64,
        horizon: Slot,
        reply: &mut Vec<u8>,
    ) -> bool {
        reply.clear();
        let answers = |state: &_, query: &_| self.machine.read(state, query, reply) == Read::Done;
        let Some(read) = self.logs.end_lone_read(shard, (round, horizon), answers) else {
            return false;
        };
        if let Some(client) = read.client {
            Replies::new(&mut self.outbox, &mut self.subscriptions)
                .reply(client, |out| out.extend_from_slice(reply));
        }
        self.buffers.release(&mut read.bytes);
        true
    }

    /// Runs the shard's reads whose horizon is applied, and all that arrived before them.
    pub(crate) fn serve_reads(&mut self, shard: ShardId) {
        let (home, lane) = self.logs.shard_and_lane(shard);
        let Some(lane) = lane.filter(|lane| !lane.reads.is_empty()) else {
            return;
        };
        let horizons = lane.reads.iter().map_while(|read| read.horizon).zip(1..);
        let ready = horizons
            .filter(|(horizon, _)| *horizon <= home.next)
            .last()
            .map_or(0, |(_, count)| count);
        let mut replies = Replies::new(&mut self.outbox, &mut self.subscriptions);
        let (mut reply, queued) = (self.buffers.empty(), lane.writes.len());
        for WaitingRead { mut request, .. } in lane.reads.drain(..ready) {
            reply.clear();
            let follows_write =
                lane.writes.range(queued..).any(|it| it.shares_session(request.client));
            if follows_write
                || self.machine.read(&home.state, &request.bytes, &mut reply) == Read::NeedsLog
            {
                lane.writes.push_back(request);
            } else if let Some(client) = request.client {
                replies.reply(client, |out| out.extend_from_slice(&reply));
                self.buffers.release(&mut request.bytes);
            }
        }
        self.buffers.give_back(reply);
        if lane.writes.len() > queued {
            for position in queued..lane.writes.len() {
                lane.move_reads_to_log(lane.writes[position].client);
            }
            self.counters.hit(Branch::ReadThroughLog);
            self.list_lane(shard);
        }
    }

    pub(super) fn read_locally(&mut self, shard: ShardId, mut request: Waiting) {
        let Some(client) = request.client else { return };
        let empty = M::Shard::default();
        let state = self.logs.shards.get(shard).map_or(&empty, |shard| &shard.state);
        Replies::new(&mut self.outbox, &mut self.subscriptions).reply(client, |reply| {
            self.machine.read(state, &request.bytes, reply);
        });
        self.buffers.release(&mut request.bytes);
    }

    pub(crate) fn survey(&mut self, start: ShardId, mut request: Waiting) {
        let Some(client) = request.client else { return };
        let shards =
            self.logs.shards.iter_from(start).take_while(|(id, _)| *id != ShardId::CONTROL);
        Replies::new(&mut self.outbox, &mut self.subscriptions).reply(client, |reply| {
            self.machine.survey(
                shards.map(|(id, shard)| (id, &shard.state)),
                &request.bytes,
                reply,
            );
        });
        self.buffers.release(&mut request.bytes);
    }
}
