//! Bulk rounds, for a replica with very many reads. They name no shard, but ask what a barrier asks:
//! which bundles n-f voters have received. Once those are here too, this replica's own open slots
//! show what each read must wait for, so no peer looks a shard up.
//!
//! Nor does this replica until then: a read stays *loose*, on its round's list. It is *tied* to its
//! shard, like any other, as soon as its order among its session's requests is at stake.

use std::collections::VecDeque;

use kcensus_codec::ids::Epoch;
use kcensus_codec::packed::{Item, List};
use kcensus_codec::peer::{Barrier, Horizon};

use super::Replies;
use crate::consensus::state::{Client, EntryRef, QuickMap, RangeSet};
use crate::consensus::{Branch, Bug, Replica};
use crate::protocol::{Access, Ahead, NodeId, ReplicaSet, Ticket, Time};
use crate::{Read, ShardId, StateMachine};

/// After a bulk round has stalled, there is none for this many patiences.
const REST_PATIENCES: u32 = 4;
/// A round's buffer for queries is not kept beyond this size.
const KEPT_BYTES: usize = 64 << 10;

#[derive(Clone, Debug, Default)]
struct Loose {
    reads: Vec<(ShardId, Ticket)>,
    /// Their queries, packed.
    queries: Vec<u8>,
}

impl Loose {
    fn iter(&self) -> impl Iterator<Item = (ShardId, Ticket, &[u8])> {
        let pairs = self.reads.iter().zip(List::<&[u8]>::new(&self.queries).iter());
        pairs.map(|(&(shard, ticket), query)| (shard, ticket, query))
    }
}

#[derive(Clone, Debug, Default)]
struct BulkRound {
    number: u64,
    sent_at: Time,
    loose: Loose,
    /// What each voter had received, until all of that is here.
    answers: Vec<(NodeId, RangeSet)>,
    /// The voters for which it is, and all that they had received.
    matched: ReplicaSet,
    bundles: RangeSet,
}

#[derive(Clone, Debug, Default)]
pub struct Bulk {
    /// Whether the gathering round is a bulk round.
    is_on: bool,
    rests_until: Time,
    gathering: Loose,
    /// They finish in order, which keeps each session's loose reads in theirs.
    sent: VecDeque<BulkRound>,
    spare: Vec<Loose>,
    /// The round of each session's latest loose read.
    readers: QuickMap<u32, u64>,
    /// The sessions that write behind their reads, and the round of the latest. Theirs are tied at once.
    mixers: QuickMap<u32, u64>,
}

impl Bulk {
    pub fn is_on(&self) -> bool {
        self.is_on
    }

    pub fn gathered(&self) -> usize {
        self.gathering.reads.len()
    }

    /// Comes between two rounds.
    pub fn switch(&mut self, now: Time, is_wanted: bool) {
        self.is_on = is_wanted && now >= self.rests_until;
    }

    /// No read of an earlier round is loose.
    fn oldest(&self, gathering: u64) -> u64 {
        self.sent.front().map_or(gathering, |round| round.number)
    }

    fn recycle(&mut self, mut loose: Loose) {
        loose.reads.clear();
        loose.queries.clear();
        loose.queries.shrink_to(KEPT_BYTES);
        self.spare.push(loose);
    }
}

impl<M: StateMachine> Replica<M> {
    /// Sees every local read and write as it arrives. Returns whether it kept it, as a loose read.
    #[inline]
    pub(super) fn keep_loose(
        &mut self,
        ticket: Ticket,
        access: Access,
        shard: ShardId,
        query: &[u8],
    ) -> bool {
        let (bulk, round) = (&mut self.bulk, self.queries.gathering());
        if access == Access::Read && bulk.is_on {
            if let Some(latest) = bulk.mixers.get_mut(&ticket.session) {
                *latest = round;
                return false;
            }
            bulk.readers.insert(ticket.session, round);
            bulk.gathering.reads.push((shard, ticket));
            query.put(&mut bulk.gathering.queries);
            return true;
        }
        if bulk.readers.get(&ticket.session).is_some_and(|latest| *latest >= bulk.oldest(round))
            && !self.settings.has(Bug::OvertakeLooseRead)
        {
            bulk.mixers.extend((access == Access::Write).then_some((ticket.session, round)));
            self.counters.hit(Branch::LooseReadsTied);
            self.tie_all();
        }
        false
    }

