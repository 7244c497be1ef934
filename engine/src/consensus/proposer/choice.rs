//! Chooses a ballot's value from the reports of n-f frozen replicas: the Paxos value with the
//! highest ballot, else the census's survivor, else a batch of all that was proposed.

use kcensus_codec::ids::{Ballot, Slot};
use kcensus_codec::packed::Item;
use kcensus_codec::peer::{FastVote, PaxosVote, Prepare, Report};
use kcensus_codec::value::{Part, Then, Value};
use smallvec::SmallVec;

use crate::ShardId;
use crate::consensus::context::Context;
use crate::consensus::probe::{Branch, Bug, Verdict};
use crate::consensus::settings::Settings;
use crate::consensus::{census, policy};
use crate::protocol::{NodeId, ReplicaSet};

/// One for each of some replicas, with no allocation in a cluster of the usual size.
type Few<T> = SmallVec<[T; 8]>;

/// One frozen replica's votes.
pub(super) struct Votes<'a> {
    pub from: NodeId,
    pub fast: Option<FastVote<'a>>,
    pub paxos: Option<PaxosVote<'a>>,
}

impl<'a> Votes<'a> {
    pub fn unpack(mut packed: &'a [u8]) -> Few<Self> {
        let next = || match (u8::take(&mut packed)?, Report::take(&mut packed)?) {
            (from, Report::Frozen { fast, paxos }) => {
                Some(Self { from: NodeId(from), fast, paxos })
            }
            _ => None,
        };
        std::iter::from_fn(next).collect()
    }
}

/// The value that may have been chosen already, by Paxos or on the fast path.
pub(super) fn bound_value<'a>(
    cx: &mut Context<impl Default>,
    shard: ShardId,
    slot: Slot,
    votes: &[Votes<'a>],
) -> Option<&'a [u8]> {
    let fast_votes = || votes.iter().filter_map(|votes| votes.fast);
    // A value of some epoch proves that epoch active. Then whatever was chosen earlier is known to n-f
    // replicas, who refuse this ballot; so earlier epochs and memberships bind nothing.
    let config = fast_votes().map(|vote| vote.epoch).max().and_then(|newest| cx.config.at(newest));
    let binds =
        |vote: &PaxosVote<'_>| config.is_none_or(|it| vote.ballot.membership() >= it.membership);
    let paxos_votes = votes.iter().filter_map(|votes| votes.paxos).filter(binds);
    let is_upside_down = cx.settings.has(Bug::AdoptLowestBallot);
    let rank = |vote: &PaxosVote<'_>| if is_upside_down { !vote.ballot.0 } else { vote.ballot.0 };
    if let Some(highest) = paxos_votes.max_by_key(rank) {
        cx.probe.hit(Branch::AdoptedPaxosValue);
        return Some(highest.value);
    }
    let config = config?;
    // An earlier epoch's evidence may speak of a replica that has since lost its state, and accepted
    // anew. So such a vote shows only that its sender accepted no candidate.
    let counts =
        |vote: &FastVote<'_>| vote.epoch == config.epoch || cx.settings.has(Bug::HeedEarlierEpoch);
    let report = |votes: &Votes<'_>| census::Report {
        from: votes.from,
        accepted: votes
            .fast
            .filter(counts)
            .map(|it| ((it.id, it.epoch, it.plan), ReplicaSet(it.seen))),
    };
    let reports: Few<_> = votes.iter().map(report).collect();
    let survivor = census::survivor(
        &reports,
        |(id, epoch, plan)| {
            let route = config.route(plan, NodeId(id.node)).filter(|_| epoch == config.epoch);
            Some(&route?.strategy().requirement)
        },
        |rule| {
            cx.probe.hit(rule.branch());
            !cx.settings.has(rule.bug())
        },
    );
    let survives = |vote: &FastVote<'_>| survivor.is_some_and(|(id, ..)| id == vote.id);
    let losers = fast_votes().filter(|vote| vote.epoch == config.epoch && !survives(vote));
    cx.probe.observe(Verdict::RuledOut, losers.map(|vote| (shard, slot, vote.value)));
    let vote = fast_votes().find(survives)?;
    cx.probe.hit(Branch::AdoptedSurvivor);
    Some(vote.value)
}

/// A ballot for which any value is safe, so all the proposals known for its slot share it.
pub struct FreeBallot {
    pub shard: ShardId,
    pub slot: Slot,
    pub(super) ballot: Ballot,
    pub(super) parts: Vec<u8>,
    count: usize,
    /// Whether any of them was to lend the shard.
    pub lends: bool,
}

impl FreeBallot {
    pub(super) fn new<'a>(
        Prepare { shard, slot, ballot }: Prepare,
        known: impl Iterator<Item = &'a [u8]>,
        votes: &[Votes<'a>],
        settings: &Settings,
    ) -> Self {
        let reported = votes.iter().filter_map(|votes| Some(votes.fast?.value));
        let (mut batch, mut bytes, mut lends) = (Few::<Part<'_>>::new(), 0, false);
        for value in known.chain(reported).map(Value::read) {
            lends |= value.then == Then::Lend;
            // A boot proposes once in a slot, so its part is the same wherever it turns up. Two boots of a node
            // share its lanes, where they may be in the other order, so only one gets in.
            let node = |part: &Part<'_>| part.proposer().map(|origin| origin.node);
            for part in value.parts.iter() {
                if batch.iter().all(|it| node(it) != node(&part))
                    && bytes < policy::PROPOSALS_PER_BATCH * settings.batch_bytes
                {
                    batch.push(part);
                    bytes += if let Part::Attempt { commands, .. } = part {
                        commands.bytes().len()
                    } else {
                        0
                    };
                }
            }
        }
        // Attempts that share several slots must meet in one order, or each would wait for the other.
        if !settings.has(Bug::BatchInAnyOrder) {
            batch.sort_unstable_by_key(|part| part.proposer());
        }
        let mut parts = Vec::with_capacity(bytes + policy::SHORT_VALUE_BYTES);
        batch.iter().for_each(|part| part.put(&mut parts));
        Self { shard: ShardId::from_wire(shard), slot, ballot, parts, count: batch.len(), lends }
    }

    /// How many parts share the slot with the first.
    pub fn rivals(&self) -> usize {
        self.count.saturating_sub(1)
    }
}
