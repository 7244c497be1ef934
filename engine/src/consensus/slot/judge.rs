//! Chooses a ballot's value from the reports of n-f frozen replicas: the Paxos value with the
//! highest ballot, else the census's survivor, else a batch of all that was proposed.

use kcensus_codec::ids::Slot;
use kcensus_codec::packed::{Item, List};
use kcensus_codec::peer::{Bid, FastVote, PaxosVote, Report};
use kcensus_codec::value::{Part, Then, Value};
use smallvec::SmallVec;

use super::census;
use crate::consensus::{Branch, Bug, Decision, Replica, Verdict};
use crate::protocol::{NodeId, ReplicaSet};
use crate::{ShardId, StateMachine};

/// One for each of some replicas, with no allocation in a cluster of the usual size.
type Few<T> = SmallVec<[T; 8]>;

/// One frozen replica's votes.
struct Votes<'a> {
    from: NodeId,
    fast: Option<FastVote<'a>>,
    paxos: Option<PaxosVote<'a>>,
}

impl<M: StateMachine> Replica<M> {
    pub(super) fn judge(&mut self, shard: ShardId, Bid { slot, ballot, .. }: Bid, reports: &[u8]) {
        let votes = unpack_votes(reports);
        let mut value = self.buffers.empty();
        if let Some(bound) = self.bound_value(shard, slot, &votes) {
            value.extend_from_slice(bound);
        } else if slot.leader().is_some() {
            // The leader's later slots may build on a value that is now lost, so the term ends.
            self.counters.hit(Branch::TermRecovered);
            Then::Release.put(&mut value);
        } else {
            self.batch_conflicts(shard, slot, &votes, &mut value);
        }
        self.queue_accept(shard, slot, ballot, &value);
        self.buffers.give_back(value);
    }

    /// The value that may have been chosen already, by Paxos or on the fast path.
    fn bound_value<'a>(
        &mut self,
        shard: ShardId,
        slot: Slot,
        votes: &[Votes<'a>],
    ) -> Option<&'a [u8]> {
        let fast_votes = || votes.iter().filter_map(|votes| votes.fast);
        // A value of some epoch proves that epoch active. Then whatever was chosen earlier is known
        // to n-f replicas, who refuse this ballot; so earlier epochs and eras bind nothing.
        let newest = fast_votes().map(|vote| vote.epoch).max();
        let charter = newest.and_then(|epoch| self.charters.at(epoch));
        let binds = |vote: &PaxosVote<'_>| charter.is_none_or(|it| vote.ballot.era() >= it.era);
        let paxos_votes = votes.iter().filter_map(|votes| votes.paxos).filter(binds);
        if let Some(highest) = paxos_votes.max_by_key(|vote| vote.ballot) {
            self.counters.hit(Branch::AdoptedPaxosValue);
            return Some(highest.value);
        }
        let charter = charter?;
        // An earlier epoch's evidence may speak of a replica that has since lost its state, and
        // accepted anew. So such a vote shows only that its sender accepted no candidate.
        let heeds_all = self.settings.has(Bug::HeedEarlierEpoch);
        let counts = |vote: &FastVote<'_>| vote.epoch == charter.epoch || heeds_all;
        let report = |votes: &Votes<'_>| census::Report {
            from: votes.from,
            accepted: (votes.fast.filter(counts))
                .map(|it| ((it.id, it.epoch, it.plan), ReplicaSet(it.seen))),
        };
        let reports: Few<_> = votes.iter().map(report).collect();
        let survivor = census::survivor(
            &reports,
            |(id, epoch, plan)| {
                let route = charter.route(plan, NodeId(id.node)).filter(|_| epoch == charter.epoch);
                Some(&route?.strategy().requirement)
            },
            |rule| {
                self.counters.hit(rule.branch());
                !self.settings.has(rule.bug())
            },
        );
        let survives = |vote: &FastVote<'_>| survivor.is_some_and(|(id, ..)| id == vote.id);
        if self.settings.observed {
            let losers = fast_votes().filter(|vote| vote.epoch == charter.epoch && !survives(vote));
            let verdict =
                |vote: FastVote<'_>| Decision::new(shard, slot, vote.value, Verdict::RuledOut);
            self.decisions.extend(losers.map(verdict));
        }
        let vote = fast_votes().find(survives)?;
        self.counters.hit(Branch::AdoptedSurvivor);
        Some(vote.value)
    }

    /// Any value is safe, so all the proposals known for this slot share it.
    fn batch_conflicts(
        &mut self,
        shard: ShardId,
        slot: Slot,
        votes: &[Votes<'_>],
        out: &mut Vec<u8>,
    ) {
        let mut own = self.buffers.empty();
        self.take_unsent(shard, slot, &mut own);
        let instance = self.logs.instance(shard, slot).expect("the slot is being judged");
        let proposed = instance.entries().map(|at| self.bundles.value(at));
        let reported = votes.iter().filter_map(|votes| Some(votes.fast?.value));
        let others = proposed.chain(reported).flat_map(|value| Value::read(value).parts.iter());
        let (mut parts, mut bytes) = (Few::<Part<'_>>::new(), 0);
        for part in List::<Part<'_>>::new(&own).iter().chain(others) {
            // A node proposes once in a slot, so its part is the same wherever it turns up.
            let is_new = parts.iter().all(|it| (it.origin, it.boot) != (part.origin, part.boot));
            if is_new && bytes < 4 * self.settings.batch_bytes {
                bytes += part.commands.bytes().len();
                parts.push(part);
            }
        }
        let (rivals, mut batch) = (parts.len().saturating_sub(1), self.buffers.empty());
        parts.into_iter().for_each(|part| part.put(&mut batch));
        if rivals > 0 {
            self.counters.hit(Branch::BatchedConflicts);
        }
        self.term_wanted(shard, rivals).put(out);
        out.extend_from_slice(&batch);
        self.buffers.give_back(batch);
        self.buffers.give_back(own);
    }
}

fn unpack_votes(mut packed: &[u8]) -> Few<Votes<'_>> {
    let next = || match (u8::take(&mut packed)?, Report::take(&mut packed)?) {
        (from, Report::Frozen { fast, paxos }) => Some(Votes { from: NodeId(from), fast, paxos }),
        _ => None,
    };
    std::iter::from_fn(next).collect()
}
