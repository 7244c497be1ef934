//! Rounds of queries. One turn's reads ask n-f replicas how far their shards' logs may reach. Every
//! write that finished before was accepted by one of them.

use std::collections::VecDeque;

use kcensus_codec::ids::Slot;
use kcensus_codec::packed::{Item, List};
use kcensus_codec::peer::{Answer, Query};
use kcensus_codec::value::Shard;

use crate::consensus::{Bug, Replica};
use crate::protocol::{NodeId, ReplicaSet, Time};
use crate::{ShardId, StateMachine};

#[derive(Clone, Debug, Default)]
struct Round {
    shards: Vec<u8>,
    horizons: Vec<Slot>,
    stage: Stage,
    answered: ReplicaSet,
    began_at: Time,
    asked_at: Time,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Stage {
    #[default]
    Over,
    /// It names its shards.
    ByShard,
}

#[derive(Clone, Debug, Default)]
pub struct Queries {
    /// The rounds that were sent, in order.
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

    /// Adds a shard, with this replica's own answer, to the gathering round.
    #[inline]
    pub(super) fn ask_about(&mut self, shard: ShardId, horizon: Slot) {
        shard.wire().put(&mut self.gathering.shards);
        self.gathering.horizons.push(horizon);
    }

    fn first_number(&self) -> u64 {
        self.number - self.sent.len() as u64
    }

    fn round(&mut self, number: u64, stage: Stage) -> Option<&mut Round> {
        let position = usize::try_from(number.checked_sub(self.first_number())?).ok()?;
        self.sent.get_mut(position).filter(|round| round.stage == stage)
    }

    fn drop_finished(&mut self) {
        while let Some(mut round) = self.sent.pop_front_if(|round| round.stage == Stage::Over) {
            round.shards.clear();
            round.horizons.clear();
            self.spare.push(round);
        }
    }
}

impl<M: StateMachine> Replica<M> {
    /// Sends the gathering round, if it has any reads, and chooses the kind of the next.
    pub(super) fn send_queries(&mut self) {
        let (number, queries) = (self.queries.number, &mut self.queries);
        if !queries.gathering.horizons.is_empty() {
            let round =
                std::mem::replace(&mut queries.gathering, queries.spare.pop().unwrap_or_default());
            let (stage, began_at) = (Stage::ByShard, self.now);
            let answered = self.voting.then_some(self.me).into_iter().collect();
            queries.sent.push_back(Round { stage, answered, began_at, ..round });
            queries.number += 1;
            self.ask(number, self.view.readers);
        }
    }

    /// Asks everyone for the answers that are overdue.
    pub(crate) fn retry_queries(&mut self) {
        for number in self.queries.first_number()..self.queries.number {
            let Some(round) = self.queries.round(number, Stage::ByShard) else { continue };
            if self.now - round.began_at > self.settings.request_timeout {
                round.stage = Stage::Over;
            } else if self.now - round.asked_at > self.view.patience / 2 {
                self.ask(number, self.view.heard);
            }
        }
        self.queries.drop_finished();
    }

    /// Answers count only under the quorums of the era that they were asked in.
    pub(crate) fn restart_queries(&mut self) {
        for number in self.queries.first_number()..self.queries.number {
            if let Some(round) = self.queries.round(number, Stage::ByShard) {
                round.answered = ReplicaSet::EMPTY;
                self.ask(number, self.view.heard);
            }
        }
    }

    fn ask(&mut self, number: u64, peers: ReplicaSet) {
        let Some(round) = self.queries.round(number, Stage::ByShard) else { return };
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
        let round = self.queries.round(answer.round, Stage::ByShard);
        if let Some(round) = round.filter(|_| answer.era == self.charters.era) {
            let pairs = round.horizons.iter_mut().zip(answer.horizons.iter());
            let count = pairs.map(|(horizon, answered)| *horizon = answered.max(*horizon)).count();
            if count == round.horizons.len() {
                round.answered.insert(from);
                self.finish_if_answered(answer.round);
            }
        }
    }

    pub(super) fn is_read_quorum(&self, mut answered: ReplicaSet) -> bool {
        if self.settings.has(Bug::SmallReadQuorum) {
            answered |= (self.charters.quorums.replicas() - answered).iter().take(1).collect();
        }
        self.charters.quorums.is_census(answered)
    }

    fn finish_if_answered(&mut self, number: u64) {
        let answered = self.queries.round(number, Stage::ByShard).map(|round| round.answered);
        if answered.is_some_and(|answered| self.is_read_quorum(answered)) {
            self.finish_round(number, |_, _, answered| answered);
        }
    }

    /// `horizon_of` is shown each shard, with the highest answer for it.
    pub(super) fn finish_round(
        &mut self,
        number: u64,
        horizon_of: impl Fn(&Self, ShardId, Slot) -> Slot,
    ) {
        let position = (number - self.queries.first_number()) as usize;
        let round = std::mem::take(&mut self.queries.sent[position]);
        let mut answers = round.horizons.iter();
        self.serve_round(number, List::new(&round.shards), |replica, shard| {
            horizon_of(replica, shard, *answers.next().expect("each shard has its horizon"))
        });
        self.queries.sent[position] = Round { stage: Stage::Over, ..round };
        self.queries.drop_finished();
    }
}