    /// No loose read has a later request of its session queued, so each goes behind all that are.
    #[cold]
    fn tie_all(&mut self) {
        self.bulk.readers.clear();
        for position in 0..self.bulk.sent.len() {
            let round = &mut self.bulk.sent[position];
            let (loose, number, since) =
                (std::mem::take(&mut round.loose), round.number, round.sent_at);
            for (shard, ticket, query) in loose.iter() {
                let handle = self.keep_request(Client::Local(ticket), true, query, since);
                self.queue(shard, handle, number);
            }
        }
        for (shard, ticket, query) in std::mem::take(&mut self.bulk.gathering).iter() {
            let handle = self.keep_request(Client::Local(ticket), true, query, self.now);
            self.arrivals.push((shard, handle));
        }
    }

    pub(super) fn ask_in_bulk(&mut self, number: u64) {
        let bulk = &mut self.bulk;
        let loose = std::mem::replace(&mut bulk.gathering, bulk.spare.pop().unwrap_or_default());
        let mut round = BulkRound { number, sent_at: self.now, loose, ..BulkRound::default() };
        if self.voting {
            (round.matched, round.bundles) =
                (ReplicaSet::of(self.me), self.bundles.received().clone());
        }
        bulk.sent.push_back(round);
        let barrier = Barrier { round: number, epoch: Epoch(0), era: self.charters.era };
        self.outbox.broadcast(self.view.readers.without(self.me), &barrier);
    }

    pub(crate) fn on_bulk_answer(&mut self, from: NodeId, horizon: Horizon<'_>) {
        let sent = &mut self.bulk.sent;
        if let Ok(position) = sent.binary_search_by_key(&horizon.round, |round| round.number)
            && !from.is_gateway()
        {
            sent[position].answers.push((from, RangeSet::from_list(horizon.received)));
        }
    }

    /// Finishes the rounds for which a quorum's bundles have arrived.
    pub(crate) fn advance_bulk(&mut self) {
        while let Some(round) = self.bulk.sent.front_mut() {
            let has_arrived = |(_, theirs): &mut (_, RangeSet)| {
                self.bundles.received().includes(theirs)
                    || self.settings.has(Bug::ReadBeforeBundles)
            };
            for (voter, theirs) in round.answers.extract_if(.., has_arrived) {
                round.matched.insert(voter);
                round.bundles.extend(theirs.iter());
            }
            let matched = round.matched;
            if !self.is_read_quorum(matched) {
                return;
            }
            let round = self.bulk.sent.pop_front().expect("just seen");
            self.serve_loose(&round);
            self.finish_round(round.number, |replica, shard, _| {
                replica.logs.horizon_among(shard, |at| replica.is_among(&round.bundles, at))
            });
            self.counters.hit(Branch::ReadInBulk);
            self.bulk.recycle(round.loose);
        }
    }

    fn is_among(&self, bundles: &RangeSet, at: EntryRef) -> bool {
        bundles.contains(self.bundles[at.bundle].id)
    }

    /// Runs the loose reads that have nothing to wait for, and ties the rest.
    fn serve_loose(&mut self, round: &BulkRound) {
        let mut reply = self.buffers.empty();
        let empty = M::Shard::default();
        for (position, (shard, ticket, query)) in round.loose.iter().enumerate() {
            self.logs.warm_work(&Ahead::new(&round.loose.reads, position), |it| it.0, M::warm);
            reply.clear();
            let state =
                self.logs.state_if_clear(shard, &empty, |at| self.is_among(&round.bundles, at));
            if state.is_some_and(|state| self.machine.read(state, query, &mut reply) == Read::Done)
            {
                Replies::new(&mut self.outbox, &mut self.subscriptions)
                    .reply(Client::Local(ticket), |out| out.extend_from_slice(&reply));
            } else {
                let handle = self.keep_request(Client::Local(ticket), true, query, round.sent_at);
                self.queue(shard, handle, round.number);
            }
        }
        self.buffers.give_back(reply);
    }

    /// A bulk round waits for every bundle that its quorum has, so a lost one would stall all reads.
    pub(super) fn review_bulk(&mut self) {
        let (bulk, patience) = (&mut self.bulk, self.view.patience);
        let oldest = bulk.oldest(self.queries.gathering());
        bulk.readers.retain(|_, latest| *latest >= oldest);
        bulk.mixers.retain(|_, latest| *latest >= oldest);
        let limit = self.settings.request_timeout.min(patience) / 2;
        if bulk.sent.front().is_some_and(|round| self.now - round.sent_at > limit) {
            bulk.rests_until = self.now + REST_PATIENCES * patience;
            self.counters.hit(Branch::BulkGivenUp);
            self.give_up_bulk();
        }
    }

    /// Asks about the shards of every bulk round after all.
    pub(super) fn give_up_bulk(&mut self) {
        self.tie_all();
        self.bulk.is_on = false;
        while let Some(round) = self.bulk.sent.pop_front() {
            self.ask_by_shard(round.number);
        }
    }
}
