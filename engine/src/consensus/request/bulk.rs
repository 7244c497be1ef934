//! Bulk rounds, for a replica with very many reads. They name no shard, but ask what a barrier asks:
//! which bundles n-f voters have received. Once those are here too, this replica's own open slots
//! show what each read must wait for, so no peer looks a shard up.
//!
//! Nor does this replica until then: a read stays *loose*, on its round's list. It is *tied* to its
//! shard, like any other, as soon as its order among its session's requests is at stake.

use std::collections::VecDeque;
use std::time::Duration;

use kcensus_codec::ids::{Epoch, Slot};
use kcensus_codec::packed::{Item, List};
use kcensus_codec::peer::{Barrier, Horizon};

use super::Replies;
use crate::consensus::state::{Client, EntryRef, Parts, QuickMap, RangeSet};
use crate::consensus::{Branch, Bug, Replica, Settings};
use crate::protocol::{Access, Ahead, NodeId, ReplicaSet, Ticket, Time};
use crate::{Read, ShardId, StateMachine};

/// After a stall there is no bulk round for this many patiences, or twice as long as the last time
/// if it follows soon on that, up to a limit.
const REST_PATIENCES: u32 = 4;
const LONGEST_REST: Duration = Duration::from_secs(300);
/// How long a session is remembered to write behind its reads.
const MIXER_MEMORY: Duration = Duration::from_secs(10);
/// An answer with more ranges of bundles than this costs more than one about shards.
const MAX_RANGES: usize = 256;
/// A round's lists are not kept beyond these sizes.
const KEPT_READS: usize = 4 << 10;
const KEPT_BYTES: usize = 64 << 10;

#[derive(Clone, Debug, Default)]
struct Loose {
    reads: Vec<(ShardId, Ticket)>,
    /// Their queries, packed.
    queries: Vec<u8>,
}

impl Loose {
    #[inline]
    fn push(&mut self, shard: ShardId, ticket: Ticket, query: &[u8]) {
        self.reads.push((shard, ticket));
        query.put(&mut self.queries);
    }

    fn iter(&self) -> impl Iterator<Item = (ShardId, Ticket, &[u8])> {
        let pairs = self.reads.iter().zip(List::<&[u8]>::new(&self.queries).iter());
        pairs.map(|(&(shard, ticket), query)| (shard, ticket, query))
    }
}

#[derive(Clone, Debug, Default)]
struct BulkRound {
    number: u64,
    sent_at: Time,
    /// When a quorum had answered.
    answered_at: Option<Time>,
    loose: Loose,
    /// The answers that name a bundle which has yet to arrive here.
    answers: Vec<(NodeId, RangeSet)>,
    /// The voters of the other answers, and all the bundles that those name.
    matched: ReplicaSet,
    bundles: RangeSet,
}

impl BulkRound {
    /// Bundles take about the shortest way, so they should be here by the time of the answers that
    /// name them. They are given as long again, and a little, for queues.
    fn is_stalled(&self, now: Time, settings: &Settings, patience: Duration) -> bool {
        let timeout = settings.request_timeout;
        let allowed = match self.answered_at {
            Some(at) => timeout.min(2 * (at - self.sent_at) + settings.ping_interval / 2),
            None => timeout.min(patience) / 2,
        };
        now - self.sent_at > allowed
    }
}

#[derive(Clone, Debug, Default)]
pub struct Bulk {
    /// Whether the gathering round is a bulk round.
    is_on: bool,
    /// How long the latest rest is, and its end.
    rest: (Duration, Time),
    gathering: Loose,
    /// They finish in order, which keeps each session's loose reads in theirs.
    sent: VecDeque<BulkRound>,
    spare: Vec<Loose>,
    /// The round of each session's latest loose read.
    readers: QuickMap<u32, u64>,
    /// The sessions that write behind their reads, and when each last read. Theirs are tied at once.
    mixers: QuickMap<u32, Time>,
}

impl Bulk {
    pub fn is_on(&self) -> bool {
        self.is_on
    }

    pub fn gathered(&self) -> usize {
        self.gathering.reads.len()
    }

    fn begin_rest(&mut self, now: Time, patience: Duration) {
        let (last, ended) = self.rest;
        let length = if now < ended + last { 2 * last } else { REST_PATIENCES * patience };
        self.rest = (length.min(LONGEST_REST), now + length.min(LONGEST_REST));
    }

    /// Forgets the sessions that no longer matter.
    pub fn tidy(&mut self, now: Time, gathering: u64) {
        let oldest = self.oldest(gathering);
        self.readers.retain(|_, latest| *latest >= oldest);
        self.mixers.retain(|_, latest| now - *latest < MIXER_MEMORY);
    }

