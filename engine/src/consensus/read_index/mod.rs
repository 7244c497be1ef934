//! When a read may run. One turn's reads ask n-f replicas how far their shards' logs may reach, and
//! every write that finished before was accepted by one of them. The highest answer is the *read index*:
//! a read may run once its shard's log is applied that far.

mod barriers;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

pub use barriers::{Barriers, Passed};
use kcensus_codec::ids::{MembershipEpoch, Slot};
use kcensus_codec::packed::List;
use kcensus_codec::peer::{Answer, Query};

use super::acceptor::Acceptor;
use super::context::Context;
use super::probe::Bug;
use super::shard_table::Handle;
use crate::ShardId;
use crate::protocol::{NodeId, ReplicaSet, Time};

/// One query, and the highest answer so far for each of its shards.
#[derive(Clone, Debug, Default)]
pub struct Round {
    pub indexes: Vec<(ShardId, Slot)>,
    /// The same for the ordered log, which has the commands of lent shards.
    pub ordered: Slot,
    /// Whether everything may have been lent, unknown to those who answered.
    pub is_sealed: bool,
    pub askers: Vec<Handle>,
    answered: ReplicaSet,
    began_at: Time,
    asked_at: Time,
}

#[derive(Clone, Debug, Default)]
pub struct ReadIndex {
    gathering: Round,
    /// The number of the gathering round. It starts at random, so that an answer to an earlier
    /// boot's round is not taken for one to this boot's.
    number: u64,
    sent: BTreeMap<u64, Round>,
    answered: Vec<(u64, Round)>,
}

impl ReadIndex {
    pub fn starting_at(random: u64) -> Self {
        Self { number: random / 2, ..Self::default() }
    }

    pub fn is_idle(&self) -> bool {
        self.sent.is_empty()
    }

    /// The number of the next round to be sent. Only that one, or a later, serves a read that comes now.
    pub fn gathering(&self) -> u64 {
        self.number
    }

    /// Returns where the first of them is among the round's indexes.
    #[inline]
    pub fn ask_about(&mut self, asker: Handle, shards: &[ShardId]) -> usize {
        if self.gathering.askers.last() != Some(&asker) {
            self.gathering.askers.push(asker);
        }
        self.gathering.indexes.extend(shards.iter().map(|shard| (*shard, Slot(0))));
        self.gathering.indexes.len() - shards.len()
    }

    pub fn gathered_shards(&self) -> usize {
        self.gathering.indexes.len()
    }

    /// Sends the gathering round, if anybody waits for it, to the nearest voters.
    pub fn send(&mut self, cx: &mut Context<impl Default>, acceptor: &Acceptor) {
        if !self.gathering.askers.is_empty() {
            self.sent.insert(
                self.number,
                Round { began_at: cx.now, ..std::mem::take(&mut self.gathering) },
            );
            self.ask(cx, acceptor, self.number, cx.view.readers);
            self.number += 1;
        }
    }

    /// Asks everyone for the answers that are overdue.
    pub fn retry(&mut self, cx: &mut Context<impl Default>, acceptor: &Acceptor) {
        self.sent.retain(|_, round| cx.now - round.began_at <= cx.view.time_limit(&cx.settings));
        let overdue =
            self.sent.iter().filter(|(_, it)| cx.now - it.asked_at > cx.view.recovery_timeout / 2);
        for number in overdue.map(|(number, _)| *number).collect::<Vec<_>>() {
            self.ask(cx, acceptor, number, cx.view.heard);
        }
    }

    /// Answers count only under the quorums of the membership epoch that they were asked in.
    pub fn restart(&mut self, cx: &mut Context<impl Default>, acceptor: &Acceptor) {
        self.sent.values_mut().for_each(|round| round.answered = ReplicaSet::EMPTY);
        for number in self.sent.keys().copied().collect::<Vec<_>>() {
            self.ask(cx, acceptor, number, cx.view.heard);
        }
    }

    pub fn on_query(
        cx: &mut Context<impl Default>,
        acceptor: &Acceptor,
        from: NodeId,
        query: Query<'_>,
    ) {
        if may_answer(cx, query.membership) {
            let indexes = query
                .shards
                .iter()
                .map(|it| acceptor.read_index(&cx.shards, ShardId::from_wire(it)));
            let (Query { round, membership, .. }, mut packed) = (query, Vec::new());
            let indexes = List::pack(indexes, &mut packed);
            let ordered = acceptor.read_index(&cx.shards, ShardId::ORDERED);
            let is_sealed = cx.lending.is_sealed;
            cx.outbox.send(from, &Answer { round, membership, indexes, ordered, is_sealed });
        }
    }

    pub fn on_answer(&mut self, cx: &Context<impl Default>, from: NodeId, answer: Answer<'_>) {
        let round =
            self.sent.get_mut(&answer.round).filter(|_| answer.membership == cx.config.membership);
        let Some(round) = round else { return };
        let pairs = round.indexes.iter_mut().zip(answer.indexes.iter());
        if pairs.map(|((_, index), answered)| *index = answered.max(*index)).count()
            == round.indexes.len()
        {
            round.ordered = round.ordered.max(answer.ordered);
            round.is_sealed |= answer.is_sealed;
            round.answered.insert(from);
            self.finish_if_answered(cx, answer.round);
        }
    }

    /// A round that a quorum has answered, with its number.
    pub fn pop_answered(&mut self) -> Option<(u64, Round)> {
        self.answered.pop()
    }

    fn ask(
        &mut self,
        cx: &mut Context<impl Default>,
        acceptor: &Acceptor,
        number: u64,
        peers: ReplicaSet,
    ) {
        let Some(round) = self.sent.get_mut(&number) else { return };
        let mut packed = Vec::new();
        let shards = List::pack(round.indexes.iter().map(|(shard, _)| shard.wire()), &mut packed);
        let query = Query { round: number, membership: cx.config.membership, shards };
        cx.outbox.broadcast(peers - round.answered, &query);
        round.asked_at = cx.now;
        if !cx.own_vote().is_subset(round.answered) {
            round.answered.insert(cx.me);
            round.ordered = round.ordered.max(acceptor.read_index(&cx.shards, ShardId::ORDERED));
            round.is_sealed |= cx.lending.is_sealed;
            for (shard, index) in &mut round.indexes {
                *index = acceptor.read_index(&cx.shards, *shard).max(*index);
            }
        }
        self.finish_if_answered(cx, number);
    }

    fn finish_if_answered(&mut self, cx: &Context<impl Default>, number: u64) {
        let (quorums, mut answered) = (cx.config.quorums, self.sent[&number].answered);
        if cx.settings.has(Bug::SmallReadQuorum) {
            answered |= (quorums.replicas() - answered).iter().take(1).collect();
        }
        if quorums.is_census(answered) {
            self.answered.extend(self.sent.remove_entry(&number));
        }
    }
}

/// A reader that is a membership epoch behind may count a quorum that no longer is one. In a later one,
/// this incarnation may have been replaced.
fn may_answer(cx: &Context<impl Default>, membership: MembershipEpoch) -> bool {
    cx.role.votes
        && (membership == cx.config.membership || cx.settings.has(Bug::ReadAcrossMemberships))
}