    /// No read of an earlier round is loose.
    fn oldest(&self, gathering: u64) -> u64 {
        self.sent.front().map_or(gathering, |round| round.number)
    }

    fn recycle(&mut self, mut loose: Loose) {
        loose.reads.clear();
        loose.reads.shrink_to(KEPT_READS);
        loose.queries.clear();
        loose.queries.shrink_to(KEPT_BYTES);
        self.spare.push(loose);
    }
}

impl<M: StateMachine> Replica<M> {
    /// Chooses the kind of the next round, before any read joins it.
    pub(super) fn switch_bulk(&mut self, reads_in_flight: usize) {
        let least = self.settings.bulk_reads >> u8::from(self.bulk.is_on);
        self.bulk.is_on = reads_in_flight >= least
            && self.now >= self.bulk.rest.1
            && self.bundles.received().len() <= MAX_RANGES;
    }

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
                *latest = self.now;
                return false;
            }
            bulk.readers.insert(ticket.session, round);
            bulk.gathering.push(shard, ticket, query);
            return true;
        }
        if bulk.readers.get(&ticket.session).is_some_and(|latest| *latest >= bulk.oldest(round))
            && !self.settings.has(Bug::OvertakeLooseRead)
        {
            bulk.mixers.extend((access == Access::Write).then_some((ticket.session, self.now)));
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
        let found = self.bulk.sent.binary_search_by_key(&horizon.round, |round| round.number);
        let Some(position) = found.ok().filter(|_| !from.is_gateway()) else { return };
        let round = &mut self.bulk.sent[position];
        round.answers.push((from, RangeSet::from_list(horizon.received)));
        let answered = round.matched | round.answers.iter().map(|(voter, _)| *voter).collect();
        if self.charters.quorums.is_census(answered) {
            round.answered_at.get_or_insert(self.now);
        }
    }

    /// Finishes the rounds for which a quorum's bundles have arrived. Comes after the turn's round is sent.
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
            let is_stalled = round.is_stalled(self.now, &self.settings, self.view.patience);
            let matched = round.matched;
            if !self.is_read_quorum(matched) {
                // One late or lost bundle holds up the reads of every key.
                if is_stalled {
                    self.counters.hit(Branch::BulkGivenUp);
                    self.bulk.begin_rest(self.now, self.view.patience);
                    self.give_up_bulk();
                }
                return;
            }
            let round = self.bulk.sent.pop_front().expect("just seen");
            self.serve_loose(&round);
            self.finish_round(round.number, |replica, shard, _| replica.horizon_in(&round, shard));
            self.counters.hit(Branch::ReadInBulk);
            self.bulk.recycle(round.loose);
        }
    }

    fn horizon_in(&self, round: &BulkRound, shard: ShardId) -> Slot {
        self.logs.horizon_among(shard, |at| self.is_among(&round.bundles, at))
    }

    fn is_among(&self, bundles: &RangeSet, at: EntryRef) -> bool {
        bundles.contains(self.bundles[at.bundle].id)
    }

    /// Runs the loose reads that have nothing to wait for, and ties the rest.
    fn serve_loose(&mut self, round: &BulkRound) {
        let mut reply = self.buffers.empty();
        let (empty, mut busy) = (M::Shard::default(), self.bulk.spare.pop().unwrap_or_default());
        for (position, (shard, ticket, query)) in round.loose.iter().enumerate() {
            self.logs.warm_work(&Ahead::new(&round.loose.reads, position), |it| it.0, M::warm);
            reply.clear();
            match self.logs.state_if_clear(shard, &empty, |at| self.is_among(&round.bundles, at)) {
                None => busy.push(shard, ticket, query),
                Some(state) if self.machine.read(state, query, &mut reply) == Read::Done => {
                    Replies::new(&mut self.outbox, &mut self.subscriptions)
                        .reply(Client::Local(ticket), |out| out.extend_from_slice(&reply));
                }
                // It needs the log, and takes its clear shard now, or later reads would overtake it.
                Some(_) => {
                    let handle =
                        self.keep_request(Client::Local(ticket), true, query, round.sent_at);
                    self.queue(shard, handle, round.number);
                }
            }
        }
        self.buffers.give_back(reply);
        for (position, (shard, ticket, query)) in busy.iter().enumerate() {
            self.warm(&Ahead::new(&busy.reads, position), |it| it.0, Parts::READ);
            let request = self.waiting(Client::Local(ticket), true, query, round.sent_at);
            self.queue_answered_read(shard, request, round.number, |replica| {
                replica.horizon_in(round, shard)
            });
        }
        self.bulk.recycle(busy);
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
